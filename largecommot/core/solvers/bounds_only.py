"""A solution that is only a pair of bounds, for a source with memory."""

import numpy as np

from largecommot.base.bounds import Bounds
from largecommot.core.solvers.solution import Solution
from largecommot.core.sources.problem import Problem


def bounds_only_solution(
    problem: Problem, bounds: Bounds, *, distortion: float, slope: float, tol: float, iterations: int, method: str
) -> Solution:
    return Solution(
        distortion=distortion,
        slope=slope,
        **bounds._asdict(),
        tol=tol,
        marginal=np.full(problem.shape[1], np.nan),
        log_phi=np.full(problem.shape[0], np.nan),
        iterations=iterations,
        method=method,
        device="cpu",
        seconds=0.0,
        problem=problem,
    )
