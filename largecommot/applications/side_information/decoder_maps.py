"""Newton's system for Wyner-Ziv, for the interior-point loop of `primal_dual`.

It minimises I(X; T) - I(S; T) over channels w from the source X to the maps T, which is convex (Dupuis, Yu and
Willems, 2004). The Hessian has a block for each map: a diagonal less a matrix whose rank is the number of values
of the side information S. So a step is linear in the maps. See docs/methods/questions.md.
"""

from typing import NamedTuple

import numpy as np

from largecommot.core.solvers.primal_dual import Forecast, PrimalDual


class DecoderMaps(NamedTuple):
    """`joint` (M, S) has no empty row or column. `excess` (T, M) is 0 where a pair is not `allowed`."""

    joint: np.ndarray
    excess: np.ndarray
    allowed: np.ndarray

    @property
    def weights(self) -> np.ndarray:
        return self.joint.sum(axis=1)

    def distortion(self, channel: np.ndarray) -> float:
        return float((channel * self.excess).sum(axis=0) @ self.weights)

    def information_density(self, channel: np.ndarray) -> np.ndarray:
        """Return the gradient of the rate, over the weights. Its mean under the channel is the rate."""
        by_side = channel @ (self.joint / self.joint.sum(axis=0))
        logs = np.log(np.where(by_side > 0, by_side, 1))
        return np.log(np.where(channel > 0, channel, 1)) - logs @ (self.joint.T / self.weights)

    def rate(self, channel: np.ndarray) -> float:
        return float((channel * self.information_density(channel)).sum(axis=0) @ self.weights)

    def log_phi(self, channel: np.ndarray, slope: float) -> np.ndarray:
        """The rate lies above its tangent plane at any positive channel, and each letter takes its least there."""
        costs = self.information_density(channel) + slope * self.excess
        return np.where(self.allowed, costs, np.inf).min(axis=0)


class _Direction(NamedTuple):
    """The changes of the channel and of its slack are relative."""

    channel: np.ndarray
    slack: np.ndarray
    prices: np.ndarray
    slope: float
    unused: float


class DecoderMapPath(PrimalDual[_Direction]):
    """Aim at the excess distortion `target`, or with None stay at the slope. Distortions should be of order 1."""

    def __init__(self, table: DecoderMaps, target: float | None, slope: float) -> None:
        self.table = table
        self.target = target
        self.slope = slope
        self.unused = 0.0 if target is None else 0.1
        start = table.allowed / (1 + slope * table.excess) ** 2
        self.channel = start / start.sum(axis=0)
        costs = table.information_density(self.channel) + slope * table.excess
        self.prices = table.log_phi(self.channel, slope) - 1
        self.slack = np.where(table.allowed, costs - self.prices, 1)
        # Each pair's share of the barrier.
        self.shares = table.allowed / table.allowed.sum(axis=0)
        self._evaluate()

    def _evaluate(self) -> None:
        table = self.table
        costs = table.information_density(self.channel) + self.slope * table.excess
        self.residual = (costs - self.prices - self.slack) * table.allowed
        self.gap = self._mean(self.channel * self.slack) + self.slope * self.unused

    def _mean(self, values: np.ndarray) -> float:
        return float(values.sum(axis=0) @ self.table.weights)

    def _factor(self) -> None:
        """Invert each map's block by Woodbury's formula, and form the system for the rows' prices."""
        joint = self.table.joint
        weights = self.table.weights
        damped = self.channel / (1 + self.slack)
        self._diagonal = damped / weights
        self._arms = self._diagonal[:, :, None] * joint
        links = joint.T @ self._arms
        # Summing the diagonal from positive terms keeps the small eigenvalue that scaling a map has.
        sides = np.arange(joint.shape[1])
        links[:, sides, sides] = 0
        totals = links.sum(axis=2) + (damped * self.slack) @ joint
        scales = np.where(totals > 0, totals, 1) ** -0.5
        core = np.eye(len(sides)) - scales[:, :, None] * links * scales[:, None]
        self._arms = (self._arms * scales[:, None]) @ np.linalg.inv(np.linalg.cholesky(core)).transpose(0, 2, 1)
        flat = self._arms.transpose(1, 0, 2).reshape(len(weights), -1)
        self._system = np.diag(self._diagonal.sum(axis=0)) + flat @ flat.T
        if self.target is not None:
            self._response = self._inverse(self.table.excess * weights)
            border = self._response.sum(axis=0)
            corner = self._mean(self._response * self.table.excess) + self.unused / self.slope
            self._system = np.block([[self._system, border[:, None]], [border, corner]])

    def _inverse(self, values: np.ndarray) -> np.ndarray:
        inner = np.einsum("tms,tm->ts", self._arms, values)
        return self._diagonal * values + np.einsum("tms,ts->tm", self._arms, inner)

    def _towards(self, goals: np.ndarray, slope_goal: float) -> _Direction:
        table = self.table
        weights = table.weights
        channel = np.where(table.allowed, self.channel, 1)
        free = self._inverse(weights * (goals / channel - self.slack - self.residual))
        misses = free.sum(axis=0) + self.channel.sum(axis=0) - 1
        if self.target is not None:
            spent = table.distortion(self.channel + free) + slope_goal / self.slope
            misses = np.append(misses, spent - self.target)
        scales = np.diag(self._system) ** -0.5
        solved = scales * np.linalg.solve(scales[:, None] * self._system * scales, scales * misses)
        charges = solved[: len(weights)]
        change = free - self._inverse(np.broadcast_to(charges, free.shape))
        slope_change = 0.0
        unused_change = 0.0
        if self.target is not None:
            change -= solved[-1] * self._response
            slope_change = solved[-1] / self.slope
            unused_change = slope_goal / (self.slope * self.unused) - 1 - slope_change
        change /= channel
        slack_change = (goals / (channel * self.slack) - 1 - change) * table.allowed
        return _Direction(change, slack_change, -charges / weights, slope=slope_change, unused=unused_change)

    def _length(self, way: _Direction) -> float:
        return 1 / max(-way.channel.min(), -way.slack.min(), -way.slope, -way.unused, 1e-3)

    def predictor(self) -> _Direction:
        self._factor()
        return self._towards(np.zeros(self.channel.shape), 0.0)

    def forecast(self, predictor: _Direction) -> Forecast:
        """A map that dies still enters the lower bound, by its shape. So the barrier waits for every pair."""
        length = min(self._length(predictor), 1)
        products = self.channel * self.slack * (1 + length * predictor.channel) * (1 + length * predictor.slack)
        barrier = self._mean(self.channel * self.slack)
        astray = float((np.abs(self.residual) / self.slack).max())
        shrink = min(max((self._mean(products) / barrier) ** 2, 0.1, astray), 1)
        return Forecast(barrier=barrier, shrink=shrink, error=0.0)

    def corrector(self, barrier: float, predictor: _Direction) -> _Direction:
        return self._towards(barrier * self.shares, barrier * 0.1)

    def move(self, direction: _Direction) -> None:
        """Each map goes as far as it can. Among thousands, some nearly dead one would always block the rest."""
        blocks = -np.minimum(direction.channel, direction.slack).min(axis=1)
        own = 0.9 / np.maximum(blocks, 0.9)
        length = min(
            float(own @ (self.channel @ self.table.weights)), 0.9 / max(-direction.slope, -direction.unused, 0.9)
        )
        lengths = np.minimum(own, length)[:, None]
        self.channel = self.channel * (1 + lengths * direction.channel)
        self.slack = self.slack * (1 + lengths * direction.slack)
        self.prices = self.prices + length * direction.prices
        self.slope *= 1 + length * direction.slope
        self.unused *= 1 + length * direction.unused
        self._evaluate()
