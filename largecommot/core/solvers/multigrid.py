"""Solve from coarse to fine, as full multigrid does (Brandt, 1977).

The kernel is smooth over many cells, so a much smaller problem has nearly the same answer. The method runs on that
coarse problem, its marginal is lifted to the true problem, and the certificate is computed there. Only if that fails
does a finer one follow. No bound rests on a coarse problem, so it may be as rough as is useful.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

from largecommot.base.log import LOG
from largecommot.core.solvers.run import Run, normalised
from largecommot.core.strategies.scaled_problem import ScaledProblem
from largecommot.core.strategies.strategy import Attempt, CoarseProblem

# A coarse problem is solved to this share of `tol`. The rest is left for what coarsening loses.
_SHARE = 0.8
# Momentum needs about 1 / sqrt(tol) steps. A coarse problem need not be convex, so it gets only this many times that.
_STEPS_BY_ROOT_TOL = 20
# The gap at which the distortion of a rate target is known well enough to size a coarse problem. Empirical: see the
# benchmark suite `rates`.
_ROUGH_TOL = 3e-3
# The most steps that are spent on that.
_ROUGH_STEPS = 12


Iterate = Callable[[Run], None]
Coarsening = Callable[[Attempt], CoarseProblem | None]


def momentum_from_coarse(run: Run, iterate: Iterate) -> None:
    if run.target.rate is not None and run.marginal is None:
        _place_rate(run, iterate)
    through_coarse_problems(run, iterate, partial(run.scaled.strategy.coarse_problem, run.scaled.weights))


def search_from_coarse(run: Run, iterate: Iterate) -> None:
    through_coarse_problems(run, iterate, partial(run.scaled.strategy.coarse_for_search, run.scaled.weights))


def through_coarse_problems(run: Run, iterate: Iterate, coarsening: Coarsening, ends_whole: bool = True) -> None:
    """Iterate on ever finer coarse problems until one's answer passes, and at last on the problem itself."""
    scaled = run.scaled
    excess = run.target.excess
    # At low rates the kernel is wider than the marginal's features, and the high-rate slope is the safer measure.
    steepest = 0.0 if excess is None else scaled.strategy.slope_guess(excess)
    attempt = Attempt(max(run.slope, steepest), run.tol, apart=run.apart)
    least_gap = math.inf
    while coarse := coarsening(attempt):
        inner = _inner_run(run, coarse)
        if inner is None:
            break
        attempt = attempt._replace(marginal=None, column_sums=None)
        iterate(inner)
        run.iterations = inner.iterations
        marginal = inner.marginal
        slope = inner.slope
        if marginal is None:
            break
        size = inner.scaled.shape
        stalled = inner.gap > inner.tol
        del inner
        found = run.certify(coarse.lift(marginal), slope, repaired=coarse.tol < run.tol)
        LOG.info("coarse problem: %s, %d x %d, left a gap of %.1e nats", coarse.name, *size, found.gap)
        if run.finished:
            return
        if not math.isfinite(found.gap):
            break
        run.target = run.target.near(found.excess)
        steepest = steepest if run.target.rate is None else scaled.strategy.slope_guess(found.excess or 1 / steepest)
        run.slope = found.channel.slope or run.slope
        run.start_gap = found.gap
        run.marginal = found.channel.marginal if coarse.refine is None else normalised(coarse.refine(marginal))
        attempt = attempt._replace(
            slope=max(run.slope, steepest),
            level=attempt.level + 1,
            idle=0 if found.gap < 0.9 * least_gap else attempt.idle + 1,
            stalled=stalled,
            gap=found.gap,
            marginal=run.marginal,
            column_sums=found.column_sums,
        )
        least_gap = min(least_gap, found.gap)
    if ends_whole:
        iterate(run)


def _place_rate(run: Run, iterate: Iterate) -> None:
    """Find roughly which distortion has the rate. A coarse problem for the wrong one is solved in vain."""
    if run.tol >= _ROUGH_TOL:
        return
    coarse = run.scaled.strategy.coarse_problem(run.scaled.weights, Attempt(run.slope, _ROUGH_TOL))
    if coarse is None or (inner := _inner_run(run, coarse)) is None:
        return
    inner.tol = _ROUGH_TOL
    inner.max_iter = min(run.max_iter - 1, run.iterations + _ROUGH_STEPS)
    iterate(inner)
    run.iterations = inner.iterations
    if inner.best is not None:
        run.target = run.target.near(inner.best.excess + inner.scaled.floor - run.scaled.floor)
        run.slope = inner.slope


def _inner_run(run: Run, coarse: CoarseProblem) -> Run | None:
    """Return None if the coarse problem's own least distortion takes up much of the target."""
    scaled = ScaledProblem(coarse.weights, coarse.strategy)
    target = run.target.lowered(scaled.floor - run.scaled.floor)
    if run.target.excess is not None and target.excess is not None and target.excess < run.target.excess / 2:
        return None
    start = None if run.marginal is None else coarse.restrict(run.marginal)
    if start is not None:
        total = float(start.sum())
        start = start / total if total > 0 else None
    steps = min(run.max_iter, run.iterations + 1 + int(_STEPS_BY_ROOT_TOL / math.sqrt(min(run.tol, 0.01))))
    tol = max(_SHARE * run.tol, coarse.tol)
    return replace(run, scaled=scaled, target=target, tol=tol, max_iter=steps, marginal=start, proves=False, best=None)
