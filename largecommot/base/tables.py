"""Units, and results as rows of text."""

import csv
import io
import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from largecommot.base.errors import InputError

NATS_PER_BIT = math.log(2)
_HAIR_DB = 0.02
Table = Mapping[str, Sequence[Any] | Any]


def nats_per(unit: str) -> float:
    if unit not in ("bits", "nats"):
        raise InputError(f"unit is {unit!r}. Use 'bits' or 'nats'.")
    return NATS_PER_BIT if unit == "bits" else 1.0


def printable(text: str) -> str:
    """Replace control characters, which could move a terminal's cursor or break a file's lines."""
    return re.sub("[\\x00-\\x1f\\x7f-\\x9f\\u2028-\\u202e\\u2066-\\u2069\\ud800-\\udfff\\ufffe\\uffff]", " ", text)


def _cell(value: Any) -> str:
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
    return f"{value:.8g}" if isinstance(value, float) else printable(str(value))


def plain_table(columns: Table, most_rows: int = 30) -> str:
    cells = [[name, *map(short, values)] for name, values in columns.items()]
    if len(cells[0]) > most_rows + 1:
        cells = [[*column[: most_rows // 2 + 1], "...", *column[-most_rows // 2 :]] for column in cells]
    padded = [[cell.rjust(max(map(len, column))) for cell in column] for column in cells]
    return "\n".join("  ".join(row) for row in zip(*padded, strict=True))


def to_json(value: Any) -> Any:
    """Return a value that strict JSON can hold: infinities become "inf" and "-inf", and NaN becomes null."""
    if isinstance(value, float):
        return value if math.isfinite(value) else None if math.isnan(value) else str(float(value))
    if isinstance(value, np.ndarray):
        return to_json(value.tolist())
    if isinstance(value, (str, int)):
        return value
    if isinstance(value, Mapping):
        return {key: to_json(item) for key, item in value.items()}
    return [to_json(item) for item in value] if isinstance(value, list | tuple) else value


def from_json(number: Any) -> float:
    return math.nan if number is None else float(number)


def snr_db(variance: float | None, distortion: Any, end: float | None) -> Any:
    """Return 10 log10(variance / distortion), which is inf at no distortion. The curve's `end` has rate 0."""
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = 10 * np.log10(np.divide(np.nan if variance is None else variance, distortion))
    # A grid has no output at the very mean, so its curve ends a hair beyond the variance. That is 0 dB.
    return np.where((ratio <= 0) & (ratio > -_HAIR_DB) & (distortion <= (math.inf if end is None else end)), 0.0, ratio)
