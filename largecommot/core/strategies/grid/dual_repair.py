"""Repair the dual vector on a grid: shrink phi by the largest excess of c among the outputs nearby."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from largecommot.base.backend import Array, array_module
from largecommot.core.distortions.cells import Cells
from largecommot.core.distortions.pairs import nearest_columns
from largecommot.core.kernels.recursive import scatter
from largecommot.core.strategies.strategy import Shrinker
from largecommot.core.strategies.widths import kernel_reaches

# The rows that hold this share of a column's sum are shrunk.
_SHARE = 0.95
# phi is shrunk by this many times the excess, since the rows further off are left as they are.
_OVERSHOOT = 1.15
# Outputs are taken in blocks, of which this many on either side cover those rows.
_BLOCKS = 3


def _nearby_maxima(table: Array, axis: int, length: int, periodic: bool) -> Array:
    """Return for each block along the axis the maximum over the blocks around it."""
    xp = array_module(table)
    table = xp.moveaxis(table, axis, 0)
    whole = len(table) // length * length
    tops = [table[:whole].reshape(-1, length, *table.shape[1:]).max(axis=1)] if whole else []
    blocks = xp.concatenate([*tops, table[whole:].max(axis=0, keepdims=True)] if whole < len(table) else tops)
    for _ in range(_BLOCKS):
        ends = (blocks[-1:], blocks[:1]) if periodic else (blocks[:1], blocks[-1:])
        padded = xp.concatenate([ends[0], blocks, ends[1]])
        blocks = xp.maximum(blocks, xp.maximum(padded[:-2], padded[2:]))
    return xp.moveaxis(blocks, 0, axis)


def _blocks_along(outputs: np.ndarray, letters: np.ndarray, length: int, xp: Any) -> Array:
    places = xp.arange(len(outputs)) if letters is outputs else xp.asarray(nearest_columns(outputs, letters))
    return places // length


def grid_shrinker(
    cells: Cells,
    slope: float,
    weights: Array,
    letters: Sequence[np.ndarray],
    chosen: tuple[Array | None, Array | None] = (None, None),
) -> Shrinker:
    """The outputs are those of `cells`, whose axes should be nearly even. `letters` are the axes of the rows.

    `chosen` numbers the rows and the columns in their grids, on the device, or is None for all.
    """
    xp = array_module(weights)
    rows, columns = chosen
    lengths = []
    blocks = xp.zeros(1, dtype=np.int64)
    for axis, reach in enumerate(kernel_reaches(cells, slope, _SHARE)):
        length = max(1, math.ceil(reach / (cells.spacings[axis].step or 1) / _BLOCKS))
        own = _blocks_along(cells.axes[axis], letters[axis], length, xp)
        blocks = (blocks[:, None] * -(-cells.lengths[axis] // length) + own).ravel()
        lengths.append(length)
    blocks_of_rows = blocks if rows is None else blocks[rows]

    def shrink(inverse_dual: Array, column_sums: Array, level: float) -> tuple[Array, float]:
        table = (column_sums if columns is None else scatter(columns, column_sums, cells.size)).reshape(cells.lengths)
        for axis, length in enumerate(lengths):
            table = _nearby_maxima(table, axis, length, bool(cells.metric.wraps_at))
        falls = xp.minimum(_OVERSHOOT * xp.log(xp.maximum(table / level, 1)), 100).ravel()
        return inverse_dual * xp.exp(falls)[blocks_of_rows], float(weights @ falls[blocks_of_rows])

    return shrink
