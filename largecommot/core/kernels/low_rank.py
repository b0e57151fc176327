"""Column sums on a cube through each axis's leading singular vectors, where the kernel spans many cells.

Their error is absolute and only estimated, so they guide a search and prove nothing.
"""

import numpy as np

from largecommot.base.backend import row_dots
from largecommot.base.threads import blockwise
from largecommot.core.distortions.pairs import row_blocks
from largecommot.core.kernels.kernel import Kernel
from largecommot.core.kernels.sparse_separable import PencilKernel, Sources, runs_of

# Singular values below this share of `tol` are left out. The dual vector adds up to some thousands.
_NEGLIGIBLE = 1e-5
# Beyond this share of an axis's length, a low rank saves nothing.
_MOST_RANK = 0.5
# Outputs that are gathered at a time, so that their temporaries stay in the processor's cache.
_GATHERED = 1024


class LowRankPricing(Kernel):
    """`factors` has for each axis A and B, such that its kernel is about A B'. Sums on a whole cube go to `out`."""

    def __init__(self, exact: PencilKernel, factors: list[tuple[np.ndarray, np.ndarray]], out: np.ndarray) -> None:
        self.exact = exact
        self.shape = exact.shape
        self.error = exact.error
        self.factors = factors
        self.out = out

    def moments(self, values: np.ndarray, order: int, adjoint: bool = False) -> list[np.ndarray]:
        return self.exact.moments(values, order, adjoint)

    def _core(self, weights: np.ndarray) -> np.ndarray:
        """Return the weights' coefficients in the products of the axes' vectors."""
        cells = self.exact.pencils.cells
        first, second, last = (left for left, _ in self.factors)
        sources = Sources(
            np.arange(cells.size) if isinstance(cells.rows, slice) else cells.rows, weights, cells.lengths
        )
        by_pencil = sources.matrix @ last
        planes = runs_of(sources.first)
        by_plane = np.stack([second[sources.second[run]].T @ by_pencil[run] for _, run in planes])
        return np.tensordot(first[[number for number, _ in planes]], by_plane, (0, 0))

    def apply_adjoint(self, weights: np.ndarray) -> np.ndarray:
        first, second, last = (right for _, right in self.factors)
        by_pencil = (second @ np.tensordot(first, self._core(weights), 1)).reshape(-1, last.shape[1])
        columns = self.exact.pencils.cells.columns
        if isinstance(columns, slice):
            table = self.out.reshape(len(by_pencil), -1)
            blockwise(lambda part: np.matmul(by_pencil[part], last.T, out=table[part]).size, table, len(last))
            return self.out
        pencils, heights = np.divmod(columns, len(last))
        parts = row_blocks(len(columns), 1, _GATHERED)
        return np.concatenate([row_dots(by_pencil[pencils[part]], last[heights[part]]) for part in parts])


class Pricer:
    """Turns the kernels of one cube into quicker ones. Each of their sums on the whole cube overwrites the last."""

    def __init__(self, size: int) -> None:
        # The first write to so many pages costs as much as the product, so they are used again.
        self._sums = np.empty(size)
        self._latest: tuple[PencilKernel, Kernel] | None = None

    def __call__(self, exact: PencilKernel, tol: float) -> Kernel:
        if self._latest is None or self._latest[0] is not exact:
            self._latest = exact, self._factored(exact, tol)
        return self._latest[1]

    def _factored(self, exact: PencilKernel, tol: float) -> Kernel:
        factors: list[tuple[np.ndarray, np.ndarray]] = []
        for entries, *_ in exact.axes:
            if factors and np.array_equal(entries, exact.axes[0][0]):
                factors.append(factors[0])
                continue
            left, values, right = np.linalg.svd(entries)
            rank = np.count_nonzero(values > _NEGLIGIBLE * tol)
            if rank > _MOST_RANK * len(values):
                return exact
            factors.append((left[:, :rank] * values[:rank], np.ascontiguousarray(right[:rank].T)))
        return LowRankPricing(exact, factors, self._sums)
