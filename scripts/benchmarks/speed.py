"""The speed targets: against another commit, and between two ways of asking this one."""

import csv
import math
import time
from argparse import Namespace
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

import largecommot as lc
from benchmarks import sources
from benchmarks.calls import CALLS, call_seconds
from benchmarks.measure import best_of, checked_out, command, fft_seconds, isolated, solved

Rows = list[dict[str, object]]
Case = tuple[Callable[[], lc.Problem], dict[str, float]]
SQUARED = {"gaussian": (1e-4, 0.1, 0.9), "uniform": (1e-5, 0.01, 0.2), "laplace": (0.01, 0.5), "student": (0.01, 1)}
ABSOLUTE = {"laplace": (0.01, 0.5), "gaussian": (0.05, 0.5), "uniform": (0.1,)}


def at(build: Callable[..., lc.Problem], targets: dict, *arguments: object) -> list[Case]:
    return [(partial(build, name, *arguments), {"distortion": d}) for name, values in targets.items() for d in values]


def real_samples(options: Namespace) -> str:
    return str(options.data / "wavelet_details.npy") if options.data else "sampled"


def _groups(options: Namespace) -> list[tuple[str, list[Case]]]:
    real, line = real_samples(options), sources.line
    fewer = {"gaussian": (1e-4, 0.9), "uniform": (0.01,), "laplace": (0.5,), "student": (0.01,), real: (1,)}
    planes = dict.fromkeys(("correlated", "banana", "ring", "disc"), (0.1, 0.8))
    planes |= {str(options.data / "pixel_pairs.npy"): (4, 40, 400)} if options.data else {}
    rates = [
        (partial(line, name, None), {"rate": bits * math.log(2)}) for name in (real, "weights") for bits in (2, 3, 4, 6)
    ]
    high = [*at(line, {"gaussian": (1e-7,), "cauchy": (0.01,)}, 10**6), (sources.random_line, {"distortion": 1e-8})]
    clouds = at(sources.scattered, {100_000: (1e-3, 0.02)}) + at(sources.scattered, {40_000: (0.05, 0.6)}, "normal")
    return [
        ("1,000,000 cells", at(line, SQUARED | {real: (0.1, 1, 10, 30)}, 10**6)),
        ("10,000,000 cells", at(line, fewer, 10**7)),
        (
            "Curves of samples, 65,536 cells",
            [(partial(line, name, 65_536), {"points": 25}) for name in (real, "weights")],
        ),
        ("Rate targets on samples", rates),
        ("High rates on a line", high),
        ("Scattered points in the plane", clouds),
        ("1,000,000 cells, absolute error", at(line, ABSOLUTE, 10**6, "absolute")),
        ("512 x 512 cells", at(sources.plane, planes, 512)),
    ]


def _row(label: str, count: int, then: float, now: float, peak: object = "-", ffts: object = "-") -> dict:
    times = {"Baseline, s": f"{then:.2f}", "Now, s": f"{now:.2f}", "Ratio": f"{then / now:.2f}"}
    return {"Work": label, "Runs": count, **times, "Peak MB": peak, "Real FFTs a solve": ffts, "Target": "1 x"}


def baseline(options: Namespace) -> Rows:
    rows = []
    with checked_out(options.baseline) as package:
        for label, cases in _groups(options):
            pairs = [(isolated(solved, *case, package=package), isolated(solved, *case)) for case in cases]
            for (build, aim), (then, now) in zip(cases, pairs, strict=True):
                name = Path(str(getattr(build, "args", ["random"])[0])).stem
                print(f"  {label}, {name}, {aim}: {then.seconds:.2f} s, now {now.seconds:.2f} s", flush=True)
                assert abs(then.rate - now.rate) < (2e-4 if "x 512" in label or "plane" in label else 2e-6)
                assert abs(then.distortion / now.distortion - 1) < 1e-5
            then, now = np.array(pairs)[:, :, 0].sum(axis=0)
            cells = {"1,000,000 cells": 10**6, "10,000,000 cells": 10**7}.get(label)
            ffts = f"{now / len(cases) / fft_seconds(cells):.1f}" if cells else "-"
            rows.append(_row(label, len(cases), then, now, round(max(timing.megabytes for _, timing in pairs)), ffts))
        for name in CALLS:
            rows.append(_row(name, 1, isolated(call_seconds, name, package=package), isolated(call_seconds, name)))
        jobs = [("A small command", "solve binom:n=9,p=0.3 --distortion 0.5", 7)]
        if options.data:
            jobs.append(
                (
                    "The wavelets' curve, two workers",
                    f"curve {real_samples(options)} --cells 65536 --points 25 --workers 2",
                    3,
                )
            )
        for label, job, repeats in jobs:
            (then, before), (now, after) = command(job, package, repeats), command(job, repeats=repeats)
            rates = [[float(row["rate_bits"]) for row in csv.DictReader(text.splitlines())] for text in (before, after)]
            np.testing.assert_allclose(*rates, rtol=0, atol=1e-6 / math.log(2))
            rows.append(_row(label, 1, then, now))
    return rows


def pair(work: str, seconds: float, against: str, other: float, target: str) -> dict[str, object]:
    times = {"Seconds": f"{seconds:.3g}", "Against": against, "Its seconds": f"{other:.3g}"}
    return {"Work": work, **times, "Ratio of times": f"{seconds / other:.2f}", "Target": target}


def awkward(options: Namespace) -> Rows:
    four_bits = {"rate": 4 * math.log(2)}
    near, far = (best_of(3, partial(sources.activations, outliers), four_bits).seconds for outliers in (False, True))
    rows = [pair("Samples with three massive outliers", far, "Without them", near, "at most 3")]
    times = np.zeros(2)
    for side, build in enumerate(partial(sources.clusters, distance) for distance in (0, 1e6)):
        # Two low rates, and one at which each cluster is resolved.
        targets = 0.9 * build().max_distortion, 0.3 * build().max_distortion, 0.5
        times[side] = sum(isolated(solved, build, {"distortion": target}).seconds for target in targets)
    return [*rows, pair("Nine clusters, 1e6 apart", times[1], "On one spot", times[0], "at most 3")]


def rates(options: Namespace) -> Rows:
    groups = {
        "Samples": at(sources.line, {real_samples(options): (0.1, 3), "weights": (1e-5, 1e-4)}, None),
        "1,000,000 cells": at(sources.line, {"laplace": (0.01, 0.5), "uniform": (0.01,)}, 10**6),
        "Absolute error": at(sources.line, {"gaussian": (0.05, 0.5)}, 10**6, "absolute"),
        "512 x 512 cells": at(sources.plane, {"ring": (0.1, 0.8), "disc": (0.1, 0.8)}, 512),
        "Scattered points": at(sources.scattered, {20_000: (0.005,)}),
        "Matrices": at(sources.matrix, {10: (0.2,), 500: (0.05, 0.3)}),
    }
    rows = []
    for label, cases in groups.items():
        first = [isolated(solved, *case) for case in cases]
        second = [isolated(solved, build, {"rate": done.rate}) for (build, _), done in zip(cases, first, strict=True)]
        by_distortion, by_rate = (sum(timing.seconds for timing in timings) for timings in (first, second))
        rows.append(pair(f"{label}, by rate", by_rate, "By distortion", by_distortion, "at most 1.5"))
    return rows


def cores(options: Namespace) -> Rows:
    groups = {
        "10,000,000 cells": (at(sources.line, {"gaussian": (1e-4, 0.9), "laplace": (0.5,)}, 10**7), "at most 0.625"),
        "A curve of 24 points": ([(partial(sources.line, real_samples(options), 65_536), {"points": 24})], "at most 1"),
        "512 x 512 cells": (at(sources.plane, {"banana": (0.8,), "disc": (0.1,)}, 512), "at most 0.67"),
        "A cube": ([(sources.cube, {"distortion": 0.3}), (sources.cube, {"distortion": 2})], "at most 0.67"),
        "Colours": ([(partial(sources.colours, "grid"), {"slope": 0.01})], "at most 0.67"),
    }
    if options.data:
        groups["Pixel pairs"] = (
            at(sources.plane, {str(options.data / "pixel_pairs.npy"): (4, 40)}, None),
            "at most 0.67",
        )
    rows = []
    for label, (cases, target) in groups.items():
        one, two = (sum(best_of(2, *case, threads).seconds for case in cases) for threads in (1, 2))
        rows.append(pair(f"{label}, two cores", two, "One core", one, target))
    return rows


def many(options: Namespace) -> Rows:
    rng, rows = np.random.default_rng(0), []
    for size, count, target in [(10, 4000, 15), (10, 2, 1), (30, 500, 1), (100, 30, 1)]:
        weights, matrices = rng.dirichlet(np.ones(size), count), rng.random((count, size, size))
        problems = [lc.Problem.from_matrix(*pair) for pair in zip(weights, matrices, strict=True)]
        targets = [rng.uniform(problem.min_distortion, problem.max_distortion) for problem in problems]
        times = np.full(2, np.inf)
        with threadpool_limits(1):
            for _ in range(1 if count > 100 else 5):
                began = time.perf_counter()
                batch, middle = lc.solve_many(weights, matrices, distortion=targets), time.perf_counter()
                each = zip(weights, matrices, targets, strict=True)
                loop = [lc.solve(lc.Problem.from_matrix(p, d), distortion=aim).rate for p, d, aim in each]
                times = np.minimum(times, [middle - began, time.perf_counter() - middle])
        np.testing.assert_allclose(batch.rate, loop, rtol=0, atol=1e-6)
        row = {
            "Problems": f"{count:,} of {size} x {size}",
            "solve_many, s": f"{times[0]:.3g}",
            "Loop, s": f"{times[1]:.3g}",
        }
        rows.append(row | {"Ratio": f"{times[1] / times[0]:.1f}", "Target": f"{target} x"})
    return rows
