"""A joint table of two variables, the pairs of labels that it counts, and samples that are labels."""

import itertools
import unicodedata
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from largecommot.base.errors import InputError
from largecommot.base.resources import require_memory
from largecommot.io.inputs import Loaded, read_matrix, read_rows, short_name
from largecommot.io.options import FileOptions
from largecommot.io.selection import Selection, choose_columns
from largecommot.io.tables.dialect import looks_numeric
from largecommot.io.tables.layout import MARGIN, Rows, filled_width, has_header_of_words, pairs_without_index
from largecommot.io.tables.table import Table


class Joint(NamedTuple):
    counts: Any
    x_labels: list[str]
    y_labels: list[str]
    report: str


def joint_table(path: Path, selection: Selection, pairs: bool | None, text: FileOptions) -> Joint:
    """`pairs` says whether the rows are observations. By default the file must show it."""
    rows = read_rows(path, selection, replace(text, expect="pairs"))
    picked = selection.columns is not None or selection.weights_column is not None
    if picked and pairs is False:
        raise InputError("--columns and --weights-column choose among paired labels. Leave them out with --table.")
    if rows is not None:
        rows = pairs_without_index(rows)
        if pairs or picked or (pairs is None and _holds_pairs(path, rows.fields)):
            return _counted(rows, selection)
    matrix = read_matrix(
        path,
        selection.key,
        options=replace(text, expect="joint"),
        needed="A joint table needs a row for each x and a column for each y.",
        key_flag="--key",
    )
    height, width = matrix.values.shape
    values = matrix.values
    if rows is None and isinstance(values, np.ndarray) and (pairs or picked or (pairs is None and width == 2)):
        fields = [[_plain(repr(float(value))) for value in row] for row in values]
        if pairs or picked or _holds_pairs(path, fields):
            return _counted(Rows(path, replace(text, header=False), fields, list(range(1, height + 1))), selection)
    x_labels, y_labels = (
        list(own or map(str, range(size)))
        for own, size in zip(matrix.labels or (None, None), (height, width), strict=True)
    )
    _refuse_rates(path, values, (x_labels, y_labels))
    return Joint(values, x_labels, y_labels, f"{matrix.report} It is taken as a joint table.")


def _filled(row: list[str]) -> list[str]:
    return row[: filled_width(row)]


def _plain(label: str) -> str:
    """A whole number is one label, however it was written, and so is a word with accents."""
    label = unicodedata.normalize("NFC", label)
    try:
        return str(int(float(label))) if not label.lstrip("-").isdigit() and float(label).is_integer() else label
    except ValueError:
        return label


def _holds_pairs(path: Path, fields: list[list[str]]) -> bool:
    body = [_filled(row) for row in fields[len(fields) > 1 :]]
    if max(map(len, body)) != 2:
        return not any(looks_numeric(field) for row in body[-100:] for field in row)
    if not all(looks_numeric(field) for row in body for field in row):
        return True
    if not all(_plain(field).lstrip("-").isdigit() for row in body for field in row):
        return False
    distinct = len(set(map(tuple, body)))
    if len(body) >= 20 and distinct <= len(body) / 2 and len({row[-1] for row in body}) <= len(body) / 5:
        return True
    if len(body) < 20 or distinct > 0.9 * len(body):
        return False
    raise InputError(
        f"{path} has two columns of whole numbers: counts for two labels, or pairs. Add --table or --pairs."
    )


def _counted(rows: Rows, selection: Selection) -> Joint:
    path = rows.path
    first = rows.fields[0]
    width = max(map(filled_width, rows.fields))
    header = has_header_of_words(rows)
    chosen, weighing = choose_columns(str(path), first if header else [], width, selection)
    if len(chosen) != 2:
        raise InputError(
            f"{path} has {len(chosen)} columns of labels, and pairs need two. Choose them with --columns X,Y."
        )
    if header and len(first) <= max(chosen):
        raise InputError(
            f"{path}, line {rows.line_numbers[0]} does not name both columns of labels. If it is a title, add "
            f"--skip-rows {rows.line_numbers[0]}."
        )
    cells, amounts, left_out = _observations(rows, header, chosen, weighing)
    counts: dict[tuple[str, str], float] = defaultdict(float)
    for (x, y), amount in zip(cells, amounts, strict=True):
        counts[x, y] += amount
    x_places, y_places = (
        {label: place for place, label in enumerate(_in_order({pair[side] for pair in counts}))} for side in (0, 1)
    )
    require_memory(48.0 * len(x_places) * len(y_places), f"The joint table of {path}", "Merge rare labels.")
    table = np.zeros((len(x_places), len(y_places)))
    for (x, y), count in counts.items():
        table[x_places[x], y_places[y]] = count
    named = f"; X is {first[chosen[0]]!r} and Y is {first[chosen[1]]!r}" if header else ""
    sizes = f"{len(x_places)} values of X and {len(y_places)} of Y"
    report = f"Read {path}: {len(cells):,} pairs of labels, with {sizes}{named}."
    report += left_out + "".join(map(_look_alikes, (x_places, y_places)))
    return Joint(table, list(x_places), list(y_places), report)


def read_categories(path: Path, selection: Selection, text: FileOptions) -> Loaded | None:
    """Return samples that are words, or None unless the file is a table and a chosen column has only such."""
    rows = None if selection.block else read_rows(path, selection, replace(text, expect="pairs"))
    if rows is None or all(map(looks_numeric, _filled(rows.fields[-1]) or [""])):
        return None
    header = has_header_of_words(rows)
    names = rows.fields[0] if header else []
    chosen, weighing = choose_columns(str(path), names, max(map(filled_width, rows.fields)), selection)
    chosen = [at for at in chosen if selection.columns is not None or names[at : at + 1] != [""]]
    if all(any(looks_numeric("".join(row[at : at + 1])) for row in rows.fields[header:]) for at in chosen):
        return None
    *above, last = rows.fields
    for label in filter(MARGIN.fullmatch, set(last).difference(*above)):
        raise InputError(
            f"{path}, line {rows.line_numbers[-1]}: {label!r} looks like a row of totals. Delete or move it."
        )
    cells, amounts, left_out = _observations(rows, header, chosen, weighing)
    values = np.array(cells, object).reshape(-1, 1 if selection.flatten else len(chosen))
    weights = amounts.repeat(len(values) // len(cells)) if weighing else None
    report = f"Read {path}: {len(cells):,} rows of categories.{left_out}{_look_alikes(dict.fromkeys(values.flat))}"
    return Loaded(values, report, short_name(path), weights)


def _observations(
    rows: Rows, header: bool, chosen: list[int], weighing: list[int]
) -> tuple[list[list[str]], np.ndarray, str]:
    """Return the chosen labels of each row, its count, and a sentence on the rows that were left out."""
    path = rows.path
    body = rows.fields[header:]
    lines = rows.line_numbers[header:]
    whole = [all(place < len(row) and row[place] for place in chosen + weighing) for row in body]
    if not all(whole) and not (rows.options.skip_missing and any(whole)):
        raise InputError(
            f"{path}, line {lines[whole.index(False)]}: a value is missing. Fill it in, delete the line, or add "
            "--skip-missing."
        )
    body = list(itertools.compress(body, whole))
    lines = list(itertools.compress(lines, whole))
    amounts = np.ones(len(body))
    if weighing:
        amounts = Table(path, rows.options, [], [[row[weighing[0]] for row in body]], lines, []).numbers([0])[:, 0]
    for row in np.flatnonzero(amounts < 0):
        raise InputError(f"{path}, line {lines[row]}: {amounts[row]:g} is not a count. Give a number from 0 up.")
    left_out = f" Left out {whole.count(False):,} with a missing value." * (not all(whole))
    return [[_plain(row[at]) for at in chosen] for row in body], amounts, left_out


def _refuse_rates(path: Path, values: Any, labels: tuple[list[str], list[str]]) -> None:
    """A report of a classifier often ends its counts with a column or a row of error rates."""
    if not isinstance(values, np.ndarray) or min(values.shape) < 2 or values[:-1, :-1].max() <= 1:
        return
    is_whole = values % 1 == 0
    for side, last, own, other in (("row", is_whole[-1, :-1], *labels), ("column", is_whole[:-1, -1], *labels[::-1])):
        if is_whole[:-1, :-1].all() and not last.all() and not looks_numeric(own[-1]) and own[-1] not in other:
            raise InputError(
                f"{path} holds whole counts, apart from its last {side}, {own[-1]!r}. If that has rates or shares, "
                "delete it. If it has counts too, multiply the table so that all are whole."
            )


def _look_alikes(labels: Iterable[str]) -> str:
    first: dict[str, str] = {}
    for label in labels:
        if (other := first.setdefault(unicodedata.normalize("NFKC", label).casefold().rstrip("."), label)) != label:
            return f" {other!r} and {label!r} count as different labels."
    return ""


def _in_order(labels: set[str]) -> list[str]:
    return sorted(labels, key=lambda label: (len(label) if label.isdigit() else 99, label))
