"""Newton's system for the dual of R(D, P), for the interior-point loop of `primal_dual`.

The unknowns are the dual vector and the slope. `couplings` supplies their part of the system, and `interiors` that of
the perception limit, whose own unknowns are eliminated first. See docs/methods/family.md.
"""

import copy
from typing import NamedTuple

import numpy as np

from largecommot.applications.perception.couplings import Coupling
from largecommot.applications.perception.interiors import Interior
from largecommot.core.solvers.primal_dual import TO_BOUNDARY, Forecast, PrimalDual, step_to_boundary

# Sinkhorn steps before the first Newton step. Empirical: see the benchmark suite `perception`.
_WARM_UP = 8
# A step is shortened until log c is this near its linear prediction on average. Empirical: see the benchmark suite
# `perception`.
_MEAN_BEND = 0.2
# The same for the worst letter.
_MOST_BEND = 3.0
# The distortion's part of the barrier. Empirical: see the benchmark suite `perception`.
_SLOPE_SHARE = 0.2


class _Direction(NamedTuple):
    unknowns: np.ndarray
    values: np.ndarray
    primal: np.ndarray
    dual: np.ndarray
    slack: float
    reach: float


class PerceptionPath(PrimalDual[_Direction]):
    """The channel is proportional to exp(log_scaling[j] - slope d[i, j]). `gap` guesses that of a certificate."""

    def __init__(self, coupling: Coupling, interior: Interior, distortion: float, slope: float, tol: float) -> None:
        self.coupling = coupling
        self.interior = interior
        self.distortion = distortion
        self.tol = tol
        self.unknowns = np.append(np.zeros(len(coupling.weights)), slope)
        self.slack = _SLOPE_SHARE / slope
        for _ in range(_WARM_UP):
            coupling.move(self.unknowns)
            self.unknowns[:-1] += self._log_ratios(coupling.spread(interior.marginal))
        coupling.move(self.unknowns)
        # The limit's multipliers answer to `expected`, which is linear in the steps and catches up with log c.
        self.expected = coupling.values.copy()
        interior.start(self.expected)
        self._measure()

    @property
    def slope(self) -> float:
        return float(self.unknowns[-1])

    @property
    def log_scaling(self) -> np.ndarray:
        logs = np.log(self.interior.marginal) - self.values
        return logs - logs.max()

    def _log_ratios(self, sent: np.ndarray) -> np.ndarray:
        return -np.log(np.maximum(sent[:-1] / self.coupling.weights, 1e-30))

    def _measure(self) -> None:
        marginal = self.interior.marginal
        self.products = self.interior.products()
        self.values = self.coupling.values
        sent = self.coupling.spread(marginal)
        self.lag = self.values - self.expected
        # In logarithms, a letter that sends far too much or too little is corrected as Sinkhorn's step would.
        ratios = self._log_ratios(sent)
        self.errors = np.append(sent[:-1] * (ratios - sent[:-1] @ ratios), self.slack - sent[-1] - self.distortion)
        self.barrier = float(np.abs(self.products).sum()) + self.slope * self.slack
        self.wrong = float(np.abs(self.coupling.weights - sent[:-1]).sum() + marginal @ np.abs(self.lag))
        self.wrong += self.slope * abs(self.errors[-1]) + self.interior.multiplier * abs(self.interior.unused)
        self.gap = self.barrier + self.wrong

    def _direction(self, goal: float, bent: _Direction | None = None, trust: float = 1.0) -> _Direction:
        """Aim for this barrier. `bent` is an earlier direction, whose second-order terms are allowed for."""
        interior = self.interior
        slope = self.slope
        wanted = (1 - _SLOPE_SHARE) * goal * interior.shares - self.products
        on_slope = _SLOPE_SHARE * goal - slope * self.slack
        if bent is not None:
            wanted = wanted - trust * bent.primal * bent.dual
            on_slope = on_slope - trust * bent.unknowns[-1] * bent.slack
        pull = wanted / interior.dual
        right = self.errors - self.coupling.spread(interior.mass(interior.respond(self.lag, pull)[0]))
        right[-1] += on_slope / slope
        change = self._solve(right)
        values = self.lag + self.coupling.gather(change)
        slack = (on_slope - self.slack * change[-1]) / slope
        primal, dual = interior.respond(values, pull)
        scalars = np.array([slope, self.slack]), np.array([change[-1], slack])
        return _Direction(
            unknowns=change,
            values=values,
            primal=primal,
            dual=dual,
            slack=slack,
            reach=step_to_boundary((interior.primal, primal), (interior.dual, dual), scalars),
        )

    def predictor(self) -> _Direction:
        self.interior.prepare()
        self._solve = self.coupling.solver(self.interior, self.slack / self.slope, 0.02 * min(self.gap, 1))
        return self._direction(0.0)

    def forecast(self, predictor: _Direction) -> Forecast:
        return Forecast(
            barrier=self.barrier,
            shrink=max((1 - min(predictor.reach, 1)) ** 2, 0.02),
            error=self.wrong,
            # These equations are further from linear than those of R(D), so the barrier stays nearer to their error.
            floor=max(min(self.barrier, 0.1 * self.wrong), 1e-4 * self.tol),
        )

    def corrector(self, barrier: float, predictor: _Direction) -> _Direction:
        chosen = self._direction(barrier, predictor, predictor.reach**2 if predictor.reach < 0.3 else 1.0)
        if chosen.reach >= 0.3:
            return chosen
        centring = self._direction(max(barrier, self.barrier / 2))
        return max(chosen, centring, key=lambda direction: direction.reach)

    def move(self, chosen: _Direction) -> None:
        """Backtrack until log c is near its linear prediction."""
        coupling = self.coupling
        interior = self.interior
        step = min(1.0, TO_BOUNDARY * chosen.reach)
        marginal = interior.marginal
        before = coupling.values
        for _ in range(30):
            if interior.is_nearly_linear(step * chosen.primal):
                coupling.move(self.unknowns + step * chosen.unknowns)
                bend = np.abs(coupling.values - before - step * (chosen.values - self.lag))
                if marginal @ bend <= _MEAN_BEND and bend.max() <= _MOST_BEND:
                    break
            step /= 2
        else:
            raise np.linalg.LinAlgError("no step can be taken")
        self.unknowns = self.unknowns + step * chosen.unknowns
        self.expected = self.expected + step * chosen.values
        self.interior = copy.copy(interior)
        self.interior.primal = interior.primal + step * chosen.primal
        self.interior.dual = interior.dual + step * chosen.dual
        self.slack += step * chosen.slack
        self._measure()
