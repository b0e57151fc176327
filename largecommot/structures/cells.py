"""Cells of a grid under any function of the error: which kernel multiplies quickest, and how finely."""

import math
from functools import cached_property

import numpy as np

from largecommot.base.backend import Array
from largecommot.geometry.cells import Cells
from largecommot.geometry.differences import Quadratic
from largecommot.geometry.grid import Grid
from largecommot.geometry.line import Line
from largecommot.geometry.matrices import DenseMatrix
from largecommot.geometry.metrics import NamedMetric
from largecommot.kernels.budget import Budget
from largecommot.kernels.convolution import Diagonals, Offsets, Transforms, noise_share
from largecommot.kernels.kernel import CUT, Family, Kernel, Rebuilt
from largecommot.kernels.pencils import Pencils
from largecommot.kernels.separable import SeparableKernel
from largecommot.kernels.subset import SubsetKernel
from largecommot.kernels.tiles import dense_tiling
from largecommot.structures import structure
from largecommot.structures.cloud import CloudStructure
from largecommot.structures.grid import GridStructure
from largecommot.structures.grid_repair import grid_shrinker
from largecommot.structures.hat_search import HatSearch, hats_suit
from largecommot.structures.outlook import Outlook, outlook_on_grid
from largecommot.structures.point_search import PointSearch
from largecommot.structures.search import AtomSearch
from largecommot.structures.structure import Shrinker, Structure, entropy_exceeds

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


class CellStructure(Structure):
    geometry: Cells
    newton_on_device = False

    def gains_from_gpu(self) -> bool:
        cells = self.geometry
        return cells.size >= structure.GPU_CELLS and (cells.even or (cells.dimensions > 1 and cells.metric.separable))

    def on_columns(self, active: np.ndarray, budget: Budget) -> Structure:
        return Structure(self.geometry.select(slice(None), active), budget)

    def surely_reaches(self, weights: np.ndarray, rate: float) -> bool:
        pairs = self.geometry.nearest()
        return pairs.nnz == len(weights) and entropy_exceeds(np.bincount(pairs.indices, weights), rate)

    def outlook(self, weights: np.ndarray) -> Outlook:
        cells = self.geometry
        if cells.dimensions > 3 or not cells.metric.order:
            return Outlook.UNKNOWN
        if cells.dimensions == 1 or 8 * cells.shape[0] < cells.size:
            return Outlook.ATOMS
        return outlook_on_grid(cells.on_grid(weights))

    def atom_search(self, weights: np.ndarray, slope: float) -> AtomSearch:
        cells = self.geometry
        if hats_suit(cells, weights, slope):
            return HatSearch(weights, cells)
        outputs = list(cells.axes) if isinstance(cells.columns, slice) else cells.reproduction_points()
        return PointSearch(weights, cells, outputs, cells.least)

    def shrinker(self, kernel: Kernel, slope: float, weights: Array) -> Shrinker:
        """Take a plain maximum over nearby cells. A soft one under the kernel would magnify an FFT's noise."""
        if not self.geometry.even or slope == 0:
            return super().shrinker(kernel, slope, weights)
        return grid_shrinker(self.geometry, slope, weights, self.geometry.axes, self._chosen)

    def _large_kernels(self, newton: bool, batch: int) -> Family:
        cells = self.geometry
        if newton:
            return super()._large_kernels(newton, batch)
        short = max(cells.lengths) <= _DENSE_AXIS
        if cells.dimensions > 1 and cells.metric.separable:
            if short and cells.dimensions == 3 and 8 * cells.shape[0] < cells.size and not self.budget.device.is_gpu:
                return Pencils(cells)
            if isinstance(cells.metric, NamedMetric):
                grid = Grid([Line(axis, axis, cells.metric) for axis in cells.axes])
                return self._on_subset(GridStructure(grid, self.budget).kernels())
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

    def _on_subset(self, whole: Family) -> Family:
        chosen = self._chosen
        return whole if all(side is None for side in chosen) else lambda slope: SubsetKernel(whole(slope), chosen)

    def _kernels_near(self, slope: float) -> tuple[Family, float, float]:
        cells = self.geometry
        low = slope / SLOPE_RANGE
        high = slope * SLOPE_RANGE
        scattered = cells.dimensions > 1 and 8 * max(cells.shape) < cells.size and isinstance(cells.metric, Quadratic)
        family = self.convolutions(low, high) if cells.even and not scattered else None
        if family is not None:
            return family, low, high
        cloud = cells.select(slice(None), slice(None))
        cloud.row_minima = cells.row_minima
        return CloudStructure(cloud, self.budget).difference_kernels(slope, cells.least)

    def convolutions(self, low: float, high: float) -> Family | None:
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
