"""What a binary file lists, before any of it is loaded."""

import contextlib
import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from largecommot.base.errors import InputError, LargecommotError
from largecommot.base.resources import require_memory

SAVE_AGAIN = "Save the numbers as .npy, .npz, .mat, .h5, .safetensors, .parquet or CSV."
# So many names still make a message that can be read.
_MOST_LISTED = 40
_DESCRIBING = ("coordinates", "bounds", "climatology", "grid_mapping")


class Sliceable(NamedTuple):
    """An array that is read only where it is sliced. `read` returns the values meant, with NaN for missing ones."""

    read: Callable[[tuple[slice, ...]], np.ndarray]
    stored_type: np.dtype
    chunks: tuple[int, ...] | None
    declares_missing: bool


class Entry(NamedTuple):
    """An array, or with a `refusal` something else, which says what it is and what would help."""

    shape: tuple[int, ...]
    load: Callable[[], Any]
    refusal: str = ""
    # False where the file says, before the array is loaded, that it holds something else.
    floating: bool = True
    # It is taken only if it is named, as are a netCDF file's latitudes, and a second name for an array.
    is_secondary: bool = False
    in_parts: Sliceable | None = None
    # What the array takes in its file, if that is not its size when it is loaded.
    stored_bytes: int | None = None
    # Whether its axes have names, as those of netCDF do.
    has_dimensions: bool = False


def sliceable_entry(path: Path, shape: tuple[int, ...], in_parts: Sliceable, **facts: Any) -> Entry:
    def load() -> np.ndarray:
        # What may have missing values is unpacked to floats, beside its stored form.
        require_room(path, shape, 8 if in_parts.declares_missing else in_parts.stored_type.itemsize)
        return in_parts.read(tuple(map(slice, shape)))

    return Entry(shape, load, in_parts=in_parts, **facts)


def with_coordinates(entries: dict[str, Entry], attributes: Iterable[Mapping[str, Any]]) -> dict[str, Entry]:
    """Mark the arrays that others name as their coordinates, bounds or projection, by the CF conventions."""
    texts = [own[key] for own in attributes for key in _DESCRIBING if key in own]
    named = {word for text in texts for word in (text.decode() if isinstance(text, bytes) else str(text)).split()}
    return {
        name: entry._replace(is_secondary=entry.is_secondary or name.rpartition(".")[2] in named)
        for name, entry in entries.items()
    }


def unusable(path: Path, name: str, what: str, remedy: str) -> Entry:
    refusal = f"{name} in {path} is {what}. {remedy}"

    def refuse() -> None:
        raise InputError(refusal)

    return Entry((), refuse, refusal)


def empty(path: Path, name: str) -> Entry:
    return unusable(path, name, "empty", "Check how it was saved.")


def not_real(path: Path, name: str) -> Entry:
    return unusable(path, name, "no array of real numbers", "Save real numbers; split complex ones in two columns.")


def require_room(path: Path, shape: tuple[int, ...], item_bytes: int = 8) -> None:
    """For an array that cannot be mapped. Decompressing it can take as much again."""
    size = 2 * math.prod(map(float, shape)) * item_bytes
    require_memory(size, f"The array of shape {shape} in {path}", "Use a part of the data, or more memory.")


@contextlib.contextmanager
def readable(path: Path) -> Iterator[None]:
    try:
        if path.exists() and not (path.is_file() or path.is_dir()):
            raise InputError(f"{path} is a stream. Give the path of a regular file.")
        yield
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None


@contextlib.contextmanager
def damage_named(path: Path) -> Iterator[None]:
    with readable(path):
        try:
            yield
        except (LargecommotError, MemoryError, PermissionError):
            raise
        except Exception as error:
            # Each library has its own exceptions for this. What is sound but unusable has been named while listing.
            raise InputError(f"{path} is damaged or cut short ({error}). Save or copy it again.") from None


def chosen_name(path: Path, entries: dict[str, Entry], key: str | None, flag: str, what: str = "array") -> str:
    usable = {name: entry for name, entry in entries.items() if not entry.refusal}
    # A coordinate must not stand in for a variable that is refused.
    primary = [name for name, entry in entries.items() if not entry.is_secondary]
    likely = [name for name in primary if name in usable] or primary or list(entries)
    if "" in entries or (key is None and len(likely) == 1):
        return likely[0]
    if key is not None:
        spelt = key.replace("/", ".").lstrip(".").lower()
        alike = [key] if key in entries else [name for name in entries if name.lower() in (key.lower(), spelt)]
        if len(alike) == 1:
            return alike[0]
    if not usable:
        first = next((entry.refusal for entry in entries.values()), SAVE_AGAIN)
        raise InputError(f"{path} holds no {what} of numbers. {first}")
    listing = ", ".join(f"{name} {entry.shape}" for name, entry in list(usable.items())[:_MOST_LISTED])
    more = f" and {len(usable) - _MOST_LISTED} more" if len(usable) > _MOST_LISTED else ""
    cause = f"holds several {what}s" if key is None else f"has no {what} named {key!r}"
    raise InputError(f"{path} {cause}. Choose one with {flag}: {listing}{more}.")
