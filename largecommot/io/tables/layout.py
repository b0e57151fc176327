"""The one place that says which rows and columns of a table are titles, headers, units, labels or margins."""

import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from largecommot.base.errors import InputError
from largecommot.io.options import FileOptions
from largecommot.io.tables.dialect import looks_numeric, vector_entries

MARGIN = re.compile(r"(grand )?(totals?|sum|all|margins?):?", re.IGNORECASE)
# A colour, a number, or anything that its writer quoted.
_HASH_LABEL = re.compile(r'\s*(?:"#[^"]*"|#(?:[0-9a-f]{6}|[0-9a-f]{8}|[0-9a-f]{3}|\d+))[,;|\s]', re.IGNORECASE)
MISSING = re.compile(r"|na|n/a|nan|null|none|missing|-+|\?|\.|#[a-z/0]+[!?]?", re.IGNORECASE)
INDEX_NAME = re.compile(r"|unnamed: ?0", re.IGNORECASE)
# A word that starts like a number and has no letter to spare is a mistyped value, not a column's name.
_MISTYPED = re.compile(r"[-+(]?[.,]?\d[\d.,]*\S?[\d.,]*")
# Instruments write dozens of lines above their data, but not hundreds.
_MOST_TITLE_LINES = 100
# A number with a unit, a currency or a limit: 12 kg, $5, <0.5.
LIKE_A_VALUE = re.compile("[-+<>=~\u2248\u2264\u2265\xb1$\u20ac\xa3\xa5( ]*[.,]?\\d")
_VALUE_ALONE = re.compile(LIKE_A_VALUE.pattern + r"[\d.,]* ?\S{0,3}")
# What instruments and laboratories write in place of a reading.
_NO_READING = re.compile(
    "[<>~\u2248\u2264\u2265]=? ?[^<>]*|\\*+"
    "|(?:below|above|under|over|not|no) (?:lod|loq|range|limit|detect\\w*|data|reading|signal)"
    r"|b?lo[dq]|[bm]dl|n\.?[ad]\.?|ovld?|over(?:flow|load|range)|underflow|timeout|failed|invalid|saturated|tbd"
    r"|(?:about|approx\w*|around|ca?|circa|nearly|over|under)\.? [-+]?[\d.,]+",
    re.IGNORECASE,
)
_SYMBOL = (
    "(?:[TGMkhcmu\xb5\u03bcnpf]?(?:m|s|g|A|V|W|J|N|Pa|Hz|T|F|C|K|L|l|S|B|eV|Wh|mol|bar|rad|[oO]hms?|\u03a9|\u2126)"
    "|dB\\w{0,3}|\xb0[CF]?|deg[CF]?|min|h|sec|pp[mb]|psi|rpm|px|counts?|bits?|a\\.?u\\.?|%)(?:\\^?-?[123]|[\xb2\xb3])?"
)
_UNIT = re.compile(rf"\[[^][]*\]|\((?![\d.,]{{2,}}\))[^()]*\)|(?:1/)?{_SYMBOL}(?:[/*\xb7 ]{_SYMBOL})*")


class Rows(NamedTuple):
    """The cells of a text file or of a sheet, before anything is known about them.

    lines: the text of each row, if there was any. comment: the cells of the last comment above the rows.
    """

    path: Path
    options: FileOptions
    fields: list[list[str]]
    line_numbers: list[int]
    lines: Sequence[str] = ()
    comment: Sequence[str] = ()

    def text(self, row: int) -> str:
        return self.lines[row] if self.lines else " ".join(self.fields[row]).strip()


class TableLayout(NamedTuple):
    """The data start at row `start`, and have `width` columns. `names` is empty without a header."""

    start: int
    width: int
    names: list[str]
    notes: list[str]


def find_layout(given: Rows) -> TableLayout:
    rows = given.fields
    may_have_header = given.options.header is not False
    start = _first_data_row(given)
    start += 0 < start < len(rows) - 1 and may_have_header and _holds_units(*rows[start - 1 : start + 2])
    width = _common_width(given.path, rows[start:], given.line_numbers[start:])
    units = start > 1 and may_have_header and _holds_units(*rows[start - 2 : start + 1])
    above = start - units
    names = _names(rows[above - 1], width) if above and may_have_header else []
    if above and width == 1 and may_have_header:
        names = [given.text(above - 1).strip(' \t,;"')]
    titles = given.line_numbers[: above - bool(names)]
    if not above and given.comment and may_have_header:
        names = _names(list(given.comment), width, exact=True)
    notes = [f"skipped line {number} as a title" for number in titles[:3]]
    notes += [f"skipped line {given.line_numbers[above]} as units"] if units else []
    notes += [f"skipped {len(titles) - 3} more title lines"] if len(titles) > 3 else []
    return TableLayout(start, width, names, notes)


def filled_width(row: list[str]) -> int:
    count = len(row)
    while count and not row[count - 1]:
        count -= 1
    return count


def _common_width(path: Path, body: list[list[str]], line_numbers: list[int]) -> int:
    """Rows that are too short show later as missing values, if their column is used."""
    widths = np.fromiter(map(len, body), np.int64, len(body))
    width = int(np.bincount(widths).argmax()) if len(body) > 2 else int(widths.max())
    for row in np.flatnonzero(widths > width):
        if filled_width(body[row]) > width:
            raise InputError(
                f"{path}, line {line_numbers[row]} has {filled_width(body[row])} fields, and most lines have {width}. "
                "Correct it, or set --delimiter, --decimal or --skip-rows."
            )
    return width


def _names(row: list[str], width: int, *, exact: bool = False) -> list[str]:
    count = filled_width(row)
    if count == width - 1 and len(row) < width and count > 1 and not exact:
        # R leaves out the name of its column of row labels. A padded row may have lost its last name instead.
        return ["", *row]
    return row[:width] if count <= width <= len(row) and (count > 1 or width <= 2) else []


def _holds_units(header: list[str], row: list[str], data: list[str]) -> bool:
    """Say whether a row between a full header and the data gives the unit of each column of numbers, or none."""
    above_numbers = [cell for cell, below in zip(row, data, strict=False) if looks_numeric(below)]
    if len(data) == 1:
        above_numbers = [" ".join(row)]
        row = row[:1]
    known = [bool(_UNIT.fullmatch(cell)) and not vector_entries(cell) for cell in above_numbers]
    others = all(unit or cell in ("", "-", "--", "1") for unit, cell in zip(known, above_numbers, strict=True))
    named = filled_width(header) >= filled_width(data) and (len(data) == 1 or len(header) == len(data))
    # Under a header of several names, a row of dashes without a label says that the columns have no units.
    dashes = len(data) > 1 and set(above_numbers) == {"-"} and set(row) <= {"-", ""}
    return (any(known) or dashes) and others and named and len(row) <= len(data) and not any(map(looks_numeric, header))


def _is_no_reading(row: list[str], width: int) -> bool:
    """Say whether a line above the first numbers stands for a sample, so that it must not pass for a header."""
    cells = [" ".join(row).strip()] if width == 1 else row[:width]
    marked = [
        bool(_NO_READING.fullmatch(cell)) or (width == 1 and bool(_VALUE_ALONE.fullmatch(cell))) for cell in cells
    ]
    return any(marked) and all(mark or MISSING.fullmatch(cell) for mark, cell in zip(marked, cells, strict=True))


def _first_data_row(given: Rows) -> int:
    rows = given.fields
    lines = given.line_numbers
    options = given.options
    tail = rows[len(rows) // 2 :][:200]
    width = max(map(filled_width, tail))
    numeric = [
        column
        for column in range(width)
        if 2 * sum(column < len(row) and looks_numeric(row[column]) for row in tail) >= len(tail)
    ]
    if not numeric:
        # Most of a column may be missing.
        spread = rows[:: 1 + len(rows) // 2000]
        gappy = {at for row in tail for at, cell in enumerate(row) if MISSING.fullmatch(cell)}
        numeric = sorted({at for row in spread for at, cell in enumerate(row) if at in gappy and looks_numeric(cell)})

    def is_data(row: list[str]) -> bool:
        cells = [row[column] for column in numeric if column < len(row)]
        if any(looks_numeric(cell) or _MISTYPED.fullmatch(cell) for cell in cells):
            words = sum(bool(cell) and not looks_numeric(cell) for cell in row)
            return not words or filled_width(row) == width or len(row) == len(tail[0])
        return (
            bool(cells)
            and all(map(MISSING.fullmatch, cells))
            and (filled_width(row) != 1 or bool(MISSING.fullmatch(row[0])))
        )

    def is_header(row: list[str]) -> bool:
        return filled_width(row) >= width and not is_data(row)

    def has_words(row: list[str]) -> bool:
        return any(cell and not looks_numeric(cell) and not _MISTYPED.fullmatch(cell) for cell in row)

    head = rows[:_MOST_TITLE_LINES]
    start = next((index for index, row in enumerate(head) if is_data(row)), None)
    if start is None:
        raise InputError(
            f"{given.path} has no rows of numbers: line {lines[0]} is {given.text(0)[:40]!r}. "
            "Check the file, or set --delimiter or --skip-rows."
        )
    # A title can hold a number, as in "Run 3". It is known by the header that follows it.
    for index in range(start, len(head) - 1):
        if (any(head[index]) and not has_words(head[index])) or (
            is_data(head[index]) and len(numeric) < width and index > start + 2
        ):
            break
        if is_header(head[index]) and is_data(head[index + 1]):
            start = index + 1
            break
    if start > 1 and is_header(head[start - 2]) and lines[start - 1] == lines[start - 2] + 1:
        # Under a full header, a line with a gap or a number in it is a damaged first row, not a second header.
        suspect = head[start - 1]
        numbered = any(re.search(r"\d[.,]\d" if width == 1 else r"(?:^|\s)[-+]?\d[\d.,]*$", cell) for cell in suspect)
        # So is a word under a lone word in small letters, which is a column's name and no title.
        unread = width == 1 and len(head[start - 2]) == 1 and head[start - 2][0][:1].islower()
        damaged = numbered or unread or 0 < filled_width(suspect) < width
        start -= any(head[start - 2]) and damaged and not _holds_units(head[start - 2], suspect, head[start])
    while start and options.header is not True and _is_no_reading(head[start - 1], width):
        start -= 1
    if options.header is not None:
        return start + (options.header and start == 0 and len(rows) > 1)
    return start + _is_numbered_header(given, start, has_header=start > 0 and is_header(rows[start - 1]))


def _counts_up(cells: Sequence[str], least: int) -> bool:
    """Say whether these are whole numbers that rise as labels do: from 0 or 1, as years, or in `least` equal steps."""
    if len(cells) < 2 or not all(re.fullmatch(r"-?\d{1,9}", cell) for cell in cells):
        return False
    first = int(cells[0])
    steps = set(np.diff(list(map(int, cells))).tolist())
    return (
        len(steps) == 1
        and min(steps) > 0
        and (len(cells) > least or (steps == {1} and (first in (0, 1) or 1900 < first < 2100)))
    )


def _is_margin_name(name: str, across: str) -> bool:
    """In any language, the row of totals and the column of totals have one name."""
    return bool(MARGIN.fullmatch(name)) or (name == across and not looks_numeric(name))


def _is_numbered_header(given: Rows, start: int, has_header: bool) -> bool:
    """Recognise column labels that are numbers, as pandas writes them for an array or a cross-table."""
    options = given.options
    first, *below = given.fields[start : start + 1000]
    if not below or len(first) != len(below[0]):
        return False
    counting = [str(number) for number in range(len(first))]
    if len(first) > 1 and INDEX_NAME.fullmatch(first[0]) and all(row[0] for row in below):
        return first[1:] == counting[:-1] or (options.is_matrix and all(first[1:]))
    if has_header or len(below) < 2:
        return False
    whole = any(re.fullmatch(r"[-+]?\d+", cell) for row in below for cell in row)
    named = options.is_matrix and not looks_numeric(first[0])
    labels = first[1 : -1 if _is_margin_name(first[-1], below[-1][0]) else None]
    if (
        named
        and (len(labels) < len(first) - 1 or all(looks_numeric(row[0]) for row in below[:-1]))
        and all(map(looks_numeric, labels))
    ):
        # A word where the rows below have a number cannot be data.
        return True
    if (first == counting and not whole) or (
        named and (options.expect == "joint" or not whole) and _counts_up(labels, 2)
    ):
        raise InputError(
            f"{given.path}, line {given.line_numbers[start]}: {given.text(start)[:40]!r} is ambiguous: numbered "
            "columns, as pandas writes them, or the first row of data. Add --header or --no-header."
        )
    return False


def has_row_labels(path: Path, names: Sequence[str], columns: Sequence[Any], options: FileOptions) -> bool:
    """Say whether a table's first column labels its rows, although it may hold numbers."""
    if options.row_labels is not None:
        return options.row_labels
    if not names or INDEX_NAME.fullmatch(names[0]):
        return bool(names)
    name, *others = names
    if not options.is_matrix or len(others) < 2 or not any(map(looks_numeric, columns[0])):
        return False
    cells, *rest = columns
    over_numbers = not looks_numeric(name) and all(map(looks_numeric, others))
    if over_numbers or _is_margin_name(cells[-1], others[-1]) or "\\" in name:
        return True
    rising = len(cells) > 5 and all(cell.isdigit() for cell in cells) and (np.diff(list(map(float, cells))) > 0).all()
    # Distances count up in their first column too. That is labels if the rest is square, with 0 on its diagonal.
    diagonal = (str(column[row]).strip("0.,") for row, column in enumerate(rest))
    square = len(cells) == len(rest) and not any(diagonal)
    if (options.expect == "joint" and rising) or (_counts_up(cells, 2) and (options.expect == "joint" or square)):
        raise InputError(
            f"{path}: the column {name!r} is ambiguous: labels of the rows, or data. "
            "Add --row-labels or --no-row-labels."
        )
    return False


def hashed_rows(rows: Rows, hashed: Rows) -> list[int]:
    """Return which lines that start with # are rows whose label does, such as #ff0000, and not comments."""
    options = rows.options
    if options.hash_labels is False:
        return []

    def pattern(row: list[str]) -> list[bool]:
        return [looks_numeric(cell) for cell in row[: filled_width(row)]]

    last = [pattern(row) for row in rows.fields[:-21:-1]]
    usual = max(last, key=last.count, default=[])
    if len(rows.fields) < 2 and not any(usual):
        # There is at most a header.
        usual = pattern(hashed.fields[-1])
    if len(usual) < 2 or usual[0] or not (any(usual) or options.expect == "pairs"):
        return []
    alike = [at for at, row in enumerate(hashed.fields) if re.match(r"#[^\s#]", row[0]) and pattern(row) == usual]
    alike = [at for at in alike if not MARGIN.fullmatch(hashed.fields[at][0][1:])]
    doubtful = [at for at in alike if not _HASH_LABEL.match(hashed.text(at))]
    if not any(usual):
        # Above pairs of words, it is a header.
        doubtful = [at for at in doubtful if rows.fields and hashed.line_numbers[at] > rows.line_numbers[0]]
        alike = [at for at in alike if at in doubtful or _HASH_LABEL.match(hashed.text(at))]
    if options.hash_labels or not doubtful or len(alike) > len(rows.fields):
        return alike
    if options.expect in ("", "columns"):
        # Among samples and codecs, that is how people set a row aside.
        return [at for at in alike if at not in doubtful]
    raise InputError(
        f"{rows.path}, line {hashed.line_numbers[doubtful[0]]}: {hashed.text(doubtful[0])[:40]!r} is ambiguous: a "
        "comment, or a row whose label starts with #. Add --hash-labels or --hash-comments."
    )


def margins(values: np.ndarray, last_row: str, last_column: str, is_joint: bool) -> tuple[bool, bool]:
    """Say whether the last row, and the last column, of a matrix hold the totals of the others.

    One does if its label and its values both say so. Shares that were taken by row or by column leave a margin whose
    values are means.
    """

    def sums(table: np.ndarray) -> bool:
        return len(table) > 2 and bool(np.allclose(table[-1], table[:-1].sum(axis=0), rtol=1e-2, atol=0))

    def means(table: np.ndarray) -> bool:
        return is_joint and len(table) > 2 and bool(np.allclose(table.sum(axis=1), 1, atol=0.02))

    paired = bool(last_row) and last_row == last_column and sums(values) and sums(values.T)
    row, column = (
        paired or (bool(MARGIN.fullmatch(label)) and (sums(table) or means(table)))
        for label, table in ((last_row, values), (last_column, values.T))
    )
    return row, column


def pairs_without_index(rows: Rows) -> Rows:
    """Leave out the row numbers that pandas and R write under an empty name, where two columns of words remain."""
    first, *body = rows.fields
    numbered = len(first) == 3 and not first[0] and all(len(row) == 3 and row[0].isdigit() for row in body)
    is_index = numbered and len({tuple(row[1:]) for row in body}) <= len(body) / 2
    return rows._replace(fields=[row[1:] for row in rows.fields]) if is_index else rows


def has_header_of_words(rows: Rows) -> bool:
    """A name occurs nowhere else in its column, and a label nearly always does."""
    if rows.options.header is not None:
        return rows.options.header
    seen = Counter(cell for row in rows.fields for cell in enumerate(row))
    lonely = [all(seen[cell] == 1 or not cell[1] for cell in enumerate(row)) for row in rows.fields]
    if not lonely[0] or all(map(looks_numeric, filter(None, rows.fields[0]))):
        return False
    # Above a column of numbers, a word can only be a name.
    above_numbers = len(lonely) > 1 and any(map(looks_numeric, rows.fields[1]))
    if not above_numbers and (lonely[1:2] != [False] or sum(lonely[1:]) > len(lonely) / 5):
        raise InputError(
            f"{rows.path}, line {rows.line_numbers[0]} may be a title, a header or a pair of rare labels. "
            "Add --skip-rows N, --header or --no-header."
        )
    return True


def has_header_of_names(rows: Rows) -> bool:
    """For rows that are a name and then any count of numbers."""
    name, *rest = rows.fields[0]
    words = not name or not all(map(looks_numeric, filter(None, rest)))
    return words if rows.options.header is None else rows.options.header
