"""The search for atoms in a matrix, where only the distortions say which letters and outputs are near."""

import math
from collections.abc import Iterable
from functools import cached_property

import numpy as np

from largecommot.base.backend import Array, to_host
from largecommot.core.distortions.near import compact_groups
from largecommot.core.kernels.explicit_matrix import FewColumnsKernel, PricingKernel, Strips
from largecommot.core.kernels.hessian_kernel import Piece, RoughKernel, TiledKernel, affordable
from largecommot.core.kernels.kernel import Kernel
from largecommot.core.strategies.scaled_problem import ScaledProblem
from largecommot.core.strategies.search import ROUGH_CUT, ActiveAtoms, AtomSearch, Peaks

# A letter gets a first atom unless one serves it within this many nats. Empirical: see the benchmark suite
# `distortions`.
_FIRST_REACH = 1.0
# Beyond this share of the outputs, the marginal is no longer made of a few atoms.
_MOST_SHARE = 0.25
# The multiplications that a Hessian may take, for each pair of the matrix. Momentum takes ten steps in that time.
_PRODUCTS_PER_PAIR = 400
# The letters whose distortions serve as the outputs' coordinates.
_LANDMARKS = 8
# The rows in a tile of the rough kernel.
_TILE_ROWS = 512
# Single precision leaves c good to about a tenth of this.
_SINGLE_TOL = 5e-7


def _least_of(vectors: Iterable[np.ndarray], length: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the least entries, and which vector has each. NumPy's argmin would transpose them all first."""
    least = np.full(length, np.inf)
    holders = np.zeros(length, np.int64)
    for number, vector in enumerate(vectors):
        holders[vector < least] = number
        np.minimum(least, vector, out=least)
    return least, holders


class MatrixSearch(AtomSearch):
    cheap_products = False

    def __init__(self, weights: np.ndarray, strips: Strips) -> None:
        super().__init__(weights)
        self.strips = strips
        self.matrix = strips.matrix

    def guiding(self, scaled: ScaledProblem, slope: float, tol: float) -> Kernel:
        kernel = scaled.kernel(slope)
        single = tol >= _SINGLE_TOL and isinstance(kernel, FewColumnsKernel)
        return PricingKernel(kernel, self.strips, slope) if single else kernel

    def first_atoms(self, slope: float) -> ActiveAtoms:
        """Take the letter that is served worst, and add its own best output, until all are served."""
        matrix = self.matrix
        excess = np.full(matrix.shape[0], np.inf)
        owners = np.zeros(matrix.shape[0], np.int64)
        row = int(np.argmax(self.weights))
        for _ in range(matrix.shape[1]):
            column = int(np.argmin(matrix.distortion[row]))
            offered = matrix.distortion[:, column] - matrix.row_minima
            owners[offered < excess] = column
            np.minimum(excess, offered, out=excess)
            row = int(np.argmax(excess))
            if excess[row] * slope <= _FIRST_REACH:
                break
        return ActiveAtoms.gathered(owners, self.weights)

    @cached_property
    def _home_rows(self) -> np.ndarray:
        """For each output, a letter that it serves well. A sample of the letters is enough to find one."""
        rows = np.arange(0, self.matrix.shape[0], 1 + self.matrix.shape[0] // 2048)
        excesses = (self.matrix.distortion[row] - self.matrix.row_minima[row] for row in rows)
        return rows[_least_of(excesses, self.matrix.shape[1])[1]]

    def peaks(self, prices: Array, threshold: float, atoms: ActiveAtoms, slope: float) -> Peaks:
        prices = to_host(prices)
        high = np.flatnonzero(prices > threshold)
        homes, places = np.unique(self._home_rows[high], return_inverse=True)
        owners = self.strips(atoms.columns)[:, homes].argmin(axis=0)
        return Peaks.among(high, owners[places], prices[high])

    def places(self, columns: np.ndarray, slope: float) -> np.ndarray:
        landmarks = np.linspace(0, self.matrix.shape[0] - 1, _LANDMARKS).astype(np.int64)
        return np.sqrt(np.minimum(self.matrix.excesses(landmarks)[:, columns], 1e300))

    def rough_kernel(self, columns: np.ndarray, slope: float, fineness: float) -> RoughKernel | None:
        if len(columns) > _MOST_SHARE * self.matrix.shape[1]:
            return None
        strips = self.strips(columns)
        nearest, owners = _least_of(strips, strips.shape[1])
        ceiling = nearest + ROUGH_CUT / slope
        within = np.ascontiguousarray((strips <= ceiling).T)
        places = self.places(columns, slope)[:, owners]

        def tiled(height: int) -> list[tuple[np.ndarray, np.ndarray]]:
            groups = map(np.sort, compact_groups(places, height))
            return [(rows, np.flatnonzero(within[rows].any(axis=0))) for rows in groups]

        tiles = tiled(_TILE_ROWS)
        # Adding a tile's Hessian to the whole would cost more than computing it, unless the tile is tall.
        if (height := 4 * max(len(near) for _, near in tiles)) > 2 * _TILE_ROWS:
            tiles = tiled(height)
        shapes = [(len(rows), len(near)) for rows, near in tiles]
        if not affordable(shapes, _PRODUCTS_PER_PAIR * math.prod(self.matrix.shape)):
            return None

        def piece(rows: np.ndarray, near: np.ndarray) -> Piece:
            return Piece.of_distortions(rows, near, strips.take(near[:, None] * strips.shape[1] + rows).T, slope)

        return TiledKernel(self.weights, len(columns), tiles, piece)
