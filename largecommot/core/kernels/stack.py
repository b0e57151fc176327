"""The band of an active set on a line, as a stack of equal rectangles, so that a Newton step is a few large calls."""

import math
from collections.abc import Callable

import numpy as np
from numpy.lib.stride_tricks import as_strided
from scipy import sparse

from largecommot.base.backend import Array
from largecommot.base.resources import require_memory
from largecommot.base.threads import blockwise
from largecommot.core.distortions.line import Line
from largecommot.core.kernels.band import monotone
from largecommot.core.kernels.hessians import cholesky
from largecommot.core.kernels.kernel import Error, Kernel

# Rows in a rectangle: four kernel widths of quadrature rows. Empirical: see the benchmark suite `baseline`.
_HEIGHT = 20
# The distortions, two kernels of two moments each while one replaces the other, and the Newton system.
_BYTES_PER_ENTRY = 64


class Stack:
    """The pairs of a sorted line within `allowance` of their row's least. Calling it with a slope gives a kernel."""

    def __init__(self, line: Line, allowance: float) -> None:
        count, size = line.shape
        self.allowance = allowance
        self.shape = line.shape
        first, stop = monotone(*line.windows(line.row_minima + allowance))
        self.band = int((stop - first).max())
        height = min(_HEIGHT, count)
        # Most rectangles are full. Where the rows are sparse, one ends early rather than widen all the others.
        spans = np.sort(stop[height - 1 :: height] - first[: count - height + 1 : height])
        width = max(self.band, int(spans[int(0.8 * len(spans))]))
        following = np.minimum(
            np.arange(height, count + height), np.searchsorted(stop, first + width, "right")
        ).tolist()
        edges = [0]
        while edges[-1] < count:
            edges.append(following[edges[-1]])
        require_memory(
            _BYTES_PER_ENTRY * len(edges) * height * width, "Newton's method here", "Use a larger distortion."
        )
        starts = np.array(edges[:-1])
        ends = np.array(edges[1:])
        rows = starts[:, None] + np.arange(height)
        self.real = np.flatnonzero(rows < ends[:, None])
        rows = np.minimum(rows, ends[:, None] - 1)
        self.columns = np.minimum(first[starts], size - width)[:, None] + np.arange(width)
        self.distortion = np.empty((len(starts), height, width))

        def fill(part: slice) -> None:
            block = np.subtract(line.x[rows[part], None], line.y[self.columns[part, None]], out=self.distortion[part])
            line.metric.of_difference(block)
            block -= line.row_minima[rows[part], None]
            # Entries far outside the band must stay clear of the denormal numbers, which are very slow.
            np.minimum(block, 3 * allowance, out=block)

        self.each(fill)
        places = self.columns.size
        self.adder = sparse.csc_array((np.ones(places), self.columns.ravel(), np.arange(places + 1)), (size, places))

    def each(self, function: Callable[[slice], object]) -> None:
        blockwise(function, self.distortion, self.distortion[0].size)

    def padded(self, by_row: np.ndarray) -> np.ndarray:
        values = np.zeros(self.distortion.shape[:2])
        values.ravel()[self.real] = by_row
        return values

    def __call__(self, slope: float) -> "StackKernel":
        return StackKernel(self, slope)


class StackKernel(Kernel):
    def __init__(self, stack: Stack, slope: float) -> None:
        self.stack = stack
        self.shape = stack.shape
        self.error = Error(dropped=math.exp(-slope * stack.allowance))
        self.entries = np.empty_like(stack.distortion)

        def fill(part: slice) -> None:
            np.exp(np.multiply(stack.distortion[part], -slope, out=self.entries[part]), out=self.entries[part])

        stack.each(fill)

    def moments(self, values: Array, order: int, adjoint: bool = False) -> list[Array]:
        stack = self.stack
        count, height, width = self.entries.shape
        given = stack.padded(values)[:, None] if adjoint else values[stack.columns, None]
        results = np.empty((order + 1, count, 1, width) if adjoint else (order + 1, count, height, 1))

        def multiply(part: slice) -> None:
            block = self.entries[part]
            for power, result in enumerate(results):
                if power:
                    block = np.multiply(block, stack.distortion[part], out=block if power > 1 else None)
                left, right = (given[part], block) if adjoint else (block, given[part])
                np.matmul(left, right, out=result[part])

        stack.each(multiply)
        if adjoint:
            return [np.bincount(stack.columns.ravel(), result.ravel(), self.shape[1]) for result in results]
        return [result.ravel()[stack.real] for result in results]

    def newton_solver(
        self, weights: Array, partition: Array, marginal: Array, slack: Array
    ) -> Callable[[Array], Array]:
        """The marginal scales both sides of the system, so it is applied to vectors and not to B."""
        stack = self.stack
        band = self.stack.band
        count, _, width = self.entries.shape
        curvature = weights / partition / partition
        curvature = stack.padded(curvature * (curvature > 1e-120))[:, :, None]
        bands = np.empty((count, width, band))
        inside = 1.0 * (np.add.outer(np.arange(width), np.arange(band)) < width)

        def fill(part: slice) -> None:
            block = self.entries[part]
            squares = np.empty((len(block) + 1, width, width))
            squares[-1] = 0
            np.matmul(block.transpose(0, 2, 1), block * curvature[part], out=squares[:-1])
            # Read each row from its diagonal on. What lies past its end belongs to the next row, and is masked.
            skewed = as_strided(squares, (len(block), width, band), (8 * width * width, 8 * (width + 1), 8))
            np.multiply(skewed, inside, out=bands[part])

        stack.each(fill)
        solve = cholesky((stack.adder @ bands.reshape(-1, band)).T, slack / marginal, banded=True)
        return lambda right: solve(right / marginal) / marginal
