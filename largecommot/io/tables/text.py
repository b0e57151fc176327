"""Delimited text as people save it.

The first lines of a large file settle its dialect and its layout, and pandas reads the rest. A small file, and one that
pandas does not find clean, is split line by line, so that a message can name the line.
"""

import csv
import io
import itertools
import mmap
import re
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from largecommot.base.errors import InputError
from largecommot.base.resources import require_memory
from largecommot.io.decoding import TextLine, encoding_of, file_text, plain_text, split_lines
from largecommot.io.options import FileOptions
from largecommot.io.tables.dialect import find_delimiter, looks_numeric, mark_proved, parse_numbers, split_fields
from largecommot.io.tables.layout import MARGIN, MISSING, Rows, find_layout, hashed_rows
from largecommot.io.tables.table import Table, table_of_rows, trimmed

# So many bytes are enough to settle a layout, and take a few milliseconds.
_HEAD_BYTES = 1 << 15
# A head of fewer lines than this is read on.
_HEAD_LINES = 40
# A number of one digit and its delimiter become 8 bytes, twice.
_BYTES_PER_BYTE = 8
# Word vectors have tens of coordinates. With fewer than this, a file is read as any other table.
_LEAST_COORDINATES = 8
_COORDINATE = re.compile(r"[-+]?\d+(?:\.\d*)?(?:[eE][-+]?\d+)?")


def text_rows(path: Path, options: FileOptions, text: str | None = None) -> Rows:
    lines, hashed = split_lines(file_text(path) if text is None else text, options.skip_rows)
    declared = re.fullmatch(r'"?sep=(.)"?', lines[0].text.strip(" "), re.IGNORECASE) if lines else None
    lines = lines[bool(declared) :]
    voters = lines if len(lines) > 1 else [*lines, *(line for line in hashed if re.match(r'\s*"?#\w.*\d', line.text))]
    delimiter = options.delimiter or (
        declared[1] if declared else find_delimiter(path, voters, options) if voters else ","
    )
    options = replace(options, found_delimiter=delimiter)

    def split(chosen: list[TextLine]) -> Rows:
        fields = [split_fields(path, line, delimiter) for line in chosen]
        return Rows(path, options, fields, [line.number for line in chosen], [line.text for line in chosen])

    rows = split(lines)
    if hashed and (labelled := hashed_rows(rows, split(hashed))):
        rows = split(sorted([*lines, *(hashed[at] for at in labelled)]))
    if not rows.fields:
        raise InputError(f"{path} is empty: it has no rows of data. Check the path, and --skip-rows.")
    above = [line._replace(text=line.text.lstrip(" \t#")) for line in hashed if line.number < rows.line_numbers[0]]
    return rows._replace(comment=split(above[-1:]).fields[0] if above else ())


def read_text(path: Path, options: FileOptions) -> Table:
    with path.open("rb") as stream:
        head = stream.read(_HEAD_BYTES)
        head += b"".join(stream.readline(1 << 20) for _ in range(max(_HEAD_LINES - head.count(b"\n"), 1)))
        # A line of UTF-16 or UTF-32 ends some bytes after its newline.
        head += stream.read(-len(head) % 4 * (b"\0" in head))
        is_whole = not stream.read(1)
    encoding = encoding_of(head)
    text = plain_text(path, head.decode(encoding, errors="replace"))
    if words := _word_vectors(path, options, text):
        return words
    table = (
        None if is_whole else _by_pandas(path, options, text, "utf-8" if encoding in ("ascii", "utf_8") else encoding)
    )
    return table or table_of_rows(text_rows(path, options, text if is_whole else None))


def _require_room(path: Path) -> None:
    require_memory(_BYTES_PER_BYTE * path.stat().st_size, f"Reading {path}", "Save the data as .npy.")


def _read_csv(source: Any, **settings: Any) -> Any:
    import pandas

    # Before pandas 3.1 the default parser was not exact, and since then the setting is deprecated.
    if tuple(map(int, pandas.__version__.split(".")[:2])) < (3, 1):
        settings["float_precision"] = "round_trip"
    with warnings.catch_warnings():
        warnings.simplefilter("error", pandas.errors.ParserWarning)
        warnings.simplefilter("ignore", pandas.errors.DtypeWarning)
        return pandas.read_csv(source, header=None, index_col=False, **settings)


def _by_pandas(path: Path, options: FileOptions, head: str, encoding: str) -> Table | None:
    """Return None unless the whole file is as plain as its first lines."""
    _require_room(path)
    try:
        rows = text_rows(path, options, head.rpartition("\n")[0])
        layout = find_layout(rows)
        first = rows.line_numbers[layout.start]
        written = [[row[at] for row in rows.fields[layout.start :]] for at in range(layout.width)]
        numeric = [any(map(looks_numeric, cells)) for cells in written]
        numbers = itertools.chain.from_iterable(itertools.compress(written, numeric))
        marks = (mark_proved(cell) for cell in numbers if "." in cell or "," in cell)
        decimal = options.decimal or next((mark for mark in marks if mark in (".", ",")), None)
        delimiter = rows.options.found_delimiter
        frame = _read_csv(
            path.absolute(),
            compression=None,
            encoding=encoding,
            skiprows=first - 1,
            sep=r"\s+" if delimiter == " " else delimiter,
            decimal=decimal or ".",
            skipinitialspace=True,
            na_filter=options.skips_missing,
        )
    except (ValueError, IndexError, InputError, Warning):
        return None
    if frame.shape[1] != layout.width or len(frame) < len(written[0]):
        return None
    with path.open("rb") as stream, mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ) as content:
        has_hashes = not all(numeric) and content.find(b"#") >= 0
    columns = [
        _numbers(frame[at], cells, decimal, options) if numeric[at] else _labels(frame[at], cells, options, has_hashes)
        for at, cells in enumerate(written)
    ]
    if any(column is None for column in columns):
        return None
    return trimmed(Table(path, rows.options, layout.names, columns, range(first, first + len(frame)), layout.notes))


def _numbers(series: Any, written: list[str], decimal: str | None, options: FileOptions) -> Any:
    """Return None for a column that needs a closer look. `decimal` is None where the first lines prove no mark."""
    values = series.to_numpy()
    if values.dtype.kind != "i" and (values.dtype.kind != "f" or decimal is None):
        return None
    values = values.astype(np.float64, copy=False)
    least, most = (np.fmin, np.fmax) if options.skips_missing else (np.minimum, np.maximum)
    # Large integers must not be rounded.
    in_range = -(2**53) < least.reduce(values) <= most.reduce(values) < 2**53
    # A quote in a title can make pandas start at another line.
    start = parse_numbers(written[:4], decimal or ".")
    return values if in_range and np.array_equal(values[: len(start)], start, equal_nan=True) else None


def _labels(series: Any, written: list[str], options: FileOptions, has_hashes: bool) -> Any:
    """Return None for a column that may hold a comment, or numbers further down."""
    series = series.astype(str).where(series.notna(), "") if options.skips_missing else series.astype(str)
    unknown = all(map(MISSING.fullmatch, written))
    if (has_hashes and series.str.startswith("#").any()) or (unknown and not series.isin(written).all()):
        return None
    # Samples need only know that these are labels, and whether the last says Total.
    return [*written, series.iloc[-1].strip()] if options.of_samples else series.str.strip().tolist()


def _word_vectors(path: Path, options: FileOptions, head: str) -> Table | None:
    """Read GloVe's or word2vec's text form: a word, which may be any text at all, and then its coordinates."""
    if (
        options.expect not in ("", "columns")
        or options.delimiter not in (None, " ")
        or options.header
        or options.skip_rows
    ):
        return None
    lines = [line.split(" ") for line in map(str.rstrip, head.split("\n", _HEAD_LINES)[:_HEAD_LINES]) if line]
    declared = len(lines) > 1 and len(lines[0]) == 2 and lines[0][0].isdigit() and lines[0][1] == str(len(lines[1]) - 1)
    rows = lines[declared:]
    count = len(rows[0]) - 1 if rows else 0
    plain = all(len(row) > count and all(map(_COORDINATE.fullmatch, row[-count:])) for row in rows)
    if (
        count < (2 if declared else _LEAST_COORDINATES)
        or not plain
        or 2 * sum(looks_numeric(row[0]) for row in rows) >= len(rows)
    ):
        return None
    _require_room(path)
    content = path.read_bytes()
    lines_after = content.decode(encoding_of(content), errors="replace").rstrip().split("\n")[declared:]
    # A word can hold spaces, so the coordinates are counted from the right.
    parts = [line.split(" ", max(line.count(" ") - count + 1, 1)) for line in map(str.rstrip, lines_after)]
    if any(len(each) > 2 and looks_numeric(each[-2]) for each in parts):
        # That is a row with a number too many, and the general reader will name its line.
        return None
    numbers = [each[-1] for each in parts]
    try:
        vectors = _read_csv(
            io.BytesIO("\n".join(numbers).encode()), sep=" ", dtype=np.float64, quoting=csv.QUOTE_NONE
        ).to_numpy()
    except (ValueError, Warning):
        # The general reader will name the line.
        return None
    if declared and len(vectors) != int(lines[0][0]):
        raise InputError(
            f"{path} says that it has {lines[0][0]} words, and has {len(vectors)}. Correct its first line."
        )
    numbered = range(1 + declared, 1 + declared + len(vectors))
    # A word such as 1990 must not pass for a number. Only a closing Total matters.
    words = ["word", *filter(MARGIN.fullmatch, parts[-1][:1])]
    return Table(path, options, [], [words, *vectors.T], numbered, ["read as word vectors"])
