"""Codes of a field's values one by one, as if they had no neighbours.

They win on noise that is far from Gaussian, and on data with few distinct values. See docs/methods/memory.md.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from largecommot.applications.fields.codes import MEAN_NATS, sent_nats, support_nats
from largecommot.applications.fields.designs import MEAN_ALONE, Design
from largecommot.applications.fields.survey import ValueCells
from largecommot.base.backend import entropy
from largecommot.base.tables import NATS_PER_BIT
from largecommot.core.distortions.pairs import entry_rows
from largecommot.core.solvers.channel import build_channel
from largecommot.core.solvers.options import Options
from largecommot.core.solvers.plain import solve_target
from largecommot.core.sources.problem import Problem
from largecommot.core.strategies.workspace import Workspace

ONE_BY_ONE = "the values themselves"
THEN_ONE_BY_ONE = ", and then its errors one by one"
# Two float64 for the range of the values, and the name of the code.
_HEADER_NATS = 128 * NATS_PER_BIT + 12
# Letters and outputs are at most this share of the error's deviation apart, which costs about 0.005 nats.
_SPACING = 0.25
_MOST_OUTPUTS = 1 << 14
# The logarithms of two water levels are this far apart, as for tilings.
_STEP = 0.3
# The chords of a refinement lie at most 0.001 nats above it.
_REFINING_STEP = 0.125
# A code is worked out only if it may save more nats than its spacing costs.
_PROMISE = 0.005
_OPTIONS = Options(tol=1e-3, device="cpu")


def value_designs(cells: ValueCells, counts: np.ndarray, rivals: Sequence[Design]) -> Iterator[Design]:
    """Leave out those that cannot beat the rivals. Everything here is in units of a cell."""
    places = np.flatnonzero(counts)
    if len(places) < 2:
        return
    count = int(counts.sum())
    weights = counts[places] / count
    if cells.exact:
        nats = count * entropy(weights) + _HEADER_NATS + support_nats(cells.size, len(places), count)
        yield Design(0.0, sent_nats(nats) / count, ONE_BY_ONE)
    distortions, rates = np.array([design[:2] for design in rivals]).T
    # Much below these, the outputs would be the values, or the cells would hide too much of them.
    noise = 1 / 16 if cells.exact else 2.0
    while noise < 4 * cells.size**2:
        spacing = max(2.0 ** math.floor(math.log2(_SPACING * math.sqrt(noise))), 0 if cells.exact else 1)
        groups = np.unique(np.rint(places / spacing), return_inverse=True)[1]
        masses = np.bincount(groups, weights)
        # Shannon's lower bound on rate + slope * distortion, with about what it costs to describe the outputs.
        reach = max(math.sqrt(2 * math.pi * noise), 1 + 2 * math.exp(-0.5 / noise))
        hope = entropy(masses) + math.log(max(spacing, 1) / reach) + (len(masses) + _HEADER_NATS) / count
        rival = (rates + distortions / cells.width**2 / (2 * noise)).min()
        if hope < rival - _PROMISE and cells.size / spacing <= _MOST_OUTPUTS:
            letters = np.bincount(groups, weights * places) / masses
            nats, means, spreads = _value_code(masses, letters, np.arange(0, cells.size, spacing), noise, count)
            # A value is at most half a cell from its cell's centre.
            misses = np.abs(places - means[groups]) + (0 if cells.exact else 0.5)
            error = float(weights @ (misses**2 + spreads[groups]))
            yield Design(cells.width**2 * error, sent_nats(nats) / count, ONE_BY_ONE)
        noise *= math.exp(_STEP * math.sqrt(max(hope, 1)))


def _value_code(
    weights: np.ndarray, letters: np.ndarray, outputs: np.ndarray, noise: float, count: int
) -> tuple[float, np.ndarray, np.ndarray]:
    """Return all the nats of a code whose outputs the solver chose, and each letter's mean output and its variance."""
    problem = Problem.from_points(weights, letters, outputs)
    found = solve_target(Workspace(problem), "slope", 1 / (2 * noise), _OPTIONS).marginal
    marginal = np.where(found > 0.01 / count, found, 0)
    marginal /= marginal.sum()
    channel = build_channel(problem.geometry, marginal, 1 / (2 * noise), np.arange(len(letters)))
    rows = entry_rows(channel)
    nats = count * float(weights[rows] * channel.data @ np.log(channel.data / marginal[channel.indices]))
    nats += _HEADER_NATS + support_nats(len(outputs), int(np.count_nonzero(marginal)), count)
    means = channel @ outputs
    return nats, means, np.bincount(rows, channel.data * (outputs[channel.indices] - means[rows]) ** 2)


def refinements(designs: Sequence[Design], count: int, least: float) -> list[Design]:
    """Return the best that follows from coding a design's error value by value, down to the `least` distortion.

    A Gaussian codebook takes any error from D to d for log(D / d) / 2 nats a value. Unlike a transform, it spends
    nothing on values that are missing.
    """
    parents = sorted((design for design in designs if design.distortion > least), reverse=True)
    if not parents:
        return []
    distortions, rates = np.array([parent[:2] for parent in parents]).T
    levels = rates + np.log(distortions) / 2
    steps = math.ceil(math.log(distortions[0] / least) / _REFINING_STEP)
    found = []
    for distortion in np.geomspace(least, distortions[0], steps, endpoint=False).tolist():
        parent = parents[int(levels[distortions > distortion].argmin())]
        nats = sent_nats(count * math.log(parent.distortion / distortion) / 2 + MEAN_NATS)
        is_plain = parent.code in (MEAN_ALONE, ONE_BY_ONE)
        code = ONE_BY_ONE if is_plain else parent.code + THEN_ONE_BY_ONE
        found.append(Design(distortion, parent.rate + nats / count, code))
    return found
