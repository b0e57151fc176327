"""Each suite returns the rows of one table."""

from argparse import Namespace
from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from paper.sources import sinkhorn
from paper.table import PAPER, timed
from threadpoolctl import threadpool_limits

import largecommot as lc
from benchmarks import peers, sources
from benchmarks.measure import isolated, ours, prototype
from largecommot.base.resources import available_cores

Rows = list[dict[str, object]]
Case = tuple[str, Callable[[], lc.Problem], float]
SQUARED = {"gaussian": (1e-4, 0.1, 0.9), "uniform": (1e-5, 0.01, 0.2), "laplace": (0.01, 0.5), "student": (0.01, 1)}
ABSOLUTE = {"laplace": (0.01, 0.5), "gaussian": (0.05, 0.5), "uniform": (0.1,)}


def _cases(build: Callable[..., lc.Problem], targets: dict[str, tuple[float, ...]], *arguments: object) -> list[Case]:
    return [(Path(name).stem, partial(build, name, *arguments), d) for name, values in targets.items() for d in values]


def _beside_prototype(options: Namespace, label: str, cases: list[Case], tol: float, target: str) -> dict[str, object]:
    total = other = peak = difference = 0.0
    slower = []
    for name, build, distortion in cases:
        mine = isolated(ours, build, distortion)
        total, peak = total + mine.seconds, max(peak, mine.megabytes)
        detail = f"  {label}, {name}, D = {distortion:g}: {mine.seconds:.2f} s, {mine.megabytes:.0f} MB"
        if options.prototypes:
            theirs = isolated(prototype, build, distortion, options.prototypes)
            other, difference = other + theirs.seconds, max(difference, abs(mine.rate - theirs.rate))
            detail += f"; prototype {theirs.seconds:.2f} s"
            slower += [f"{name} at {distortion:g}"] * (theirs.seconds < mine.seconds)
        print(detail, flush=True)
    if difference > 2 * tol:
        raise AssertionError(f"{label}: the rates differ from the prototype's by {difference:.1e} nats")
    row = {
        "Problem": label,
        "Solves": len(cases),
        "Gap": f"{tol:.0e}",
        "Seconds": f"{total:.1f}",
        "Peak MB": round(peak),
    }
    if options.prototypes:
        row |= {
            "Prototype, s": f"{other:.1f}",
            "Ratio": f"{other / total:.1f}",
            "Prototype wins": ", ".join(slower) or "-",
        }
    return row | {"Target": target}


def lines(options: Namespace) -> Rows:
    squared = SQUARED | {str(options.data / "wavelet_details.npy") if options.data else "sampled": (0.1, 1, 10, 30)}
    groups = [
        ("65,536 cells, squared", _cases(sources.line, squared, 65_536), "1 x, 600 MB"),
        ("1,000,000 cells, squared", _cases(sources.line, squared, 10**6), "2 x, 600 MB"),
        ("1,000,000 cells, absolute", _cases(sources.line, ABSOLUTE, 10**6, "absolute"), "1 x, 1 GB"),
    ]
    return [_beside_prototype(options, label, cases, 1e-6, target) for label, cases, target in groups]


def planes(options: Namespace) -> Rows:
    targets = dict.fromkeys(("correlated", "banana", "ring", "disc"), (0.1, 0.8))
    targets |= {str(options.data / "pixel_pairs.npy"): (4, 40, 400)} if options.data else {}
    label = "512 x 512" + ", and pixel pairs" * bool(options.data)
    return [_beside_prototype(options, label, _cases(sources.plane, targets, 512), 1e-4, "2 x, 600 MB")]


def large(options: Namespace) -> Rows:
    cases = [("96 x 80 x 64 Gaussians", sources.cube, distortion) for distortion in (0.3, 2.0)]
    cases.append(("2,048 x 2,048 ring", partial(sources.plane, "ring", 2048), 0.8))
    cases += [("100,000 scattered points", partial(sources.scattered, 100_000), d) for d in (3e-6, 1e-3)]
    rows = []
    for name, build, distortion in cases:
        one, several = (isolated(ours, build, distortion, "cpu", threads) for threads in (1, available_cores()))
        row = {"Problem": name, "D": distortion, "Seconds": f"{one.seconds:.1f}", "Peak MB": round(one.megabytes)}
        row[f"On {available_cores()} cores, s"] = f"{several.seconds:.1f}"
        miss = f"{one.rate - sources.water_filling(distortion):.0e}" if build is sources.cube else "-"
        rows.append(row | {"Off water-filling, nats": miss})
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
        # A ratio of two single runs is mostly the machine's noise, so each is the best of three.
        timings = np.min([[isolated(ours, build, distortion) for build in builds] for _ in range(3)], axis=0)
        time_ax.loglog(sizes, timings[:, 0], "o-", label=f"{name}, {metric} error")
        memory_ax.loglog(sizes, timings[:, 1], "o-")
        growth = (timings[1:] / timings[:-1]).max(axis=0)
        row = {"Source": f"{name}, {metric}"}
        row |= {
            f"{size:,}": f"{seconds:.2f} s, {memory:.0f} MB"
            for size, (seconds, memory, _) in zip(sizes, timings, strict=True)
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
            row = {"Source": source[0], "Cells": cells} | dict(zip(solvers, map(_verdict, verdicts), strict=True))
            rows.append(row | {"Ratio to the best peer": _ratios(times[1:].min(axis=0) / times[0])})
        ratio = _ratios(totals[1] / totals[0]) + f" (target {target})"
        rows.append(
            dict.fromkeys(rows[-1], "") | {"Source": "all three", "Cells": cells, "Ratio to the best peer": ratio}
        )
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
    cases = [
        *_cases(sources.line, {"laplace": (0.01,)}, 10**7),
        *_cases(sources.plane, {"ring": (0.1,)}, 2048),
        ("cube", sources.cube, 0.3),
        ("scattered", partial(sources.scattered, 100_000), 3e-6),
    ]
    rows = []
    for name, build, distortion in cases:
        card, host = (
            isolated(ours, build, distortion, device, available_cores()) for device in (options.device, "cpu")
        )
        row = {"Problem": name, "CPU, s": f"{host.seconds:.2f}", "GPU, s": f"{card.seconds:.2f}"}
        rows.append(
            row | {"Ratio": f"{host.seconds / card.seconds:.1f}", "Rates differ by": f"{card.rate - host.rate:.0e}"}
        )
    return rows
