"""Delimited text whose fields may all be words, such as names and labels."""

import math
from pathlib import Path
from typing import NamedTuple

from largecommot.files.dialect import TextOptions, find_decimal, parse_numbers
from largecommot.files.text import split_text


class Rows(NamedTuple):
    path: Path
    options: TextOptions
    fields: list[list[str]]
    line_numbers: list[int]

    def numbers(self) -> list[list[float | None]]:
        """Return the filled fields after each row's first, with None for each that is no number."""
        rests = [[field for field in row[1:] if field] for row in self.fields]
        cells = ((line, field) for line, rest in zip(self.line_numbers, rests, strict=True) for field in rest)
        decimal = find_decimal(self.path, [cells], self.options)
        return [[None if math.isnan(value) else value for value in parse_numbers(rest, decimal)] for rest in rests]


def read_fields(path: Path, options: TextOptions) -> Rows:
    lines, fields, _, _ = split_text(path, options)
    return Rows(path, options, fields, [line.number for line in lines])
