"""The difference distortions of `largecommot.metrics`: functions of the error e = x - y, beside the three named ones.

On evenly spaced cells each of them makes the kernel a convolution. See docs/methods/kernels.md.
"""

import itertools
import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from typing import Any

import numpy as np

from largecommot.base.backend import EPSILON
from largecommot.base.checks import finite_array, positive_number
from largecommot.base.errors import InputError
from largecommot.base.stored import stored
from largecommot.core.distortions.metrics import ErrorMetric, added


@dataclass(frozen=True)
class DifferenceMetric(ErrorMetric):
    """A subclass's own distortion times 2 ** exponent. Its other fields are its parameters."""

    limit: float = field(default=math.inf, kw_only=True, repr=False)
    exponent: int = field(default=0, kw_only=True, repr=False)

    @property
    def order(self) -> float:
        return 2

    @property
    def parameters(self) -> dict[str, Any]:
        """What files keep, and what the constructor takes."""
        return {}

    @abstractmethod
    def _plain(self, errors: Sequence[np.ndarray]) -> np.ndarray:
        """Return the distortions of wrapped errors, with no limit. It may overwrite them."""

    def of_errors(self, errors: Sequence[np.ndarray]) -> np.ndarray:
        if period := self.wraps_at:
            errors = [error - period * np.floor(error / period + 0.5) for error in errors]
        forbidden = reduce(np.logical_or, (np.abs(error) > self.limit for error in errors)) if self.limited else None
        distortions = self._plain(errors)
        if forbidden is not None:
            distortions[forbidden] = np.inf
        return np.ldexp(distortions, self.exponent) if self.exponent else distortions

    def rescaled(self, exponent: int, *points: np.ndarray) -> tuple[Any, ...]:
        return replace(self, exponent=self.exponent + exponent), *points

    def largest(self, x: np.ndarray, y: np.ndarray) -> float:
        x = self.warped(x)
        y = self.warped(y)
        extent = np.maximum(x.max(axis=0) - y.min(axis=0), y.max(axis=0) - x.min(axis=0))
        extent = np.minimum(extent, min(self.limit, (self.wraps_at or math.inf) / 2))
        return float(self.of_errors(list(np.diag(extent))).sum())

    def mean_distortions(self, weights: np.ndarray, x: np.ndarray, y: np.ndarray) -> np.ndarray | None:
        """Return the mean distortion of each output up to a constant, if it has a closed form. Ignore the limit."""
        return None

    def excess_of_sizes(self, sizes: np.ndarray, dimensions: int) -> np.ndarray:
        """Return about what errors of these sizes in every coordinate cost beyond none. It only guides guesses."""
        sizes = np.append(0, np.minimum(sizes, (self.wraps_at or math.inf) / 2))
        ways = itertools.product(range(min(dimensions, 3)), (-1, 1))
        with np.errstate(over="ignore", invalid="ignore"):
            errors = ([sign * sizes * (own == axis) for own in range(dimensions)] for axis, sign in ways)
            costs = np.mean([self.of_errors(error) for error in errors], axis=0)
            return dimensions * (costs[1:] - costs[0])

    def size_of_excess(self, excess: float, points: np.ndarray) -> float:
        """The inverse, to 10%, for errors between these points."""
        sizes = np.geomspace(1e-40, 1, 1000) * float(np.ptp(self.warped(points)))
        reached = self.excess_of_sizes(sizes, points.shape[1]) >= excess
        return float(sizes[np.argmax(reached)] if reached.any() else sizes[-1])

    def check_points(self, dimensions: int, points: Sequence[np.ndarray]) -> None:
        """Raise if this distortion is not defined on these coordinates."""

    def _keep_positive(self, name: str) -> None:
        object.__setattr__(self, name, positive_number(name, getattr(self, name)))


@stored("power")
@dataclass(frozen=True)
class Power(DifferenceMetric):
    """The sum of ``abs(e) ** p`` over the coordinates. Its string is "power:p=1.5".

    Parameters
    ----------
    p : float
        Any positive power. 1 is absolute error, and 2 is squared error.

    Examples
    --------
    >>> import largecommot as lc
    >>> lc.Problem.from_points([1, 1], [-2, 2], [0], metric=lc.metrics.Power(3)).max_distortion
    8.0
    """

    p: float
    name = "power"

    def __post_init__(self) -> None:
        self._keep_positive("p")

    @property
    def order(self) -> float:
        return self.p

    @property
    def parameters(self) -> dict[str, Any]:
        return {"p": self.p}

    @property
    def description(self) -> str:
        return f"error to the power {self.p:g}"

    def check_points(self, dimensions: int, points: Sequence[np.ndarray]) -> None:
        extent = max(float(part.max()) for part in points) - min(float(part.min()) for part in points)
        if extent > 0 and abs(self.p * math.log10(extent)) > 150:
            raise InputError(f"Errors of {extent:.3g} to the power {self.p:g} are beyond float64. Rescale the source.")

    def _plain(self, errors: Sequence[np.ndarray]) -> np.ndarray:
        return added(np.abs(error, out=error) ** self.p for error in errors)


@stored("huber")
@dataclass(frozen=True)
class Huber(DifferenceMetric):
    """The sum of ``scipy.special.huber(delta, e)`` over the coordinates. Its string is "huber:delta=0.5".

    That is ``e ** 2 / 2`` up to `delta`, and ``delta * (abs(e) - delta / 2)`` beyond.

    Parameters
    ----------
    delta : float
        The size of error at which the distortion turns from quadratic to linear.

    Examples
    --------
    >>> import largecommot as lc
    >>> lc.Problem.from_points([1, 1], [-2, 2], [0], metric=lc.metrics.Huber(1)).max_distortion
    1.5
    """

    delta: float
    name = "huber"

    def __post_init__(self) -> None:
        self._keep_positive("delta")

    @property
    def parameters(self) -> dict[str, Any]:
        return {"delta": self.delta}

    @property
    def description(self) -> str:
        return f"Huber's loss with delta {self.delta:g}"

    def _plain(self, errors: Sequence[np.ndarray]) -> np.ndarray:
        def loss(error: np.ndarray) -> np.ndarray:
            size = np.abs(error, out=error)
            clipped = np.minimum(size, self.delta)
            size -= clipped / 2
            return np.multiply(size, clipped, out=size)

        return added(map(loss, errors))


@stored("euclidean")
@dataclass(frozen=True)
class Euclidean(DifferenceMetric):
    """The length of the error. Its string is "euclidean". On a line it is absolute error.

    Examples
    --------
    >>> import largecommot as lc
    >>> lc.Problem.from_points([1], [[3, 4]], [[0, 0]], metric=lc.metrics.Euclidean()).max_distortion
    5.0
    """

    name = "euclidean"
    description = "Euclidean distance"
    axis_label = "mean distance (source units)"
    separable = False
    order = 1

    def _plain(self, errors: Sequence[np.ndarray]) -> np.ndarray:
        return np.sqrt(added(np.square(error, out=error) for error in errors))


@stored("quadratic")
@dataclass(frozen=True)
class Quadratic(DifferenceMetric):
    """The quadratic form ``e @ matrix @ e``: weighted squared error or, with an inverse covariance, Mahalanobis's.

    Parameters
    ----------
    matrix : array_like, shape (k, k)
        Symmetric and positive semidefinite, with a row for each coordinate.

    Examples
    --------
    >>> import largecommot as lc
    >>> weighted = lc.metrics.Quadratic([[1, 0], [0, 9]])
    >>> lc.Problem.from_points([1], [[1, 1]], [[0, 0]], metric=weighted).max_distortion
    10.0
    """

    matrix: Any
    name = "quadratic"
    description = "a quadratic form of the error"
    axis_label = "mean weighted squared error"

    def __post_init__(self) -> None:
        matrix = finite_array("matrix", self.matrix)
        if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
            raise InputError(
                f"The metric's matrix has shape {matrix.shape}. Give a square one, with a row for each coordinate. "
                "Weights for the coordinates go on its diagonal."
            )
        # An inverse covariance is symmetric only to rounding, and one from a text file only to its printed digits.
        if np.abs(matrix - matrix.T).max() > 1e-6 * np.abs(matrix).max():
            raise InputError("The metric's matrix W is not symmetric. Give (W + W.T) / 2, which has the same form.")
        object.__setattr__(self, "matrix", tuple(map(tuple, ((matrix + matrix.T) / 2).tolist())))
        least = np.linalg.eigvalsh(self._correlations)[0]
        if least < -1e-12:
            raise InputError(
                "The metric's matrix has a negative eigenvalue, so some errors would be rewarded. Give a positive "
                "semidefinite matrix. If it is singular and was rounded, add a little to its diagonal."
            )

    @property
    def parameters(self) -> dict[str, Any]:
        return {"matrix": self.matrix}

    @property
    def separable(self) -> bool:
        return not (np.array(self.matrix) - np.diag(np.diag(self.matrix))).any()

    @cached_property
    def _scales(self) -> np.ndarray:
        diagonal = np.abs(np.diag(self.matrix))
        return np.sqrt(np.where(diagonal > 0, diagonal, 1))

    @property
    def _correlations(self) -> np.ndarray:
        """The matrix with a unit diagonal. Its eigenvalues keep their digits whatever units the coordinates have."""
        return np.array(self.matrix) / np.outer(self._scales, self._scales)

    @cached_property
    def root(self) -> np.ndarray:
        """R with R' R = matrix. The distortion is the squared length of R e, which no rounding makes negative."""
        if self.separable:
            return np.sqrt(self.matrix)
        values, vectors = np.linalg.eigh(self._correlations)
        return np.sqrt(values * (values > 8 * EPSILON))[:, None] * vectors.T * self._scales

    @cached_property
    def _stiffness(self) -> np.ndarray:
        """For each coordinate, the least distortion of a unit error in it, whatever the others are."""
        values, vectors = np.linalg.eigh(self._correlations)
        return (1 - 1e-9) * self._scales**2 / (vectors**2 / np.maximum(values - 1e-12, 1e-100)).sum(axis=1)

    def check_points(self, dimensions: int, points: Sequence[np.ndarray]) -> None:
        if (size := len(self.matrix)) != dimensions:
            raise InputError(
                f"The metric's matrix is {size} x {size}, and the source has {dimensions} coordinate"
                f"{'s' * (dimensions > 1)}. Give it a row and a column for each."
            )

    def _plain(self, errors: Sequence[np.ndarray]) -> np.ndarray:
        total = np.zeros(np.broadcast_shapes(*(error.shape for error in errors)))
        for row in self.root[self.root.any(axis=1)]:
            total += np.square(added(share * error for share, error in zip(row, errors, strict=True) if share))
        return total

    def between(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        if self.limited or x.shape[1] <= 3:
            return super().between(x, y)
        # With many coordinates it is far quicker to transform the points than each pair's error.
        x, y = ((points - y[0]) @ self.root.T for points in (x, y))
        return np.ldexp(added(np.square(x[:, axis, None] - y[:, axis]) for axis in range(x.shape[1])), self.exponent)

    def mean_distortions(self, weights: np.ndarray, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return np.square((y - x[0] - weights @ (x - x[0])) @ self.root.T).sum(axis=1)

    def least(self, gaps: Sequence[np.ndarray]) -> np.ndarray:
        terms = (stiffness * gap**2 for stiffness, gap in zip(self._stiffness, gaps, strict=True))
        return np.ldexp(reduce(np.maximum, terms), self.exponent)


@stored("cosine")
@dataclass(frozen=True)
class Cosine(DifferenceMetric):
    """The sum of ``1 - cos(2 pi e / period)`` over the coordinates, for angles. Its string is "cosine:period=360".

    Parameters
    ----------
    period : float
        A full turn, in the source's units.

    Examples
    --------
    >>> import largecommot as lc
    >>> opposite = lc.Problem.from_points([1], [350], [170], metric=lc.metrics.Cosine(360))
    >>> opposite.max_distortion
    2.0
    """

    period: float = 2 * math.pi
    name = "cosine"
    axis_label = "mean of 1 - cos(error)"

    def __post_init__(self) -> None:
        self._keep_positive("period")

    @property
    def wraps_at(self) -> float:
        return self.period

    @property
    def parameters(self) -> dict[str, Any]:
        return {"period": self.period}

    @property
    def description(self) -> str:
        return f"cosine distortion with period {self.period:g}"

    def _plain(self, errors: Sequence[np.ndarray]) -> np.ndarray:
        # The half angle keeps the digits of small errors.
        return added(2 * np.sin(error * (math.pi / self.period)) ** 2 for error in errors)


@stored("itakura-saito")
@dataclass(frozen=True)
class ItakuraSaito(DifferenceMetric):
    """The sum of ``x / y - log(x / y) - 1`` over the coordinates, for powers and variances. Its string is
    "itakura-saito".

    It depends on log x - log y alone, so its default grid is even in log x.

    Examples
    --------
    >>> import largecommot as lc
    >>> doubled = lc.Problem.from_points([1], [2], [1], metric=lc.metrics.ItakuraSaito())
    >>> round(doubled.max_distortion, 4)
    0.3069
    """

    name = "itakura-saito"
    description = "Itakura-Saito distortion"
    axis_label = "mean Itakura-Saito distortion"

    def check_points(self, dimensions: int, points: Sequence[np.ndarray]) -> None:
        if self.limited:
            raise InputError("max_error bounds x - y, and Itakura-Saito distortion measures x / y. Leave it out.")
        if not (least := min(part.min() for part in points)) > 0:
            raise InputError(
                f"Itakura-Saito distortion needs positive values, and {least:g} is not. Add a small floor to the "
                "values, or give positive bounds (--bounds LOW HIGH)."
            )

    def warped(self, points: np.ndarray) -> np.ndarray:
        return np.log(points)

    def unwarped(self, places: np.ndarray) -> np.ndarray:
        return np.exp(places)

    def _plain(self, errors: Sequence[np.ndarray]) -> np.ndarray:
        with np.errstate(over="ignore"):
            return added(np.expm1(error) - error for error in errors)

    def mean_distortions(self, weights: np.ndarray, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return self.between((weights @ x)[None], y)[0]

    def least(self, gaps: Sequence[np.ndarray]) -> np.ndarray:
        # An output that is too large costs less than one that is too small.
        return self.of_errors([-gap for gap in gaps])


@stored("difference")
@dataclass(frozen=True)
class Difference(DifferenceMetric):
    """Your own function of the error. On evenly spaced cells it is as quick as the others.

    Parameters
    ----------
    function : callable
        Takes errors e = x - y of shape (..., k), and returns their distortions (...). It need not be symmetric, and
        +inf forbids an error. It is quick if no error costs less than 0 does.
    period : float, optional
        If given, each coordinate of e is first wrapped into [-period / 2, period / 2).

    Examples
    --------
    >>> import numpy as np
    >>> import largecommot as lc
    >>> pinball = lc.metrics.Difference(lambda e: np.maximum(0.9 * e, -0.1 * e).sum(axis=-1))
    >>> lc.Problem.from_points([1, 1], [0, 10], metric=pinball).max_distortion
    0.5
    """

    function: Callable[[np.ndarray], Any]
    period: float | None = None
    name = "difference"
    description = "own function of the error"
    separable = False

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise InputError(f"function is a {type(self.function).__name__}. Give a function of the errors.")
        if self.period is not None:
            self._keep_positive("period")

    @property
    def wraps_at(self) -> float | None:
        return self.period

    def _plain(self, errors: Sequence[np.ndarray]) -> np.ndarray:
        stacked = np.stack(np.broadcast_arrays(*errors), axis=-1)
        wanted = stacked.shape[:-1]
        found = np.asarray(self.function(stacked))
        # On a line, a function that works entry by entry is right as it is.
        if found.shape not in (wanted, (*wanted, 1)) or found.dtype.kind not in "biuf":
            raise InputError(
                f"The function returned {found.dtype} of shape {found.shape} for errors of shape {stacked.shape}. "
                f"It must return real numbers of shape {wanted}: sum over the last axis."
            )
        distortions = found.astype(np.float64).reshape(wanted)
        if not distortions.min(initial=0) > -np.inf:
            place = np.unravel_index(np.argmin(distortions > -np.inf), wanted)
            error = [float(part[place]) for part in np.broadcast_arrays(*errors)]
            raise InputError(
                f"The function returned {distortions[place]} for the error {error}. Return a number, or +inf to "
                "forbid that error."
            )
        return distortions

    def least(self, gaps: Sequence[np.ndarray]) -> np.ndarray:
        return np.full(np.broadcast_shapes(*(gap.shape for gap in gaps)), -np.inf)
