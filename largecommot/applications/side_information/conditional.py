"""Side information at both ends, as one plain problem.

Its letters are pairs (source, side), and no output may change the side. So the output tells the side information, and
the plain rate is the conditional one plus that entropy.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import TYPE_CHECKING, cast

import numpy as np

from largecommot.base.backend import entropy
from largecommot.base.bounds import STALLED, SUM_ROUNDING, audited_bounds
from largecommot.core.solvers.ends import ABOVE_THE_MOST, out_of_reach
from largecommot.core.solvers.options import DEFAULT_TOL, Options
from largecommot.core.solvers.plain import solve_target
from largecommot.core.solvers.rates import rate_zero_at
from largecommot.core.solvers.solution import Solution
from largecommot.core.sources.problem import Problem, without_question
from largecommot.core.strategies.workspace import Workspace

if TYPE_CHECKING:
    from largecommot.applications.side_information.question import KnownToBoth


def solve_conditional(problem: Problem, kind: str, value: float, options: Options) -> Solution:
    question = cast("KnownToBoth", problem.question)
    sides = question.joint.sum(axis=0)
    known = entropy(sides)
    workspace = Workspace(without_question(problem))

    def conditional(found: Solution) -> Solution:
        log_phi = found.log_phi + np.log(np.where(question.joint > 0, sides, 1)).ravel()
        upper = max(found.upper - known, 0.0)
        otherwise = STALLED if found.converged else found.status
        # A rate that missed its target stays missed.
        miss = 0.0 if found.converged else math.inf
        bounds = audited_bounds(
            found.lower - known, upper, tol=found.tol, otherwise=otherwise, miss=miss, leeway=SUM_ROUNDING * known
        )
        return replace(found, **bounds._asdict(), log_phi=log_phi, problem=problem)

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
        **audited_bounds(0.0, 0.0, tol=options.tol or DEFAULT_TOL, otherwise=STALLED)._asdict(),
        tol=options.tol or DEFAULT_TOL,
        marginal=marginal,
        log_phi=np.zeros(problem.shape[0]),
        iterations=0,
        method="newton",
        device="cpu",
        seconds=0.0,
        problem=problem,
    )
