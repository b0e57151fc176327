"""The Blahut-Arimoto step r <- r c in the log domain, with Nesterov's momentum, restarts and a moving slope."""

import math
from dataclasses import replace

import numpy as np

from largecommot.backend import Array, array_module, scalars, to_host
from largecommot.certificate import FLOOR, measure, slope_factor
from largecommot.kernels.model import Model
from largecommot.problems.grid import Grid, flat_indices
from largecommot.solvers.run import Run, Schedule

_LOG_FLOOR = math.log(FLOOR) / 1.5


def accelerated(run: Run) -> None:
    _descend(run, run.starting_marginal(), run.slope)


def _descend(run: Run, marginal: Array, slope: float) -> None:
    model, excess, xp = run.model, run.target.excess, array_module(marginal)
    current = xp.log(marginal)
    velocity, age = xp.zeros_like(current), xp.zeros(())
    schedule, slope_due, interval = Schedule(run.tol, 2.5, first=20), 0, 1
    for step in range(1, run.max_iter - run.iterations + 1):
        velocity *= age / (age + 3)
        ahead = current + velocity
        ahead -= ahead.max()
        marginal = xp.exp(xp.maximum(ahead, _LOG_FLOOR, out=ahead))
        if excess is not None and step >= slope_due:
            channel = measure(model, marginal, slope)
            factor = slope_factor(channel.distortion, channel.variance, slope, excess, 2.0)
            settled = abs(channel.distortion - excess) * slope < 0.003
            interval = min(2 * interval, 8) if settled else 1
            slope, slope_due = max(slope * factor, 1e-3 * run.tol / excess), step + interval
        kernel = model.kernel(slope)
        partition = kernel.apply(marginal)
        growth = kernel.apply_adjoint(xp.divide(model.weights, partition, out=partition))
        # c is found for a marginal that was never normalised, and r c sums to 1 whatever the scale of r.
        log_growth = xp.log(xp.maximum(growth, FLOOR, out=growth))
        ahead += log_growth
        velocity = ahead - current
        current = ahead
        log_growth += xp.log(marginal.sum())
        # Restart when the momentum points uphill. The test stays on the device.
        age = (age + 1) * ((marginal * log_growth) @ velocity > 0)
        run.iterations += 1
        if step >= schedule.due or run.exhausted:
            schedule.update(step, run.certify(marginal * growth, slope, repaired=True).gap)
        elif run.gap == math.inf and run.callback is not None:
            run.gap = float(log_growth.max())
        run.report(slope)
        if run.converged:
            return
