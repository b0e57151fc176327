"""A signal, picture or volume from a file, with its neighbours in their places."""

import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from types import MappingProxyType
from typing import Any, NamedTuple

from scipy import sparse

from largecommot.base.errors import InputError
from largecommot.cluster.chunked_arrays import Lazy
from largecommot.cluster.reading import Reading
from largecommot.io.arrays import file_format
from largecommot.io.inputs import (
    Selection,
    media_pages,
    read_columns,
    readable,
    short_name,
    volume_of,
    with_declared_missing,
)
from largecommot.io.large import in_chunks
from largecommot.io.options import FileOptions


class FieldFile(NamedTuple):
    """`axes` are those with neighbours, where the format says so. `media` is as `Origin.media`."""

    array: Any
    name: str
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
    with readable(path):
        kind = file_format(path, options)
        if kind in ("picture", "sound"):
            return _media(path, kind, selection)
    if isinstance(array := in_chunks(path, selection, options, reading), Lazy):
        return FieldFile(array, array.name, [])
    declared = with_declared_missing(path, selection, options).skip_missing
    expect = "columns" if selection.columns not in (None, "0") else ""
    found = read_columns(path, selection, replace(options, expect=expect, flags=(*options.flags, "--skip-missing")))
    if sparse.issparse(found.values):
        raise InputError(f"{path}{found.name} is a sparse matrix, and no field. Save it as a dense array.")
    values = found.values.astype(float) if found.values.dtype == object else found.values
    return FieldFile(values, short_name(path) + found.name, found.notes, declares_missing=declared)


def _media(path: Path, kind: str, selection: Selection) -> FieldFile:
    """The pages of one file are a volume. The pictures of a folder are coded side by side."""
    pages = media_pages(path, kind, selection)
    pictures = pages.pictures
    axes: tuple[int, ...]
    if kind == "sound":
        array, axes = pictures[0][0], (0,)
    elif len(pictures) == 1:
        array, axes = pictures[0], (0, 1)
    else:
        array, axes = volume_of(path, pictures), (1, 2) if path.is_dir() else (0, 1, 2)
    return FieldFile(array, short_name(path), pages.notes, axes, pages.media(1), pages.declares_missing)
