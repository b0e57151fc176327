"""Units, and results as rows of text."""

import csv
import html
import io
import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from largecommot.base.errors import InputError

NATS_PER_BIT = math.log(2)
# The end of a curve on a default grid is within this many dB of the variance.
_HAIR_DB = 0.02
Table = Mapping[str, Sequence[Any] | Any]


def nats_per(unit: str) -> float:
    if unit not in ("bits", "nats"):
        raise InputError(f"unit is {unit!r}. Use 'bits' or 'nats'.")
    return NATS_PER_BIT if unit == "bits" else 1.0


def in_unit(unit: str, count: int = 1, **nats: Any) -> dict[str, Any]:
    """Return columns that are given in nats, in this unit, named for it, and divided among `count` coordinates."""
    return {f"{name}_{unit}": np.divide(values, nats_per(unit) * count) for name, values in nats.items()}


def outcome_columns(status: Any, reason: Any) -> dict[str, Any]:
    """Return a table's last columns. It has reasons only if some row needs one."""
    return {"status": status} | ({"reason": reason} if any(reason) else {})


def printable(text: str) -> str:
    """Replace control characters, which could move a terminal's cursor or break a file's lines."""
    return re.sub("[\\x00-\\x1f\\x7f-\\x9f\\u2028-\\u202e\\u2066-\\u2069\\ud800-\\udfff\\ufffe\\uffff]", " ", text)


def _cell(value: Any) -> str:
    if value is None:
        return ""
    if isinstance(value, str):
        text = printable(value)
        # A spreadsheet runs a cell that starts like this as a formula, unless it is a plain number.
        is_formula = text.lstrip().startswith(("=", "+", "-", "@")) and not re.fullmatch(r"-[0-9]+\.?[0-9]*", text)
        return "'" + text if is_formula else text
    return repr(float(value)) if isinstance(value, float) else str(value)


def csv_text(columns: Table) -> str:
    """Return CSV with numbers at full precision."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(map(_cell, columns))
    writer.writerows(map(_cell, row) for row in zip(*columns.values(), strict=True))
    return text.getvalue()


def short(value: Any) -> str:
    return f"{value:.8g}" if isinstance(value, float) else "" if value is None else printable(str(value))


def _shown_rows(columns: Table, most_rows: int) -> list[tuple[str, ...]]:
    """Return the header and the rows as text, without the middle of a long table."""
    count = len(next(iter(columns.values())))
    half = most_rows // 2
    rows = range(count) if count <= most_rows else [*range(half), -1, *range(count - half, count)]
    body = (tuple("..." if row < 0 else short(cells[row]) for cells in columns.values()) for row in rows)
    return [tuple(map(printable, columns)), *body]


def plain_table(columns: Table, most_rows: int = 30) -> str:
    rows = _shown_rows(columns, most_rows)
    widths = [max(map(len, cells)) for cells in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.rjust, row, widths)) for row in rows)


def html_table(columns: Table, title: str, remarks: Sequence[str]) -> str:
    """Users' text is escaped, and the classes keep Jupyter from reading dollar signs in it as mathematics."""
    header, *rows = _shown_rows(columns, 30)

    def element(tag: str, text: str) -> str:
        return f"<{tag}>{html.escape(printable(text))}</{tag}>"

    head = "".join(element("th", name) for name in header)
    body = "".join(f"<tr>{''.join(element('td', cell) for cell in row)}</tr>" for row in rows)
    notes = "".join(element("p", remark) for remark in remarks)
    return (
        f'<div class="tex2jax_ignore mathjax_ignore"><p>{element("b", title)}</p>'
        f"<table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>{notes}</div>"
    )


def snr_db(variance: float | None, distortion: Any, end: float | None) -> Any:
    """Return 10 log10(variance / distortion), which is inf at no distortion. The curve's `end` has rate 0."""
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = 10 * np.log10(np.divide(np.nan if variance is None else variance, distortion))
    # A grid has no output at the very mean, so its curve ends a hair beyond the variance. That is 0 dB.
    return np.where((ratio <= 0) & (ratio > -_HAIR_DB) & (distortion <= (math.inf if end is None else end)), 0.0, ratio)
