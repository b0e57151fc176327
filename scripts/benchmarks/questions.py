"""A source itself, further limits, the pullback and Wyner-Ziv, each beside the plain solve that it is judged by."""

import time
from argparse import Namespace
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse, stats
from threadpoolctl import threadpool_limits

import largecommot as lc
from benchmarks import sources

Rows = list[dict[str, object]]


def _timed(build: Callable[[], Any], call: Callable[[Any], Any]) -> tuple[float, Any]:
    """Return the least time of a call on a fresh problem, of up to three."""
    times: list[float] = []
    while len(times) < 3 and sum(times) < 4:
        built = build()
        with threadpool_limits(1):
            began = time.perf_counter()
            result = call(built)
            times.append(time.perf_counter() - began)
    return min(times), result


def _row(name: str, seconds: float, plain: float, target: float) -> dict[str, object]:
    ratio = f"{seconds / plain:.1f}" + " (missed)" * (seconds > target * plain)
    return {"Case": name, "Seconds": f"{seconds:.3f}", "Plain solve": f"{plain:.3f}", f"Ratio, at most {target}": ratio}


def continuous(options: Namespace) -> Rows:
    samples = np.random.default_rng(0).laplace(size=1_000_000)
    cases = {
        "Gaussian": (stats.norm(), "squared", 0.1),
        "Gaussian, 6.6 bits": (stats.norm(), "squared", 1e-4),
        "uniform": (stats.uniform(), "squared", 0.01),
        "t, 3 degrees": (stats.t(3), "squared", 0.5),
        "gamma with a pole": (stats.gamma(0.3), "squared", 0.01),
        "Laplacian, absolute error": (stats.laplace(), "absolute", 0.1),
        "a million samples": (samples, "squared", 0.1),
    }
    rows = []
    for name, (source, metric, distortion) in cases.items():
        build = partial(lc.Problem.continuous, source, metric=metric)
        seconds, found = _timed(build, partial(lc.solve, distortion=distortion))
        grid = partial(
            lc.Problem.from_grid, found.problem.weights, list(found.problem.source_points().T), metric=metric
        )
        plain, _ = _timed(grid, partial(lc.solve, distortion=distortion, tol=found.tol))
        rows.append(_row(name, seconds, plain, 5) | {"Cells": f"{found.problem.shape[0]:,}"})
    return rows


def _banded(seed: int) -> Any:
    rng = np.random.default_rng(seed)
    return sparse.diags_array([rng.random(3000 - abs(offset)) for offset in range(-5, 6)], offsets=range(-5, 6))


def limits(options: Namespace) -> Rows:
    def other(size: int) -> np.ndarray:
        return np.random.default_rng(1).random((size, size))

    first = lc.metrics.Quadratic([[1, 0], [0, 0]])
    cases = {
        "matrix, 20 x 20": (partial(sources.matrix, 20), 0.15, other(20), 0.35),
        "matrix, 300 x 300": (partial(sources.matrix, 300), 0.1, other(300), 0.3),
        "matrix, 1,000 x 1,000": (partial(sources.matrix, 1000), 0.1, other(1000), 0.3),
        "sparse, 3,000 letters": (partial(lc.Problem.from_sparse, np.ones(3000), _banded(0)), 0.3, _banded(1), 0.35),
        "line, absolute and squared": (partial(sources.line, "laplace", None, "absolute"), 0.2, "squared", 0.07),
        "line, Huber and squared": (partial(sources.line, "gaussian", None, "huber:delta=0.2"), 0.04, "squared", 0.115),
        "line, squared and absolute": (partial(sources.line, "gaussian", None), 0.1, "absolute", 0.23),
        "a million cells, squared and Huber": (partial(sources.line, "laplace", 10**6), 0.1, "huber:delta=0.3", 0.038),
        "plane, 256 x 256, one coordinate": (partial(sources.plane, "correlated", 256), 0.2, first, 0.06),
        "plane, 1,024 x 1,024, one coordinate": (partial(sources.plane, "ring", 1024), 0.2, first, 0.06),
        "plane, squared and absolute": (partial(sources.plane, "banana", 256), 0.2, "absolute", 0.47),
        "5,000 points, squared and absolute": (partial(sources.scattered, 5000), 1e-3, "absolute", 0.033),
    }
    rows = []
    for name, (build, distortion, *limit) in cases.items():
        seconds, found = _timed(build, partial(lc.solve, distortion=distortion, limits=[limit]))
        assert found.limit_slopes[0] > 0, f"The limit of {name} does not bind"
        rows.append(_row(name, seconds, _timed(build, partial(lc.solve, distortion=distortion))[0], 5))
    return rows


def pullback(options: Namespace) -> Rows:
    rng = np.random.default_rng(0)
    stack = rng.random((300, 8, 8))
    cases = {
        "300 problems of 8 x 8": (lambda: stack, partial(lc.solve_many, np.ones(8), slope=rng.uniform(2, 12, 300))),
        "matrix, 20 x 20": (partial(sources.matrix, 20), partial(lc.solve, slope=9)),
        "matrix, 1,000 x 1,000": (partial(sources.matrix, 1000), partial(lc.solve, slope=30)),
        "line, 1,000 cells": (partial(sources.line, "laplace", 1000), partial(lc.solve, slope=5)),
        "line, 4,096 cells": (partial(sources.line, "laplace", 4096), partial(lc.solve, slope=5)),
    }
    rows = []
    for name, (build, call) in cases.items():
        plain, found = _timed(build, partial(call, tol=1e-9))
        rows.append(_row(name, _timed(partial(rng.random, found.channel().shape), found.pullback)[0], plain, 2))
    return rows


def wyner_ziv(options: Namespace) -> Rows:
    rows: Rows = []
    for letters, sides in ((2, 2), (4, 4), (2, 16), (8, 5), (128, 2)):
        joint = np.random.default_rng(0).random((letters, sides)) ** 3
        build = partial(lc.Problem.with_side_information, joint, 1 - np.eye(letters), known_to="decoder")
        seconds, found = _timed(build, partial(lc.solve, distortion=build().max_distortion / 3))
        sizes = {"Letters": letters, "Side values": sides, "Strategies": f"{found.problem.shape[1]:,}"}
        rows.append(sizes | {"Steps": found.iterations, "Seconds": f"{seconds:.2f}"})
    return rows
