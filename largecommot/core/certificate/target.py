"""What a solve aims at, and the slope that gets a given marginal there."""

import math
from dataclasses import dataclass, replace

from largecommot.base.backend import Array, array_module
from largecommot.base.search import Bracket
from largecommot.core.strategies.scaled_problem import ScaledProblem

# No marginal entry in use falls below this, so that p / z stays finite.
FLOOR = 1e-150
# A safeguard: bisection alone would reach rounding in fewer.
_FIT_STEPS = 200


@dataclass(frozen=True)
class Channel:
    """The channel w_ij = K_ij r_j / z_i, with the `Averages` of its kernel."""

    marginal: Array
    slope: float
    partition: Array
    cost: float
    distortion: float
    variance: float
    row_means: Array

    @property
    def rate(self) -> float:
        """A bound on the mutual information, if the marginal sums to 1."""
        return self.cost - self.slope * self.distortion


@dataclass(frozen=True)
class Target:
    """A fixed slope, or else an excess distortion or a rate, whose slope is to be found.

    Beside a rate, `excess` is only the best guess so far.
    """

    excess: float | None = None
    slope: float | None = None
    rate: float | None = None

    def lowered(self, amount: float) -> "Target":
        """Return the same target for a model whose least distortion is higher by `amount`."""
        return self if self.excess is None else replace(self, excess=self.excess - amount)

    def near(self, excess: float) -> "Target":
        """Return the same target, with a better guess if it is a rate."""
        return replace(self, excess=excess) if self.rate is not None and excess > 0 else self

    def next_excess(
        self, distortion: float, rate: float, slope: float, gap: float = 0.0, last: float | None = None
    ) -> float:
        """Return the distortion that a channel with these figures should move to.

        A rate target takes Newton's step along the curve, whose slope is known. The channel's rate lies up to `gap`
        above the curve, so the `last` target stands as long as it could still be right.
        """
        if self.rate is None:
            return distortion if self.excess is None else self.excess
        spent = max(slope * distortion, 1e-300)

        def step(surplus: float) -> float:
            # The curve lies above its tangent, so a step up cannot overshoot. At high rates it is straight in log D.
            aim = (spent + surplus if surplus > 0 else spent * math.exp(max(surplus / spent, -2))) / slope
            # Methods divide by it.
            return max(aim, 1e-300)

        most = step(rate - self.rate)
        return min(max(last or self.excess or distortion, step(rate - gap - self.rate)), most) if gap > 0 else most


def measure(scaled: ScaledProblem, marginal: Array, slope: float) -> Channel:
    found = scaled.kernel(slope).averages(marginal, scaled.weights)
    if found.starved > 0 and float(marginal.min()) < FLOOR:
        # Some row reaches no column in use. Its nearest column has K = 1, so a floor under all columns feeds it.
        del found
        return measure(scaled, array_module(marginal).maximum(marginal, FLOOR), slope)
    distortion = max(found.distortion, 0.0)
    variance = max(found.variance, 0.0)
    return Channel(
        marginal,
        slope,
        found.partition,
        cost=found.cost,
        distortion=distortion,
        variance=variance,
        row_means=found.row_means,
    )


def slope_factor(distortion: float, variance: float, slope: float, target_excess: float, limit: float) -> float:
    """Return Newton's step for log distortion against log slope, as a factor within `limit` either way."""
    if not (distortion > 0 and 0 < variance * slope < math.inf):
        return limit if distortion > target_excess else 1 / limit
    step = (
        math.log(distortion) - math.log(target_excess)
        if not 0.5 < distortion / target_excess < 2
        else math.log(distortion / target_excess)
    )
    step *= distortion / (variance * slope)
    return math.exp(min(max(step, -math.log(limit)), math.log(limit)))


def fit_slope(scaled: ScaledProblem, marginal: Array, slope: float, target: Target, precision: float) -> Channel:
    """Return the channel that meets the target, by a safeguarded Newton's method.

    `precision` is relative for a distortion, and in nats for a rate.
    """
    bracket: Bracket[None] = Bracket()
    limit = 3.0
    first = slope
    for _ in range(_FIT_STEPS):
        channel = measure(scaled, marginal, slope)
        if target.slope is not None:
            return channel
        marginal = channel.marginal
        target_excess = target.next_excess(channel.distortion, channel.rate, slope)
        miss = channel.distortion - target_excess
        if target.rate is not None:
            # A poor marginal may have no slope that gives the rate.
            met = not (abs(channel.rate - target.rate) > precision and first / 10 < slope < first * 10)
        else:
            # Where forbidden pairs make the curve flat, no slope reaches the target and a vanishing one is right.
            met = not abs(miss) > precision * target_excess or (miss < 0 and -miss * slope < precision / 100)
        bracket.record(slope, -miss)
        factor = slope_factor(channel.distortion, channel.variance, slope, target_excess, limit)
        if max(factor, 1 / factor) > 0.99 * limit:
            limit = min(limit**1.5, 1e8)
        slope = bracket.safeguarded(slope * factor)
        if met or abs(factor - 1) < 1e-15 or bracket.low > bracket.high * (1 - 1e-15) or not 1e-300 < slope < 1e300:
            return channel
        # Its row sums may be a tenth of the memory in use.
        del channel
    return measure(scaled, marginal, slope)
