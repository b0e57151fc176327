"""The interior-point method, on a fixed set of outputs. Tens of steps give a gap of 1e-9, also on straight segments.

It solves a problem whole where Newton's system is small or banded. Elsewhere `some_outputs` gives it smaller problems.
"""

from dataclasses import replace

import numpy as np

from largecommot.base.backend import to_host
from largecommot.base.device import CPU
from largecommot.base.threads import serial_blas
from largecommot.core.certificate.certificate import Certificate, certify
from largecommot.core.solvers.multigrid import through_coarse_problems
from largecommot.core.solvers.newton_system import InteriorPoint, warm_up
from largecommot.core.solvers.run import Run
from largecommot.core.solvers.some_outputs import SomeOutputs
from largecommot.core.strategies.scaled_problem import ScaledProblem

# About the gap that the warm-up leaves, and so how far inside the boundary a new path starts.
_COLD_MARGIN = 0.1
# Steps without a better gap before a path is given up. A whole solve seldom takes so many.
_PATIENCE = 30
# A safeguard: each restart of a jammed path begins ten times nearer to the boundary.
_RESTARTS = 3
# Below this many columns, BLAS's threads cost more than they save. Empirical: see the benchmark suite `cores`.
_THREADED_COLUMNS = 500
# A path that stops below this gap has met the limit of float64, and a restart would not help.
_ROUNDING_GAP = 1e-11
# Some of the outputs may be too few for a rate. That shows when the slope has grown by this factor.
_RUNAWAY = 6.0


def interior_point(run: Run) -> None:
    outputs = SomeOutputs(run)
    through_coarse_problems(run, _solve_whole, outputs, ends_whole=outputs.are_all)


def _solve_whole(run: Run) -> None:
    strategy = run.scaled.strategy
    count = run.scaled.shape[1]
    # Where Newton's system is small or banded, its passes over the rows are short too, and stay on the host.
    budget = strategy.budget if strategy.newton_on_device else replace(strategy.budget, device=CPU)
    model = ScaledProblem(run.scaled.host_weights, strategy.on_columns(np.arange(count), budget), newton=True)
    run.devices.add(model.device.name)
    with serial_blas(not strategy.threaded_blas or count < _THREADED_COLUMNS):
        channel = _solved(run, _start_path(run, model)).channel
    run.marginal = channel.marginal if model.device == run.scaled.device else run.scaled.device.upload(channel.marginal)
    run.slope = channel.slope or run.slope
    if run.proves:
        run.certify(run.marginal, channel.slope, repaired=True)


def _start_path(run: Run, model: ScaledProblem) -> InteriorPoint:
    if run.marginal is None or run.start_gap is None:
        return InteriorPoint(model, run.target, *warm_up(model, run.target, run.slope), _COLD_MARGIN)
    marginal, slope = warm_up(model, run.target, run.slope, steps=1)
    marginal = (model.device.upload(to_host(run.marginal)) + marginal) / 2
    # A path that starts close to the last answer jams against the boundary. This far off took the fewest steps.
    margin = min(_COLD_MARGIN, 1e4 * run.start_gap)
    return InteriorPoint(model, run.target, marginal, max(run.slope, slope * 1e-3), margin)


def _solved(run: Run, path: InteriorPoint) -> Certificate:
    """Follow the path until its marginal passes at the exact slope. That fit moves c, most on a straight segment."""
    tol = 0.95 * run.tol
    goal = tol / 2
    restarts = 0
    steepest = _RUNAWAY * path.slope if run.target.rate is not None and not run.proves else np.inf
    while True:
        reached = _follow(run, path, goal, steepest)
        run.target = run.target.near(path.excess or 0)
        is_jammed = not reached and not run.exhausted and path.slope <= steepest and path.gap > _ROUNDING_GAP
        if is_jammed and restarts < _RESTARTS:
            # Its slope is still a far better guess than the first.
            restarts += 1
            marginal = path.marginal / path.marginal.sum() + 0.1**restarts / len(path.marginal)
            path = InteriorPoint(path.scaled, run.target, marginal, path.slope, _COLD_MARGIN**restarts)
            continue
        fitted = certify(path.scaled, run.target, path.marginal, path.slope, tol)
        if not fitted.gap > tol or not reached or run.exhausted or goal < 1e-15:
            return fitted
        goal = min(goal, path.gap) / 4


def _follow(run: Run, path: InteriorPoint, goal: float, steepest: float) -> bool:
    """Step until the path's own gap meets the goal, and say whether it did."""
    if run.exhausted:
        return False
    path.tol = goal
    best = path.gap
    last_gain = 0
    for step in path.steps():
        run.count_step(path.slope, path.gap)
        if path.gap <= goal:
            return True
        if path.gap < 0.9 * best:
            best = path.gap
            last_gain = step
        if path.slope > steepest or run.exhausted or step - last_gain >= _PATIENCE:
            break
    return False
