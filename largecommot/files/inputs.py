"""Samples, weights, matrices, codec tables and curves, from whichever format they were saved in."""

import contextlib
import math
import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from largecommot.base.checks import first_index
from largecommot.base.errors import InputError
from largecommot.base.tables import nats_per
from largecommot.curves.curve import Curve
from largecommot.curves.point import Point, Request
from largecommot.files.arrays import binary_format, read_array
from largecommot.files.dialect import TextOptions
from largecommot.files.text import TextTable, read_text
from largecommot.solvers.solution import FAILED


class Loaded(NamedTuple):
    """`report` says what was read, for standard error."""

    values: Any
    report: str
    weights: np.ndarray | None = None


class Selection(NamedTuple):
    """Which part of a file to use. Columns are names in any letter case, or numbers from 0."""

    key: str | None = None
    columns: str | None = None
    weights_column: str | None = None
    flatten: bool = False
    key_flag: str = "--key"


@contextlib.contextmanager
def _readable(path: Path) -> Iterator[None]:
    try:
        if path.exists() and not path.is_file():
            raise InputError(f"{path} is a folder or a stream. Give the path of a regular file.")
        yield
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None


def _open(path: Path, selection: Selection, options: TextOptions) -> tuple[Any, str]:
    """Return a text table or an array, and how to refer to it."""
    with _readable(path):
        kind = binary_format(path)
        if kind is None:
            return read_text(path, options), str(path)
        array, name = read_array(path, kind, selection.key, selection.key_flag)
    if not array.dtype.names and array.dtype.kind not in "biuf":
        raise InputError(f"{path} holds {array.dtype} values. Save real numbers; split complex ones into two columns.")
    if 0 in array.shape:
        raise InputError(f"{path} holds an empty array, of shape {array.shape}. Check how it was saved.")
    return array, f"{path} [{name}]" if name else str(path)


def _column_number(origin: str, names: list[str], count: int, wanted: str) -> int:
    matches = [index for index, name in enumerate(names) if name == wanted]
    matches = matches or [index for index, name in enumerate(names) if name.casefold() == wanted.casefold()]
    if len(matches) == 1:
        return matches[0]
    if not matches and re.fullmatch(r"[0-9]{1,9}", wanted) and int(wanted) < count:
        return int(wanted)
    cause = f"has {len(matches)} columns named {wanted!r}" if matches else f"has no column {wanted!r}"
    listing = f"a name ({', '.join(map(repr, names[:30]))}) or " if names else ""
    raise InputError(f"{origin} {cause}. Give {listing}a number from 0 to {count - 1}.")


def _choose_columns(origin: str, names: list[str], count: int, selection: Selection) -> tuple[list[int], list[int]]:
    """Return the columns of values, and the column of weights if there is one."""
    weights = (
        [_column_number(origin, names, count, selection.weights_column.strip())] if selection.weights_column else []
    )
    if selection.columns is None:
        return [column for column in range(count) if column not in weights], weights
    return [_column_number(origin, names, count, name.strip()) for name in selection.columns.split(",")], weights


def _report(origin: str, values: Any, notes: list[str]) -> str:
    numbers = values.data if sparse.issparse(values) else values
    rows, columns = values.shape[0], math.prod(values.shape[1:])
    extent = f", from {float(numbers.min()):.6g} to {float(numbers.max()):.6g}" if numbers.size else ""
    size = f"{rows} row{'s' * (rows != 1)}, {columns} column{'s' * (columns != 1)}"
    return f"Read {origin}: {'; '.join([size + extent, *notes])}."


def _columns(
    path: Path, selection: Selection, options: TextOptions, *, labels: bool
) -> tuple[Any, Any, str, list[str]]:
    """Return the values, the weights or None, their origin and notes. With `labels`, column 0 may name the rows."""
    source, origin = _open(path, selection, options)
    picking = selection.columns is not None or selection.weights_column is not None
    if isinstance(source, TextTable):
        names, notes = source.names, source.notes
        chosen, weights = _choose_columns(origin, names, len(source.columns), selection)
        if selection.columns is None and any(map(source.has_numbers, chosen)):
            first = labels and not source.has_numbers(chosen[0])
            texts = [column for column in chosen if source.is_text(column) or (first and column == chosen[0])]
            notes += [f"left out the text column {source.label(column)}" for column in texts]
            chosen = [column for column in chosen if column not in texts]
        table = source.numbers(chosen + weights, infinite=options.expect == "matrix")
    elif sparse.issparse(source) or not (picking or source.dtype.names):
        return source, None, origin, []
    else:
        names, notes = list(source.dtype.names or ()), []
        if source.ndim > 2 - bool(names):
            raise InputError(f"{origin} has shape {source.shape}, so it has no columns to choose. Use --flatten alone.")
        chosen, weights = _choose_columns(origin, names, len(names) or math.prod(source.shape[1:]), selection)
        source = source if names else source.reshape(-1, math.prod(source.shape[1:]))
        parts = [source[names[column]] if names else source[:, column] for column in chosen + weights]
        if any(part.dtype.kind not in "biuf" or part.ndim != 1 for part in parts):
            raise InputError(f"{origin} has fields that are not numbers. Choose among {names} with --columns.")
        table = np.stack(parts, axis=1)
    if names and len(chosen) <= 6:
        notes.insert(0, "used " + ", ".join(repr(names[column]) for column in chosen + weights))
    return table[:, : len(chosen)], table[:, -1] if weights else None, origin, notes


def read_samples(path: Path, selection: Selection, options: TextOptions) -> Loaded:
    """Return samples (n, k)."""
    several = selection.weights_column is not None or selection.columns not in (None, "0")
    values, weights, origin, notes = _columns(
        path, selection, replace(options, expect="columns" * several), labels=False
    )
    if sparse.issparse(values):
        raise InputError(f"{origin} is a sparse matrix. Pass it with --matrix, after a file of weights.")
    if values.size == 0:
        raise InputError(f"{origin} has no column of samples beside the weights. Leave out --weights-column.")
    bad = ~np.isfinite(values)
    if bad.any():
        raise InputError(
            f"{origin}: the value at [{first_index(bad)}] is {values[bad][0]} (NaN or infinite). Remove it."
        )
    # MATLAB and many scripts save a vector as one row.
    is_vector = values.size == max(values.shape, default=1) and weights is None and selection.columns is None
    if selection.flatten or is_vector:
        if selection.flatten:
            notes.append(f"flattened from shape {values.shape}")
        weights = None if weights is None else np.repeat(weights, values.shape[1])
        values = values.reshape(-1, 1)
    elif values.ndim > 2:
        raise InputError(f"{origin} has shape {values.shape}. Add --flatten to take each entry as one sample.")
    elif values.shape[1] > 3:
        notes.append(
            f"each row is one point with {values.shape[1]} coordinates (--flatten takes each entry as a sample)"
        )
    return Loaded(values, _report(origin, values, notes), weights)


def read_weights(path: Path, selection: Selection, options: TextOptions) -> Loaded:
    chosen = selection._replace(columns=selection.weights_column or selection.columns, weights_column=None)
    expect = "vector" if chosen.columns in (None, "0") else "columns"
    values, _, origin, notes = _columns(path, chosen, replace(options, expect=expect), labels=True)
    if sparse.issparse(values) or (math.prod(values.shape) != max(values.shape, default=1) and not selection.flatten):
        raise InputError(
            f"{origin} has shape {values.shape}, and with --matrix it must be one weight per letter. "
            "Choose a column with --weights-column, or add --flatten."
        )
    return Loaded(values.ravel(), _report(origin, values.ravel(), notes))


def read_matrix(path: Path, key: str | None, options: TextOptions) -> Loaded:
    selection = Selection(key, key_flag="--matrix-key")
    values, _, origin, notes = _columns(path, selection, replace(options, expect="matrix"), labels=True)
    if values.ndim != 2:
        raise InputError(
            f"{origin} has shape {values.shape}. --matrix needs one row per letter, one column per output."
        )
    values = values.tocoo() if sparse.issparse(values) and values.format == "bsr" else values
    return Loaded(values, _report(origin, values, [note for note in notes if not note.startswith("used")]))


class _Named:
    """A text table whose columns are known by name."""

    def __init__(self, path: Path, options: TextOptions) -> None:
        self.table, self.origin = _open(path, Selection(), replace(options, expect="columns"))
        if not isinstance(self.table, TextTable):
            raise InputError(f"{path} is not a text table. Save it as CSV, with a header.")
        self.names = [re.sub(r"[\s-]+", "_", name.casefold()) for name in self.table.names]

    def place(self, name: str) -> int:
        return _column_number(self.origin, self.names, len(self.names), name)

    def numbers(self, *names: str) -> np.ndarray:
        return self.table.numbers([self.place(name) for name in names]).T

    def texts(self, name: str) -> list[str]:
        return self.table.columns[self.place(name)]


def read_codecs(path: Path, options: TextOptions, peak: float | None) -> tuple[dict[str, Any], dict[str, Any], str]:
    """Return the arguments of `compare`, the file's other columns, and a report."""
    codecs = _Named(path, options)
    quality = (
        "psnr" if "psnr" in codecs.names and (peak is not None or "distortion" not in codecs.names) else "distortion"
    )
    if not {"rate_bits", quality} <= set(codecs.names):
        raise InputError(
            f"{path} needs a header with the columns name, rate_bits, and distortion or psnr. "
            f"It has {', '.join(codecs.table.names) or 'no header'}."
        )
    values = codecs.numbers("rate_bits", quality)
    arguments: dict[str, Any] = {"rate_bits": values[0], quality: values[1]}
    if "name" in codecs.names:
        arguments["name"] = codecs.texts("name")
    others = {
        name: cells for name, cells in zip(codecs.names, codecs.table.columns, strict=True) if name not in arguments
    }
    others |= {"psnr": values[1]} if quality == "psnr" else {}
    return arguments, others, _report(codecs.origin, values.T, codecs.table.notes)


def read_curve(path: Path) -> Curve:
    """Read a curve's JSON, or its CSV, which has the bounds but does not say what the problem was."""
    if path.suffix.lower() != ".csv":
        return Curve.load(path)
    saved = _Named(path, TextOptions())
    unit = "nats" if "lower_nats" in saved.names else "bits"
    if f"lower_{unit}" not in saved.names:
        raise InputError(f"{path} is not a saved curve. Give the curve first, from `largecommot curve --out`.")
    statuses = saved.texts("status")
    solved = [row for row, status in enumerate(statuses) if status != FAILED]
    saved.table.columns = [[column[row] for row in solved] for column in saved.table.columns]
    saved.table.line_numbers = [saved.table.line_numbers[row] for row in solved]
    places = [saved.place(name) for name in ("distortion", f"lower_{unit}", f"upper_{unit}", f"slope_{unit}")]
    rows = saved.table.numbers(places, infinite=True) * [1, *[nats_per(unit)] * 3]
    points = [
        Point(Request("distortion", distortion), distortion, lower, upper, slope, statuses[row])
        for row, (distortion, lower, upper, slope) in zip(solved, rows.tolist(), strict=True)
    ]
    try:
        for point in points:
            point.check()
    except ValueError as error:
        raise InputError(f"{path} is damaged: {error}. Save the curve again.") from None
    return Curve(points, {"description": path.name})
