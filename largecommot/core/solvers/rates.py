"""Rates for solvers that take only distortions and slopes: where the rate is 0, and how to meet any other."""

import contextlib
import math
from collections.abc import Callable
from dataclasses import replace

from largecommot.base.errors import InputError
from largecommot.core.solvers.ends import ABOVE_THE_MOST, held_to_rate, out_of_reach
from largecommot.core.solvers.solution import Solution
from largecommot.core.sources.problem import Problem

# A safeguard: Newton's steps usually take under ten.
_MOST_STEPS = 60


def rate_zero_at(problem: Problem, kind: str, value: float) -> float | None:
    """Return the distortion to report, if the target needs no rate beyond rounding."""
    most = problem.max_distortion
    if most == math.inf or (kind != "distortion" and value > 0):
        return None
    if kind != "distortion" or value == math.inf:
        return most
    return value if value >= most - 1e-14 * (most - problem.min_distortion) else None


def _steeper(solve: Callable[[str, float], Solution], flat: Solution, rate: float) -> Solution:
    """Return a point with at least this rate, or else the curve's end. On a fine grid that end is the slowest point."""
    least = flat.problem.min_distortion
    # Under squared error on a line, a nat divides the distortion by e^2.
    guess = least + (flat.distortion - least) * math.exp(-2 * (rate - flat.upper) - 0.3)
    with contextlib.suppress(InputError):
        if (found := solve("distortion", guess)).upper >= rate:
            return found
    return solve("slope", math.inf)


def through_distortions(solve: Callable[[str, float], Solution], rate: float, tol: float) -> Solution:
    """Take Newton's steps along the curve, between its two ends. `solve` must leave at most half of `tol`."""
    flat = solve("slope", 0.0)
    if rate < flat.lower - tol:
        raise out_of_reach(rate, "below the least that this problem needs at any distortion", flat, "Ask for more.")
    found = flat if rate <= flat.upper + tol / 2 else _steeper(solve, flat, rate)
    if rate > found.upper + tol:
        raise out_of_reach(rate, ABOVE_THE_MOST, found, "Ask for less.")
    steep = found
    iterations = flat.iterations + steep.iterations * (steep is not flat)
    for _ in range(_MOST_STEPS):
        if abs(found.upper - rate) <= tol or not flat.upper < rate < steep.upper:
            break
        # The curve is convex, so the answer lies between each end's tangent and the chord.
        share = (steep.upper - rate) / (steep.upper - flat.upper)
        chord = steep.distortion + share * (flat.distortion - steep.distortion)
        tangents = [
            end.distortion + (end.upper - rate) / end.slope for end in (steep, flat) if 0 < end.slope < math.inf
        ]
        best = max(tangents, default=chord)
        found = solve("distortion", best if steep.distortion < best < chord else (steep.distortion + chord) / 2)
        iterations += found.iterations
        steep, flat = (found, flat) if found.upper > rate else (steep, found)
    return held_to_rate(replace(found, tol=tol, iterations=iterations), rate)
