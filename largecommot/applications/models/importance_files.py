"""Files that say what an error in each tensor counts for: JSON, arrays, text, and llama.cpp's imatrix."""

import struct
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from largecommot.base.errors import InputError
from largecommot.io.decoding import json_document
from largecommot.io.entries import Entry, damage_named, readable
from largecommot.io.formats.arrays import file_format, list_arrays, load_entry
from largecommot.io.options import FileOptions
from largecommot.io.tables.dialect import find_decimal, parse_numbers
from largecommot.io.tables.layout import has_header_of_names
from largecommot.io.tables.text import text_rows


class NamedNumbers(NamedTuple):
    """An imatrix knows tensors by their names in GGUF, and may have more than the model."""

    numbers: dict[str, Any]
    is_imatrix: bool = False


def read_named_numbers(path: Path, text: FileOptions) -> NamedNumbers:
    with readable(path):
        if path.is_file() and _is_legacy_imatrix(path):
            with damage_named(path):
                return NamedNumbers(_legacy_imatrix(path.read_bytes()), is_imatrix=True)
        kind = file_format(path)
        if kind == "text":
            return NamedNumbers(_named_rows(path, text))
        named = json_document(path) if kind == "json" else list_arrays(path, kind)
    if not isinstance(named, dict) or "" in named:
        raise InputError(f"{path} does not name its tensors. Save a mapping from names to numbers: JSON, .npz or CSV.")
    if kind == "gguf":
        return NamedNumbers(_imatrix(path, named), is_imatrix=True)
    return NamedNumbers(named if kind == "json" else {name: load_entry(path, entry) for name, entry in named.items()})


def _imatrix(path: Path, entries: dict[str, Entry]) -> dict[str, np.ndarray]:
    """Each tensor has the summed squares of its inputs, and how many were summed, both for each of its experts."""
    names = [name.removesuffix(".in_sum2") for name in entries if name.endswith(".in_sum2")]
    if not names or any(f"{name}.counts" not in entries for name in names):
        raise InputError(f"{path} is a GGUF file, but no imatrix. Make one with llama-imatrix.")
    counts = {name: load_entry(path, entries[f"{name}.counts"]).ravel() for name in names}
    # An expert sees only some of the tokens, and its errors count only for those.
    tokens = max(float(own.max()) for own in counts.values())
    sums = {name: load_entry(path, entries[f"{name}.in_sum2"]).reshape(len(counts[name]), -1) for name in names}
    return {
        name: sums[name].mean(axis=0, dtype=float) / (float(own[0]) if len(own) == 1 else tokens)
        for name, own in counts.items()
        if own.any()
    }


def _is_legacy_imatrix(path: Path) -> bool:
    """It has no mark. It starts with the number of entries and the length of a name, as int32, and then that name."""
    with path.open("rb") as stream:
        head = stream.read(256)
    length = int.from_bytes(head[4:8], "little")
    return head[2:4] == b"\0\0" and 0 < length < 248 and head[8 : 8 + length].endswith(b".weight")


def _legacy_imatrix(data: bytes) -> dict[str, np.ndarray]:
    """An entry is a name, the number of calls, and the mean squares of the inputs times that number."""
    named = {}
    place = 4
    for _ in range(struct.unpack_from("<I", data)[0]):
        (length,) = struct.unpack_from("<I", data, place)
        name, calls, count = struct.unpack_from(f"<{length}siI", data, place + 4)
        place += 12 + length
        named[name.decode()] = np.frombuffer(data, "<f4", count, place).astype(float) / max(calls, 1)
        place += 4 * count
    return named


def _named_rows(path: Path, text: FileOptions) -> dict[str, Any]:
    rows = text_rows(path, replace(text, expect="columns"))
    start = int(has_header_of_names(rows))
    rests = [[field for field in row[1:] if field] for row in rows.fields[start:]]
    cells = ((line, field) for line, rest in zip(rows.line_numbers[start:], rests, strict=True) for field in rest)
    decimal = find_decimal(path, [cells], text)
    named: dict[str, Any] = {}
    for (name, *_), rest in zip(rows.fields[start:], rests, strict=True):
        values = parse_numbers(rest, decimal).astype(float)
        if not len(values) or np.isnan(values).any():
            raise InputError(f"{path}: the row of {name!r} is not a name and then numbers. Write name,importance.")
        if name in named:
            raise InputError(f"{path} gives the importance of {name!r} twice. Put all its numbers in one row.")
        named[name] = values
    return named
