"""Other solvers at a fixed slope. Each yields ever better marginals, and one dense check judges them all."""

import time
import warnings
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse
from threadpoolctl import threadpool_limits

import largecommot as lc
from benchmarks.sources import line

TOL = 1e-6
SOURCES = [("gaussian", "squared", 5.0), ("uniform", "squared", 50.0), ("laplace", "absolute", 2.0)]
# A marginal, and the seconds that it took from the start.
Attempts = Iterator[tuple[np.ndarray, float]]


class Verdict(NamedTuple):
    """Seconds to a certified gap and to a right value (inf if never), and the best gap reached."""

    certified: float
    right: float
    gap: float


def distortions(problem: lc.Problem) -> np.ndarray:
    x = problem.source_points()
    return np.abs(x - x.T) ** (2 if problem.metric == "squared" else 1)


def largecommot(problem: lc.Problem, slope: float, limit: float) -> Attempts:
    began = time.perf_counter()
    yield lc.solve(problem, slope=slope, tol=TOL).marginal, time.perf_counter() - began


def blahut_arimoto(problem: lc.Problem, slope: float, limit: float) -> Attempts:
    began = time.perf_counter()
    kernel, marginal = np.exp(-slope * distortions(problem)), np.full(problem.shape[1], 1 / problem.shape[1])
    # Denormal numbers would slow it unfairly.
    kernel[kernel < 1e-100] = 0
    spent, steps = time.perf_counter() - began, 0
    while spent < limit:
        began, batch = time.perf_counter(), 1 + steps // 20
        for _ in range(batch):
            marginal = np.maximum(marginal * (problem.weights / (kernel @ marginal) @ kernel), 1e-150)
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


SOLVERS = {"largecommot": largecommot, "Blahut-Arimoto": blahut_arimoto, "Clarabel": clarabel, "dit": dit}


def judge(solver: str, source: tuple[str, str, float], cells: int, limit: float) -> Verdict:
    name, metric, slope = source
    threadpool_limits(1)
    warnings.simplefilter("ignore")
    problem = line(name, cells, metric)
    kernel, weights = np.exp(-slope * distortions(problem)), problem.weights

    def check(marginal: np.ndarray) -> tuple[float, float]:
        partition = kernel @ (marginal / marginal.sum())
        return -weights @ np.log(partition), np.log((weights / partition @ kernel).max())

    # This value is only trusted because the same check certifies it.
    optimum, certainty = check(lc.solve(line(name, cells, metric), slope=slope, tol=1e-9).marginal)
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
