"""Column generation by sequential quadratic programming, for many letters and a marginal made of atoms.

A round takes the exact gradient 1 - c from the problem's own kernel, lets the peaks of c enter, and takes one Newton
step on the outputs in use. The step's Hessian comes from merged letters, so it costs little however many there are,
and the exact gradient still brings the gap to zero. Kim, Carbonetto, Stephens and Anitescu (2020) fit mixtures by such
steps. See docs/methods/.
"""

import math
from typing import NamedTuple

import numpy as np

from largecommot.base.backend import Array, log, scalars
from largecommot.base.log import LOG
from largecommot.base.search import Bracket
from largecommot.base.threads import serial_blas
from largecommot.core.kernels.hessian_kernel import RoughKernel
from largecommot.core.kernels.kernel import STARVED
from largecommot.core.solvers.nonnegative_qp import least_nonnegative
from largecommot.core.solvers.run import Run
from largecommot.core.strategies.search import ActiveAtoms, AtomSearch, Peaks

# The share of `tol` that is spread evenly over the letters while searching. No tail is then too light to resolve.
_EVEN_SHARE = 0.02
# No merged row's sum falls below this share in one step. Newton's method could only double it back.
_LEAST_SHARE = 0.15
# The ridge of the quadratic program is this times the root of the gap. Far from the answer it saves pivots. Empirical:
# see the benchmark suite `distortions`.
_RIDGE = 0.01
# Near-duplicate outputs need this much to be factored at all.
_LEAST_RIDGE = 1e-8
# The most that a round changes the slope by. The atoms are placed again after two such changes.
_SLOPE_STEP = 2.0
# Rounds without a better gap before the search is given up. A whole solve seldom takes twice as many.
_PATIENCE = 10
# A safeguard on how often the atoms are placed again.
_STARTS = 16
# A search that ends further off than this is a worse start for the next method than none.
_USEFUL_GAP = 1e-3
# An atom with less mass than this may lie in a tail.
_LIGHT = 1e-4
# Up to this many outputs the marginal alone meets the tolerance, with no repair of the dual.
_FEW_OUTPUTS = 2048
# Beyond this many outputs, repairing the dual takes more time and memory than the rounds that it saves.
_REPAIRED_OUTPUTS = 1 << 21


class _Gradient(NamedTuple):
    """c on all outputs, on the device, and its maximum. Unless the slope is fixed, the distortion and its target."""

    column_sums: Array
    largest: float
    distortion: float = 1.0
    excess: float = 1.0


def _evened(weights: np.ndarray, tol: float) -> np.ndarray:
    even = _EVEN_SHARE * min(tol, 1e-4)
    rows = weights > 0
    return (1 - even) * weights + even / np.count_nonzero(rows) * rows


class _ActiveSetSearch:
    """The atoms and the slope so far. It starts from atoms that are placed for this slope."""

    def __init__(self, run: Run, weights: np.ndarray, guide: AtomSearch, slope: float) -> None:
        self.run = run
        self.weights = run.scaled.device.upload(weights)
        self.guide = guide
        self.slope = slope
        self.fineness = 1.0
        # About what the gap would be if no light tail counted.
        self.rough_gap = 1.0
        self.atoms = guide.first_atoms(slope)

    def marginal(self) -> Array:
        scaled = self.run.scaled
        return self.guide.marginal(self.atoms, scaled.shape[1], scaled.device)

    def gradient(self) -> _Gradient:
        run = self.run
        scaled = run.scaled
        xp = scaled.device.xp
        kernel = self.guide.guiding(scaled.kernel(self.slope), self.slope, run.tol)
        partition, *first = kernel.moments(self.marginal(), int(run.target.slope is None))
        xp.maximum(partition, STARVED, out=partition)
        column_sums, largest, _ = kernel.column_sums(self.weights, partition)
        if not first:
            return _Gradient(column_sums, largest)
        cost, distortion = scalars(-(scaled.weights @ xp.log(partition)), scaled.weights @ (first[0] / partition))
        distortion = max(distortion, 1e-300)
        excess = run.target.next_excess(distortion, cost - self.slope * distortion, self.slope)
        return _Gradient(column_sums, largest, distortion, excess)

    def step(self, peaks: Peaks, gradient: _Gradient) -> bool:
        """Take Newton's step in the masses and the slope. Say whether that could be done."""
        guide = self.guide
        columns, masses = guide.refined(self.atoms, peaks, self.slope)
        column_sums = guide.growth_of(gradient.column_sums, columns)
        kernel = guide.rough_kernel(columns, self.slope, self.fineness)
        if kernel is None:
            return False
        partition = np.maximum(kernel.apply(masses), 1e-100)
        free_slope = self.run.target.slope is None
        hessian, scales, coupling, variance = kernel.curvature(masses, partition, free_slope)
        # With the slope eliminated, the miss in distortion is one more squared term.
        stiffness = max(variance, 1e-3 * gradient.distortion / self.slope, 1e-300) ** -0.5 if free_slope else 0.0
        border = coupling * stiffness
        miss = gradient.distortion * (log(gradient.distortion) - log(gradient.excess)) * stiffness
        slopes = 1 - column_sums + miss * border
        ridge = float(np.clip(_RIDGE * math.sqrt(max(self.rough_gap, 0)), _LEAST_RIDGE, _RIDGE))
        places = guide.places(columns, self.slope)
        aim = scales * least_nonnegative(hessian, scales * border, scales * slopes, masses / scales, places, ridge)
        change = aim - masses
        rises = kernel.apply(change) / partition
        length = _step_length(kernel.weights, rises, slopes @ change, border @ change)
        moved = aim if length == 1 else masses + length * change
        if (starved := length * rises < _LEAST_SHARE - 1).any():
            moved = np.maximum(moved, 2 * _LEAST_SHARE * _fed(kernel, masses, partition, starved))
        slope_change = (miss + length * (border @ change)) * stiffness
        if not math.isfinite(slope_change + moved.sum()):
            return False
        self.atoms = guide.pruned(ActiveAtoms(columns, moved / moved.sum()))
        self.slope = float(np.clip(self.slope + slope_change, self.slope / _SLOPE_STEP, self.slope * _SLOPE_STEP))
        return True


def _fed(kernel: RoughKernel, masses: np.ndarray, partition: np.ndarray, starved: np.ndarray) -> np.ndarray:
    """Return the masses that Blahut-Arimoto's step would give for the starved rows alone."""
    return masses * kernel.apply_adjoint(kernel.weights * starved / partition)


def _step_length(weights: np.ndarray, rises: np.ndarray, descent: float, along_border: float) -> float:
    """Backtrack on the rough cost with the exact first derivative. `rises` are the relative changes of z."""
    length = 1.0
    while length > 0.01:
        moved = np.maximum(length * rises, _LEAST_SHARE / 10 - 1)
        bend = weights @ (moved - np.log1p(moved)) + (length * along_border) ** 2 / 2
        if bend <= -0.9 * length * descent + 1e-15:
            break
        length *= 0.7
    return length


def _weighty(peaks: Peaks, atoms: ActiveAtoms, spare: float) -> Peaks:
    """Leave out the peaks in light tails that the repair of the dual takes off for no more than `spare`."""
    masses = atoms.masses[peaks.owners]
    costs = masses * np.log(peaks.heights)
    order = np.argsort(costs)
    kept = order[(np.cumsum(costs[order]) >= spare) | (costs[order] == 0) | (masses[order] > _LIGHT)]
    return Peaks(*(part[kept] for part in peaks))


class _Watch:
    """Says when a certificate is worth its cost, and when the search no longer gains."""

    def __init__(self, run: Run, guide: AtomSearch) -> None:
        self.run = run
        self.repairs = guide.cheap_products and _FEW_OUTPUTS < run.scaled.shape[1] <= _REPAIRED_OUTPUTS
        # How many times the mean height of the peaks the repaired gap is.
        self.ratio = 3.0
        self.spare = run.tol / 16 * self.repairs
        self.best = math.inf
        self.idle = 0

    def look(self, search: _ActiveSetSearch, gradient: _Gradient, peaks: Peaks) -> None:
        run = self.run
        miss = abs(gradient.distortion - gradient.excess) * max(search.slope, 1 / gradient.excess)
        height = float(search.atoms.masses[peaks.owners] @ np.log(peaks.heights))
        plain = log(gradient.largest)
        repaired = self.ratio * height + run.tol / 4 if self.repairs else math.inf
        search.rough_gap = min(plain, 2 * height) + miss
        run.count_step(search.slope, min(plain, repaired) + miss)
        LOG.debug("active set: %d columns, gap %.1e, %d steps", len(search.atoms.columns), run.gap, run.iterations)
        if run.gap <= run.tol:
            found = run.certify(search.marginal(), search.slope, repaired=self.repairs)
            self.ratio = max(2 * self.ratio, found.gap / (height + run.tol / 100))
            self.spare /= 10
        # Near the end only the largest c shows the gains, and at first only the others do.
        score = (height + miss + run.tol / 100) * max(plain, run.tol)
        self.idle = 0 if score < 0.7 * self.best else self.idle + 1
        self.best = min(self.best, score)
        if self.idle % 3 == 2:
            self.spare /= 10
            search.fineness *= 1.4


def _search_from(search: _ActiveSetSearch) -> float | None:
    """Step until the run is finished or the search no longer gains. Return a slope, if the atoms do not suit it."""
    run = search.run
    watch = _Watch(run, search.guide)
    first_slope = search.slope
    while not run.exhausted:
        gradient = search.gradient()
        peaks = search.guide.peaks(gradient.column_sums, 1 + run.tol / 4, search.atoms, search.slope)
        watch.look(search, gradient, peaks)
        if run.converged:
            return None
        # A step that overflows is refused.
        with np.errstate(all="ignore"):
            if watch.idle >= _PATIENCE or not search.step(_weighty(peaks, search.atoms, watch.spare), gradient):
                break
        # It is as long as the outputs.
        del gradient
        if not 1 / _SLOPE_STEP**2 < search.slope / first_slope < _SLOPE_STEP**2:
            return search.slope
    if run.exhausted or search.rough_gap < _USEFUL_GAP:
        run.certify(search.marginal(), search.slope, repaired=True)
    return None


def active_set_sqp(run: Run, most_atoms: float = math.inf) -> None:
    """It leaves the run to the next method if there can be no search, or one from more than `most_atoms`."""
    weights = _evened(run.scaled.host_weights, run.tol)
    slope = run.slope
    bracket: Bracket[None] = Bracket()
    for start in range(_STARTS):
        if not 0 < slope < math.inf or (guide := run.scaled.strategy.atom_search(weights, slope)) is None:
            return
        search = _ActiveSetSearch(run, weights, guide, slope)
        # Most matrices here are too small for BLAS's threads, which would only spin and keep ours from the cores.
        with serial_blas():
            if len(search.atoms.columns) > most_atoms or (wanted := _search_from(search)) is None:
                return
        # Outliers can put the first guess off by many orders of magnitude, so the strides grow until one overshoots.
        bracket.record(slope, slope - wanted)
        slope = bracket.safeguarded(slope * (wanted / slope) ** 2 ** min(start, 5))
