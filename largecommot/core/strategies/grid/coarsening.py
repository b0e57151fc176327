"""A coarser grid that stands in for a fine one under squared error, where the kernel spans many cells.

Everything that is summed over the source is smooth on the kernel's scale, so the weights can be moved to a few nodes
by polynomial interpolation. Some of them come out negative. That is harmless: no bound rests on the coarse problem.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from largecommot.base.backend import Array, array_module, to_host
from largecommot.core.distortions.grid import Grid
from largecommot.core.distortions.line import Line
from largecommot.core.distortions.pairs import merged, nearest_columns, spaced

# Nodes in each interpolation, whose error then falls with the sixth power of their spacing.
STENCIL = 6
# The rows' spacing in kernel widths, at a gap of 1e-4. Empirical: see the benchmark suite `baseline`.
_ROW_SPACING = 1 / 4
# The columns' spacing, whose error falls only with its square. Empirical: see the benchmark suite `baseline`.
_COLUMN_SPACING = 1 / 12
# A cube's first coarse problem is made for this many times the gap. It saves so much more than a plane's that it is
# worth the risk of needing another. Empirical: see the benchmark suite `distortions`.
_CUBE_SLACK = 12
# Each coarse problem is good to a quarter of the gap of the last.
LEVELS = 5
# Below this many cells, a step's time is mostly overhead.
_LEAST_CELLS = 20_000


def interpolation(points: np.ndarray, nodes: np.ndarray, stencil: int) -> sparse.csr_array:
    """Return the matrix that takes values at sorted nodes to the points, by Lagrange's formula on the nearest few."""
    first = (np.searchsorted(nodes, points) - stencil // 2).clip(0, len(nodes) - stencil)
    columns = first[:, None] + np.arange(stencil)
    near = nodes[columns]
    factors = np.ones(columns.shape)
    for own, other in zip(*np.nonzero(1 - np.eye(stencil)), strict=True):
        factors[:, own] *= (points - near[:, other]) / (near[:, own] - near[:, other])
    pointers = stencil * np.arange(len(points) + 1)
    return sparse.csr_array((factors.ravel(), columns.ravel(), pointers), shape=(len(points), len(nodes)))


def along_axes(matrices: Sequence[sparse.sparray], values: Array) -> Array:
    """Apply one matrix to each axis of a flattened grid. On a GPU, the dense product with a short matrix is quick."""
    xp = array_module(values)
    for matrix in matrices:
        values = ((matrix if xp is np else xp.asarray(matrix.toarray())) @ values.reshape(matrix.shape[1], -1)).T
    return values.ravel()


@dataclass(frozen=True)
class CoarseGrid:
    """`grid` has some of the columns of `fine`: on each axis, those in `kept`. `movers` take weights to its rows."""

    grid: Grid
    fine: Grid
    kept: list[np.ndarray]
    movers: list[sparse.sparray]

    def weights(self, weights: Array) -> Array:
        return along_axes(self.movers, weights)

    def _tents(self) -> Iterator[sparse.csr_array]:
        """Yield each axis's linear interpolation from the kept columns to the fine ones between them."""
        for axis, kept in zip(self.fine.axes, self.kept, strict=True):
            y = axis.y
            inside = (y[kept[0]] <= y) & (y <= y[kept[-1]])
            yield interpolation(y, y[kept], min(2, len(kept))) * inside[:, None]

    def spread(self, marginal: Array) -> Array:
        """Return the same marginal on the fine grid, with zeros between."""
        xp = array_module(marginal)
        places = None
        for kept, length in zip(self.kept, self.fine.reproduction_shape, strict=True):
            places = xp.asarray(kept) if places is None else (places[:, None] * length + xp.asarray(kept)).ravel()
        fine = xp.zeros(self.fine.shape[1])
        fine[places] = marginal
        return fine

    def refined(self, marginal: Array) -> Array:
        """Share each column's mass with its fine neighbours, so that a solver can move it to them."""
        return along_axes([tents / tents.sum(axis=0) for tents in self._tents()], marginal)

    def gathered(self, marginal: Array) -> Array:
        return along_axes([tents.T for tents in self._tents()], marginal)


def spacings(width: float, tol: float, dimensions: int) -> tuple[float, float]:
    """Return how far apart a coarse problem's rows and columns may be, if it is to be good to about `tol`."""
    slack = min(tol / 1e-4, 10) * (_CUBE_SLACK if dimensions > 2 else 1)
    return width * _ROW_SPACING * slack ** (1 / 6), width * _COLUMN_SPACING * math.sqrt(slack)


def coarse_grid(
    grid: Grid, slope: float, tol: float, weights: Array, widths: Sequence[float] | None = None
) -> CoarseGrid | None:
    """Return a coarse problem that is good to about `tol`, or None if there is none that saves much.

    `widths` are those of the kernel along each axis, if it is not that of squared error.
    """
    if max(grid.shape) < _LEAST_CELLS or slope <= 0:
        return None
    axes = []
    kept = []
    movers = []
    widths = widths or [(2 * slope) ** -0.5] * grid.dimensions
    for axis, width, masses in zip(grid.axes, widths, grid.marginals(weights), strict=True):
        row_spacing, column_spacing = spacings(width, tol, grid.dimensions)
        x = axis.x
        extent = axis.x[-1] - axis.x[0]
        count = max(2 * STENCIL, math.ceil(min(extent / row_spacing, len(x))) + 1)
        nodes = np.linspace(x[0], x[-1], count) if 1.3 * count < len(x) else x
        movers.append(interpolation(x, nodes, 1 if nodes is x else STENCIL).T)
        # Of the columns beyond the source, only the nearest can be wanted.
        first = max(np.searchsorted(axis.y, x[0], side="right") - 1, 0)
        last = np.searchsorted(axis.y, x[-1])
        # A coordinate that gets no rate is sent as its mean, so that column has to stay.
        mean = nearest_columns(axis.y, np.atleast_1d(to_host(masses) @ x))
        kept.append(merged(first + spaced(axis.y[first : last + 1], column_spacing), mean))
        axes.append(Line(nodes, axis.y[kept[-1]], axis.metric))
    coarse = Grid(axes)
    if sum(coarse.shape) > 0.8 * sum(grid.shape):
        return None
    return CoarseGrid(coarse, grid, kept, movers)
