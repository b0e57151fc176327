"""What all sorted lines share. On its own this serves a line under max_error, whose kernel is a plain band."""

import math

import numpy as np

from largecommot.base.resources import require_memory
from largecommot.core.distortions.line import Line
from largecommot.core.distortions.pairs import nearest_columns
from largecommot.core.kernels.band import Band, line_band
from largecommot.core.kernels.cuda import fused
from largecommot.core.kernels.hamming import Matches
from largecommot.core.kernels.kernel import SLOPE_MARGIN, KernelFactory, Rebuilt, allowance
from largecommot.core.strategies import strategy as strategy
from largecommot.core.strategies.strategy import Strategy, entropy_exceeds


class LineStrategy(Strategy):
    geometry: Line
    threaded_blas = False
    newton_on_device = False

    def _large_kernels(self, newton: bool, batch: int) -> KernelFactory:
        return Rebuilt(lambda slope: self._kernels_near(slope, newton, batch))

    def _kernels_near(self, slope: float, newton: bool, batch: int) -> tuple[KernelFactory, float, float]:
        """Return kernels, and the range of slopes that they serve."""
        low = slope / SLOPE_MARGIN
        return (
            self._band_kernels(line_band(self.geometry, allowance(low)), newton, batch),
            low,
            2 * SLOPE_MARGIN * slope,
        )

    def _band_kernels(self, band: Band, newton: bool, batch: int) -> KernelFactory:
        device = self.budget.device
        return fused.Windows(band, device) if device.is_gpu else band.family(self.budget, batch, newton)

    def gains_from_gpu(self) -> bool:
        return max(self.geometry.shape) >= strategy.GPU_CELLS

    def step_cost(self) -> float:
        if not self.geometry.metric.limited:
            # An active set keeps the steps small.
            return 0.0
        # The edges that max_error cuts make c jagged, and nearly every column joins the active set.
        first, stop = self.geometry.windows(np.full(self.geometry.shape[0], np.inf))
        band = float((stop - first).max())
        return 3.0 * sum(self.geometry.shape) * band**2 if band > 64 else 0.0

    @property
    def lossless(self) -> bool:
        """Whether each row has a column of its own, at no distortion."""
        x = self.geometry.x
        return not self.geometry.shifted and (x is self.geometry.y or bool((x[1:] > x[:-1]).all()))

    def surely_reaches(self, weights: np.ndarray, rate: float) -> bool:
        if self.lossless:
            return entropy_exceeds(weights, rate)
        line = self.geometry
        if not line.metric.power or math.prod(line.shape) <= strategy.SMALL_PAIRS:
            return math.prod(line.shape) <= strategy.SMALL_PAIRS and super().surely_reaches(weights, rate)
        # A row has at most two nearest columns, so choosing between them can save no more than a bit.
        return entropy_exceeds(np.bincount(nearest_columns(line.y, line.x), weights), rate + math.log(2))

    def first_columns(self, slope: float, tol: float) -> np.ndarray:
        self._require_room_for_every_cell()
        return np.arange(self.geometry.shape[1])

    def _require_room_for_every_cell(self) -> None:
        """The path's vectors and the banded factors can have an entry for each."""
        cells = max(self.geometry.shape)
        require_memory(280 * cells, f"Newton's method on {cells:,} cells", "Use fewer cells.")

    def new_columns(self, column_sums: np.ndarray, threshold: float, active: np.ndarray) -> np.ndarray:
        """Return the highest peak in each gap of the active set."""
        high = np.flatnonzero(column_sums > threshold)
        tops = column_sums[high]
        peaks = high[
            (tops >= column_sums[(high - 1).clip(min=0)])
            & (tops >= column_sums[(high + 1).clip(max=len(column_sums) - 1)])
        ]
        peaks = peaks[np.argsort(-column_sums[peaks], kind="stable")]
        return peaks[np.unique(np.searchsorted(active, peaks), return_index=True)[1]]


class HammingLine(LineStrategy):
    newton_on_device = True

    def _large_kernels(self, newton: bool, batch: int) -> KernelFactory:
        return Matches(self.geometry, self.budget.device)
