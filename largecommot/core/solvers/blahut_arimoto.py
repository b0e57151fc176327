"""The algorithm of Blahut (1972) and Arimoto (1972), as a baseline.

At a fixed slope it alternates between the best channel for a marginal and the marginal of that channel, which comes to
r <- r c, at two products a step. It cannot aim at a distortion, so a search over slopes surrounds it. On a straight
part of the curve no slope gives the distortion, and it stalls. See docs/methods/.
"""

import math

from largecommot.base.backend import Array, log
from largecommot.base.search import Bracket
from largecommot.core.certificate.target import FLOOR, measure
from largecommot.core.solvers.run import Run, Schedule, normalised

# The paper's limit on the iterations of one trial slope.
_TRIAL_ITERATIONS = 1000
# Steps between two looks at the gap, each of which waits for the device.
_CHECK_EVERY = 8


def blahut_arimoto(run: Run) -> None:
    xp = run.scaled.device.xp
    size = run.scaled.shape[1]
    marginal = xp.full(size, 1 / size) if run.marginal is None else run.starting_marginal()
    if run.target.slope is None:
        return _search(run, marginal)
    schedule = Schedule(run.tol)
    while not run.finished:
        marginal, _ = _iterate(run, marginal, run.slope, max(1, schedule.due - run.iterations), run.tol)
        schedule.update(run.iterations, run.certify(marginal, run.slope, repaired=True).gap)


def _iterate(run: Run, marginal: Array, slope: float, steps: int, tol: float) -> tuple[Array, bool]:
    """Return the last marginal, and whether the gap at this slope met `tol`."""
    xp = run.scaled.device.xp
    kernel = run.scaled.kernel(slope)
    for step in range(min(steps, run.max_iter - run.iterations)):
        column_sums = kernel.apply_adjoint(run.scaled.weights / kernel.apply(marginal))
        run.iterations += 1
        if step % _CHECK_EVERY == 0:
            run.gap = log(float(column_sums.max()))
        run.report(slope)
        if run.gap <= tol:
            return marginal, True
        marginal = xp.maximum(marginal * column_sums, FLOOR)
    return marginal, False


def _search(run: Run, marginal: Array) -> None:
    """Bracket the slope and close in on it. Each trial starts from the last one's marginal."""
    slope = run.slope
    steps = _TRIAL_ITERATIONS
    trial_tol = run.tol / 4
    bracket: Bracket[None] = Bracket()
    while True:
        marginal, settled = _iterate(run, marginal, slope, steps, trial_tol)
        run.certify(marginal, slope, repaired=True)
        if run.finished:
            return
        channel = measure(run.scaled, marginal / marginal.sum(), slope)
        excess = run.target.next_excess(channel.distortion, channel.rate, slope)
        miss = math.log(max(channel.distortion / excess, 1e-30))
        bracket.record(slope, -miss)
        if bracket.closed:
            move = math.log(bracket.false_position(0.1, 0.9) / slope)
        else:
            move = math.copysign(min(max(1.5 * abs(miss), 0.02), 2.0), miss)
        if abs(move) < 1e-13 or slope * excess < 1e-30:
            if settled and trial_tol < run.tol / 1000:
                # The distortion jumps past the target at this slope: the curve is straight here.
                return
            # Trials that were loose or cut short may have put the bracket in the wrong place.
            bracket = Bracket()
            steps = 2 * steps
            trial_tol = trial_tol / 100 if settled else trial_tol
        slope *= math.exp(move)
        # An output that died at the last slope would take thousands of steps to come back.
        marginal = normalised(marginal + min(0.01, move**2) / len(marginal))
