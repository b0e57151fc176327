"""A primal-dual Newton method on all the columns of a model, with the slope as one more unknown.

It minimises -sum p log z + sum r over r >= 0. The slack of r is s = 1 - c. The slope has a slack of its own, the
distortion left unused, which stays positive where forbidden pairs make the curve flat.
"""

import math

from largecommot.backend import Array, array_module, scalars
from largecommot.certificate import FLOOR, Target, fit_slope, measure
from largecommot.kernels.base import NewtonKernel
from largecommot.kernels.model import Model

_TO_BOUNDARY = 0.99
# The slope's share of the barrier. It is small so that the unused distortion hardly moves the certificate.
_SLOPE_SHARE = 0.01
# Columns lighter than this get this barrier weight. It frees the steps from tails that cannot change the rate.
_LIGHTEST = 1e-18


def warm_up(model: Model, target: Target, slope: float, steps: int = 3) -> tuple[Array, float]:
    """Take a few Blahut-Arimoto steps. Their marginal weights the barrier; equal weights waste steps on tails."""
    xp = model.device.xp
    marginal = xp.full(model.shape[1], 1 / model.shape[1])
    for _ in range(steps):
        if target.excess is None:
            channel = measure(model, marginal, slope)
        else:
            channel = fit_slope(model, marginal, slope, target.excess, 0.05)
            slope = max(channel.slope, 1e-3 * min(slope, 1 / target.excess))
        growth = model.kernel(channel.slope).apply_adjoint(model.weights / channel.partition)
        marginal = xp.maximum(marginal * growth, _LIGHTEST)
    return marginal, slope


class InteriorPoint:
    """`margin` is how far inside the feasible region the path starts: about the gap of the marginal given."""

    def __init__(self, model: Model, target: Target, marginal: Array, slope: float, margin: float) -> None:
        self.model, self.excess, self.xp = model, target.excess, array_module(marginal)
        self.marginal, self.slope = self.xp.maximum(marginal, _LIGHTEST), slope
        self._evaluate()
        self.slack = self.xp.maximum(1 - self.growth, 0) + margin
        # The barrier is weighted so that the start lies on its central path.
        self.barrier = self.marginal * self.slack
        total = float(self.barrier.sum())
        self.barrier /= total
        self.unused = 0.0 if self.excess is None else _SLOPE_SHARE * total / slope

    def _evaluate(self) -> None:
        model, marginal = self.model, self.marginal
        self.channel = channel = measure(model, marginal, self.slope)
        kernel, dual = model.kernel(self.slope), model.weights / channel.partition
        if self.excess is None:
            self.growth = kernel.apply_adjoint(dual)
        else:
            self.growth, first = kernel.moments(dual, 1, adjoint=True)
            # How the distortion responds to each log r.
            self.coupling = marginal * (first - kernel.apply_adjoint(dual * channel.row_means))
        self.gap = math.log(float(self.growth.max() * marginal.sum()))
        if self.excess is not None:
            miss = channel.distortion - self.excess
            self.gap += abs(miss) * self.slope if miss < 0 else miss / channel.distortion

    def _longest(self, relative: Array, scalar: float, fraction: float) -> float:
        worst = max(-float(relative.min()), -scalar)
        return min(1.0, fraction / worst) if worst > 0 else 1.0

    def step(self, tol: float) -> None:
        """Take Mehrotra's predictor and corrector. Steps in r, its slack and the slope are relative."""
        marginal, slack, slope, unused, channel = self.marginal, self.slack, self.slope, self.unused, self.channel
        kernel = self.model.kernel(slope)
        assert isinstance(kernel, NewtonKernel)
        solve = kernel.newton_solver(self.model.weights, channel.partition, marginal, slack)
        residual, products = marginal * (self.growth - 1), marginal * slack
        if self.excess is not None:
            response = solve(self.coupling)
            stiffness = channel.variance + unused / slope + float(self.coupling @ response)
            # The distortion is nearly a power or an exponential of the slope, so its logarithm is linearised.
            spent = channel.distortion + unused
            overspent = spent * math.log(spent / self.excess)

        def direction(goals: Array | float, slope_goal: float) -> tuple[Array, Array, float, float]:
            change, slope_change, unused_change = solve(goals + residual), 0.0, 0.0
            if self.excess is not None:
                miss = overspent - unused + slope_goal / slope + float(self.coupling @ change)
                change -= response * (miss / stiffness)
                slope_change = miss / stiffness / slope
                unused_change = slope_goal / (slope * unused) - 1 - slope_change
            return change, goals / products - 1 - change, slope_change, unused_change

        change, slack_change, slope_change, unused_change = direction(0.0, 0.0)
        primal, dual = self._longest(change, slope_change, 1), self._longest(slack_change, unused_change, 1)
        now, predicted = scalars(products.sum(), products @ ((1 + primal * change) * (1 + dual * slack_change)))
        now += slope * unused
        predicted += slope * unused * (1 + primal * slope_change) * (1 + dual * unused_change)
        # The problem is not linear, so the barrier must not run ahead of the error that the last step left.
        error = float(abs(residual + products).sum())
        goal = max(now * (predicted / now) ** 3, min(now, error) / 100, tol / 30)
        if abs(slope_change) > 0.5:
            # Columns that look useless at a slope this wrong must not be driven to zero yet.
            goal = max(goal, now / 2)
        change, slack_change, slope_change, unused_change = direction(
            goal * self.barrier - primal * products * change * slack_change,
            goal * _SLOPE_SHARE - primal * slope * unused * slope_change * unused_change,
        )
        primal = min(self._longest(change, 0, _TO_BOUNDARY), 0.6 / max(abs(slope_change), 0.6))
        self.marginal = self.xp.maximum(marginal * (1 + primal * change), FLOOR)
        self.slope = slope * (1 + primal * slope_change)
        dual = self._longest(slack_change, unused_change, _TO_BOUNDARY)
        self.slack = slack * (1 + dual * slack_change)
        self.unused = unused * (1 + dual * unused_change)
        del solve, kernel
        self._evaluate()
