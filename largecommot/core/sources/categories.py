"""Samples that are categories, such as words, numbered so that Hamming distortion can compare them."""

import contextlib
from typing import Any

import numpy as np

from largecommot.base.checks import first_index, require_points
from largecommot.base.errors import InputError


def numbered_categories(samples: Any, metric: Any) -> tuple[Any, list[np.ndarray] | None]:
    """Return the samples with a number for each category, and each column's categories. Numbers pass unchanged."""
    array = _categories_in(samples)
    if array is None:
        return samples, None
    if metric != "hamming":
        raise InputError(
            f"samples holds categories such as {array.flat[0]!r}, which are not real numbers and have no distance. "
            "Pass metric='hamming', or convert them to numbers."
        )
    import pandas

    require_points("samples", array)
    columns = [pandas.factorize(column, sort=True) for column in array.reshape(len(array), -1).T]
    numbers = np.stack([codes for codes, _ in columns], axis=1)
    if numbers.min() < 0:
        raise InputError(
            f"samples[{first_index(numbers.min(axis=1) < 0)}] is missing. Remove it, or name its category."
        )
    return numbers, [names for _, names in columns]


def _categories_in(samples: Any) -> np.ndarray | None:
    if hasattr(type(samples), "detach") or getattr(getattr(samples, "dtype", None), "kind", "O") not in "OSUT":
        return None
    try:
        array = np.asarray(samples)
    except ValueError:
        return None
    if array.dtype.kind not in "OSUT" or not array.size:
        return None
    # NumPy would write a NaN among words as the word "nan".
    objects = np.asarray(samples, dtype=object)
    if array.dtype == object:
        with contextlib.suppress(TypeError, ValueError, OverflowError):
            objects.astype(np.float64)
            return None
    return objects if any(isinstance(value, str | bytes) for value in objects.flat) else None


def category_labels(points: np.ndarray, categories: list[np.ndarray]) -> tuple[Any, ...]:
    """Return the name of each letter: its category, or with several columns a tuple of them."""
    columns = [names[column.astype(np.int64)] for names, column in zip(categories, points.T, strict=True)]
    return tuple(columns[0]) if len(columns) == 1 else tuple(zip(*columns, strict=True))
