"""NumPy or CuPy: the data picks the array module, and every transfer is explicit."""

import math
import sys
from typing import Any

import numpy as np

# A NumPy or CuPy array. The two share no base class.
Array = Any

EPSILON = float(np.finfo(np.float64).eps)


def on_host(array: Array) -> bool:
    return isinstance(array, np.ndarray | np.generic | float)


def array_module(array: Array) -> Any:
    return np if on_host(array) else sys.modules["cupy"]


def to_host(array: Array) -> np.ndarray:
    return array if on_host(array) else array.get()


def scalars(*values: Array) -> list[float]:
    """Fetch several reductions with one wait for the device."""
    xp = array_module(values[0])
    return [float(value) for value in (values if xp is np else xp.stack(values).get())]


def log(value: float) -> float:
    """Return the logarithm as NumPy would, without math.log's ValueError, which a bug's could be mistaken for."""
    return math.log(value) if value > 0 else -math.inf if value == 0 else math.nan


def exact_dot(left: np.ndarray, right: np.ndarray) -> float:
    """Return the dot product rounded once, however much its terms cancel."""

    def halves(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        # Numbers of 26 bits each, whose products are exact.
        fraction, exponent = np.frexp(values)
        high = np.ldexp(np.rint(np.ldexp(fraction, 26)), exponent - 26)
        return high, values - high

    return math.fsum(np.concatenate([a * b for a in halves(left) for b in halves(right)]))


def entropy(weights: np.ndarray) -> float:
    used = weights[weights > 0]
    return float(-used @ np.log(used))


def softmax(logs: Array, floor: float) -> tuple[Array, Array]:
    """Return each row's shares, in the place of `logs`, and the log of its sum.

    An entry counts as at least exp(floor) of its row's largest: subnormal numbers are slow.
    """
    xp = array_module(logs)
    top = logs.max(axis=1, keepdims=True)
    logs -= top
    xp.exp(xp.maximum(logs, floor, out=logs), out=logs)
    sums = logs.sum(axis=1, keepdims=True)
    logs /= sums
    return logs, (top + xp.log(sums))[:, 0]


def row_dots(left: Array, right: Array) -> Array:
    """Return the dot products along the last axis. CuPy's einsum would make a batch of 1 x 1 matrix products."""
    return np.einsum("...i,...i->...", left, right) if on_host(left) else (left * right).sum(axis=-1)
