"""The search for atoms on a line under squared error. A round's work grows with the atoms, and not with the cells.

The letters are the few quadrature rows of a coarse problem, so their kernel with the atoms is a narrow band. And c is
smooth, so a few values to a kernel width show all its peaks.
"""

import math
from typing import NamedTuple

import numpy as np

from largecommot.core.distortions.line import Line
from largecommot.core.distortions.pairs import merged, nearest_columns, spaced
from largecommot.core.kernels.kernel import STARVED
from largecommot.core.kernels.listed_band import ListedBand
from largecommot.core.strategies.line.widths import envelope, kernel_width, spaced_columns
from largecommot.core.strategies.scaled_problem import ScaledProblem
from largecommot.core.strategies.search import EXACT_BLOCKS, ActiveAtoms, AtomSearch, Peaks, Sums
from largecommot.core.strategies.strategy import Attempt

# The spacing of the outputs at which c is looked at, in kernel widths. Empirical, as is the next: see the benchmark
# suite `curves`.
_SCANNED = 0.5
# The spacing of the first outputs of a smooth source.
_EVEN = 0.9
# Two atoms within this many kernel widths stand for one between them.
_TWINS = 0.5
# Within this many, three terms of Taylor's series give c.
_EXPANDED = 0.002
# The scanned outputs serve while the slope stays within this share of the one that they were spaced for.
_STALE_SLOPE = 0.05
# The steps of Blahut and Arimoto that give those first outputs their masses.
_FIRST_STEPS = 3
# With up to so many atoms, one solve or a short curve is over before the compiled loops would have loaded.
_FEW_ALONE = 3000
_FEW_IN_SERIES = 128
# A curve whose points are within this factor in distortion is a long one.
_CLOSE = 1.05
# Up to this many outputs the marginal alone meets the tolerance, with no repair of the dual.
_FEW_OUTPUTS = 2048


class _Prices(NamedTuple):
    """p / z, from which c follows anywhere, and the outputs where c has a peak, with their heights."""

    dual: np.ndarray
    summits: np.ndarray
    heights: np.ndarray


class _Scan(NamedTuple):
    """The outputs at which c is looked at, their band, and the weight of the letters nearest to each."""

    slope: float
    columns: np.ndarray
    band: ListedBand
    masses: np.ndarray


def _hermite_peaks(y: np.ndarray, values: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """Return the maxima of the cubics that have these values and slopes at the ends of each interval."""
    steps = np.diff(y)
    rise = np.diff(values)
    left = slopes[:-1] * steps
    right = slopes[1:] * steps
    square = 3 * rise - 2 * left - right
    cube = left + right - 2 * rise
    with np.errstate(all="ignore"):
        share = left / (np.sqrt(square * square - 3 * cube * left) - square)
    humps = np.flatnonzero((share > 0) & (share <= 1) & (np.maximum(values[:-1], values[1:]) > 0.9))
    return y[humps] + share[humps] * steps[humps]


class BandSearch(AtomSearch):
    """A `smooth` source starts from evenly spaced outputs."""

    checks_itself = False
    on_host = True
    spares_tails = False

    def __init__(self, weights: np.ndarray, line: Line, attempt: Attempt, smooth: bool) -> None:
        super().__init__(weights)
        self.line = line
        self.y = line.y
        self.smooth = smooth
        self.cut = min(math.log(1e3 / min(attempt.tol, 1e-6)), 40)
        # Each certificate that its answers have failed makes it aim lower.
        self.caution = 1.2 * 4**attempt.level
        interpreted = 0 if attempt.apart < _CLOSE else _FEW_IN_SERIES if attempt.apart < math.inf else _FEW_ALONE
        self.blocking = EXACT_BLOCKS._replace(interpreted=interpreted)
        self._scan: _Scan | None = None

    def repairs(self, outputs: int) -> bool:
        """A line's dual is repaired in one pass, at any size."""
        return outputs > _FEW_OUTPUTS

    def rough_kernel(self, columns: np.ndarray, slope: float, fineness: float = 1.0) -> ListedBand:
        compiled = len(columns) > max(self.blocking.whole, self.blocking.interpreted)
        return ListedBand(self.weights, self.line, columns, slope, self.cut, compiled)

    def places(self, columns: np.ndarray, slope: float) -> np.ndarray:
        return self.y[columns][None]

    def ridge(self, gap: float) -> float:
        """On fine cells an atom moves by tiny steps, which a larger ridge would hold back."""
        return max(0.01 * gap, 1e-11)

    def first_atoms(self, slope: float) -> ActiveAtoms:
        x = self.line.x
        if self.smooth:
            columns = spaced_columns(self.line, slope, _EVEN)
            band = self.rough_kernel(columns, slope)
            masses = np.ones(len(columns))
            for _ in range(_FIRST_STEPS):
                masses *= band.apply_adjoint(self.weights / np.maximum(band.apply(masses), STARVED))
            return ActiveAtoms(columns, masses)
        starts = spaced(x, kernel_width(self.line, slope))
        middles = (starts + np.append(starts[1:], len(x))) // 2
        return ActiveAtoms.gathered(nearest_columns(self.y, x[middles]), np.add.reduceat(self.weights, starts))

    def fed(self, atoms: ActiveAtoms, partition: np.ndarray) -> ActiveAtoms | None:
        starved = np.flatnonzero(2 * partition < self.weights)
        return atoms.feeding(nearest_columns(self.y, self.line.x[starved]), self.weights[starved])

    def sums(self, scaled: ScaledProblem, atoms: ActiveAtoms, slope: float, tol: float, free_slope: bool) -> Sums:
        band = self.rough_kernel(atoms.columns, slope)
        partition = band.apply(atoms.masses)
        if (fed := self.fed(atoms, partition)) is not None:
            atoms = fed
            band = self.rough_kernel(atoms.columns, slope)
            partition = band.apply(atoms.masses)
        partition = np.maximum(partition, STARVED)
        dual = self.weights / partition
        scan = self._scan_for(slope)
        values, slopes = scan.band.derivatives(dual, 1)
        prices = _Prices(dual, *self._summits(dual, slope, scan.columns, values, slopes))
        largest = float(prices.heights.max(initial=values.max()))
        sums = Sums(atoms, partition, prices, largest, repair_cost=self._repair_cost(scan, values, prices, tol))
        if not free_slope:
            return sums
        weights = scaled.host_weights
        means, variance = band.distortions(atoms.masses, partition, weights)
        distortion = float(weights @ means)
        rate = float(-weights @ np.log(partition)) - slope * distortion
        return sums._replace(distortion=distortion, rate=rate, variance=variance)

    def _scan_for(self, slope: float) -> _Scan:
        if self._scan is not None and abs(slope / self._scan.slope - 1) < _STALE_SLOPE:
            self._scan.band.move_to(slope)
            return self._scan
        columns = spaced_columns(self.line, slope, _SCANNED)
        masses = np.bincount(nearest_columns(self.y[columns], self.line.x), self.weights, len(columns))
        self._scan = _Scan(slope, columns, self.rough_kernel(columns, slope), masses)
        return self._scan

    def _repair_cost(self, scan: _Scan, values: np.ndarray, prices: _Prices, tol: float) -> float:
        """Return about what the lower bound loses when the dual is shrunk near each output whose c exceeds 1."""
        tops = values.copy()
        np.maximum.at(tops, nearest_columns(scan.columns, prices.summits), prices.heights)
        excess = np.log(np.maximum(tops / (1 + tol / 10), 1))
        falls = envelope(self.y[scan.columns], excess, kernel_width(self.line, scan.slope))
        return self.caution * float(scan.masses @ falls)

    def _summits(
        self, dual: np.ndarray, slope: float, scanned: np.ndarray, values: np.ndarray, slopes: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the output nearest to each peak of c, and c there. One Newton step makes the place precise."""
        y = self.y
        width = kernel_width(self.line, slope)
        # Beside a wide gap between the outputs, or their end, c can be highest where its slope is not zero.
        gaps = np.diff(y[scanned], prepend=-np.inf, append=np.inf) > 1.6 * _SCANNED * width
        edges = scanned[(gaps[:-1] & (slopes <= 0)) | (gaps[1:] & (slopes >= 0))]
        rough = merged(edges, nearest_columns(y, _hermite_peaks(y[scanned], values, slopes)))
        heights, first, second = self.rough_kernel(rough, slope).derivatives(dual, 2)
        shifts = np.clip(first / np.maximum(-second, 1e-200), -width / 8, width / 8)
        summits = nearest_columns(y, y[rough] + shifts)
        offsets = y[summits] - y[rough]
        heights += offsets * (first + offsets * second / 2)
        # The expansion is good only nearby.
        far = np.abs(offsets) > _EXPANDED * width
        if far.any():
            others, places = np.unique(summits[far], return_inverse=True)
            heights[far] = self.rough_kernel(others, slope).apply_adjoint(dual)[places]
        return summits, heights

    def peaks(self, prices: _Prices, threshold: float, atoms: ActiveAtoms, slope: float) -> Peaks:
        high = prices.heights > threshold
        summits = prices.summits[high]
        return Peaks(summits, nearest_columns(self.y[atoms.columns], self.y[summits]), prices.heights[high])

    def refined(self, atoms: ActiveAtoms, peaks: Peaks, slope: float) -> ActiveAtoms:
        """Twins have the peak midway between them, so peaks alone would only bisect. Their masses say where it is."""
        y = self.y[atoms.columns]
        twins = np.flatnonzero(np.diff(y) < _TWINS * kernel_width(self.line, slope))
        shares = atoms.masses[twins + 1] / (atoms.masses[twins] + atoms.masses[twins + 1])
        centres = nearest_columns(self.y, y[twins] + shares * np.diff(y)[twins])
        return atoms.joined(np.concatenate([peaks.columns, centres, self._unserved(y, slope)]))

    def _unserved(self, y: np.ndarray, slope: float) -> np.ndarray:
        """A step can clear a smooth tail of its atoms, and peaks would bring them back only one at a time."""
        if not self.smooth:
            return np.arange(0)
        even = spaced_columns(self.line, slope, _EVEN)
        distances = np.abs(self.y[even] - y[nearest_columns(y, self.y[even])])
        return even[distances > 0.7 * _EVEN * kernel_width(self.line, slope)]

    def prices_of(self, prices: _Prices, columns: np.ndarray, kernel: ListedBand) -> np.ndarray:
        return kernel.apply_adjoint(prices.dual)
