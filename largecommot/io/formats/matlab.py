"""MAT files before version 7.3. One odd variable never costs the rest."""

import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from largecommot.base.resources import require_memory
from largecommot.io.entries import Entry, empty, require_room, unusable

NUMBER_CLASSES = {"double", "single", "logical", "sparse", *(f"{u}int{b}" for u in ("", "u") for b in (8, 16, 32, 64))}
CONVERT = "Save its numbers as a plain array, with double or table2array."


def _variables(path: Path) -> Iterator[tuple[str, tuple[int, ...], str]]:
    """Yield each variable's name, shape and class. SciPy's own listing fails at an object, which has no shape."""
    from scipy.io import matlab

    try:
        yield from matlab.whosmat(path, appendmat=False)
    except TypeError:
        require_memory(3 * path.stat().st_size, f"Reading {path}", "Save the array in a file of its own.")
        with path.open("rb") as stream:
            parts = matlab.varmats_from_mat(stream)
        for _, part in parts:
            try:
                yield from matlab.whosmat(part)
            except TypeError:
                yield "an object", (), "object"


def list_mat(path: Path) -> dict[str, Entry]:
    from scipy import io

    def read(name: str) -> Any:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", io.matlab.MatReadWarning)
            return io.loadmat(path, appendmat=False, variable_names=[name])[name]

    def entry(name: str, shape: tuple[int, ...], kind: str) -> Entry:
        def load() -> Any:
            require_room(path, (sum(shape),) if kind == "sparse" else shape)
            return read(name)

        return Entry(shape, load)

    def fields(name: str, value: Any) -> Iterator[tuple[str, Entry]]:
        if sparse.issparse(value) or (value.dtype.kind in "biuf" and value.size):
            yield name, Entry(value.shape, value.copy)
        elif value.dtype.names and value.size == 1 and type(value) is np.ndarray:
            for field in value.dtype.names:
                yield from fields(f"{name}.{field}", value.flat[0][field])
        else:
            yield name, unusable(path, name, "no array of real numbers", CONVERT) if value.size else empty(path, name)

    entries = {}
    for name, shape, kind in _variables(path):
        if name.startswith("__"):
            # The private data of objects and function handles, as bytes.
            continue
        if kind in NUMBER_CLASSES:
            entries[name] = entry(name, shape, kind) if 0 not in shape else empty(path, name)
        elif kind == "struct" and shape == (1, 1):
            require_memory(20 * path.stat().st_size, f"Reading the struct in {path}", "Save its fields as variables.")
            entries |= fields(name, read(name))
        else:
            entries[name] = unusable(path, name, f"a MATLAB {kind}" + (" array" if kind == "struct" else ""), CONVERT)
    return entries
