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
# An xarray variable of more bytes than this is read from its file in chunks.
_MOST_LOADED = 1 << 26


def first_index(mask: np.ndarray) -> str:
    return ", ".join(str(index) for index in np.unravel_index(int(np.argmax(mask)), mask.shape))


# Probabilities that were printed to three digits sum to 1 within this.
ROW_ROUNDING = 5e-3


def holds_reals(dtype: np.dtype) -> bool:
    """NumPy counts bfloat16 and most 8-bit floats as raw bytes."""
    return dtype.kind in "biuf" or dtype.name.startswith(("bfloat", "float", "int", "uint"))


def is_lazy(values: Any) -> bool:
    """Say whether an array is read only when it is used: one of Dask, Zarr or h5py, or xarray's view of a file."""
    if hasattr(type(values), "isel") and hasattr(type(values), "dtype"):
        return bool(values.chunks) or (values.nbytes > _MOST_LOADED and "source" in values.encoding)
    return all(hasattr(type(values), name) for name in ("chunks", "shape", "dtype"))


def as_array(name: str, values: Any) -> np.ndarray:
    """Return real numbers in their own type, without a copy if possible, also from pandas, PyTorch or JAX."""
    if sparse.issparse(values):
        raise InputError(f"{name} is a sparse matrix. Pass a dense array, or use Problem.from_sparse for distortions.")
    if isinstance(values, np.ma.MaskedArray) and np.ma.is_masked(values):
        raise InputError(
            f"{name}[{first_index(np.ma.getmaskarray(values))}] is masked. Remove or fill the masked entries."
        )
    if is_lazy(values) and math.isfinite(size := math.prod(map(float, values.shape))):
        remedy = "Use a part of it. Problem.from_samples and Problem.from_field take arrays of any size."
        require_memory(2 * size * values.dtype.itemsize, f"Loading {name}", remedy)
    try:
        if hasattr(type(values), "detach"):
            values = values.detach().cpu()
            # PyTorch hands NumPy neither bfloat16 nor 8-bit floats.
            values = values.float() if values.is_floating_point() and values.element_size() < 4 else values
        elif hasattr(type(values), "isna") and (missing := np.asarray(values.isna())).any():
            raise InputError(f"{name}[{first_index(missing)}] is NaN or missing. Remove it or fill it.")
        array = np.asarray(values)
        if array.dtype == np.float64 and not isinstance(values, np.ndarray) and np.abs(array).max(initial=0) >= 2**53:
            # A list or a table that mixes types has been rounded, and its integers may have merged.
            array = np.asarray(_exact_rows(values), dtype=object)
        if not holds_reals(array.dtype) and array.dtype != object:
            raise TypeError(
                f"its type is {array.dtype}"
                + ("; convert times with .astype('int64')" if array.dtype.kind in "Mm" else "")
            )
    except InputError:
        raise
    except (TypeError, ValueError, OverflowError, RuntimeError) as error:
        raise _not_numbers(name, error) from None
    if array.size == 0:
        raise InputError(f"{name} is empty (shape {array.shape}). Give at least one value.")
    return array


def _exact_rows(values: Any) -> Any:
    """pandas and polars would both round a table to its common type before NumPy sees it."""
    if hasattr(type(values), "iloc"):
        return values.astype(object)
    return values.rows() if hasattr(type(values), "iter_rows") else values


def _not_numbers(name: str, cause: Exception) -> InputError:
    return InputError(f"{name} must be a rectangular array of real numbers ({cause}).")


def real_array(name: str, values: Any) -> np.ndarray:
    """Return a float64 copy in C order, which the caller's later changes cannot reach."""
    array = as_array(name, values)
    require_memory(9 * array.size, f"A float64 copy of {name}", "Use a smaller problem or more memory.")
    try:
        return np.array(array, dtype=np.float64, order="C")
    except (TypeError, ValueError, OverflowError) as error:
        raise _not_numbers(name, error) from None


def finite_array(name: str, values: Any) -> np.ndarray:
    array = real_array(name, values)
    _refuse_first(name, array, ~np.isfinite(array), 0)
    return array


def _refuse_first(name: str, array: np.ndarray, bad: np.ndarray, first_row: int) -> None:
    if bad.any():
        index = np.unravel_index(int(np.argmax(bad)), bad.shape)
        value = array[bad][0]
        where = f"{name}[{', '.join(str(place + first_row * (axis == 0)) for axis, place in enumerate(index))}]"
        if np.isfinite(value):
            raise InputError(f"{where} exceeds {LARGEST_COORDINATE:g} in size. Remove it or rescale the data.")
        raise InputError(
            f"{where} is {'NaN' if np.isnan(value) else value}. Remove it or replace it by a finite number."
        )


def require_points(name: str, array: np.ndarray) -> None:
    if array.ndim not in (1, 2):
        raise InputError(f"{name} has shape {array.shape}. Give one point per row, (n,) or (n, k), or flatten it.")


def coordinates(name: str, values: Any, first_row: int = 0) -> np.ndarray:
    """Return points with shape (n, k). They may be the rows of a larger array from `first_row` on."""
    array = real_array(name, values)
    require_points(name, array)
    if not (array.max() <= LARGEST_COORDINATE and array.min() >= -LARGEST_COORDINATE):
        _refuse_first(name, array, ~(np.abs(array) <= LARGEST_COORDINATE), first_row)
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
    if getattr(value, "ndim", None) == 0 and hasattr(value, "item"):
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


def require_at_most_one(**given: Any) -> None:
    if sum(value is not None for value in given.values()) > 1:
        *others, last = given
        raise InputError(f"Give only one of {', '.join(others)} and {last}.")


def named_numbers(name: str, arguments: str, *, allowed: list[str], required: list[str]) -> dict[str, float]:
    """Read what follows the colon in "t:df=3,scale=2" or "huber:delta=0.5"."""
    if arguments.strip() and not allowed:
        raise InputError(f"{name} takes no parameters. Write {name}.")
    example = f"{name}:" + ",".join(f"{key}=NUMBER" for key in required or allowed)
    parameters: dict[str, float] = {}
    for argument in filter(str.strip, arguments.split(",")):
        key, _, text = (part.strip() for part in argument.partition("="))
        if key not in allowed or key in parameters:
            raise InputError(f"{name} takes {', '.join(allowed)}, once each, and not {argument!r}. Write {example}.")
        try:
            parameters[key] = float(text)
        except ValueError:
            parameters[key] = math.nan
        if math.isnan(parameters[key]):
            raise InputError(f"The parameter {key} of {name} is {text!r}, which is not a number. Write {example}.")
    if missing := [key for key in required if key not in parameters]:
        raise InputError(f"{name} needs the parameter {', '.join(missing)}. Write {example}.")
    return parameters
