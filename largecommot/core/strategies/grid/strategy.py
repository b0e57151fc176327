"""A grid: one line's kernel per axis, and a coarser grid to stand in for a fine one."""

from functools import cached_property

import numpy as np

from largecommot.base.backend import Array, to_host
from largecommot.core.distortions.cells import Cells
from largecommot.core.distortions.grid import Grid
from largecommot.core.distortions.line import Line
from largecommot.core.distortions.metrics import Absolute, Hamming, Metric, Squared
from largecommot.core.kernels.budget import Budget
from largecommot.core.kernels.kernel import Kernel, KernelFactory
from largecommot.core.kernels.separable import grid_kernel
from largecommot.core.strategies import strategy as strategy
from largecommot.core.strategies.grid.blur_search import BlurSearch, EvenCells, even_cells
from largecommot.core.strategies.grid.coarsening import LEVELS, coarse_grid
from largecommot.core.strategies.grid.dual_repair import grid_shrinker
from largecommot.core.strategies.line.absolute import AbsoluteLine
from largecommot.core.strategies.line.squared import SquaredLine
from largecommot.core.strategies.line.strategy import HammingLine, LineStrategy
from largecommot.core.strategies.points.search import PointSearch
from largecommot.core.strategies.points.strategy import CloudStrategy
from largecommot.core.strategies.search import AtomSearch
from largecommot.core.strategies.strategy import Attempt, CoarseProblem, Shrinker, Strategy, entropy_exceeds
from largecommot.core.strategies.support_kind import SupportKind, outlook_on_grid

_LINES: dict[Metric, type[LineStrategy]] = {Squared(): SquaredLine, Absolute(): AbsoluteLine, Hamming(): HammingLine}


def line_strategy(line: Line, budget: Budget) -> LineStrategy:
    """A metric with a limit equals none of the keys, and gets the plain band."""
    return _LINES.get(line.metric, LineStrategy)(line, budget)


class GridStrategy(Strategy):
    geometry: Grid
    newton_on_device = False
    costly_moments = True

    @cached_property
    def _axes(self) -> list[LineStrategy]:
        return [line_strategy(axis, self.budget) for axis in self.geometry.axes]

    def _large_kernels(self, newton: bool, batch: int) -> KernelFactory:
        cells = max(self.geometry.shape)
        axes = [axis.kernels(batch=max(2, cells // max(axis.geometry.shape))) for axis in self._axes]
        return lambda slope: grid_kernel([axis(slope) for axis in axes])

    def gains_from_gpu(self) -> bool:
        return max(self.geometry.shape) >= strategy.GPU_CELLS

    def surely_reaches(self, weights: np.ndarray, rate: float) -> bool:
        return all(axis.lossless for axis in self._axes) and entropy_exceeds(weights, rate)

    def support_kind(self, weights: np.ndarray) -> SupportKind:
        grid = self.geometry
        if grid.metric != Squared() or grid.dimensions > 3:
            return SupportKind.UNKNOWN
        return outlook_on_grid(weights.reshape(grid.source_shape))

    @cached_property
    def _even_cells(self) -> EvenCells | None:
        return even_cells(self.geometry.axes, self.budget.device)

    def atom_search(self, weights: np.ndarray, slope: float) -> AtomSearch:
        if self._even_cells is not None and self._even_cells.suit(slope):
            return BlurSearch(weights, self.geometry, self._even_cells)
        return PointSearch(weights, self.geometry, [axis.y for axis in self.geometry.axes])

    def dual_repair(self, kernel: Kernel, slope: float, weights: Array) -> Shrinker:
        grid = self.geometry
        outputs = [axis.y for axis in grid.axes]
        if (
            slope == 0
            or not grid.metric.power
            or any(np.diff(y).max(initial=0) * len(y) > 3 * np.ptp(y) for y in outputs)
        ):
            return super().dual_repair(kernel, slope, weights)
        letters = [axis.x for axis in grid.axes]
        return grid_shrinker(Cells(outputs, grid.metric), slope, weights, letters)

    def on_columns(self, active: np.ndarray, budget: Budget) -> Strategy:
        return CloudStrategy(self.geometry.select(slice(None), active), budget)

    def coarse_problem(self, weights: Array, attempt: Attempt) -> CoarseProblem | None:
        if attempt.level >= LEVELS or self.geometry.metric != Squared():
            return None
        coarse = coarse_grid(self.geometry, attempt.slope, attempt.tol / 4**attempt.level, weights)
        if coarse is None:
            return None
        return CoarseProblem(
            name="coarse grid",
            weights=to_host(coarse.weights(weights)),
            strategy=GridStrategy(coarse.grid, self.budget),
            restrict=coarse.gathered,
            lift=coarse.spread,
            refine=coarse.refined,
        )
