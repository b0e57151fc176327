"""The primal-dual interior-point loop, with the predictor and corrector of Mehrotra (1992).

Each unknown that must stay positive has a slack, and at the optimum their product is zero. The method holds the sum of
those products, the barrier, above zero and lowers it step by step. A step factors Newton's system once and solves it at
least twice: the predictor aims at a barrier of zero and shows how far that is possible, and the corrector aims at a
barrier that can be reached. Tens of steps give nine digits.

R(D), a stack of small problems, capacity and perception each supply their own system. See docs/methods/.
"""

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from largecommot.base.backend import array_module

Direction = TypeVar("Direction")

# A step goes this share of the way to the boundary. It is the customary value.
TO_BOUNDARY = 0.99
# The barrier stays above the last step's error divided by this. Empirical: see the benchmark suite `baseline`.
_ERROR_OVER_BARRIER = 30


class Forecast(NamedTuple):
    """The present `barrier`, the factor by which it could `shrink`, the `error` of the equations, and a `floor`."""

    barrier: Any
    shrink: Any
    error: Any
    floor: Any = 0.0

    def next_barrier(self) -> Any:
        """The problems are not linear, so the barrier must not run ahead of the error that the last step left."""
        xp = array_module(self.barrier)
        behind_error = xp.minimum(self.barrier, self.error) / _ERROR_OVER_BARRIER
        return xp.maximum(xp.maximum(self.barrier * self.shrink, behind_error), self.floor)


class PrimalDual(ABC, Generic[Direction]):
    """A point on the central path. `gap` is a guess at that of its certificate."""

    gap: float

    @abstractmethod
    def predictor(self) -> Direction:
        """Factor Newton's system at the present point, and return the step towards a barrier of zero."""

    @abstractmethod
    def forecast(self, predictor: Direction) -> Forecast: ...

    @abstractmethod
    def corrector(self, barrier: Any, predictor: Direction) -> Direction:
        """Return the step towards this barrier, from the same factors."""

    @abstractmethod
    def move(self, direction: Direction) -> None:
        """Go as far along the direction as is safe. Attributes must be replaced, never changed in place."""

    def steps(self) -> Iterator[int]:
        """Yield the number of each step taken. If the arithmetic breaks down, end at the last sound point.

        Any other exception is a bug, and passes.
        """
        for number in itertools.count(1):
            before = dict(vars(self))
            try:
                with np.errstate(all="ignore"):
                    predictor = self.predictor()
                    self.move(self.corrector(self.forecast(predictor).next_barrier(), predictor))
                sound = math.isfinite(self.gap)
            except (np.linalg.LinAlgError, ArithmeticError):
                sound = False
            if not sound:
                vars(self).update(before)
                return
            # On a long line these vectors are much of the memory in use.
            del before, predictor
            yield number


def step_to_boundary(*pairs: tuple[np.ndarray, np.ndarray]) -> float:
    """Return how far along their changes all these positive values stay positive, up to 1,000."""
    fastest = max(float(np.max(-change / value, initial=0)) for value, change in pairs)
    return 1 / fastest if fastest > 1e-3 else 1e3
