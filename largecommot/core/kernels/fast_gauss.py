"""A fast Gauss transform (Greengard and Strain, 1991), by Chebyshev interpolation (Fong and Darve, 2009).

It serves squared error on a line whose rows are among its columns. Within a block that is short beside the kernel's
width, K is a polynomial in each of its arguments, to rounding. So a product gathers onto the blocks' nodes, applies K
between nodes, which is the same for every block, and evaluates. That is about 32 operations a cell, at any slope.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from largecommot.base.backend import Array, array_module, on_host, scalars
from largecommot.base.device import Device
from largecommot.base.threads import blockwise
from largecommot.core.kernels.blocks import TERMS, Blocks
from largecommot.core.kernels.kernel import CUT, STARVED, Averages, Error, Kernel
from largecommot.core.kernels.recursive import scatter
from largecommot.core.kernels.tiles import gibbs

# The widest block, in kernel widths 1 / sqrt(2 slope). With it the remainder below is at rounding.
WIDEST = 0.7
# Beyond this many kernel widths an entry is below exp(-CUT).
REACH = math.sqrt(2 * CUT)
# Interpolation at Chebyshev's nodes is off by 2 (w / 4)^n / n! times the nth derivative, which Cramer's inequality
# holds below 1.09 sqrt(n!). That happens on both sides, and on one it is magnified by the Lebesgue constant, 2.8.
_REMAINDER = 3.8 * 2.18 * (WIDEST / 4) ** TERMS / math.sqrt(math.factorial(TERMS))
# The shares of the nodes have both signs, so rounding is relative to the largest entry of a pair of blocks.
CANCELLATION = 3e-13
# The most blocks in a group, and the fewest groups that pay for its larger table. Empirical: see the benchmark suite
# `curves`.
_GROUP = 3
_LEAST_GROUPS = 256


class Expansion:
    """`rows` are the columns that the rows equal, or None for all. `unevenness` is how far a point is from where
    the blocks take it to be. Calling it with a slope, for which no block may be wider than WIDEST, gives a kernel.
    """

    def __init__(self, blocks: Blocks, rows: np.ndarray | None, unevenness: float, device: Device) -> None:
        self.blocks = blocks
        self.unevenness = unevenness
        self.device = device
        self.shape = blocks.size if rows is None else len(rows), blocks.size
        self.host_rows = rows
        self.rows = None if rows is None else device.upload(rows)

    def __call__(self, slope: float) -> "ExpansionKernel":
        return ExpansionKernel(self, slope)

    def visit(self, on_rows: bool, at_nodes: Array | None, function: Callable[[slice, Array], Any], like: Array) -> Any:
        """Pass once over the rows or the columns, in runs that stay in the cache.

        `function` gets a run's slice and the values of `at_nodes` there. It returns weights to gather, or None, and
        any numbers. The result is the gathered weights, or None, and a list of the numbers.
        """
        blocks = self.blocks
        at_pieces = None if at_nodes is None else blocks.to_pieces(at_nodes)

        def run(pieces: slice) -> tuple[Array | None, Any]:
            points = own = blocks.points(pieces)
            values = None if at_pieces is None else blocks.evaluate(at_pieces, pieces)
            if not on_rows or self.rows is None or self.host_rows is None:
                weights, numbers = function(points, values)
            else:
                own = slice(*np.searchsorted(self.host_rows, [points.start, points.stop]).tolist())
                places = self.rows[own] - points.start
                weights, numbers = function(own, None if values is None else values[places])
                weights = None if weights is None else scatter(places, weights, points.stop - points.start)
            return None if weights is None else blocks.gather(weights), numbers

        gathered, numbers = zip(*blocks.each(run, like), strict=True)
        return None if gathered[0] is None else blocks.joined(list(gathered)), numbers


def relative_error(unevenness: float, slope: float) -> float:
    return CANCELLATION + 2 * REACH * unevenness * math.sqrt(2 * slope)


class ExpansionKernel(Kernel):
    def __init__(self, expansion: Expansion, slope: float) -> None:
        self.expansion = expansion
        self.shape = expansion.shape
        blocks = expansion.blocks
        self.error = Error(_REMAINDER, relative_error(expansion.unevenness, slope), math.exp(-CUT))
        self._half = int(min(REACH / math.sqrt(2 * slope) / blocks.width + 1, blocks.count - 1))
        # Several blocks share one row of a product, which then is wide enough for BLAS, and copies less.
        self._group = max(1, min(_GROUP, blocks.count // _LEAST_GROUPS))
        # From the nodes of the blocks within reach to those of the group in their middle.
        starts = np.arange(-self._half, self._group + self._half)[:, None] * blocks.width
        sources = (starts + blocks.nodes).ravel()
        distortion = np.square(sources[:, None] - sources[TERMS * self._half :][: TERMS * self._group])
        entries = gibbs(distortion, slope, float(distortion.max()))
        self._tables = expansion.device.upload(np.stack([entries, entries * distortion, entries * distortion**2]))

    def _between_nodes(self, weights: Array, order: int) -> list[Array]:
        xp = array_module(weights)
        half = self._half
        group = self._group
        count = -(-len(weights) // group)
        padded = xp.zeros((count * group + 2 * half, TERMS))
        padded[half : half + len(weights)] = weights
        window = xp.arange(group + 2 * half)
        results = [xp.zeros((count, group * TERMS)) for _ in range(order + 1)]
        # Between far outliers, nearly all of a line is empty.
        filled = np.append(0, np.cumsum(padded.any(axis=1))) if xp is np else None

        def run(part: slice) -> None:
            groups = xp.arange(part.start, part.stop)
            if filled is not None:
                groups = groups[filled[group * groups + len(window)] > filled[group * groups]]
            near = padded.take(group * groups[:, None] + window, axis=0).reshape(-1, len(window) * TERMS)
            for power, result in enumerate(results):
                result[groups] = near @ self._tables[power]

        blockwise(run, results[0], TERMS * half + 1)
        return [result.reshape(-1, TERMS)[: len(weights)] for result in results]

    def _spread(self, at_nodes: Array, on_rows: bool) -> Array:
        result = array_module(at_nodes).empty(self.shape[not on_rows])

        def store(part: slice, values: Array) -> tuple[None, None]:
            result[part] = values
            return None, None

        self.expansion.visit(on_rows, at_nodes, store, result)
        return result

    def moments(self, values: Array, order: int, adjoint: bool = False) -> list[Array]:
        gathered = self.expansion.visit(adjoint, None, lambda part, _: (values[part], None), values)[0]
        return [self._spread(moment, not adjoint) for moment in self._between_nodes(gathered, order)]

    def averages(self, marginal: Array, weights: Array) -> Averages:
        """Only z and its logarithm need the cells. The moments meet p / z on the nodes."""
        xp = array_module(marginal)
        total, first, second = self._between_nodes(self.expansion.blocks.collect(marginal), 2)
        partition = xp.empty(self.shape[0])

        def divide(rows: slice, sums: Array) -> tuple[Array, tuple[Array, Array]]:
            own = weights[rows]
            starved = sums[:0].sum()
            if not on_host(sums) or sums.min(initial=1) < STARVED:
                starved = own @ (sums < STARVED).astype(own.dtype)
                xp.maximum(sums, STARVED, out=sums)
            partition[rows] = sums
            return own / sums, (own @ xp.log(sums), starved)

        dual, numbers = self.expansion.visit(True, total, divide, marginal)
        logarithm, starved = (sum(parts[1:], parts[0]) for parts in zip(*numbers, strict=True))
        spread = second - first * (first / xp.maximum(total, STARVED))
        cost, distortion, variance, starved = scalars(-logarithm, (dual * first).sum(), (dual * spread).sum(), starved)
        return Averages(
            partition,
            cost,
            distortion,
            variance=variance,
            starved=starved,
            row_means=_RowMeans(self.expansion, first, partition),
        )

    def column_sums(self, weights: Array, inverse_dual: Array, keep: bool = True) -> tuple[Array, float, float]:
        xp = array_module(weights)
        visit = self.expansion.visit
        dual = visit(True, None, lambda rows, _: (weights[rows] / inverse_dual[rows], None), weights)[0]
        column_sums = xp.empty(self.shape[1]) if keep else None

        def store(columns: slice, sums: Array) -> tuple[None, Array]:
            if column_sums is not None:
                column_sums[columns] = sums
            return None, sums.max()

        tops = visit(False, self._between_nodes(dual, 0)[0], store, weights)[1]
        largest, total = scalars(xp.stack(tops).max(), dual.sum())
        return column_sums, largest, total


class _RowMeans:
    """The channel's mean distortions, computed only for the few rows that are asked for."""

    def __init__(self, expansion: Expansion, first: Array, partition: Array) -> None:
        self.expansion = expansion
        self.first = first
        self.partition = partition

    def __call__(self, rows: np.ndarray) -> Array:
        blocks = self.expansion.blocks
        own = self.expansion.host_rows
        at_pieces = blocks.to_pieces(self.first)
        found = []
        for row, point in zip(rows.tolist(), (rows if own is None else own[rows]).tolist(), strict=True):
            piece, place = divmod(point, blocks.piece)
            found.append(blocks.evaluate(at_pieces, slice(piece, piece + 1))[place] / self.partition[row])
        return array_module(self.first).stack(found)
