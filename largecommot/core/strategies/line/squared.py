"""A line under squared error: Gaussian kernels, and a few rows to a kernel width that stand in for all the cells."""

import math
from functools import cached_property

import numpy as np

from largecommot.base.backend import EPSILON, Array, to_host
from largecommot.base.threads import blockwise
from largecommot.core.distortions.line import Line
from largecommot.core.distortions.pairs import spaced
from largecommot.core.kernels.band import line_band
from largecommot.core.kernels.blocks import TERMS, EvenBlocks, ScatteredBlocks
from largecommot.core.kernels.budget import MUCH, Budget
from largecommot.core.kernels.fast_gauss import REACH, WIDEST, Expansion, relative_error
from largecommot.core.kernels.kernel import SLOPE_MARGIN, Kernel, KernelFactory, allowance
from largecommot.core.kernels.lattice import Lattice, lattice_suits, nodes_per_point
from largecommot.core.strategies.line.band_search import BandSearch
from largecommot.core.strategies.line.quadrature import compress_rows
from largecommot.core.strategies.line.strategy import LineStrategy
from largecommot.core.strategies.line.widths import envelope, kernel_width, spaced_columns
from largecommot.core.strategies.strategy import SMALL_PAIRS, Attempt, CoarseProblem, Shrinker, Strategy
from largecommot.core.strategies.support_kind import SupportKind, is_rough

# The length of a run of cells, in kernel widths.
_RUN = 1.0
# The rows that a run becomes. They integrate polynomials of degree 9 exactly. Empirical: see the benchmark suite
# `baseline`.
_NODES = 5
# A safeguard on the coarse problems. Each has runs half as long as the last.
_LEVELS = 4
# Up to this many outputs, the interior-point method takes all of them.
_FEW_OUTPUTS = 256
# Beyond that it starts from outputs this many kernel widths apart. Empirical: see the benchmark suite `baseline`.
_FIRST_SPACING = 0.6
# So many cells on either side of one are enough to tell counts from a density.
_INSPECTED = 8192


def _by_runs(operation: np.ufunc, values: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """Reduce the runs that begin at `starts`, on all threads."""
    ends = np.append(starts[1:], len(values))

    def reduce(runs: slice) -> np.ndarray:
        return operation.reduceat(values[starts[runs.start] : ends[runs.stop - 1]], starts[runs] - starts[runs.start])

    return np.concatenate(blockwise(reduce, starts, 1 + len(values) // len(starts)))


class _QuadratureLine(LineStrategy):
    """A few rows to a kernel width, and all the outputs."""

    def __init__(self, geometry: Line, budget: Budget, attempt: Attempt, smooth: bool) -> None:
        super().__init__(geometry, budget)
        self.attempt = attempt._replace(marginal=None, column_sums=None)
        self.smooth = smooth

    def atom_search(self, weights: np.ndarray, slope: float) -> BandSearch:
        return BandSearch(weights, self.geometry, self.attempt, self.smooth)


class SquaredLine(LineStrategy):
    few_pairs = 0

    @cached_property
    def _spacing(self) -> tuple[float, float]:
        """The columns' mean spacing, and how far the worst is from its place at that spacing."""
        y = self.geometry.y
        spacing = (y[-1] - y[0]) / max(len(y) - 1, 1)

        def worst(part: slice) -> float:
            misses = np.arange(part.start, part.stop, dtype=float)
            misses *= spacing
            misses -= y[part] - y[0]
            return max(misses.max(), -misses.min())

        # The test itself rounds, unless the points are whole multiples of a power of two.
        exact = math.frexp(spacing)[0] == 0.5 and y[0] % spacing == 0
        return spacing, max(blockwise(worst, y)) + (0 if exact else EPSILON * (y[-1] - y[0]) / 2)

    @cached_property
    def _own_columns(self) -> np.ndarray | None:
        """The column that each row equals, or None where the rows are all the columns."""
        line = self.geometry
        return None if line.aligned else np.searchsorted(line.y, line.x).clip(max=len(line.y) - 1)

    def _expansion(self, low: float, high: float) -> Expansion | None:
        line = self.geometry
        budget = self.budget
        if line.shifted or len(line.y) <= TERMS or relative_error(0, high) > budget.error:
            return None
        spacing, unevenness = self._spacing
        width = WIDEST / math.sqrt(2 * high)
        if relative_error(unevenness, high) <= budget.error:
            even = EvenBlocks(len(line.y), spacing, width, budget.device)
            return Expansion(even, self._own_columns, unevenness, budget.device)
        width = min(width, (line.y[-1] - line.y[0]) / 8)
        if budget.device.is_gpu:
            return None
        # Blocks that hold only a few points cost more than those points' own pairs.
        if 5 * len(spaced(line.y, width)) > len(line.y) or not budget.allows(
            ScatteredBlocks.BYTES_PER_POINT * len(line.y), MUCH
        ):
            return None
        apart = math.ceil(REACH / math.sqrt(2 * low) / width) + 2
        blocks = ScatteredBlocks(line.y, width, min(apart, 1 << 20))
        return Expansion(blocks, self._own_columns, 0.0, budget.device) if blocks.count < 2 * len(line.y) else None

    def _kernels_near(self, slope: float, newton: bool, batch: int) -> tuple[KernelFactory, float, float]:
        line = self.geometry
        low = slope / SLOPE_MARGIN
        high = slope * SLOPE_MARGIN
        if slope > 0 and not newton:
            if batch == 1 and (expansion := self._expansion(slope / 2, high)):
                return expansion, slope / 2, high
            band = line_band(line, allowance(low))
            if lattice_suits(line, high) and band.pairs > 1.5 * nodes_per_point(low, high) * sum(line.shape):
                return (
                    Lattice(
                        line, direct=band, low=low, high=high, build=lambda part: self._band_kernels(part, False, batch)
                    ),
                    low,
                    high,
                )
            return self._band_kernels(band, newton, batch), low, 2 * high
        return super()._kernels_near(slope, newton, batch)

    def first_columns(self, slope: float, tol: float) -> np.ndarray:
        count = self.geometry.shape[1]
        return np.arange(count) if count <= _FEW_OUTPUTS else spaced_columns(self.geometry, slope, _FIRST_SPACING)

    def support_kind(self, weights: np.ndarray) -> SupportKind:
        return SupportKind.ATOMS if self.geometry.shape[1] > _FEW_OUTPUTS else SupportKind.UNKNOWN

    def _quadrature(self, weights: Array, slope: float, tol: float, level: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the weights and the places of a few rows to a kernel width, or the rows themselves if they are few."""
        line = self.geometry
        device = self.budget.device
        width = _RUN * kernel_width(line, slope) * min(tol / 1e-6, 1) ** 0.1 / 2**level
        spacing, unevenness = self._spacing
        if line.aligned and unevenness < 1e-9 * width and 4 * TERMS * spacing < width and len(line.y) > 128 * TERMS:
            # The blocks' nodes keep more moments than the runs need, at a small part of the cost per cell.
            blocks = EvenBlocks(len(line.y), spacing, width, device)
            origin = line.y[0] - spacing / 2
            nodes = origin + (blocks.width * np.arange(blocks.count)[:, None] + blocks.nodes).ravel()
            shares = to_host(blocks.collect(weights)).ravel()
            return compress_rows(shares, nodes, blocks.width * max(1, width // blocks.width), _NODES, origin=origin)
        if 1.3 * _NODES * len(spaced(line.x, width)) < len(line.x):
            return compress_rows(weights, device.upload(line.x), width, _NODES)
        return to_host(weights), line.x

    def coarse_for_search(self, weights: Array, attempt: Attempt) -> CoarseProblem | None:
        if attempt.level >= _LEVELS or attempt.stalled:
            return None
        line = self.geometry
        masses, x = self._quadrature(weights, attempt.slope, attempt.tol, attempt.level)
        rows = _QuadratureLine(Line.in_order(x, line.y, line.metric), self.budget, attempt, self._is_smooth(weights))
        return CoarseProblem("quadrature rows", masses, rows)

    def _is_smooth(self, weights: Array) -> bool:
        """Samples leave cells empty, or vary from one to the next. A stretch around the heaviest cell shows that."""
        stride = 1 + len(weights) // _INSPECTED
        middle = stride * int(to_host(weights[::stride]).argmax())
        stretch = to_host(weights[max(middle - _INSPECTED, 0) : middle + _INSPECTED])
        return 2 * len(weights) > self.geometry.shape[1] and not is_rough(stretch)

    def merged_rows(self, weights: Array, kept: np.ndarray, attempt: Attempt) -> tuple[np.ndarray, Strategy] | None:
        line = self.geometry
        if math.prod(line.shape) <= SMALL_PAIRS:
            return None
        masses, x = self._quadrature(weights, attempt.slope, attempt.tol, attempt.idle)
        return None if x is line.x else (masses, SquaredLine(Line.in_order(x, line.y[kept], line.metric), self.budget))

    def dual_repair(self, kernel: Kernel, slope: float, weights: Array) -> Shrinker:
        line = self.geometry
        if line.shifted or self.budget.device.is_gpu or slope == 0:
            return super().dual_repair(kernel, slope, weights)
        width = kernel_width(line, slope)
        starts = spaced(line.y, width / 2)
        edges = np.append(np.searchsorted(line.x, line.y[starts]), len(line.x))
        filled = np.diff(edges) > 0
        masses = _by_runs(np.add, weights, edges[:-1][filled])

        def shrink(inverse_dual: np.ndarray, column_sums: np.ndarray, level: float) -> tuple[np.ndarray, float]:
            excess = np.log(np.maximum(_by_runs(np.maximum, column_sums, starts) / level, 1))
            factors = np.exp(np.minimum(envelope(line.y[starts], excess, width), 100))
            raised = np.empty_like(inverse_dual)

            def fill(rows: slice) -> None:
                runs = slice(np.searchsorted(edges, rows.start, "right") - 1, np.searchsorted(edges, rows.stop))
                counts = np.diff(edges[runs.start : runs.stop + 1].clip(rows.start, rows.stop))
                np.multiply(inverse_dual[rows], np.repeat(factors[runs], counts), out=raised[rows])

            blockwise(fill, inverse_dual)
            return raised, float(masses @ np.log(factors[filled]))

        return shrink
