"""Tables in Parquet, Arrow and Excel files."""

import contextlib
import math
import zipfile
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from largecommot.base.errors import InputError
from largecommot.base.extras import optional
from largecommot.base.resources import require_memory
from largecommot.io.decoding import PLAIN_SIGNS
from largecommot.io.entries import Entry, chosen_name, damage_named
from largecommot.io.options import FileOptions
from largecommot.io.tables.layout import Rows
from largecommot.io.tables.table import Column, Table, cells_of, trimmed

ARROW_KINDS = ("parquet", "arrow", "arrow stream")
# What a byte of a workbook's XML takes, once its cells are Python's objects.
_BYTES_PER_XML_BYTE = 10
# A value as Arrow holds it, as a column of NumPy's, and in the table of samples.
_BYTES_PER_VALUE = 24


@contextlib.contextmanager
def _workbook(path: Path) -> Iterator[tuple[Any, dict[str, Any]]]:
    """Yield the book, and its sheets that are not empty."""
    import pandas

    optional("openpyxl", path)
    with damage_named(path), path.open("rb") as stream:
        inflated = sum(member.file_size for member in zipfile.ZipFile(stream).infolist())
        require_memory(_BYTES_PER_XML_BYTE * inflated, f"The workbook {path}", "Save the sheet as CSV.")
        book = pandas.ExcelFile(stream, engine="openpyxl")
        sheets = book.book.worksheets
        yield book, {own.title: own for own in sheets if any(cell is not None for row in own.values for cell in row)}


def sheet_names(path: Path) -> list[str]:
    with _workbook(path) as (_, filled):
        return list(filled)


def sheet_rows(path: Path, key: str | None, key_flag: str, options: FileOptions) -> tuple[Rows, str]:
    """Return the cells of one sheet, as a CSV file would have them, and its name if there are several."""
    import pandas

    with _workbook(path) as (book, filled):
        sizes = {name: Entry((sheet.max_row or 0, sheet.max_column or 0), list) for name, sheet in filled.items()}
        name = chosen_name(path, sizes, key, key_flag, "sheet")
        require_memory(16 * math.prod(sizes[name].shape), f"The sheet {name!r} of {path}", "Save it as CSV.")
        frame = pandas.read_excel(book, name, header=None, dtype=object, keep_default_na=False)
    # A cell with an error is NaN.
    cells = [
        ["#N/A" if cell != cell else str(cell).strip().translate(PLAIN_SIGNS) for cell in row]
        for row in frame.to_numpy().tolist()
    ]
    numbers = [number for number, row in enumerate(cells, 1) if number > options.skip_rows and any(row)]
    if not numbers:
        raise InputError(f"{path} is empty: it has no rows of data. Check --skip-rows.")
    rows = Rows(
        path, replace(options, decimal=options.decimal or "."), [cells[number - 1] for number in numbers], numbers
    )
    return rows, name if len(filled) > 1 else ""


def arrow_table(
    path: Path, kind: str, options: FileOptions, wanted: Callable[[list[str]], list[int]] | None = None
) -> Table:
    """`wanted` picks the columns to read from all the names. The others are left blank."""
    arrow = optional("pyarrow", path)
    with damage_named(path):
        schema, batches = _opened(path, kind)
        index = [name for name in (schema.pandas_metadata or {}).get("index_columns", ()) if isinstance(name, str)]
        # An index with a name is a column like any other, which pandas writes last.
        names = [*index, *(name for name in schema.names if name not in index)]
        unnamed = [name for name in index if name.startswith(("__index_level_", "__null_dask_index__"))]
        names = [name for name in names if name not in unnamed]
        needed = names if wanted is None else [names[at] for at in dict.fromkeys(wanted(names))]
        kept = []
        size = 0
        for batch in batches([*needed, *unnamed[:1]]):
            # Compressed data do not say how large they are, so they are inflated batch by batch.
            kept.append(batch)
            size += batch.nbytes
            require_memory(3 * size, f"The table in {path}", "Choose fewer columns with --columns.")
        found = arrow.Table.from_batches(kept) if kept else schema.empty_table()
        if not found.num_rows:
            raise InputError(f"{path} is empty: it has no rows of data. Check how it was saved.")
        columns = [_column(path, name, found[name]) if name in needed else [] for name in names]
        labels = cells_of(_column(path, "index", found[unnamed[0]])) if unnamed and options.expect else []
    table = Table(path, options, names, columns, range(1, found.num_rows + 1), [], labels)
    return trimmed(table) if wanted is None else table


def _opened(path: Path, kind: str) -> tuple[Any, Callable[[list[str]], Iterable[Any]]]:
    """Return the schema, and a function that reads these columns."""
    if kind == "arrow stream":
        stream = optional("pyarrow", path).ipc.open_stream(path.absolute())
        return stream.schema, lambda names: (batch.select(names) for batch in stream)
    dataset = optional("pyarrow.dataset", path).dataset(path.absolute(), format=kind, partitioning="hive")
    require_memory(_BYTES_PER_VALUE * dataset.count_rows(), f"The table in {path}", "Use fewer of its rows.")
    return dataset.schema, lambda names: dataset.to_batches(columns=list(dict.fromkeys(names)))


def _column(path: Path, name: str, values: Any) -> Column:
    import pyarrow
    from pyarrow import compute, types

    values = values.combine_chunks()
    values = getattr(values, "storage", values)
    values = values.dictionary_decode() if types.is_dictionary(values.type) else values
    kind = values.type
    if types.is_integer(kind) or types.is_floating(kind):
        return np.array(values.to_numpy(zero_copy_only=False))
    if types.is_decimal(kind):
        return _column(path, name, pyarrow.chunked_array([values.cast(pyarrow.float64())]))
    is_list = types.is_list(kind) or types.is_large_list(kind) or types.is_fixed_size_list(kind)
    entries = _column(path, name, pyarrow.chunked_array([values.flatten()])) if is_list else None
    if not isinstance(entries, np.ndarray) or not entries.size:
        return ["" if cell is None else str(cell) for cell in values.to_pylist()]
    lengths = compute.list_value_length(values.drop_null()).to_numpy()
    if (odd := np.flatnonzero(lengths != lengths[0])).size:
        raise InputError(
            f"{path}: the column {name!r} has lists of {lengths[0]} and of {lengths[odd[0]]} numbers. Vectors need "
            "one length. Correct it, or choose other columns with --columns."
        )
    entries = entries.reshape(len(lengths), -1)
    if not values.null_count:
        return entries
    vectors = np.full((len(values), entries.shape[1]), np.nan)
    vectors[values.is_valid().to_numpy(zero_copy_only=False)] = entries
    return vectors
