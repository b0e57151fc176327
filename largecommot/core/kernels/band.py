"""The pairs of two sorted sets of points that are near enough to matter."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from largecommot.core.distortions.line import Line
from largecommot.core.distortions.metrics import NamedMetric
from largecommot.core.distortions.pairs import csr_from_counts, expand_ranges, keep_entries, require_pairs
from largecommot.core.kernels.budget import LITTLE, MUCH, Budget
from largecommot.core.kernels.kernel import DEEP, TRUNCATED, KernelFactory
from largecommot.core.kernels.sparse import SparsePairs
from largecommot.core.kernels.tiles import TILE_ENTRIES, Tile, Tiling

# The cost of visiting a tile, counted in entries. Empirical: see the benchmark suite `baseline`.
_TILE_OVERHEAD = 2000
# A matrix product is slow on fewer rows than this.
_BATCHED_ROWS = 64


@dataclass(frozen=True)
class Band:
    """Row i meets columns first[i] to stop[i], at distortion metric(x[i] - y[j]) - row_shift[i] - column_shift[j].

    `first` and `stop` never fall as i grows. A shift of None is zero. `node_spacing` is set where y holds
    exact multiples of it and the metric is squared.
    """

    x: np.ndarray
    y: np.ndarray
    metric: NamedMetric
    first: np.ndarray
    stop: np.ndarray
    row_shift: np.ndarray | None = None
    column_shift: np.ndarray | None = None
    node_spacing: float | None = None

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.x), len(self.y)

    @cached_property
    def pairs(self) -> int:
        return int(self.stop.sum() - self.first.sum())

    def transposed(self) -> "Band":
        def rows_reached(edges: np.ndarray) -> np.ndarray:
            return np.cumsum(np.bincount(edges, minlength=len(self.y) + 1)[:-1])

        first = rows_reached(self.stop)
        stop = rows_reached(self.first)
        return Band(
            x=self.y,
            y=self.x,
            metric=self.metric,
            first=first,
            stop=stop,
            row_shift=self.column_shift,
            column_shift=self.row_shift,
        )

    def _tiles(self, batched: bool) -> list[Tile]:
        """Group rows into rectangles, as tall as they can be without holding many pairs that do not matter."""
        tiles = []
        start = 0
        count = len(self.x)
        while start < count:
            first = int(self.first[start])
            stop = int(self.stop[start])
            tallest = min(count, start + max(16, TILE_ENTRIES // max(stop - first, 1)))
            column_sums = max(1, int(self.stop[tallest - 1]) - stop) / (tallest - start)
            # Waste grows with the square of the height, and the overhead is paid once per tile.
            spare = max(1, min(int(math.sqrt(_TILE_OVERHEAD * column_sums)), 32), (stop - first) // 8)
            if batched:
                spare = max(int(_BATCHED_ROWS * column_sums), (stop - first) // 4, 1)
            end = start + int(np.searchsorted(self.stop[start:tallest], stop + spare, side="right"))
            if self.stop[end - 1] > first:
                tiles.append(Tile(slice(start, end), slice(first, int(self.stop[end - 1]))))
            start = end
        return tiles

    def _tiling(self, budget: Budget, batched: bool, newton: bool = False) -> Tiling:
        tiles = self._tiles(batched)
        entries = sum(tile.size for tile in tiles)
        # A Newton step passes over its kernel four times, and under max_error a wide band cannot be factored.
        keep = budget.blocks_kept(entries, 3 * LITTLE if newton else LITTLE, MUCH * self.metric.limited)
        return Tiling(
            self.shape,
            tiles,
            compute=self._block,
            error=TRUNCATED,
            keep=keep,
            on_trial=keep == 2 and not newton,
            shortcut=self._by_recurrence,
        )

    def _block(self, tile: Tile) -> np.ndarray:
        x = self.x[tile.rows]
        y = self.y[tile.columns]
        # NumPy's inner loop should run along the longer side.
        block = self.metric.of_difference((y[:, None] - x).T if len(x) > len(y) else x[:, None] - y)
        if self.row_shift is not None:
            block -= self.row_shift[tile.rows, None]
        if self.column_shift is not None:
            block -= self.column_shift[tile.columns]
        return block

    def _by_recurrence(self, tile: Tile, slope: float) -> np.ndarray | None:
        """Return a tile's entries with two exponentials per row: along evenly spaced nodes, each is a power."""
        x = self.x[tile.rows]
        nodes = self.y[tile.columns]
        if self.node_spacing is None or len(x) < 64 or nodes[-1] - nodes[0] != (len(nodes) - 1) * self.node_spacing:
            return None
        centre = x[len(x) // 2]
        offset = x - centre
        distance = nodes - centre
        if slope * (x[-1] - x[0]) * max(distance[-1], -distance[0]) > 40:
            return None
        by_row = offset * (offset - 2 * distance[0])
        by_node = distance**2
        if self.row_shift is not None:
            shift = self.row_shift[tile.rows]
            by_row -= shift - shift[len(x) // 2]
            by_node -= shift[len(x) // 2]
        if self.column_shift is not None:
            by_node -= self.column_shift[tile.columns]
        if slope * max(np.abs(by_row).max(), by_node.max()) > DEEP / 2:
            return None
        entries = np.empty((len(nodes), len(x)))
        np.exp(-slope * by_row, out=entries[0])
        ratio = np.exp(2 * slope * self.node_spacing * offset)
        done = 1
        while done < len(nodes):
            np.multiply(entries[: min(done, len(nodes) - done)], ratio, out=entries[done : 2 * done])
            ratio = ratio * ratio
            done = 2 * done
        entries *= np.exp(-slope * by_node)[:, None]
        return entries.T

    def _sparse(self) -> SparsePairs:
        require_pairs(self.pairs)
        counts = self.stop - self.first
        columns = expand_ranges(self.first, self.stop)
        values = self.metric.of_difference(np.repeat(self.x, counts) - self.y[columns])
        if self.row_shift is not None:
            values -= np.repeat(self.row_shift, counts)
        if self.column_shift is not None:
            values -= self.column_shift[columns]
        pairs = csr_from_counts(counts, columns, values, len(self.y))
        return SparsePairs(keep_entries(pairs, values < np.inf) if self.metric.limited else pairs, TRUNCATED)

    def family(self, budget: Budget, batch: int = 1, newton: bool = False) -> KernelFactory:
        """Return the kernels of this band on the CPU, for products with `batch` vectors at a time."""
        longest = max(self.shape)
        if longest > 8192 and self.pairs < 12 * longest:
            return self._sparse()
        tiling = self._tiling(budget, batch > 16, newton)
        if batch > 16:
            tiling.transposed = self.transposed()._tiling(budget, batched=True)
        return tiling


def monotone(first: np.ndarray, stop: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Widen windows until neither end ever moves left."""
    return np.minimum.accumulate(first[::-1])[::-1], np.maximum.accumulate(stop)


def nonzero_shift(shift: np.ndarray) -> np.ndarray | None:
    return shift if shift.any() else None


def line_band(line: Line, allowance: float) -> Band:
    """Return the pairs of a sorted line that lie within `allowance` of their row's least distortion."""
    first, stop = monotone(*line.windows(line.row_minima + allowance))
    return Band(line.x, line.y, line.metric, first=first, stop=stop, row_shift=nonzero_shift(line.row_minima))
