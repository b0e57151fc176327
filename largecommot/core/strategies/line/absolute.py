"""A line under absolute error. Its products are recursions, and c is convex between the source's points."""

import math

import numpy as np

from largecommot.base.backend import Array
from largecommot.core.distortions.line import Line
from largecommot.core.distortions.pairs import merged, spaced
from largecommot.core.kernels.cuda import fused
from largecommot.core.kernels.kernel import KernelFactory
from largecommot.core.kernels.recursive import HostScan, Recursion
from largecommot.core.strategies.line.quadrature import compress_rows
from largecommot.core.strategies.line.strategy import LineStrategy
from largecommot.core.strategies.strategy import SMALL_PAIRS, Attempt, Strategy

# From this many columns on, thinning them saves more than it costs. Empirical: see the benchmark suite `baseline`.
_MANY_COLUMNS = 20_000
# Thinning aims at no more than this many.
_FIRST_COLUMNS = 8000


class AbsoluteLine(LineStrategy):
    newton_on_device = True

    def _large_kernels(self, newton: bool, batch: int) -> KernelFactory:
        device = self.budget.device
        # A recursion costs as much per cell as a few hundred columns of a matrix product.
        if batch == 1 or device.is_gpu or min(self.geometry.shape) > 600:
            return Recursion(self.geometry, device, fused.Scan if device.is_gpu else HostScan)
        return super()._large_kernels(newton, batch)

    def _width(self, slope: float) -> float:
        return min(1 / slope if slope else math.inf, self.geometry.y[-1] - self.geometry.y[0] or 1.0)

    def _spacing(self, slope: float, tol: float) -> float:
        """Return how far apart thinned columns lie. Where that leaves many, a sparser try is worth its risk."""
        width = self._width(slope)
        safe = min(max(10 * math.sqrt(tol), 1e-4), 0.1) * width
        return min(max(safe, np.ptp(self.geometry.x[[0, -1]]) / _FIRST_COLUMNS), 10 * safe, 0.1 * width)

    def first_columns(self, slope: float, tol: float) -> np.ndarray:
        """Only the neighbours of source points can be wanted."""
        line = self.geometry
        if math.prod(line.shape) <= SMALL_PAIRS // 8:
            return np.arange(len(line.y))
        self._require_room_for_every_cell()
        if line.aligned:
            wanted = np.arange(len(line.y))
        else:
            before = (np.searchsorted(line.y, line.x, side="right") - 1).clip(min=0)
            wanted = merged(before, np.searchsorted(line.y, line.x).clip(max=len(line.y) - 1))
        # Dense columns are thinned, at a gap of about the square of their spacing. Closer ones than 1e-4 widths would
        # make the tridiagonal inverse ill-conditioned.
        spacing = 1e-4 * self._width(slope) if len(wanted) < _MANY_COLUMNS else self._spacing(slope, tol)
        return wanted[spaced(line.y[wanted], spacing)]

    def merged_rows(self, weights: Array, kept: np.ndarray, attempt: Attempt) -> tuple[np.ndarray, Strategy] | None:
        """A row's channel is smooth between two columns, so two rows can stand for all of those."""
        line = self.geometry
        upload = self.budget.device.upload
        # Two points integrate a run of twice the safe spacing to about 600 tol^2.
        width = 2 * self._spacing(attempt.slope, attempt.tol) / 4**attempt.idle
        if math.prod(line.shape) <= SMALL_PAIRS or 3 * (len(spaced(line.x, width)) + len(kept)) > len(line.x):
            return None
        masses, x = compress_rows(weights, x=upload(line.x), width=width, nodes=2, kinks=upload(line.y[kept]))
        return masses, AbsoluteLine(Line(x, line.y[kept], line.metric), self.budget)
