"""Column sums on a cube through each axis's leading singular vectors, where the kernel spans many cells.

Their error is absolute and only estimated, so they guide a search and prove nothing.
"""

import numpy as np

from largecommot.base.backend import row_dots
from largecommot.base.threads import blockwise
from largecommot.core.distortions.pairs import merged, nearest_columns, row_blocks
from largecommot.core.kernels.kernel import Kernel
from largecommot.core.kernels.sparse_separable import PencilKernel, Sources, runs_of

# Singular values below this share of `tol` are left out. The dual vector adds up to some thousands.
_NEGLIGIBLE = 1e-5
# Beyond this share of an axis's length, a low rank saves nothing.
_MOST_RANK = 0.5
# Outputs that are gathered at a time, so that their temporaries stay in the processor's cache.
_GATHERED = 1024
# c is first looked at in every so many cells along each axis. A kernel of low rank is wider than that.
_STRIDE = 4
# Around those cells in which c is below this, it cannot reach 1.
_LOW = 0.6


class CubeTable:
    """Values on a whole cube, which are zero outside the `live` pencils.

    The first write to so many pages costs as much as a product, so each set of values overwrites the last.
    """

    def __init__(self, size: int) -> None:
        self.values = np.zeros(size)
        self.live = np.arange(0)

    def fill(self, live: np.ndarray, by_pencil: np.ndarray, last_axis: np.ndarray) -> float:
        """Return the largest value."""
        rows = self.values.reshape(-1, len(last_axis))
        rows[np.setdiff1d(self.live, live, assume_unique=True)] = 0
        self.live = live

        def fill_part(part: slice) -> float:
            rows[live[part]] = values = by_pencil[part] @ last_axis.T
            return values.max(initial=0)

        return float(max(blockwise(fill_part, live, len(last_axis)), default=0))


class LowRankPricing(Kernel):
    """`factors` has for each axis A and B, such that its kernel is about A B'. Sums on a whole cube go to `table`."""

    def __init__(self, exact: PencilKernel, factors: list[tuple[np.ndarray, np.ndarray]], table: CubeTable) -> None:
        self.exact = exact
        self.shape = exact.shape
        self.error = exact.error
        self.factors = factors
        self.table = table

    def moments(self, values: np.ndarray, order: int, adjoint: bool = False) -> list[np.ndarray]:
        return self.exact.moments(values, order, adjoint)

    def moments_of_atoms(self, columns: np.ndarray, masses: np.ndarray) -> list[np.ndarray] | None:
        return self.exact.moments_of_atoms(columns, masses)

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

    def column_sums(
        self, weights: np.ndarray, inverse_dual: np.ndarray, keep: bool = True
    ) -> tuple[np.ndarray, float, float]:
        """On a whole cube, the pencils in which c stays far below 1 are left at zero."""
        dual = weights / inverse_dual
        first, second, last = (right for _, right in self.factors)
        by_plane = np.tensordot(first, self._core(dual), 1)
        columns = self.exact.pencils.cells.columns
        if isinstance(columns, slice):
            is_live = _live_pencils(by_plane, second, last)
            by_pencil = np.concatenate([second[own] @ plane for own, plane in zip(is_live, by_plane, strict=True)])
            return self.table.values, self.table.fill(np.flatnonzero(is_live), by_pencil, last), float(dual.sum())
        by_pencil = (second @ by_plane).reshape(-1, last.shape[1])
        pencils, heights = np.divmod(columns, len(last))
        parts = row_blocks(len(columns), 1, _GATHERED)
        sums = np.concatenate([row_dots(by_pencil[pencils[part]], last[heights[part]]) for part in parts])
        return sums, float(sums.max()), float(dual.sum())


def _live_pencils(by_plane: np.ndarray, second: np.ndarray, last: np.ndarray) -> np.ndarray:
    """Say for each pencil whether c is high anywhere in the nearest of a sparser set."""
    lengths = len(by_plane), len(second), len(last)
    seen = [merged(np.arange(0, length, _STRIDE), np.array([length - 1])) for length in lengths]
    high = (second[seen[1]] @ by_plane[seen[0]] @ last[seen[2]].T).max(axis=2) > _LOW
    return high[np.ix_(*(nearest_columns(own, np.arange(own[-1] + 1)) for own in seen[:2]))]


class Pricer:
    """Turns the kernels of one cube into quicker ones. Each of their sums on the whole cube overwrites the last."""

    def __init__(self, size: int) -> None:
        self.table = CubeTable(size)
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
        return LowRankPricing(exact, factors, self.table)
