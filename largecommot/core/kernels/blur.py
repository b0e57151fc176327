"""Squared error on an even plane, where a product is a Gaussian blur. It guides a search, and proves nothing.

No term of a blur is negative, so its error is relative, also far out in the tails.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from largecommot.base.backend import Array
from largecommot.base.device import Device
from largecommot.core.kernels.kernel import Error, Kernel

# The cells along one axis that a tile of the banded matrix serves. Empirical: see the benchmark suite `curves`.
_TILE = 16
# A GPU needs few and large products. It is an estimate, not a measurement.
_GPU_TILE = 256


class Plane(NamedTuple):
    """The cells and their spacing along each axis, and where their values are. Entries below exp(-cut) are dropped."""

    lengths: Sequence[int]
    steps: Sequence[float]
    device: Device
    cut: float = 30.0


class Blur(Kernel):
    """The letters and the outputs are all the cells. With `refine` 2, products come out on the grid of half cells."""

    def __init__(self, plane: Plane, slope: float, refine: int = 1) -> None:
        self.plane = plane
        self.slope = slope
        self.refine = refine
        self.shape = math.prod(plane.lengths), math.prod(plane.lengths)
        self.error = Error(relative=1e-12, dropped=math.exp(-plane.cut))
        self._side = _GPU_TILE if plane.device.is_gpu else _TILE
        self._tiles: dict[tuple[int, int], Array] = {}

    def moments(self, values: Array, order: int, adjoint: bool = False) -> list[Array]:
        """K is symmetric."""
        table = values.reshape(self.plane.lengths)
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

    def _tile(self, axis: int, power: int) -> Array:
        """Return the part of one axis's K d ** power from the cells within reach to those of a tile."""
        if (axis, power) not in self._tiles:
            lengths, steps, device, cut = self.plane
            side = self._side
            reach = min(int(math.sqrt(cut / self.slope) / steps[axis]) + 1, lengths[axis])
            most = self.refine * (reach + side)
            distortions = (np.arange(-most, most + 1) * (steps[axis] / self.refine)) ** 2
            exponents = self.slope * distortions
            taps = np.exp(-np.minimum(exponents, cut)) * (exponents <= cut) * distortions**power
            # Only the taps go to the device, and the tile is laid out there.
            xp = device.xp
            firsts = xp.arange(self.refine * side, 0, -1)
            self._tiles[axis, power] = device.upload(taps)[firsts[:, None] + self.refine * xp.arange(side + 2 * reach)]
        return self._tiles[axis, power]

    def _bands(self, axis: int, power: int) -> list[tuple[slice, Array, slice]]:
        """Return the banded matrix of one axis as tiles, each with the cells that it gives and those that it takes."""
        tile = self._tile(axis, power)
        length = self.plane.lengths[axis]
        side = self._side
        reach = (tile.shape[1] - side) // 2
        bands = []
        for first in range(0, length, side):
            low = max(first - reach, 0)
            high = min(first + side + reach, length)
            given = slice(self.refine * first, self.refine * min(first + side, length))
            part = tile[: given.stop - given.start, low - first + reach : high - first + reach]
            bands.append((given, part, slice(low, high)))
        return bands

    def _along_rows(self, table: Array, power: int) -> Array:
        xp = self.plane.device.xp
        sums = xp.empty((len(table), self.refine * table.shape[1]))
        for given, tile, taken in self._bands(1, power):
            xp.matmul(table[:, taken], tile.T, out=sums[:, given])
        return sums

    def _along_columns(self, table: Array, power: int) -> Array:
        xp = self.plane.device.xp
        sums = xp.empty((self.refine * len(table), table.shape[1]))
        for given, tile, taken in self._bands(0, power):
            xp.matmul(tile, table[taken], out=sums[given])
        return sums
