"""The search for atoms on a line under squared error. A round's work grows with the atoms, and not with the cells.

The letters are the few quadrature rows of a coarse problem, so their kernel with the atoms is a narrow band. And c is
smooth, so a few values to a kernel width show all its peaks.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse

from largecommot.core.distortions.line import Line
from largecommot.core.distortions.pairs import expand_ranges, nearest_columns, spaced
from largecommot.core.kernels.hessian_kernel import Curvature, RoughKernel
from largecommot.core.kernels.kernel import STARVED
from largecommot.core.strategies.line.band_loops import add_gram, expand, fill_band, scan
from largecommot.core.strategies.scaled_problem import ScaledProblem
from largecommot.core.strategies.search import ActiveAtoms, AtomSearch, Peaks, Sums

# The values of c to a kernel width that are looked at. Empirical: see the benchmark suite `curves`.
_SCANNED = 4
# Two atoms within this many kernel widths stand for one between them.
_TWINS = 0.5


class _Band(RoughKernel):
    """The kernel between the letters and some outputs, as far as `radius`."""

    is_exact = True

    def __init__(self, weights: np.ndarray, x: np.ndarray, y: np.ndarray, slope: float, radius: float) -> None:
        self.weights = weights
        self.firsts = np.searchsorted(y, x - radius)
        self.stops = np.searchsorted(y, x + radius, "right")
        starts = np.append(0, np.cumsum(self.stops - self.firsts)).astype(np.int32)
        columns = np.empty(starts[-1], np.int32)
        entries = np.empty(starts[-1])
        self.squares = np.empty(starts[-1])
        fill_band(x, y, slope, self.firsts, starts, columns, entries, self.squares)
        self.matrix = sparse.csr_array((entries, columns, starts), shape=(len(x), len(y)))

    def times_distortion(self, power: int) -> sparse.csr_array:
        matrix = self.matrix
        return sparse.csr_array((matrix.data * self.squares**power, matrix.indices, matrix.indptr), matrix.shape)

    def apply(self, masses: np.ndarray) -> np.ndarray:
        return self.matrix @ masses

    def apply_adjoint(self, values: np.ndarray) -> np.ndarray:
        return values @ self.matrix

    def curvature(self, masses: np.ndarray, partition: np.ndarray, with_slope: bool) -> Curvature:
        dual = self.weights / partition
        hessian, scales = self._hessian(dual / partition)
        if not with_slope:
            return Curvature(hessian, scales, np.zeros(len(masses)), 0.0)
        first = self.times_distortion(1)
        means = first @ masses / partition
        coupling = dual @ first - self.apply_adjoint(dual * means)
        variance = dual @ (self.times_distortion(2) @ masses) - self.weights @ means**2
        return Curvature(hessian, scales, coupling, max(float(variance), 0.0))

    def _hessian(self, curvatures: np.ndarray) -> tuple[sparse.csr_array, np.ndarray]:
        """An output meets all those in the windows of its own letters, and they are consecutive."""
        outputs = np.arange(self.matrix.shape[1])
        first_rows = np.searchsorted(self.stops, outputs, "right").clip(max=len(self.stops) - 1)
        last_rows = (np.searchsorted(self.firsts, outputs, "right") - 1).clip(min=0)
        lows = np.minimum(self.firsts[first_rows], outputs)
        counts = np.maximum(self.stops[last_rows], outputs + 1) - lows
        starts = np.append(0, np.cumsum(counts))
        origins = starts[:-1] - lows
        gram = np.zeros(starts[-1])
        add_gram(self.firsts, self.matrix.indptr, self.matrix.data, curvatures, origins, gram)
        scales = np.maximum(gram[origins + outputs], 1e-100) ** -0.5
        columns = expand_ranges(lows, lows + counts)
        gram *= np.repeat(scales, counts) * scales[columns]
        return sparse.csr_array((gram, columns, starts), shape=(len(outputs), len(outputs))), scales


class _Prices(NamedTuple):
    """p / z, from which c follows anywhere, and the outputs where c has a peak, with their heights."""

    dual: np.ndarray
    slope: float
    summits: np.ndarray
    heights: np.ndarray


class BandSearch(AtomSearch):
    """`level` counts the certificates that its earlier answers have failed."""

    checks_itself = False

    def __init__(self, weights: np.ndarray, line: Line, tol: float, level: int) -> None:
        super().__init__(weights)
        self.x = np.array(line.x, float)
        self.y = line.y
        self.cut = min(math.log(1e3 / min(tol, 1e-6)), 40)
        self.repaired_ratio = AtomSearch.repaired_ratio * 4**level

    def repairs(self, outputs: int) -> bool:
        """A line's dual is repaired in one pass, at any size."""
        return True

    def _radius(self, slope: float) -> float:
        return math.sqrt(self.cut / slope)

    def _band(self, columns: np.ndarray, slope: float) -> _Band:
        return _Band(self.weights, self.x, self.y[columns], slope, self._radius(slope))

    def rough_kernel(self, columns: np.ndarray, slope: float, fineness: float) -> _Band:
        return self._band(columns, slope)

    def places(self, columns: np.ndarray, slope: float) -> np.ndarray:
        return self.y[columns][None]

    def ridge(self, gap: float) -> float:
        """On fine cells an atom moves by tiny steps, which a larger ridge would hold back."""
        return max(0.01 * gap, 1e-11)

    def first_atoms(self, slope: float) -> ActiveAtoms:
        starts = spaced(self.x, (2 * slope) ** -0.5)
        middles = (starts + np.append(starts[1:], len(self.x))) // 2
        return ActiveAtoms.gathered(nearest_columns(self.y, self.x[middles]), np.add.reduceat(self.weights, starts))

    def fed(self, atoms: ActiveAtoms, partition: np.ndarray) -> ActiveAtoms | None:
        starved = np.flatnonzero(2 * partition < self.weights)
        return atoms.feeding(nearest_columns(self.y, self.x[starved]), self.weights[starved])

    def sums(self, scaled: ScaledProblem, atoms: ActiveAtoms, slope: float, tol: float, free_slope: bool) -> Sums:
        band = self._band(atoms.columns, slope)
        partition = band.apply(atoms.masses)
        if (fed := self.fed(atoms, partition)) is not None:
            atoms = fed
            band = self._band(atoms.columns, slope)
            partition = band.apply(atoms.masses)
        partition = np.maximum(partition, STARVED)
        dual = self.weights / partition
        prices = _Prices(dual, slope, *self._summits(dual, slope))
        largest = float(prices.heights.max(initial=1))
        if not free_slope:
            return Sums(atoms, partition, prices, largest)
        weights = scaled.host_weights
        distortion = float(weights @ (band.times_distortion(1) @ atoms.masses / partition))
        rate = float(-weights @ np.log(partition)) - slope * distortion
        return Sums(atoms, partition, prices, largest, distortion - scaled.floor, rate)

    def _taylor(self, dual: np.ndarray, slope: float, points: np.ndarray) -> np.ndarray:
        """Return c and its first two derivatives at these points."""
        radius = self._radius(slope)
        windows = np.searchsorted(self.x, points - radius), np.searchsorted(self.x, points + radius, "right")
        taylor = np.empty((3, len(points)))
        expand(self.x, dual, slope, points, *windows, taylor)
        return taylor

    def _rough_peaks(self, dual: np.ndarray, slope: float, step: float) -> np.ndarray:
        """Return where the derivative of c falls through zero, to a small part of a step."""
        reach = int(self._radius(slope) / step) + 1
        # Wide gaps are closed up, or a far outlier would take all the memory and all the others' digits.
        places = reach + np.append(0, np.cumsum(np.minimum(np.diff(self.x) / step, 2 * reach + 2)))
        sums, derivatives = np.zeros((2, int(places[-1]) + reach + 2))
        scan(places, dual, slope * step**2, reach, sums, derivatives)
        nodes = np.flatnonzero((derivatives[:-1] > 0) & (derivatives[1:] <= 0) & (sums[:-1] > 0.9))
        peaks = nodes + derivatives[nodes] / (derivatives[nodes] - derivatives[nodes + 1])
        rows = nearest_columns(places, peaks)
        return self.x[rows] + step * (peaks - places[rows])

    def _summits(self, dual: np.ndarray, slope: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the output nearest to each peak of c, and c there. One Newton step makes the place precise."""
        step = (2 * slope) ** -0.5 / _SCANNED
        points = self._rough_peaks(dual, slope, step)
        heights, first, second = self._taylor(dual, slope, points)
        shifts = np.clip(first / np.maximum(-second, 1e-300), -step / 2, step / 2)
        summits = nearest_columns(self.y, points + shifts)
        offsets = self.y[summits] - points
        heights += offsets * (first + offsets * second / 2)
        # The expansion is good only nearby, and the outputs may be sparse.
        far = np.abs(offsets) > step / 20
        heights[far] = self._taylor(dual, slope, self.y[summits[far]])[0]
        return summits, heights

    def peaks(self, prices: _Prices, threshold: float, atoms: ActiveAtoms, slope: float) -> Peaks:
        high = prices.heights > threshold
        summits = prices.summits[high]
        return Peaks(summits, nearest_columns(self.y[atoms.columns], self.y[summits]), prices.heights[high])

    def refined(self, atoms: ActiveAtoms, peaks: Peaks, slope: float) -> ActiveAtoms:
        """Twins have the peak midway between them, so peaks alone would only bisect. Their masses say where it is."""
        y = self.y[atoms.columns]
        twins = np.flatnonzero(np.diff(y) < _TWINS * (2 * slope) ** -0.5)
        shares = atoms.masses[twins + 1] / (atoms.masses[twins] + atoms.masses[twins + 1])
        centres = nearest_columns(self.y, y[twins] + shares * np.diff(y)[twins])
        return atoms.joined(np.append(peaks.columns, centres))

    def prices_of(self, prices: _Prices, columns: np.ndarray) -> np.ndarray:
        return self._taylor(prices.dual, prices.slope, self.y[columns])[0]
