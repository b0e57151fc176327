"""Ranges of indices, and CSR matrices whose stored zeros count."""

import math
from collections.abc import Iterable, Iterator

import numpy as np
from scipy import sparse

from largecommot.base.resources import require_memory
from largecommot.base.threads import blockwise

# Two megabytes of float64, so that a block stays in the processor's cache.
BLOCK_ENTRIES = 1 << 18
# A value and an index for the matrix, and as much again for each of three temporaries.
BYTES_PER_PAIR = 48


def ascending(values: np.ndarray, strictly: bool = False) -> bool:
    compare = np.greater if strictly else np.greater_equal
    later = values[1:]
    return all(blockwise(lambda part: compare(later[part], values[part]).all(), later))


def sorting_order(values: np.ndarray) -> np.ndarray | slice:
    return slice(None) if ascending(values) else np.argsort(values, kind="stable")


def expand_ranges(first: np.ndarray, stop: np.ndarray) -> np.ndarray:
    """Concatenate arange(first[i], stop[i]) over i."""
    counts = stop - first
    return np.arange(counts.sum()) + np.repeat(stop - np.cumsum(counts), counts)


def spaced(points: np.ndarray, spacing: float) -> np.ndarray:
    """Return the first of the sorted points in each interval of this length, and the last point."""
    with np.errstate(over="ignore"):
        count = (points[-1] - points[0]) / spacing + 1
        if 16 * count < len(points):
            firsts = np.searchsorted(points, points[0] + spacing * np.arange(int(count))).clip(max=len(points) - 1)
            return merged(firsts, np.array([len(points) - 1]))
        # Counting from a far outlier would round all the other points into one interval.
        cell = np.floor((points - points[0 if count < 2**40 else len(points) // 2]) / spacing)
    return np.flatnonzero(
        np.concatenate([[True], (cell[1:-1] != cell[:-2]) | np.isinf(cell[1:-1]), [True]])[: len(points)]
    )


def nearest_columns(y: np.ndarray, places: np.ndarray) -> np.ndarray:
    right = np.searchsorted(y, places).clip(max=len(y) - 1)
    left = (right - 1).clip(min=0)
    return np.where(places - y[left] < y[right] - places, left, right)


def bin_labels(bins: np.ndarray) -> np.ndarray:
    """Number the distinct rows. A fixed irrational mix tells them apart as well as sorting would, and far sooner."""
    return np.unique(bins @ np.sqrt(np.arange(bins.shape[1]) + math.pi), return_inverse=True)[1]


def merged(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the sorted union. NumPy's own hashes its input, which is many times slower on sorted indices."""
    both = np.sort(np.concatenate([first, second]), kind="stable")
    return both[np.concatenate([[True], both[1:] != both[:-1]])[: len(both)]]


def row_blocks(rows: int, columns: int, entries: int = BLOCK_ENTRIES) -> Iterator[slice]:
    step = max(1, entries // max(columns, 1))
    return (slice(start, min(start + step, rows)) for start in range(0, rows, step))


def weighted_rows(weights: np.ndarray) -> np.ndarray | slice:
    return slice(None) if all(blockwise(lambda part: weights[part].min() > 0, weights)) else np.flatnonzero(weights > 0)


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
    kept = []
    entries = 0
    checked = 0
    for piece in pieces:
        kept.append(piece)
        entries += piece.nnz
        if entries > 1.2 * checked:
            require_pairs(entries)
            checked = entries
    return kept[0] if len(kept) == 1 else sparse.vstack(kept, format="csr")


def with_values(pattern: sparse.csr_array, values: np.ndarray) -> sparse.csr_array:
    return sparse.csr_array((values, pattern.indices, pattern.indptr), shape=pattern.shape)


def shifted(pairs: sparse.csr_array, minima: np.ndarray) -> sparse.csr_array:
    return with_values(pairs, pairs.data - np.repeat(minima, np.diff(pairs.indptr)))
