"""Newton's system for R(D), for the interior-point loop of `primal_dual`.

It minimises -sum p log z + sum r over r >= 0, with the slope as one more unknown. The slack of r is its reduced cost,
1 - c. The slope has a slack of its own, the distortion left unused, which stays positive where forbidden pairs make the
curve flat. A step costs one factorisation, which is banded on a line. See docs/methods/.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from largecommot.base.backend import Array, array_module, log, scalars
from largecommot.core.certificate.target import FLOOR, Target, fit_slope, measure
from largecommot.core.kernels.kernel import NewtonKernel
from largecommot.core.solvers.primal_dual import TO_BOUNDARY, Forecast, PrimalDual
from largecommot.core.strategies.scaled_problem import ScaledProblem

# The most of Gondzio's corrections in a step. Each costs a solve with the factors, and no new factors.
_CORRECTIONS = 3
# The slope's share of the barrier. It is small so that the unused distortion hardly moves the certificate. Empirical:
# see the benchmark suite `baseline`.
SLOPE_SHARE = 0.01
# Columns lighter than this get this barrier weight. It frees the steps from tails that cannot change the rate.
LIGHTEST = 1e-18


def warm_up(scaled: ScaledProblem, target: Target, slope: float, steps: int = 3) -> tuple[Array, float]:
    """Take a few Blahut-Arimoto steps. Their marginal weights the barrier; equal weights waste steps on tails."""
    xp = scaled.device.xp
    marginal = xp.full(scaled.shape[1], 1 / scaled.shape[1])
    for _ in range(steps):
        # These marginals overstate the rate, so a rate target stays at its guess of the distortion.
        channel = fit_slope(scaled, marginal, slope, target=replace(target, rate=None), precision=0.05)
        if target.excess is not None:
            slope = max(channel.slope, 1e-3 * min(slope, 1 / target.excess))
        marginal = xp.maximum(
            marginal * scaled.kernel(channel.slope).column_sums(scaled.weights, channel.partition)[0], LIGHTEST
        )
    return marginal, slope


class _Direction(NamedTuple):
    """Relative changes of the unknowns, and the primal and dual step lengths at which one would reach zero."""

    marginal: Array
    slack: Array
    slope: float
    unused: float
    primal: float
    dual: float

    @property
    def length(self) -> float:
        return min(self.primal, 1) + min(self.dual, 1)

    @property
    def full_lengths(self) -> tuple[float, float]:
        """The longest primal and dual steps, up to 1, that keep the slope positive too."""
        return min(self.primal, 1 / max(-self.slope, 1)), min(self.dual, 1)

    @property
    def slope_is_far_off(self) -> bool:
        return abs(self.slope) > 0.5

    def product_factors(self, primal: float, dual: float) -> Array:
        return (1 + primal * self.marginal) * (1 + dual * self.slack)


class InteriorPoint(PrimalDual[_Direction]):
    """`margin` is how far inside the feasible region the path starts: about the gap of the marginal given."""

    def __init__(self, scaled: ScaledProblem, target: Target, marginal: Array, slope: float, margin: float) -> None:
        self.scaled = scaled
        self.target = target
        self.xp = array_module(marginal)
        self.marginal = self.xp.maximum(marginal, LIGHTEST)
        self.slope = slope
        self.excess: float | None = None
        # The gap at which the caller will stop following the path.
        self.tol = 0.0
        self._evaluate()
        self.slack = self.xp.maximum(1 - self.column_sums, 0) + margin
        products = self.marginal * self.slack
        # Weights equal to the products would centre the start exactly. Flatter ones keep light columns from
        # blocking the steps, and took about half as many of them.
        self.barrier = products**0.6
        self.barrier /= self.barrier.sum()
        self.unused = 0.0 if self.excess is None else SLOPE_SHARE * float(products.sum()) / slope

    def _evaluate(self) -> None:
        scaled = self.scaled
        marginal = self.marginal
        self.channel = channel = measure(scaled, marginal, self.slope)
        kernel = scaled.kernel(self.slope)
        dual = scaled.weights / channel.partition
        if self.target.slope is not None:
            self.column_sums = kernel.apply_adjoint(dual)
        else:
            self.column_sums, first = kernel.moments(dual, 1, adjoint=True)
            # How the distortion responds to each log r.
            self.coupling = marginal * (first - kernel.apply_adjoint(dual * channel.row_means))
        largest, total = scalars(self.column_sums.max(), marginal.sum())
        self.gap = log(largest * total)
        self.miss = 0.0
        if self.target.slope is None:
            # A rate target borders the system as a distortion does. Its distortion is renewed in every step.
            self.excess = self.target.next_excess(
                channel.distortion, channel.rate + log(total), self.slope, self.gap, self.excess
            )
            miss = channel.distortion - self.excess
            self.miss = abs(miss) * self.slope if miss <= 0 or self.target.rate else miss / channel.distortion
            self.gap += self.miss

    def _directions(self) -> Callable[[Array, float], _Direction]:
        """Factor the Newton system. Return a function from goals for the slack products to the step towards them."""
        slope = self.slope
        unused = self.unused
        channel = self.channel
        excess = self.excess
        kernel = self.scaled.kernel(slope)
        assert isinstance(kernel, NewtonKernel)
        solve = kernel.newton_solver(self.scaled.weights, channel.partition, self.marginal, self.slack)
        residual = self.marginal * (self.column_sums - 1)
        products = self.marginal * self.slack
        if excess is not None:
            response = solve(self.coupling)
            stiffness = channel.variance + unused / slope + float(self.coupling @ response)
            # The distortion is nearly a power or an exponential of the slope, so its logarithm is linearised.
            spent = channel.distortion + unused
            overspent = spent * log(spent / excess)

        def direction(goals: Array, slope_goal: float) -> _Direction:
            change = solve(goals + residual)
            slope_change = 0.0
            unused_change = 0.0
            if excess is not None:
                miss = overspent - unused + slope_goal / slope + float(self.coupling @ change)
                change -= response * (miss / stiffness)
                slope_change = miss / stiffness / slope
                unused_change = slope_goal / (slope * unused) - 1 - slope_change
            slack_change = goals / products - 1 - change
            least, least_slack = scalars(change.min(), slack_change.min())
            primal = 1 / max(-least, 1e-9)
            dual = 1 / max(-least_slack, -unused_change, 1e-9)
            return _Direction(
                marginal=change, slack=slack_change, slope=slope_change, unused=unused_change, primal=primal, dual=dual
            )

        return direction

    def predictor(self) -> _Direction:
        self._towards = self._directions()
        return self._towards(self.xp.zeros_like(self.marginal), 0.0)

    def forecast(self, predictor: _Direction) -> Forecast:
        products = self.marginal * self.slack
        slope_product = self.slope * self.unused
        primal, dual = predictor.full_lengths
        barrier, predicted, error = scalars(
            products.sum(),
            products @ predictor.product_factors(primal, dual),
            abs(self.marginal * (self.column_sums - 1) + products).sum(),
        )
        barrier += slope_product
        predicted += slope_product * (1 + primal * predictor.slope) * (1 + dual * predictor.unused)
        # Columns that look useless at a slope that is far off must not be driven to zero yet.
        floor = max(self.tol / 30, barrier / 2 if predictor.slope_is_far_off else 0.0)
        return Forecast(barrier=barrier, shrink=(predicted / barrier) ** 3, error=error, floor=floor)

    def corrector(self, barrier: float, predictor: _Direction) -> _Direction:
        """Take Mehrotra's corrector, then the centrality corrections of Gondzio (1996) while they lengthen the step."""
        xp = self.xp
        products = self.marginal * self.slack
        trust = 0.0 if predictor.slope_is_far_off else predictor.full_lengths[0]
        centre = float(barrier) * self.barrier
        goals = centre - trust * products * predictor.marginal * predictor.slack
        slope_goal = (
            float(barrier) * SLOPE_SHARE - trust * self.slope * self.unused * predictor.slope * predictor.unused
        )
        way = self._towards(goals, slope_goal)
        for _ in range(_CORRECTIONS):
            if min(way.primal, way.dual) > 0.9:
                break
            trial = products * way.product_factors(min(1, 1.5 * way.primal + 0.2), min(1, 1.5 * way.dual + 0.2))
            goals += xp.maximum(xp.clip(trial, 0.1 * centre, 10 * centre) - trial, -10 * centre)
            longer = self._towards(goals, slope_goal)
            if longer.length < 1.01 * way.length:
                break
            way = longer
        # The factors are as large as the kernel.
        del self._towards
        return way

    def move(self, direction: _Direction) -> None:
        primal = min(TO_BOUNDARY * direction.primal, 0.6 / max(abs(direction.slope), 0.6))
        dual = min(TO_BOUNDARY * direction.dual, 1)
        self.marginal = self.xp.maximum(self.marginal * (1 + primal * direction.marginal), FLOOR)
        self.slope *= 1 + primal * direction.slope
        self.slack = self.slack * (1 + dual * direction.slack)
        self.unused *= 1 + dual * direction.unused
        self._evaluate()
