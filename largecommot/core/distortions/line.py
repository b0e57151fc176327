"""Points on a line under a named metric."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from largecommot.base.stored import stored
from largecommot.base.threads import blockwise
from largecommot.core.distortions.geometry import ROUNDING, Geometry, Reduction
from largecommot.core.distortions.metrics import Absolute, NamedMetric, Squared
from largecommot.core.distortions.pairs import (
    ascending,
    csr_from_counts,
    expand_ranges,
    keep_entries,
    nearest_columns,
    require_pairs,
    sorting_order,
    weighted_rows,
)


@stored("line")
class Line(Geometry):
    """Source points x (M,) and reproduction points y (N,), in any order."""

    metric: NamedMetric

    def __init__(self, x: np.ndarray, y: np.ndarray, metric: NamedMetric) -> None:
        self.x = x
        self.y = y
        self.metric = metric

    @classmethod
    def in_order(cls, x: np.ndarray, y: np.ndarray, metric: NamedMetric) -> "Line":
        """Take y that is known to be sorted, which saves looking."""
        line = cls(x, y, metric)
        line._column_order = slice(None)
        return line

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.x), len(self.y)

    @cached_property
    def aligned(self) -> bool:
        """Whether row i and column i are the same point."""
        return self.x is self.y or np.array_equal(self.x, self.y)

    @cached_property
    def _column_order(self) -> np.ndarray | slice:
        return sorting_order(self.y)

    def block(self, rows: np.ndarray | slice) -> np.ndarray:
        return self.metric.of_difference(self.x[rows, None] - self.y)

    def select(self, rows: np.ndarray | slice, columns: np.ndarray | slice) -> "Line":
        return Line(self.x[rows], self.y[columns], self.metric)

    def source_points(self) -> np.ndarray:
        return self.x[:, None]

    def reproduction_points(self) -> np.ndarray:
        return self.y[:, None]

    def rescaled(self, exponent: int) -> "Line":
        metric, x, y = self.metric.rescaled(exponent, self.x, self.y)
        return Line(x, x if self.y is self.x else y, metric)

    def _span(self) -> float:
        return self.metric.largest(self.source_points(), self.reproduction_points())

    def reduced(self, weights: np.ndarray) -> Reduction:
        """Sort both sides, and drop rows without weight and repeated columns."""
        rows = weighted_rows(weights)
        columns = slice(None) if ascending(self.y, strictly=True) else np.unique(self.y, return_index=True)[1]
        if self.x is self.y and isinstance(columns, slice):
            line = Line.in_order(self.x if isinstance(rows, slice) else self.x[rows], self.y, self.metric)
        else:
            order = sorting_order(self.x[rows])
            if not isinstance(order, slice):
                rows = np.arange(len(self.x))[rows][order]
            line = Line.in_order(self.x[rows], self.y[columns], self.metric)
        line.row_minima = self.row_minima[rows]
        return Reduction(line, rows, columns)

    @cached_property
    def shifted(self) -> bool:
        return self.x is not self.y and bool(self.row_minima.any())

    def column(self, column: int) -> np.ndarray:
        return self.metric.of_difference(self.x - self.y[column])

    def best_column(self, weights: np.ndarray) -> tuple[int, float]:
        """It is nearest to the mean, or the median. On millions of cells the general way is half a solve."""
        if self.metric == Absolute() and self.aligned and isinstance(self._column_order, slice):
            median = int(np.searchsorted(np.cumsum(weights), weights.sum() / 2))
            return median, float(weights @ self.column(median))
        if self.metric != Squared():
            return super().best_column(weights)
        x = self.x
        y = self.y
        # Measuring from a letter with weight keeps the digits of data that sit far from zero.
        origin = x[np.argmax(weights[:: 1 + len(x) // 4096]) * (1 + len(x) // 4096)]
        mean = origin + sum(blockwise(lambda part: weights[part] @ (x[part] - origin), x))
        order = self._column_order
        place = int(nearest_columns(y[order], np.array([mean]))[0])
        column = place if isinstance(order, slice) else int(order[place])
        return column, float(sum(blockwise(lambda part: weights[part] @ np.square(x[part] - y[column]), x)))

    def _row_minima(self) -> np.ndarray:
        if self.x is self.y:
            return np.zeros(len(self.x))
        y = self.y[self._column_order]
        return self.metric.of_difference(np.abs(self.x - y[nearest_columns(y, self.x)]))

    def column_costs(self, weights: np.ndarray) -> np.ndarray:
        costs = self.metric.mean_distortions(weights, self.x, self.y)
        if self.metric.limited:
            used = self.x[weights > 0]
            costs[np.maximum(used.max() - self.y, self.y - used.min()) > self.metric.limit] = np.inf
        return costs

    def windows(self, ceiling: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return, for each row, a range of the sorted columns that holds all pairs up to its ceiling."""
        radius = np.minimum(self.metric.radius(ceiling), self.metric.limit)
        radius += ROUNDING * (radius + np.abs(self.x))
        y = self.y[self._column_order]
        return np.searchsorted(y, self.x - radius), np.searchsorted(y, self.x + radius, side="right")

    def rows_near(self, columns: np.ndarray, allowance: float) -> slice:
        if self.shifted:
            return super().rows_near(columns, allowance)
        y = self.y[columns]
        radius = self.metric.radius(np.array(allowance))
        return slice(
            int(np.searchsorted(self.x, y.min() - radius)), int(np.searchsorted(self.x, y.max() + radius, "right"))
        )

    def within(self, ceiling: np.ndarray) -> sparse.csr_array:
        first, stop = self.windows(ceiling)
        counts = stop - first
        require_pairs(counts.sum())
        columns = expand_ranges(first, stop)
        if not isinstance(self._column_order, slice):
            columns = self._column_order[columns]
        values = self.metric.of_difference(np.repeat(self.x, counts) - self.y[columns])
        pairs = csr_from_counts(counts, columns, values, len(self.y))
        return keep_entries(pairs, (values <= np.repeat(ceiling, counts)) & (values < np.inf))

    def identity(self) -> list[Any]:
        return ["line", self.metric.name, self.metric.limit, self.x, self.y]

    def describe(self) -> str:
        return f"{len(self.x):,} points on a line"
