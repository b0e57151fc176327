"""A small problem whose limits have nearly the same slopes. It proves nothing, and saves solves on the large one."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, cast

import numpy as np

from largecommot.applications.constraints.constraint_values import even_cells
from largecommot.core.distortions.building import axes_of, grid_geometry
from largecommot.core.sources.problem import Problem

if TYPE_CHECKING:
    from largecommot.applications.constraints.question import Limits

# The cells of the small problem, by the number of axes. Its solves are mostly overhead.
_CELLS = {1: 1 << 14, 2: 1 << 14, 3: 1 << 15}
# It must save this factor.
_SAVING = 8


def pilot_problem(problem: Problem) -> Problem | None:
    """Merge blocks of an even grid's cells. That needs distortions which grow with the error."""
    question = cast("Limits", problem.question)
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
    return Problem(weights.ravel(), own, question=type(question)(others, question.values, question.names))
