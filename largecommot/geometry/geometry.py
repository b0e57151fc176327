"""What every kind of distortion can answer about itself, without a kernel or a slope."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from largecommot.base.backend import EPSILON
from largecommot.base.resources import require_memory

# Distortions this close, relative to their size, are the same number rounded differently.
ROUNDING = 8 * EPSILON
BLOCK_ENTRIES = 1 << 18
BYTES_PER_PAIR = 48


class Reduction(NamedTuple):
    """A geometry in the order that kernels need, and where its rows and columns came from."""

    geometry: "Geometry"
    rows: np.ndarray | slice
    columns: np.ndarray | slice


def row_blocks(rows: int, columns: int, entries: int = BLOCK_ENTRIES) -> Iterator[slice]:
    step = max(1, entries // max(columns, 1))
    return (slice(start, min(start + step, rows)) for start in range(0, rows, step))


def weighted_rows(weights: np.ndarray) -> np.ndarray | slice:
    return slice(None) if weights.all() else np.flatnonzero(weights)


def require_pairs(count: float) -> None:
    require_memory(
        BYTES_PER_PAIR * count, f"A sparse matrix of {count:.3g} pairs", "Use fewer points, or fewer rows at a time."
    )


def csr_from_counts(counts: np.ndarray, columns: np.ndarray, values: np.ndarray, width: int) -> sparse.csr_array:
    """Build a CSR array that keeps its zeros: they are allowed pairs."""
    index = np.int32 if max(len(values), width) < 2**31 else np.int64
    pointers = np.concatenate([[0], np.cumsum(counts)]).astype(index)
    return sparse.csr_array((values, columns.astype(index, copy=False), pointers), shape=(len(counts), width))


def entry_rows(matrix: sparse.csr_array) -> np.ndarray:
    return np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))


def keep_entries(matrix: sparse.csr_array, kept: np.ndarray) -> sparse.csr_array:
    counts = np.diff(np.concatenate([[0], np.cumsum(kept)])[matrix.indptr])
    return csr_from_counts(counts, matrix.indices[kept], matrix.data[kept], matrix.shape[1])


def reduce_rows(operation: np.ufunc, matrix: sparse.csr_array, empty: float) -> np.ndarray:
    """Reduce each row's stored entries; SciPy's own reductions count the unstored ones as zeros."""
    result = np.full(matrix.shape[0], empty, dtype=np.float64)
    filled = np.diff(matrix.indptr) > 0
    result[filled] = operation.reduceat(matrix.data, matrix.indptr[:-1][filled])
    return result


def stack_rows(pieces: Iterable[sparse.csr_array]) -> sparse.csr_array:
    """Stack CSR pieces, and refuse as soon as the result is seen not to fit."""
    kept, entries, checked = [], 0, 0
    for piece in pieces:
        kept.append(piece)
        entries += piece.nnz
        if entries > 1.2 * checked:
            require_pairs(entries)
            checked = entries
    return kept[0] if len(kept) == 1 else sparse.vstack(kept, format="csr")


class Geometry(ABC):
    """An M x N distortion. Forbidden pairs are +inf in dense blocks and unstored in sparse ones."""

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
        """Return the arrays and values that define the distortion, for hashing."""

    @abstractmethod
    def describe(self) -> str: ...

    def reduced(self, weights: np.ndarray) -> Reduction:
        rows = weighted_rows(weights)
        return Reduction(self if isinstance(rows, slice) else self.select(rows, slice(None)), rows, slice(None))

    @cached_property
    def row_minima(self) -> np.ndarray:
        return self._row_minima()

    def _row_minima(self) -> np.ndarray:
        return np.concatenate([self.block(rows).min(axis=1) for rows in row_blocks(*self.shape)])

    def column_costs(self, weights: np.ndarray) -> np.ndarray:
        """Return the mean distortion of always sending each column."""
        costs = np.zeros(self.shape[1])
        for rows in row_blocks(*self.shape):
            used = weights[rows] > 0
            costs += weights[rows][used] @ self.block(rows)[used]
        return costs

    def within(self, ceiling: np.ndarray) -> sparse.csr_array:
        """Return the allowed pairs whose distortion is at most their row's ceiling."""

        def piece(rows: slice) -> sparse.csr_array:
            block = self.block(rows)
            kept = (block <= ceiling[rows, None]) & (block < np.inf)
            return csr_from_counts(kept.sum(axis=1), kept.nonzero()[1], block[kept], self.shape[1])

        return stack_rows(map(piece, row_blocks(*self.shape)))

    def nearest(self) -> sparse.csr_array:
        """Return the pairs that attain their row's least distortion."""
        return self.within(self.row_minima + ROUNDING * np.abs(self.row_minima))

    def __getstate__(self) -> dict[str, Any]:
        # What can be recomputed does not travel.
        return {name: value for name, value in vars(self).items() if not hasattr(type(self), name)}
