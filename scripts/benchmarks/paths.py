"""The paths of a dense curve: where their time goes, how they grow, and a peer that starts warm too."""

import cProfile
import pstats
import time
from argparse import Namespace
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import stats
from threadpoolctl import threadpool_limits

import largecommot as lc
from benchmarks import curves, peers, sources
from benchmarks.measure import isolated, load_compiled_loops, peak_megabytes, solved
from benchmarks.speed import Rows, pair, real_samples

# The functions whose whole time makes up each stage.
_STAGES = {
    "Products": [("active_set_sqp.py", "sums")],
    "Peaks": [("search.py", "peaks"), ("band_search.py", "peaks")],
    "Newton's step": [("active_set_sqp.py", "step")],
    "Certificate and audit": [("run.py", "certify"), ("driver.py", "_solution")],
}
# The peer may take this many times our time for each point.
_PEER_TIME = 3


def _profiled(build: Callable[[], lc.Problem], first: float, count: int) -> dict[str, float]:
    """Return the stages' shares of the points after the first."""
    problem = build()
    load_compiled_loops()
    threadpool_limits(1)
    start = lc.solve(problem, distortion=first, device="cpu")
    with cProfile.Profile() as profile:
        lc.sweep(problem, distortions=first * 1.01 ** np.arange(1, count), start=start, device="cpu")
    timed = pstats.Stats(profile)
    seconds = {(path.rpartition("/")[2], name): row[3] for (path, _, name), row in timed.stats.items()}
    return {stage: sum(seconds.get(part, 0) for part in parts) / timed.total_tt for stage, parts in _STAGES.items()}


def stages(options: Namespace) -> Rows:
    jobs = curves.jobs(options)
    cases = [(job.name, job.build, job.first, min(job.count // 4, 20)) for job in (jobs[0], jobs[1], jobs[-1])]
    cases.append(("Wavelet details, 4,000,000 cells", partial(sources.line, real_samples(options), 4_000_000), 0.1, 5))
    return [
        {"Curve": name} | {stage: f"{share:.0%}" for stage, share in isolated(_profiled, *case).items()}
        for name, *case in cases
    ]


def _counts(side: int) -> lc.Problem:
    axis = np.arange(float(side))
    means = 4 * np.exp(-20 * np.abs(axis[:, None] - axis) / side)
    return lc.Problem.from_grid(np.random.default_rng(0).poisson(means), [axis, axis])


def _colours(halvings: int) -> lc.Problem:
    from skimage.data import astronaut

    return lc.Problem.from_samples(astronaut().reshape(-1, 3) >> halvings, outputs="grid")


def _warm_point(build: Callable[[], lc.Problem], first: float) -> tuple[float, float]:
    problem = build()
    load_compiled_loops()
    threadpool_limits(1)
    curve = lc.sweep(problem, distortions=first * 1.01 ** np.arange(3), device="cpu")
    assert curve.converged
    return curve.points[-1].seconds, peak_megabytes()


def tenfold(options: Namespace) -> Rows:
    """The cube has eight times the cells, and the others ten."""
    line = partial(sources.line, real_samples(options))
    cases = {
        "A line of samples, 65,536 cells": [(partial(line, cells), 0.01) for cells in (65_536, 655_360)],
        "The same under Huber's loss": [(partial(line, cells, "huber:delta=1"), 0.05) for cells in (65_536, 655_360)],
        "A plane of counts, 256 x 256": [(partial(_counts, 256), 20), (partial(_counts, 810), 200)],
        "The colours onto 128^3": [(partial(_colours, 1), 25), (partial(_colours, 0), 100)],
    }
    rows: Rows = []
    for name, sizes in cases.items():
        usual, larger = (isolated(_warm_point, *size) for size in sizes)
        row = {"A warm point of": name, "Usual size": "{:.2f} s, {:.0f} MB".format(*usual)}
        rows.append(row | {"Larger": "{:.2f} s, {:.0f} MB".format(*larger), "Ratio": f"{larger[0] / usual[0]:.1f}"})
    return rows


def _ring() -> lc.Problem:
    x = np.linspace(-6, 6, 512)
    return lc.Problem.from_grid(np.exp(-((np.hypot(x[:, None], x) - 3.2) ** 2) / 0.35) * (1.3 + np.tanh(x)), [x, x])


def _huber(cells: int) -> lc.Problem:
    return lc.Problem.from_distribution(stats.norm(), cells=cells, metric="huber:delta=1")


def cliffs(options: Namespace) -> Rows:
    auto, momentum = (
        sum(isolated(solved, _ring, {"distortion": d, "tol": 1e-6, "method": method}).seconds for d in (0.14, 1.4))
        for method in ("auto", "accelerated")
    )
    few, many = (
        isolated(solved, partial(_huber, cells), {"distortion": 0.05}).seconds for cells in (500_000, 5_000_000)
    )
    return [
        pair("A smooth ring to 1e-6", auto, "Momentum alone", momentum, "at most 1.2"),
        pair("Huber's loss, 5,000,000 cells", many, "500,000 cells", few, "about 10"),
    ]


def _raced(build: Callable[[], lc.Problem]) -> dict[str, object]:
    """The peer is given our slopes, starts from its own last marginal, and stops as soon as its value is right."""
    problem = build()
    load_compiled_loops()
    threadpool_limits(1)
    began = time.perf_counter()
    curve = lc.sweep(problem, distortions=0.01 * 1.01 ** np.arange(200), device="cpu")
    ours = time.perf_counter() - began
    weights = problem.weights
    marginal = np.full(len(weights), 1 / len(weights))
    errors = []
    began = time.perf_counter()
    for point in curve.points:
        deadline = time.perf_counter() + _PEER_TIME * ours / len(curve)
        multiply = peers.by_fft(problem, point.slope)
        while True:
            partition = multiply(marginal)
            error = -weights @ np.log(partition) - point.slope * point.distortion - point.upper
            if error <= peers.TOL or time.perf_counter() > deadline:
                break
            marginal = np.maximum(marginal * multiply(weights / partition), 1e-150)
        errors.append(error)
    peer = {"Blahut-Arimoto by FFT, s": f"{time.perf_counter() - began:.1f}"}
    right = {"Its points right to 1e-6": int(np.sum(np.less_equal(errors, peers.TOL)))}
    return {"largecommot, s": f"{ours:.1f}"} | peer | right | {"Its median error": f"{np.median(errors):.0e}"}


def against_peer(options: Namespace) -> Rows:
    names = {"Wavelet details": real_samples(options), "Gaussian": "gaussian"}
    return [
        {"200 points": label} | isolated(_raced, partial(sources.line, name, 65_536)) for label, name in names.items()
    ]
