"""Any distortion in any dimension: against squared error, against an FFT and against another commit."""

from argparse import Namespace
from collections.abc import Iterator
from functools import partial

import numpy as np

from benchmarks import sources
from benchmarks.measure import Timing, checked_out, fft_seconds, isolated, solved
from benchmarks.speed import Case, Rows, at, real_samples

LINE_METRICS = (
    "huber:delta=0.5",
    "power:p=0.5",
    "power:p=1.5",
    "power:p=4",
    "cosine:period=400",
    "itakura-saito",
    "own",
)


def _all_solved(cases: list[Case]) -> list[Timing]:
    return [solved(*case) for case in cases]


def _row(work: str, timings: list[Timing], against: str, other: float, target: str) -> dict[str, object]:
    seconds = np.mean([timing.seconds for timing in timings])
    peak = round(max(timing.megabytes for timing in timings))
    row = {"Work": work, "Cases": len(timings), "Seconds each": f"{seconds:.2g}", "Peak MB": peak, "Against": against}
    row |= {"Its seconds": f"{other:.2g}", "Ratio of times": f"{seconds / other:.3g}", "Target": target}
    print(" ", row, [round(timing.seconds, 2) for timing in timings], flush=True)
    return row


def _mean_seconds(timings: list[Timing]) -> float:
    return float(np.mean([timing.seconds for timing in timings]))


def _on_lines(names: list[str], cells: int, metric: str, rates: slice) -> list[Case]:
    # Under a root, these shares of the range give about the same rates as the others do.
    shares = (0.7, 0.4, 0.15) if metric == "power:p=0.5" else (0.5, 0.2, 0.01)
    builds = [partial(sources.line_under, name, cells, metric) for name in names]
    return [(build, {"share": share}) for build in builds for share in shares[rates]]


def _lines(options: Namespace) -> Iterator[dict[str, object]]:
    names = ["gaussian", "laplace", "uniform", real_samples(options)]
    timings = {
        metric: isolated(_all_solved, _on_lines(names, 16_384, metric, slice(None)))
        for metric in ("squared", *LINE_METRICS)
    }
    squared = _mean_seconds(timings.pop("squared"))
    for metric, own in timings.items():
        yield _row(f"16,384 cells, {metric}", own, "Squared error", squared, "at most 10")
    for metric in LINE_METRICS:
        own = [isolated(solved, *case) for case in _on_lines(names[::3], 10**6, metric, slice(0, 3, 2))]
        yield _row(f"1,000,000 cells, {metric}", own, "A real FFT", fft_seconds(10**6), "at most 300, in 500 MB")


def _planes() -> Iterator[dict[str, object]]:
    def timed(metric: str) -> list[Timing]:
        builds = [partial(sources.plane_under, name, metric) for name in ("correlated", "banana", "ring", "disc")]
        return isolated(_all_solved, [(build, {"share": share}) for build in builds for share in (0.03, 0.3)])

    squared = _mean_seconds(timed("squared"))
    for metric in ("huber:delta=0.5", "euclidean", "quadratic"):
        yield _row(f"512 x 512 cells, {metric}", timed(metric), "Squared error", squared, "at most 5")


def _colours() -> Iterator[dict[str, object]]:
    for outputs in ("grid", "letters"):
        low, middle, high = (
            isolated(solved, partial(sources.colours, outputs), {"slope": slope}) for slope in (0.003, 0.01, 0.05)
        )
        for slope, own, target in ((0.003, low, "-"), (0.05, high, "at most 4")):
            yield _row(f"Colours onto the {outputs}, slope {slope}", [own], "Slope 0.01", middle.seconds, target)


def distortions(options: Namespace) -> Rows:
    return [*_lines(options), *_planes(), *_colours()]


def tight(options: Namespace) -> Rows:
    """The other commit solves a listed distortion to 1e-4, and everything else to the same gap as this one."""
    kinds = {"function on even points": (0.02,), "function on samples": (0.5,)}
    kinds |= {"matrix of even points": (0.26,), "matrix of a plane": (0.1,)}
    smooth = dict.fromkeys(("correlated", "ring", "disc"), (0.1, 0.8)) | {"banana": (0.8,)}
    groups = [
        ("A function or a matrix of 10,000 x 10,000, to 1e-6", at(sources.listed, kinds), 1e-6, 1e-4, 0.1),
        ("Smooth planes of 512 x 512, to 1e-6", at(sources.plane, smooth, 512), 1e-6, 1e-6, 0.5),
        ("96 x 80 x 64 Gaussians, to 1e-4", [(sources.cube, {"distortion": d}) for d in (0.3, 2)], 1e-4, 1e-4, 0.5),
    ]
    if options.data:
        pairs = at(sources.plane, {str(options.data / "pixel_pairs.npy"): (4, 40, 400)}, None)
        groups.append(("Pixel pairs, to 1e-6", pairs, 1e-6, 1e-6, 0.2))
    rows = []
    with checked_out(options.baseline) as package:
        for work, cases, tol, other_tol, target in groups:
            then = [isolated(solved, build, aim | {"tol": other_tol}, package=package) for build, aim in cases]
            now = [isolated(solved, build, aim | {"tol": tol}) for build, aim in cases]
            np.testing.assert_allclose(*([own.rate for own in side] for side in (then, now)), rtol=0, atol=other_tol)
            print("  then", [round(timing.seconds, 2) for timing in then])
            rows.append(_row(work, now, options.baseline, _mean_seconds(then), f"at most {target}"))
    return rows
