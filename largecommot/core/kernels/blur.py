"""Squared error on an even plane, where a product is a Gaussian blur. It guides a search, and proves nothing.

No term of a blur is negative, so its error is relative, also far out in the tails.
"""

import math
from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from largecommot.core.kernels.kernel import Error, Kernel

# Entries below exp(-_CUT) are dropped.
_CUT = 30.0
# The cells along one axis that a tile of the banded matrix serves. Empirical: see the benchmark suite `curves`.
_TILE = 16


class Blur(Kernel):
    """The letters and the outputs are all the cells. With `refine` 2, products come out on the grid of half cells."""

    error = Error(relative=1e-12, dropped=math.exp(-_CUT))

    def __init__(self, lengths: Sequence[int], steps: Sequence[float], slope: float, refine: int = 1) -> None:
        self.lengths = lengths
        self.steps = steps
        self.slope = slope
        self.refine = refine
        self.shape = math.prod(lengths), math.prod(lengths)
        self._tiles: dict[tuple[int, int], np.ndarray] = {}

    def moments(self, values: np.ndarray, order: int, adjoint: bool = False) -> list[np.ndarray]:
        """K is symmetric."""
        table = values.reshape(self.lengths)
        halfway = [self._along_rows(table, power) for power in range(order + 1)]
        sums = []
        for power in range(order + 1):
            # The distortion is a sum of two terms, so its powers expand binomially.
            total = self._along_columns(halfway[power], 0)
            for own in range(1, power + 1):
                term = self._along_columns(halfway[power - own], own)
                total += term if own == power else math.comb(power, own) * term
            sums.append(total.ravel())
        return sums

    def _tile(self, axis: int, power: int) -> np.ndarray:
        """Return the part of one axis's K d ** power from the cells within reach to those of a tile."""
        if (axis, power) not in self._tiles:
            step = self.steps[axis]
            reach = min(int(math.sqrt(_CUT / self.slope) / step) + 1, self.lengths[axis])
            most = self.refine * (reach + _TILE)
            distortions = (np.arange(-most, most + 1) * (step / self.refine)) ** 2
            exponents = self.slope * distortions
            taps = np.exp(-np.minimum(exponents, _CUT)) * (exponents <= _CUT) * distortions**power
            windows = sliding_window_view(taps, self.refine * (_TILE + 2 * reach - 1) + 1)[:, :: self.refine]
            self._tiles[axis, power] = windows[self.refine * _TILE : 0 : -1].copy()
        return self._tiles[axis, power]

    def _bands(self, axis: int, power: int) -> list[tuple[slice, np.ndarray, slice]]:
        """Return the banded matrix of one axis as tiles, each with the cells that it gives and those that it takes."""
        tile = self._tile(axis, power)
        length = self.lengths[axis]
        reach = (tile.shape[1] - _TILE) // 2
        bands = []
        for first in range(0, length, _TILE):
            low = max(first - reach, 0)
            high = min(first + _TILE + reach, length)
            given = slice(self.refine * first, self.refine * min(first + _TILE, length))
            part = tile[: given.stop - given.start, low - first + reach : high - first + reach]
            bands.append((given, part, slice(low, high)))
        return bands

    def _along_rows(self, table: np.ndarray, power: int) -> np.ndarray:
        sums = np.empty((len(table), self.refine * table.shape[1]))
        for given, tile, taken in self._bands(1, power):
            np.matmul(table[:, taken], tile.T, out=sums[:, given])
        return sums

    def _along_columns(self, table: np.ndarray, power: int) -> np.ndarray:
        sums = np.empty((self.refine * len(table), table.shape[1]))
        for given, tile, taken in self._bands(0, power):
            np.matmul(tile, table[taken], out=sums[given])
        return sums
