"""A `scipy.stats` distribution on a line: one set of names for it, and the range that a grid should cover."""

import contextlib
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from largecommot.base.errors import InputError
from largecommot.base.stored import stored
from largecommot.core.distortions.pairs import row_blocks

# Default bounds leave this much probability in each tail. That moves a Gaussian's rate by under 1e-7 nats.
_TAIL = 1e-9
# Beyond this many interquartile ranges, equal cells cannot resolve both the body and the tails.
_WIDEST_RANGE = 2000
# SciPy integrates numerically for each value of these distribution functions, and a proof needs 10,000 values or more.
_SLOW_CDFS = ("levy_stable", "studentized_range")
# So many values of such a function are computed, and the rest are interpolated.
_KNOTS = 300


def is_univariate(distribution: Any) -> bool:
    return hasattr(distribution, "ppf") or hasattr(distribution, "icdf")


def is_discrete(distribution: Any) -> bool:
    if hasattr(distribution, "ppf"):
        return hasattr(distribution, "pmf")
    # The newer continuous variables have a pmf too, which the transformed ones cannot evaluate.
    return "DiscreteDistribution" in {kind.__name__ for kind in type(distribution).__mro__}


def has_slow_cdf(distribution: Any) -> bool:
    return getattr(getattr(distribution, "dist", distribution), "name", None) in _SLOW_CDFS


@contextlib.contextmanager
def evaluating(name: str) -> Iterator[None]:
    try:
        # SciPy reports bad parameters as NaN, after warnings that would only repeat our message.
        with np.errstate(all="ignore"):
            yield
    except TypeError as error:
        raise InputError(f"{name} cannot be evaluated ({error}). Give its parameters, as in stats.t(df=3).") from None


def distribution_name(distribution: Any) -> str:
    family = getattr(distribution, "dist", distribution)
    name = getattr(family, "name", None) or type(family).__name__.removesuffix("_frozen")
    arguments = [str(value) for value in getattr(distribution, "args", ())]
    arguments += [f"{key}={value}" for key, value in getattr(distribution, "kwds", {}).items()]
    return f"{name}({', '.join(arguments)})" if arguments else name


@stored("univariate")
class Univariate:
    """One set of names for SciPy's frozen distributions and its newer random variables."""

    def __init__(self, distribution: Any, name: str) -> None:
        classic = hasattr(distribution, "ppf")
        names = ("cdf", "sf", "ppf", "isf") if classic else ("cdf", "ccdf", "icdf", "iccdf")
        self.cdf, self.sf, self.ppf, self.isf = (getattr(distribution, name) for name in names)
        self.name = name
        self.distribution = distribution
        median = self.ppf(0.5)
        if np.ndim(median) != 0 or not np.isfinite(median):
            raise InputError(f"{name} has invalid parameters. Give one valid number for each; see scipy.stats.")
        self.median = float(median)
        self.discrete = is_discrete(distribution)
        self._variance: float | None = None

    def variance(self) -> float:
        """SciPy may take seconds for it."""
        if self._variance is None:
            classic = hasattr(self.distribution, "ppf")
            self._variance = float(self.distribution.var() if classic else self.distribution.variance())
        return self._variance

    def default_bounds(self) -> tuple[float, float]:
        low, high = self.distribution.support()
        body = max(self.isf(0.25) - self.ppf(0.25), float(self.discrete))
        if high - low <= _WIDEST_RANGE * body:
            return float(low), float(high)
        # A looser cut serves power-law tails, as long as the variance, which sets the curve's end, exists.
        for tail in (_TAIL, 1e-7):
            low = float(self.ppf(tail))
            high = float(self.isf(tail))
            if high - low <= _WIDEST_RANGE * body and np.isfinite(self.variance()):
                return low, high
        raise heavy_tails(self.name)

    def tight_bounds(self) -> tuple[float, float]:
        """As `default_bounds`, without the part of a finite support that has next to no mass, if that is most of it."""
        low, high = self.default_bounds()
        if (low, high) != tuple(self.distribution.support()):
            return low, high
        inner = float(self.ppf(_TAIL)), float(self.isf(_TAIL))
        return inner if 0 < 2 * (inner[1] - inner[0]) < high - low else (low, high)

    def default_bounds_in_logs(self) -> tuple[float, float]:
        """Equal cells in log x resolve any tail, but cannot reach down to 0."""
        low, high = self.distribution.support()
        return float(low if low > 0 else self.ppf(_TAIL)), float(high if high < math.inf else self.isf(_TAIL))

    def masses(self, edges: np.ndarray) -> np.ndarray:
        """Difference the tail that keeps its digits."""
        split = min(max(int(np.searchsorted(edges, self.median)), 0), len(edges) - 1)
        left = edges[: split + 1]
        right = edges[split:]
        return np.concatenate([np.diff(_in_blocks(self.cdf, left)), -np.diff(_in_blocks(self.sf, right))]).clip(min=0)


@stored("interpolated")
class Interpolated(Univariate):
    """A distribution whose slow `cdf` is interpolated. That is close enough for a grid, and proves nothing."""

    def __init__(self, law: Univariate) -> None:
        from scipy import interpolate, special

        vars(self).update(vars(law))
        low, high = law.distribution.support()
        body = float(law.isf(0.25) - law.ppf(0.25))
        # The knots are close together in the body, and far apart in the tails.
        ends = np.arcsinh((np.array([low, high]) - law.median).clip(-_WIDEST_RANGE * body, _WIDEST_RANGE * body) / body)
        places = law.median + body * np.sinh(np.linspace(ends[0], ends[1], _KNOTS))
        odds = special.logit(law.cdf(places))
        # Far out the values are noise. Those that are kept must rise.
        usable = np.abs(odds) < -math.log(_TAIL / 10)
        odds, first = np.unique(np.maximum.accumulate(odds[usable]), return_index=True)
        self._odds = interpolate.PchipInterpolator(places[usable][first], odds)
        self._places = interpolate.PchipInterpolator(odds, places[usable][first])
        self.cdf = self._below
        self.sf = self._above
        self.ppf = self._lower_quantile
        self.isf = self._upper_quantile

    def _below(self, places: np.ndarray) -> np.ndarray:
        return 1 / (1 + np.exp(-self._odds(np.clip(places, *self._odds.x[[0, -1]]))))

    def _above(self, places: np.ndarray) -> np.ndarray:
        return 1 / (1 + np.exp(self._odds(np.clip(places, *self._odds.x[[0, -1]]))))

    def _lower_quantile(self, mass: float) -> float:
        return float(self._places(np.clip(math.log(mass / (1 - mass)), *self._places.x[[0, -1]])))

    def _upper_quantile(self, mass: float) -> float:
        return self._lower_quantile(1 - mass)


def _in_blocks(function: Any, values: np.ndarray) -> np.ndarray:
    # scipy.stats makes a dozen temporaries the size of its argument.
    return np.concatenate([function(values[block]) for block in row_blocks(len(values), 1)])


@stored("heavy-tails")
class HeavyTails(InputError):
    """No grid of equal cells holds the source."""


def heavy_tails(name: str) -> HeavyTails:
    return HeavyTails(f"The tails of {name} are too heavy to choose a grid for it. Give bounds (--bounds LOW HIGH).")
