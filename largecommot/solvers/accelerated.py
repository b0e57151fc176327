"""The Blahut-Arimoto step r <- r c in the log domain, with Nesterov's momentum, restarts and a moving slope."""

import math
from dataclasses import replace

import numpy as np

from largecommot.base.backend import Array, array_module, scalars
from largecommot.geometry.grid import Grid
from largecommot.kernels.model import Model
from largecommot.solvers.certificate import fit_slope, repaired_dual, slope_factor
from largecommot.solvers.coarsening import coarse_grid
from largecommot.solvers.run import Run, slope_guess

# Blahut-Arimoto's step has length 1. With momentum, the iteration is stable up to 4 / 3.
_STEP = 1.25
# The share of `tol` spent on a floor under the marginal. It tames the tails, and lets a dead output return quickly.
_FLOOR_SHARE = 0.02
# Up to this many pairs, an exact slope in every step costs little, and makes straight segments stable.
_FEW_PAIRS = 100_000
_LONGEST_INTERVAL = 16
_PROBE_EVERY = 6
# A coarse grid is solved to this share of `tol`, in at most this many steps over the root of `tol`.
_COARSE_SHARE, _COARSE_STEPS = 0.8, 20


def _moments_by_differences(model: Model, marginal: Array, slope: float) -> tuple[float, float]:
    """Return the distortion and its variance. On a grid, three products cost far less than the exact moments."""
    xp, step = array_module(marginal), 1e-3 * slope
    below, above, centre = (model.kernel(at).apply(marginal) for at in (slope - step, slope + step, slope))
    fall, rise = scalars(model.weights @ xp.log(centre / below), model.weights @ xp.log(above / centre))
    return -(fall + rise) / (2 * step), (rise - fall) / step**2


class _GapProbe:
    """Says when a certificate is worth its cost: it fits the slope and repairs the dual, at dozens of products."""

    def __init__(self, run: Run) -> None:
        self.run, self.earliest, self.latest, self.ratio = run, 0, 100, 2.0

    def look(self, step: int, marginal: Array, partition: Array, growth: Array, slope: float) -> bool:
        run = self.run
        if run.exhausted or (step > 1 and (step % _PROBE_EVERY or step < self.earliest)):
            return run.exhausted
        # The repaired gap follows the mean excess of c over 1, at a ratio that changes slowly.
        largest, excess = scalars(growth.max(), marginal @ abs(growth - 1) / 2)
        run.gap = min(run.gap, gap := math.log(largest))
        if gap > run.tol and (excess * self.ratio <= run.tol or step >= self.latest):
            run.gap = gap = min(gap, repaired_dual(run.model, slope, 1 / partition, growth, run.tol)[1])
            self.ratio, self.latest = min(0.95 * gap / max(excess, 1e-300), 4 * self.ratio), 2 * step + 50
            self.earliest = step + step // 16
        return gap <= run.tol


class _SlopeTracker:
    """Keeps the channel's distortion on target, and looks less often while the slope hardly moves."""

    def __init__(self, run: Run) -> None:
        self.run, self.slope, self.due, self.interval = run, run.slope, 0, 1
        self.gain, self.last = 1.0, 0.0
        self.exact = math.prod(run.model.shape) <= _FEW_PAIRS

    def update(self, step: int, marginal: Array) -> None:
        run, excess = self.run, self.run.target.excess
        if excess is None or step < self.due:
            return
        if isinstance(run.model.geometry, Grid) and not self.exact and self.slope * excess > 1e-3:
            distortion, variance = _moments_by_differences(run.model, marginal, self.slope)
        else:
            channel = fit_slope(run.model, marginal, self.slope, excess, 1e-3 if self.exact else math.inf)
            distortion, variance, self.slope = channel.distortion, channel.variance, channel.slope
        factor = slope_factor(distortion, variance, self.slope, excess, 2.0)
        if not self.exact:
            # Late corrections can drive the momentum into resonance, which shows as alternating signs.
            self.gain = max(0.2, self.gain / 2) if (factor - 1) * self.last < 0 else min(1.0, 1.3 * self.gain)
            self.last = factor - 1
            settled = abs(self.last) < min(0.02, 30 * run.gap)
            self.interval = min(2 * self.interval, _LONGEST_INTERVAL) if settled else max(1, self.interval // 2)
        self.slope = max(self.slope * factor**self.gain, 1e-3 * min(run.tol / excess, run.slope))
        self.due = step + self.interval


def accelerated(run: Run) -> None:
    start, slope, allowance = run.start, run.slope, run.tol
    # At low rates the kernel is wider than the marginal's features, and the high-rate slope is the safer measure.
    steepest = slope if run.target.excess is None else slope_guess(run.model, run.target.excess)
    while allowance > run.tol / 100 and (coarse := coarse_grid(run.model, max(steepest, slope), allowance)):
        target = run.target.for_stand_in(coarse.model.floor - run.model.floor, 1 / 2)
        if target is None:
            break
        # The coarse problem need not be convex, so it is not trusted with all the steps.
        steps = min(run.max_iter, run.iterations + int(_COARSE_STEPS / math.sqrt(run.tol)))
        inner = replace(run, model=coarse.model, target=target, tol=_COARSE_SHARE * run.tol, max_iter=steps, best=None)
        inner.start, inner.slope = None if start is None else coarse.gathered(start), slope
        _iterate(inner)
        assert inner.best is not None
        run.iterations, marginal = inner.iterations, inner.best.channel.marginal
        slope = run.certify(coarse.spread(marginal), inner.best.channel.slope, repaired=True).channel.slope
        if run.finished:
            return
        start, allowance = coarse.refined(marginal), allowance / 4
    run.start, run.slope = start, slope
    _iterate(run)


def _iterate(run: Run) -> None:
    model, xp = run.model, run.model.device.xp
    floor = _FLOOR_SHARE * min(run.tol, 0.1) / model.shape[1]
    # Only the step is rounded to single precision, whose logarithm is several times quicker. No bound depends on it.
    precision = np.float32 if run.tol >= 1e-5 else np.float64
    marginal = xp.maximum(run.starting_marginal(), floor)
    velocity, age = xp.zeros(model.shape[1], dtype=precision), xp.zeros((), dtype=precision)
    tracker, probe = _SlopeTracker(run), _GapProbe(run)
    for step in range(1, run.max_iter - run.iterations + 1):
        marginal *= 1 / marginal.sum()
        tracker.update(step, marginal)
        kernel = model.kernel(tracker.slope)
        partition = kernel.apply(marginal)
        growth = kernel.apply_adjoint(model.weights / partition)
        run.iterations += 1
        if probe.look(step, marginal, partition, growth, tracker.slope):
            run.certify(marginal, tracker.slope, repaired=True)
            tracker.due, tracker.interval = 0, max(1, tracker.interval // 2)
        run.report(tracker.slope)
        if run.converged:
            return
        change = xp.clip(growth, 1e-3, 1e3, out=growth).astype(precision, copy=False)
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
