"""Column generation by sequential quadratic programming, for many letters and a marginal made of atoms.

A round takes the exact gradient 1 - c from the problem's own kernel, lets the peaks of c enter, and takes one Newton
step on the outputs in use. The step's Hessian comes from merged letters, so it costs little however many there are,
and the exact gradient still brings the gap to zero. Kim, Carbonetto, Stephens and Anitescu (2020) fit mixtures by such
steps. See docs/methods/.
"""

import math

import numpy as np

from largecommot.base.backend import Array, array_module, log
from largecommot.base.device import CPU
from largecommot.base.log import LOG
from largecommot.base.search import Bracket
from largecommot.base.threads import serial_blas
from largecommot.core.certificate.target import slope_factor
from largecommot.core.kernels.hessian_kernel import RoughKernel
from largecommot.core.solvers.nonnegative_qp import least_nonnegative
from largecommot.core.solvers.run import Run
from largecommot.core.strategies.search import ActiveAtoms, AtomSearch, Peaks, Sums

# The share of `tol` that is spread evenly over the letters while searching. No tail is then too light to resolve.
_EVEN_SHARE = 0.02
# No merged row's sum falls below this share in one step. Newton's method could only double it back.
_LEAST_SHARE = 0.15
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


def _evened(weights: np.ndarray, tol: float) -> np.ndarray:
    even = _EVEN_SHARE * min(tol, 1e-4)
    rows = weights > 0
    return (1 - even) * weights + even / np.count_nonzero(rows) * rows


class _ActiveSetSearch:
    """The atoms and the slope so far."""

    def __init__(self, run: Run, guide: AtomSearch, slope: float, atoms: ActiveAtoms) -> None:
        self.run = run
        self.guide = guide
        self.slope = slope
        # The slope at which the atoms meet the target. A certificate that starts there needs no further fit.
        self.fitted_slope = slope
        self.fineness = 1.0
        # About what the gap would be if no light tail counted.
        self.rough_gap = 1.0
        self.atoms = atoms

    def marginal(self) -> Array:
        scaled = self.run.scaled
        return self.guide.marginal(self.atoms, scaled.shape[1], scaled.device)

    def sums(self) -> tuple[Sums, float]:
        """Also return the distortion to aim at. If the slope is fixed, that equals the one in the sums."""
        run = self.run
        sums = self.guide.sums(run.scaled, self.atoms, self.slope, run.tol, run.target.slope is None)
        sums = sums._replace(distortion=max(sums.distortion, 1e-300))
        self.atoms = sums.atoms
        excess = run.target.next_excess(sums.distortion, sums.rate, self.slope)
        self.fitted_slope = self.slope
        if sums.variance > 0:
            self.fitted_slope *= slope_factor(sums.distortion, sums.variance, self.slope, excess, limit=1.001)
        return sums, excess

    def step(self, peaks: Peaks, sums: Sums, excess: float) -> bool:
        """Take Newton's step in the masses and the slope. Say whether that could be done."""
        guide = self.guide
        columns, masses = guide.refined(self.atoms, peaks, self.slope)
        kernel = guide.rough_kernel(columns, self.slope, self.fineness)
        if kernel is None:
            return False
        prices = guide.prices_of(sums.prices, columns, kernel)
        partition = (sums.partition if kernel.is_exact else kernel.apply(masses)).clip(1e-100, None)
        free_slope = self.run.target.slope is None
        hessian, scales, coupling, variance = kernel.curvature(masses, partition, free_slope)
        # With the slope eliminated, the miss in distortion is one more squared term.
        stiffness = max(variance, 1e-3 * sums.distortion / self.slope, 1e-300) ** -0.5 if free_slope else 0.0
        border = coupling * stiffness
        miss = sums.distortion * (log(sums.distortion) - log(excess)) * stiffness
        slopes = 1 - prices + miss * border
        ridge = guide.ridge(min(max(self.rough_gap, 0), 1))
        places = guide.places(columns, self.slope)
        aim = scales * least_nonnegative(
            hessian, scales * border, scales * slopes, masses / scales, places, ridge, guide.blocking
        )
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


def _fed(kernel: RoughKernel, masses: np.ndarray, partition: Array, starved: Array) -> np.ndarray:
    """Return the masses that Blahut-Arimoto's step would give for the starved rows alone."""
    return masses * kernel.apply_adjoint(kernel.weights * starved / partition)


def _step_length(weights: Array, rises: Array, descent: float, along_border: float) -> float:
    """Backtrack on the rough cost with the exact first derivative. `rises` are the relative changes of z."""
    xp = array_module(rises)
    length = 1.0
    while length > 0.01:
        moved = xp.maximum(length * rises, _LEAST_SHARE / 10 - 1)
        bend = float(weights @ (moved - xp.log1p(moved))) + (length * along_border) ** 2 / 2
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
        self.repairs = guide.repairs(run.scaled.shape[1])
        # How many times the mean height of the peaks the repaired gap is.
        self.ratio = guide.repaired_ratio
        self.spare = run.tol / 16 * (self.repairs and guide.spares_tails)
        self.best = math.inf
        self.idle = 0

    def look(self, search: _ActiveSetSearch, sums: Sums, excess: float, peaks: Peaks) -> None:
        run = self.run
        miss = abs(sums.distortion - excess) * max(search.slope, 1 / excess)
        height = float(search.atoms.masses[peaks.owners] @ np.log(peaks.heights))
        plain = log(sums.largest)
        cost = self.ratio * height if sums.repair_cost is None else sums.repair_cost
        repaired = cost + run.tol / 4 if self.repairs else math.inf
        search.rough_gap = min(plain, 2 * height) + miss
        run.count_step(search.slope, min(plain, repaired) + miss)
        LOG.debug("active set: %d columns, gap %.1e, %d steps", len(search.atoms.columns), run.gap, run.iterations)
        if run.gap <= run.tol and search.guide.checks_itself:
            found = run.certify(search.marginal(), search.fitted_slope, repaired=self.repairs)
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
    if search.guide.on_host:
        run.devices.add(CPU.name)
    while not run.exhausted:
        sums, excess = search.sums()
        peaks = search.guide.peaks(sums.prices, 1 + run.tol / 4, search.atoms, search.slope)
        watch.look(search, sums, excess, peaks)
        if run.converged or (run.gap <= run.tol and not search.guide.checks_itself):
            break
        # A step that overflows is refused.
        with np.errstate(all="ignore"):
            if watch.idle >= _PATIENCE or not search.step(_weighty(peaks, search.atoms, watch.spare), sums, excess):
                break
        # It is as long as the outputs.
        del sums
        if not 1 / _SLOPE_STEP**2 < search.slope / first_slope < _SLOPE_STEP**2:
            return search.slope
    if not search.guide.checks_itself:
        run.marginal = search.marginal()
        run.slope = search.fitted_slope
    elif not run.converged and (run.exhausted or search.rough_gap < _USEFUL_GAP):
        run.certify(search.marginal(), search.slope, repaired=True)
    return None


def active_set_sqp(run: Run, most_atoms: float = math.inf) -> None:
    """It leaves the run to the next method if there can be no search, or one from more than `most_atoms`."""
    weights = _evened(run.scaled.host_weights, run.tol)
    slope = run.slope
    earlier = run.marginal
    bracket: Bracket[None] = Bracket()
    for start in range(_STARTS):
        if not 0 < slope < math.inf or (guide := run.scaled.strategy.atom_search(weights, slope)) is None:
            return
        if earlier is not None and (atoms := guide.atoms_of(earlier, slope)) is not None:
            with serial_blas():
                _search_from(_ActiveSetSearch(run, guide, slope, atoms))
            if run.finished or run.gap <= run.tol or (run.start_gap or 1) < _USEFUL_GAP:
                return
        earlier = None
        search = _ActiveSetSearch(run, guide, slope, guide.first_atoms(slope))
        # Most matrices here are too small for BLAS's threads, which would only spin and keep ours from the cores.
        with serial_blas():
            if len(search.atoms.columns) > most_atoms or (wanted := _search_from(search)) is None:
                return
        # Outliers can put the first guess off by many orders of magnitude, so the strides grow until one overshoots.
        bracket.record(slope, slope - wanted)
        slope = bracket.safeguarded(slope * (wanted / slope) ** 2 ** min(start, 5))
