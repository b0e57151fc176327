"""What every kind of distortion can answer about itself, without a kernel or a slope."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from largecommot.base.backend import EPSILON
from largecommot.base.log import warn
from largecommot.base.progress import report_progress
from largecommot.core.distortions.metrics import Metric, OwnMetric
from largecommot.core.distortions.pairs import csr_from_counts, row_blocks, stack_rows, weighted_rows

# Distortions this close, relative to their size, are the same number rounded differently.
ROUNDING = 8 * EPSILON
# A visit to more pairs than this takes tens of seconds, and a solve makes dozens.
MANY_PAIRS = 1e9


class Reduction(NamedTuple):
    """A geometry in the order that kernels need, and where its rows and columns came from."""

    geometry: "Geometry"
    rows: np.ndarray | slice
    columns: np.ndarray | slice


class Geometry(ABC):
    """An M x N distortion. Forbidden pairs are +inf in dense blocks and unstored in sparse ones.

    A new geometry needs only the abstract methods. The others then work through `block`, at the cost of every pair.
    """

    metric: Metric | None = None
    # Whether the user gave every entry, and so expects dense answers.
    dense = False

    @property
    @abstractmethod
    def shape(self) -> tuple[int, int]: ...

    @abstractmethod
    def block(self, rows: np.ndarray | slice) -> np.ndarray:
        """Return whole rows, dense. The caller must not change them."""

    @abstractmethod
    def select(self, rows: np.ndarray | slice, columns: np.ndarray | slice) -> "Geometry": ...

    @abstractmethod
    def identity(self) -> list[Any]:
        """Return the arrays and values that define the distortion, for hashing. An array may come in pieces."""

    @abstractmethod
    def describe(self) -> str: ...

    @property
    def dimensions(self) -> int:
        return 1

    def source_points(self) -> np.ndarray | None:
        """Return the coordinates (M, k) of the rows, if they have any. The caller must not change them."""
        return None

    def reproduction_points(self) -> np.ndarray | None:
        return None

    def sketch(self) -> list[float] | None:
        """Return numbers that tell this distortion from others with the same `identity`, if there can be any."""
        return None

    def rescaled(self, exponent: int) -> "Geometry":
        """Return the geometry whose distortions are exactly 2 ** exponent times these. The exponent is even."""
        return Rescaled(self, exponent)

    def reduced(self, weights: np.ndarray) -> Reduction:
        rows = weighted_rows(weights)
        return Reduction(self if isinstance(rows, slice) else self.select(rows, slice(None)), rows, slice(None))

    @cached_property
    def row_minima(self) -> np.ndarray:
        return self._row_minima()

    def _row_minima(self) -> np.ndarray:
        return np.concatenate([self.block(rows).min(axis=1) for rows in row_blocks(*self.shape)])

    @cached_property
    def shifted(self) -> bool:
        """Whether any row's least distortion differs from zero."""
        return bool(self.row_minima.any())

    @cached_property
    def span(self) -> float:
        """A bound, of the right order, on how far a finite distortion exceeds its row's least."""
        return self._span()

    def _span(self) -> float:
        blocks = (self.excesses(rows) for rows in row_blocks(*self.shape))
        return max(float(block.max(initial=0, where=block < np.inf)) for block in blocks)

    def excesses(self, rows: np.ndarray | slice) -> np.ndarray:
        """Return whole rows, each less its least distortion."""
        minima = self.row_minima[rows]
        return self.block(rows) - np.where(minima < np.inf, minima, 0)[:, None]

    def column_costs(self, weights: np.ndarray) -> np.ndarray:
        """Return the mean distortion of always sending each column, up to a constant."""
        costs = np.zeros(self.shape[1])
        minima = np.empty(self.shape[0])
        for rows in row_blocks(*self.shape):
            if rows.start:
                report_progress()
            block = self.block(rows)
            minima[rows] = block.min(axis=1)
            used = weighted_rows(weights[rows])
            shifts = np.where(minima[rows] < np.inf, minima[rows], 0)[used, None]
            costs += weights[rows][used] @ (block[used] - shifts if shifts.any() else block[used])
        # A pass over a user's function is dear, so this one serves twice.
        vars(self).setdefault("row_minima", minima)
        return costs

    def best_column(self, weights: np.ndarray) -> tuple[int, float]:
        """Return the one column with the least mean distortion, and that distortion."""
        column = int(np.argmin(self.column_costs(weights)))
        rows = weighted_rows(weights)
        # The quick formulas that found the column round more than its own sum does.
        return column, float(weights[rows] @ self.column(column)[rows])

    def strip(self, rows: slice, columns: np.ndarray) -> np.ndarray:
        """Return a few columns over a range of rows, dense."""
        return self.select(rows, columns).block(slice(None))

    def column(self, column: int) -> np.ndarray:
        return self.select(slice(None), np.array([column])).row_minima

    def rows_near(self, columns: np.ndarray, allowance: float) -> slice:
        """Return a range of a reduced geometry's rows, outside which these columns have a larger excess."""
        return slice(0, self.shape[0])

    def within(self, ceiling: np.ndarray) -> sparse.csr_array:
        """Return the allowed pairs whose distortion is at most their row's ceiling."""

        def piece(rows: slice) -> sparse.csr_array:
            block = self.block(rows)
            kept = (block <= ceiling[rows, None]) & (block < np.inf)
            return csr_from_counts(kept.sum(axis=1), kept.nonzero()[1], block[kept], self.shape[1])

        return stack_rows(map(piece, row_blocks(*self.shape)))

    def nearest(self) -> sparse.csr_array:
        """Return the pairs that attain their row's least distortion."""
        rounding = ROUNDING * np.abs(self.row_minima)
        # On top of a large offset, a few units in the last place can be all the distortion that there is.
        return self.within(self.row_minima + (np.minimum(rounding, 1e-9 * self.span) if rounding.any() else 0))

    def __getstate__(self) -> dict[str, Any]:
        # What can be recomputed does not travel.
        recomputed = {name for name in vars(self) if isinstance(getattr(type(self), name, None), cached_property)}
        return {name: value for name, value in vars(self).items() if name not in recomputed}


class Rescaled(Geometry):
    """Any geometry in other units."""

    def __init__(self, plain: Geometry, exponent: int) -> None:
        self.plain = plain
        self.exponent = exponent

    @property
    def shape(self) -> tuple[int, int]:
        return self.plain.shape

    def block(self, rows: np.ndarray | slice) -> np.ndarray:
        return np.ldexp(self.plain.block(rows), self.exponent)

    def select(self, rows: np.ndarray | slice, columns: np.ndarray | slice) -> "Rescaled":
        return Rescaled(self.plain.select(rows, columns), self.exponent)

    def identity(self) -> list[Any]:
        return [*self.plain.identity(), self.exponent]

    def describe(self) -> str:
        return self.plain.describe()


def warn_of_many_pairs(geometry: Geometry, pairs: float) -> None:
    """Say so before work that visits this many pairs again and again, if those are very many."""
    if pairs <= MANY_PAIRS:
        return
    metric = geometry.metric
    if metric is None or isinstance(metric, OwnMetric):
        remedy = "If the distortion depends on x - y alone, give it as metrics.Difference on evenly spaced points."
    elif geometry.dimensions > 3:
        remedy = "For samples with many coordinates, `estimate` is far quicker."
    else:
        remedy = "Put the source on a grid of a few million cells at most (--cells), where a step is a convolution."
    warn(f"Each step of this solve visits {pairs:.2g} pairs, so it will be slow. {remedy}")
