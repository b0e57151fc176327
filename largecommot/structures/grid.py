"""A grid: one line's kernel per axis, and a coarser grid to stand in for a fine one."""

from functools import cached_property

import numpy as np

from largecommot.base.backend import Array, to_host
from largecommot.geometry.cells import Cells
from largecommot.geometry.grid import Grid
from largecommot.geometry.line import Line
from largecommot.geometry.metrics import Absolute, Hamming, Metric, Squared
from largecommot.kernels.budget import Budget
from largecommot.kernels.kernel import Family, Kernel
from largecommot.kernels.separable import grid_kernel
from largecommot.structures import structure
from largecommot.structures.absolute_line import AbsoluteLine
from largecommot.structures.cloud import CloudStructure
from largecommot.structures.coarsening import LEVELS, coarse_grid
from largecommot.structures.grid_repair import grid_shrinker
from largecommot.structures.line import HammingLine, LineStructure
from largecommot.structures.outlook import Outlook, outlook_on_grid
from largecommot.structures.point_search import PointSearch
from largecommot.structures.search import AtomSearch
from largecommot.structures.squared_line import SquaredLine
from largecommot.structures.structure import Attempt, CoarseProblem, Shrinker, Structure, entropy_exceeds

_LINES: dict[Metric, type[LineStructure]] = {Squared(): SquaredLine, Absolute(): AbsoluteLine, Hamming(): HammingLine}


def line_structure(line: Line, budget: Budget) -> LineStructure:
    """A metric with a limit equals none of the keys, and gets the plain band."""
    return _LINES.get(line.metric, LineStructure)(line, budget)


class GridStructure(Structure):
    geometry: Grid
    newton_on_device = False
    costly_moments = True

    @cached_property
    def _axes(self) -> list[LineStructure]:
        return [line_structure(axis, self.budget) for axis in self.geometry.axes]

    def _large_kernels(self, newton: bool, batch: int) -> Family:
        cells = max(self.geometry.shape)
        axes = [axis.kernels(batch=max(2, cells // max(axis.geometry.shape))) for axis in self._axes]
        return lambda slope: grid_kernel([axis(slope) for axis in axes])

    def gains_from_gpu(self) -> bool:
        return max(self.geometry.shape) >= structure.GPU_CELLS

    def surely_reaches(self, weights: np.ndarray, rate: float) -> bool:
        return all(axis.lossless for axis in self._axes) and entropy_exceeds(weights, rate)

    def outlook(self, weights: np.ndarray) -> Outlook:
        grid = self.geometry
        if grid.metric != Squared() or grid.dimensions > 3:
            return Outlook.UNKNOWN
        return outlook_on_grid(weights.reshape(grid.source_shape))

    def atom_search(self, weights: np.ndarray, slope: float) -> AtomSearch:
        return PointSearch(weights, self.geometry, [axis.y for axis in self.geometry.axes])

    def shrinker(self, kernel: Kernel, slope: float, weights: Array) -> Shrinker:
        grid = self.geometry
        outputs = [axis.y for axis in grid.axes]
        if (
            slope == 0
            or not grid.metric.power
            or any(np.diff(y).max(initial=0) * len(y) > 3 * np.ptp(y) for y in outputs)
        ):
            return super().shrinker(kernel, slope, weights)
        letters = [axis.x for axis in grid.axes]
        return grid_shrinker(Cells(outputs, grid.metric), slope, weights, letters)

    def on_columns(self, active: np.ndarray, budget: Budget) -> Structure:
        return CloudStructure(self.geometry.select(slice(None), active), budget)

    def coarse_problem(self, weights: Array, attempt: Attempt) -> CoarseProblem | None:
        if attempt.newton or attempt.level >= LEVELS or self.geometry.metric != Squared():
            return None
        coarse = coarse_grid(self.geometry, attempt.slope, attempt.tol / 4**attempt.level, weights)
        if coarse is None:
            return None
        return CoarseProblem(
            name="coarse grid",
            weights=to_host(coarse.weights(weights)),
            structure=GridStructure(coarse.grid, self.budget),
            restrict=coarse.gathered,
            lift=coarse.spread,
            refine=coarse.refined,
        )
