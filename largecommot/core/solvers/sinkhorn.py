"""Alternating Sinkhorn: Algorithm 1 of Wu, Ye, Wu, Wu, Zhang and Bai, the paper that this package implements.

R(D) is posed as optimal transport in which one marginal is free. Each iteration takes Sinkhorn's two scalings, and then
finds the slope and the marginal as the roots of two monotone functions. So it aims at a distortion directly, at a few
products an iteration. See docs/methods/paper.md.

The paper's phi, psi and r are `phi`, `psi` and `marginal`, and its lambda is `slope`. Kernels subtract each row's least
distortion m, so `phi` here is the paper's times exp(-slope m), and the slope's equation puts m back.
"""

import math
from typing import NamedTuple

from largecommot.base.backend import Array, array_module, scalars
from largecommot.base.search import Bracket
from largecommot.core.certificate.target import FLOOR
from largecommot.core.solvers.run import Run, Schedule
from largecommot.core.strategies.scaled_problem import ScaledProblem

# Newton's method squares its error, so after a step this small the root is exact to rounding.
_LAST_STEP = 1e-8
# A safeguard: bisection alone would reach rounding in fewer.
_ROOT_STEPS = 200
# The paper's start, a slope of 1, is kept for distortions from this size. Below it exp(-d) is all ones.
_SMALLEST_SCALE = 1e-3
# Above this size exp(-d) is lost in rounding.
_LARGEST_SCALE = 40.0


class _Shift(NamedTuple):
    """The row minima that the slope's equation adds back, or None, and the target that goes with them."""

    minima: Array | None
    distortion: float


def sinkhorn(run: Run) -> None:
    scaled = run.scaled
    target = run.target
    xp = run.scaled.device.xp
    weights = scaled.weights
    largest_minimum = float(abs(scaled.geometry.row_minima).max())
    slope = run.slope
    excess = target.excess
    if excess is not None and run.marginal is None and _SMALLEST_SCALE <= excess <= _LARGEST_SCALE:
        slope = 1.0
    shift = _Shift(None, excess or 0.0)
    if 0 < largest_minimum * max(slope, 1) <= _LARGEST_SCALE:
        shift = _Shift(scaled.row_minima, scaled.floor + shift.distortion)
    marginal = xp.full(scaled.shape[1], 1 / scaled.shape[1]) if run.marginal is None else run.starting_marginal()
    phi = xp.ones(scaled.shape[0]) if shift.minima is None else xp.exp(-slope * shift.minima)
    if run.marginal is not None:
        phi = 1 / scaled.kernel(slope).apply(marginal)
    column_sums = scaled.kernel(slope).apply_adjoint(phi * weights)
    schedule = Schedule(run.tol)
    for step in range(1, run.max_iter - run.iterations + 1):
        # A column that no row reaches has a sum of zero.
        psi = 1 / xp.maximum(column_sums, 1e-100)
        weighted = psi * marginal
        moments = scaled.kernel(slope).moments(weighted, 2 if target.slope is None else 0)
        phi = 1 / xp.maximum(moments[0], 1e-300)
        if excess is not None:
            phi, slope = _solve_slope(
                scaled, shift, phi, weighted=weighted, slope=slope, moments=moments, least=1e-3 * run.tol / excess
            )
        # These sums give the outputs' masses now, and psi in the next iteration.
        column_sums = scaled.kernel(slope).apply_adjoint(phi * weights)
        marginal = _solve_marginal(weighted * column_sums, xp.log(psi))
        run.iterations += 1
        if step >= schedule.due or run.exhausted:
            found = run.certify(weighted, slope, repaired=step > 1)
            schedule.update(step, found.gap)
            if target.rate is not None:
                # The paper aims only at a distortion, so each certificate says which one has the rate.
                excess = target.next_excess(
                    found.excess, found.upper, found.channel.slope, found.upper - found.lower, excess
                )
                shift = shift._replace(distortion=excess + (0 if shift.minima is None else scaled.floor))
        if run.callback is not None:
            run.report(
                slope, *_diagnostics(run, shift, phi, psi=psi, marginal=marginal, slope=slope, column_sums=column_sums)
            )
        else:
            run.report(slope)
        if run.converged:
            return


def _solve_slope(
    scaled: ScaledProblem, shift: _Shift, phi: Array, weighted: Array, slope: float, moments: list[Array], least: float
) -> tuple[Array, float]:
    """Find the root of G(slope) = sum_ij d_ij p_i phi_i exp(-slope d_ij) psi_j r_j - D, which falls with the slope."""
    xp = array_module(phi)
    minima = shift.minima
    start = slope
    bracket: Bracket[None] = Bracket()
    dual = phi * scaled.weights
    for _ in range(_ROOT_STEPS):
        total, first, second = moments
        factor = dual
        if minima is not None:
            factor = dual * xp.exp((start - slope) * minima)
            second = second + minima * (2 * first + minima * total)
            first = first + minima * total
        value, derivative = scalars(factor @ first, factor @ second)
        bracket.record(slope, shift.distortion - value)
        move = value - shift.distortion
        if value > 0 and shift.distortion > 0:
            # G + D is nearly an exponential or a power, so its logarithm is the straighter function.
            move = value * math.log(value / shift.distortion)
        move = move / derivative if derivative > 0 else math.copysign(math.inf, move)
        done = abs(move) <= _LAST_STEP * slope or (slope <= least and move < 0)
        following = max(slope + move, slope / 4, min(least, slope))
        following = min(following, 16 * slope if minima is None else slope + 2)
        slope = following if done else bracket.safeguarded(following)
        if done:
            break
        moments = scaled.kernel(slope).moments(weighted, 2)
    return (phi if minima is None else phi * xp.exp((start - slope) * minima)), slope


def _solve_marginal(masses: Array, log_psi: Array) -> Array:
    """Return r = masses / (eta - beta), where beta = -log psi - 1/2 and eta > max beta makes r sum to 1.

    The unknown is eta - max beta, which keeps its digits when a dying column brings eta close to that pole.
    """
    xp = array_module(masses)
    masses = xp.maximum(masses, FLOOR)
    distance = log_psi - log_psi.min()
    total = masses.sum()
    # Both starts lie left of the root, from where Newton's method on the concave 1 / sum(r) rises to it.
    offset = xp.maximum((masses - distance).max(), total - (masses @ distance) / total)
    for _ in range(_ROOT_STEPS):
        denominator = distance + offset
        marginal = masses / denominator
        total = marginal.sum()
        step = total * (total - 1) / (marginal / denominator).sum()
        offset = offset + step
        # Beside a pole, rounding in the sum can keep the steps from ever becoming small.
        if (abs(step) < _LAST_STEP * offset) | (abs(total - 1) < 1e-14):
            break
    return xp.maximum(masses / (distance + offset), FLOOR)


def _diagnostics(
    run: Run, shift: _Shift, phi: Array, psi: Array, marginal: Array, slope: float, column_sums: Array
) -> tuple[dict[str, float], float]:
    """Return the paper's KKT residuals, and the objective that it returns. They cost one more pass."""
    scaled = run.scaled
    xp = array_module(phi)
    total, first = scaled.kernel(slope).moments(psi * marginal, 1)
    dual = phi * scaled.weights
    distortion = dual @ first
    objective = (dual * total) @ xp.log(phi) - slope * distortion + (marginal * psi * column_sums) @ xp.log(psi)
    if shift.minima is not None:
        distortion = distortion + (dual * total) @ shift.minima
    miss = distortion * 0 if run.target.slope is not None else slope * abs(distortion - shift.distortion)
    *values, value = scalars(
        abs(psi * column_sums - 1).sum(), abs(phi * total - 1).sum(), miss, abs(marginal.sum() - 1), objective
    )
    return dict(zip(("psi", "phi", "slope", "eta"), values, strict=True)), value
