"""Other solvers at a fixed slope. Each yields ever better marginals, and one dense check judges them all."""

import math
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import fft, sparse, special
from threadpoolctl import threadpool_limits

import largecommot as lc
from benchmarks.sources import LINES, line, plane

TOL = 1e-6
SOURCES = [
    ("gaussian", "squared", 5.0),
    ("uniform", "squared", 50.0),
    ("laplace", "absolute", 2.0),
    ("gaussian", "huber:delta=0.5", 8.0),
    ("ring", "squared", 1.0),
]
# A marginal, and the seconds that it took from the start.
Attempts = Iterator[tuple[np.ndarray, float]]


class Verdict(NamedTuple):
    """Seconds to a certified gap and to a right value (inf if never), and the best gap reached."""

    certified: float
    right: float
    gap: float


def distortions(problem: lc.Problem) -> np.ndarray:
    x = problem.source_points()
    return _of_errors(problem, x[:, None] - x)


def _of_errors(problem: lc.Problem, errors: np.ndarray) -> np.ndarray:
    if problem.metric == "huber":
        return special.huber(0.5, errors).sum(axis=-1)
    return (np.abs(errors) ** (2 if problem.metric == "squared" else 1)).sum(axis=-1)


def _problem(name: str, metric: str, cells: int) -> lc.Problem:
    return line(name, cells, metric) if name in LINES else plane(name, math.isqrt(cells), metric)


def largecommot(problem: lc.Problem, slope: float, limit: float) -> Attempts:
    began = time.perf_counter()
    yield lc.solve(problem, slope=slope, tol=TOL).marginal, time.perf_counter() - began


def _dense(problem: lc.Problem, slope: float) -> Callable[[np.ndarray], np.ndarray]:
    kernel = np.exp(-slope * distortions(problem))
    # Denormal numbers would slow it unfairly.
    kernel[kernel < 1e-100] = 0
    return kernel.dot


def by_fft(problem: lc.Problem, slope: float) -> Callable[[np.ndarray], np.ndarray]:
    axes = [np.unique(values) for values in problem.source_points().T]
    shape = [len(axis) for axis in axes]
    offsets = [fft.fftfreq(2 * len(axis)) * 2 * len(axis) * (axis[1] - axis[0]) for axis in axes]
    table = np.exp(-slope * _of_errors(problem, np.stack(np.meshgrid(*offsets, indexing="ij"), axis=-1)))
    spectrum, inside = fft.rfftn(table), tuple(map(slice, shape))

    def product(values: np.ndarray) -> np.ndarray:
        sums = fft.irfftn(fft.rfftn(values.reshape(shape), table.shape) * spectrum)[inside].ravel()
        # Below this they are rounding, and may be negative.
        return np.maximum(sums, 1e-16 * sums.max())

    return product


def blahut_arimoto(problem: lc.Problem, slope: float, limit: float, product: Callable) -> Attempts:
    """All these kernels are symmetric."""
    began = time.perf_counter()
    multiply, marginal = product(problem, slope), np.full(problem.shape[1], 1 / problem.shape[1])
    spent, steps = time.perf_counter() - began, 0
    while spent < limit:
        began, batch = time.perf_counter(), 1 + steps // 20
        for _ in range(batch):
            marginal = np.maximum(marginal * multiply(problem.weights / multiply(marginal)), 1e-150)
        spent, steps = spent + time.perf_counter() - began, steps + batch
        yield marginal, spent


def clarabel(problem: lc.Problem, slope: float, limit: float) -> Attempts:
    import cvxpy

    for tolerance in (1e-8, 1e-10, 1e-12):
        began = time.perf_counter()
        kernel, marginal = np.exp(-slope * distortions(problem)), cvxpy.Variable(problem.shape[1], nonneg=True)
        objective = cvxpy.Minimize(-problem.weights @ cvxpy.log(sparse.csr_array(kernel * (kernel > 1e-16)) @ marginal))
        settings = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), tolerance)
        try:
            cvxpy.Problem(objective, [cvxpy.sum(marginal) == 1]).solve(
                "CLARABEL", time_limit=limit, max_threads=1, **settings
            )
        except cvxpy.SolverError:
            continue
        if marginal.value is not None:
            yield np.maximum(marginal.value, 1e-300), time.perf_counter() - began


def dit(problem: lc.Problem, slope: float, limit: float) -> Attempts:
    from dit.rate_distortion.blahut_arimoto import blahut_arimoto as solve

    # It has no tolerance: it stops when the distortion settles. Its default restarts only cost time here.
    for iterations in (10, 30, 100, 1000, 100_000):
        began, matrix = time.perf_counter(), distortions(problem)
        joint = solve(problem.weights, slope / np.log(2), lambda *_, d=matrix: d, iterations, restarts=1)[1]
        yield joint.sum(axis=0), time.perf_counter() - began


SOLVERS = {
    "largecommot": largecommot,
    "Blahut-Arimoto": partial(blahut_arimoto, product=_dense),
    "With an FFT": partial(blahut_arimoto, product=by_fft),
    "Clarabel": clarabel,
    "dit": dit,
}


def judge(solver: str, source: tuple[str, str, float], cells: int, limit: float) -> Verdict:
    name, metric, slope = source
    threadpool_limits(1)
    warnings.simplefilter("ignore")
    problem = _problem(name, metric, cells)
    kernel, weights = np.exp(-slope * distortions(problem)), problem.weights

    def check(marginal: np.ndarray) -> tuple[float, float]:
        partition = kernel @ (marginal / marginal.sum())
        return -weights @ np.log(partition), np.log((weights / partition @ kernel).max())

    # This value is only trusted because the same check certifies it.
    optimum, certainty = check(lc.solve(_problem(name, metric, cells), slope=slope, tol=1e-9).marginal)
    assert certainty < 2e-9
    right = best = np.inf
    for marginal, seconds in SOLVERS[solver](problem, slope, limit):
        value, gap = check(marginal)
        best, right = min(best, gap), min(right, seconds if value - optimum <= TOL else np.inf)
        if gap <= TOL:
            return Verdict(seconds, right, best)
        if seconds > limit:
            break
    return Verdict(np.inf, right, best)
