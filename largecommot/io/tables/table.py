"""A table of named columns, whatever file it came from. No row is dropped in silence."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from largecommot.base.errors import InputError
from largecommot.io.options import FileOptions
from largecommot.io.tables.dialect import find_decimal, looks_numeric, parse_numbers, vector_entries
from largecommot.io.tables.layout import (
    INDEX_NAME,
    LIKE_A_VALUE,
    MARGIN,
    MISSING,
    Rows,
    find_layout,
    has_row_labels,
)

# The cells as they were written, or numbers (n,), or vectors (n, k). Of the labels beside very many samples,
# only the first and the last may be kept.
Column = list[str] | np.ndarray


@dataclass
class Table:
    """`names` is empty without a header, and `notes` says what was set aside.

    `index` has the labels of the rows, if those are not among `columns`.
    """

    path: Path
    options: FileOptions
    names: list[str]
    columns: list[Column]
    line_numbers: Sequence[int]
    notes: list[str]
    index: list[str] = field(default_factory=list)

    def texts(self, column: int) -> list[str]:
        return cells_of(self.columns[column])

    def is_text(self, column: int) -> bool:
        """Say whether a column holds labels alone. Values with units, such as 12 kg, are not labels."""
        if self.has_numbers(column):
            return False
        filled = [cell for cell in self.texts(column) if not MISSING.fullmatch(cell)]
        return 2 * sum(bool(LIKE_A_VALUE.match(cell)) for cell in filled) < len(filled)

    def is_blank(self, column: int) -> bool:
        return is_blank(self.columns[column])

    def has_numbers(self, column: int) -> bool:
        cells = self.columns[column]
        return not is_blank(cells) if isinstance(cells, np.ndarray) else any(map(looks_numeric, dict.fromkeys(cells)))

    def label(self, column: int) -> str:
        return repr(self.names[column]) if self.names else str(column)

    def numbers(self, chosen: list[int], *, infinite: bool = False) -> np.ndarray:
        """Return the chosen columns side by side, or name the first cell that is no number."""
        columns = {column: self._unpacked(column) for column in chosen}
        written = [zip(self.line_numbers, cells, strict=False) for cells in columns.values() if isinstance(cells, list)]
        decimal = find_decimal(self.path, list(written), self.options)
        parsed = {
            at: parse_numbers(cells, decimal) if isinstance(cells, list) else cells for at, cells in columns.items()
        }
        faults = [(row, at) for at, values in parsed.items() if (row := self._fault(at, values, infinite)) is not None]
        if faults:
            raise self._no_number(*min(faults), several=len(chosen) > 1)
        values = side_by_side([parsed[column] for column in chosen])
        if not self.options.is_matrix:
            self._refuse_total(values)
        return values

    def _unpacked(self, column: int) -> Column:
        """Return a column of vectors as an array, and any other as it is."""
        cells = self.columns[column]
        first = next(filter(None, map(vector_entries, cells[:100])), None) if isinstance(cells, list) else None
        if first is None:
            return cells
        vectors = np.full((len(cells), len(first)), np.nan)
        for row, cell in enumerate(cells):
            try:
                entries = np.array(vector_entries(cell) or (), float)
            except ValueError:
                entries = np.zeros(0)
            if len(entries) == len(first):
                vectors[row] = entries
            elif not MISSING.fullmatch(cell):
                raise InputError(
                    f"{self.path}, line {self.line_numbers[row]}, column {self.label(column)}: {cell[:40]!r} is not a "
                    f"vector of {len(first)} numbers, as the first one is. Correct or delete it."
                )
        return vectors

    def _fault(self, column: int, values: np.ndarray, infinite: bool) -> int | None:
        """Return the first row that cannot be used."""
        if values.dtype.kind != "f" or np.isfinite(values).all():
            return None
        bad = np.isnan(values) if infinite else ~np.isfinite(values)
        cells = self.columns[column]
        if self.options.skips_missing and isinstance(cells, list) and values.ndim == 1:
            return next((row for row in np.flatnonzero(bad).tolist() if not MISSING.fullmatch(cells[row])), None)
        rows = (np.isinf(values) if self.options.skips_missing else bad).reshape(len(values), -1).any(axis=1)
        return int(np.argmax(rows)) if rows.any() else None

    def _no_number(self, row: int, column: int, several: bool) -> InputError:
        (cell,) = cells_of(self.columns[column][row : row + 1])
        missing = bool(MISSING.fullmatch(cell)) or (cell.startswith("[") and "nan" in cell.lower())
        helps = {
            "--skip-missing": missing and " to leave such rows out",
            "--skip-rows": row == 0 and " if it is a title",
            "--columns": several and " to leave out its column",
            "--decimal": looks_numeric(cell)
            and ("," in cell or "." in cell)
            and not missing
            and " with the other mark",
        }
        advice = "".join(f", or use {flag}{use}" for flag, use in helps.items() if use and flag in self.options.flags)
        return InputError(
            f"{self.path}, line {self.line_numbers[row]}, column {self.label(column)}: {cell[:40]!r} "
            f"{'is a missing value' if missing else 'is not a finite number'}. Correct or delete it{advice}."
        )

    def _refuse_total(self, values: np.ndarray) -> None:
        """A spreadsheet's closing sum would pass for one more sample. Its label and its value must both say so."""
        last = (cells[-1] for cells in (*self.columns, self.index) if isinstance(cells, list) and cells)
        label = next(filter(MARGIN.fullmatch, last), None)
        if label is None or len(values) < 3:
            return
        values = values.astype(float)
        if np.isclose(values[-1], np.nansum(values[:-1], axis=0), rtol=1e-2, atol=0).any():
            raise InputError(
                f"{self.path}, line {self.line_numbers[-1]}: the row {label!r} holds the sum of the rows above it. "
                "Delete it or put # before it. If it is data, give it another label."
            )


def cells_of(column: Column) -> list[str]:
    return column if isinstance(column, list) else ["" if each != each else str(each) for each in column.tolist()]


def is_blank(column: Column) -> bool:
    if isinstance(column, list):
        return not any(column)
    return column.dtype.kind == "f" and bool(np.isnan(column[:1]).all() and np.isnan(column).all())


def side_by_side(parts: list[np.ndarray]) -> np.ndarray:
    """Join columns. Their common type would be a float, which cannot hold every integer."""
    large = any(part.dtype.kind in "iu" and max(-int(part.min()), int(part.max())) >= 2**53 for part in parts)
    if len(parts) == 1 and not large:
        return parts[0].reshape(len(parts[0]), -1)
    return np.column_stack([part.astype(object) for part in parts] if large else parts)


def table_of_rows(rows: Rows) -> Table:
    layout = find_layout(rows)
    body = rows.fields[layout.start :]
    columns: list[Column] = [[row[at] if at < len(row) else "" for row in body] for at in range(layout.width)]
    return trimmed(
        Table(rows.path, rows.options, layout.names, columns, rows.line_numbers[layout.start :], layout.notes)
    )


def trimmed(table: Table) -> Table:
    """Leave out the empty columns with which spreadsheets pad a table, and take its index apart."""
    names = table.names
    kept = [at for at, column in enumerate(table.columns) if (names and names[at]) or not is_blank(column)]
    if not kept:
        raise InputError(f"{table.path}, line {table.line_numbers[0]}: every value is missing. Check the file.")
    first = table.columns[kept[0]]
    headings = [names[at] for at in kept] if names else []
    # Only a matrix's labels are looked at, and samples may be millions.
    cells = [cells_of(first), *(table.columns[at] for at in kept[1:])] if table.options.is_matrix else []
    if len(kept) > 1 and not table.index and has_row_labels(table.path, headings, cells, table.options):
        note = (
            "left out the unnamed index column"
            if names and INDEX_NAME.fullmatch(headings[0])
            else "took the first column as labels"
        )
        index = first if isinstance(first, list) else cells_of(first) if table.options.expect else []
        table = replace(table, index=index, notes=[*table.notes, note])
        kept = kept[1:]
    return replace(table, names=[names[at] for at in kept] if names else [], columns=[table.columns[at] for at in kept])
