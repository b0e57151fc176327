"""Integers beyond 2 ** 53, such as ids and nanosecond stamps, which float64 would merge or move."""

import numbers
from typing import Any, NamedTuple

import numpy as np

from largecommot.base.errors import InputError
from largecommot.core.distortions.differences import ItakuraSaito
from largecommot.core.distortions.metrics import ErrorMetric
from largecommot.core.distortions.naming import parsed_metric

# float64 holds every whole number up to this.
_EXACT = 2**53


class Recoded(NamedTuple):
    """Arrays that float64 holds well, what was subtracted from each column, and a few words on what was done."""

    arrays: list[np.ndarray]
    offsets: list[int]
    note: str = ""


def _large_integers(columns: list[np.ndarray]) -> list[np.ndarray] | None:
    """Return the columns as Python's integers, if they are whole numbers of which one is too large for float64."""
    if not any(column.dtype.kind in "iuO" and column.dtype.itemsize == 8 for column in columns):
        return None
    for column in columns:
        if column.dtype == object and not all(isinstance(value, numbers.Real) and value % 1 == 0 for value in column):
            return None
        if column.dtype.kind not in "biuO" and not (np.mod(column, 1) == 0).all():
            return None
    if all(int(column.min()) >= -_EXACT and int(column.max()) <= _EXACT for column in columns):
        return None
    return [np.frompyfunc(int, 1, 1)(column) for column in columns]


def _survive(distinct: np.ndarray, binned: bool) -> bool:
    """Say whether rounding moves these sorted integers by too little to matter."""
    if len(distinct) == 1 or max(-distinct[0], distinct[-1]) > 1e70:
        return True
    moved = np.abs(np.frompyfunc(int, 1, 1)(distinct.astype(np.float64)) - distinct)
    gaps = np.diff(distinct)
    return bool(
        moved.max() <= 1e-12 * gaps.sum() if binned else (np.maximum(moved[1:], moved[:-1]) <= 1e-6 * gaps).all()
    )


def _ignores_offsets(metric: Any) -> bool:
    parsed = parsed_metric(metric)
    return isinstance(parsed, ErrorMetric) and not isinstance(parsed, ItakuraSaito)


def recoded(name: str, arrays: list[np.ndarray], metric: Any, max_error: Any, binned: bool = False) -> Recoded:
    """Shift, or under Hamming distortion rank, each column of arrays (n,) or (n, k) that share their coordinates."""
    tables = [array.reshape(len(array), -1) for array in arrays if array.ndim in (1, 2)]
    if len(tables) < len(arrays) or len({table.shape[1] for table in tables}) > 1:
        return Recoded(arrays, [])
    offsets = [0] * tables[0].shape[1]
    notes: list[str] = []
    for axis in range(len(offsets)):
        columns = _large_integers([table[:, axis] for table in tables])
        if columns is None:
            continue
        distinct = np.array(sorted({value for column in columns for value in column}), dtype=object)
        if _survive(distinct, binned):
            continue
        if _ignores_offsets(metric) and _survive(distinct - distinct[0], binned):
            offsets[axis] = distinct[0]
            columns = [column - distinct[0] for column in columns]
            note = f"less {distinct[0]}"
        elif metric == "hamming" and max_error is None and not binned:
            ranks = {value: rank for rank, value in enumerate(distinct)}
            columns = [np.array([ranks[value] for value in column]) for column in columns]
            note = "ranked"
        else:
            raise InputError(
                f"{name} holds integers from {distinct[0]} to {distinct[-1]} that float64 cannot keep apart. "
                "Use the Hamming metric if they are labels. Otherwise subtract an offset, or bin them."
            )
        tables = [table.astype(object, copy=not notes) for table in tables]
        for table, column in zip(tables, columns, strict=True):
            table[:, axis] = column
        notes.append(note if len(offsets) == 1 else f"column {axis} {note}")
    if not notes:
        return Recoded(arrays, offsets)
    return Recoded(
        [table.reshape(array.shape) for table, array in zip(tables, arrays, strict=True)], offsets, ", ".join(notes)
    )
