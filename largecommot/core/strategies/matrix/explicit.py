"""A distortion that is known only pair by pair: a dense matrix, or a user's function of two points."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from largecommot.base.backend import Array
from largecommot.base.device import CPU
from largecommot.base.progress import report_progress
from largecommot.core.distortions.cloud import Cloud
from largecommot.core.distortions.matrices import DenseMatrix
from largecommot.core.distortions.pairs import row_blocks
from largecommot.core.distortions.toeplitz import as_cells
from largecommot.core.kernels.budget import MUCH
from largecommot.core.kernels.explicit_matrix import FewColumnsKernel, Strips
from largecommot.core.kernels.kernel import Kernel, KernelFactory, Rebuilt
from largecommot.core.kernels.tiles import dense_tiling
from largecommot.core.strategies.cells.strategy import SLOPE_RANGE, CellStrategy
from largecommot.core.strategies.matrix.search import MatrixSearch
from largecommot.core.strategies.search import AtomSearch
from largecommot.core.strategies.strategy import FEW_COLUMNS, Shrinker, Strategy
from largecommot.core.strategies.support_kind import SupportKind

# From this many pairs on, it is worth looking for strategy. Empirical: see the benchmark suite `distortions`.
_MANY_PAIRS = 1_000_000


class ListedStrategy(Strategy):
    """If the distortion turns out to depend on the offset alone, it is solved as a line of cells."""

    # What a kernel's stored entries may take. One as large as the matrix that the user gave is in proportion.
    most_for_entries = math.inf

    @property
    def _searchable(self) -> bool:
        return math.prod(self.geometry.shape) >= _MANY_PAIRS and min(self.geometry.shape) > FEW_COLUMNS

    @cached_property
    def _line(self) -> CellStrategy | None:
        cells = as_cells(self.geometry) if self._searchable else None
        return None if cells is None else CellStrategy(cells, self.budget)

    @cached_property
    def _strips(self) -> Strips | None:
        assert isinstance(self.geometry, DenseMatrix)
        return Strips(self.geometry)

    def support_kind(self, weights: np.ndarray) -> SupportKind:
        return SupportKind.ATOMS if self._searchable else SupportKind.UNKNOWN

    def atom_search(self, weights: np.ndarray, slope: float) -> AtomSearch | None:
        if self._line is not None:
            return self._line.atom_search(weights, slope)
        return None if self._strips is None else MatrixSearch(weights, self._strips)

    def dual_repair(self, kernel: Kernel, slope: float, weights: Array) -> Shrinker:
        if self._line is None:
            return super().dual_repair(kernel, slope, weights)
        return self._line.dual_repair(kernel, slope, weights)

    def _large_kernels(self, newton: bool, batch: int) -> KernelFactory:
        if newton or not self._searchable:
            return dense_tiling(self.geometry, self.budget, self.most_for_entries)
        line = self._line
        if line is None:
            return self._all_pairs()

        def build(slope: float) -> tuple[KernelFactory, float, float]:
            ends = slope / SLOPE_RANGE, slope * SLOPE_RANGE
            return line.convolutions(*ends) or self._all_pairs(), *ends

        return Rebuilt(build)

    def _all_pairs(self) -> KernelFactory:
        strips = None if self.budget.device.is_gpu else self._strips
        if strips is None:
            return dense_tiling(self.geometry, self.budget, self.most_for_entries)
        whole = dense_tiling(strips.matrix, self.budget, math.inf, on_trial=True)
        return lambda slope: FewColumnsKernel(whole(slope), strips, slope)


class FunctionStrategy(ListedStrategy):
    """Its values are stored if they fit, since a pass over them costs far less than computing them again."""

    geometry: Cloud
    newton_on_device = False
    most_for_entries = MUCH

    def gains_from_gpu(self) -> bool:
        # A user's function runs on the host.
        return False

    @cached_property
    def _strips(self) -> Strips | None:
        if not replace(self.budget, device=CPU).allows(8 * math.prod(self.geometry.shape), MUCH):
            return None
        values = np.empty(self.geometry.shape)
        for rows in row_blocks(*values.shape):
            report_progress()
            np.subtract(self.geometry.block(rows), self.geometry.row_minima[rows, None], out=values[rows])
        matrix = DenseMatrix(values)
        matrix.row_minima = np.zeros(len(values))
        return Strips(matrix)
