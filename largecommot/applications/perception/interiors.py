"""A point inside each perception limit, with its multipliers, as an interior-point method moves it.

Each is the problem of finding the marginal within the limit that has the largest mean of some `values`, log c.
`primal` holds the masses and then the limit's slack, `dual` their multipliers, and `shares` the barrier's weights.
"""

from abc import ABC, abstractmethod

import numpy as np

from largecommot.applications.perception.limits import Limit, RelativeEntropy, TotalVariation

# Letters without weight get this much, so that their masses can stay positive.
_LEAST_WEIGHT = 1e-30
# Below this, a KL limit needs a start and a barrier of its own. Tried on random problems, down to 1e-16.
_SMALL_KL = 1e-4


class Interior(ABC):
    primal: np.ndarray
    dual: np.ndarray
    shares: np.ndarray
    # After `prepare`, the marginal's derivative in the values has diag(diagonal) - border inverse border' in it.
    diagonal: np.ndarray
    border: np.ndarray
    inverse: np.ndarray

    def __init__(self, limit: Limit) -> None:
        self.size = limit.size
        self.weights = np.maximum(limit.weights, _LEAST_WEIGHT)
        # The barrier weighs all letters alike. By their own weights, the lightest would cut every step short.
        self.spread = np.full(len(self.weights), 1 / len(self.weights))

    @abstractmethod
    def start(self, values: np.ndarray) -> None:
        """Choose the multipliers, and overwrite `values` with those that they answer to, if they are others."""

    @abstractmethod
    def mass(self, primal: np.ndarray) -> np.ndarray:
        """Return the marginal of these masses, or of a change in them."""

    @abstractmethod
    def prepare(self) -> None:
        """Eliminate the limit's own unknowns at the present point."""

    @abstractmethod
    def respond(self, change: np.ndarray, pull: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return Newton's change of `primal` and `dual` when the values change.

        `pull` is the wanted change of `products`, over `dual`.
        """

    def curvature(self, rows: np.ndarray, less: np.ndarray) -> np.ndarray:
        """Return rows (Q - diag(less)) rows', where Q is the marginal's derivative in the values."""
        through = rows @ self.border
        return (rows * (self.diagonal - less)) @ rows.T - through @ self.inverse @ through.T

    def products(self) -> np.ndarray:
        return self.primal * self.dual

    @property
    def marginal(self) -> np.ndarray:
        return self.mass(self.primal)

    @property
    def plan(self) -> np.ndarray | None:
        return None

    @property
    def multiplier(self) -> float:
        """The multiplier of the limit."""
        return float(self.dual[-1:].sum())

    @property
    def unused(self) -> float:
        """What of the limit is neither spent nor slack. Only a curved limit leaves any."""
        return 0.0

    def is_nearly_linear(self, change: np.ndarray) -> bool:
        return True


class _Fixed(Interior):
    """Perfect realism: the marginal is the source, and nothing can move."""

    def __init__(self, limit: Limit) -> None:
        super().__init__(limit)
        self.primal = self.dual = self.shares = np.zeros(0)
        self.diagonal = 0 * self.weights
        self.border = np.zeros((len(self.weights), 0))
        self.inverse = np.zeros((0, 0))

    def start(self, values: np.ndarray) -> None:
        pass

    def prepare(self) -> None:
        pass

    def mass(self, primal: np.ndarray) -> np.ndarray:
        return self.weights if primal is self.primal else self.diagonal

    def respond(self, change: np.ndarray, pull: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return np.zeros(0), np.zeros(0)


class _Moved(Interior):
    """Total variation. The masses are what each letter keeps, gives up and gains."""

    def __init__(self, limit: Limit) -> None:
        super().__init__(limit)
        moved = min(self.size, 1) / 2
        self.primal = np.concatenate(
            [(1 - moved) * self.weights, moved * self.weights, moved * self.spread, [self.size - moved]]
        )
        self.shares = np.concatenate([self.spread, self.spread, self.spread, [1]]) / 4

    def start(self, values: np.ndarray) -> None:
        margin = 1 / min(self.size, 1) ** 0.5
        own = self.spread / self.weights
        above = values - values.min() + margin
        below = values.max() - values + margin
        self.dual = np.concatenate([own, above + own, below, [np.ptp(values) + 2 * margin]])

    def mass(self, primal: np.ndarray) -> np.ndarray:
        kept, _, gained = primal[:-1].reshape(3, -1)
        return kept + gained

    def prepare(self) -> None:
        self.ratios = self.primal / self.dual
        kept, lost, gained = self.ratios[:-1].reshape(3, -1)
        slack = self.ratios[-1]
        self.keeping = kept / (kept + lost)
        self.losing = lost / (kept + lost)
        trade = self.keeping * lost
        self.diagonal = trade + gained
        self.border = np.stack([-trade, gained], axis=1)
        first = trade.sum()
        second = gained.sum()
        self.inverse = np.array([[second + slack, -slack], [-slack, first + slack]]) / (
            first * second + slack * (first + second)
        )

    def respond(self, change: np.ndarray, pull: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        kept, lost, gained = pull[:-1].reshape(3, -1)
        sums = np.array([self.keeping @ lost - self.losing @ kept, gained.sum()]) + pull[-1]
        floor, ceiling = self.inverse @ (sums + change @ self.border)
        own = (kept + lost) / self.ratios[: len(change)] * self.keeping
        both = change + floor
        dual = np.concatenate(
            [own - self.losing * both, own + self.keeping * both, ceiling - change, [floor + ceiling]]
        )
        return pull - self.ratios * dual, dual


class _Tilted(Interior):
    """KL. The masses are the marginal, and at the optimum each times its multiplier is the limit's times its weight."""

    def __init__(self, limit: Limit) -> None:
        super().__init__(limit)
        self.limit = limit
        mixed = min(self.size, 1) / 2
        marginal = (1 - mixed) * self.weights + mixed * self.spread
        self.primal = np.append(marginal, self.size - limit.divergence(marginal, None))
        # A limit of size P is worth about the root of P in rate. A larger barrier would only inflate its multiplier.
        self.shares = np.append(self.spread, 1) / 2 * min(self.size / _SMALL_KL, 1) ** 0.5

    def start(self, values: np.ndarray) -> None:
        variance = float(self.weights @ (values - self.weights @ values) ** 2) + 1
        multiplier = (variance / min(self.size, 1)) ** 0.5
        self.dual = np.append(values.max() - values + multiplier + 1, multiplier)
        if self.size < _SMALL_KL:
            # So tight a limit leaves no room to correct a start that is off the central path. Begin on it, as if all
            # the values were equal, and let them catch up.
            self.dual[:-1] = multiplier * (1 + self.size)
            values[:] = self.weights @ values

    def mass(self, primal: np.ndarray) -> np.ndarray:
        return primal[:-1]

    def products(self) -> np.ndarray:
        return self.primal * self.dual - np.append(self.dual[-1] * self.weights, 0)

    def prepare(self) -> None:
        self.ratios = self.primal / self.dual
        self.excess = self.weights / self.marginal
        self.diagonal = self.ratios[:-1]
        # With the mean of p / r taken out, the two multipliers do not disturb each other.
        self.mean = self.diagonal @ self.excess / self.diagonal.sum()
        self.excess -= self.mean
        self.border = np.stack([self.diagonal, -self.diagonal * self.excess], axis=1)
        self.inverse = np.diag([1 / self.diagonal.sum(), 1 / (self.diagonal @ self.excess**2 + self.ratios[-1])])

    @property
    def unused(self) -> float:
        return self.size - self.limit.divergence(self.marginal, None) - self.primal[-1]

    def is_nearly_linear(self, change: np.ndarray) -> bool:
        ratios = change[:-1] / self.marginal
        return bool(self.weights @ (ratios - np.log1p(ratios)) <= 0.3 * min(self.size, 1))

    def respond(self, change: np.ndarray, pull: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        sums = np.array([pull[:-1].sum(), pull[-1] - self.unused - self.excess @ pull[:-1]])
        level, multiplier = self.inverse @ (sums + change @ self.border)
        primal = pull + np.append(
            self.diagonal * (change - level + self.excess * multiplier), -self.ratios[-1] * multiplier
        )
        return primal, np.append(level + self.mean * multiplier - change, multiplier)


class _Transported(Interior):
    """Wasserstein. The masses are a plan from each letter to each."""

    def __init__(self, limit: Limit) -> None:
        super().__init__(limit)
        costs = limit.geometry.block(slice(None)).copy()
        costs[~np.isfinite(costs).any(axis=1)] = 0
        least = costs.min(axis=1)
        self.room = max(self.size - float(limit.weights @ least), 1e-14 * abs(self.size), 1e-200)
        costs -= least[:, None]
        # A forbidden route is one that is costly enough to stay all but empty.
        self.costs = np.minimum(costs, 1e16 * (costs[costs < np.inf].max() + self.room))
        near = 1 / (1 + self.costs / (self.room + 0.01 * np.median(costs[costs < np.inf])))
        near *= self.weights[:, None] / near.sum(axis=1, keepdims=True)
        mixed = min(0.5, self.room / 2 / max(float(np.vdot(near, self.costs)), 1e-300))
        plan = mixed * near
        plan[np.arange(len(plan)), self.costs.argmin(axis=1)] += (1 - mixed) * self.weights
        self.primal = np.append(plan, self.room - np.vdot(plan, self.costs))
        self.shares = np.append(near * (self.spread / self.weights)[:, None], 1) / 2

    def _square(self, flat: np.ndarray) -> np.ndarray:
        return flat[:-1].reshape(self.costs.shape)

    @property
    def plan(self) -> np.ndarray:
        return self._square(self.primal)

    def start(self, values: np.ndarray) -> None:
        multiplier = 0.5 / self.room
        losses = multiplier * self.costs - values
        self.dual = np.append(
            losses - losses.min(axis=1, keepdims=True) + (self.spread / self.weights)[:, None], multiplier
        )

    def mass(self, primal: np.ndarray) -> np.ndarray:
        return self._square(primal).sum(axis=0)

    def prepare(self) -> None:
        self.ratios = self.primal / self.dual
        ratios = self._square(self.ratios)
        self.totals = ratios.sum(axis=1)
        self.diagonal = ratios.sum(axis=0)
        self.centred = self.costs - (np.einsum("ij,ij->i", ratios, self.costs) / self.totals)[:, None]
        weighted = ratios * self.centred
        self.border = weighted.sum(axis=0)[:, None]
        self.inverse = np.array([[1 / (np.vdot(weighted, self.centred) + self.ratios[-1])]])

    def curvature(self, rows: np.ndarray, less: np.ndarray) -> np.ndarray:
        through = rows @ self._square(self.ratios).T / np.sqrt(self.totals)
        return super().curvature(rows, less) - through @ through.T

    def respond(self, change: np.ndarray, pull: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        multiplier = self.inverse[0, 0] * (
            np.vdot(self.centred, self._square(pull)) + pull[-1] + change @ self.border[:, 0]
        )
        dual = np.full(len(pull), multiplier)
        routes = np.multiply(self.centred, multiplier, out=self._square(dual))
        routes += ((self._square(pull).sum(axis=1) + self._square(self.ratios) @ change) / self.totals)[:, None]
        routes -= change
        return pull - self.ratios * dual, dual


def interior_of(limit: Limit) -> Interior:
    if isinstance(limit, TotalVariation):
        return (_Moved if limit.size else _Fixed)(limit)
    return (_Tilted if isinstance(limit, RelativeEntropy) else _Transported)(limit)
