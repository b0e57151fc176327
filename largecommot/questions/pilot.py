"""A small problem whose limits have nearly the same slopes. It proves nothing, and saves solves on the large one."""

import math

import numpy as np

from largecommot.geometry.building import axes_of, grid_geometry
from largecommot.problems.limits import Limits
from largecommot.problems.problem import Problem
from largecommot.questions.means import even_cells

# The cells of the small problem, by the number of axes. Its solves are mostly overhead.
_CELLS = {1: 1 << 14, 2: 1 << 14, 3: 1 << 15}
# It must save this factor.
_SAVING = 8


def pilot_problem(problem: Problem) -> Problem | None:
    """Merge blocks of an even grid's cells. That needs distortions which grow with the error."""
    question = problem.question
    assert isinstance(question, Limits)
    cells = even_cells([problem.geometry, *question.geometries])
    if not cells or not axes_of(cells[0]) or not all(each.metric.order and not each.metric.limited for each in cells):
        return None
    first = cells[0]
    most = _CELLS.get(first.dimensions, math.inf)
    if first.size < _SAVING * most:
        return None
    stride = round((first.size / most) ** (1 / first.dimensions))
    weights = first.on_grid(problem.weights)
    for axis, length in enumerate(first.lengths):
        weights = np.add.reduceat(weights, np.arange(0, length, stride), axis=axis)
    axes = [axis[::stride].copy() for axis in first.axes]
    own, *others = (grid_geometry(axes, axes, each.metric) for each in cells)
    return Problem(weights.ravel(), own, question=Limits(others, question.values, question.names))
