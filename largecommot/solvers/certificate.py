"""The bounds on R(D), for every method and every status.

For any slope L >= 0, any marginal r and any positive phi, with z = K r:

    lower = -L D + sum_i p_i log phi_i - log max_j sum_i p_i phi_i K_ij
    upper = -L D - sum_i p_i log z_i,    once L is fitted so that the channel has distortion D

Distortions here are the excess over each row's least one, which changes neither bound.
"""

import math
from dataclasses import dataclass, replace

from largecommot.base.backend import Array, array_module, scalars
from largecommot.kernels.model import Model

# No marginal entry in use falls below this, so that p / z stays finite.
FLOOR = 1e-150
_STARVED = 1e-200
_FIT_STEPS = 200
_REPAIRS = 6


@dataclass(frozen=True)
class Target:
    """Either an excess distortion, whose slope is to be found, or a fixed slope."""

    excess: float | None = None
    slope: float | None = None

    def lowered(self, amount: float) -> "Target":
        """Return the same target for a model whose least distortion is higher by `amount`."""
        return self if self.excess is None else Target(self.excess - amount)

    def for_stand_in(self, shift: float, least_share: float) -> "Target | None":
        """Return the target lowered by `shift`, or None if that leaves less than this share of its excess."""
        if self.excess is not None and self.excess - shift < least_share * self.excess:
            return None
        return self.lowered(shift)


@dataclass(frozen=True)
class Channel:
    """The channel w_ij = K_ij r_j / z_i: its row sums z and row means, and their averages over the source."""

    marginal: Array
    slope: float
    partition: Array
    row_means: Array
    cost: float  # -sum p log z
    distortion: float
    variance: float  # minus the derivative of the distortion in the slope


@dataclass(frozen=True)
class Certificate:
    """`channel` proves `upper` and `phi` proves `lower`. `growth` is c = K'(p / z), above 1 where mass is wanted."""

    channel: Channel
    phi: Array
    growth: Array
    excess: float
    lower: float
    upper: float

    @property
    def gap(self) -> float:
        return self.upper - self.lower


def measure(model: Model, marginal: Array, slope: float) -> Channel:
    xp, weights = array_module(marginal), model.weights
    partition, first, second = model.kernel(slope).moments(marginal, 2)
    starved = weights @ (partition < _STARVED).astype(weights.dtype)
    xp.maximum(partition, _STARVED, out=partition)
    first /= partition
    second /= partition
    second -= first * first
    cost, distortion, variance, starved = scalars(
        -(weights @ xp.log(partition)), weights @ first, weights @ second, starved
    )
    if starved > 0 and float(marginal.min()) < FLOOR:
        # Some row reaches no column in use. Its nearest column has K = 1, so a floor under all columns feeds it.
        return measure(model, xp.maximum(marginal, FLOOR), slope)
    return Channel(marginal, slope, partition, first, cost, max(distortion, 0.0), max(variance, 0.0))


def slope_factor(distortion: float, variance: float, slope: float, excess: float, limit: float) -> float:
    """Return Newton's step for log distortion against log slope, as a factor within `limit` either way."""
    if distortion <= 0 or variance * slope <= 0:
        return limit if distortion > excess else 1 / limit
    step = math.log(distortion / excess) * distortion / (variance * slope)
    return math.exp(min(max(step, -math.log(limit)), math.log(limit)))


def fit_slope(model: Model, marginal: Array, slope: float, excess: float, precision: float) -> Channel:
    """Return the channel whose distortion is `excess`, to a relative precision, by a safeguarded Newton's method."""
    low, high, limit = 0.0, math.inf, 3.0
    for _ in range(_FIT_STEPS):
        channel = measure(model, marginal, slope)
        marginal, miss = channel.marginal, channel.distortion - excess
        # Where forbidden pairs make the curve flat, no slope reaches the target and a vanishing one is right.
        if abs(miss) <= precision * excess or (miss < 0 and -miss * slope < precision / 100):
            break
        low, high = (slope, high) if miss > 0 else (low, slope)
        factor = slope_factor(channel.distortion, channel.variance, slope, excess, limit)
        if abs(factor - 1) < 1e-15 or low > high * (1 - 1e-15):
            break
        if max(factor, 1 / factor) > 0.99 * limit:
            limit = min(limit**1.5, 1e8)
        slope = slope * factor if low < slope * factor < high else math.sqrt(low) * math.sqrt(high)
        if not 1e-300 < slope < 1e300:
            break
    return channel


def certify(model: Model, target: Target, marginal: Array, slope: float) -> Certificate:
    """Return the bounds that a marginal proves. `slope` is where the fit starts."""
    marginal = marginal / marginal.sum()
    if target.excess is None:
        channel = measure(model, marginal, slope)
        excess = channel.distortion
    else:
        excess = target.excess
        channel = fit_slope(model, marginal, slope, excess, 1e-13 if model.shape[0] < 10_000 else 1e-11)
    upper = max(channel.cost - channel.slope * channel.distortion, 0.0)
    if channel.distortion > excess:
        # The fit stops at rounding. Time-sharing with the least-distortion code, whose rate is at most the
        # entropy, closes what is left, so the bound never rests on the fit having converged.
        upper += (1 - excess / channel.distortion) * max(model.entropy - upper, 0.0)
    phi = 1 / channel.partition
    growth, log_largest = _column_sums(model, channel.slope, phi)
    return Certificate(
        channel, phi, growth, excess, min(channel.cost - channel.slope * excess - log_largest, upper), upper
    )


def _column_sums(model: Model, slope: float, phi: Array) -> tuple[Array, float]:
    """Return K'(p phi), and the log of a bound on its maximum for the untruncated kernel."""
    kernel, dual = model.kernel(slope), model.weights * phi
    growth = kernel.apply_adjoint(dual)
    largest, total = scalars(growth.max(), dual.sum())
    return growth, math.log(largest + kernel.leak * total)


def repaired_dual(model: Model, slope: float, phi: Array, growth: Array, tol: float) -> tuple[Array, float]:
    """Shrink phi only near the columns whose sums exceed 1. Return the best phi found, and its gap at this slope.

    Rows of negligible weight can make the largest sum huge while the rate is right. Shrinking their phi is free.
    """
    xp, kernel = array_module(phi), model.kernel(slope)
    reach = kernel.apply(xp.ones(model.shape[1]))
    best, loss = (phi, math.inf), 0.0
    for _ in range(_REPAIRS):
        # An 8-norm under the kernel is a soft maximum over a few kernel widths, on any geometry.
        excess = xp.clip(growth - (1 + 0.1 * tol), 0, 1e30)
        excess *= excess > 1e-14
        for _ in range(3):
            excess *= excess
        shrink = 1 + 1.4 * xp.sqrt(xp.sqrt(xp.sqrt(kernel.apply(excess) / xp.maximum(reach, 1))))
        phi = phi / shrink
        loss += float(model.weights @ xp.log(shrink))
        growth, log_largest = _column_sums(model, slope, phi)
        if loss + log_largest < best[1]:
            best = phi, loss + log_largest
        # The loss only grows, so further passes can win back no more than what is left of the largest sum.
        if best[1] <= tol or log_largest < max(0.2 * loss * (loss > tol), 0.11 * tol):
            break
    return best


def repair(model: Model, certificate: Certificate, tol: float) -> Certificate:
    channel = certificate.channel
    phi, gap = repaired_dual(model, channel.slope, 1 / channel.partition, certificate.growth, tol)
    lower = min(channel.cost - channel.slope * certificate.excess - gap, certificate.upper)
    return replace(certificate, phi=phi, lower=lower) if lower > certificate.lower else certificate
