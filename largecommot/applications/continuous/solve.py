"""Bounds for a source itself, from one solve on a lattice that is fine and wide enough.

A rough solve first finds the slope, unless the lattice is small anyway. `lattice` sizes the lattice, and `carrying`
takes its bounds to the part of the source that it covers. This module adds the tails. See docs/methods/continuous.md.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import TYPE_CHECKING, cast

import numpy as np

from largecommot.applications.continuous.discretisation_error import absolute_margin, carried_absolute, carried_squared
from largecommot.applications.continuous.lattice import (
    SOLVE_SHARE,
    Lattice,
    Scale,
    is_quick,
    lattice_for,
    quantiser_step,
)
from largecommot.applications.continuous.points import Points
from largecommot.applications.continuous.source import lattice_geometry
from largecommot.base.backend import entropy
from largecommot.base.bounds import ITERATION_LIMIT, STALLED, audited_bounds, stop_status
from largecommot.base.errors import InputError
from largecommot.base.log import LOG
from largecommot.base.tables import NATS_PER_BIT
from largecommot.core.distortions.building import point_geometry
from largecommot.core.distortions.line import Line
from largecommot.core.distortions.pairs import nearest_columns
from largecommot.core.solvers.ends import ABOVE_THE_MOST, out_of_reach
from largecommot.core.solvers.methods import METHODS
from largecommot.core.solvers.options import Options
from largecommot.core.solvers.plain import solve_target
from largecommot.core.solvers.point import Request
from largecommot.core.solvers.solution import Solution
from largecommot.core.sources.discretise import require_cells
from largecommot.core.sources.problem import Problem, without_question
from largecommot.core.strategies.workspace import Workspace

if TYPE_CHECKING:
    from largecommot.applications.continuous.question import Continuous

# The default gap is widened tenfold, up to this, until a solve is quick.
WIDEST_DEFAULT_TOL = 0.01
# Below this many cells a rough solve would take as long as the true one.
_FEW_CELLS = 1 << 17
# A rough solve aims at this gap for each coordinate squared, which gives the slope to a few percent.
_ROUGH_TOL = 0.02
# The slope of an earlier solution within this factor in distortion takes the place of a rough solve.
_NEAR_START = 2.0
# A safeguard: one rough and one true solve nearly always do.
_MOST_ATTEMPTS = 10
_HEAVY = "The source's tails are too heavy for that. The bounds are true. Raise tol."


def usual_tol(question: Continuous, method: str) -> float:
    return question.usual_tol if method == "auto" else max(question.usual_tol, METHODS[method].tol)


def default_tol(question: Continuous, kind: str, value: float, options: Options) -> float:
    """Return the gap of a solve without `tol`. It depends on the source and the target alone."""
    tol = usual_tol(question, options.method)
    if 0 < value < math.inf:
        scale = _first_scale(question, kind, value)
        while 9 * tol < min(WIDEST_DEFAULT_TOL, options.widest_default / 2) and not is_quick(question, scale, tol):
            tol = float(f"{10 * tol:.1g}")
    return tol


def solve_source(problem: Problem, kind: str, value: float, options: Options) -> Solution:
    question = cast("Continuous", problem.question)
    tol = options.tol or default_tol(question, kind, value, options)
    start = options.start
    # An earlier solution is on another lattice, and has to be moved.
    options = replace(options, start=None, tol=tol)
    if kind == "distortion" and value < 0:
        raise InputError(f"Distortion {value!r} is not achievable: min_distortion is 0. Ask for more.")
    if {"distortion": value >= question.max_distortion, "rate": value <= tol / 2, "slope": value == 0}[kind]:
        return _rate_zero(problem, question, kind, value, options)
    if {"distortion": value == 0, "rate": value >= question.entropy - tol / 2, "slope": value == math.inf}[kind]:
        return _lossless(problem, question, kind, value, options)
    return _refined(problem, question, kind, value, options, start)


def _rate_zero(problem: Problem, question: Continuous, kind: str, value: float, options: Options) -> Solution:
    if question.max_distortion == math.inf and kind == "rate" and value > 0:
        return _refined(problem, question, kind, value, options)
    if question.max_distortion == math.inf:
        raise InputError(
            "The tails of this source are so heavy that no finite distortion has rate 0. Ask for a positive rate or "
            "slope, or for a finite distortion."
        )
    letters = problem.geometry.source_points()
    assert letters is not None
    geometry = point_geometry(letters, question.centre[None], question.metric)
    # Any one letter has the same answer as all of them.
    one = Problem(np.ones(1), point_geometry(question.centre[None], question.centre[None], question.metric))
    found = solve_target(Workspace(one), "slope", 0.0, options)
    distortion = value if kind == "distortion" and value < math.inf else question.max_distortion
    return replace(
        found, distortion=distortion, log_phi=np.zeros(len(letters)), problem=replace(problem, geometry=geometry)
    )


def _lossless(problem: Problem, question: Continuous, kind: str, value: float, options: Options) -> Solution:
    source = question.source
    if not isinstance(source, Points):
        raise InputError("A continuous source needs an infinite rate for distortion 0. Ask for a positive distortion.")
    problem = Problem(*question.letters(), problem.origin, question)
    found = solve_target(Workspace(without_question(problem)), "slope", math.inf, options)
    upper = max(found.upper, question.entropy) if source.beyond else found.upper
    if kind == "rate" and value > upper + found.tol:
        raise out_of_reach(value, ABOVE_THE_MOST, found, problem.origin.advice_on_rate(value, upper))
    bounds = audited_bounds((1 - source.beyond) * found.lower, upper, tol=found.tol, otherwise=STALLED)
    return replace(found, **bounds._asdict(), problem=problem, _remedy=_HEAVY)


def _scale_at(question: Continuous, distortion: float) -> Scale:
    """The Shannon lower bound's slope is the steepest that a source can have at a distortion."""
    distortion = min(max(distortion, 1e-290), 1e290)
    return Scale(distortion, question.source.axis_count / (question.metric.power * distortion))


def _first_scale(question: Continuous, kind: str, value: float) -> Scale:
    count = question.source.axis_count
    power = question.metric.power
    if kind == "rate":
        return _scale_at(question, (question.source.scale * math.exp(-min(value / count, 200))) ** power / 2)
    return _scale_at(question, value if kind == "distortion" else count / (power * value))


def _refined(
    problem: Problem, question: Continuous, kind: str, value: float, options: Options, start: Solution | None = None
) -> Solution:
    tol = options.tol
    assert tol is not None
    scale = _first_scale(question, kind, value)
    rough_tol = _ROUGH_TOL * question.source.axis_count**2
    ratio = start.distortion / value if start is not None and kind == "distortion" else math.inf
    if start is not None and 0 < start.slope < math.inf and 1 / _NEAR_START < ratio < _NEAR_START:
        # The curve is convex, so it is no steeper at a larger distortion. At a smaller one this is a guess.
        scale = scale._replace(slope=min(scale.slope, start.slope * max(ratio, 1) ** 2))
        rough = False
    else:
        rough = tol < rough_tol / 8 and (kind == "rate" or (kind == "distortion" and _is_large(question, scale, tol)))
    least = math.inf
    iterations = 0
    for number in range(1, _MOST_ATTEMPTS + 1):
        lattice = lattice_for(question, scale, rough_tol if rough else tol)
        found = _on_lattice(problem, question, lattice, Request(kind, value), options, None if rough else start)
        iterations += found.iterations
        shortfall = max(found.gap, _miss(kind, value, found.upper))
        gained = shortfall < 0.7 * least
        if shortfall < least or number == 1:
            best = found
            least = shortfall
        if best.converged or (found.status == ITERATION_LIMIT and not rough):
            break
        last = scale
        scale = _next_scale(question, last, found, Request(kind, value))._replace(fineness=last.fineness)
        settled = all(1 / 1.5 < new / old < 1.5 for new, old in zip(scale, last, strict=True))
        if settled and not rough:
            if lattice.tol > tol or (scale.fineness < 1 and not gained) or _tails_forbid(question, tol):
                break
            # Beside a point mass or a pole, absolute error's gap falls only as fast as the step.
            finer = max(0.6 * tol / shortfall, 0.01) ** (1 / question.metric.power)
            scale = scale._replace(fineness=scale.fineness * finer)
        rough = rough and kind == "rate" and not settled and number < _MOST_ATTEMPTS / 2
    return replace(best, iterations=iterations)


def _tails_forbid(question: Continuous, tol: float) -> bool:
    return question.source.beyond_cost > tol / 2


def _is_large(question: Continuous, scale: Scale, tol: float) -> bool:
    return lattice_for(question, scale, tol).cells > _FEW_CELLS


def _miss(kind: str, value: float, upper: float) -> float:
    return abs(upper - value) if kind == "rate" else 0.0


def _next_scale(question: Continuous, last: Scale, found: Solution, request: Request) -> Scale:
    if request.kind == "slope":
        return last
    distortion = found.distortion
    if request.kind == "rate" and (short := request.value - found.upper) > 0.1:
        # The lattice had too few cells to use the rate.
        return _scale_at(question, distortion * math.exp(-2 * min(short, 20) / question.source.axis_count))
    steepest = _scale_at(question, distortion)
    # A rough lattice has short tails, so its curve may have ended already.
    slope = 1.05 * found.slope if found.slope * distortion > 1e-9 else last.slope / 4
    return Scale(steepest.distortion, min(slope, steepest.slope))


def _on_lattice(
    problem: Problem, question: Continuous, lattice: Lattice, request: Request, options: Options, start: Solution | None
) -> Solution:
    source = question.source
    power = question.metric.power
    kind, value = request
    require_cells(lattice.cells)
    LOG.info(
        "lattice: %s cells, for a gap of %.1e nats", " x ".join(f"{own.size:.0f}" for own in lattice.axes), lattice.tol
    )
    spread = source.spread(lattice.kept, [axis.nodes() for axis in lattice.axes])
    inside = float(spread.masses.sum())
    weights = spread.masses / inside
    workspace = Workspace(Problem(weights, lattice_geometry(spread.axes, question.metric)))
    inner = replace(options, tol=SOLVE_SHARE * min(lattice.tol, 0.1))
    blur = math.sqrt(source.blur(lattice.kept))
    grain = sum(axis.step**power for axis in lattice.axes)
    target = value
    if kind == "distortion":
        target = max(value ** (1 / power) - blur, 0) ** power
        # On average the outputs' mean moves no faster than the source, and the slope is at most 1 / D. The margins
        # rest on that, but the bounds do not.
        target += spread.variance - grain / 2 if power == 2 else -absolute_margin(spread, 1.1 / value)
        target = max(target, min(grain, value) / 16)
    elif kind == "rate":
        target = max(min(value, entropy(weights) - SOLVE_SHARE * lattice.tol), 0.0)
    own = Problem(weights, source.geometry(spread.axes, question.metric), problem.origin, question)
    found = solve_target(workspace, kind, target, replace(inner, start=_moved(start, own) if power == 2 else None))
    if found.slope == math.inf:
        # Only a finite slope bounds the curve at other distortions.
        found = solve_target(workspace, "slope", 30 / (grain or np.diff(spread.axes[0]).min(initial=1.0)), inner)
    carried = carried_squared(spread, found, workspace, inner) if power == 2 else carried_absolute(spread, found)

    # The triangle inequality takes both bounds from the fitted density to the source.
    achieved = (max(carried.distortion, 0) ** (1 / power) + blur) ** power
    distortion = value if kind == "distortion" else achieved
    upper = min(inside, 1) * found.upper
    if lattice.kept < len(source.masses) or source.beyond:
        distortion = distortion if kind == "distortion" else max(distortion, grain * 1e-6)
        upper += source.tail_cost(lattice.kept, quantiser_step(question, distortion))
    if achieved > distortion:
        upper = _shared_with_quantiser(question, upper, achieved, distortion)
    size = (distortion / inside) ** (1 / power)
    lower = inside * (carried.height - found.slope * (size + blur) ** power)
    if blur and lower > 0:
        # The line through that point is a little steeper than the slope, so it is tilted down to it.
        lower /= (1 + blur / size) ** (power - 1)
    assert options.tol is not None
    bounds = audited_bounds(
        lower,
        upper,
        tol=options.tol,
        otherwise=stop_status(found.status == ITERATION_LIMIT),
        miss=_miss(kind, value, upper),
    )
    return replace(
        found,
        **bounds._asdict(),
        distortion=distortion,
        tol=options.tol,
        problem=own,
        _remedy=_remedy(question, lattice, found, options.tol),
    )


def _moved(start: Solution | None, problem: Problem) -> Solution | None:
    """Return an earlier solution on a line, with each atom at the nearest output of this problem."""
    if start is None or not isinstance(start.problem.geometry, Line) or not isinstance(problem.geometry, Line):
        return None
    used = np.flatnonzero(start.marginal)
    nearest = nearest_columns(problem.geometry.y, start.problem.geometry.y[used])
    return replace(start, problem=problem, marginal=np.bincount(nearest, start.marginal[used], problem.shape[1]))


def _remedy(question: Continuous, lattice: Lattice, found: Solution, tol: float) -> str:
    if not found.converged:
        return ""
    if lattice.tol > tol:
        enough = 1.3 * (lattice.least_tol or lattice.tol)
        return (
            "The tails are too heavy, or the rate too high, for a grid of a fair size. The bounds are true. Raise tol "
            f"to about {enough:.2g} nats ({enough / NATS_PER_BIT:.2g} bits)."
        )
    return (
        _HEAVY if _tails_forbid(question, tol) else "The distribution function has too few digits for that. Raise tol."
    )


def _shared_with_quantiser(question: Continuous, upper: float, achieved: float, distortion: float) -> float:
    """Close what is left by time sharing with a plain quantiser of half the distortion."""
    share = (achieved - distortion) / (achieved - distortion / 2)
    shared = upper + share * (question.source.tail_cost(0, quantiser_step(question, distortion / 2)) - upper)
    return min(shared, question.source.tail_cost(0, quantiser_step(question, distortion)))
