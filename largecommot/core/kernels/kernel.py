"""The two protocols that solvers see."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple, Protocol, runtime_checkable

from largecommot.base.backend import Array, array_module, scalars

# Truncated kernels drop entries below exp(-CUT) of their row's largest. That is 4e-18, below rounding.
CUT = 40.0
# Even a dense kernel zeroes entries below exp(-DEEP), because products of denormal numbers are very slow.
DEEP = 250.0
# No row sum is taken to be smaller than this, so that p / z stays finite.
STARVED = 1e-200


class Error(NamedTuple):
    """An entry of K is within absolute + relative * K of its true value, beyond float64's own rounding.

    An entry of K * slope * d may be off by 60 times that absolute error, and by the relative error of both.
    An entry may also fall short by `dropped`. That costs only `lower`: what is left is a channel in its own right.
    Each sum of a product may be off by `noise` times the Euclidean length of the vector, or 60 times that with
    slope * d. No sum with K is returned as less than that.
    """

    absolute: float = 0.0
    relative: float = 0.0
    dropped: float = 0.0
    noise: float = 0.0

    @property
    def shortfall(self) -> float:
        return self.absolute + self.dropped + self.noise


TRUNCATED = Error(dropped=math.exp(-CUT))
FLUSHED = Error(dropped=math.exp(-DEEP))


class Averages(NamedTuple):
    """The row sums z = K r, and averages over the source under the channel K_ij r_j / z_i."""

    partition: Array
    cost: float  # -sum p log z
    distortion: float
    variance: float  # minus the derivative of the distortion in the slope. It only steers, so it may be rough.
    starved: float  # the weight of the rows whose sums had to be raised to STARVED
    row_means: Array  # or, from a kernel that takes no Newton steps, a function of a few rows


class Kernel(ABC):
    """K[i, j] = exp(-slope * d[i, j]), stored or not, where each row of d has had its least entry subtracted.

    Every row therefore holds a 1. The certificate charges both bounds for `error`.
    """

    shape: tuple[int, int]
    error: Error
    # The pairs that a product visits one by one, if there can be very many.
    visits = 0

    @abstractmethod
    def moments(self, values: Array, order: int, adjoint: bool = False) -> list[Array]:
        """Return the products of K, K * d, ..., K * d ** order, or of their transposes, with values >= 0.

        `order` is at most 2. Kernels of a line also take a matrix whose columns are such vectors.
        """

    def apply(self, marginal: Array) -> Array:
        return self.moments(marginal, 0)[0]

    def apply_adjoint(self, weights: Array) -> Array:
        return self.moments(weights, 0, adjoint=True)[0]

    def averages(self, marginal: Array, weights: Array) -> Averages:
        """A fast kernel overrides this and `column_sums`, to do each in one pass."""
        xp = array_module(marginal)
        partition, first, second = self.moments(marginal, 2)
        starved = weights @ (partition < STARVED).astype(weights.dtype)
        xp.maximum(partition, STARVED, out=partition)
        first /= partition
        second /= partition
        second -= first * first
        cost, distortion, variance, starved = scalars(
            -(weights @ xp.log(partition)), weights @ first, weights @ second, starved
        )
        return Averages(partition, cost, distortion, variance=variance, starved=starved, row_means=first)

    def column_sums(self, weights: Array, inverse_dual: Array, keep: bool = True) -> tuple[Array, float, float]:
        """Return c = K'u for u = weights / divisor, its maximum, and the sum of u. Only `keep` promises c."""
        dual = weights / inverse_dual
        column_sums = self.apply_adjoint(dual)
        largest, total = scalars(column_sums.max(), dual.sum())
        return column_sums, largest, total


@runtime_checkable
class NewtonKernel(Protocol):
    def newton_solver(
        self, weights: Array, partition: Array, marginal: Array, slack: Array
    ) -> Callable[[Array], Array]:
        """Return a function that solves (B'B + diag(marginal * slack)) x = b.

        B[i, j] = sqrt(weights[i]) K[i, j] marginal[j] / partition[i].
        """


# The kernels of one geometry, by slope. What does not depend on the slope is built once.
KernelFactory = Callable[[float], Kernel]


def compose(kernel: Kernel, inner: list[Array], adjoint: bool) -> list[Array]:
    """Continue moments through a further kernel, whose distortion adds to the one accumulated so far."""
    total = kernel.moments(inner[0], len(inner) - 1, adjoint)
    for power in range(1, len(inner)):
        for extra, term in enumerate(kernel.moments(inner[power], len(inner) - 1 - power, adjoint)):
            total[power + extra] += term if extra == 0 else math.comb(power + extra, extra) * term
    return total


# A truncated kernel is built for slopes within this factor either way, so that small changes reuse it. It widens the
# band by 4%.
SLOPE_MARGIN = 1.08


class Rebuilt:
    """Kernels whose strategy suits only a range of slopes: reach grows as the slope falls."""

    def __init__(self, build: Callable[[float], tuple[KernelFactory, float, float]]) -> None:
        self._build = build
        self._current: tuple[KernelFactory, float, float] | None = None

    def __call__(self, slope: float) -> Kernel:
        current = self._current
        if current is None or not current[1] <= slope <= current[2]:
            # Let go of the old strategy before the new one takes its memory.
            current = self._current = None
            current = self._current = self._build(slope)
        return current[0](slope)


def allowance(slope: float) -> float:
    """Return the distortion beyond which a truncated kernel drops its entries."""
    return CUT / slope if slope > 0 else math.inf
