"""Find the distortion at which the curve has a given rate."""

import math
from dataclasses import replace

from largecommot.base.errors import InputError
from largecommot.base.tables import NATS_PER_BIT
from largecommot.solvers.run import slope_guess
from largecommot.solvers.solution import STALLED, Solution
from largecommot.solvers.targets import PointSolver

_MOST_SOLVES = 100


def at_rate(solver: PointSolver, rate: float) -> Solution:
    """Run Newton's method on the distortion, inside a bracket. Each solve gives the curve's slope for free."""
    tol, floor = solver.tol, solver.problem.min_distortion
    flat = solver.at_slope(0.0)
    if rate < flat.lower - tol:
        raise _out_of_reach(rate, "below the least that the forbidden pairs allow", flat)
    if rate <= flat.upper + tol / 2 or not flat.converged:
        return _judged(flat, rate)
    steep = solver.at_slope(math.inf)
    if rate > steep.upper + tol:
        raise _out_of_reach(rate, "above the most that this problem can use, at its least distortion", steep)
    if rate >= steep.upper - tol / 2:
        return _judged(steep, rate)
    low, high = 0.0, flat.distortion - floor
    # The Shannon lower bound's shape, or the chord where that is lower: the curve lies under its chord.
    exponent = min(slope_guess(solver.model, high) * high, float(solver.problem.dimensions))
    chord = (steep.upper - rate) / (steep.upper - flat.upper)
    excess = high * min(chord, math.exp(-min((rate - flat.upper) / exponent, 20)))
    del flat, steep
    wanted = max(tol / 2, 1e-3)
    for _ in range(_MOST_SOLVES):
        solution = solver.start = solver.at_distortion(floor + excess, wanted)
        miss = solution.upper - rate
        if (abs(miss) <= tol and solution.converged) or solution.gap > wanted or high - low <= 1e-15 * high:
            break
        if miss < 0:
            high = excess
        if solution.slope > 0:
            # The curve lies above the line that proves the lower bound.
            low = min(max(low, excess + (solution.lower - rate) / solution.slope), high)
        wanted = max(tol / 2, min(wanted / 2, miss**2 / 10))
        # At high rates the curve is straight in log distortion.
        step = miss / (solution.slope * excess) if solution.slope > 0 else -math.inf
        excess *= math.exp(min(max(step, -5), 5))
        if not low <= excess < high:
            excess = math.sqrt(low * high) if low > 0 else high / 2
    return _judged(solution, rate)


def _judged(solution: Solution, rate: float) -> Solution:
    missed = solution.converged and abs(solution.upper - rate) > solution.tol
    return replace(solution, status=STALLED) if missed else solution


def _out_of_reach(rate: float, where: str, end: Solution) -> InputError:
    return InputError(
        f"A rate of {rate:.7g} nats ({rate / NATS_PER_BIT:.7g} bits) is {where}: {end.rate:.7g} nats "
        f"({end.rate_bits:.7g} bits). Ask for a rate within reach, or change the cells or the outputs."
    )
