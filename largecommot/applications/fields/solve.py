"""One point of a field's achievable curve, which mixes the two designs on either side of it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, cast

import numpy as np

from largecommot.applications.fields.codes import MEAN_NATS
from largecommot.applications.fields.designs import MEAN_ALONE, NOTHING, Design, best_designs
from largecommot.applications.fields.values import refinements, value_designs
from largecommot.base.bounds import only_achieved
from largecommot.base.errors import InputError
from largecommot.base.hull import on_hull
from largecommot.base.tables import NATS_PER_BIT
from largecommot.core.solvers.bounds_only import bounds_only_solution
from largecommot.core.solvers.options import DEFAULT_TOL, Options
from largecommot.core.solvers.solution import Solution
from largecommot.core.sources.problem import Problem

if TYPE_CHECKING:
    from largecommot.applications.fields.question import Field


def achievable_corners(field: Field) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the distortion and the rate of each design on the curve, and the slope from there to the next."""
    if not field.all_designs:
        field.all_designs = _with_values(field, field.designs)
    places, heights = np.array([design[:2] for design in field.all_designs]).T
    return places, heights, np.append(-np.diff(heights) / np.diff(places), 0.0)


def memoryless_curve(field: Field, distortions: np.ndarray) -> np.ndarray:
    """Return the rates of the codes that take the values one by one."""
    mean = Design(field.max_distortion, MEAN_NATS / int(field.counts.sum()), MEAN_ALONE)
    return np.interp(distortions, *np.array([design[:2] for design in _with_values(field, [mean])]).T)


def _with_values(field: Field, designs: Sequence[Design]) -> list[Design]:
    """Return the best of these designs, of those of the values themselves, and of sending nothing."""
    cells = field.cells
    count = int(field.counts.sum())
    least = min((own.distortion for own in field.designs if own.distortion), default=math.inf)
    least = field.min_distortion or least
    rivals = [*designs, *refinements(designs, count, least)]
    found = [*designs, *value_designs(cells, field.counts, rivals)]
    mean = abs(float(field.counts @ cells.centres)) / count + (0 if cells.exact else cells.width / 2)
    nothing = Design(field.max_distortion + mean**2, 0.0, NOTHING)
    return best_designs([*found, *refinements(found, count, least), nothing])


def solve_field(problem: Problem, kind: str, value: float, options: Options) -> Solution:
    field = cast("Field", problem.question)
    places, heights, slopes = achievable_corners(field)
    tol = options.tol or DEFAULT_TOL
    if kind == "distortion" and value < places[0]:
        raise InputError(
            f"Distortion {value!r} is below the least for which this field's codes are designed, min_distortion: "
            f"{float(places[0])!r}. Ask for at least that."
        )
    if kind == "rate" and value > heights[0] + tol:
        raise InputError(
            f"A rate of {value:.7g} nats ({value / NATS_PER_BIT:.7g} bits) is above the most that this field's codes "
            f"use: {heights[0]:.7g} nats ({heights[0] / NATS_PER_BIT:.7g} bits). Ask for less."
        )
    distortion, rate = on_hull(
        places, heights, kind, places[-1] if kind == "distortion" and value == math.inf else value
    )
    corner = int(np.searchsorted(places, distortion, side="right")) - 1
    return bounds_only_solution(
        problem,
        only_achieved(rate),
        distortion=distortion,
        slope=value if kind == "slope" else float(slopes[corner]),
        tol=tol,
        iterations=0,
        method=field.all_designs[corner].code,
    )
