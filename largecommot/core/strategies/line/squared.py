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
from largecommot.core.kernels.budget import MUCH
from largecommot.core.kernels.fast_gauss import REACH, WIDEST, Expansion, relative_error
from largecommot.core.kernels.kernel import SLOPE_MARGIN, Kernel, KernelFactory, allowance
from largecommot.core.kernels.lattice import Lattice, lattice_suits, nodes_per_point
from largecommot.core.strategies.line.atoms import AtomLine, envelope, kernel_width, spaced_columns
from largecommot.core.strategies.line.quadrature import compress_rows
from largecommot.core.strategies.line.strategy import LineStrategy
from largecommot.core.strategies.strategy import SMALL_PAIRS, Attempt, CoarseProblem, Neighbour, Shrinker
from largecommot.core.strategies.support_kind import is_rough

# The length of a run of cells, in kernel widths.
_RUN = 1.0
# The rows that a run becomes. They integrate polynomials of degree 9 exactly. Empirical: see the benchmark suite
# `baseline`.
_NODES = 5
# A safeguard on the coarse problems. Each has runs half as long as the last.
_LEVELS = 4
# Up to this size the marginal alone meets the tolerance, with no repair of phi.
_FEW_CELLS = 2048
# Loading the compiled search pays on a curve whose points are within this factor in distortion, and on any curve of
# samples that cover so many kernel widths. Empirical: see the benchmark suite `curves`.
_CLOSE = 1.05
_MANY_WIDTHS = 100
# The slope is that of Shannon's lower bound if it is within this share of it.
_TIGHT = 1e-5


def _by_runs(operation: np.ufunc, values: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """Reduce the runs that begin at `starts`, on all threads."""
    ends = np.append(starts[1:], len(values))

    def reduce(runs: slice) -> np.ndarray:
        return operation.reduceat(values[starts[runs.start] : ends[runs.stop - 1]], starts[runs] - starts[runs.start])

    return np.concatenate(blockwise(reduce, starts, 1 + len(values) // len(starts)))


class SquaredLine(LineStrategy):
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
        if math.prod(self.geometry.shape) <= SMALL_PAIRS // 8:
            return np.arange(self.geometry.shape[1])
        return spaced_columns(self.geometry, kernel_width(self.geometry, slope))

    def searches_from_neighbour(self, weights: np.ndarray, neighbour: Neighbour) -> bool:
        line = self.geometry
        # Where Shannon's lower bound is tight the best marginal is a density, which even outputs give at once.
        is_density = abs(2 * neighbour.slope * neighbour.excess - 1) < _TIGHT
        if is_density or line.shifted or len(line.y) <= _FEW_CELLS:
            return False
        if neighbour.apart < _CLOSE:
            return True
        return is_rough(weights) and len(spaced(line.x, kernel_width(line, neighbour.slope))) > _MANY_WIDTHS

    def coarse_problem(self, weights: Array, attempt: Attempt) -> CoarseProblem | None:
        line = self.geometry
        device = self.budget.device
        if not attempt.newton or attempt.level >= _LEVELS or math.prod(line.shape) <= SMALL_PAIRS // 8:
            return None
        width = _RUN * kernel_width(line, attempt.slope) * min(attempt.tol / 1e-6, 1) ** 0.1 / 2**attempt.level
        spacing, unevenness = self._spacing
        if line.aligned and unevenness < 1e-9 * width and 4 * TERMS * spacing < width and len(line.y) > 128 * TERMS:
            # The blocks' nodes keep more moments than the runs need, at a small part of the cost per cell.
            blocks = EvenBlocks(len(line.y), spacing, width, device)
            origin = line.y[0] - spacing / 2
            nodes = origin + (blocks.width * np.arange(blocks.count)[:, None] + blocks.nodes).ravel()
            shares = to_host(blocks.collect(weights)).ravel()
            masses, x = compress_rows(
                shares, nodes, blocks.width * max(1, width // blocks.width), _NODES, origin=origin
            )
        elif 1.3 * _NODES * len(spaced(line.x, width)) < len(line.x):
            masses, x = compress_rows(weights, device.upload(line.x), width, _NODES)
        else:
            masses = to_host(weights)
            x = line.x
        wanted = None
        if attempt.marginal is not None and attempt.column_sums is not None:
            marginal = to_host(attempt.marginal)
            used = np.flatnonzero(marginal > 1e-100)
            wanted = self.new_columns(to_host(attempt.column_sums), 1 + attempt.tol / 2, used, marginal[used])
        atoms = AtomLine(
            geometry=Line.in_order(x, line.y, line.metric),
            budget=self.budget,
            tol=attempt.tol,
            weighted=len(line.y) > _FEW_CELLS,
            wanted=wanted,
            level=attempt.level,
        )
        return CoarseProblem("quadrature rows", masses, atoms)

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
