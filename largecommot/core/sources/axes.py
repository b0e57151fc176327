"""The axes of a grid, as users give them."""

from typing import Any

import numpy as np

from largecommot.base.checks import as_array
from largecommot.base.errors import InputError
from largecommot.base.labels import Labelled, labelled, matched, same_labels


def checked_axes(name: str, axes: Any) -> list[np.ndarray]:
    if not np.iterable(axes) or len(axes := list(axes)) == 0 or not all(map(np.iterable, axes)):
        raise InputError(f"{name} must be a sequence with one array per axis. For a line, write {name}=[x].")
    checked = [as_array(f"{name}[{index}]", axis) for index, axis in enumerate(axes)]
    for index, axis in enumerate(checked):
        if axis.size != len(axis):
            raise InputError(f"{name}[{index}] has shape {axis.shape}. Give each axis as a flat array, not a mesh.")
    return [axis.ravel() for axis in checked]


def in_order_of_axes(weights: Labelled, axes: Any) -> Labelled:
    """Weights whose labels are the values of an axis are put in that axis's order. Other labels only name cells."""
    if not weights.labels:
        return weights
    names = tuple(next(iter(labelled("axes", axis).dims), None) for axis in axes)
    values = [as_array("axes", axis).ravel().tolist() for axis in axes]
    wanted = Labelled(
        None, tuple(own if same_labels(weights, at, own) else None for at, own in enumerate(values)), names
    )
    for axis in range(min(len(weights.labels), len(axes))):
        weights = matched(name="weights", given=weights, axis=axis, other_name="axes", other=wanted, other_axis=axis)
    return weights
