"""One point of the joint curve of parts, from rounds of solves at a common slope."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import TYPE_CHECKING, cast

import numpy as np

from largecommot.applications.allocation.lagrangian_allocation import (
    PART_TOLERANCE,
    PartSummary,
    Round,
    Shared,
    first_slope,
    jobs_at,
    report_on,
    share,
)
from largecommot.applications.allocation.time_sharing import TimeSharing
from largecommot.base.bounds import CONVERGED, STALLED, audited_bounds
from largecommot.base.errors import InputError
from largecommot.base.progress import report_progress
from largecommot.cluster.jobs import Rounds, RoundsPlan
from largecommot.core.solvers.options import DEFAULT_TOL, Options
from largecommot.core.solvers.solution import Solution
from largecommot.core.solvers.starts import Starts
from largecommot.core.sources.problem import Problem
from largecommot.core.strategies.workspace import Workspace

if TYPE_CHECKING:
    from largecommot.applications.allocation.question import Parts


def parts_of(problem: Problem) -> Parts:
    return cast("Parts", problem.question)


def rounds_of(parts: Parts, kind: str, budget: float, tol: float) -> Rounds[Shared]:
    """A job's part is the position of its problem."""
    least = parts.min_distortion
    rounding = 1e-14 * parts.mean([abs(problem.min_distortion) for problem in parts.problems])
    if kind == "distortion" and budget < least - rounding:
        raise InputError(
            f"Distortion {budget!r} is not achievable: the least for these problems is {least!r}. Ask for more."
        )
    budget = -math.inf if kind == "distortion" and budget <= least + rounding else budget
    return share(_summary(parts), kind, budget, tol)


def joint_tol(parts: Parts, kind: str, budget: float, options: Options) -> float:
    """By default it is the widest default gap of the parts, at about their slopes."""
    if options.tol is not None:
        return options.tol
    slope = budget if kind == "slope" else first_slope(_summary(parts), kind, budget)
    gaps = [
        part.question.default_tol_at("slope", slope * weight, options)
        for part, weight in zip(parts.problems, parts.importance.tolist(), strict=True)
        if part.question is not None
    ]
    return max([DEFAULT_TOL, *gaps])


def _summary(parts: Parts) -> PartSummary:
    return PartSummary(
        names=[str(index) for index in range(len(parts.problems))],
        shares=parts.shares,
        importance=parts.importance,
        spans=np.array([_span(problem) for problem in parts.problems]),
        least=parts.min_distortion,
    )


def _span(problem: Problem) -> float:
    span = problem.max_distortion - problem.min_distortion
    if np.isfinite(span):
        return span
    own = problem.question.default_range(problem) if problem.question and problem.question.solved_cells else None
    return own.high if own else problem.variance or 1.0


def solve_parts(problem: Problem, kind: str, value: float, options: Options) -> Solution:
    parts = parts_of(problem)
    tol = joint_tol(parts, kind, value, options)
    own = replace(options, tol=PART_TOLERANCE * tol, start=None)
    plan = RoundsPlan(rounds_of(parts, kind, value, tol))
    solved: dict[str, Solution] = {}
    starts = Starts()
    while (job := plan.take()) is not None:
        solved[job.key] = starts.solve(Workspace(parts.problems[int(job.part)]), job.kind, job.value, own, job.part)
        plan.record(report_on(job, solved[job.key]))
        report_progress()
    shared: Shared = plan.answer
    claims = _summary(parts)

    def solutions(found: Round) -> list[Solution]:
        return [solved[job.key] for job in jobs_at(claims, found.slope)]

    supporting = solutions(shared.support)
    # Beyond the end of the curve the rate stays as it is there.
    beyond = kind == "distortion" and shared.steeper.slope == 0 and shared.distortion < value < math.inf
    # Where 0 is a better bound than any round's line, its line is flat.
    supported = shared.support.line_at(shared.distortion) >= 0 or kind == "slope"
    lower = min(shared.bounds.lower, shared.support.line_at(shared.distortion)) if supported else 0.0
    missed = next((own for own in (shared.bounds.status, shared.support.status) if own != CONVERGED), STALLED)
    log_phi = np.full(problem.shape[0], np.nan)
    marginals = np.full((2, problem.shape[1]), np.nan)
    if not any(part.question for part in parts.problems):
        log_phi = np.concatenate([_feasible_dual(each) for each in supporting]) * supported
        marginals = np.array([_marginal(parts, found, solutions(found)) for found in (shared.flatter, shared.steeper)])
    portions = np.array([1 - shared.portion, shared.portion])
    masses = np.repeat(parts.shares, [part.shape[1] for part in parts.problems])
    return Solution(
        distortion=value if beyond else shared.distortion,
        slope=shared.support.slope if supported else 0.0,
        **audited_bounds(lower, shared.bounds.upper, tol=tol, otherwise=missed)._asdict(),
        tol=tol,
        marginal=portions @ marginals * masses,
        log_phi=log_phi,
        iterations=shared.rounds,
        method=supporting[0].method,
        device=supporting[0].device,
        seconds=0.0,
        problem=problem,
        _details=TimeSharing(
            rates=shared.rates,
            distortions=shared.distortions,
            portions=portions,
            slopes=np.array([shared.flatter.slope, shared.steeper.slope]),
            marginals=marginals,
        ),
    )


def _feasible_dual(solution: Solution) -> np.ndarray:
    """Shift a part's dual vector, so that its mean less slope times distortion is the lower bound."""
    spent = solution.slope * solution.distortion if solution.slope < math.inf else 0.0
    return solution.log_phi + (solution.lower + spent - solution.problem.weights @ solution.log_phi)


def _marginal(parts: Parts, found: Round, solutions: list[Solution]) -> np.ndarray:
    """A part that gets no rate is sent as its best output."""
    return np.concatenate(
        [
            own.marginal if rate or part.max_distortion == math.inf else np.arange(part.shape[1]) == part.best_output[0]
            for part, own, rate in zip(parts.problems, solutions, found.rates, strict=True)
        ]
    ).astype(float)
