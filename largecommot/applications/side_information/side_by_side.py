"""One distortion for every value of the side information, without a copy for each.

Letters and outputs are pairs whose second part is the side, in C order, and no output may change the side. So the
kernel is the matrix's own, applied to a column for each side.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse

from largecommot.base.backend import Array
from largecommot.base.resources import require_memory
from largecommot.base.stored import stored
from largecommot.core.distortions.geometry import Geometry, Reduction
from largecommot.core.distortions.matrices import DenseMatrix, checked_sparse
from largecommot.core.distortions.pairs import csr_from_counts, stack_rows
from largecommot.core.kernels.budget import Budget
from largecommot.core.kernels.kernel import Kernel, KernelFactory
from largecommot.core.kernels.tiles import dense_tiling
from largecommot.core.strategies.registry import STRATEGIES
from largecommot.core.strategies.strategy import Strategy

# Up to this many pairs they are listed, since Newton's method can then use the sparse matrix.
_LISTED_PAIRS = 1 << 24


def side_by_side(matrix: np.ndarray, sides: int) -> Geometry:
    if matrix.size * sides > _LISTED_PAIRS:
        return SideBySide(DenseMatrix(matrix), sides)
    rows, columns = (np.add.outer(places * sides, np.arange(sides)).ravel() for places in np.indices(matrix.shape))
    shape = matrix.shape[0] * sides, matrix.shape[1] * sides
    return checked_sparse(sparse.coo_array((np.repeat(matrix, sides), (rows, columns)), shape=shape))


@stored("side-by-side")
class SideBySide(Geometry):
    def __init__(self, matrix: DenseMatrix, sides: int) -> None:
        self.matrix = matrix
        self.sides = sides

    @property
    def shape(self) -> tuple[int, int]:
        return self.matrix.shape[0] * self.sides, self.matrix.shape[1] * self.sides

    def _pairs(self, part: np.ndarray | slice, axis: int) -> tuple[np.ndarray, np.ndarray]:
        numbers = np.arange(*part.indices(self.shape[axis])) if isinstance(part, slice) else part
        return np.divmod(numbers, self.sides)

    def select(self, rows: np.ndarray | slice, columns: np.ndarray | slice) -> DenseMatrix:
        letters, letter_sides = self._pairs(rows, 0)
        outputs, output_sides = self._pairs(columns, 1)
        require_memory(17.0 * len(letters) * len(outputs), "The distortions with side information", "Merge values.")
        block = self.matrix.distortion[np.ix_(letters, outputs)]
        block[letter_sides[:, None] != output_sides] = np.inf
        return DenseMatrix(block)

    def block(self, rows: np.ndarray | slice) -> np.ndarray:
        return self.select(rows, slice(None)).distortion

    def reduced(self, weights: np.ndarray) -> Reduction:
        """Letters without weight stay, or the shape would be lost."""
        return Reduction(self, slice(None), slice(None))

    def rescaled(self, exponent: int) -> "SideBySide":
        return SideBySide(DenseMatrix(np.ldexp(self.matrix.distortion, exponent)), self.sides)

    def _row_minima(self) -> np.ndarray:
        return np.repeat(self.matrix.row_minima, self.sides)

    def _span(self) -> float:
        return self.matrix.span

    def column_costs(self, weights: np.ndarray) -> np.ndarray:
        table = weights.reshape(-1, self.sides)
        costs = np.full((self.matrix.shape[1], self.sides), np.inf)
        if len(used := np.flatnonzero(table.any(axis=0))) == 1:
            costs[:, used[0]] = self.matrix.column_costs(table[:, used[0]])
        return costs.ravel()

    def _by_letter(self, ceiling: np.ndarray) -> Iterator[sparse.csr_array]:
        for distortions, own in zip(self.matrix.distortion, ceiling.reshape(-1, self.sides), strict=True):
            kept = (distortions <= own[:, None]) & (distortions < np.inf)
            sides, outputs = kept.nonzero()
            yield csr_from_counts(kept.sum(axis=1), outputs * self.sides + sides, distortions[outputs], self.shape[1])

    def within(self, ceiling: np.ndarray) -> sparse.csr_array:
        return stack_rows(self._by_letter(ceiling))

    def identity(self) -> list[Any]:
        """It is that of the same pairs when they are listed, a letter at a time."""
        counts = np.repeat((self.matrix.distortion < np.inf).sum(axis=1), self.sides)
        shape = (int(counts.sum()),)
        everything = np.full(self.shape[0], np.inf)
        columns = (piece.indices.astype(np.int64) for piece in self._by_letter(everything))
        values = (piece.data for piece in self._by_letter(everything))
        return ["sparse", self.shape, np.append(0, np.cumsum(counts)), shape, columns, shape, values]

    def describe(self) -> str:
        pairs = self.sides * np.count_nonzero(self.matrix.distortion < np.inf)
        return "{:,} x {:,} sparse distortion matrix with {:,} pairs".format(*self.shape, pairs)


class _EachSide(Kernel):
    def __init__(self, kernel: Kernel, sides: int) -> None:
        self.kernel = kernel
        self.sides = sides
        self.shape = kernel.shape[0] * sides, kernel.shape[1] * sides
        self.error = kernel.error

    def moments(self, values: Array, order: int, adjoint: bool = False) -> list[Array]:
        return [term.ravel() for term in self.kernel.moments(values.reshape(-1, self.sides), order, adjoint)]


class _SideBySideStrategy(Strategy):
    geometry: SideBySide

    def kernels(self, *, newton: bool = False, batch: int = 1) -> KernelFactory:
        by_slope = dense_tiling(self.geometry.matrix, self.budget)
        return lambda slope: _EachSide(by_slope(slope), self.geometry.sides)

    def surely_reaches(self, weights: np.ndarray, rate: float) -> bool:
        return False

    def on_columns(self, active: np.ndarray, budget: Budget) -> Strategy:
        return Strategy(self.geometry.select(slice(None), active), budget)


STRATEGIES[SideBySide] = _SideBySideStrategy
