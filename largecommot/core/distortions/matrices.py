"""Distortions that are listed entry by entry."""

from typing import Any

import numpy as np
from scipy import sparse

from largecommot.base.checks import real_array, refuse_bad_distortion
from largecommot.base.errors import InputError
from largecommot.base.resources import require_memory
from largecommot.base.stored import stored
from largecommot.core.distortions.geometry import Geometry
from largecommot.core.distortions.pairs import entry_rows, keep_entries, reduce_rows, shifted, with_values


@stored("dense-matrix")
class DenseMatrix(Geometry):
    dense = True

    def __init__(self, distortion: np.ndarray) -> None:
        self.distortion = distortion

    @property
    def shape(self) -> tuple[int, int]:
        return self.distortion.shape[0], self.distortion.shape[1]

    def block(self, rows: np.ndarray | slice) -> np.ndarray:
        return self.distortion[rows]

    def select(self, rows: np.ndarray | slice, columns: np.ndarray | slice) -> "DenseMatrix":
        if not isinstance(rows, slice):
            require_memory(8 * len(rows) * self.shape[1], "A copy of the rows in use", "Use a smaller matrix.")
        return DenseMatrix(self.distortion[rows][:, columns])

    def identity(self) -> list[Any]:
        return ["matrix", self.distortion]

    def describe(self) -> str:
        return "{:,} x {:,} distortion matrix".format(*self.shape)


@stored("sparse-matrix")
class SparseMatrix(Geometry):
    """Canonical CSR with finite entries. Unstored pairs are forbidden."""

    def __init__(self, distortion: sparse.csr_array) -> None:
        self.distortion = distortion

    @property
    def shape(self) -> tuple[int, int]:
        return self.distortion.shape

    def block(self, rows: np.ndarray | slice) -> np.ndarray:
        stored = self.distortion[rows]
        block = np.full(stored.shape, np.inf)
        block[entry_rows(stored), stored.indices] = stored.data
        return block

    def select(self, rows: np.ndarray | slice, columns: np.ndarray | slice) -> "SparseMatrix":
        return SparseMatrix(self.distortion[rows][:, columns])

    def _row_minima(self) -> np.ndarray:
        return reduce_rows(np.minimum, self.distortion, np.inf)

    def rescaled(self, exponent: int) -> "SparseMatrix":
        return SparseMatrix(with_values(self.distortion, np.ldexp(self.distortion.data, exponent)))

    def _span(self) -> float:
        return float(shifted(self.distortion, self.row_minima).data.max(initial=0))

    def column_costs(self, weights: np.ndarray) -> np.ndarray:
        used = self.distortion[weights > 0]
        complete = np.bincount(used.indices, minlength=self.shape[1]) == used.shape[0]
        return np.where(complete, weights @ shifted(self.distortion, self.row_minima), np.inf)

    def within(self, ceiling: np.ndarray) -> sparse.csr_array:
        return keep_entries(self.distortion, self.distortion.data <= ceiling[entry_rows(self.distortion)])

    def identity(self) -> list[Any]:
        matrix = self.distortion
        return ["sparse", self.shape, matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64), matrix.data]

    def describe(self) -> str:
        return "{:,} x {:,} sparse distortion matrix with {:,} pairs".format(*self.shape, self.distortion.nnz)


def checked_dense(distortion: Any) -> DenseMatrix:
    matrix = real_array("distortion", distortion)
    if matrix.ndim != 2:
        raise InputError(f"distortion has shape {matrix.shape}. Give a matrix with one row per source letter.")
    if not matrix.min() > -np.inf:
        row, column = divmod(int(np.argmin(matrix > -np.inf)), matrix.shape[1])
        raise refuse_bad_distortion("distortion", row, column, matrix[row, column])
    return DenseMatrix(matrix)


def checked_sparse(distortion: Any) -> SparseMatrix:
    if not sparse.issparse(distortion):
        raise InputError("distortion is not a SciPy sparse matrix. Use Problem.from_matrix for a dense one.")
    if distortion.ndim != 2 or 0 in distortion.shape or distortion.dtype.kind not in "biuf":
        raise InputError(
            f"distortion is {distortion.dtype} of shape {distortion.shape}. Give a real matrix with one row per letter."
        )
    require_memory(
        40 * (distortion.nnz + sum(distortion.shape)), "The sparse distortion", "Drop the unused rows and columns."
    )
    matrix = sparse.csr_array(_stored_pairs(distortion))
    matrix.sum_duplicates()
    bad = ~(matrix.data > -np.inf)
    if bad.any():
        at = int(np.argmax(bad))
        raise refuse_bad_distortion("distortion", entry_rows(matrix)[at], matrix.indices[at], matrix.data[at])
    return SparseMatrix(keep_entries(matrix, matrix.data < np.inf))


def _stored_pairs(distortion: Any) -> sparse.coo_array:
    """Return a float64 copy with every stored zero: SciPy drops those when it converts the diagonal format."""
    if distortion.format == "dia":
        places = np.arange(1.0, distortion.data.size + 1).reshape(distortion.data.shape)
        pairs = sparse.dia_array((places, distortion.offsets), shape=distortion.shape).tocoo()
        values = distortion.data.ravel()[pairs.data.astype(np.int64) - 1]
    else:
        pairs = distortion.tocoo()
        values = pairs.data
    return sparse.coo_array((values.astype(np.float64), pairs.coords), shape=distortion.shape)
