"""A wide Gaussian kernel as the product of two narrow ones, through evenly spaced nodes t.

(x - y)^2 = 2 (x - t)^2 + 2 (t - y)^2 - 4 (t - m)^2, with m the midpoint of x and y. Summing over t removes the last
term, up to an aliasing error that the spacing sets. All terms are positive, so tails keep their relative accuracy.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from largecommot.base.backend import Array
from largecommot.core.distortions.line import Line
from largecommot.core.distortions.pairs import expand_ranges
from largecommot.core.kernels.band import Band, line_band, monotone, nonzero_shift
from largecommot.core.kernels.kernel import CUT, Error, Kernel, KernelFactory, compose

# The relative error of an entry is 2 exp(-ALIASING).
_ALIASING = 35.0
# Nodes are counted in whole numbers, which must stay exact in float64 when multiplied by the spacing.
_MOST_STEPS = 2.0**44


def node_spacing(slope: float) -> float:
    fraction, exponent = math.frexp(math.pi / math.sqrt(4 * _ALIASING * slope))
    return math.ldexp(math.floor(fraction * 128) / 128, exponent)


def node_weight(spacing: float, slope: float) -> float:
    """Return the factor that makes the sum over one axis's nodes equal the kernel."""
    return spacing * math.sqrt(4 * slope / math.pi)


def nodes_per_point(low: float, high: float) -> float:
    return 2 * math.sqrt(CUT / (2 * low)) / node_spacing(high)


def lattice_suits(line: Line, high: float) -> bool:
    return max(abs(line.x[0]), abs(line.x[-1]), abs(line.y[0]), abs(line.y[-1])) < _MOST_STEPS * node_spacing(high)


class Lattice:
    """The two factors for slopes from `low` to `high`. Calling it with a slope gives a kernel."""

    def __init__(
        self, line: Line, direct: Band, low: float, high: float, build: Callable[[Band], KernelFactory]
    ) -> None:
        self.spacing = node_spacing(high)
        x = line.x
        y = line.y
        allowance = CUT / (2 * low)
        # A row needs the nodes around its midpoints with the columns that it reaches.
        radius = np.sqrt(line.row_minima / 2 + allowance)
        margin = math.sqrt(allowance / 2)
        left = np.maximum(x - radius, (x + y[direct.first]) / 2 - margin)
        right = np.minimum(x + radius, (x + y[direct.stop - 1]) / 2 + margin)
        first, stop = monotone(
            np.ceil(left / self.spacing).astype(np.int64), np.floor(right / self.spacing).astype(np.int64) + 1
        )
        del radius, left, right
        # Gaps in the data hold no nodes.
        breaks = np.flatnonzero(first[1:] > stop[:-1]) + 1
        starts = np.concatenate([[0], breaks])
        ends = np.concatenate([breaks, [len(x)]])
        steps = expand_ranges(first[starts], stop[ends - 1])
        skipped = np.repeat(first[starts] - np.searchsorted(steps, first[starts]), ends - starts)
        first = first - skipped
        stop = stop - skipped
        nodes = Line(steps * self.spacing, y, line.metric)
        # Moving each node's least distortion from one factor to the other keeps the entries of both at most 1.
        shifts = nonzero_shift(line.row_minima / 2), -nodes.row_minima
        self.rows = build(Band(x, nodes.x, line.metric, first, stop, *shifts, self.spacing))
        self.columns = build(replace(line_band(nodes, allowance).transposed(), node_spacing=self.spacing))

    def __call__(self, slope: float) -> "LatticeKernel":
        scale = node_weight(self.spacing, slope)
        return LatticeKernel(self.rows(2 * slope), self.columns(2 * slope), scale, slope)


class LatticeKernel(Kernel):
    """K = scale * rows @ columns.T, over the nodes of `axes` axes."""

    def __init__(self, rows: Kernel, columns: Kernel, scale: float, slope: float, axes: int = 1) -> None:
        self.rows = rows
        self.columns = columns
        self.scale = scale
        self.slope = slope
        self.axes = axes
        self.shape = rows.shape[0], columns.shape[0]
        # Each factor drops a Gaussian tail of terms below exp(-CUT).
        self.error = Error(relative=2 * axes * math.exp(-_ALIASING), dropped=16 * axes * math.exp(-CUT))

    def moments(self, values: Array, order: int, adjoint: bool = False) -> list[Array]:
        inward, outward = (self.rows, self.columns) if adjoint else (self.columns, self.rows)
        at_nodes = inward.moments(values, order, adjoint=True)
        for term in at_nodes:
            term *= self.scale
        result = compose(outward, at_nodes, adjoint=False)
        # The factors' distortions add up to (d + e) / 2, where e = 4 (t - m)^2 is a scaled chi-square over t.
        mean = self.axes / (2 * self.slope)
        if order >= 1:
            result[1] = 2 * result[1] - mean * result[0]
        if order == 2:
            result[2] = 4 * result[2] - mean * (2 * result[1] + (mean + 1 / self.slope) * result[0])
        return result
