"""What a pass keeps of a chunk: a few named arrays, which merge with those of other chunks."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np

Tally = dict[str, np.ndarray]
# It gets a chunk, and the index of its first entry.
Work = Callable[[np.ndarray, tuple[int, ...]], Tally]
Merge = Callable[[Sequence[Tally]], Tally]
Function = TypeVar("Function", bound=Callable[..., Tally])


def pass_key(key: str) -> Callable[[Function], Function]:
    """Give the function of a pass the fixed name by which checkpoints know it. Its arguments keep their order too."""

    def named(function: Function) -> Function:
        vars(function)["pass_key"] = key
        return function

    return named


def stacked(tallies: Sequence[Tally]) -> Tally:
    """Join the arrays of each name along their first axis."""
    names = dict.fromkeys(name for tally in tallies for name in tally)
    return {name: np.concatenate([tally[name] for tally in tallies if name in tally]) for name in names}


def histogram(keys: np.ndarray, *columns: np.ndarray) -> np.ndarray:
    """Return a row for each distinct key, in order: the key, and the sum of each column."""
    distinct, places = np.unique(keys, return_inverse=True)
    return np.column_stack([distinct, *(np.bincount(places, column, len(distinct)) for column in columns)]).astype(
        float
    )


def filled_rows(*columns: np.ndarray) -> np.ndarray:
    """Return the `histogram` of dense columns, whose keys are their places. Rows that start with 0 are left out."""
    keys = np.flatnonzero(columns[0])
    return np.column_stack([keys, *(column[keys] for column in columns)]).astype(float)


def added(tallies: Sequence[Tally]) -> Tally:
    """Merge tallies of which each array is a `histogram`."""
    return {name: histogram(*rows.T) for name, rows in stacked(tallies).items()}
