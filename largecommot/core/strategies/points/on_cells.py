"""Scattered points that are cells of a grid, such as colours, whose kernel is then separable."""

import math
from functools import cached_property

from largecommot.core.distortions.cells import cells_under_points
from largecommot.core.distortions.metrics import Squared
from largecommot.core.kernels.kernel import KernelFactory
from largecommot.core.strategies.cells.strategy import CellStrategy
from largecommot.core.strategies.points.strategy import CloudStrategy
from largecommot.core.strategies.strategy import Strategy

# From this many pairs on, a pass over a grid that holds the points beats a visit to them.
_MANY_PAIRS = 30_000_000


class CloudOnCells(CloudStrategy):
    @cached_property
    def _as_cells(self) -> Strategy | None:
        cloud = self.geometry
        if cloud.metric != Squared() or not 2 <= cloud.dimensions <= 3 or math.prod(cloud.shape) < _MANY_PAIRS:
            return None
        cells = cells_under_points(cloud.x, cloud.y, Squared())
        return None if cells is None else CellStrategy(cells, self.budget)

    def _large_kernels(self, newton: bool, batch: int) -> KernelFactory:
        if newton or self._as_cells is None:
            return super()._large_kernels(newton, batch)
        return self._as_cells.kernels()
