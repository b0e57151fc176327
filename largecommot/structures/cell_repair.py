"""Repair the dual vector on an even grid: shrink phi by the largest excess of c among the cells nearby."""

import math

import numpy as np

from largecommot.base.backend import Array, array_module
from largecommot.base.device import Device
from largecommot.geometry.cells import Cells
from largecommot.kernels.kernel import DEEP
from largecommot.kernels.recursive import scatter
from largecommot.structures.structure import Shrinker

# The rows that hold this share of a column's sum are shrunk.
_SHARE = 0.95
# phi is shrunk by this many times the excess, since the rows further off are left as they are.
_OVERSHOOT = 1.15
# Cells are taken in blocks, of which this many on either side cover those rows.
_BLOCKS = 3


def _block_length(profile: np.ndarray, slope: float) -> int:
    """`profile` has the distortions of the offsets along an axis, from the most negative."""
    centre = len(profile) // 2
    entries = np.exp(-slope * np.minimum(profile, DEEP / slope))
    sums = np.cumsum(entries[centre:] + entries[centre::-1])
    return max(1, math.ceil(np.searchsorted(sums, _SHARE * sums[-1]) / _BLOCKS))


def _nearby_maxima(table: Array, axis: int, length: int, periodic: bool) -> Array:
    """Return for each block along the axis the maximum over the blocks around it. No entry is negative."""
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


def cell_shrinker(cells: Cells, slope: float, weights: Array, device: Device) -> Shrinker:
    xp = device.xp
    period = cells.metric.wraps_at
    lengths = []
    for profile, errors in zip(cells.profiles, cells.errors([length - 1 for length in cells.lengths]), strict=True):
        lengths.append(_block_length(profile[np.abs(errors) <= period / 2] if period else profile, slope))
    places = np.unravel_index(np.arange(cells.size) if isinstance(cells.rows, slice) else cells.rows, cells.lengths)
    counts = [-(-size // length) for size, length in zip(cells.lengths, lengths, strict=True)]
    own = [place // length for place, length in zip(places, lengths, strict=True)]
    blocks_of_rows = device.upload(np.ravel_multi_index(own, counts))
    columns = None if isinstance(cells.columns, slice) else device.upload(cells.columns)

    def shrink(divisor: Array, growth: Array, level: float) -> tuple[Array, float]:
        table = (growth if columns is None else scatter(columns, growth, cells.size)).reshape(cells.lengths)
        for axis, length in enumerate(lengths):
            table = _nearby_maxima(table, axis, length, bool(period))
        falls = xp.minimum(_OVERSHOOT * xp.log(xp.maximum(table / level, 1)), 100).ravel()[blocks_of_rows]
        return divisor * xp.exp(falls), float(weights @ falls)

    return shrink
