"""Blahut-Arimoto with Nesterov's momentum and adaptive restart (O'Donoghue and Candès, 2015).

Blahut-Arimoto multiplies the marginal r by the vector c. In the logarithm of r that is a gradient step, so momentum
can be added, and dropped whenever it points uphill. The slope moves along with r, to keep the distortion on target.
A step costs two products with the kernel, and a gap of 1e-4 takes a few hundred. This is the method for planes, cubes
and large matrices. See docs/methods/.
"""

import math

import numpy as np

from largecommot.base.backend import Array, array_module, log, scalars
from largecommot.core.certificate.certificate import repaired_dual
from largecommot.core.certificate.target import fit_slope, slope_factor
from largecommot.core.solvers.run import Run
from largecommot.core.strategies.scaled_problem import ScaledProblem

# Blahut-Arimoto's step has length 1. With momentum, the iteration is stable up to 4 / 3.
_STEP = 1.25
# The share of `tol` spent on a floor under the marginal. It tames the tails, and lets a dead output return quickly.
# Empirical: see the benchmark suite `baseline`.
_FLOOR_SHARE = 0.02
# Up to this many pairs, an exact slope in every step costs little, and makes straight segments stable.
_FEW_PAIRS = 100_000
# The most steps between two corrections of the slope. Each costs about three products. Empirical: see the benchmark
# suite `baseline`.
_LONGEST_INTERVAL = 16
# Steps between two looks at the gap. A solve runs on for at most so many.
_PROBE_EVERY = 6
# From within this factor of the tolerance, finishing is quicker than starting another method. Empirical: see the
# benchmark suite `tight`.
_NEARLY = 16


def _averages_by_differences(scaled: ScaledProblem, marginal: Array, slope: float) -> tuple[float, float, float]:
    """Return the cost, the distortion and its variance, from three products."""
    xp = array_module(marginal)
    step = 1e-3 * slope
    below, above, centre = (xp.log(scaled.kernel(at).apply(marginal)) for at in (slope - step, slope + step, slope))
    fall, rise, cost = scalars(*(scaled.weights @ term for term in (centre - below, above - centre, -centre)))
    return cost, -(fall + rise) / (2 * step), (rise - fall) / step**2


class _GapProbe:
    """Says when a certificate is worth its cost: it fits the slope and repairs the dual, at dozens of products."""

    def __init__(self, run: Run) -> None:
        self.run = run
        self.earliest = 0
        self.latest = 100
        self.ratio = 2.0
        # Each look is a wait for the device.
        self.every = _PROBE_EVERY * (2 if run.scaled.device.is_gpu else 1)

    def look(self, step: int, marginal: Array, partition: Array, column_sums: Array, slope: float) -> bool:
        run = self.run
        if run.exhausted or (step > 1 and (step % self.every or step < self.earliest)):
            return run.exhausted
        # The repaired gap follows the mean excess of c over 1, at a ratio that changes slowly.
        largest, excess = scalars(column_sums.max(), marginal @ abs(column_sums - 1) / 2)
        run.gap = min(run.gap, gap := log(largest))
        if gap > run.tol and (excess * self.ratio <= run.tol or step >= self.latest):
            run.gap = gap = min(gap, repaired_dual(run.scaled, slope, partition, column_sums, run.tol)[1])
            self.ratio = min(0.95 * gap / max(excess, 1e-300), 4 * self.ratio)
            self.latest = 2 * step + 50
            self.earliest = step + step // 16
        return gap <= run.tol


class _SlopeTracker:
    """Keeps the channel's distortion on target, and looks less often while the slope hardly moves."""

    def __init__(self, run: Run) -> None:
        self.run = run
        self.slope = run.slope
        self.due = 0
        self.interval = 1
        self.gain = 1.0
        self.last = 0.0
        self.first = run.slope
        self.target_excess = run.target.excess or 0.0
        self.exact = math.prod(run.scaled.shape) <= _FEW_PAIRS

    def update(self, step: int, marginal: Array) -> None:
        run = self.run
        target = self.run.target
        if target.slope is not None or step < self.due:
            return
        if run.scaled.strategy.costly_moments and not self.exact and self.slope * self.target_excess > 1e-3:
            cost, distortion, variance = _averages_by_differences(run.scaled, marginal, self.slope)
        else:
            channel = fit_slope(run.scaled, marginal, self.slope, target, 1e-3 if self.exact else math.inf)
            cost = channel.cost
            distortion = channel.distortion
            variance = channel.variance
            self.slope = channel.slope
        self.target_excess = target.next_excess(distortion, cost - self.slope * distortion, self.slope)
        factor = slope_factor(distortion, variance, self.slope, self.target_excess, 2.0)
        if not self.exact:
            # Late corrections can drive the momentum into resonance, which shows as alternating signs.
            self.gain = max(0.2, self.gain / 2) if (factor - 1) * self.last < 0 else min(1.0, 1.3 * self.gain)
            self.last = factor - 1
            settled = abs(self.last) < min(0.02, 30 * run.gap)
            self.interval = min(2 * self.interval, _LONGEST_INTERVAL) if settled else max(1, self.interval // 2)
        self.slope = max(self.slope * factor**self.gain, 1e-3 * min(run.tol / self.target_excess, self.first))
        self.due = step + self.interval


def accelerated(run: Run) -> None:
    scaled = run.scaled
    xp = run.scaled.device.xp
    floor = _FLOOR_SHARE * min(run.tol, 0.1) / scaled.shape[1]
    # Only the step is rounded to single precision, whose logarithm is several times quicker. No bound depends on it.
    precision = np.float32 if run.tol >= 1e-5 else np.float64
    marginal = xp.maximum(run.starting_marginal(), floor)
    velocity = xp.zeros(scaled.shape[1], dtype=precision)
    age = xp.zeros((), dtype=precision)
    tracker = _SlopeTracker(run)
    probe = _GapProbe(run)
    for step in range(1, run.max_iter + run.overtime - run.iterations + 1):
        marginal *= 1 / marginal.sum()
        tracker.update(step, marginal)
        kernel = scaled.kernel(tracker.slope)
        partition = kernel.apply(marginal)
        column_sums = kernel.apply_adjoint(scaled.weights / partition)
        run.iterations += 1
        if run.exhausted and run.gap < _NEARLY * run.tol:
            run.max_iter += run.overtime
            run.overtime = 0
        if probe.look(step, marginal, partition, column_sums, tracker.slope):
            run.certify(marginal.copy(), tracker.slope, repaired=True)
            tracker.due = 0
            tracker.interval = max(1, tracker.interval // 2)
        run.report(tracker.slope)
        if run.finished:
            return
        change = xp.clip(column_sums, 1e-3, 1e3, out=column_sums).astype(precision, copy=False)
        xp.log(change, out=change)
        change *= _STEP
        velocity += change
        # Restart when the momentum points uphill. The test stays on the device.
        downhill = (marginal.astype(precision, copy=False) * change) @ velocity > 0
        age = (age + 1) * downhill
        velocity *= age / (age + 3)
        change += velocity
        marginal *= xp.exp(xp.minimum(change, 10, out=change), out=change)
        velocity *= marginal > floor
        xp.maximum(marginal, floor, out=marginal)
