"""The tensors of a model, one at a time, and the importance that a file gives them."""

import difflib
import fnmatch
import hashlib
import math
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from largecommot.base.checks import as_array, finite_array, first_index
from largecommot.base.errors import InputError
from largecommot.base.storage import PathLike
from largecommot.files.arrays import file_format, list_arrays, load_entry
from largecommot.files.decoding import json_document
from largecommot.files.dialect import find_decimal, parse_numbers
from largecommot.files.entries import Entry
from largecommot.files.inputs import readable
from largecommot.files.layout import has_header_of_names
from largecommot.files.options import FileOptions
from largecommot.files.text import text_rows


class Tensors:
    """A model's tensors. Calling it with a name returns that tensor."""

    entries: dict[str, Entry]
    path: Any

    def __call__(self, name: str) -> np.ndarray:
        return np.ascontiguousarray(self.entries[name].load())

    def choose(self, patterns: Sequence[str]) -> dict[str, tuple[int, ...]]:
        """Return the shapes of the tensors that match, or of all floating ones of two or more dimensions."""
        chosen: set[str] = set()
        for pattern in patterns:
            matches = [name for name in self.entries if name == pattern or fnmatch.fnmatchcase(name, pattern)]
            if not matches:
                raise InputError(
                    f"No tensor of {self.path} matches --key {pattern!r}. {_suggest(pattern, self.entries)}"
                )
            chosen.update(matches)
        if not patterns:
            # One that cannot be read may well be a weight, and must not go missing without a word.
            chosen = {
                name for name, each in self.entries.items() if each.refusal or (each.floating and len(each.shape) > 1)
            }
        if not chosen:
            raise InputError(f"{self.path} has no floating tensor of two or more dimensions. Choose others with --key.")
        return {
            name: self.entries[name].shape or (int(not self.entries[name].refusal),)
            for name in sorted(chosen, key=_in_layer_order)
        }

    def digest(self, names: Iterable[str]) -> str:
        """Return a hash of these tensors, which takes a pass over them."""
        digest = hashlib.sha256()
        for name in names:
            digest.update(repr((name, self.entries[name].shape)).encode())
            if not self.entries[name].refusal:
                tensor = self(name)
                digest.update(tensor.dtype.name.encode())
                digest.update(tensor.reshape(-1).view(np.uint8).data)
        return digest.hexdigest()


class ModelFile(Tensors):
    """Only the path is pickled, so workers must see the same files."""

    def __init__(self, path: Path) -> None:
        self.path = path.absolute()
        with readable(self.path):
            kind = file_format(self.path)
            if kind in ("text", "json"):
                raise InputError(
                    f"{self.path} holds no tensors. Give a .safetensors file, its shard index or its folder."
                )
            self.entries = {name or self.path.stem: entry for name, entry in list_arrays(self.path, kind).items()}

    def __reduce__(self) -> tuple[Any, ...]:
        return ModelFile, (self.path,)

    def __call__(self, name: str) -> np.ndarray:
        with readable(self.path):
            return np.ascontiguousarray(load_entry(self.path, self.entries[name]))


class ModelMapping(Tensors):
    """Arrays in memory, such as a PyTorch state_dict. Each is converted only when it is used."""

    path = "the mapping"

    def __init__(self, arrays: Mapping[Any, Any]) -> None:
        self.entries = {}
        for key, given in arrays.items():
            array = as_array(str(key), given) if isinstance(given, list | tuple) else given
            # A state_dict may also hold a module's own settings, which are no arrays.
            if hasattr(array, "shape"):
                floating = "float" in str(getattr(array, "dtype", "float"))
                self.entries[str(key)] = Entry(
                    tuple(array.shape), partial(as_array, str(key), array), floating=floating
                )


def _in_layer_order(name: str) -> list[tuple[int, str]]:
    """Put layer 2 before layer 10."""
    return [(len(word) if word.isdigit() else 0, word) for word in name.split(".")]


def _suggest(name: str, known: Iterable[str]) -> str:
    close = difflib.get_close_matches(name, list(known), n=3, cutoff=0)
    return f"The closest names are {', '.join(map(repr, close))}."


def read_importance(
    source: PathLike | Mapping[str, Any], model: Tensors, chosen: Mapping[str, Any], text: FileOptions
) -> dict[str, np.ndarray]:
    """Return, for the chosen tensors that the file or mapping names, one number or one for each input column."""
    found = {}
    path = source if isinstance(source, str | os.PathLike) else "importance"
    if path is not source and not hasattr(source, "items"):
        raise InputError(f"importance is a {type(source).__name__}. Give a path, or a mapping from names to numbers.")
    named: Any = _named_numbers(Path(path), text) if path is source else source
    for written, values in named.items():
        # Activations are recorded by module, and the tensor is that module's weight.
        name = written if written in model.entries else f"{written}.weight"
        if name not in model.entries:
            raise InputError(f"{path} names {written!r}, which the model lacks. {_suggest(written, model.entries)}")
        if name not in chosen:
            continue
        if name in found:
            raise InputError(f"{path} gives the importance of {name!r} twice. Remove one.")
        numbers = finite_array(f"{path}: {written}", values).ravel()
        shape = chosen[name]
        if numbers.min() < 0:
            raise InputError(f"{path}: {written}[{first_index(numbers < 0)}] is negative. Give numbers from 0 up.")
        if numbers.size not in (1, *shape[1:2], math.prod(shape[1:])):
            raise InputError(
                f"{path} has {numbers.size} numbers for {name}, whose shape is {shape}. Give one number, or one for "
                "each input column, which is the second axis."
            )
        found[name] = numbers
    if not any(numbers.any() for numbers in found.values()):
        raise InputError(f"{path} gives none of the chosen tensors an importance above 0. Check its names and --key.")
    return found


def _named_numbers(path: Path, text: FileOptions) -> dict[str, Any]:
    with readable(path):
        kind = file_format(path)
        if kind == "text":
            return _named_rows(path, text)
        named = json_document(path) if kind == "json" else list_arrays(path, kind)
    if not isinstance(named, dict) or "" in named:
        raise InputError(f"{path} does not name its tensors. Save a mapping from names to numbers: JSON, .npz or CSV.")
    return named if kind == "json" else {name: load_entry(path, entry) for name, entry in named.items()}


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
