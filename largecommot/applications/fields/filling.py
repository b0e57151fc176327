"""Fill the missing regions of a field smoothly, so that their edges cost a transform little.

A harmonic fill is quick, and does for most fields. It has a kink at the edge, which in a very smooth field can cost
more than all the values. There it is refined by kriging, towards the likeliest fill under the field's own spectrum.
"""

import math

import numpy as np

from largecommot.applications.fields.whole import COSINE, coefficients_of, values_of
from largecommot.base.progress import report_progress

# Each brings the fill nearer to the harmonic one, which meets the known values without a step.
_SMOOTHINGS = 3
# Kriging is tried where the differences of this order have so many times more energy at the edges than inside.
_ORDER = 6
_KINKED = 8.0
# The steps of conjugate gradients after each estimate of the spectrum. Long runs gain far more than many short ones.
_STEPS = (25, 75, 200, 400, 400, 400)
# After the first run, steps times values stay below this, which takes some seconds.
_MOST_WORK = 1e8
# It ends once a run saves less than this share of the rate.
_WORTH = 0.03
# The spectrum is a mean over about so many neighbouring frequencies, and at least this share of the variance.
_NEIGHBOURS = 120
_FLOOR = 1e-8


def filled(piece: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Take (channels, stack, *axes), and which of the (1, stack, *axes) are known. Fill in from ever coarser means."""
    from scipy import ndimage

    values = np.where(known, piece, 0)
    axes = [axis for axis in range(2, piece.ndim) if piece.shape[axis] > 1]
    if known.all() or not axes:
        return values
    sums = values
    weights = known.astype(piece.dtype)
    for axis in axes:
        pairs = np.arange(0, piece.shape[axis], 2)
        sums = np.add.reduceat(sums, pairs, axis)
        weights = np.add.reduceat(weights, pairs, axis)
    coarse = filled(sums / np.maximum(weights, 1), weights > 0)
    for axis in axes:
        coarse = _doubled(coarse, axis, piece.shape[axis])
    for _ in range(_SMOOTHINGS):
        coarse = ndimage.uniform_filter(np.where(known, values, coarse), 3, axes=axes)
    return np.where(known, values, coarse)


def _doubled(values: np.ndarray, axis: int, length: int) -> np.ndarray:
    """Interpolate linearly between the centres of the cells."""
    places = np.arange(length)
    beside = (places // 2 + 2 * (places % 2) - 1).clip(0, values.shape[axis] - 1)
    return 0.75 * values.take(places // 2, axis) + 0.25 * values.take(beside, axis)


def has_kinks(piece: np.ndarray, known: np.ndarray) -> bool:
    """Say whether a harmonic fill's edges are much rougher than the known values."""
    inside = 0.0
    edges = 0.0
    for axis in range(2, piece.ndim):
        if piece.shape[axis] > _ORDER:
            energies = np.square(np.diff(piece, _ORDER, axis)).sum(axis=0)
            is_inside = np.lib.stride_tricks.sliding_window_view(known[0], _ORDER + 1, axis - 1).all(axis=-1)
            inside += float(energies.sum(where=is_inside))
            edges += float(energies.sum(where=~is_inside))
    return 0 < _KINKED * inside < edges


def kriged(piece: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Take a piece that has been filled."""
    return np.array([_kriged(channel, ~known[0], _MOST_WORK / piece.size) for channel in piece], piece.dtype)


def _kriged(stack: np.ndarray, missing: np.ndarray, most_steps: float) -> np.ndarray:
    from scipy import ndimage

    values = stack.astype(float)
    rate = math.inf
    for steps, spent in zip(_STEPS, np.cumsum(_STEPS), strict=True):
        energy = np.square(coefficients_of(values, COSINE)).mean(axis=0)
        spectrum = ndimage.uniform_filter(energy, round(_NEIGHBOURS ** (1 / energy.ndim))).clip(min=0) + _FLOOR
        former, rate = rate, float(np.log(spectrum / _FLOOR).mean())
        if rate > (1 - _WORTH) * former or spent > max(most_steps, _STEPS[0]):
            break
        _descend(values, missing, spectrum, steps)
    return values


def _descend(values: np.ndarray, missing: np.ndarray, spectrum: np.ndarray, steps: int) -> None:
    """Change the missing values, to lower the sum of each coefficient's energy over the spectrum."""

    def filtered(signal: np.ndarray, gains: np.ndarray) -> np.ndarray:
        return values_of(coefficients_of(signal, COSINE) * gains, COSINE) * missing

    inverse = 1 / spectrum
    residual = -filtered(values, inverse)
    direction = np.zeros_like(values)
    size = 1.0
    for _ in range(steps):
        smoothed = filtered(residual, spectrum)
        former, size = size, float(np.vdot(residual, smoothed))
        if size < _FLOOR:
            return
        direction = smoothed + size / former * direction
        change = filtered(direction, inverse)
        length = size / float(np.vdot(direction, change))
        values += length * direction
        residual -= length * change
        report_progress()
