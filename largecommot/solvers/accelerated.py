"""The Blahut-Arimoto step r <- r c in the log domain, with Nesterov's momentum, restarts and a moving slope."""

import math

import numpy as np

from largecommot.backend import Array
from largecommot.certificate import fit_slope, measure, repaired_dual, slope_factor
from largecommot.solvers.run import Run, Schedule

# Blahut-Arimoto's step has length 1. With momentum, the iteration is stable up to 4 / 3.
_STEP = 1.25
# The share of `tol` spent on a floor under the marginal. It tames the tails, and lets a dead output return quickly.
_FLOOR_SHARE = 0.02
# Up to this many pairs, an exact slope in every step costs little, and makes straight segments stable.
_FEW_PAIRS = 100_000
_LONGEST_INTERVAL = 16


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
        if self.exact:
            channel = fit_slope(run.model, marginal, self.slope, excess, 1e-3)
        else:
            channel = measure(run.model, marginal, self.slope)
        factor = slope_factor(channel.distortion, channel.variance, channel.slope, excess, 2.0)
        if not self.exact:
            # Late corrections can drive the momentum into resonance, which shows as alternating signs.
            self.gain = max(0.2, self.gain / 2) if (factor - 1) * self.last < 0 else min(1.0, 1.3 * self.gain)
            self.last = factor - 1
            settled = abs(self.last) < min(0.02, 30 * run.gap)
            self.interval = min(2 * self.interval, _LONGEST_INTERVAL) if settled else max(1, self.interval // 2)
        self.slope = max(channel.slope * factor**self.gain, 1e-3 * min(run.tol / excess, run.slope))
        self.due = step + self.interval


def accelerated(run: Run) -> None:
    model, xp = run.model, run.model.device.xp
    floor = _FLOOR_SHARE * min(run.tol, 0.1) / model.shape[1]
    # Only the step is rounded to single precision, whose logarithm is several times quicker. No bound depends on it.
    precision = np.float32 if run.tol >= 1e-5 else np.float64
    marginal = xp.maximum(run.starting_marginal(), floor)
    velocity, age = xp.zeros(model.shape[1], dtype=precision), xp.zeros((), dtype=precision)
    tracker, schedule = _SlopeTracker(run), Schedule(run.tol, 2.2, first=12)
    for step in range(1, run.max_iter - run.iterations + 1):
        marginal *= 1 / marginal.sum()
        tracker.update(step, marginal)
        kernel = model.kernel(tracker.slope)
        partition = kernel.apply(marginal)
        growth = kernel.apply_adjoint(model.weights / partition)
        run.iterations += 1
        if step >= schedule.due or run.exhausted:
            # The gap at the present slope is cheap. The certificate, which fits the slope, waits until that passes.
            run.gap = math.log(float(growth.max()))
            if run.gap > run.tol:
                run.gap = min(run.gap, repaired_dual(model, tracker.slope, 1 / partition, growth, run.tol)[1])
            if run.gap <= run.tol or run.exhausted:
                run.certify(marginal, tracker.slope, repaired=True)
                tracker.due, tracker.interval = 0, max(1, tracker.interval // 2)
            schedule.update(step, run.gap)
        elif step == 1:
            run.gap = math.log(float(growth.max()))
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
