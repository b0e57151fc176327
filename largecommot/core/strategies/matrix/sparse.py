"""Distortions that are listed entry by entry."""

import math

import numpy as np

from largecommot.core.distortions.geometry import Geometry
from largecommot.core.distortions.matrices import SparseMatrix
from largecommot.core.distortions.pairs import shifted
from largecommot.core.kernels.budget import Budget
from largecommot.core.kernels.cuda import fused
from largecommot.core.kernels.kernel import FLUSHED, TRUNCATED, KernelFactory
from largecommot.core.kernels.sparse import SparsePairs, bandwidth
from largecommot.core.kernels.tiles import dense_tiling
from largecommot.core.strategies import strategy as strategy
from largecommot.core.strategies.strategy import Strategy


def sparse_kernels(geometry: Geometry, allowance: float, budget: Budget) -> KernelFactory:
    """Return the kernels on the pairs that lie within `allowance` of their row's least distortion."""
    distortion = shifted(geometry.within(geometry.row_minima + allowance), geometry.row_minima)
    error = TRUNCATED if allowance < math.inf else FLUSHED
    device = budget.device
    return fused.StoredPairs(distortion, error, device) if device.is_gpu else SparsePairs(distortion, error)


class SparseStrategy(Strategy):
    geometry: SparseMatrix
    newton_on_device = False

    @property
    def _fairly_full(self) -> bool:
        """Sparse Hessians are so much slower per entry that Newton's method treats such a matrix as dense."""
        return 10 * self.geometry.distortion.nnz > math.prod(self.geometry.shape)

    def kernels(self, *, newton: bool = False, batch: int = 1) -> KernelFactory:
        if newton and self._fairly_full:
            return dense_tiling(self.geometry, self.budget)
        return sparse_kernels(self.geometry, math.inf, self.budget)

    def gains_from_gpu(self) -> bool:
        return self.geometry.distortion.nnz >= strategy.GPU_PAIRS

    def step_cost(self) -> float:
        if self._fairly_full:
            return super().step_cost()
        pairs = self.geometry.distortion
        columns = self.geometry.shape[1]
        counts = np.diff(pairs.indptr).astype(float)
        band = bandwidth(pairs)
        return 50 * float(counts @ counts) + columns * min(band, columns / 3) * band

    def surely_reaches(self, weights: np.ndarray, rate: float) -> bool:
        return math.prod(self.geometry.shape) <= strategy.SMALL_PAIRS and super().surely_reaches(weights, rate)

    def first_columns(self, slope: float, tol: float) -> np.ndarray:
        return np.arange(self.geometry.shape[1])
