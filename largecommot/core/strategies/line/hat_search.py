"""The search for a density on a line, under a distortion with a cusp at zero error.

There a smooth source's best marginal is a density with a few atoms, and single outputs could only imitate it by using
every cell. So the marginal is linear between knots, and the "atom" at a knot is its hat function, as in the finite
element method. Knots are added where c shows detail that the hats lack. A hat between adjacent cells is one output.
"""

from functools import cache

import numpy as np

from largecommot.base.backend import Array, to_host
from largecommot.base.device import Device
from largecommot.core.distortions.cells import Cells
from largecommot.core.distortions.pairs import merged, row_blocks
from largecommot.core.kernels.hessian_kernel import Piece, RoughKernel, TiledKernel, affordable
from largecommot.core.kernels.kernel import DEEP
from largecommot.core.strategies.search import ROUGH_CUT, ActiveAtoms, AtomSearch, Peaks
from largecommot.core.strategies.support_kind import is_rough
from largecommot.core.strategies.widths import kernel_widths

# A kernel has a cusp if, well within its width, the distortion grows by less than this power of the error.
_CUSP_ORDER = 1.8
# The number of first knots. Empirical, as are the next two: see the benchmark suite `distortions`.
_FIRST_KNOTS = 48
# The longest run of letters that is merged for the Hessian, in kernel widths.
_RUN = 0.3
# An interval is split only if c has this share of the most detail that any has. Less may be the Newton step's doing.
_DETAIL_SHARE = 0.02
# The rows in a tile of the rough kernel.
_TILE_ROWS = 512


def _width(cells: Cells, slope: float) -> float:
    return float(kernel_widths(cells.metric, cells.extents, slope)[0])


def hats_suit(cells: Cells, weights: np.ndarray, slope: float) -> bool:
    if cells.dimensions > 1 or not cells.even or not isinstance(cells.columns, slice):
        return False
    near, far = (
        cells.table([_width(cells, slope) * np.array([-1 / 16, 1 / 16, -1 / 4, 1 / 4])]).reshape(2, 2).sum(axis=1)
    )
    return bool(far < 4**_CUSP_ORDER * near) and not is_rough(cells.on_grid(weights))


class _Ramps:
    """A table's convolution with a ramp, from which that with any hat is a second difference.

    It is kept less its own straight asymptote, so that it loses no digits far from the centre.
    """

    def __init__(self, table: np.ndarray) -> None:
        self.reach = len(table) // 2
        self.total = table.sum()
        self.sums = np.zeros(len(table))
        np.cumsum(np.cumsum(table[: self.reach : -1]), out=self.sums[self.reach : -1][::-1])
        from_right = self.sums[self.reach]
        np.cumsum(np.cumsum(table[: self.reach]), out=self.sums[1 : self.reach + 1])
        self.sums[self.reach + 1 :] += self.sums[self.reach] - from_right

    def with_hats(self, offsets: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """`offsets` go from consecutive knots to each row, and `steps` from each knot to the next."""
        slopes = np.diff(self.sums.take(offsets + self.reach, mode="clip"), axis=1)
        slopes -= self.total * offsets[:, :-1].clip(0, steps)
        slopes /= steps
        return np.maximum(np.diff(slopes, axis=1), 0) * (2 / (steps[:-1] + steps[1:]))


class HatSearch(AtomSearch):
    def __init__(self, weights: np.ndarray, cells: Cells) -> None:
        super().__init__(weights)
        # The weights of all cells, also of those that are no letter.
        self.table = cells.on_grid(weights)
        self.cells = cells
        self.count = cells.size
        self.numbers = np.arange(self.count, dtype=float)

    def _closed(self, knots: np.ndarray) -> np.ndarray:
        """The first and the last cell are knots, and their hats end just outside."""
        return np.concatenate([[-1], knots, [self.count]])

    def _areas(self, knots: np.ndarray) -> np.ndarray:
        closed = self._closed(knots)
        return (closed[2:] - closed[:-2]) / 2

    def prices_of(self, prices: Array, columns: np.ndarray, kernel: object = None) -> np.ndarray:
        """Return the mean of the values under each hat."""
        values = to_host(prices)
        steps = np.diff(self._closed(columns))[1:]
        onward = np.add.reduceat(values * (self.numbers - np.repeat(columns, steps)), columns) / steps
        return (np.add.reduceat(values, columns) - onward + np.append(0, onward[:-1])) / self._areas(columns)

    def marginal(self, atoms: ActiveAtoms, count: int, device: Device) -> Array:
        return device.upload(np.interp(self.numbers, atoms.columns, atoms.masses / self._areas(atoms.columns)))

    def first_atoms(self, slope: float) -> ActiveAtoms:
        # Knots by a root of the density cover the body and the tails.
        shares = np.cumsum(self.table**0.2)
        inner = np.searchsorted(shares, np.arange(1, _FIRST_KNOTS) * (shares[-1] / _FIRST_KNOTS))
        knots = merged(inner, np.array([0, self.count - 1]))
        return ActiveAtoms(knots, self.prices_of(self.table, knots) * self._areas(knots))

    def atoms_of(self, marginal: Array, slope: float) -> None:
        """A marginal does not say where its knots were."""

    def peaks(self, prices: Array, threshold: float, atoms: ActiveAtoms, slope: float) -> Peaks:
        """A peak's output is the middle of an interval that has to be split, or else its own knot."""
        values = to_host(prices)
        knots = atoms.columns
        heights = np.maximum(np.maximum.reduceat(values, knots)[:-1], values[knots[1:]])
        means = np.maximum(self.prices_of(values, knots), 1)
        masses = np.maximum(atoms.masses[:-1], atoms.masses[1:])
        detail = (heights / np.maximum(means[:-1], means[1:]) - 1) * (np.diff(knots) > 1)
        split = (detail > threshold - 1) & (detail >= _DETAIL_SHARE * min(detail[masses > 1e-4].max(initial=0), 1))
        columns = np.where(split, (knots[:-1] + knots[1:]) // 2, knots[:-1])
        owners = np.arange(len(heights)) + (atoms.masses[1:] > atoms.masses[:-1])
        high = heights > threshold
        return Peaks(columns[high], owners[high], heights[high])

    def refined(self, atoms: ActiveAtoms, peaks: Peaks, slope: float) -> ActiveAtoms:
        knots = merged(atoms.columns, peaks.columns)
        densities = np.interp(knots, atoms.columns, atoms.masses / self._areas(atoms.columns))
        return ActiveAtoms(knots, densities * self._areas(knots))

    def pruned(self, atoms: ActiveAtoms) -> ActiveAtoms:
        """A knot without mass is still where its neighbour's hat ends."""
        return atoms

    def places(self, columns: np.ndarray, slope: float) -> np.ndarray:
        return columns[None]

    def _merged_rows(self, knots: np.ndarray, run: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the weight and the central cell of runs of letters. Each interval has at least three."""
        thirds = np.interp(np.arange(3 * len(knots) - 2) / 3, np.arange(len(knots)), knots)
        starts = merged(np.arange(0, self.count, max(int(run), self.count // 2048, 1)), np.ceil(thirds).astype(int))
        weights = np.add.reduceat(self.table, starts)
        centres = np.add.reduceat(self.table * self.numbers, starts)[weights > 0] / weights[weights > 0]
        return weights[weights > 0], np.rint(centres).astype(np.int64)

    def rough_kernel(self, columns: np.ndarray, slope: float, fineness: float) -> RoughKernel | None:
        cells = self.cells
        weights, centres = self._merged_rows(columns, _RUN / fineness * _width(cells, slope) / cells.spacings[0].step)
        (reach,) = cells.reach(2 * ROUGH_CUT / slope)
        table = np.minimum(cells.table(cells.errors([reach])), DEEP / slope)
        entries = np.exp(-slope * table)
        ramps = _Ramps(entries)
        moments = cache(lambda: (_Ramps(entries * table), _Ramps(entries * table**2)))
        closed = self._closed(columns)
        tiles = []
        for rows in row_blocks(len(centres), 1, _TILE_ROWS):
            first, stop = np.searchsorted(columns, [centres[rows.start] - reach, centres[rows.stop - 1] + reach])
            tiles.append((np.arange(rows.start, rows.stop), np.arange(max(first - 1, 0), min(stop + 1, len(columns)))))
        if not affordable([(len(rows), len(near)) for rows, near in tiles]):
            return None

        def piece(rows: np.ndarray, near: np.ndarray) -> Piece:
            knots = closed[near[0] : near[-1] + 3]
            hats = centres[rows, None] - knots, np.diff(knots)
            return Piece(
                rows,
                near,
                ramps.with_hats(*hats),
                lambda: (moments()[0].with_hats(*hats), moments()[1].with_hats(*hats)),
            )

        return TiledKernel(weights, len(columns), tiles, piece)
