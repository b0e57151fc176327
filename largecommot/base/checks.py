"""Turn users' arguments into float64 arrays, or say what is wrong with them."""

import math
import numbers
from typing import Any

import numpy as np
from scipy import sparse

from largecommot.base.errors import InputError
from largecommot.base.resources import require_memory

# Squared differences, and the squares of those, must stay finite.
LARGEST_COORDINATE = 1e70


def first_index(mask: np.ndarray) -> str:
    return ", ".join(str(index) for index in np.unravel_index(int(np.argmax(mask)), mask.shape))


def real_array(name: str, values: Any) -> np.ndarray:
    """Return a float64 copy in C order, which the caller's later changes cannot reach."""
    if sparse.issparse(values):
        raise InputError(f"{name} is a sparse matrix. Pass a dense array, or use Problem.from_sparse for distortions.")
    if np.ma.is_masked(values):
        raise InputError(f"{name}[{first_index(values.mask)}] is masked. Remove or fill the masked entries.")
    try:
        array = np.asarray(values)
        if array.dtype.kind in "cSUMm":
            raise TypeError(f"its type is {array.dtype}")
        require_memory(9 * array.size, f"A float64 copy of {name}", "Use a smaller problem or more memory.")
        array = np.array(array, dtype=np.float64, order="C")
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"{name} must be a rectangular array of real numbers ({error}).") from None
    if array.size == 0:
        raise InputError(f"{name} is empty (shape {array.shape}). Give at least one value.")
    return array


def finite_array(name: str, values: Any) -> np.ndarray:
    array = real_array(name, values)
    bad = ~np.isfinite(array)
    if bad.any():
        value = "NaN" if np.isnan(array[bad][0]) else array[bad][0]
        raise InputError(f"{name}[{first_index(bad)}] is {value}. Remove it or replace it by a finite number.")
    return array


def coordinates(name: str, values: Any) -> np.ndarray:
    """Return points with shape (n, k)."""
    array = finite_array(name, values)
    if array.ndim not in (1, 2):
        raise InputError(f"{name} has shape {array.shape}. Give one point per row, (n,) or (n, k), or flatten it.")
    if max(array.max(), -array.min()) > LARGEST_COORDINATE:
        index = first_index(np.abs(array) > LARGEST_COORDINATE)
        raise InputError(f"{name}[{index}] exceeds {LARGEST_COORDINATE:g} in size. Remove it or rescale the data.")
    return array.reshape(len(array), -1)


def normalised_weights(values: Any, shape: tuple[int, ...], against: str) -> np.ndarray:
    """Return flat weights that sum to 1. `against` says what fixes their shape."""
    weights = finite_array("weights", values)
    if weights.shape != shape:
        raise InputError(
            f"weights has shape {weights.shape}, but {against}, so it needs shape {shape}. "
            "Give one weight per source letter, and check for a transposed array."
        )
    largest = weights.max()
    negative = weights < -1e-12 * max(largest, 0)
    if negative.any():
        raise InputError(
            f"weights[{first_index(negative)}] is negative ({weights[negative][0]:g}). Give counts or probabilities."
        )
    if largest == 0:
        raise InputError("weights are all zero. Give at least one letter a positive weight.")
    weights = np.maximum(weights, 0, out=weights).ravel()
    if not 1e-100 < largest < 1e100:
        weights /= largest
    weights /= weights.sum()
    return weights


def refuse_bad_distortion(name: str, row: int, column: int, value: float) -> InputError:
    return InputError(
        f"{name}[{row}, {column}] is {'NaN' if math.isnan(value) else value}. "
        "Use a finite number, or +inf to forbid the pair."
    )


def real_number(name: str, value: Any, *, least: float = -math.inf) -> float:
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or math.isnan(value):
        raise InputError(f"{name} must be a number, not {value!r}.")
    if float(value) < least:
        raise InputError(f"{name} must be at least {least:g}, not {float(value):g}.")
    return float(value)


def positive_number(name: str, value: Any) -> float:
    number = real_number(name, value)
    if not 0 < number < math.inf:
        raise InputError(f"{name} must be a positive, finite number, not {number:g}.")
    return number


def whole_number(name: str, value: Any) -> int:
    number = real_number(name, value, least=1)
    if not number.is_integer():
        raise InputError(f"{name} must be a whole number, not {value!r}.")
    return int(number)
