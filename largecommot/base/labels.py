"""The one intake for labelled arrays: pandas, xarray, polars and mappings.

Where two arguments both label the same axis, their entries are matched by label, never by position. Labels that cannot
be matched are an error. pandas numbers rows from 0 when nobody has labelled them, so those numbers are matched if the
other side has just the same, and otherwise count as no labels.
"""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from largecommot.base.checks import as_array
from largecommot.base.errors import InputError
from largecommot.base.resources import require_memory
from largecommot.base.stored import stored


@stored("labelled")
@dataclass(frozen=True, eq=False)
class Labelled:
    """An array with labels along its axes. Any function takes one where it takes a DataFrame.

    Attributes
    ----------
    values : array_like
        The numbers.
    labels : tuple
        For each axis, a sequence of labels or None.
    dims : tuple
        The names of the axes, if they have any.

    Examples
    --------
    >>> import numpy as np
    >>> import largecommot as lc
    >>> prior = lc.Labelled([0.3, 0.7], labels=(["tails", "heads"],))
    >>> errors = lc.Labelled(1 - np.eye(2), labels=(["heads", "tails"], ["heads", "tails"]))
    >>> lc.Problem.from_matrix(prior, errors).weights
    array([0.7, 0.3])
    """

    values: Any
    labels: tuple[Any, ...] = ()
    dims: tuple[Any, ...] = ()

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.values, dtype=dtype, copy=copy)

    def if_named_as(self, other: "Labelled") -> "Labelled":
        """Return this vector with its labels if the other's rows have just the same, and else without.

        Two files often name their rows in different words, and are then matched by position.

        Examples
        --------
        >>> import largecommot as lc
        >>> lc.Labelled([1, 2], (["a", "b"],)).if_named_as(lc.Labelled([3, 4], (["x", "y"],))).labels
        ()
        """
        return self if same_labels(self, 0, kept_labels((other, 0)) or ()) else Labelled(self.values)


def labelled(name: str, given: Any) -> Labelled:
    """Part the labels from the values. The libraries are known by their methods, so none has to be imported."""
    kind = type(given)
    if isinstance(given, Labelled):
        return given
    if isinstance(given, Mapping):
        return Labelled(list(given.values()), (tuple(given),))
    if hasattr(kind, "iloc"):
        return Labelled(given, tuple(map(_plain_index, given.axes)))
    if hasattr(kind, "isel") and hasattr(kind, "dtype"):
        return Labelled(given, tuple(given.indexes.get(dim) for dim in given.dims), tuple(given.dims))
    if hasattr(kind, "iter_rows"):
        # polars has no index, and keeps the labels of rows in a first column of text.
        if given.width > 1 and type(given.dtypes[0]).__name__ in ("String", "Categorical", "Enum"):
            rows = given.to_series(0).to_list()
            given = given.drop(given.columns[0])
            return Labelled(given.to_series(0), (rows,)) if given.width == 1 else Labelled(given, (rows, given.columns))
        return Labelled(given, (None, given.columns))
    if isinstance(given, list | tuple) and given and (first := labelled(name, given[0])).labels:
        parts = [labelled(name, part) for part in given]
        for axis in range(len(first.labels)):
            parts = [
                matched(
                    name=f"{name}[{at}]", given=part, axis=axis, other_name=f"{name}[0]", other=first, other_axis=axis
                )
                for at, part in enumerate(parts)
            ]
        return Labelled([as_array(name, part.values) for part in parts], (None, *first.labels))
    return Labelled(given)


def _plain_index(index: Any) -> Any:
    numbered = index.dtype.kind in "iu" and np.array_equal(index, np.arange(len(index)))
    return range(len(index)) if numbered else index


def _along(per_axis: tuple[Any, ...], axis: int) -> Any:
    return per_axis[axis] if -len(per_axis) <= axis < len(per_axis) else None


def kept_labels(*choices: tuple[Labelled, int]) -> tuple[Any, ...] | None:
    """Return the labels that a result should keep: the first of these axes that has more than row numbers."""
    found = (_along(given.labels, axis) for given, axis in choices)
    return next((tuple(labels) for labels in found if labels is not None and not isinstance(labels, range)), None)


def matched(
    name: str, given: Labelled, axis: int, other_name: str, other: Labelled, other_axis: int, *, subset: bool = False
) -> Labelled:
    """Return `given` with one axis in the order of the other's. With `subset`, it may have labels to spare."""
    dim = _along(given.dims, axis)
    other_dim = _along(other.dims, other_axis)
    if dim != other_dim and None not in (dim, other_dim) and (dim in other.dims or other_dim in given.dims):
        raise InputError(
            f"{name} has the dimension {dim!r} where {other_name} has {other_dim!r}. Transpose one of them."
        )
    own = _along(given.labels, axis)
    wanted = _along(other.labels, other_axis)
    if own is None or wanted is None or own is wanted or (isinstance(own, range) and isinstance(wanted, range)):
        return given
    if list(own) == list(wanted):
        return given
    places = {label: place for place, label in enumerate(own)}
    missing = [label for label in wanted if label not in places]
    spare = [] if subset else list(places.keys() - set(wanted))
    if (missing or spare) and (isinstance(own, range) or isinstance(wanted, range)):
        return given
    if missing or spare:
        lacking, having, label = (name, other_name, missing[0]) if missing else (other_name, name, spare[0])
        raise InputError(
            f"{lacking} has no entry for the label {label!r}, which {having} has. Give both the same labels, or pass "
            "plain arrays to match them by position."
        )
    if len(places) < len(own) or len(set(wanted)) < len(wanted):
        raise InputError(
            f"{name} and {other_name} have their labels in another order, and some repeat. Put both in one order."
        )
    labels = list(given.labels)
    labels[axis] = wanted
    values = np.take(_entries(name, given.values), [places[label] for label in wanted], axis=axis)
    return Labelled(values, tuple(labels), given.dims)


def _entries(name: str, values: Any) -> np.ndarray:
    """Names and groups are matched too, and they need not be numbers."""
    try:
        return as_array(name, values)
    except InputError:
        return np.asarray(values, dtype=object)


def same_labels(given: Labelled, axis: int, labels: Iterable[Any]) -> bool:
    """Say whether an axis has just these labels, in any order."""
    own = kept_labels((given, axis))
    return own is not None and set(own) == set(labels)


def labelled_frame(values: Any, rows: Any, columns: Any) -> Any:
    """Return a DataFrame. Labels that are None become numbers from 0."""
    import pandas

    require_memory(8.0 * math.prod(values.shape), "A dense table of the channel", "Use `channel()`, which is sparse.")
    index, names = (None if labels is None else pandas.Index(list(labels)) for labels in (rows, columns))
    return pandas.DataFrame(values.toarray() if sparse.issparse(values) else values, index=index, columns=names)
