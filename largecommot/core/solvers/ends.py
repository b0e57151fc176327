"""From a distortion, a rate or a slope to a `Solution`: the curve's two ends exactly, and the rest by a method."""

import math
from dataclasses import replace

from largecommot.base.bounds import STALLED, audited_bounds
from largecommot.base.errors import InputError
from largecommot.base.tables import NATS_PER_BIT
from largecommot.core.certificate.certificate import certify
from largecommot.core.certificate.target import Target
from largecommot.core.solvers.driver import Driver
from largecommot.core.solvers.solution import Solution
from largecommot.core.sources.problem import Problem
from largecommot.core.strategies.guesses import excess_for_rate

ABOVE_THE_MOST = "above the most that this problem can use, at its least distortion"
BELOW_THE_LEAST = "below the least that the forbidden pairs allow"


def at_distortion(driver: Driver, distortion: float) -> Solution:
    problem = driver.problem
    if distortion == math.inf:
        return at_slope(driver, 0.0)
    require_reachable(problem, distortion)
    if max(distortion, problem.min_distortion) >= problem.max_distortion:
        return driver.rate_zero(distortion)
    excess = problem.excess(distortion) if distortion > problem.min_distortion else 0.0
    if excess <= problem.distortion_rounding or _slope_overflows(driver, excess):
        steep = replace(driver.least_distortion(), distortion=distortion)
        if excess <= 0 or _holds_at(driver, steep, excess):
            return steep
    if problem.max_distortion == math.inf and (flat := _flat_part(driver, excess)):
        return replace(flat, distortion=distortion)
    return replace(driver.iterate(Target(excess), excess), distortion=distortion)


def require_reachable(problem: Problem, distortion: float) -> None:
    if distortion < problem.min_distortion - problem.distortion_rounding:
        raise InputError(
            f"Distortion {distortion!r} is not achievable: the minimum for this problem, min_distortion, is "
            f"{problem.min_distortion!r}. Ask for at least that, or add reproduction points."
        )


def _slope_overflows(driver: Driver, excess: float) -> bool:
    # The span can cost a pass over all pairs, so it is looked at last.
    return excess < 1e-290 and excess < 1e-290 * driver.span


def _holds_at(driver: Driver, steep: Solution, excess: float) -> bool:
    """Say whether the least distortion's lower bound is still true this far above it. On a large offset it is not."""
    if _slope_overflows(driver, excess):
        # No slope can be tried. The curve is flat to rounding if even the cheapest error is far dearer than that.
        geometry = driver.workspace.reduction.geometry
        return geometry.within(geometry.row_minima + 1e20 * excess).nnz <= geometry.nearest().nnz
    scaled, unit = driver.scaled_for(excess)
    marginal = scaled.device.upload(steep.marginal[driver.workspace.reduction.columns])
    return certify(scaled, Target(excess * unit), marginal, 1e-13 / (excess * unit)).lower >= steep.lower - 1e-11


def _flat_part(driver: Driver, excess: float) -> Solution | None:
    """Forbidden pairs make the curve flat from some distortion on. Return its solution, if that serves here."""
    scaled, unit = driver.scaled_for(driver.span)
    total, first = scaled.kernel(0.0).moments(scaled.device.xp.ones(scaled.shape[1]), 1)
    # Far below the distortion of choosing at random among the allowed outputs, it is not worth a solve.
    if excess * unit < 0.25 * float(scaled.weights @ (first / total)):
        return None
    flat = at_slope(driver, 0.0)
    return flat if driver.problem.excess(flat.distortion) <= excess else None


def at_slope(driver: Driver, slope: float, tol: float | None = None) -> Solution:
    if slope == math.inf:
        return driver.least_distortion()
    if slope == 0 and driver.problem.max_distortion < math.inf:
        return driver.rate_zero(driver.problem.max_distortion)
    found = driver.iterate(Target(slope=slope), min(1 / slope, 1e300) if slope else driver.span, tol)
    problem = driver.problem
    if found.distortion <= problem.max_distortion:
        return found
    # At a tiny slope any channel of little rate is within the tolerance. The best single output beats this one.
    marginal = driver.rate_zero(problem.max_distortion).marginal
    lower = found.lower + slope * (found.distortion - problem.max_distortion)
    leeway = slope * problem.distortion_rounding
    bounds = audited_bounds(
        lower, 0.0, tol=found.tol, otherwise=STALLED if found.converged else found.status, leeway=leeway
    )
    return replace(found, **bounds._asdict(), distortion=problem.max_distortion, marginal=marginal)


def at_rate(driver: Driver, rate: float) -> Solution:
    problem = driver.problem
    tol = driver.tol
    flat_excess = problem.max_distortion - problem.min_distortion
    if problem.max_distortion < math.inf:
        if rate <= tol / 2:
            return driver.rate_zero(problem.max_distortion)
    elif rate > (rough := driver.first_step_at_slope_zero())[0] + tol:
        flat_excess = rough[1]
    else:
        flat = at_slope(driver, 0.0, tol / 8)
        if rate < flat.lower - tol:
            raise out_of_reach(rate, BELOW_THE_LEAST, flat, "Ask for more, or allow more pairs.")
        if rate <= flat.upper + tol / 2 or not flat.converged:
            return held_to_rate(flat, rate)
        flat_excess = flat.distortion - problem.min_distortion
    workspace = driver.workspace
    if not workspace.strategy.surely_reaches(workspace.weights, rate + tol):
        steep = driver.least_distortion()
        if rate > steep.upper + tol:
            raise out_of_reach(
                rate,
                ABOVE_THE_MOST,
                steep,
                problem.origin.advice_on_rate(rate, steep.upper),
            )
        if rate >= steep.upper - tol / 2:
            return held_to_rate(steep, rate)
        del steep
    guess = excess_for_rate(workspace.strategy, workspace.weights, rate, flat_excess or driver.span)
    return held_to_rate(driver.iterate(Target(guess, rate=rate), guess), rate)


def held_to_rate(solution: Solution, rate: float) -> Solution:
    """A solution whose bounds meet has still not converged if its rate misses the target."""
    if not solution.converged:
        return solution
    miss = abs(solution.upper - rate)
    bounds = audited_bounds(solution.lower, solution.upper, tol=solution.tol, otherwise=STALLED, miss=miss)
    return replace(solution, status=bounds.status)


def out_of_reach(rate: float, where: str, end: Solution, advice: str) -> InputError:
    return InputError(
        f"A rate of {rate:.7g} nats ({rate / NATS_PER_BIT:.7g} bits) is {where}: {end.rate:.7g} nats "
        f"({end.rate_bits:.7g} bits). {advice}"
    )
