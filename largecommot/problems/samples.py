"""Histograms of measured samples."""

import math
from typing import Any

import numpy as np

from largecommot.base.checks import coordinates, finite_array, normalised_weights
from largecommot.base.errors import InputError
from largecommot.problems.discretise import (
    DEFAULT_CELLS,
    Origin,
    Tabulation,
    cell_centres,
    cells_under_max_error,
    checked_bounds,
    checked_cells,
    spread_ratio,
)

# Whole numbers keep a full grid of their own values up to this many cells.
_MOST_WHOLE_CELLS = 1 << 22
# A default line keeps this many cells across the middle 98% of the data, however far an outlier lies.
_CELLS_IN_BODY = 1024
_MOST_DEFAULT_CELLS = 1 << 20


def tabulate_samples(samples: Any, bounds: Any, cells: Any, max_error: Any, weights: Any) -> Tabulation:
    data = coordinates("samples", samples)
    count, dimensions = data.shape
    effective = count
    if weights is not None:
        given = finite_array("weights", weights)
        weights = normalised_weights(given, (count,), f"there are {count} samples")
        # Whole weights are counts of repeated samples. Others are probabilities, with no sample size.
        effective = int(given.sum()) if (given == np.rint(given)).all() else 0
    if dimensions > 3 and cells is not None:
        raise InputError(
            f"The samples have {dimensions} columns, and above 3 the distinct samples are the points. "
            "Leave out cells, choose fewer columns, or flatten the data."
        )
    limits, lost, spread = None, 0.0, 0.0
    if bounds is not None:
        limits = checked_bounds(bounds, dimensions)
        data, weights, lost, spread = _cut(data, weights, limits)

    def origin(widths: list[float]) -> Origin:
        return Origin(f"{count:,} samples", tuple(widths), effective or None, lost, spread)

    whole = cells is None and bool((data == np.rint(data)).all())
    if dimensions <= 3 and not whole:
        if limits is None:
            limits = np.stack([data.min(axis=0), data.max(axis=0)], axis=1)
        counts = checked_cells(_default_cells(data, limits, max_error) if cells is None else cells, dimensions)
        table, axes, widths = _histogram(data, weights, limits, counts)
        return Tabulation(table, axes, origin(widths))
    own_axes = _whole_axes(data) if dimensions <= 3 else None
    if own_axes is not None:
        places = [np.searchsorted(axis, column) for axis, column in zip(own_axes, data.T, strict=True)]
        return Tabulation(_count(places, weights, [len(axis) for axis in own_axes]), own_axes, origin([]))
    points, place = np.unique(data, axis=0, return_inverse=True)
    return Tabulation(np.bincount(place.ravel(), weights), [], origin([]), points)


def _cut(
    data: np.ndarray, weights: np.ndarray | None, limits: np.ndarray
) -> tuple[np.ndarray, np.ndarray | None, float, float]:
    inside = ((data >= limits[:, 0]) & (data <= limits[:, 1])).all(axis=1)
    if inside.all():
        return data, weights, 0.0, 0.0
    mass = np.ones(len(data)) if weights is None else weights
    if not mass[inside].any():
        raise InputError(f"No sample lies within the bounds. The data run from {data.min():g} to {data.max():g}.")
    spread = sum(spread_ratio(float(np.cov(x, aweights=mass, ddof=0)), mass[inside], x[inside]) for x in data.T)
    return data[inside], None if weights is None else weights[inside], float(mass[~inside].sum() / mass.sum()), spread


def _default_cells(data: np.ndarray, limits: np.ndarray, max_error: Any) -> int | None:
    if data.shape[1] > 1:
        return None
    low, high = np.quantile(data[:: max(1, len(data) // 100_000), 0], [0.01, 0.99], method="nearest")
    span = limits[0, 1] - limits[0, 0]
    wanted = _CELLS_IN_BODY * span / (high - low) if high > low else 0
    return cells_under_max_error(span, max_error, int(np.clip(wanted, DEFAULT_CELLS[1], _MOST_DEFAULT_CELLS)))


def _count(places: list[np.ndarray], weights: np.ndarray | None, lengths: list[int]) -> np.ndarray:
    flat = places[0] if len(places) == 1 else np.ravel_multi_index(places, lengths)
    return np.bincount(flat, weights, math.prod(lengths)).reshape(lengths)


def _histogram(
    data: np.ndarray, weights: np.ndarray | None, limits: np.ndarray, counts: list[int]
) -> tuple[np.ndarray, list[np.ndarray], list[float]]:
    places, axes, widths = [], [], []
    for column, (low, high), asked in zip(data.T, limits, counts, strict=True):
        count = asked if high > low else 1
        edges = np.linspace(low, high, count + 1)
        place = ((column - low) * (count / ((high - low) or 1))).astype(np.int64).clip(max=count - 1)
        # Rounding can put a sample that lies on an edge in the wrong cell. NumPy's histogram makes the same repair.
        place -= column < edges[place]
        place += (column >= edges[place + 1]) & (place < count - 1)
        places.append(place)
        axes.append(cell_centres(low, high, count))
        widths.append(float(high - low) / count)
    return _count(places, weights, [len(axis) for axis in axes]), axes, widths


def _whole_axes(data: np.ndarray) -> list[np.ndarray] | None:
    """Return every whole number in the range or, failing that, those that occur; None if both grids are too large."""
    lows, highs = data.min(axis=0), data.max(axis=0)
    if np.prod(highs - lows + 1) <= _MOST_WHOLE_CELLS and np.abs([lows, highs]).max() < 2**53:
        return [np.arange(low, high + 1) for low, high in zip(lows, highs, strict=True)]
    axes = [np.unique(column) for column in data.T]
    return axes if len(axes) == 1 or math.prod(map(len, axes)) <= _MOST_WHOLE_CELLS else None
