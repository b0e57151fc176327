"""Solve for one point of R(D)."""

import math
import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from largecommot.base.checks import real_number
from largecommot.base.display import Display
from largecommot.base.errors import ConvergenceError, InputError
from largecommot.base.log import LOG
from largecommot.base.progress import listening
from largecommot.base.threads import serial_blas
from largecommot.kernels.budget import Budget
from largecommot.problems.problem import Problem
from largecommot.solvers.driver import Driver
from largecommot.solvers.ends import at_distortion, at_rate, at_slope
from largecommot.solvers.options import Options, require_problem
from largecommot.solvers.point import Request
from largecommot.solvers.solution import Progress, Solution
from largecommot.structures.devices import choose_device, on_best_device
from largecommot.structures.registry import structure_of
from largecommot.structures.workspace import Workspace

TARGETS: dict[str, Callable[[Driver, float], Solution]] = {
    "distortion": at_distortion,
    "rate": at_rate,
    "slope": at_slope,
}


def solve(
    problem: Problem,
    *,
    distortion: float | None = None,
    rate: float | None = None,
    slope: float | None = None,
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
    method : {"auto", "newton", "accelerated", "sinkhorn", "blahut-arimoto"}
        "newton" is column generation with Newton's steps, "accelerated" is Blahut-Arimoto with momentum, and
        "sinkhorn" is the paper's Alternating Sinkhorn. "auto" picks one of the first two by the kind of problem.
    tol : float, optional
        The largest accepted ``upper - lower``, in nats. The default is 1e-6 where Newton's method runs, and else 1e-4.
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
        If the target cannot be reached. The message gives the limit.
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
        solution = solve_target(Workspace(problem), *target, options)
    if strict and not solution.converged:
        raise ConvergenceError(solution.reason, solution)
    return solution


def one_target(**values: Any) -> tuple[str, Any]:
    given = [(kind, value) for kind, value in values.items() if value is not None]
    if len(given) != 1:
        *others, last = values
        raise InputError(f"Give exactly one of {', '.join(others)} and {last}; {len(given)} were given.")
    return given[0]


def checked_target(kind: str, value: object) -> float:
    return real_number(kind, value, least=-math.inf if kind == "distortion" else 0)


def solve_target(workspace: Workspace, kind: str, value: float, options: Options) -> Solution:
    began = time.perf_counter()
    value = checked_target(kind, value)
    problem = workspace.problem
    device = choose_device(problem, options.device)
    with serial_blas(not structure_of(problem.geometry, Budget()).threaded_blas):
        solution = on_best_device(
            device,
            options.device,
            lambda place: TARGETS[kind](Driver(workspace, options, place), value),
            lambda: workspace.release(device),
        )
    solution = replace(
        solution,
        seconds=time.perf_counter() - began,
        _request=Request(kind, value),
        _options=options.stored() | {"device": options.device},
    )
    LOG.info("solved: %s", solution)
    return solution
