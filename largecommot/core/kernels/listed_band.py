"""The pairs of a sorted line under squared error that are near, listed row by row. It guides a search."""

from functools import cached_property

import numpy as np
from scipy import sparse

from largecommot.core.distortions.geometry import ROUNDING
from largecommot.core.distortions.line import Line
from largecommot.core.distortions.pairs import csr_from_counts, expand_ranges, with_values
from largecommot.core.kernels.hessian_kernel import Curvature, RoughKernel


class ListedBand(RoughKernel):
    """The kernel between the rows and some ascending columns. Entries below exp(-cut) are left out.

    With `compiled`, its Hessian comes from a compiled loop, which is several times as quick once that has loaded.
    """

    is_exact = True

    def __init__(
        self, weights: np.ndarray, line: Line, columns: np.ndarray, slope: float, cut: float, compiled: bool
    ) -> None:
        self.compiled = compiled
        self.weights = weights
        x = line.x
        y = line.y[columns]
        radius = np.sqrt(line.row_minima + cut / slope)
        radius += ROUNDING * (radius + np.abs(x))
        self.firsts = np.searchsorted(y, x - radius)
        self.stops = np.searchsorted(y, x + radius, "right")
        # Rounding must not let a window's ends move left.
        np.minimum.accumulate(self.firsts[::-1], out=self.firsts[::-1])
        np.maximum.accumulate(self.stops, out=self.stops)
        self.counts = counts = self.stops - self.firsts
        self.places = expand_ranges(self.firsts, self.stops)
        self.shape = len(x), len(y)
        self.offsets = np.repeat(x, counts)
        self.offsets -= y[self.places]
        self.excesses = np.square(self.offsets)
        self.excesses -= np.repeat(line.row_minima, counts)
        self.move_to(slope)

    def move_to(self, slope: float) -> None:
        """Keep the pairs, for a slope that is near the one that they were listed for."""
        self.slope = slope
        self.entries = np.exp(-slope * self.excesses)

    @cached_property
    def _pattern(self) -> sparse.csr_array:
        return csr_from_counts(self.counts, self.places, self.excesses, self.shape[1])

    def _by_row(self, entries: np.ndarray, masses: np.ndarray) -> np.ndarray:
        self._pattern.data = entries
        return self._pattern @ masses

    def _by_column(self, terms: np.ndarray) -> np.ndarray:
        return np.bincount(self.places, terms, self.shape[1])

    def _times(self, by_row: np.ndarray) -> np.ndarray:
        terms = np.repeat(by_row, self.counts)
        terms *= self.entries
        return terms

    def apply(self, masses: np.ndarray) -> np.ndarray:
        return self._by_row(self.entries, masses)

    def apply_adjoint(self, values: np.ndarray) -> np.ndarray:
        return self._by_column(self._times(values))

    def derivatives(self, dual: np.ndarray, order: int) -> list[np.ndarray]:
        """Return c = K'dual at each column, and its first derivative in the column's place, or its first two."""
        terms = self._times(dual)
        sums = self._by_column(terms)
        terms *= self.offsets
        found = [sums, 2 * self.slope * self._by_column(terms)]
        if order == 2:
            terms *= self.offsets
            found.append(2 * self.slope * (2 * self.slope * self._by_column(terms) - sums))
        return found

    def distortions(self, masses: np.ndarray, partition: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, float]:
        """Return the channel's mean distortion in each row, and the mean over the rows of its variance."""
        terms = self.entries * self.excesses
        means = self._by_row(terms, masses) / partition
        terms *= self.excesses
        return means, max(float(weights @ (self._by_row(terms, masses) / partition - means**2)), 0.0)

    def curvature(self, masses: np.ndarray, partition: np.ndarray, with_slope: bool) -> Curvature:
        hessian, scales = self._hessian(np.sqrt(self.weights) / partition)
        if not with_slope:
            return Curvature(hessian, scales, np.zeros(len(masses)), 0.0)
        means, variance = self.distortions(masses, partition, self.weights)
        terms = self._times(self.weights / partition)
        terms *= self.excesses - np.repeat(means, self.counts)
        return Curvature(hessian, scales, self._by_column(terms), variance)

    def _hessian(self, roots: np.ndarray) -> tuple[sparse.csr_array, np.ndarray]:
        entries = self._times(roots)
        scales = np.maximum(self._by_column(entries**2), 1e-100) ** -0.5
        entries *= scales[self.places]
        if self.compiled:
            return self._gram(entries), scales
        scaled = with_values(self._pattern, entries)
        return scaled.T.tocsr() @ scaled, scales

    def _gram(self, entries: np.ndarray) -> sparse.csr_array:
        """An output meets all those in the windows of its own letters, and they are consecutive."""
        from largecommot.core.kernels.band_loops import add_gram

        outputs = np.arange(self.shape[1])
        first_rows = np.searchsorted(self.stops, outputs, "right").clip(max=self.shape[0] - 1)
        last_rows = (np.searchsorted(self.firsts, outputs, "right") - 1).clip(min=0)
        lows = np.minimum(self.firsts[first_rows], outputs)
        counts = np.maximum(self.stops[last_rows], outputs + 1) - lows
        gram = np.zeros(counts.sum())
        add_gram(self.firsts, self.counts, entries, np.cumsum(counts) - counts - lows, gram)
        return csr_from_counts(counts, expand_ranges(lows, lows + counts), gram, len(outputs))
