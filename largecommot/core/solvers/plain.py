"""Solve a plain problem for one target."""

import math
import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from largecommot.base.checks import real_number
from largecommot.base.errors import InputError
from largecommot.base.log import LOG
from largecommot.base.threads import serial_blas
from largecommot.core.kernels.budget import Budget
from largecommot.core.solvers.driver import Driver
from largecommot.core.solvers.ends import at_distortion, at_rate, at_slope
from largecommot.core.solvers.options import Options
from largecommot.core.solvers.point import Request
from largecommot.core.solvers.solution import Solution
from largecommot.core.sources.problem import require_plain
from largecommot.core.strategies.devices import choose_device, on_best_device
from largecommot.core.strategies.registry import strategy_of
from largecommot.core.strategies.workspace import Workspace

TARGETS: dict[str, Callable[[Driver, float], Solution]] = {
    "distortion": at_distortion,
    "rate": at_rate,
    "slope": at_slope,
}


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
    require_plain(problem, "This")
    device = choose_device(problem, options.device, options.method)
    with serial_blas(not strategy_of(problem.geometry, Budget()).threaded_blas):
        solution = on_best_device(
            device,
            options.device,
            lambda place: TARGETS[kind](Driver(workspace, options, place), value),
            lambda: workspace.release(device),
        )
    return finished(solution, Request(kind, value), options, began)


def finished(solution: Solution, request: Request, options: Options, began: float) -> Solution:
    """Add what was asked for, and the time since `began`."""
    solution = replace(
        solution,
        seconds=time.perf_counter() - began,
        _request=request,
        _options=options.stored() | {"device": options.device},
    )
    LOG.info("solved: %s", solution)
    return solution
