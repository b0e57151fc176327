"""Scattered points in several dimensions, or under a metric that the user supplies."""

import itertools
import math
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from largecommot.base.checks import refuse_bad_distortion
from largecommot.base.stored import stored
from largecommot.base.threads import thread_count
from largecommot.core.distortions.differences import Difference, DifferenceMetric
from largecommot.core.distortions.geometry import Geometry, Reduction
from largecommot.core.distortions.line import Line
from largecommot.core.distortions.metrics import ErrorMetric, Metric, NamedMetric, OwnMetric
from largecommot.core.distortions.near import Least, cheapest_point, near_tiles
from largecommot.core.distortions.pairs import (
    BLOCK_ENTRIES,
    csr_from_counts,
    keep_entries,
    require_pairs,
    row_blocks,
    stack_rows,
    weighted_rows,
)
from largecommot.core.distortions.trees import kd_tree

# Below this many pairs, looking at all of them is quicker than building a tree. Empirical: see the benchmark suite
# `large`.
_TREE_PAIRS = 100_000
# The pairs in a tile of near points. With its temporaries it stays in the processor's cache.
_TILE_PAIRS = 1 << 15
# So many rows tell the mean number of neighbours to about 10%.
_SAMPLED_ROWS = 256
# Their roots give four unrelated projections. Checkpoints store those, so they must not change.
_PRIMES = np.array([2, 3, 5, 7])


@stored("cloud")
class Cloud(Geometry):
    """Source points x (M, k) and reproduction points y (N, k)."""

    metric: Metric

    def __init__(self, x: np.ndarray, y: np.ndarray, metric: Metric) -> None:
        self.x = x
        self.y = y
        self.metric = metric

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.x), len(self.y)

    @property
    def searchable(self) -> bool:
        """Whether a KD-tree finds the pairs of small distortion."""
        large = len(self.y) > 16 and len(self.x) * len(self.y) > _TREE_PAIRS
        return large and (
            self._is_distance or (self.metric.limited and isinstance(self.metric, NamedMetric | OwnMetric))
        )

    @property
    def own_function(self) -> bool:
        """Whether the distortion is the user's code, of which nothing is known but its values."""
        return isinstance(self.metric, OwnMetric | Difference)

    @property
    def _is_distance(self) -> bool:
        return self.metric.power > 0

    @cached_property
    def _tree(self) -> Any:
        return kd_tree(self.y)

    def block(self, rows: np.ndarray | slice) -> np.ndarray:
        block = self.metric.between(self.x[rows], self.y)
        if isinstance(self.metric, OwnMetric) and not block.min() > -np.inf:
            row, column = divmod(int(np.argmin(block > -np.inf)), len(self.y))
            raise refuse_bad_distortion("metric(x, y)", np.arange(len(self.x))[rows][row], column, block[row, column])
        return block

    def select(self, rows: np.ndarray | slice, columns: np.ndarray | slice) -> "Cloud":
        return Cloud(self.x[rows], self.y[columns], self.metric)

    @property
    def dimensions(self) -> int:
        return self.x.shape[1]

    def source_points(self) -> np.ndarray:
        return self.x

    def reproduction_points(self) -> np.ndarray:
        return self.y

    def rescaled(self, exponent: int) -> "Cloud":
        metric, x, y = self.metric.rescaled(exponent, self.x, self.y)
        return Cloud(x, x if self.y is self.x else y, metric)

    def _span(self) -> float:
        if isinstance(self.metric, ErrorMetric) and not self.own_function:
            return self.metric.largest(self.x, self.y)
        return super()._span()

    def reduced(self, weights: np.ndarray) -> Reduction:
        rows = np.flatnonzero(weights)
        columns: np.ndarray | slice = slice(None)
        if self.searchable:
            # In tree order neighbours in space are neighbours in memory, which sparse products need for speed.
            rows = rows[kd_tree(self.x[rows]).indices]
            columns = self._tree.indices
        points = self.select(rows, columns)
        points.row_minima = self.row_minima[rows]
        return Reduction(points, rows, columns)

    def _paired(self, rows: np.ndarray | slice, columns: np.ndarray) -> np.ndarray:
        """Return the distortion of each (row, column), summed in the same order as `block` sums it."""
        assert isinstance(self.metric, NamedMetric)
        total = np.zeros(len(columns))
        for axis in range(self.x.shape[1]):
            total += self.metric.of_difference(self.x[rows, axis] - self.y[columns, axis])
        return total

    def _row_minima(self) -> np.ndarray:
        if self.x is self.y and not self.own_function:
            return np.zeros(len(self.x))
        if not (self.searchable and self._is_distance):
            return super()._row_minima()
        minima = self._paired(slice(None), self._tree.query(self.x, p=self.metric.power)[1])
        # The nearest point can break max_error in one coordinate where a farther one does not.
        blocked = np.flatnonzero(minima == np.inf)
        for rows in row_blocks(len(blocked), len(self.y)):
            minima[blocked[rows]] = self.block(blocked[rows]).min(axis=1)
        return minima

    def column_costs(self, weights: np.ndarray) -> np.ndarray:
        if not isinstance(self.metric, NamedMetric):
            return super().column_costs(weights)
        lines = (Line(x, y, self.metric) for x, y in zip(self.x.T, self.y.T, strict=True))
        return np.sum([line.column_costs(weights) for line in lines], axis=0)

    def best_column(self, weights: np.ndarray) -> tuple[int, float]:
        metric = self.metric
        if not isinstance(metric, DifferenceMetric) or self.own_function:
            return super().best_column(weights)
        rows = weighted_rows(weights)
        used = self.select(rows, slice(None))
        weights = weights[rows]

        def cost(column: int) -> float:
            return float(weights @ used.column(column))

        if not metric.limited and (costs := metric.mean_distortions(weights, used.x, used.y)) is not None:
            column = int(np.argmin(costs))
        else:
            column = cheapest_point(weights, *used.places, metric.least, cost, metric.wraps_at)
        return column, cost(column)

    @property
    def places(self) -> tuple[np.ndarray, np.ndarray]:
        """Both sets of points with shape (k, n), in the coordinates whose differences are the errors."""
        x, y = (self.metric.warped(side) if isinstance(self.metric, ErrorMetric) else side for side in (self.x, self.y))
        return np.ascontiguousarray(x.T), np.ascontiguousarray(y.T)

    def tiles(self, ceiling: np.ndarray, least: Least | None = None) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield rows and columns that hold every pair up to its row's ceiling. `least` replaces the metric's own."""
        metric = self.metric
        assert isinstance(metric, ErrorMetric)
        # The bound and the distortion itself round differently.
        ceiling = ceiling + 1e-12 * np.abs(ceiling)
        return near_tiles(*self.places, least or metric.least, ceiling, entries=_TILE_PAIRS, period=metric.wraps_at)

    def _within_tiles(self, ceiling: np.ndarray, least: Least | None) -> sparse.csr_array:
        order = []

        def piece(rows: np.ndarray, columns: np.ndarray) -> sparse.csr_array:
            order.append(rows)
            block = self.metric.between(self.x[rows], self.y[columns])
            kept = (block <= ceiling[rows, None]) & (block < np.inf)
            return csr_from_counts(kept.sum(axis=1), columns[kept.nonzero()[1]], block[kept], len(self.y))

        pairs = stack_rows(itertools.starmap(piece, self.tiles(ceiling, least)))
        return pairs[np.argsort(np.concatenate(order))]

    def _balls(self, ceiling: np.ndarray) -> tuple[np.ndarray, float]:
        """Return radii and a norm whose balls hold all pairs up to the ceilings."""
        if isinstance(self.metric, NamedMetric) and self._is_distance:
            radius = self.metric.radius(ceiling)
            if not self.metric.limited or np.median(radius) < self.metric.limit:
                return radius * (1 + 1e-12), self.metric.power
        return np.full(len(ceiling), self.metric.limit * (1 + 1e-12)), np.inf

    def estimate_pairs(self, ceiling: np.ndarray) -> float:
        """Return about how many pairs `within` would have to look at."""
        if not self.searchable:
            return len(self.x) * len(self.y)
        rows = slice(None, None, max(1, len(self.x) // _SAMPLED_ROWS))
        radius, norm = self._balls(ceiling)
        return len(self.x) * self._tree.query_ball_point(self.x[rows], radius[rows], p=norm, return_length=True).mean()

    def within(self, ceiling: np.ndarray, least: Least | None = None) -> sparse.csr_array:
        if isinstance(self.metric, DifferenceMetric):
            return self._within_tiles(ceiling, least)
        estimate = self.estimate_pairs(ceiling)
        if self.searchable:
            require_pairs(estimate)
        if estimate > len(self.x) * len(self.y) / 8:
            return super().within(ceiling)
        radius, norm = self._balls(ceiling)
        threads = thread_count()

        def piece(rows: slice) -> sparse.csr_array:
            found = self._tree.query_ball_point(self.x[rows], radius[rows], p=norm, workers=threads, return_sorted=True)
            counts = np.fromiter(map(len, found), np.int64, len(found))
            columns = np.fromiter(itertools.chain.from_iterable(found), np.int64, counts.sum())
            owners = np.repeat(np.arange(rows.start, rows.stop), counts)
            if isinstance(self.metric, NamedMetric):
                values = self._paired(owners, columns)
            else:
                needed, place = np.unique(columns, return_inverse=True)
                values = self.metric.between(self.x[rows], self.y[needed])[owners - rows.start, place]
            pairs = csr_from_counts(counts, columns, values, len(self.y))
            return keep_entries(pairs, (values <= ceiling[owners]) & (values < np.inf))

        # A function sees whole blocks, so its pieces are kept small.
        width = int(estimate / len(self.x)) if isinstance(self.metric, NamedMetric) else BLOCK_ENTRIES // 64
        return stack_rows(map(piece, row_blocks(len(self.x), width)))

    def identity(self) -> list[Any]:
        defining = ["points", self.metric.name, self.metric.limit, self.x, self.y]
        if isinstance(self.metric, DifferenceMetric):
            defining.append(self.metric.parameters)
        if self.own_function:
            # A function has no stable hash, so it is known by some of its values. `sketch` covers the rest.
            share = np.full(len(self.x), 1 / len(self.x))
            costs = sum(share[rows] @ self.block(rows) for rows in row_blocks(*self.shape))
            sample = self.block(slice(None, None, max(1, len(self.x) // 16)))
            with np.errstate(over="ignore"):
                defining += [np.asarray(part, np.float32) for part in (self.row_minima, costs, sample)]
        return defining

    def sketch(self) -> list[float] | None:
        """Project the logarithms of all of a function's values. Unlike a hash, that survives a change of machine."""
        if not self.own_function:
            return None
        left, right = (
            np.modf(np.sqrt(np.arange(2.0, size + 2)[:, None] * _PRIMES) * 64)[0] - 0.5 for size in self.shape
        )
        total = np.zeros(len(_PRIMES))
        for rows in row_blocks(*self.shape):
            block = self.block(rows)
            fraction, exponent = np.frexp(np.minimum(block, np.finfo(float).max))
            # A logarithm that is linear between powers of two, takes the sign, and is 0 at 0.
            logarithm = np.sign(block) * (exponent + 1100.0) + 2 * fraction
            total += (left[rows] * (logarithm @ right)).sum(axis=0)
        return (total / math.sqrt(len(self.x) * len(self.y))).tolist()

    def describe(self) -> str:
        return f"{len(self.x):,} points with {self.x.shape[1]} coordinate{'s' * (self.x.shape[1] > 1)}"
