"""Solve for one point of R(D)."""

import time
from collections.abc import Callable, Sequence
from typing import Any

from largecommot.base.display import Display
from largecommot.base.errors import ConvergenceError
from largecommot.base.progress import listening
from largecommot.problems.chains import Chain
from largecommot.problems.continuous import Continuous
from largecommot.problems.field import Field
from largecommot.problems.limits import Limits
from largecommot.problems.parts import Parts
from largecommot.problems.problem import Problem, with_limits
from largecommot.problems.side import KnownToBoth, KnownToDecoder
from largecommot.questions import continuous
from largecommot.questions.chains import solve_chain
from largecommot.questions.conditional import solve_conditional
from largecommot.questions.field import solve_field
from largecommot.questions.limits import solve_limited
from largecommot.questions.wyner_ziv import solve_wyner_ziv
from largecommot.solvers.methods import choose_methods
from largecommot.solvers.options import DEFAULT_TOL, Options, require_problem
from largecommot.solvers.point import Request
from largecommot.solvers.solution import Progress, Solution
from largecommot.solvers.solve import checked_target, finished, one_target, solve_target
from largecommot.structures.workspace import Workspace


def _solve_parts(problem: Problem, kind: str, value: float, options: Options) -> Solution:
    # Its rounds come with the machinery of sweeps, which a small command should not import.
    from largecommot.questions.parts import solve_parts

    return solve_parts(solve_point, problem, kind, value, options)


_SOLVERS: dict[type, Callable[[Problem, str, float, Options], Solution]] = {
    Continuous: continuous.solve_source,
    Limits: solve_limited,
    KnownToBoth: solve_conditional,
    KnownToDecoder: solve_wyner_ziv,
    Chain: solve_chain,
    Field: solve_field,
    Parts: _solve_parts,
}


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
        `Problem.continuous` has its own.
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
    target = one_target(distortion=distortion, rate=rate, slope=slope)
    require_problem(problem)
    options = Options(method=method, tol=tol, max_iter=max_iter, device=device, start=start, callback=callback)
    with Display(progress) as display, listening(display.show_iteration):
        solution = solve_point(Workspace(with_limits(problem, limits)), *target, options)
    if strict and solution.reason:
        raise ConvergenceError(solution.reason, solution)
    return solution


def solve_point(workspace: Workspace, kind: str, value: float, options: Options) -> Solution:
    """As `solve_target`, for any problem."""
    problem = workspace.problem
    if problem.question is None:
        return solve_target(workspace, kind, value, options)
    began = time.perf_counter()
    value = checked_target(kind, value)
    solution = _SOLVERS[type(problem.question)](problem, kind, value, options)
    return finished(solution, Request(kind, value), options, began)


def default_tol(problem: Problem, method: str) -> float:
    """Return the widest gap that a solve without `tol` may leave."""
    if isinstance(problem.question, Continuous):
        return continuous.default_tol(problem.question)
    if isinstance(problem.question, KnownToDecoder | Chain | Field | Parts):
        return DEFAULT_TOL
    workspace = Workspace(problem)
    return choose_methods(workspace.structure, workspace.weights, method, None)[-1].tol
