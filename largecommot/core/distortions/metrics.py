"""Distortion between coordinates: a class per metric."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Any, ClassVar

import numpy as np

from largecommot.base.errors import InputError
from largecommot.base.stored import stored
from largecommot.core.distortions.pairs import sorting_order

MetricFunction = Callable[[np.ndarray, np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Metric(ABC):
    """`limit` is the largest difference allowed in a coordinate."""

    limit: float = math.inf
    name: ClassVar[str]
    axis_label: ClassVar[str] = "mean distortion (units of the distortion)"
    # Stretching the coordinates by s multiplies the distortion by s to this power. 0 where it does no such thing.
    power: ClassVar[int] = 0
    has_units: ClassVar[bool] = True

    @property
    def order(self) -> float:
        """The power of a small error that the distortion grows like, or 0. It only guides guesses."""
        return self.power

    @property
    def description(self) -> str:
        return self.name

    @property
    def limited(self) -> bool:
        return self.limit < math.inf

    @abstractmethod
    def between(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Return the (m, n) distortions between points (m, k) and (n, k)."""

    def rescaled(self, exponent: int, *points: np.ndarray) -> tuple[Any, ...]:
        """Return the metric and the points whose distortions are 2 ** exponent times these."""
        stretch = exponent // self.power
        return replace(self, limit=float(np.ldexp(self.limit, stretch))), *(np.ldexp(part, stretch) for part in points)

    def slope_guess(self, excess: float, dimensions: int, outputs: int) -> float:
        """Return the slope of the Shannon lower bound, which is right at high rates."""
        return dimensions / (self.order * excess) if self.order else 1 / excess

    def grid_bias(self, size: float) -> float:
        """Return how much more entropy an error of this size, in cells, can have on a grid than on the real line."""
        return 0.0

    def resolution(self, distortion: float) -> float:
        """Return the width of the bins whose entropy has the same sampling bias as the rate at this distortion."""
        return 0.0


class ErrorMetric(Metric):
    """A function of the error x - y alone. Errors come as one array for each coordinate, and those broadcast."""

    @property
    def separable(self) -> bool:
        """Whether the distortion is a sum over the coordinates, and 0 for no error."""
        return True

    @property
    def wraps_at(self) -> float | None:
        """The period of the errors, if they have one."""
        return None

    @abstractmethod
    def of_errors(self, errors: Sequence[np.ndarray]) -> np.ndarray:
        """Return the distortions. It may overwrite the errors."""

    def least(self, gaps: Sequence[np.ndarray]) -> np.ndarray:
        """Return a lower bound on the distortion of errors that are at least this large. It may overwrite the gaps."""
        return self.of_errors(gaps)

    def warped(self, points: np.ndarray) -> np.ndarray:
        """Return the coordinates whose differences are the errors."""
        return points

    def unwarped(self, places: np.ndarray) -> np.ndarray:
        return places

    @abstractmethod
    def largest(self, x: np.ndarray, y: np.ndarray) -> float:
        """Return a bound, of the right order, on the finite distortions between points (m, k) and (n, k)."""

    def between(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        x = self.warped(x)
        y = self.warped(y)
        return self.of_errors([x[:, axis, None] - y[:, axis] for axis in range(x.shape[1])])


def added(terms: Iterable[np.ndarray]) -> np.ndarray:
    """Add arrays that broadcast, in place where their shapes allow."""
    return reduce(lambda total, term: np.add(total, term, out=total if total.shape == term.shape else None), terms)


class NamedMetric(ErrorMetric):
    """The sum over coordinates of |x - y| ** power, with 0 ** 0 = 0."""

    @abstractmethod
    def _overwrite(self, difference: np.ndarray) -> None: ...

    @abstractmethod
    def radius(self, distortion: np.ndarray) -> np.ndarray:
        """Return the largest distance at which a pair can have this distortion."""

    @abstractmethod
    def mean_distortions(self, weights: np.ndarray, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Return the mean distortion between the points x of a line and each y, ignoring the limit."""

    def of_difference(self, difference: np.ndarray) -> np.ndarray:
        """Return one coordinate's distortion. It overwrites `difference`."""
        forbidden = np.abs(difference) > self.limit if self.limited else None
        self._overwrite(difference)
        if forbidden is not None:
            difference[forbidden] = np.inf
        return difference

    def of_errors(self, errors: Sequence[np.ndarray]) -> np.ndarray:
        return added(map(self.of_difference, errors))

    def between(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        # One coordinate at a time, as there can be hundreds.
        block = self.of_difference(x[:, :1] - y[:, 0])
        for axis in range(1, x.shape[1]):
            block += self.of_difference(x[:, axis, None] - y[:, axis])
        return block

    def largest(self, x: np.ndarray, y: np.ndarray) -> float:
        extent = np.maximum(x.max(axis=0) - y.min(axis=0), y.max(axis=0) - x.min(axis=0))
        return float(self.of_difference(np.minimum(extent, self.limit)).sum())


@stored("squared")
class Squared(NamedMetric):
    name = "squared"
    description = "squared error"
    power = 2
    axis_label = "mean squared error (source units²)"

    def _overwrite(self, difference: np.ndarray) -> None:
        np.square(difference, out=difference)

    def radius(self, distortion: np.ndarray) -> np.ndarray:
        return np.sqrt(distortion)

    def mean_distortions(self, weights: np.ndarray, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        # Centring keeps the digits of data that sit far from zero.
        centre = weights @ x
        x = x - centre
        y = y - centre
        return weights @ x**2 + y * (y - 2 * (weights @ x))

    def grid_bias(self, size: float) -> float:
        if size > 1:
            return 0.0
        slopes = np.geomspace(0.4, 40, 400)
        steps = np.arange(-8, 9)
        entropy = (slopes * size + np.log(np.exp(-np.outer(slopes, steps**2)).sum(axis=1))).min()
        return max(0.0, float(entropy) - 0.5 * math.log(2 * math.pi * math.e * size))

    def resolution(self, distortion: float) -> float:
        # This factor, and that of absolute error, match the bias measured on Gaussian, Laplacian and uniform samples.
        return 1.5 * math.sqrt(distortion)


@stored("absolute")
class Absolute(NamedMetric):
    name = "absolute"
    description = "absolute error"
    power = 1
    axis_label = "mean absolute error (source units)"

    def _overwrite(self, difference: np.ndarray) -> None:
        np.abs(difference, out=difference)

    def radius(self, distortion: np.ndarray) -> np.ndarray:
        return distortion

    def mean_distortions(self, weights: np.ndarray, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        centre = weights @ x
        order = sorting_order(x)
        x = x[order]
        mass = weights[order]
        below = np.searchsorted(x, y)
        count = np.concatenate([[0], np.cumsum(mass)])
        total = np.concatenate([[0], np.cumsum(mass * (x - centre))])
        return (y - centre) * (2 * count[below] - count[-1]) + total[-1] - 2 * total[below]

    def grid_bias(self, size: float) -> float:
        return math.asinh(size) + size * math.asinh(1 / size) - math.log(2 * math.e * size)

    def resolution(self, distortion: float) -> float:
        return 1.1 * distortion


@stored("hamming")
class Hamming(NamedMetric):
    name = "hamming"
    description = "Hamming distortion"
    has_units = False
    axis_label = "mean Hamming distortion (errors)"

    def _overwrite(self, difference: np.ndarray) -> None:
        np.not_equal(difference, 0, out=difference)

    def radius(self, distortion: np.ndarray) -> np.ndarray:
        return np.where(distortion < 1, 0.0, np.inf)

    def mean_distortions(self, weights: np.ndarray, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        order = sorting_order(x)
        x = x[order]
        mass = weights[order]
        at = np.searchsorted(x, y).clip(max=len(x) - 1)
        return 1 - np.bincount(np.searchsorted(x, x), mass, len(x))[at] * (x[at] == y)

    def slope_guess(self, excess: float, dimensions: int, outputs: int) -> float:
        return max(math.log(outputs) - math.log(excess), 1.0)


@stored("function")
@dataclass(frozen=True)
class OwnMetric(Metric):
    """The user's function, times 2 ** exponent."""

    function: MetricFunction = field(kw_only=True)
    exponent: int = 0
    name = "function"
    description = "own metric"

    def between(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        block = np.asarray(self.function(x.copy(), y.copy()))
        if block.shape != (len(x), len(y)) or block.dtype.kind not in "biuf":
            raise InputError(
                f"metric returned {block.dtype} of shape {block.shape} for blocks {x.shape} and {y.shape}. "
                f"It must return real numbers of shape {(len(x), len(y))}."
            )
        block = block.astype(np.float64, copy=self.limited)
        for axis in range(x.shape[1] if self.limited else 0):
            block[np.abs(x[:, axis, None] - y[:, axis]) > self.limit] = np.inf
        return np.ldexp(block, self.exponent) if self.exponent else block

    def rescaled(self, exponent: int, *points: np.ndarray) -> tuple[Any, ...]:
        return replace(self, exponent=self.exponent + exponent), *points


NAMED_METRICS: dict[str, type[NamedMetric]] = {kind.name: kind for kind in (Squared, Absolute, Hamming)}
