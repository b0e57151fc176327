"""A coarser grid that stands in for even cells, under any function of the error.

On a line it has every so many cells. On a plane or a cube the rows move to nodes, as on a coarse grid under squared
error. The columns stay true cells, and reach the nodes by the same interpolation, so that a product is one small
convolution.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from largecommot.base.backend import Array, to_host
from largecommot.base.device import Device
from largecommot.core.distortions.cells import Cells
from largecommot.core.distortions.cloud import Cloud
from largecommot.core.distortions.grid import Grid
from largecommot.core.distortions.line import Line
from largecommot.core.distortions.metrics import Squared
from largecommot.core.kernels.interpolated import InterpolatedKernel
from largecommot.core.kernels.kernel import Kernel, KernelFactory
from largecommot.core.kernels.recursive import scatter
from largecommot.core.strategies.cells.strategy import CellStrategy
from largecommot.core.strategies.grid.coarsening import LEVELS, STENCIL, coarse_grid, interpolation
from largecommot.core.strategies.grid.dual_repair import grid_shrinker
from largecommot.core.strategies.line.hat_search import hats_suit
from largecommot.core.strategies.strategy import Attempt, CoarseProblem, Shrinker, Strategy
from largecommot.core.strategies.widths import kernel_widths

# The relative error that the nodes' own kernel may have. No bound rests on it.
_NODE_ERROR = 1e-6
# Along a longer axis, the dense interpolation would cost more than the convolution that it saves.
_LONGEST_AXIS = 4096
# A line's coarse cells are this many kernel widths apart, times the root of `tol`. Empirical: see the benchmark suite
# `distortions`.
_LINE_SPACING = 0.7
# A shorter line would save nothing, as a round on it is mostly overhead.
_LEAST_LINE = 16_384


class _AlongAxes:
    """Interpolation between two grids, as one dense matrix for each axis."""

    def __init__(self, matrices: Sequence[sparse.csr_array], device: Device) -> None:
        self.shape = math.prod(own.shape[0] for own in matrices), math.prod(own.shape[1] for own in matrices)
        self.matrices = [device.upload(matrix.toarray()) for matrix in matrices]

    def to_points(self, values: Array) -> Array:
        for matrix in self.matrices:
            values = values.reshape(matrix.shape[1], -1).T @ matrix.T
        return values.ravel()

    def to_nodes(self, values: Array) -> Array:
        for matrix in self.matrices:
            values = values.reshape(matrix.shape[0], -1).T @ matrix
        return values.ravel()


class _NodesAndCells(Strategy):
    costly_moments = True

    def __init__(self, nodes: Strategy, outputs: Cells, to_outputs: _AlongAxes) -> None:
        assert isinstance(nodes.geometry, Cells)
        cloud = Cloud(nodes.geometry.source_points(), outputs.source_points(), outputs.metric)
        cloud.row_minima = nodes.geometry.row_minima
        super().__init__(cloud, nodes.budget)
        self.nodes = nodes
        self.letters = nodes.geometry.axes
        self.outputs = outputs
        self.to_outputs = to_outputs

    def kernels(self, *, newton: bool = False, batch: int = 1) -> KernelFactory:
        on_nodes = self.nodes.kernels()
        return lambda slope: InterpolatedKernel(on_nodes(slope), self.to_outputs)

    def dual_repair(self, kernel: Kernel, slope: float, weights: Array) -> Shrinker:
        return grid_shrinker(self.outputs, slope, weights, self.letters)


class CellsWithNodes(CellStrategy):
    def _can_coarsen(self, attempt: Attempt) -> bool:
        cells = self.geometry
        return cells.even and isinstance(cells.columns, slice) and not cells.metric.limited and attempt.slope > 0

    def coarse_problem(self, weights: Array, attempt: Attempt) -> CoarseProblem | None:
        cells = self.geometry
        if cells.dimensions == 1 or attempt.level >= LEVELS or max(cells.lengths) > _LONGEST_AXIS:
            return None
        return self._on_nodes(weights, attempt) if self._can_coarsen(attempt) else None

    def coarse_for_search(self, weights: Array, attempt: Attempt) -> CoarseProblem | None:
        if self.geometry.dimensions > 1 or attempt.level or not self._can_coarsen(attempt):
            return None
        return self._strided(to_host(weights), attempt)

    def _strided(self, weights: np.ndarray, attempt: Attempt) -> CoarseProblem | None:
        """Sums over a kernel with a sharp cusp change too much with the spacing, so that is solved as it is."""
        cells = self.geometry
        (width,) = kernel_widths(cells.metric, cells.extents, attempt.slope)
        spacing = _LINE_SPACING * width * math.sqrt(min(attempt.tol, 1e-4))
        stride = int(min(spacing / cells.spacings[0].step, cells.size / _LEAST_LINE))
        if stride < 3 or cells.metric.order < 1.5:
            return None
        kept = np.arange(0, cells.size, stride)
        numbers = np.arange(cells.size) if isinstance(cells.rows, slice) else cells.rows
        before, past = np.divmod(np.minimum(numbers, kept[-1]), stride)
        onward = weights * (past / stride)
        masses = np.bincount(before, weights - onward, len(kept)) + np.bincount(before + 1, onward, len(kept) + 1)[:-1]
        coarse, rows, _ = Cells([cells.axes[0][kept]], cells.metric).reduced(masses)
        is_density = hats_suit(cells, weights, attempt.slope)
        device = self.budget.device
        places = device.upload(kept)

        def lift(marginal: Array) -> Array:
            if is_density:
                return device.upload(np.interp(np.arange(cells.size), kept, to_host(marginal), right=0))
            return scatter(places, marginal, cells.size)

        strategy = CellStrategy(coarse, self.budget)
        return CoarseProblem("every so many cells", masses[rows], strategy, lambda marginal: marginal[places], lift)

    def _on_nodes(self, weights: Array, attempt: Attempt) -> CoarseProblem | None:
        cells = self.geometry
        metric = cells.metric
        widths = kernel_widths(metric, cells.extents, attempt.slope)
        # Only this grid's coordinates are used.
        grid = Grid([Line(places, places, Squared()) for places in cells.places])
        table = cells.on_grid(to_host(weights)).ravel()
        coarse = coarse_grid(grid, attempt.slope, attempt.tol / 4**attempt.level, table, list(widths))
        if coarse is None or 2 * coarse.grid.shape[0] > cells.size:
            return None
        lines = coarse.grid.axes
        nodes = Cells([metric.unwarped(line.x) for line in lines], metric)
        outputs = Cells([metric.unwarped(line.y) for line in lines], metric)
        matrices = [interpolation(line.y, line.x, min(STENCIL, len(line.x))) for line in lines]
        strategy = CellStrategy(nodes, replace(self.budget, error=_NODE_ERROR))
        return CoarseProblem(
            name="grid of nodes",
            weights=coarse.weights(table),
            strategy=_NodesAndCells(strategy, outputs, _AlongAxes(matrices, self.budget.device)),
            restrict=coarse.gathered,
            lift=coarse.spread,
            refine=coarse.refined,
        )
