"""One point of a field's achievable curve, which mixes the two designs on either side of it.

Beside the transform codes there are those of the values themselves. They win on noise that is far from Gaussian, and on
data with few distinct values. See docs/methods/memory.md.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, cast

import numpy as np
from scipy.special import gammaln

from largecommot.applications.fields.codes import regret
from largecommot.applications.fields.designs import Design, best_designs, sent_nats
from largecommot.base.backend import entropy
from largecommot.base.bounds import STALLED, audited_bounds
from largecommot.base.errors import InputError
from largecommot.base.hull import on_hull
from largecommot.base.tables import NATS_PER_BIT
from largecommot.cluster.tallies import histogram
from largecommot.core.distortions.pairs import entry_rows
from largecommot.core.solvers.bounds_only import bounds_only_solution
from largecommot.core.solvers.channel import build_channel
from largecommot.core.solvers.options import DEFAULT_TOL, Options
from largecommot.core.solvers.plain import solve_target
from largecommot.core.solvers.solution import Solution
from largecommot.core.sources.problem import Problem
from largecommot.core.strategies.workspace import Workspace

if TYPE_CHECKING:
    from largecommot.applications.fields.question import Field

_CODE = "the values themselves"
# Two float64 for the range of the values, and the name of the code.
_HEADER_NATS = 128 * NATS_PER_BIT + 12
# Letters and outputs are at most this share of the error's deviation apart, which costs about 0.005 nats.
_SPACING = 0.25
_MOST_OUTPUTS = 1 << 14
# The values are tried where an estimate says that they save this many nats.
_PROMISE = 0.01
# The logarithms of two water levels are this far apart, as for tilings.
_STEP = 0.35
_OPTIONS = Options(tol=1e-3, device="cpu")


def achievable_corners(field: Field) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the distortion and the rate of each design on the curve, and the slope from there to the next."""
    if not field.all_designs:
        field.all_designs = best_designs([*field.designs, *_value_designs(field)])
    places, heights = np.array([design[:2] for design in field.all_designs]).T
    return places, heights, np.append(-np.diff(heights) / np.diff(places), 0.0)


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
        audited_bounds(rate, rate, tol=tol, otherwise=STALLED),
        distortion=distortion,
        slope=value if kind == "slope" else float(slopes[corner]),
        tol=tol,
        iterations=0,
        method=field.all_designs[corner].code,
    )


def _support_nats(outputs: int, used: int, count: int) -> float:
    """Return the cost of naming the outputs in use, and of not knowing their probabilities."""
    choices = gammaln(outputs + 1) - gammaln(used + 1) - gammaln(outputs - used + 1)
    return float(_HEADER_NATS + math.log(outputs) + choices + regret(count, used))


def _value_designs(field: Field) -> Iterator[Design]:
    """Everything here is in units of a cell."""
    if not field.max_distortion:
        return
    cells = field.cells
    places = np.flatnonzero(field.counts)
    count = int(field.counts.sum())
    weights = field.counts[places] / count
    if cells.exact:
        nats = count * entropy(weights) + _support_nats(cells.size, len(places), count)
        yield Design(0.0, sent_nats(nats) / count, _CODE)
    distortions, rates = np.array([design[:2] for design in field.designs]).T
    # Much below these, the outputs would be the values, or the cells would hide too much of them.
    noise = 1 / 16 if cells.exact else 16.0
    while noise < 4 * cells.size**2:
        spacing = 2.0 ** math.floor(math.log2(_SPACING * math.sqrt(noise)))
        _, masses, sums = histogram(np.rint(places / spacing), weights, weights * places).T
        # Shannon's lower bound on rate + slope * distortion, with the bias of an entropy from so few values.
        reach = max(math.sqrt(2 * math.pi * noise), 1 + 2 * math.exp(-0.5 / noise))
        hope = entropy(masses) + math.log(max(spacing, 1) / reach) + len(masses) / count
        rival = (rates + distortions / cells.width**2 / (2 * noise)).min()
        if hope + _HEADER_NATS / count < rival - _PROMISE and cells.size / spacing <= _MOST_OUTPUTS:
            within = max(float(weights @ places**2.0 - sums @ (sums / masses)), 0.0)
            error, nats = _value_code(masses, sums / masses, np.arange(0, cells.size, spacing), noise, count)
            # A value is at most half a cell from its cell's centre, which Minkowski's inequality allows for.
            deviation = math.sqrt(error + within) + (0 if cells.exact else 0.5)
            yield Design((cells.width * deviation) ** 2, sent_nats(nats) / count, _CODE)
        noise *= math.exp(_STEP * math.sqrt(max(hope, 1)))


def _value_code(
    weights: np.ndarray, letters: np.ndarray, outputs: np.ndarray, noise: float, count: int
) -> tuple[float, float]:
    """Return the mean error, and all the nats, of a code whose outputs the solver chose."""
    problem = Problem.from_points(weights, letters, outputs)
    found = solve_target(Workspace(problem), "slope", 1 / (2 * noise), _OPTIONS).marginal
    marginal = np.where(found > 0.01 / count, found, 0)
    marginal /= marginal.sum()
    channel = build_channel(problem.geometry, marginal, 1 / (2 * noise), np.arange(len(letters)))
    rows = entry_rows(channel)
    joint = weights[rows] * channel.data
    nats = count * float(joint @ np.log(channel.data / marginal[channel.indices]))
    error = float(joint @ (letters[rows] - outputs[channel.indices]) ** 2)
    return error, nats + _support_nats(len(outputs), int(np.count_nonzero(marginal)), count)


def memoryless_curve(problem: Problem, distortions: np.ndarray) -> np.ndarray:
    """Return about what the field's values would need if they were independent. It is only drawn."""
    cells = cast("Field", problem.question).cells
    workspace = Workspace(Problem.from_points(problem.weights, cells.centres))
    # Below a cell's width, a continuous source gains a bit for each factor of 4.
    least = 0.0 if cells.exact else min(cells.width**2, problem.max_distortion)
    rates = {place: 0.0 for place in np.maximum(distortions, least)}
    for place in rates:
        if place < problem.max_distortion:
            rates[place] = solve_target(workspace, "distortion", place, _OPTIONS).upper
    return np.array([rates[max(at, least)] + (0.5 * math.log(least / at) if at < least else 0) for at in distortions])
