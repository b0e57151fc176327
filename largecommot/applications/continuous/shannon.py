"""The Shannon lower bound of a source itself: its differential entropy, less the most that an error can have."""

import math

import numpy as np

from largecommot.applications.continuous.points import Points
from largecommot.applications.continuous.source import Source
from largecommot.base.backend import entropy
from largecommot.base.errors import InputError
from largecommot.core.sources.shannon import require_achievable

# Samples are spread over cells down to this many halvings below the size of the error.
_FINEST_HALVINGS = 9


def shannon_bound(source: Source, power: int, targets: np.ndarray, may_spread: bool) -> np.ndarray:
    require_achievable(targets, 0.0)
    if (spread := source.differential_entropy()) is not None:
        return spread - _largest_differential_entropy(source.axis_count, power, targets)
    if may_spread and isinstance(source, Points):
        return _bound_for_points(source, power, targets)
    raise InputError("The Shannon lower bound needs a density, and this source has none. Put it on a grid.")


def _bound_for_points(source: Points, power: int, targets: np.ndarray) -> np.ndarray:
    """Move each value at random within its cell of width h. That gives a density, and cannot need more rate.

    By the triangle inequality, the size of the error grows by at most that of the move.
    """
    sizes = targets ** (1 / power)
    usable = sizes[(sizes > 0) & (sizes < math.inf)]
    bounds = np.zeros(targets.shape)
    if not usable.size:
        return bounds
    values = source.lows[:, 0]
    for exponent in range(math.floor(math.log2(usable.min())) - _FINEST_HALVINGS, math.ceil(math.log2(usable.max()))):
        step = 2.0**exponent
        cells = np.floor(values / step)
        offsets = values / step - cells
        masses = np.add.reduceat(source.masses, np.append(0, np.flatnonzero(np.diff(cells)) + 1))
        move = step * float(source.masses @ (offsets ** (power + 1) + (1 - offsets) ** (power + 1)) / (power + 1)) ** (
            1 / power
        )
        spread = entropy(masses) + math.log(step)
        bounds = np.maximum(bounds, spread - _largest_differential_entropy(1, power, (sizes + move) ** power))
    return bounds


def _largest_differential_entropy(count: int, power: int, targets: np.ndarray) -> np.ndarray:
    with np.errstate(divide="ignore"):
        if power == 1:
            return np.log(2 * math.e * targets)
        return count / 2 * np.log(2 * math.pi * math.e * targets / count)
