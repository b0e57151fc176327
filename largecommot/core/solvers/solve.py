"""Solve for one point of R(D)."""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from largecommot.base.bounds import ACHIEVABLE, STALLED, audited_bounds
from largecommot.base.display import Display
from largecommot.base.errors import ConvergenceError, InputError
from largecommot.base.progress import listening
from largecommot.core.solvers.defaults import PROBE_TOL, settled, tell_of_source
from largecommot.core.solvers.methods import choose_methods
from largecommot.core.solvers.options import Options, require_problem
from largecommot.core.solvers.plain import checked_target, finished, one_target, solve_target
from largecommot.core.solvers.point import Point, Request
from largecommot.core.solvers.progress import Progress
from largecommot.core.solvers.solution import Solution, point_of
from largecommot.core.sources.problem import Problem
from largecommot.core.strategies.workspace import Workspace


def solve(
    problem: Problem,
    *,
    distortion: float | None = None,
    rate: float | None = None,
    slope: float | None = None,
    limits: Sequence[tuple[Any, float]] | None = None,
    method: str = "auto",
    tol: float | None = None,
    max_iter: int | None = None,
    device: str = "auto",
    start: Solution | None = None,
    callback: Callable[[Progress], object] | None = None,
    strict: bool = True,
    progress: bool | str = False,
) -> Solution:
    """Compute one point of the rate-distortion function, with bounds.

    Minimises I(X; Y) over channels whose mean distortion is at most D. Give exactly one of `distortion`, `rate` and
    `slope`.

    Parameters
    ----------
    problem : Problem
        The source and the distortion.
    distortion : float, optional
        The mean distortion D.
    rate : float, optional
        The rate, in nats. The solution has the least distortion that this rate buys.
    slope : float, optional
        -dR/dD, at least 0, in nats per unit of distortion.
    limits : list of (metric or matrix, float), optional
        Further distortions, each with the most that its mean may be. A matrix has the problem's shape.
    method : {"auto", "newton", "accelerated", "sinkhorn", "blahut-arimoto"}
        "newton" is column generation with Newton's steps, "accelerated" is Blahut-Arimoto with momentum, and
        "sinkhorn" is the paper's Alternating Sinkhorn. "auto" picks one of the first two by the kind of problem.
    tol : float, optional
        The largest accepted ``upper - lower``, in nats. The default is 1e-6 where Newton's method runs, and else 1e-4.
        Some constructors of `Problem` state their own.
    max_iter : int, optional
        The most iterations. Each method has its own default.
    device : str
        "auto", "cpu", "cuda" or "cuda:N".
    start : Solution, optional
        An earlier solution of the same problem. It may change the time, but never the answer beyond `tol`.
    callback : callable, optional
        Called with a `Progress` after each iteration.
    strict : bool
        Raise when `tol` is missed. Otherwise return the solution, whose bounds are still true.
    progress : bool or {"nats", "bits"}
        Show the gap on standard error, in nats or in the unit named.

    Returns
    -------
    Solution
        ``lower <= R(distortion) <= upper``, in nats.

    Raises
    ------
    InputError
        If the target cannot be reached, or the limits cannot all be met. The message says which.
    ConvergenceError
        If `tol` is missed. Its `solution` has true bounds.

    Examples
    --------
    >>> import numpy as np
    >>> import largecommot as lc
    >>> coin = lc.Problem.from_matrix([0.7, 0.3], 1 - np.eye(2))
    >>> round(lc.solve(coin, distortion=0.1).rate_bits, 4)
    0.4123
    """
    kind, value = one_target(distortion=distortion, rate=rate, slope=slope)
    require_problem(problem)
    options = Options(method=method, tol=tol, max_iter=max_iter, device=device, start=start, callback=callback)
    with Display(progress) as display, listening(display.show_iteration):
        problem = problem._with_limits(limits)
        request = Request(kind, checked_target(kind, value))
        solved, shown = settled(problem, [request], partial(probe_here, options))
        # A start has the vectors of the fixed grid.
        own = options if solved.shape == problem.shape else replace(options, start=None)
        solution = solve_point(Workspace(solved), *request, own)
        if shown is not solved:
            solution = replace(with_vectors_of(shown.on_grid(), solution, options), problem=shown)
    if solution.lower < 0 and (shown is not solved or (solved.question and solved.question.solved_cells)):
        # These bounds are not those that the vectors prove.
        solution = replace(solution, lower=0.0)
    tell_of_source(problem)
    if strict and solution.reason:
        raise ConvergenceError(solution.reason, solution)
    return solution


def probe_here(options: Options, problem: Problem, request: Request) -> Point:
    try:
        return point_of(solve_point(Workspace(problem), *request, Options(tol=PROBE_TOL, device=options.device)))
    except InputError as error:
        return Point.failed(request, str(error))


def with_vectors_of(grid: Problem, solution: Solution, options: Options) -> Solution:
    """Return the solution with the marginal, the dual vector and the channel that are best on this fixed grid."""
    cautions = solution.cautions
    if solution.problem.question is None and solution.problem.shape == grid.shape:
        return replace(solution, _details=replace(solution._details, kept_cautions=cautions))
    assert solution._request is not None
    if solution._request.kind == "slope" or solution.slope in (0, math.inf):
        target = Request("slope", solution.slope)
    else:
        target = Request("distortion", max(solution.distortion, grid.min_distortion))
    vectors = solve_point(Workspace(grid), *target, replace(options, callback=None))
    details = vectors._details.with_figures_of(solution._details)
    return replace(
        solution,
        marginal=vectors.marginal,
        log_phi=vectors.log_phi,
        seconds=solution.seconds + vectors.seconds,
        _details=replace(details, grid_slope=vectors.slope, kept_cautions=cautions),
    )


def solve_point(workspace: Workspace, kind: str, value: float, options: Options) -> Solution:
    """As `solve_target`, for any problem that `settled` may return."""
    problem = workspace.problem
    if problem.question is None:
        return solve_target(workspace, kind, value, options)
    began = time.perf_counter()
    value = checked_target(kind, value)
    solution = problem.question.solve(problem, kind, value, options)
    if kind == "slope" and value > 0 and solution.distortion > problem.max_distortion and solution.status != ACHIEVABLE:
        # At a tiny slope the tolerance allows any distortion, and the curve ends sooner.
        end = problem.question.solve(problem, kind, 0.0, options)
        lower = solution.lower + value * (solution.distortion - end.distortion)
        bounds = audited_bounds(
            lower, end.upper, tol=solution.tol, otherwise=STALLED if solution.converged else solution.status
        )
        solution = replace(end, **bounds._asdict(), slope=value, tol=solution.tol)
    return finished(solution, Request(kind, value), options, began)


def default_tol(problem: Problem, method: str) -> float:
    """Return the gap of a solve without `tol`, unless a target has to widen it."""
    if problem.question is not None and (own := problem.question.default_tol(method)) is not None:
        return own
    workspace = Workspace(problem)
    return choose_methods(workspace.strategy, workspace.weights, method, None)[-1].tol
