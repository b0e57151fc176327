"""A grid of nodes that stands in for scattered points under squared error, where the kernel spans many of them.

The rows move to the nodes by interpolation, as on a coarse grid. The columns stay true points, thinned where they
are dense, and reach the nodes through the same interpolation. A product then costs a few dozen entries a column.
"""

import math
from functools import cached_property, reduce

import numpy as np
from scipy import sparse

from largecommot.base.backend import Array, to_host
from largecommot.base.device import Device
from largecommot.geometry.cells import cells_under_points
from largecommot.geometry.cloud import Cloud
from largecommot.geometry.grid import Grid
from largecommot.geometry.line import Line
from largecommot.geometry.metrics import Squared
from largecommot.kernels.budget import MUCH, Budget
from largecommot.kernels.interpolated import InterpolatedKernel
from largecommot.kernels.kernel import Family, allowance
from largecommot.kernels.recursive import scatter
from largecommot.structures.cells import CellStructure
from largecommot.structures.cloud import CloudStructure
from largecommot.structures.coarsening import LEVELS, STENCIL, interpolation, spacings
from largecommot.structures.grid import GridStructure
from largecommot.structures.structure import Attempt, CoarseProblem, Structure

# The cost of a node in a product on a grid, in entries of a sparse product. Empirical: see the benchmark suite
# `baseline`.
_NODE_COST = 60
# From this many pairs on, a pass over a grid that holds the points beats a visit to them.
_MANY_PAIRS = 30_000_000


class _Stencils:
    """A sparse matrix with equally many entries in each row, which a GPU applies by gathering and scattering."""

    def __init__(self, matrix: sparse.csr_array, device: Device) -> None:
        self.matrix = matrix
        self.shape = matrix.shape
        parts = (matrix.indices, matrix.data) if device.is_gpu else ()
        self.uploaded = [device.upload(part.reshape(self.shape[0], -1)) for part in parts]

    def to_points(self, values: Array) -> Array:
        return (values[self.uploaded[0]] * self.uploaded[1]).sum(axis=1) if self.uploaded else self.matrix @ values

    def to_nodes(self, values: Array) -> Array:
        if not self.uploaded:
            return self.matrix.T @ values
        return scatter(self.uploaded[0].ravel(), (self.uploaded[1] * values[:, None]).ravel(), self.shape[1])


class _NodesAndColumns(Structure):
    costly_moments = True
    threaded_blas = False

    def __init__(self, grid: Structure, columns: np.ndarray, to_columns: sparse.csr_array) -> None:
        nodes = grid.geometry.source_points()
        assert nodes is not None
        cloud = Cloud(nodes, columns, Squared())
        # The grid's kernel shifts no row.
        cloud.row_minima = np.zeros(len(nodes))
        super().__init__(cloud, grid.budget)
        self.grid = grid
        self.to_columns = _Stencils(to_columns, grid.budget.device)

    def kernels(self, *, newton: bool = False, batch: int = 1) -> Family:
        on_grid = self.grid.kernels()
        return lambda slope: InterpolatedKernel(on_grid(slope), self.to_columns)


def _axis_nodes(values: np.ndarray, spacing: float) -> np.ndarray:
    """Return the multiples of the spacing that the stencils need. Gaps between clusters hold none."""
    cells = np.unique(np.floor(values / spacing))
    return np.unique(cells[:, None] + np.arange(1 - STENCIL // 2, 1 + STENCIL // 2)) * spacing


def _to_points(points: np.ndarray, axes: list[np.ndarray]) -> sparse.csr_array:
    """Return the matrix that takes values on the grid to the points."""

    def product(left: sparse.csr_array, right: sparse.csr_array) -> sparse.csr_array:
        count = len(points)
        width = left.shape[1] * right.shape[1]
        shares = left.data.reshape(count, -1, 1) * right.data.reshape(count, 1, -1)
        columns = left.indices.reshape(count, -1, 1) * right.shape[1] + right.indices.reshape(count, 1, -1)
        pointers = np.arange(0, shares.size + 1, shares[0].size, dtype=np.int32)
        return sparse.csr_array((shares.ravel(), columns.ravel().astype(np.int32), pointers), shape=(count, width))

    return reduce(
        product, (interpolation(values, nodes, STENCIL) for values, nodes in zip(points.T, axes, strict=True))
    )


def _thinned(points: np.ndarray, spacing: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the point nearest to the middle of each box of this side, and the place of each point's box among them."""
    boxes = np.rint(points / spacing)
    order = np.lexsort((np.square(points / spacing - boxes).sum(axis=1), *boxes.T[::-1]))
    opens = np.append(True, np.diff(boxes[order], axis=0).any(axis=1))
    labels = np.empty(len(points), dtype=np.int64)
    labels[order] = np.cumsum(opens) - 1
    return order[opens], labels


def _on_nodes(
    cloud: Cloud,
    weights: Array,
    slope: float,
    tol: float,
    most_cost: float,
    budget: Budget,
) -> CoarseProblem | None:
    """Return a coarse problem that is good to `tol`, if a product on it costs under `most_cost` sparse entries."""
    row_spacing, column_spacing = spacings((2 * slope) ** -0.5, tol, min(cloud.dimensions, 2))
    centre = cloud.x[len(cloud.x) // 2]
    x = cloud.x - centre
    y = cloud.y - centre
    entries = STENCIL**cloud.dimensions
    if slope * cloud.row_minima.max() > 4 or max(np.abs(x).max(), np.abs(y).max()) > 2.0**40 * column_spacing:
        return None
    kept, labels = _thinned(y, column_spacing)
    axes = [_axis_nodes(values, row_spacing) for values in np.concatenate([x, y[kept]]).T]
    nodes = math.prod(map(len, axes))
    size = 40 * entries * max(len(x), len(kept)) + 200 * nodes
    if entries * len(kept) + _NODE_COST * nodes > most_cost or not budget.allows(size, MUCH):
        return None
    grid = GridStructure(Grid([Line(axis, axis, Squared()) for axis in axes]), budget)

    places, boxes, box_sizes = map(budget.device.upload, (kept, labels, np.bincount(labels).astype(float)))
    structure = _NodesAndColumns(grid, y[kept], _to_points(y[kept], axes))
    return CoarseProblem(
        name="grid of nodes",
        weights=to_host(weights) @ _to_points(x, axes),
        structure=structure,
        restrict=lambda marginal: scatter(boxes, marginal, len(kept)),
        lift=lambda marginal: scatter(places, marginal, len(y)),
        refine=lambda marginal: (marginal / box_sizes)[boxes],
    )


class CloudWithNodes(CloudStructure):
    @cached_property
    def _as_cells(self) -> Structure | None:
        """Points with whole coordinates, such as colours, are cells of a grid whose kernel is separable."""
        cloud = self.geometry
        if cloud.metric != Squared() or not 2 <= cloud.dimensions <= 3 or math.prod(cloud.shape) < _MANY_PAIRS:
            return None
        cells = cells_under_points(cloud.x, cloud.y, Squared())
        return None if cells is None else CellStructure(cells, self.budget)

    def _large_kernels(self, newton: bool, batch: int) -> Family:
        if newton or self._as_cells is None:
            return super()._large_kernels(newton, batch)
        return self._as_cells.kernels()

    def coarse_problem(self, weights: Array, attempt: Attempt) -> CoarseProblem | None:
        cloud = self.geometry
        slope = attempt.slope
        suits = cloud.metric == Squared() and cloud.dimensions <= 3 and cloud.searchable and slope > 0
        if attempt.newton or attempt.level >= LEVELS or not suits:
            return None
        # The true kernel is sparse, or factored through nodes of its own at some hundreds of entries a point.
        cost = min(cloud.estimate_pairs(cloud.row_minima + allowance(slope)), 20**cloud.dimensions * sum(cloud.shape))
        return _on_nodes(
            cloud, weights, slope, tol=attempt.tol / 4**attempt.level, most_cost=cost / 2, budget=self.budget
        )
