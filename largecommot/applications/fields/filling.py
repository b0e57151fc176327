"""Fill the missing regions of a field smoothly, so that their edges cost a transform little."""

import numpy as np

# Each brings the fill nearer to the harmonic one, which meets the known values without a step.
_SMOOTHINGS = 3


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
