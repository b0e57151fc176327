"""Each suite returns the rows of one table."""

import contextlib
import io
import tempfile
import time
import timeit
from argparse import Namespace
from functools import partial
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from paper.sources import sinkhorn
from paper.table import PAPER, timed
from safetensors.numpy import save_file
from threadpoolctl import threadpool_limits

import largecommot as lc
from benchmarks import peers, sources
from benchmarks.measure import best_of, isolated, peak_megabytes, solved
from benchmarks.speed import Rows, at
from largecommot.base.resources import available_cores
from largecommot.cli.main import run


def large(options: Namespace) -> Rows:
    cases = [("96 x 80 x 64 Gaussians", sources.cube, distortion) for distortion in (0.3, 2.0)]
    cases.append(("2,048 x 2,048 ring", partial(sources.plane, "ring", 2048), 0.8))
    cases.append(("100,000 scattered points", partial(sources.scattered, 100_000), 3e-6))
    rows = []
    for name, build, distortion in cases:
        one, several = (
            isolated(solved, build, {"distortion": distortion}, threads) for threads in (1, available_cores())
        )
        row = {"Problem": name, "D": distortion, "Seconds": f"{one.seconds:.1f}", "Peak MB": round(one.megabytes)}
        row[f"On {available_cores()} cores, s"] = f"{several.seconds:.1f}"
        miss = f"{one.rate - sources.water_filling(distortion):.0e}" if build is sources.cube else "-"
        rows.append(row | {"Off water-filling, nats": miss})
    return rows


def _solved_from_file(path: Path) -> tuple[float, float]:
    began = time.perf_counter()
    with contextlib.redirect_stdout(io.StringIO()):
        assert run(["solve", str(path), "--flatten", "--grid", "--rate", "3", "--quiet"]) == 0
    return time.perf_counter() - began, peak_megabytes()


def files(options: Namespace) -> Rows:
    rng, rows = np.random.default_rng(0), []
    values = np.stack([rng.standard_normal(10**6, np.float32).astype(np.float16) for _ in range(100)])
    with tempfile.TemporaryDirectory() as folder:
        np.save(plain := Path(folder) / "a.npy", values)
        save_file({"weights": values}, tensors := Path(folder) / "a.safetensors")
        for path in (plain, tensors):
            (seconds, peak), size = isolated(_solved_from_file, path), path.stat().st_size / 1e6
            row = {
                "100 million float16 samples": f"`{path.suffix}`, {size:.0f} MB",
                "Read and solve, s": f"{seconds:.1f}",
            }
            rows.append(row | {"Peak MB": round(peak), "Target": f"{size + 300:.0f} MB"})
    return rows


def text(options: Namespace) -> Rows:
    rng = np.random.default_rng(0)
    values = rng.normal(size=(1_000_000, 3))
    sites = rng.choice(["north", "south"], len(values))
    cases = {
        "3 columns of 17 digits": (pd.DataFrame(values, columns=list("xyz")), {}),
        "1 column of 4 decimals": (pd.DataFrame({"x": values.ravel().round(4)}), {}),
        "semicolons and decimal commas": (
            pd.DataFrame(values.round(6), columns=list("xyz")),
            {"sep": ";", "decimal": ","},
        ),
        "with a column of labels": (pd.DataFrame({"site": sites, "x": values[:, 0]}), {}),
        "300 columns": (pd.DataFrame(values.reshape(-1, 300).round(5)).add_prefix("x"), {}),
    }
    rows: Rows = []
    with tempfile.TemporaryDirectory() as folder:
        for name, (frame, dialect) in cases.items():
            frame.to_csv(path := Path(folder) / "a.csv", index=False, **dialect)
            own, plain = (
                min(timeit.repeat(call, number=1, repeat=4))
                for call in (partial(lc.read, path), partial(pd.read_csv, path, **dialect))
            )
            row = {"File": name, "MB": round(path.stat().st_size / 1e6), "`read`, s": f"{own:.2f}"}
            rows.append(row | {"`pandas.read_csv`, s": f"{plain:.2f}", "Ratio, at most 2": f"{own / plain:.1f}"})
    return rows


def scaling(options: Namespace) -> Rows:
    sizes, rows = [10**4, 10**5, 10**6, 10**7], []
    figure = Figure(figsize=(9, 3.6), dpi=110, layout="constrained")
    time_ax, memory_ax = figure.subplots(1, 2)
    for name, metric, distortion in [
        ("gaussian", "squared", 0.1),
        ("uniform", "squared", 0.01),
        ("laplace", "absolute", 0.5),
    ]:
        builds = [partial(sources.line, name, size, metric) for size in sizes]
        timings = np.array([best_of(2, build, {"distortion": distortion}) for build in builds])
        time_ax.loglog(sizes, timings[:, 0], "o-", label=f"{name}, {metric} error")
        memory_ax.loglog(sizes, timings[:, 1], "o-")
        growth = (timings[1:] / timings[:-1]).max(axis=0)
        row = {"Source": f"{name}, {metric}"}
        row |= {
            f"{size:,}": f"{seconds:.2f} s, {memory:.0f} MB"
            for size, (seconds, memory, *_) in zip(sizes, timings, strict=True)
        }
        rows.append(row | {"Worst tenfold step (target 12)": f"{growth[0]:.1f} x time, {growth[1]:.1f} x memory"})
    time_ax.set(xlabel="Cells", ylabel="Seconds to a gap of 1e-6 nats")
    memory_ax.set(xlabel="Cells", ylabel="Peak memory of the process (MB)")
    time_ax.legend()
    figure.savefig(options.out / "scaling.png")
    return rows


def _verdict(verdict: peers.Verdict | None) -> str:
    if verdict is None:
        return "out of time"
    certified = f"{verdict.certified:.3g}" if verdict.certified < np.inf else f"gap {verdict.gap:.0e}"
    return f"{certified} / {verdict.right:.3g}".replace("inf", "never")


def _ratios(values: np.ndarray) -> str:
    return " / ".join(f"{value:,.0f}" if value >= 10 else f"{value:.2g}" for value in values)


def others(options: Namespace) -> Rows:
    needs = {"Clarabel": "cvxpy", "dit": "dit"}
    solvers = [name for name in peers.SOLVERS if find_spec(needs.get(name, "numpy"))]
    rows: Rows = []
    for cells, target in [(256, 10), (1024, 100)]:
        totals = np.zeros((2, 2))
        for source in peers.SOURCES:
            limit = options.limit
            verdicts = [isolated(peers.judge, name, source, cells, limit, limit=4 * limit + 30) for name in solvers]
            # A peer that never gets there is charged only the time limit, so the ratio is a lower bound.
            times = np.minimum([verdict[:2] if verdict else (limit, limit) for verdict in verdicts], limit)
            totals += [times[0], times[1:].min(axis=0)]
            row = {"Source": f"{source[0]}, {source[1]}", "Cells": cells} | dict(
                zip(solvers, map(_verdict, verdicts), strict=True)
            )
            rows.append(row | {"Ratio to the best peer": _ratios(times[1:].min(axis=0) / times[0])})
        ratio = _ratios(totals[1] / totals[0]) + f" (target {target})"
        rows.append(dict.fromkeys(rows[-1], "") | {"Source": "all", "Cells": cells, "Ratio to the best peer": ratio})
    return rows


def paper(options: Namespace) -> Rows:
    rows = []
    with threadpool_limits(1):
        for name, distortion, *_ in PAPER[2:]:
            slow = timed(partial(sinkhorn, distortion=distortion), name)[1]
            quick = timed(partial(lc.solve, distortion=distortion, tol=1e-9), name)[1]
            row = {"Source": name, "D": distortion, "1,000 Sinkhorn iterations, ms": f"{1000 * slow:.0f}"}
            rows.append(row | {"Default to 1e-9, ms": f"{1000 * quick:.1f}", "Ratio (target 5)": f"{slow / quick:.0f}"})
    return rows


def gpu(options: Namespace) -> Rows:
    cases = {
        "line": at(sources.line, {"laplace": (0.01,)}, 10**7)[0],
        "plane": at(sources.plane, {"ring": (0.1,)}, 2048)[0],
        "cube": (sources.cube, {"distortion": 0.3}),
        "scattered": at(sources.scattered, {100_000: (3e-6,)})[0],
    }
    rows = []
    for name, case in cases.items():
        card, host = (isolated(solved, *case, available_cores(), device) for device in (options.device, "cpu"))
        row = {"Problem": name, "CPU, s": f"{host.seconds:.2f}", "GPU, s": f"{card.seconds:.2f}"}
        rows.append(
            row | {"Ratio": f"{host.seconds / card.seconds:.1f}", "Rates differ by": f"{card.rate - host.rate:.0e}"}
        )
    return rows
