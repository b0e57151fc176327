"""Scattered points: sparse under a narrow kernel, and factored or dense under a wide one."""

import math
from functools import cached_property

import numpy as np

from largecommot.core.distortions.cloud import Cloud
from largecommot.core.distortions.differences import DifferenceMetric, Quadratic
from largecommot.core.distortions.metrics import NamedMetric, Squared
from largecommot.core.distortions.near import Least
from largecommot.core.distortions.pairs import BYTES_PER_PAIR
from largecommot.core.kernels.budget import LITTLE, MOST
from largecommot.core.kernels.cuda import fused
from largecommot.core.kernels.gridding import gridding
from largecommot.core.kernels.kernel import SLOPE_MARGIN, KernelFactory, Rebuilt, allowance
from largecommot.core.kernels.tiles import dense_tiling, near_tiling
from largecommot.core.strategies.matrix.sparse import sparse_kernels
from largecommot.core.strategies.points.search import PointSearch
from largecommot.core.strategies.search import AtomSearch
from largecommot.core.strategies.strategy import Strategy
from largecommot.core.strategies.support_kind import SupportKind

# Transformed points round. Within this many nats of each other, that moves an exponent by under 1e-12.
_WHITENED_SPAN = 1e5


class CloudStrategy(Strategy):
    geometry: Cloud
    newton_on_device = False

    def gains_from_gpu(self) -> bool:
        # A user's function runs on the host.
        return isinstance(self.geometry.metric, NamedMetric) and super().gains_from_gpu()

    def surely_reaches(self, weights: np.ndarray, rate: float) -> bool:
        return not self.geometry.searchable and super().surely_reaches(weights, rate)

    def support_kind(self, weights: np.ndarray) -> SupportKind:
        cloud = self.geometry
        known = isinstance(cloud.metric, Squared | DifferenceMetric) and not cloud.metric.limited
        return SupportKind.ATOMS if known and cloud.dimensions <= 3 else SupportKind.UNKNOWN

    def atom_search(self, weights: np.ndarray, slope: float) -> AtomSearch:
        return PointSearch(weights, self.geometry, self.geometry.y)

    def _all_pairs(self) -> KernelFactory:
        cloud = self.geometry
        device = self.budget.device
        fusable = device.is_gpu and isinstance(cloud.metric, NamedMetric)
        return fused.PointBlocks(cloud, device) if fusable else dense_tiling(cloud, self.budget)

    @cached_property
    def _whitened(self) -> Cloud | None:
        """A quadratic form is squared error between transformed points."""
        cloud = self.geometry
        metric = cloud.metric
        if not isinstance(metric, Quadratic) or metric.limited or metric.exponent or not metric.root.any():
            return None
        root = metric.root[metric.root.any(axis=1)]
        whitened = Cloud((cloud.x - cloud.y[0]) @ root.T, (cloud.y - cloud.y[0]) @ root.T, Squared())
        whitened.row_minima = cloud.row_minima
        return whitened if whitened.dimensions > 1 else None

    def difference_kernels(self, slope: float, least: Least | None = None) -> tuple[KernelFactory, float, float]:
        """Return kernels, and the range of slopes that they serve. `least` replaces the metric's own bound."""
        cloud = self.geometry
        low = slope / 1.2
        high = 2 * slope
        whitened = self._whitened
        if whitened is not None and high * whitened.span < _WHITENED_SPAN:
            return CloudStrategy(whitened, self.budget).kernels(), 0.0, _WHITENED_SPAN / (whitened.span or 1)
        if self.budget.device.is_gpu:
            return dense_tiling(cloud, self.budget), 0.0, math.inf
        return near_tiling(cloud, allowance(low), self.budget, least), low, high

    def _large_kernels(self, newton: bool, batch: int) -> KernelFactory:
        cloud = self.geometry
        budget = self.budget
        if isinstance(cloud.metric, DifferenceMetric) and not (newton or cloud.own_function):
            return Rebuilt(self.difference_kernels)
        if not cloud.searchable:
            return self._all_pairs()
        factorable = cloud.metric == Squared() and not newton

        def build(slope: float) -> tuple[KernelFactory, float, float]:
            low = slope / SLOPE_MARGIN
            high = slope * SLOPE_MARGIN
            pairs = cloud.estimate_pairs(cloud.row_minima + allowance(low))
            every = math.prod(cloud.shape)
            # Sparse products run several times slower per entry than dense ones, and sparse Hessians far slower.
            sparse_enough = pairs * (30 if newton else 5) < every and budget.allows(BYTES_PER_PAIR * pairs, MOST)
            # In entries of a dense product that stays in the cache. Larger ones wait for memory and for exponentials.
            cost = 4 * pairs if sparse_enough else every * (1 if 24 * every <= LITTLE else 3)
            if factorable and (factors := gridding(points=cloud, low=low, high=high, most_cost=cost, budget=budget)):
                return factors, low, high
            if sparse_enough:
                return sparse_kernels(cloud, allowance(low), budget), low, 1.5 * slope
            return self._all_pairs(), 0.0, 2 * slope

        return Rebuilt(build)
