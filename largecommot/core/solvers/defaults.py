"""From a problem as it was built with no options to the problem on which its bounds are found.

Such a problem has one fixed grid, and a question about the source behind it. Its bounds come from the source itself, or
from a grid that was refined for the target. A solution's vectors are always those of the fixed grid.
"""

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

from largecommot.base.bounds import FAILED
from largecommot.base.errors import TooLargeError
from largecommot.base.log import NOTES
from largecommot.base.tables import NATS_PER_BIT
from largecommot.core.solvers.point import Point, Request
from largecommot.core.sources.problem import Problem

# A grid is fine enough once refining it moves the rate by less than this.
SETTLED = 1e-3 * NATS_PER_BIT
# The gap of the solves that measure that move.
PROBE_TOL = 1e-4

# Solves one target of a problem to `PROBE_TOL`. A target that is out of reach gives a failed point.
Probe = Callable[[Problem, Request], Point]


class Settled(NamedTuple):
    """`solved` gives the bounds, and `shown` is the problem that solutions carry."""

    solved: Problem
    shown: Problem


def settled(problem: Problem, requests: Iterable[Request], probe: Probe) -> Settled:
    """One grid serves all the requests, so that the bounds between a curve's points are those of one problem."""
    return with_shown(problem, chosen_grid(problem, requests, probe))


def chosen_grid(problem: Problem, requests: Iterable[Request], probe: Probe) -> Problem:
    if most_refinements(problem) and (probed := _telling(problem, requests)):
        return _fine_enough(problem, probed, probe)
    return meant(problem)


def with_shown(problem: Problem, solved: Problem) -> Settled:
    return Settled(solved, problem if problem.question is None else problem.question.shown(problem, solved))


def tell_of_source(problem: Problem) -> None:
    if problem.question is not None and (note := problem.question.note()):
        NOTES.info("%s", note)


def meant(problem: Problem, refinements: int = 0) -> Problem:
    """Return the source itself, or the grid that was refined so many times. Any other problem stands for itself."""
    return problem if problem.question is None else problem.question.meant(problem, refinements)


def most_refinements(problem: Problem) -> int:
    return 0 if problem.question is None else problem.question.most_refinements


def meant_with_shape(problem: Problem, shape: Iterable[int]) -> Problem:
    """Return the problem on which a stored curve of this shape was solved."""
    shape = tuple(shape)
    for refinements in range(most_refinements(problem)):
        if (found := meant(problem, refinements)).shape == shape:
            return found
    return meant(problem, most_refinements(problem))


def _telling(problem: Problem, requests: Iterable[Request]) -> list[Request]:
    """Return the request of the highest rate, and that of the middle one.

    Coarse outputs lower the highest rate while coarse letters raise it, and the two can cancel there. At the least
    distortion the rate grows with the cells for ever, so that tells nothing.
    """
    usable = [
        request
        for request in requests
        if request.value < math.inf and (request.kind != "distortion" or request.value > problem.min_distortion)
    ]
    usable.sort(key=lambda request: request.value if request.kind == "distortion" else -request.value)
    return list(dict.fromkeys(usable[:1] + usable[len(usable) // 2 :][:1]))


def _fine_enough(problem: Problem, requests: list[Request], probe: Probe) -> Problem:
    grid = meant(problem)
    points = [probe(grid, request) for request in requests]
    move = math.inf
    for refinements in range(1, most_refinements(problem) + 1):
        # Only a rate can come within reach on a finer grid.
        points = [point for point in points if point.status != FAILED or point.request.kind == "rate"]
        if not points:
            return grid
        try:
            finer = meant(problem, refinements)
        except TooLargeError:
            break
        finer_points = [probe(finer, point.request) for point in points]
        pairs = list(zip(points, finer_points, strict=True))
        if any(fine.status == FAILED != coarse.status for coarse, fine in pairs):
            break
        move = max(_move(*pair) for pair in pairs)
        if move < SETTLED:
            NOTES.info(
                "Using a grid of %s cells: a finer one moves the rate by under 0.001 bits.", f"{grid.shape[0]:,}"
            )
            return grid
        grid = finer
        points = finer_points
    last = f" The last refinement moved the rate by {move / NATS_PER_BIT:.2g} bits." if move < math.inf else ""
    NOTES.info("Using a grid of %s cells, the finest that there is room for.%s", f"{grid.shape[0]:,}", last)
    return grid


def _move(coarse: Point, fine: Point) -> float:
    """Return how far apart two curves are, in nats. For a rate or a slope the points lie at different distortions."""
    if FAILED in (coarse.status, fine.status):
        return math.inf
    shift = fine.distortion - coarse.distortion
    return abs(fine.upper - coarse.upper + (fine.slope * shift if shift else 0.0))
