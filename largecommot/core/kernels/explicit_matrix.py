"""Kernels of a stored matrix for a marginal that uses few of its columns."""

import numpy as np

from largecommot.base.threads import threaded_map
from largecommot.core.distortions.matrices import DenseMatrix
from largecommot.core.distortions.pairs import row_blocks
from largecommot.core.kernels.kernel import Kernel
from largecommot.core.kernels.tiles import TILE_ENTRIES, block_moments

# Single precision has no subnormal numbers above exp(-_SINGLE_DEPTH), even times a small factor.
_SINGLE_DEPTH = 50.0
# The rows whose terms are added up in single precision.
_SINGLE_ROWS = 8


class Strips:
    """Some columns of a matrix, each as a row, less the least distortions. Those of the last call are kept."""

    def __init__(self, matrix: DenseMatrix) -> None:
        self.matrix = matrix
        self._columns = np.arange(0)
        self._strips = np.empty((0, matrix.shape[0]))

    def __call__(self, columns: np.ndarray) -> np.ndarray:
        """The columns ascend. The caller must not change the result."""
        if not np.array_equal(columns, self._columns):
            known = np.isin(columns, self._columns)
            strips = np.empty((len(columns), self.matrix.shape[0]))
            strips[known] = self._strips[np.searchsorted(self._columns, columns[known])]
            strips[~known] = self.matrix.distortion.take(columns[~known], axis=1).T - self.matrix.row_minima
            self._columns = columns
            self._strips = strips
        return self._strips


class FewColumnsKernel(Kernel):
    """As `whole`, but a product with a marginal that is mostly zeros visits only the columns in use."""

    def __init__(self, whole: Kernel, strips: Strips, slope: float) -> None:
        self.whole = whole
        self.strips = strips
        self.slope = slope
        self.shape = whole.shape
        self.error = whole.error
        self.visits = whole.visits

    def moments(self, values: np.ndarray, order: int, adjoint: bool = False) -> list[np.ndarray]:
        if adjoint or values.ndim > 1 or 4 * len(used := np.flatnonzero(values)) > len(values):
            return self.whole.moments(values, order, adjoint)
        strips = self.strips(used)
        sums = np.zeros((order + 1, self.shape[0]))
        for part in row_blocks(len(used), self.shape[0], TILE_ENTRIES):
            sums += list(block_moments(strips[part], values[used[part]], self.slope, order))
        return list(sums)


class PricingKernel(FewColumnsKernel):
    """Its column sums are in single precision, at a third of the cost. They guide a search, and prove nothing."""

    def apply_adjoint(self, weights: np.ndarray) -> np.ndarray:
        matrix = self.strips.matrix
        factors = np.clip(weights, 1e-15, 1e30).astype(np.float32)

        floor = np.full(self.shape[1], -_SINGLE_DEPTH, np.float32)

        def sums(task: slice) -> np.ndarray:
            total = np.zeros(self.shape[1])
            entries = np.empty((_SINGLE_ROWS, self.shape[1]), np.float32)
            for start in range(task.start, task.stop, _SINGLE_ROWS):
                rows = slice(start, min(start + _SINGLE_ROWS, task.stop))
                own = entries[: rows.stop - start]
                block = matrix.excesses(rows) if matrix.shifted else matrix.distortion[rows]
                with np.errstate(over="ignore"):
                    np.multiply(block, -self.slope, out=own, casting="same_kind")
                np.exp(np.maximum(own, floor, out=own), out=own)
                total += factors[rows] @ own
            return total

        return np.sum(list(threaded_map(sums, list(row_blocks(self.shape[0], 1, 128 * _SINGLE_ROWS)))), axis=0)
