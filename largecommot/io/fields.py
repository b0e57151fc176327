"""A signal, picture or volume from a file, with its neighbours in their places."""

import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from types import MappingProxyType
from typing import Any, NamedTuple

from scipy import sparse

from largecommot.base.errors import InputError
from largecommot.cluster.chunked_arrays import Chunked, Lazy, chunked
from largecommot.cluster.reading import Reading
from largecommot.io.formats.arrays import file_format
from largecommot.io.formats.media import media_pages, volume_of
from largecommot.io.inputs import array_entry, read_columns, short_name
from largecommot.io.large import in_chunks
from largecommot.io.options import FileOptions
from largecommot.io.selection import Selection


class FieldFile(NamedTuple):
    """`axes` are those with neighbours, where the format says so. `media` is as `Origin.media`."""

    array: Chunked
    notes: list[str]
    axes: tuple[int, ...] | None = None
    media: Mapping[str, float] = MappingProxyType({})
    declares_missing: bool = False


def parse_axes(given: Any) -> Any:
    """Take numbers, or text such as 1,2."""
    if not isinstance(given, str):
        return given
    if not re.fullmatch(r"\s*-?[0-9]{1,2}(\s*,\s*-?[0-9]{1,2})*\s*", given):
        raise InputError(f"--axes is {given!r}. Give numbers from 0 with commas between them, such as 1,2.")
    return tuple(map(int, given.split(",")))


def read_field(path: Path, selection: Selection, options: FileOptions, reading: Reading) -> FieldFile:
    if (kind := file_format(path, options)) in ("picture", "sound"):
        return _media(path, kind, selection)
    if isinstance(array := in_chunks(path, selection, options, reading), Lazy):
        return FieldFile(array, [])
    expect = "columns" if selection.columns not in (None, "0") else ""
    found = read_columns(path, selection, replace(options, expect=expect, flags=(*options.flags, "--skip-missing")))
    if sparse.issparse(found.values):
        raise InputError(f"{path}{found.name} is a sparse matrix, and no field. Save it as a dense array.")
    values = found.values.astype(float) if found.values.dtype == object else found.values
    entry = array_entry(path, selection, options)
    parts = entry and entry.in_parts
    held = chunked(short_name(path) + found.name, values, None, parts.stored_type if parts else None)
    return FieldFile(held, found.notes, declares_missing=bool(parts and parts.declares_missing))


def _media(path: Path, kind: str, selection: Selection) -> FieldFile:
    """The pages of one file are a volume. The pictures of a folder are coded side by side."""
    pages = media_pages(path, kind, selection)
    pictures = pages.pictures
    axes: tuple[int, ...]
    if kind == "sound":
        array, axes = pictures[0][0], (0,)
    elif len(pictures) == 1:
        array, axes = pictures[0], (0, 1)
    elif path.is_dir():
        array, axes = volume_of(path, pictures), (1, 2)
    else:
        array = volume_of(path, pictures).reshape(*pages.stack, *pictures[0].shape)
        axes = tuple(range(array.ndim - 1))[-4:]
    return FieldFile(
        chunked(short_name(path), array, None, pages.stored_type),
        pages.notes,
        axes,
        pages.media(1),
        pages.declares_missing,
    )
