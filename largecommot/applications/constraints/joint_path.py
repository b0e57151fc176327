"""Newton's system for R(D) with further limits, on a small dense problem.

It is that of `solvers.interior_point`, with a row for each slope. One path then finds the marginal and all the slopes.
"""

from typing import NamedTuple

import numpy as np

from largecommot.applications.constraints.multipliers import Goals
from largecommot.core.solvers.primal_dual import Forecast, PrimalDual

# A step may change a slope by at most this share of it, or of 1. The system is far from linear in the slopes.
_SLOPE_STEP = 0.7


class _Direction(NamedTuple):
    """Relative changes of the marginal and then the free slopes, and of their slacks."""

    values: np.ndarray
    slacks: np.ndarray


class JointPath(PrimalDual[_Direction]):
    """`excesses` (K, M, N) are 0 where `barred` is inf. The slack of a slope is the part of its limit left unused."""

    def __init__(
        self, weights: np.ndarray, excesses: np.ndarray, barred: np.ndarray, goals: Goals, held: np.ndarray
    ) -> None:
        self.weights = weights
        self.excesses = excesses
        self.barred = barred
        self.goals = goals
        self.free = ~goals.held
        self.count = barred.shape[1]
        free = int(self.free.sum())
        self.held = held
        self.values = np.append(np.full(self.count, 1 / self.count), np.full(free, 1 / max(free, 1)))
        self._evaluate()
        for _ in range(3):
            self.values[: self.count] = self.output + 0.01 / self.count
            self._evaluate()
        self.shares = np.append(np.full(self.count, 1 / self.count), np.full(free, 0.1))
        self.slacks = self.shares / self.values

    @property
    def marginal(self) -> np.ndarray:
        return self.values[: self.count]

    @property
    def slopes(self) -> np.ndarray:
        slopes = self.held * self.goals.held
        slopes[self.free] = self.values[self.count :]
        return slopes

    def _evaluate(self) -> None:
        slopes = self.slopes
        terms = np.log(self.marginal) - np.tensordot(slopes, self.excesses, 1) - self.barred
        tops = terms.max(axis=1, keepdims=True)
        terms = np.exp(np.maximum(terms - tops, -300)) * (self.barred == 0)
        sums = terms.sum(axis=1, keepdims=True)
        self.channel = terms / sums
        self.output = self.weights @ self.channel
        self.row_means = np.einsum("ij,kij->ki", self.channel, self.excesses)
        self.misses = self.goals.misses(self.row_means @ self.weights)
        self.log_phi = -(tops + np.log(sums))[:, 0]
        log_growth = float(np.log((self.output / self.marginal).max()))
        # With the held slopes times their means added, this is at most the rate.
        self.bound = float(self.weights @ self.log_phi - (slopes * self.free) @ self.goals.values) - log_growth
        over = float(np.maximum(self.misses, 0).sum())
        self.gap = log_growth + float(np.log(self.marginal.sum()) + slopes @ np.abs(self.misses)) + over

    def _residuals(self) -> np.ndarray:
        return np.append(self.output - self.marginal, self.values[self.count :] * self.misses[self.free])

    def predictor(self) -> _Direction:
        from scipy import linalg

        joint = self.weights[:, None] * self.channel
        centred = (self.excesses - self.row_means[:, :, None])[self.free] * self.values[self.count :, None, None]
        weighted = joint * centred
        coupling = weighted.sum(axis=1)
        covariance = np.einsum("kij,lij->kl", weighted, centred)
        system = np.block([[joint.T @ self.channel, coupling.T], [-coupling, covariance]])
        system += np.diag(self.values * self.slacks)
        self._scales = np.diag(system) ** -0.5
        self._factors = linalg.lu_factor(self._scales[:, None] * system * self._scales, check_finite=False)
        return self._towards(np.zeros(len(self.values)))

    def _towards(self, goals: np.ndarray) -> _Direction:
        from scipy import linalg

        change = self._scales * linalg.lu_solve(
            self._factors, self._scales * (self._residuals() + goals), check_finite=False
        )
        return _Direction(change, goals / (self.values * self.slacks) - 1 - change)

    def _length(self, way: _Direction) -> float:
        slopes = self.values[self.count :]
        moved = np.abs(way.values[self.count :] * slopes).max(initial=0) / (_SLOPE_STEP * max(self.slopes.max(), 1))
        return 1 / max(-way.values.min() / 0.95, -way.slacks.min() / 0.95, moved, 1)

    def forecast(self, predictor: _Direction) -> Forecast:
        products = self.values * self.slacks
        length = self._length(predictor)
        predicted = products @ ((1 + length * predictor.values) * (1 + length * predictor.slacks))
        error = np.abs(self._residuals() + products).sum()
        return Forecast(barrier=products.sum(), shrink=min((predicted / products.sum()) ** 3, 0.7), error=10 * error)

    def corrector(self, barrier: float, predictor: _Direction) -> _Direction:
        second_order = self._length(predictor) ** 2 * self.values * self.slacks * predictor.values * predictor.slacks
        return self._towards(barrier * self.shares / self.shares.sum() - second_order)

    def move(self, direction: _Direction) -> None:
        length = self._length(direction)
        self.values = self.values * (1 + length * direction.values)
        self.slacks = self.slacks * (1 + length * direction.slacks)
        self._evaluate()
