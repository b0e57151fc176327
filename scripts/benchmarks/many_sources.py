"""Jobs of many sources: on workers against a plain loop, and how they grow."""

import tempfile
import time
from argparse import Namespace
from pathlib import Path

import numpy as np
from scipy import fft
from threadpoolctl import threadpool_limits

import largecommot as lc
from benchmarks.measure import isolated, load_compiled_loops, peak_megabytes
from benchmarks.speed import Rows, pair


def _bands() -> dict[int, lc.Problem]:
    from skimage.data import camera

    blocks = camera().astype(float).reshape(64, 8, 64, 8)
    bands = fft.dctn(blocks, axes=(1, 3), norm="ortho").transpose(0, 2, 1, 3).reshape(-1, 64)
    return dict(enumerate(map(lc.Problem.from_samples, bands.T)))


def _in_a_loop() -> float:
    problems = _bands()
    load_compiled_loops()
    threadpool_limits(1)
    began = time.perf_counter()
    assert all(lc.sweep(problem, device="cpu").converged for problem in problems.values())
    return time.perf_counter() - began


def _of_columns(count: int) -> tuple[float, float]:
    """Return the seconds, and the client's peak memory. The workers have started."""
    with tempfile.TemporaryDirectory() as folder, lc.Cluster(workers=2, dashboard="0") as cluster:
        np.save(path := Path(folder, "columns.npy"), np.random.default_rng(0).laplace(size=(500, count)))
        lc.sweep_many(lc.read_problems(path, each="column", columns=[0, 1, 2, 3]), points=2, client=cluster)
        began = time.perf_counter()
        problems = lc.read_problems(path, each="column")
        assert lc.sweep_many(problems, points=3, client=cluster, checkpoint=Path(folder, "kept")).converged
        return time.perf_counter() - began, peak_megabytes()


def many_sources(options: Namespace) -> Rows:
    loop = isolated(_in_a_loop)
    problems = _bands()
    with lc.Cluster(workers=2, dashboard="0") as cluster:
        lc.sweep(problems[0], client=cluster, device="cpu")
        began = time.perf_counter()
        assert lc.sweep_many(problems, client=cluster, device="cpu").converged
        together = time.perf_counter() - began
    few, many = (_of_columns(count) for count in (100, 1000))
    return [
        pair("64 DCT bands on two workers", together, "A plain loop", loop, "at most 0.6"),
        pair(f"1,000 sources, client at {many[1]:.0f} MB", many[0], f"100, at {few[1]:.0f} MB", few[0], "at most 10"),
    ]
