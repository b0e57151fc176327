"""Distortion between coordinates."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from largecommot.base.backend import EPSILON
from largecommot.base.checks import real_number
from largecommot.base.errors import InputError

# Each named metric is the sum over coordinates of |x - y| to this power, with 0 ** 0 = 0.
POWERS = {"hamming": 0, "absolute": 1, "squared": 2}

MetricFunction = Callable[[np.ndarray, np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Metric:
    """A named metric or a user's function, with the largest difference allowed in a coordinate."""

    name: str
    limit: float = math.inf
    function: MetricFunction | None = None

    @property
    def power(self) -> int:
        return POWERS[self.name]

    @property
    def limited(self) -> bool:
        return self.limit < math.inf

    def of_difference(self, difference: np.ndarray) -> np.ndarray:
        """Return one coordinate's distortion. It may overwrite `difference`."""
        forbidden = np.abs(difference) > self.limit if self.limited else None
        if self.name == "squared":
            np.square(difference, out=difference)
        elif self.name == "absolute":
            np.abs(difference, out=difference)
        else:
            np.not_equal(difference, 0, out=difference)
        if forbidden is not None:
            difference[forbidden] = np.inf
        return difference

    def radius(self, distortion: np.ndarray) -> np.ndarray:
        """Return the largest distance at which a pair can have this distortion."""
        if self.name == "hamming":
            return np.where(distortion < 1, 0.0, np.inf)
        return np.sqrt(distortion) if self.name == "squared" else distortion

    def between(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Return the (m, n) distortions between points (m, k) and (n, k)."""
        if self.function is None:
            block = self.of_difference(x[:, :1] - y[:, 0])
            for axis in range(1, x.shape[1]):
                block += self.of_difference(x[:, axis, None] - y[:, axis])
            return block
        block = np.asarray(self.function(x.copy(), y.copy()))
        if block.shape != (len(x), len(y)) or block.dtype.kind not in "biuf":
            raise InputError(
                f"metric returned {block.dtype} of shape {block.shape} for blocks {x.shape} and {y.shape}. "
                f"It must return real numbers of shape {(len(x), len(y))}."
            )
        block = block.astype(np.float64)
        for axis in range(x.shape[1] if self.limited else 0):
            block[np.abs(x[:, axis, None] - y[:, axis]) > self.limit] = np.inf
        return block


def checked_metric(metric: Any, max_error: Any, *points: np.ndarray) -> Metric:
    limit = math.inf
    if max_error is not None:
        limit = real_number("max_error", max_error, least=0)
        # Neighbours on a grid of step 0.1 differ by 0.1 only to rounding, and max_error=0.1 means to allow them.
        limit += min(4 * EPSILON * max(float(np.abs(array).max()) for array in points), 1e-6 * limit)
    if callable(metric):
        return Metric("function", limit, metric)
    if not isinstance(metric, str) or metric not in POWERS:
        raise InputError(f"metric is {metric!r}. Use 'squared', 'absolute', 'hamming' or, from Python, a function.")
    return Metric(metric, limit)
