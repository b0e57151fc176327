"""The mean of each of several distortions, under the channel of a marginal r and a slope for each.

The channel is proportional to r exp(-sum L d). A kernel knows only that sum, so the means are found here: from the
pairs that the channel uses or, on even cells, by convolutions. Distortions are excesses over their rows' least, in
units that make them of order 1.
"""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from largecommot.applications.constraints.blend import values_at
from largecommot.core.distortions.building import axes_of
from largecommot.core.distortions.cells import Cells
from largecommot.core.distortions.geometry import Geometry
from largecommot.core.distortions.metrics import NamedMetric
from largecommot.core.distortions.pairs import csr_from_counts
from largecommot.core.kernels.convolution import noise_share
from largecommot.core.kernels.kernel import CUT

# Up to this many pairs, listing them is quicker than a convolution.
_FEW_PAIRS = 100_000
# A cell of the convolutions costs about as much as so many listed pairs.
_PAIRS_PER_CELL = 6
# An output with less weight than this is not in use.
_LIGHTEST = 1e-40
# A `Measure` holds for slopes down to this factor below its own.
SLOPE_RANGE = 1.25
# The share of `tol` that a floor under the marginal may cost.
_FLOOR_SHARE = 0.02


class Means(NamedTuple):
    """`cost` is -sum p log z, rounded up. Each of `values` is within its `errors`. `covariance` only steers."""

    cost: float
    values: np.ndarray
    errors: np.ndarray
    covariance: np.ndarray


class Several(NamedTuple):
    """A source and its distortions, each with a unit."""

    weights: np.ndarray
    parts: Sequence[Geometry]
    units: np.ndarray


class Measure(Protocol):
    """The means as a function of the slopes, for one marginal."""

    marginal: np.ndarray

    def __call__(self, slopes: np.ndarray) -> Means: ...


def measure_of(several: Several, blend: Geometry, slope: float, marginal: np.ndarray, tol: float) -> Measure:
    """Return the means as a function of the slopes, for those near the ones that `slope` times `blend` has."""
    pairs = np.count_nonzero(several.weights) * np.count_nonzero(marginal > _LIGHTEST)
    cells = even_cells(several.parts) if pairs > _FEW_PAIRS else None
    if cells is not None and pairs > _PAIRS_PER_CELL * cells[0].size:
        # A floor keeps every row's sum above the noise.
        floor = _FLOOR_SHARE * min(tol, 0.1)
        return _Convolved(several, cells, (1 - floor) * marginal + floor / len(marginal))
    return _Listed(several, blend, slope, marginal)


def even_cells(parts: Sequence[Geometry]) -> list[Cells] | None:
    """Return each distortion as a table of offsets on the same even cells, if it is one."""
    found = []
    for part in parts:
        axes = axes_of(part)
        if axes and isinstance(part.metric, NamedMetric) and all(map(np.array_equal, *axes)):
            part = Cells(axes[0], part.metric)
        if not isinstance(part, Cells) or not part.even or any(spacing.step < 0 for spacing in part.spacings):
            return None
        found.append(part)
    return found if len({cells.lengths for cells in found}) == 1 else None


class _Listed:
    def __init__(self, several: Several, blend: Geometry, slope: float, marginal: np.ndarray) -> None:
        self.marginal = marginal
        rows = np.flatnonzero(several.weights)
        support = np.flatnonzero(marginal > _LIGHTEST)
        used = blend.select(rows, support)
        if used.row_minima.max() == np.inf:
            # Some letter is allowed only outputs that have next to no weight.
            support = np.flatnonzero(marginal)
            used = blend.select(rows, support)
        logs = np.log(marginal[support])
        allowance = SLOPE_RANGE * (CUT + np.ptp(logs)) / slope if slope else math.inf
        pairs = used.within(used.row_minima + allowance)
        pairs = csr_from_counts(np.diff(pairs.indptr), support[pairs.indices], pairs.data, len(marginal))
        self.weights = several.weights[rows]
        self.counts = np.diff(pairs.indptr)
        self.starts = pairs.indptr[:-1]
        self.logs = np.log(marginal[pairs.indices])
        self.excesses = np.empty((len(several.parts), pairs.nnz))
        for own, part, unit in zip(self.excesses, several.parts, several.units, strict=True):
            part_rows = part if len(rows) == len(several.weights) else part.select(rows, slice(None))
            own[:] = (values_at(part_rows, pairs) - np.repeat(part.row_minima[rows], self.counts)) / unit

    def __call__(self, slopes: np.ndarray) -> Means:
        terms = self.logs - slopes @ self.excesses
        tops = np.maximum.reduceat(terms, self.starts)
        terms -= np.repeat(tops, self.counts)
        np.exp(np.maximum(terms, -300, out=terms), out=terms)
        sums = np.add.reduceat(terms, self.starts)
        terms *= np.repeat(self.weights / sums, self.counts)
        weighted = terms * self.excesses
        by_row = np.add.reduceat(weighted, self.starts, axis=1)
        covariance = weighted @ self.excesses.T - by_row @ (by_row / self.weights).T
        cost = -float(self.weights @ (tops + np.log(sums)))
        return Means(cost, by_row.sum(axis=1), np.zeros(len(slopes)), covariance)


class _Convolved:
    """An FFT's error is absolute, so rows with small sums lose their digits. The means pay for that."""

    def __init__(self, several: Several, cells: list[Cells], marginal: np.ndarray) -> None:
        first = cells[0]
        self.cells = cells
        self.units = several.units
        self.rows = np.flatnonzero(first.on_grid(several.weights))
        self.weights = first.on_grid(several.weights).ravel()[self.rows]
        self.marginal = marginal
        self.on_grid = Cells(first.axes, first.metric, rows=first.columns).on_grid(marginal)
        self.covariance = np.empty(0)
        self.steered_at: np.ndarray | None = None
        self.reach: list[int] = []

    def _prepare(self, slopes: np.ndarray) -> None:
        from scipy import fft

        lengths = self.cells[0].lengths
        reach = []
        for axis, length in enumerate(lengths):
            terms = zip(self.cells, slopes / self.units, strict=True)
            least = sum(slope * cells.profiles[axis] for cells, slope in terms if slope)
            near = np.flatnonzero(least + np.zeros(2 * length - 1) <= CUT)
            reach.append(int(np.abs(near - (length - 1)).max()))
        if self.reach and all(new <= old for new, old in zip(reach, self.reach, strict=True)):
            return
        self.reach = [min(own + own // 8, length - 1) for own, length in zip(reach, lengths, strict=True)]
        tables = np.array([each.table(each.errors(self.reach)) for each in self.cells])
        self.forbidden = (tables == np.inf).any(axis=0)
        self.tables = np.where(self.forbidden, 0, (tables.T / self.units).T)
        self.sizes = [
            fft.next_fast_len(length + own, real=True) for length, own in zip(lengths, self.reach, strict=True)
        ]
        self.spectrum = fft.rfftn(self.on_grid, self.sizes)

    def _sums(self, table: np.ndarray) -> tuple[np.ndarray, float]:
        """Return each letter's sum of the table times the marginal, and a bound on its error."""
        from scipy import fft

        whole = fft.irfftn(fft.rfftn(table, self.sizes) * self.spectrum, self.sizes)
        inside = tuple(slice(own, own + length) for own, length in zip(self.reach, self.on_grid.shape, strict=True))
        noise = noise_share(self.sizes) * np.linalg.norm(table) * np.linalg.norm(self.marginal)
        # What the table leaves out is below this.
        noise += CUT * math.exp(-CUT)
        return whole[inside].ravel()[self.rows], float(noise)

    def __call__(self, slopes: np.ndarray) -> Means:
        self._prepare(slopes)
        kernel = np.exp(-np.minimum(np.tensordot(slopes, self.tables, 1), 300)) * ~self.forbidden
        partition, noise = self._sums(kernel)
        sure = partition > 4 * noise
        weights = self.weights * sure
        partition = np.where(sure, partition, 1)
        dual = weights / partition
        by_row, noises = map(np.array, zip(*(self._sums(kernel * table) for table in self.tables), strict=True))
        by_row = by_row.clip(min=0) / partition
        lost = float(self.weights @ ~sure)
        spans = np.array([cells.span for cells in self.cells]) / self.units
        uneven = max(spacing.slack / spacing.step for spacing in self.cells[0].spacings if spacing.step)
        orders = np.array([max(cells.metric.order, 1) for cells in self.cells])
        values = by_row @ weights
        errors = 2 * (noises * dual.sum() + noise * by_row @ dual) + lost * spans + uneven * orders * values
        if self.steered_at is None or not np.allclose(slopes, self.steered_at, rtol=0.1, atol=0.02):
            # The covariance takes a convolution for each pair of distortions, and changes slowly.
            self.steered_at = slopes
            self.covariance = -(by_row * weights) @ by_row.T
            for one, other in itertools.combinations_with_replacement(range(len(slopes)), 2):
                self.covariance[one, other] += dual @ self._sums(kernel * self.tables[one] * self.tables[other])[0]
                self.covariance[other, one] = self.covariance[one, other]
        cost = -float(weights @ np.log(partition - noise * sure)) + lost * (slopes @ spans + 350)
        return Means(cost, values, errors, self.covariance)
