"""The arrays over which a pass can run: those in memory, and those that Dask reads."""

import contextlib
import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from largecommot.base.checks import LARGEST_COORDINATE, as_array, holds_reals, is_lazy
from largecommot.base.errors import InputError
from largecommot.base.progress import report_progress
from largecommot.cluster.reading import Reading
from largecommot.cluster.tallies import Merge, Tally, Work

Shape = tuple[int, ...]
# 16 MB of float32: enough to hide the cost of a task, and little beside a worker's own memory.
CHUNK_ENTRIES = 1 << 22
# Chunks of a store are read together up to this many entries, where a pass wants other shapes than theirs.
_MOST_READ = 1 << 24


def regions(shape: Shape, sides: Shape) -> list[tuple[slice, ...]]:
    """Return the boxes with these sides that cover an array, in C order."""
    along = [[slice(at, at + side) for at in range(0, length, side)] for length, side in zip(shape, sides, strict=True)]
    return list(itertools.product(*along))


def grown(shape: Shape, unit: Shape, entries: int, reach: Shape | None = None) -> Shape:
    """Return sides that are multiples of `unit`, for a box of at most so many entries. The last axes grow first."""
    sides = list(map(min, unit, shape))
    for axis in reversed(range(len(shape))):
        wanted = math.ceil((reach or shape)[axis] / sides[axis])
        sides[axis] = min(sides[axis] * max(1, min(wanted, entries // math.prod(sides))), shape[axis])
    return tuple(sides)


class Chunked(ABC):
    """`stored_type` is the type that a file has the values in, if they were unpacked from another."""

    array: Any
    stored_type: Any

    @property
    @abstractmethod
    def name(self) -> str:
        """What messages call it."""

    @property
    def shape(self) -> Shape:
        return tuple(self.array.shape)

    @property
    def declares_missing(self) -> bool:
        return False

    @property
    def value_bits(self) -> int:
        return 8 * np.dtype(self.stored_type or self.array.dtype).itemsize

    @abstractmethod
    def placed(self, reading: Reading, identity: str) -> "Chunked":
        """Return the array with this client, checkpoint and progress, where it has them. `identity` stands for it."""

    @abstractmethod
    def reduce(self, label: str, work: Work, merge: Merge, unit: Shape | None = None) -> Tally:
        """Return the merged tallies of all chunks. With a `unit`, chunks are cut only at multiples of its sides."""

    @abstractmethod
    def joined(self, boxes: Sequence[tuple[slice, ...]]) -> "Chunked":
        """Return these boxes, which have one shape, one after another along the first axis."""


@dataclass(frozen=True)
class Held(Chunked):
    """An array in memory, or a mapped file."""

    array: np.ndarray
    name: str = "array"
    stored_type: Any = None

    def placed(self, reading: Reading, identity: str) -> Chunked:
        if reading.client is None and reading.checkpoint is None:
            return self
        return Lazy(self.array, replace(reading, name=self.name, identity=identity), self.stored_type)

    def reduce(self, label: str, work: Work, merge: Merge, unit: Shape | None = None) -> Tally:
        tally: Tally = {}
        for box in regions(self.shape, grown(self.shape, unit or (1,) * len(self.shape), CHUNK_ENTRIES)):
            own = work(self.array[box], tuple(side.start for side in box))
            tally = merge([tally, own] if tally else [own])
            report_progress()
        return tally

    def joined(self, boxes: Sequence[tuple[slice, ...]]) -> "Held":
        return Held(np.concatenate([unmasked(self.array[box]) for box in boxes]))


@dataclass(frozen=True)
class Lazy(Chunked):
    """A Dask array, or a store: anything that has `shape`, `dtype` and `chunks`, and is read where it is sliced."""

    array: Any
    reading: Reading
    stored_type: Any = None

    def placed(self, reading: Reading, identity: str) -> "Lazy":
        given = {
            name: value
            for name in ("client", "checkpoint", "progress")
            if (value := getattr(reading, name)) not in (None, False)
        }
        return replace(self, reading=replace(self.reading, identity=self.reading.identity or identity, **given))

    @property
    def name(self) -> str:
        return self.reading.name

    @property
    def declares_missing(self) -> bool:
        return self.reading.declares_missing

    def reduce(self, label: str, work: Work, merge: Merge, unit: Shape | None = None) -> Tally:
        from largecommot.cluster.passes import run_pass

        return run_pass(self.as_dask(unit), label, work, merge, self.reading)

    def joined(self, boxes: Sequence[tuple[slice, ...]]) -> "Lazy":
        import dask.array

        whole = self.as_dask()
        return self.with_array(dask.array.concatenate([whole[box] for box in boxes]))

    def with_array(self, array: Any) -> "Lazy":
        return replace(self, array=array)

    def as_dask(self, unit: Shape | None = None) -> Any:
        import dask.array

        shape = self.shape
        if isinstance(self.array, dask.array.Array):
            if unit is None:
                return self.array
            return self.array.rechunk(
                grown(shape, unit, _MOST_READ, reach=tuple(map(int, self.array.chunksize))), method="tasks"
            )
        sides = grown(shape, getattr(self.array, "chunks", None) or (1,) * len(shape), CHUNK_ENTRIES)
        if unit is not None:
            sides = grown(shape, unit, _MOST_READ, reach=sides)
        meta = np.empty((0,) * len(shape), self.array.dtype)
        return dask.array.from_array(self.array, sides, name=False, meta=meta, fancy=False, inline_array=True)


def chunked(name: str, given: Any, client: Any, stored_type: Any = None) -> Chunked:
    """Take a user's array. One that is not in memory is left where it is."""
    if isinstance(given, Chunked):
        return given
    if hasattr(type(given), "isel"):
        stored_type = given.encoding.get("dtype")
    if not is_lazy(given):
        return Held(given if np.ma.isMaskedArray(given) and given.size else as_array(name, given), name, stored_type)
    if hasattr(type(given), "isel"):
        given = given.data if given.chunks else _Sliced(given.variable)
    if not holds_reals(np.dtype(given.dtype)):
        raise InputError(f"{name} must be an array of real numbers (its type is {given.dtype}).")
    if np.isnan(given.shape).any():
        raise InputError(f"The sizes of the chunks of {name} are unknown. Call its compute_chunk_sizes() first.")
    if 0 in given.shape:
        raise InputError(f"{name} is empty (shape {given.shape}). Give at least one value.")
    if client is None and hasattr(given, "__dask_graph__"):
        from distributed import default_client

        # It serves as it does for the array's own `compute`, and may hold the array's chunks.
        with contextlib.suppress(ValueError):
            client = default_client()
    return Lazy(given, Reading(name=name, client=client), stored_type)


class _Sliced:
    """An xarray variable that is read from its file where it is sliced."""

    def __init__(self, variable: Any) -> None:
        self.variable = variable
        self.shape = variable.shape
        self.ndim = variable.ndim
        self.dtype = variable.dtype
        preferred = variable.encoding.get("preferred_chunks", {})
        self.chunks = tuple(preferred.get(dim, 1) for dim in variable.dims)

    def __getitem__(self, box: Sequence[slice]) -> np.ndarray:
        return self.variable[box].to_numpy()


def unmasked(chunk: Any) -> np.ndarray:
    """Return a plain array, with NaN for what was masked."""
    if np.ma.is_masked(chunk):
        return chunk.astype(np.result_type(chunk.dtype, np.float32)).filled(np.nan)
    return np.asarray(chunk)


def refuse_missing(name: str, chunk: np.ndarray, corner: Shape, skip_missing: bool) -> InputError:
    """Name the first value of the chunk that cannot be used."""
    values = chunk.astype(float)
    bad = ~(np.abs(values) <= LARGEST_COORDINATE)
    if skip_missing:
        bad &= ~np.isnan(values)
    place = np.unravel_index(int(np.argmax(bad)), bad.shape)
    where = f"{name}: the value at [{', '.join(str(first + own) for first, own in zip(corner, place, strict=True))}]"
    if np.isnan(values[place]):
        return InputError(f"{where} is missing (NaN). Remove it, or add --skip-missing (skip_missing=True).")
    return InputError(f"{where} is {float(chunk[place]):g}, which is infinite or too large. Remove it.")
