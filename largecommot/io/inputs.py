"""Samples, weights and matrices, from whichever format they were saved in."""

import itertools
import math
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from largecommot.base.checks import first_index, holds_reals
from largecommot.base.errors import InputError
from largecommot.base.labels import Labelled
from largecommot.base.resources import require_memory
from largecommot.core.distortions.pairs import row_blocks
from largecommot.core.sources.blocks import Block, boxes, cut_blocks, joined
from largecommot.io.entries import SAVE_AGAIN, Entry
from largecommot.io.formats.arrays import chosen_array, file_format, lists_arrays, load_entry
from largecommot.io.formats.media import media_pages, volume_of
from largecommot.io.formats.raw import read_raw
from largecommot.io.options import FileOptions
from largecommot.io.selection import Selection, choose_columns
from largecommot.io.tables.layout import Rows, margins
from largecommot.io.tables.sheets import ARROW_KINDS, arrow_table, sheet_rows
from largecommot.io.tables.table import Table, cells_of, side_by_side, table_of_rows
from largecommot.io.tables.text import read_text, text_rows

NO_COLUMNS = ("--decimal", "--skip-rows")
# Above this many entries, copying a mapped array into C order would take noticeable memory.
_MOST_REORDERED = 1 << 24
_WEIGHTS_NEEDED = (
    "with --matrix it must be one weight per letter. Choose a column with --weights-column, or add --flatten."
)
_MATRIX_NEEDED = "--matrix needs one row per letter, one column per output."


class Loaded(NamedTuple):
    """`report` says what was read, for standard error. `name` is the file's, with that of the array in it.

    `unflattened` is the array whose neighbours became separate samples.
    `groups` numbers the regions of samples that are neighbours.
    `labels` are those of each axis, where the file has any. `media` is as `Origin.media`.
    """

    values: Any
    report: str
    name: str
    weights: np.ndarray | None = None
    unflattened: np.ndarray | None = None
    groups: np.ndarray | None = None
    labels: tuple[Any, ...] = ()
    media: Mapping[str, float] = MappingProxyType({})

    @property
    def labelled(self) -> Labelled:
        return Labelled(self.values, self.labels)


def open_file(path: Path, selection: Selection, options: FileOptions) -> tuple[Any, str]:
    """Return a table or an array, and its name within the file, in brackets, if it has one."""

    def wanted(names: list[str]) -> list[int]:
        return [column for part in choose_columns(str(path), names, len(names), selection) for column in part]

    name = ""
    kind = file_format(path, options)
    if kind == "json":
        raise InputError(f"{path} is JSON, from which no samples, weights or matrices are read. {SAVE_AGAIN}")
    if options.shape and kind != "raw" and options.dtype is None:
        raise InputError("--shape is for raw numbers. Give their type with --dtype too, or leave it out.")
    if kind == "text":
        found: Any = read_text(path, options)
    elif kind == "workbook":
        rows, name = sheet_rows(path, selection.key, selection.key_flag, options)
        found = table_of_rows(rows)
    elif kind in ARROW_KINDS:
        reads_all = selection.columns is None or options.expect == "vector"
        found = arrow_table(path, kind, options, None if reads_all else wanted)
    elif kind == "raw":
        found = read_raw(path, options)
    else:
        entry, name = chosen_array(path, kind, selection.key, selection.key_flag)
        found = load_entry(path, entry)
    if not isinstance(found, Table) and not found.dtype.names and not holds_reals(found.dtype):
        remedy = {"c": "Split complex numbers into two columns.", "M": "Save times with .astype('int64')."}
        raise InputError(f"{path} holds {found.dtype} values. {remedy.get(found.dtype.kind, 'Save real numbers.')}")
    return found, f" [{name}]" if name else ""


def array_entry(path: Path, selection: Selection, options: FileOptions) -> Entry | None:
    """Return what the file says of the chosen array before it is read, or None if its format lists no arrays."""
    kind = file_format(path, options)
    return chosen_array(path, kind, selection.key, selection.key_flag)[0] if lists_arrays(kind) else None


def read_rows(path: Path, selection: Selection, options: FileOptions) -> Rows | None:
    """Return the cells of a table whose fields may all be words, or None if the file holds an array."""
    kind = file_format(path, options)
    if kind == "text":
        return text_rows(path, options)
    if kind == "workbook":
        return sheet_rows(path, selection.key, selection.key_flag, options)[0]
    if kind not in ARROW_KINDS:
        return None
    table = arrow_table(path, kind, options)
    fields = [table.names, *map(list, zip(*map(cells_of, table.columns), strict=True))]
    return Rows(path, replace(options, header=True, decimal="."), fields, list(range(len(fields))))


def short_name(path: Path) -> str:
    return path.name or path.resolve().name


def extent(values: np.ndarray) -> tuple[float, float]:
    """Return the least and the largest value, or NaN. A mapped array is read once, and never copied whole."""
    rows = values.ravel(order="K") if values.flags.forc else values
    blocks = (
        rows[part].astype(np.float64, copy=False) for part in row_blocks(len(rows), rows.size // len(rows), 1 << 16)
    )
    ends = np.array([(block.min(), block.max()) for block in blocks])
    return ends[:, 0].min(), ends[:, 1].max()


def report(origin: str, values: Any, notes: list[str], ends: tuple[float, float] | None = None) -> str:
    numbers = values.data if sparse.issparse(values) else values
    rows = values.shape[0]
    columns = math.prod(values.shape[1:])
    span = ", from {:.6g} to {:.6g}".format(*(ends or extent(numbers))) if numbers.size else ""
    size = f"{rows} row{'s' * (rows != 1)}, {columns} column{'s' * (columns != 1)}"
    return f"Read {origin}: {'; '.join([size + span, *notes])}."


class FileColumns(NamedTuple):
    """`name` is the array's within the file."""

    values: Any
    name: str
    notes: list[str]
    weights: np.ndarray | None = None
    labels: tuple[Any, ...] = ()


def read_columns(path: Path, selection: Selection, options: FileOptions) -> FileColumns:
    source, name = selection.opened or open_file(path, selection, options)
    origin = f"{path}{name}"
    picking = selection.columns is not None or selection.weights_column is not None
    labels: tuple[Any, ...] = ()
    if isinstance(source, Table):
        names = source.names
        notes = source.notes
        chosen, weights = choose_columns(origin, names, len(source.columns), selection)
        # Weights and matrices may have labels that look like values, such as 18-25.
        labelled = not options.of_samples
        first = labelled and len(source.columns[0]) > 0 and not source.has_numbers(0)
        texts: list[int] = []
        if selection.columns is None and any(map(source.has_numbers, chosen)):
            texts = [column for column in chosen if source.is_text(column) or (first and column == 0)]
            # In a matrix an empty column is an output whose distortions are missing.
            blanks = [column for column in chosen if source.is_blank(column) and not options.is_matrix]
            notes += [
                f"left out the {'empty' if column in blanks else 'text'} column {source.label(column)}"
                for column in sorted({*texts, *blanks})
            ]
            chosen = [column for column in chosen if column not in texts + blanks]
        table = source.numbers(chosen + weights, infinite=options.is_matrix)
        if labelled:
            headings = tuple(names[column] for column in chosen) if names and len(chosen) == table.shape[1] else None
            labels = _row_labels(source, 0 if first else texts[0] if len(texts) == 1 else None), headings
    elif sparse.issparse(source) or not (picking or source.dtype.names):
        return FileColumns(source, name, [])
    else:
        names = list(source.dtype.names or ())
        notes = []
        if source.ndim > 2 - bool(names):
            raise InputError(f"{origin} has shape {source.shape}, so it has no columns to choose. Use --flatten alone.")
        chosen, weights = choose_columns(origin, names, len(names) or math.prod(source.shape[1:]), selection)
        source = source.reshape(-1) if names else source.reshape(-1, math.prod(source.shape[1:]))
        parts = [source[names[column]] if names else source[:, column] for column in chosen + weights]
        if any(not holds_reals(part.dtype) or part.ndim != 1 for part in parts):
            remedy = (
                f"Choose among {names[:30]} with --columns."
                if "--columns" in options.flags
                else "Save the numbers alone."
            )
            raise InputError(f"{origin} has fields that are not numbers. {remedy}")
        table = side_by_side(parts)
    if names and len(chosen) <= 6:
        notes.insert(0, "used " + ", ".join(repr(names[column]) for column in chosen + weights))
    values = table[:, : table.shape[1] - len(weights)]
    return FileColumns(values, name, notes, weights=table[:, -1] if weights else None, labels=labels)


def _row_labels(table: Table, column: int | None) -> tuple[str, ...] | None:
    if column is not None and all(table.texts(column)):
        return tuple(table.texts(column))
    return tuple(table.index) if table.index and all(table.index) else None


def _without_missing(origin: str, loaded: Loaded, notes: list[str], options: FileOptions) -> Loaded:
    """Leave out the samples that have NaN, if that was asked for, and write the report."""
    values = loaded.values
    ends = extent(values)
    unweighed = loaded.weights is not None and loaded.weights.dtype.kind == "f" and np.isnan(loaded.weights).any()
    if (np.isnan(ends).any() or unweighed) and options.skip_missing:
        require_memory(1.2 * values.nbytes, f"Leaving out the missing values of {origin}", "Use a part of the data.")
        kept = (values == values).all(axis=1) & (True if loaded.weights is None else loaded.weights == loaded.weights)
        if not kept.any():
            raise InputError(f"{origin}: every sample has a missing value. Choose other columns, or a smaller block.")
        notes = [
            *notes,
            f"left out {len(kept) - np.count_nonzero(kept):,} of {len(kept):,} samples with missing values",
        ]
        weights, groups = (None if each is None else each[kept] for each in (loaded.weights, loaded.groups))
        loaded = loaded._replace(values=values[kept], weights=weights, groups=groups, unflattened=None)
        ends = extent(loaded.values)
    if not np.isfinite(ends).all():
        is_whole = loaded.unflattened is not None and loaded.unflattened.ndim > 1 and loaded.groups is None
        shown = loaded.unflattened if is_whole else loaded.values
        assert shown is not None
        bad = ~np.isfinite(shown.astype(float) if shown.dtype == object else shown)
        value = shown[bad][0]
        cause = (
            "missing (NaN). Remove it, or add --skip-missing" if value != value else f"{value} (infinite). Remove it"
        )
        raise InputError(f"{origin}: the value at [{first_index(bad)}] is {cause}.")
    return loaded._replace(report=report(origin, loaded.values, notes, ends))


def read_samples(path: Path, selection: Selection, options: FileOptions) -> Loaded:
    """Return samples (n, k)."""
    if selection.block is not None and (selection.flatten or selection.weights_column is not None):
        raise InputError("--block makes vectors of neighbouring entries. Leave out --flatten and --weights-column.")
    several = selection.weights_column is not None or selection.columns not in (None, "0")
    options = replace(options, expect="columns" if several else "", flags=(*options.flags, "--skip-missing"))
    if (kind := file_format(path, options)) in ("picture", "sound"):
        return _read_media(path, kind, selection, options)
    entry = array_entry(path, selection, options)
    if entry and entry.in_parts and entry.in_parts.declares_missing:
        options = replace(options, skip_missing=True)
    values, name, notes, weights, _ = read_columns(path, selection, options)
    origin = f"{path}{name}"
    if sparse.issparse(values):
        raise InputError(f"{origin} is a sparse matrix. Pass it with --matrix, after a file of weights.")
    if values.size == 0:
        raise InputError(f"{origin} has no column of samples beside the weights. Leave out --weights-column.")
    if selection.block is not None:
        blocks = cut_blocks(values, selection.block)
        notes += _block_notes(values.size, blocks.samples, selection.block)
        media = {"pixels": math.prod(selection.block)} if isinstance(selection.block, tuple) else {}
        return _without_missing(
            origin,
            Loaded(blocks.samples, "", short_name(path) + name, groups=blocks.groups, media=media),
            notes,
            options,
        )
    # MATLAB and many scripts save a vector as one row.
    is_vector = values.size == max(values.shape, default=1) and weights is None and selection.columns is None
    in_order = weights is None and (selection.flatten or values.size == len(values))
    unflattened = values if in_order and not is_vector else values.ravel() if in_order or is_vector else None
    if selection.flatten or is_vector:
        if selection.flatten:
            notes.append(f"flattened from shape {values.shape}")
        weights = None if weights is None else np.repeat(weights, values.shape[1])
        # The order of unweighted samples does not matter, and that in the file needs no copy.
        values = values.ravel(order="K" if weights is None and values.size > _MOST_REORDERED else "C")[:, None]
    elif values.ndim > 2:
        raise InputError(
            f"{origin} has shape {values.shape}. Add --flatten to take each entry as one sample, or --block."
        )
    elif values.shape[1] > 3:
        notes.append(f"each row is one point with {values.shape[1]} coordinates")
    loaded = Loaded(values, "", short_name(path) + name, weights=weights, unflattened=unflattened)
    return _without_missing(origin, loaded, notes, options)


def _block_notes(entries: int, samples: np.ndarray, block: Block) -> list[str]:
    left = entries - samples.size
    size = " x ".join(map(str, np.ravel(block)))
    return [f"cut into blocks of {size}", *([f"left out {left} entries at the edges"] if left else [])]


def _read_media(path: Path, kind: str, selection: Selection, options: FileOptions) -> Loaded:
    """Without a block, a pixel or a frame is a sample, and its channels are the columns."""
    pages = media_pages(path, kind, selection)
    pictures, notes = pages.pictures, pages.notes
    block = selection.block or 1
    sides = (1, block) if isinstance(block, int) else block
    if len(sides) == 2:
        samples, groups = joined([picture[None] for picture in pictures], sides[0], sides[1])
    elif len(sides) == 3:
        samples, groups = boxes(volume_of(path, pictures)[None], sides)
    else:
        raise InputError(f"{path} has at most three axes: pages, height and width. Give --block fewer sides.")
    notes += _block_notes(sum(picture.size for picture in pictures), samples, block) if selection.block else []
    if selection.flatten:
        groups = np.repeat(groups, samples.shape[1])
        samples = samples.reshape(-1, 1)
    first = pictures[0][..., 0]
    unflattened = None if selection.block else first[0] if kind == "sound" else first
    loaded = Loaded(
        samples, "", short_name(path), unflattened=unflattened, groups=groups, media=pages.media(samples.shape[1])
    )
    options = replace(options, skip_missing=options.skip_missing or pages.declares_missing)
    return _without_missing(str(path), loaded, notes, options)


def read_weights(path: Path, selection: Selection, options: FileOptions, needed: str = _WEIGHTS_NEEDED) -> Loaded:
    chosen = selection._replace(columns=selection.weights_column or selection.columns, weights_column=None)
    expect = "vector" if chosen.columns in (None, "0") else "columns"
    values, name, notes, _, labels = read_columns(path, chosen, replace(options, expect=expect))
    origin = f"{path}{name}"
    is_vector = not sparse.issparse(values) and math.prod(values.shape) == max(values.shape, default=1)
    if sparse.issparse(values) or not (is_vector or selection.flatten):
        raise InputError(f"{origin} has shape {values.shape}, and {needed}")
    own = (labels[len(values) == 1 < values.size],) if labels and is_vector else ()
    return Loaded(values.ravel(), report(origin, values.ravel(), notes), short_name(path) + name, labels=own)


def read_matrix(
    path: Path, key: str | None, options: FileOptions, needed: str = _MATRIX_NEEDED, key_flag: str = "--matrix-key"
) -> Loaded:
    options = replace(options, expect=options.expect if options.is_matrix else "matrix", flags=NO_COLUMNS)
    values, name, notes, _, labels = read_columns(path, Selection(key, key_flag=key_flag), options)
    origin = f"{path}{name}"
    if values.ndim != 2:
        raise InputError(f"{origin} has shape {values.shape}. {needed}")
    values = values.tocoo() if sparse.issparse(values) and values.format == "bsr" else values
    notes = [note for note in notes if not note.startswith("used")]
    if labels:
        last_row, last_column = (own[-1] if own else "" for own in labels)
        extra = margins(values.astype(float), last_row, last_column, options.expect == "joint")
        values = values[: len(values) - extra[0], : values.shape[1] - extra[1]]
        labels = tuple(own and own[:size] for own, size in zip(labels, values.shape, strict=True))
        notes += [f"left out the {side} of totals" for side in itertools.compress(("row", "column"), extra)]
    return Loaded(values, report(origin, values, notes), short_name(path) + name, labels=labels)
