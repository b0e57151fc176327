"""A source under squared error, from which c and its derivatives follow at any point, and not only at the outputs."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from largecommot.base.resources import require_memory
from largecommot.core.distortions.grid import grid_points
from largecommot.core.distortions.pairs import csr_from_counts, expand_ranges
from largecommot.core.kernels.recursive import scatter
from largecommot.core.strategies.line.quadrature import compress_rows

# Beyond so many kernel widths an entry is below rounding.
_REACH = 8.2
# On a line, runs of this many widths become so many rows of Gauss quadrature.
_RUN = 0.75
_NODES = 6
# The spacing at which c is scanned, in kernel widths, on a line, a plane and a cube.
_SCANNED = (0.2, 0.33, 0.5)


class Pairs(NamedTuple):
    """The letters near each of some points, point by point. `errors` (k, pairs) are in kernel widths."""

    letters: np.ndarray
    owners: np.ndarray
    errors: np.ndarray
    entries: np.ndarray
    points: int

    def above(self, least: float) -> "Pairs":
        kept = np.flatnonzero(self.entries > least)
        return Pairs(self.letters[kept], self.owners[kept], self.errors[:, kept], self.entries[kept], self.points)

    def by_point(self, terms: np.ndarray) -> np.ndarray:
        starts = np.searchsorted(self.owners, np.arange(self.points + 1))
        has_letters = np.diff(starts) > 0
        sums = np.zeros((*terms.shape[:-1], self.points))
        sums[..., has_letters] = np.add.reduceat(terms, starts[:-1][has_letters], axis=-1)
        return sums

    def derivatives(self, dual: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return c (n,), its gradient (n, k) and its Hessian (n, k, k) at the points."""
        terms = dual[self.letters] * self.entries
        values = self.by_point(terms)
        firsts = terms * self.errors
        seconds = np.array([self.by_point(first * self.errors) for first in firsts])
        gradients = self.by_point(firsts).T
        return values, gradients, seconds.T - values[:, None, None] * np.eye(len(firsts))


class Letters:
    """`table` has the weights on the grid of the ascending `axes`. It serves kernels no narrower than `least_width`.

    Places are measured from `origin`, the heaviest letter, which keeps the digits of data that lie far from zero.
    """

    def __init__(self, axes: Sequence[np.ndarray], table: np.ndarray, least_width: float) -> None:
        self.origin = grid_points(axes, np.array([np.argmax(table)]))[0]
        axes = [axis - start for axis, start in zip(axes, self.origin, strict=True)]
        if len(axes) == 1:
            used = table > 0
            weights, x = compress_rows(table[used], axes[0][used], _RUN * least_width, _NODES)
            axes, table = ([x], weights) if len(x) < used.sum() else ([axes[0][used]], table[used])
        self.axes = axes
        self.cells = np.flatnonzero(table)
        self.weights = table.ravel()[self.cells]
        self.points = grid_points(axes, self.cells)

    def _near(self, points: np.ndarray, radius: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the points and the letters within reach. In each line of cells a point's letters are consecutive."""
        owners = np.arange(len(points))
        lines = np.zeros(len(points), np.int64)
        spare = np.full(len(points), radius**2)
        for number, axis in enumerate(self.axes):
            centres = points[owners, number]
            firsts, stops = _windows(axis, centres, np.sqrt(np.maximum(spare, 0)))
            lines *= len(axis)
            if number + 1 == len(self.axes):
                break
            counts = stops - firsts
            places = expand_ranges(firsts, stops)
            spare = np.repeat(spare, counts) - (axis[places] - np.repeat(centres, counts)) ** 2
            lines = np.repeat(lines, counts) + places
            owners = np.repeat(owners, counts)
        firsts, stops = np.searchsorted(self.cells, [lines + firsts, lines + stops])
        require_memory(200.0 * (stops - firsts).sum(), f"Placing {len(points):,} atoms", "Use a larger distortion.")
        return np.repeat(owners, stops - firsts), expand_ranges(firsts, stops)

    def pairs(self, points: np.ndarray, width: float) -> Pairs:
        owners, letters = self._near(points, _REACH * width)
        errors = np.array(
            [(own[letters] - other[owners]) / width for own, other in zip(self.points.T, points.T, strict=True)]
        )
        return Pairs(letters, owners, errors, np.exp(-np.square(errors).sum(axis=0) / 2), len(points))

    def likely_peaks(self, dual: np.ndarray, width: float) -> np.ndarray:
        """Return the points of a fine grid near which c may have a peak that reaches 1."""
        step = _SCANNED[len(self.axes) - 1] * width
        nodes = [_nodes_near(axis, step) for axis in self.axes]
        lengths = list(map(len, self.axes))
        require_memory(40.0 * math.prod(map(len, nodes)), "The search for further atoms", "Use a larger distortion.")
        table = scatter(self.cells, dual, math.prod(lengths))
        for axis, own in zip(self.axes, nodes, strict=True):
            table = (_along_axis(axis, own, width) @ table.reshape(len(axis), -1)).T
        table = table.reshape(list(map(len, nodes)))
        is_peak = np.ones(table.shape, bool)
        # A peak between the nodes is higher than they are by less than their second differences.
        ceiling = table.copy()
        for number in range(table.ndim):
            padded = np.pad(np.moveaxis(table, number, 0), [(1, 1)] + [(0, 0)] * (table.ndim - 1))
            before, after = (np.moveaxis(side, 0, number) for side in (padded[:-2], padded[2:]))
            is_peak &= (table >= before) & (table >= after)
            ceiling += (2 * table - before - after) / 4
        return grid_points(nodes, np.flatnonzero(is_peak & (ceiling > 1)))


def _windows(x: np.ndarray, y: np.ndarray, radius: Any) -> tuple[np.ndarray, np.ndarray]:
    return np.searchsorted(x, y - radius), np.searchsorted(x, y + radius, "right")


def _along_axis(x: np.ndarray, nodes: np.ndarray, width: float) -> sparse.csr_array:
    firsts, stops = _windows(x, nodes, _REACH * width)
    letters = expand_ranges(firsts, stops)
    errors = (x[letters] - np.repeat(nodes, stops - firsts)) / width
    return csr_from_counts(stops - firsts, letters, np.exp(-errors * errors / 2), len(x))


def _nodes_near(x: np.ndarray, step: float) -> np.ndarray:
    """Return even steps across each cluster of the letters. c has no peak in a wide gap between them."""
    breaks = np.flatnonzero(np.diff(x) > 30 * step)
    lows = x[np.append(0, breaks + 1)]
    counts = ((x[np.append(breaks, -1)] - lows) / step).astype(np.int64) + 4
    return np.repeat(lows, counts) + step * (expand_ranges(np.zeros_like(counts), counts) - 1)
