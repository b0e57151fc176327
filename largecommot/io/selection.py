"""Which part of a file to use."""

import re
from typing import Any, NamedTuple

import numpy as np

from largecommot.base.errors import InputError
from largecommot.core.sources.blocks import Block


class Selection(NamedTuple):
    """Which part of a file to use. Columns are names in any letter case, or numbers from 0.

    `opened` is what `open_file` gave, where many sources share a file. With `labels`, values are only told apart.
    """

    key: str | None = None
    columns: str | tuple[int, ...] | None = None
    weights_column: str | None = None
    flatten: bool = False
    key_flag: str = "--key"
    block: Block | None = None
    opened: tuple[Any, str] | None = None
    labels: bool = False


def parse_block(given: Any) -> Block | None:
    """Take a length, several, or text such as 8x8."""
    if given is None:
        return None
    text = "x".join(map(str, np.ravel(given)))
    sides = [side.strip() for side in re.split("[xX\xd7]", text)]
    if not all(re.fullmatch("[1-9][0-9]{0,8}", side) for side in sides):
        raise InputError(f"--block is {text!r}. Give a length such as 16, or a patch such as 8x8 or 4x4x4.")
    return tuple(map(int, sides)) if len(sides) > 1 else int(sides[0])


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


def choose_columns(origin: str, names: list[str], count: int, selection: Selection) -> tuple[list[int], list[int]]:
    """Return the columns of values, and the column of weights if there is one."""
    weights = (
        [_column_number(origin, names, count, selection.weights_column.strip())] if selection.weights_column else []
    )
    if selection.columns is None:
        return [column for column in range(count) if column not in weights], weights
    if isinstance(selection.columns, tuple):
        return list(selection.columns), weights
    return [_column_number(origin, names, count, name.strip()) for name in selection.columns.split(",")], weights
