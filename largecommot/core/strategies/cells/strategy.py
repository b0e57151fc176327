"""Cells of a grid under any function of the error: which kernel multiplies quickest, and how finely."""

import math
from functools import cached_property

import numpy as np

from largecommot.base.backend import Array
from largecommot.core.distortions.cells import Cells
from largecommot.core.distortions.differences import Quadratic
from largecommot.core.distortions.grid import Grid
from largecommot.core.distortions.line import Line
from largecommot.core.distortions.matrices import DenseMatrix
from largecommot.core.distortions.metrics import NamedMetric
from largecommot.core.kernels.budget import Budget
from largecommot.core.kernels.convolution import Diagonals, Offsets, Transforms, noise_share
from largecommot.core.kernels.kernel import CUT, Kernel, KernelFactory, Rebuilt
from largecommot.core.kernels.separable import SeparableKernel
from largecommot.core.kernels.sparse_separable import Pencils
from largecommot.core.kernels.subset import SubsetKernel
from largecommot.core.kernels.tiles import dense_tiling
from largecommot.core.strategies import strategy as strategy
from largecommot.core.strategies.grid.dual_repair import grid_shrinker
from largecommot.core.strategies.grid.strategy import GridStrategy
from largecommot.core.strategies.line.hat_search import HatSearch, hats_suit
from largecommot.core.strategies.points.search import PointSearch
from largecommot.core.strategies.points.strategy import CloudStrategy
from largecommot.core.strategies.search import AtomSearch
from largecommot.core.strategies.strategy import Shrinker, Strategy, entropy_exceeds
from largecommot.core.strategies.support_kind import SupportKind, outlook_on_grid

# Up to this many cells on an axis, a dense matrix product along it beats an FFT. Empirical: see the benchmark suite
# `distortions`, as for the next two.
_DENSE_AXIS = 1024
# Up to this many cells of reach, a direct sum on a line beats an FFT.
_DIRECT_REACH = 160
# A cell of an FFT pair costs as much as so many stored entries of a kernel.
_FFT_ENTRIES = 15
# A table is built for slopes within this factor either way.
SLOPE_RANGE = 1.15
# A kernel's declared error may take this many times `Budget.error` from the gap: a tenth of the tolerance.
_ERROR_SHARE = 100


class CellStrategy(Strategy):
    geometry: Cells
    newton_on_device = False

    def gains_from_gpu(self) -> bool:
        cells = self.geometry
        return cells.size >= strategy.GPU_CELLS and (cells.even or cells.separable)

    def on_columns(self, active: np.ndarray, budget: Budget) -> Strategy:
        return Strategy(self.geometry.select(slice(None), active), budget)

    def surely_reaches(self, weights: np.ndarray, rate: float) -> bool:
        pairs = self.geometry.nearest()
        return pairs.nnz == len(weights) and entropy_exceeds(np.bincount(pairs.indices, weights), rate)

    def support_kind(self, weights: np.ndarray) -> SupportKind:
        cells = self.geometry
        if cells.dimensions > 3 or not cells.metric.order:
            return SupportKind.UNKNOWN
        if cells.dimensions == 1 or 8 * cells.shape[0] < cells.size:
            return SupportKind.ATOMS
        return outlook_on_grid(cells.on_grid(weights))

    def atom_search(self, weights: np.ndarray, slope: float) -> AtomSearch:
        cells = self.geometry
        if hats_suit(cells, weights, slope):
            return HatSearch(weights, cells)
        outputs = list(cells.axes) if isinstance(cells.columns, slice) else cells.reproduction_points()
        return PointSearch(weights, cells, outputs, cells.least)

    def dual_repair(self, kernel: Kernel, slope: float, weights: Array) -> Shrinker:
        """Take a plain maximum over nearby cells. A soft one under the kernel would magnify an FFT's noise."""
        if not self.geometry.even or slope == 0:
            return super().dual_repair(kernel, slope, weights)
        return grid_shrinker(self.geometry, slope, weights, self.geometry.axes, self._chosen)

    def _large_kernels(self, newton: bool, batch: int) -> KernelFactory:
        cells = self.geometry
        if newton:
            return super()._large_kernels(newton, batch)
        short = max(cells.lengths) <= _DENSE_AXIS
        if cells.separable:
            if short and cells.dimensions == 3 and 8 * cells.shape[0] < cells.size and not self.budget.device.is_gpu:
                return Pencils(cells)
            if isinstance(cells.metric, NamedMetric):
                grid = Grid([Line(axis, axis, cells.metric) for axis in cells.axes])
                return self._on_subset(GridStrategy(grid, self.budget).kernels())
            if short or (not cells.even and max(cells.lengths) <= 4 * _DENSE_AXIS):
                axes = [
                    dense_tiling(DenseMatrix(cells.along_axis(own)), self.budget) for own in range(cells.dimensions)
                ]
                return self._on_subset(lambda slope: SeparableKernel([axis(slope) for axis in axes]))
        return Rebuilt(self._kernels_near)

    @cached_property
    def _chosen(self) -> tuple[Array | None, Array | None]:
        """The numbers of the rows and of the columns on the device, or None for all the cells."""
        cells = self.geometry
        rows, columns = (
            None if isinstance(side, slice) else self.budget.device.upload(side) for side in (cells.rows, cells.columns)
        )
        return rows, columns

    def _on_subset(self, whole: KernelFactory) -> KernelFactory:
        chosen = self._chosen
        return whole if all(side is None for side in chosen) else lambda slope: SubsetKernel(whole(slope), chosen)

    def _kernels_near(self, slope: float) -> tuple[KernelFactory, float, float]:
        cells = self.geometry
        low = slope / SLOPE_RANGE
        high = slope * SLOPE_RANGE
        scattered = cells.dimensions > 1 and 8 * max(cells.shape) < cells.size and isinstance(cells.metric, Quadratic)
        family = self.convolutions(low, high) if cells.even and not scattered else None
        if family is not None:
            return family, low, high
        cloud = cells.select(slice(None), slice(None))
        cloud.row_minima = cells.row_minima
        return CloudStrategy(cloud, self.budget).difference_kernels(slope, cells.least)

    def convolutions(self, low: float, high: float) -> KernelFactory | None:
        """Return None where the table is not exact enough, or where visiting the near pairs is quicker."""
        cells = self.geometry
        device = self.budget.device
        allowed = _ERROR_SHARE * self.budget.error
        # The lower bound pays for what is cut about once for each kernel's worth of cells.
        patches = cells.size / math.prod(reach + 1 for reach in cells.reach(1 / high if high else math.inf))
        cut = min(math.log(100 * patches / allowed), CUT)
        reach = cells.reach(cut / low if low else math.inf)
        padded = [length + own for length, own in zip(cells.lengths, reach, strict=True)]
        near = math.prod(cells.shape) * math.prod(
            min(2 * own / length, 1) for own, length in zip(reach, cells.lengths, strict=True)
        )
        if cells.dimensions > 1 and not device.is_gpu and _FFT_ENTRIES * math.prod(padded) > 30 * near > 0:
            return None
        offsets = Offsets(cells, cut / low if low else math.inf)
        if not offsets.error(high).relative <= allowed:
            return None
        # With about one output in use to a patch, this is what both bounds pay for an FFT's noise.
        noise = noise_share(padded) * math.sqrt(cells.size) * (math.sqrt(patches) + 120)
        if cells.dimensions == 1 and (noise > allowed or (reach[0] <= _DIRECT_REACH and not device.is_gpu)):
            return self._on_subset(Diagonals(offsets, device))
        return self._on_subset(Transforms(offsets, device)) if noise <= allowed else None
