"""The two protocols that solvers see."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Protocol, runtime_checkable

from largecommot.base.backend import Array

# Truncated kernels drop entries below exp(-CUT) of their row's largest.
CUT = 40.0
# Even a dense kernel zeroes entries below exp(-DEEP), because products of denormal numbers are very slow.
DEEP = 250.0


class Kernel(ABC):
    """K[i, j] = exp(-slope * d[i, j]), stored or not, where each row of d has had its least entry subtracted.

    Every row therefore holds a 1. No entry falls short of its true value by more than `leak`.
    """

    shape: tuple[int, int]
    leak: float = math.exp(-CUT)

    @abstractmethod
    def moments(self, values: Array, order: int, adjoint: bool = False) -> list[Array]:
        """Return the products of K, K * d, ..., K * d ** order, or of their transposes, with values >= 0.

        `order` is at most 2. Kernels of a line also take a matrix whose columns are such vectors.
        """

    def apply(self, marginal: Array) -> Array:
        return self.moments(marginal, 0)[0]

    def apply_adjoint(self, weights: Array) -> Array:
        return self.moments(weights, 0, adjoint=True)[0]


@runtime_checkable
class NewtonKernel(Protocol):
    def newton_solver(
        self, weights: Array, partition: Array, marginal: Array, slack: Array
    ) -> Callable[[Array], Array]:
        """Return a function that solves (B'B + diag(marginal * slack)) x = b.

        B[i, j] = sqrt(weights[i]) K[i, j] marginal[j] / partition[i].
        """


# The kernels of one geometry, by slope. What does not depend on the slope is built once.
Family = Callable[[float], Kernel]


def compose(kernel: Kernel, inner: list[Array], adjoint: bool) -> list[Array]:
    """Continue moments through a further kernel, whose distortion adds to the one accumulated so far."""
    total = kernel.moments(inner[0], len(inner) - 1, adjoint)
    for power in range(1, len(inner)):
        for extra, term in enumerate(kernel.moments(inner[power], len(inner) - 1 - power, adjoint)):
            total[power + extra] += term if extra == 0 else math.comb(power + extra, extra) * term
    return total
