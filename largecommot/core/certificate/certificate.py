"""The bounds on R(D), for every method and every status.

For any slope L >= 0, any marginal r and any positive phi, with z = K r:

    lower = -L D + sum_i p_i log phi_i - log max_j sum_i p_i phi_i K_ij
    upper = -L D - sum_i p_i log z_i,    once L is fitted so that the channel has distortion D

Distortions here are the excess over each row's least one, which changes neither bound.
"""

import math
from dataclasses import dataclass, replace

from largecommot.base.backend import Array, array_module, log
from largecommot.base.threads import blockwise
from largecommot.core.certificate.target import Channel, Target, fit_slope
from largecommot.core.kernels.kernel import Error
from largecommot.core.strategies.scaled_problem import ScaledProblem

# A safeguard on the passes that repair the dual. Each costs two products, and gains less than the last.
_REPAIRS = 6
# A kernel's absolute error is this many times larger in the channel's distortion, in nats. See `Error`.
MOMENT_FACTOR = 60


@dataclass(frozen=True)
class Certificate:
    """`channel` proves `upper`, and phi = 1 / `inverse_dual` proves `lower`. Neither is ever clamped to the other.

    column_sums: c = K'(p / z), above 1 where mass is wanted.
    dual_sum: the sum of p / z.
    charge: what `upper` has paid for the error of the row sums.
    miss: how far the rate is from a rate target.
    """

    channel: Channel
    inverse_dual: Array
    column_sums: Array
    dual_sum: float
    excess: float
    lower: float
    upper: float
    charge: float
    miss: float

    @property
    def gap(self) -> float:
        """NaN if either bound is, and that compares as no better than any other gap."""
        return self.upper - self.lower if not self.miss > self.upper - self.lower else self.miss


def certify(scaled: ScaledProblem, target: Target, marginal: Array, slope: float, tol: float = 0.0) -> Certificate:
    """Return the bounds that a marginal proves. `slope` is where the fit starts, and `tol` the gap that is wanted.

    The certificate may keep the marginal itself, so the caller must not change it afterwards.
    """
    total = float(sum(blockwise(lambda part: marginal[part].sum(), marginal)))
    if not abs(total - 1) < 1e-14:
        marginal = marginal / total
    # On a large problem each step of the fit is a pass over every cell.
    precision = 1e-13 if scaled.shape[0] < 10_000 else min(max(tol / 1e4, 1e-13), 1e-10)
    channel = fit_slope(scaled, marginal, slope, target, precision if target.rate is None else max(tol / 4, 1e-13))
    excess = channel.distortion if target.excess is None or target.rate is not None else target.excess
    kernel = scaled.kernel(channel.slope)
    column_sums, largest, dual_sum = kernel.column_sums(scaled.weights, channel.partition)
    charge = _charge(scaled, kernel.error, channel, dual_sum)
    upper = max(channel.rate, 0.0) + charge
    if channel.distortion > excess:
        # The fit stops at rounding. Time-sharing with the least-distortion code, whose rate is at most the
        # entropy, closes what is left, so the bound never rests on the fit having converged.
        share = 1 - excess / channel.distortion
        upper += share * max((scaled.entropy if share > 1e-10 else math.log(scaled.shape[0])) - upper, 0.0)
    lower = channel.cost - channel.slope * excess - _log_bound(kernel.error, largest, dual_sum)
    miss = 0.0 if target.rate is None else abs(upper - target.rate)
    return Certificate(
        channel,
        inverse_dual=channel.partition,
        column_sums=column_sums,
        dual_sum=dual_sum,
        excess=excess,
        lower=lower,
        upper=upper,
        charge=charge,
        miss=miss,
    )


def _charge(scaled: ScaledProblem, error: Error, channel: Channel, dual_sum: float) -> float:
    """Return what the kernel's error can take off the rate, through log z and through the fitted slope."""
    partition = channel.partition
    absolute = MOMENT_FACTOR * error.absolute
    share = absolute * dual_sum
    if share > 1e-13:
        # Rows whose sums are no larger than the error lose all their digits, but have only their own weight.
        xp = array_module(partition)
        weights = scaled.weights
        parts = blockwise(lambda rows: weights[rows] @ xp.minimum(absolute / partition[rows], 1), partition)
        share = float(sum(parts[1:], parts[0]))
    if error.noise:
        share += MOMENT_FACTOR * error.noise * math.sqrt(float(channel.marginal @ channel.marginal)) * dual_sum
    return 2 * (error.relative + share)


def _log_bound(error: Error, largest: float, dual_sum: float) -> float:
    """Return the log of a bound on the largest column sum under the true kernel."""
    return log(largest + error.shortfall * dual_sum) - math.log1p(-error.relative)


def repaired_dual(
    scaled: ScaledProblem, slope: float, inverse_dual: Array, column_sums: Array, tol: float
) -> tuple[Array, float]:
    """Shrink phi only near the columns whose sums exceed 1. Return the best 1 / phi found, and its gap at this slope.

    Rows of negligible weight can make the largest sum huge while the rate is right. Shrinking their phi is free.
    """
    kernel = scaled.kernel(slope)
    shrink = scaled.strategy.dual_repair(kernel, slope, scaled.weights)
    best = (inverse_dual, math.inf)
    loss = 0.0
    for _ in range(_REPAIRS):
        column_sums = kernel.column_sums(scaled.weights, inverse_dual)[0] if column_sums is None else column_sums
        inverse_dual, lost = shrink(inverse_dual, column_sums, 1 + 0.1 * tol)
        loss += lost
        column_sums, largest, dual_sum = kernel.column_sums(scaled.weights, inverse_dual, keep=False)
        log_largest = _log_bound(kernel.error, largest, dual_sum)
        if loss + log_largest < best[1]:
            best = inverse_dual, loss + log_largest
        # The loss only grows, so further passes can win back no more than what is left of the largest sum.
        if best[1] <= tol or log_largest < max(0.2 * loss * (loss > tol), 0.11 * tol):
            break
    return best


def repair(scaled: ScaledProblem, certificate: Certificate, tol: float) -> Certificate:
    channel = certificate.channel
    inverse_dual, gap = repaired_dual(scaled, channel.slope, channel.partition, certificate.column_sums, tol)
    lower = channel.cost - channel.slope * certificate.excess - gap
    return replace(certificate, inverse_dual=inverse_dual, lower=lower) if lower > certificate.lower else certificate
