"""The sets of marginals within a perception limit: what a certificate needs to know of each."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from largecommot.core.distortions.geometry import Geometry
from largecommot.core.distortions.line import Line
from largecommot.core.distortions.pairs import row_blocks, weighted_rows


@dataclass
class Limit(ABC):
    weights: np.ndarray
    size: float
    geometry: Geometry

    @abstractmethod
    def support(self, values: np.ndarray, multiplier: float) -> float:
        """Return at least the largest mean of `values` under a marginal within the limit. `multiplier` is a hint."""

    @abstractmethod
    def divergence(self, marginal: np.ndarray, plan: np.ndarray | None) -> float:
        """Return at least the divergence of a marginal, which may fall short of 1 where it is unsure.

        `plan` moves the source to nearly that marginal.
        """

    @property
    def worth(self) -> float:
        """Roughly how many nats a small limit saves beside perfect realism, or inf if that is not known."""
        return math.inf

    def allowance(self, marginal: np.ndarray, relative: float, stray: float) -> float:
        """Return what `divergence` can miss, if each mass is off by this share and `stray` more may be anywhere."""
        return 0.0

    def of_identity(self, distortion: float) -> float:
        """Return at least the divergence of the source from itself, given the distortion of copying it."""
        return 0.0

    def of_any(self, distortion: float) -> float:
        """Return at least the divergence of the output of any channel with this distortion."""
        return math.inf


class TotalVariation(Limit):
    @property
    def worth(self) -> float:
        return 5 * self.size

    def support(self, values: np.ndarray, multiplier: float) -> float:
        order = np.argsort(values)
        weights = self.weights[order]
        moved = np.clip(self.size - (np.cumsum(weights) - weights), 0, weights)
        return float((weights - moved) @ values[order] + moved.sum() * values[order[-1]])

    def divergence(self, marginal: np.ndarray, plan: np.ndarray | None) -> float:
        return float((self.weights - marginal).clip(min=0).sum())


class RelativeEntropy(Limit):
    @property
    def worth(self) -> float:
        return math.sqrt(self.size)

    def support(self, values: np.ndarray, multiplier: float) -> float:
        from scipy.optimize import minimize_scalar

        top = float(values.max())

        def bound(log_height: float) -> float:
            height = math.exp(log_height)
            return top - height * math.expm1(float(self.weights @ np.log1p((top - values) / height)) - self.size)

        return min(top, minimize_scalar(bound, bounds=(-40, 40), method="bounded", options={"xatol": 1e-6}).fun)

    def divergence(self, marginal: np.ndarray, plan: np.ndarray | None) -> float:
        """Each term is p (x - log(1 + x)), which is never negative, so that a tiny divergence keeps its digits."""
        used = weighted_rows(self.weights)
        weights = self.weights[used]
        masses = marginal[used]
        terms = masses - weights
        with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
            shares = terms / weights
            # Near -1 a share has lost the digits of its mass, and beside a tiny weight it overflows.
            far = np.flatnonzero((shares < -0.5) | (shares == np.inf))
            log_ratios = np.log1p(shares, out=shares)
            log_ratios[far] = np.log(masses[far]) - np.log(weights[far])
        terms -= weights * log_ratios
        return float(terms.sum() + marginal[self.weights == 0].sum())

    def allowance(self, marginal: np.ndarray, relative: float, stray: float) -> float:
        # To first order, errors in proportion to the masses cancel, because the true marginal sums to 1.
        return stray + 2 * relative * (float(np.abs(marginal - self.weights).sum()) + relative)


class Wasserstein(Limit):
    def support(self, values: np.ndarray, multiplier: float) -> float:
        used = np.flatnonzero(self.weights)
        total = multiplier * self.size
        for part in row_blocks(len(used), len(values)):
            gains = values - max(multiplier, 1e-300) * self.geometry.block(used[part])
            total += float(self.weights[used[part]] @ gains.max(axis=1))
        return min(total, float(values.max()))

    def divergence(self, marginal: np.ndarray, plan: np.ndarray | None) -> float:
        line = self.geometry
        if isinstance(line, Line) and line.metric.power and not line.metric.limited:
            return self._in_order(line, marginal / marginal.sum())
        if plan is None:
            return math.inf
        costs = self.geometry.block(slice(None))
        allowed = costs < np.inf
        plan = plan * allowed
        plan *= np.minimum(marginal / np.maximum(plan.sum(axis=0), 1e-300), 1)
        # What is left over is spread in proportion (Altschuler, Weed and Rigollet, 2017).
        sources = (self.weights - plan.sum(axis=1)).clip(min=0)
        targets = (marginal - plan.sum(axis=0)).clip(min=0)
        if sources.sum() > 1e-11 and not allowed.all():
            return math.inf
        costs = np.where(allowed, costs, 0)
        return float(np.vdot(plan, costs) + sources @ costs @ targets / max(targets.sum(), 1e-300))

    def _in_order(self, line: Line, marginal: np.ndarray) -> float:
        """On a line, under a convex cost, the best plan keeps the order."""
        order = np.argsort(line.x)
        running = [np.cumsum(each[order]) for each in (self.weights, marginal)]
        ends = np.union1d(*running)
        source, target = (line.x[order][np.searchsorted(each, ends).clip(max=len(order) - 1)] for each in running)
        return float(np.diff(ends, prepend=0) @ line.metric.of_difference(source - target))

    def of_identity(self, distortion: float) -> float:
        return distortion

    def of_any(self, distortion: float) -> float:
        """The channel is itself a plan."""
        return distortion


LIMITS: dict[str, type[Limit]] = {"tv": TotalVariation, "kl": RelativeEntropy, "wasserstein": Wasserstein}
