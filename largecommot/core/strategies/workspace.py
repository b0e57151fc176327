"""The models of one problem. A solve or a sweep owns them, and their kernels go when it ends."""

import math
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from largecommot.base.device import Device
from largecommot.core.distortions.geometry import Reduction
from largecommot.core.distortions.matrices import SparseMatrix
from largecommot.core.kernels.budget import Budget
from largecommot.core.sources.problem import Problem
from largecommot.core.strategies.registry import strategy_of
from largecommot.core.strategies.scaled_problem import ScaledProblem
from largecommot.core.strategies.strategy import Strategy

# Units are powers of 2 ** 128. They cost no rounding, and ordinary problems keep their own and need no copy.
_UNIT_STEP = 128
# No distortion is scaled up beyond this.
_LARGEST_EXPONENT = 900


@dataclass(eq=False)
class Workspace:
    problem: Problem
    _models: dict[tuple[Budget, int | None], ScaledProblem] = field(default_factory=dict, init=False)

    @cached_property
    def reduction(self) -> Reduction:
        return self.problem.geometry.reduced(self.problem.weights)

    @cached_property
    def weights(self) -> np.ndarray:
        return self.problem.weights[self.reduction.rows]

    @cached_property
    def strategy(self) -> Strategy:
        """For questions that need no kernel."""
        return strategy_of(self.reduction.geometry, Budget())

    def exponent_for(self, size: float) -> int:
        """Return the power of two that brings distortions of this size near 1, where their squares are safe."""
        metric = self.problem.geometry.metric
        exponent = -_UNIT_STEP * round(math.frexp(size)[1] / _UNIT_STEP)
        if exponent == 0 or (metric is not None and not metric.has_units):
            return 0
        room = _LARGEST_EXPONENT - math.frexp(self.reduction.geometry.span + abs(self.problem.min_distortion))[1]
        return min(exponent, max(0, _UNIT_STEP * (room // _UNIT_STEP)))

    def scaled(self, budget: Budget, exponent: int = 0) -> ScaledProblem:
        """Return the model whose distortions are 2 ** exponent times the problem's."""
        if (budget, exponent) not in self._models:
            geometry = self.reduction.geometry
            with np.errstate(over="ignore"):
                strategy = strategy_of(geometry.rescaled(exponent) if exponent else geometry, budget)
            self._models[budget, exponent] = ScaledProblem(self.weights, strategy)
        return self._models[budget, exponent]

    def ties(self, budget: Budget) -> ScaledProblem:
        """Return the pairs that attain the least distortion, all free. Their rate at slope 0 is the highest."""
        if (budget, None) not in self._models:
            pairs = self.reduction.geometry.nearest()
            pairs.data = np.zeros(pairs.nnz)
            self._models[budget, None] = ScaledProblem(self.weights, strategy_of(SparseMatrix(pairs), budget))
        return self._models[budget, None]

    def release(self, device: Device) -> None:
        self._models = {key: scaled for key, scaled in self._models.items() if key[0].device != device}
