"""The main job: curves whose points are close together, in one process and on workers."""

import os
import sys
import time
from argparse import Namespace
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import NamedTuple

import numpy as np
from distributed import Client, LocalCluster
from scipy import stats
from threadpoolctl import threadpool_limits

import largecommot as lc
from benchmarks import sources
from benchmarks.measure import checked_out, isolated, load_compiled_loops, peak_megabytes

# The other commit solves only so many points of a long curve, evenly spread, and its time is scaled up.
_SAMPLED = 3
_RUN = 4


class Job(NamedTuple):
    """Without a `first` distortion, it is the default curve."""

    name: str
    build: Callable[[], lc.Problem]
    first: float | None
    count: int
    target: str

    def distortions(self) -> np.ndarray | None:
        return None if self.first is None else self.first * 1.01 ** np.arange(self.count)


def _samples(path: str, **options: object) -> lc.Problem:
    return lc.Problem.from_samples(np.load(path), **options)


def _pairs(photograph: str) -> lc.Problem:
    from skimage import data

    return lc.Problem.from_samples(getattr(data, photograph)()[:, :450, 1].reshape(-1, 2))


def _continuous() -> lc.Problem:
    return lc.Problem.continuous(stats.laplace())


def jobs(options: Namespace) -> list[Job]:
    if options.data is None:
        sys.exit("The suites of curves need --data.")
    details = partial(_samples, str(options.data / "wavelet_details.npy"), cells=65_536)
    pairs = partial(_samples, str(options.data / "pixel_pairs.npy"))
    return [
        Job("Wavelet details, 65,536 cells", details, 0.01, 200, "4 x"),
        Job("Pixel pairs of camera", pairs, 10, 60, "8 x"),
        Job("Pixel pairs of astronaut", partial(_pairs, "astronaut"), 10, 60, "8 x"),
        Job("Pixel pairs of coffee", partial(_pairs, "coffee"), 10, 60, "8 x"),
        Job("Wavelet details, default curve", details, None, 25, "1.5 x"),
        Job("Pixel pairs, default curve", pairs, None, 25, "2.5 x"),
        Job("Wavelet details under Huber's loss", partial(details, metric="huber:delta=1"), 0.05, 200, "2 x"),
        Job("Laplace's source itself", _continuous, 0.05, 200, "2 x"),
        Job("The colours onto 256^3", partial(sources.colours, "grid"), 100, 15, "3 x, in 1.5 GB"),
    ]


def _swept(job: Job, chosen: np.ndarray | slice) -> tuple[float, np.ndarray, float]:
    """Return the seconds for each point, their rates, and the peak memory."""
    problem = job.build()
    load_compiled_loops()
    threadpool_limits(1)
    distortions = job.distortions()
    began = time.perf_counter()
    curve = lc.sweep(problem, distortions=None if distortions is None else distortions[chosen], device="cpu")
    assert curve.converged
    return (time.perf_counter() - began) / len(curve.rate), curve.rate, peak_megabytes()


def _some(job: Job) -> np.ndarray | slice:
    """Return a few runs of neighbours, so that the other commit gains what it can from them too."""
    if job.first is None:
        return slice(None)
    if job.count < 2 * _SAMPLED * _RUN:
        return np.arange(_SAMPLED) + job.count // 2
    firsts = ((np.arange(_SAMPLED) + 0.5) * job.count / _SAMPLED).astype(int) - _RUN // 2
    return np.add.outer(firsts, np.arange(_RUN)).ravel()


def curves(options: Namespace) -> list[dict[str, object]]:
    rows = []
    with checked_out(options.baseline) as package:
        for job in jobs(options):
            then, old_rates, _ = isolated(_swept, job, _some(job), package=package)
            now, rates, peak = isolated(_swept, job, slice(None))
            np.testing.assert_allclose(rates[_some(job)], old_rates, rtol=0, atol=1e-6)
            row = {"Curve": job.name, "Points": job.count, "Seconds": f"{now * job.count:.1f}", "Peak MB": round(peak)}
            times = {"Baseline, ms a point": round(1000 * then), "Now, ms": round(1000 * now)}
            rows.append(row | times | {"Ratio": f"{then / now:.1f}", "Target": job.target})
            print(" ", *rows[-1].values(), flush=True)
    return rows


def _on_client(job: Job, client: object) -> float:
    """The workers have started, and have loaded the package."""
    problem = job.build()
    distortions = job.distortions()
    lc.sweep(problem, distortions=distortions[:8], client=client, device="cpu")
    began = time.perf_counter()
    assert lc.sweep(problem, distortions=distortions, client=client, device="cpu").converged
    return time.perf_counter() - began


def _in_halves(job: Job) -> float:
    """Two processes with no Dask show what the machine's two cores can give."""
    halves = slice(job.count // 2), slice(job.count // 2, None)
    with ThreadPoolExecutor(2) as pool:
        return (
            float(np.mean([seconds for seconds, *_ in pool.map(partial(isolated, _swept, job), halves)]))
            * job.count
            / 2
        )


def on_workers(options: Namespace) -> list[dict[str, object]]:
    rows = []
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    first_two = jobs(options)[:2]
    # These come first, as a plain cluster changes the environment that later processes inherit.
    in_one_process = [isolated(_swept, job, slice(None))[0] * job.count for job in first_two]
    side_by_side = [_in_halves(job) for job in first_two]
    for job, alone, halves in zip(first_two, in_one_process, side_by_side, strict=True):
        os.environ.pop("MALLOC_TRIM_THRESHOLD_", None)
        with lc.Cluster(workers=2, dashboard="0") as cluster:
            ours = _on_client(job, cluster)
        with LocalCluster(n_workers=2, threads_per_worker=1, **loopback) as plain, Client(plain) as client:
            default = _on_client(job, client)
        row = {"Curve": job.name, "One process, s": f"{alone:.1f}", "Two halves at once, s": f"{halves:.1f}"}
        row["Two workers, s"] = f"{ours:.1f}"
        ratios = f"{alone / ours:.2f} and {alone / default:.2f}"
        rows.append(row | {"On Dask's defaults, s": f"{default:.1f}", "Ratios": ratios, "Target": "1.7 x"})
    return rows
