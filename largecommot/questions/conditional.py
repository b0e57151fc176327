"""Side information at both ends, as one plain problem.

Its letters are pairs (source, side), and no output may change the side. So the output tells the side information, and
the plain rate is the conditional one plus that entropy.
"""

import math
from dataclasses import replace

import numpy as np

from largecommot.base.backend import entropy
from largecommot.base.bounds import CONVERGED
from largecommot.problems.problem import Problem, without_question
from largecommot.problems.side import KnownToBoth
from largecommot.questions.rates import rate_zero_at
from largecommot.solvers.ends import ABOVE_THE_MOST, out_of_reach
from largecommot.solvers.options import DEFAULT_TOL, Options
from largecommot.solvers.solution import Solution
from largecommot.solvers.solve import solve_target
from largecommot.structures.workspace import Workspace


def solve_conditional(problem: Problem, kind: str, value: float, options: Options) -> Solution:
    question = problem.question
    assert isinstance(question, KnownToBoth)
    sides = question.joint.sum(axis=0)
    known = entropy(sides)
    workspace = Workspace(without_question(problem))

    def conditional(found: Solution) -> Solution:
        log_phi = found.log_phi + np.log(np.where(question.joint > 0, sides, 1)).ravel()
        upper = max(found.upper - known, 0.0)
        return replace(found, lower=min(found.lower - known, upper), upper=upper, log_phi=log_phi, problem=problem)

    if (distortion := rate_zero_at(problem, kind, value)) is not None:
        return _rate_zero(problem, question, distortion, options)
    if kind == "rate":
        # The plain problem's messages would quote rates with the side information in them.
        steep = conditional(solve_target(workspace, "slope", math.inf, options))
        if value > steep.upper + steep.tol:
            raise out_of_reach(value, ABOVE_THE_MOST, steep, "Ask for less.")
    return conditional(solve_target(workspace, kind, value + known * (kind == "rate"), options))


def _rate_zero(problem: Problem, question: KnownToBoth, distortion: float, options: Options) -> Solution:
    """Send the best output for each value of the side information."""
    count = question.joint.shape[1]
    marginal = np.zeros(problem.shape[1])
    for side, weights in enumerate(question.joint.T):
        if weights.any():
            own = problem.geometry.select(slice(side, None, count), slice(side, None, count))
            marginal[side + count * int(np.argmin(own.column_costs(weights)))] = weights.sum()
    return Solution(
        distortion=distortion,
        slope=0.0,
        lower=0.0,
        upper=0.0,
        tol=options.tol or DEFAULT_TOL,
        marginal=marginal,
        log_phi=np.zeros(problem.shape[0]),
        status=CONVERGED,
        iterations=0,
        method="newton",
        device="cpu",
        seconds=0.0,
        problem=problem,
    )
