"""What the user has settled about a file."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from largecommot.base.checks import holds_reals
from largecommot.base.errors import InputError
from largecommot.base.extras import optional

DELIMITERS = {"comma": ",", "semicolon": ";", "tab": "\t", "\\t": "\t", "space": " ", "pipe": "|"}
_SMALL_TYPES = ("bfloat16", "float8_", "float6_", "float4_", "int2", "int4", "uint2", "uint4")


@dataclass(frozen=True)
class FileOptions:
    """The first fields are the keywords of `read`. The rest are set by the readers.

    expect: "matrix", "joint" (a matrix of counts), "vector", "columns" (several), "pairs" (of labels) or "". It
        breaks ties.
    flags: those that advice may name, because the command has them and they apply to this file.
    """

    delimiter: str | None = None
    decimal: str | None = None
    header: bool | None = None
    skip_rows: int = 0
    row_labels: bool | None = None
    hash_labels: bool | None = None
    skip_missing: bool = False
    dtype: Any = None
    shape: Any = None
    expect: str = ""
    flags: tuple[str, ...] = ("--columns", "--decimal", "--skip-rows")
    found_delimiter: str = ","

    def __post_init__(self) -> None:
        delimiter = DELIMITERS.get((self.delimiter or "").lower(), self.delimiter)
        if delimiter is not None and (len(delimiter) != 1 or delimiter in '"\r\n'):
            raise InputError(f"--delimiter is {delimiter!r}. Give one character, or comma, semicolon, tab or space.")
        decimal = {"point": ".", "comma": ","}.get(self.decimal or "", self.decimal)
        if decimal not in (None, ".", ","):
            raise InputError(f"--decimal is {decimal!r}. Give 'point' or 'comma'.")
        object.__setattr__(self, "delimiter", delimiter)
        object.__setattr__(self, "decimal", decimal)
        object.__setattr__(self, "dtype", None if self.dtype is None else _checked_dtype(self.dtype))
        object.__setattr__(self, "shape", None if self.shape is None else _checked_shape(self.shape))

    @property
    def is_matrix(self) -> bool:
        return self.expect in ("matrix", "joint")

    @property
    def of_samples(self) -> bool:
        """Only samples can be left out."""
        return "--skip-missing" in self.flags

    @property
    def skips_missing(self) -> bool:
        return self.skip_missing and self.of_samples


KEYWORDS = [field.name for field in fields(FileOptions) if field.name not in ("expect", "flags", "found_delimiter")]


def _checked_dtype(given: Any) -> np.dtype:
    if isinstance(given, str) and given.startswith(_SMALL_TYPES):
        # The import teaches NumPy their names.
        optional("ml_dtypes", f"The type {given}")
    try:
        # NumPy's own f16 has 16 bytes, and people mean bits.
        dtype = np.dtype(re.sub(r"^f(16|32|64)$", r"float\1", given) if isinstance(given, str) else given)
    except (TypeError, ValueError, SyntaxError):
        dtype = None
    if dtype is None or not holds_reals(dtype):
        raise InputError(f"--dtype is {given!r}. Give a type such as float32, int16 or, if it is big-endian, '>f4'.")
    # NumPy would forget that the byte order was stated.
    return dtype.newbyteorder("<") if str(given).startswith("<") else dtype


def _checked_shape(given: Any) -> tuple[int, ...]:
    text = ",".join(map(str, np.ravel(given)))
    sizes = re.split(r"\s*[,xX\xd7 ]\s*", text.strip("()[], "))
    if not all(re.fullmatch(r"-1|[1-9][0-9]{0,17}", size) for size in sizes) or sizes.count("-1") > 1:
        raise InputError(f"--shape is {text!r}. Give the lengths, slowest first, such as 100,500,500. One may be -1.")
    return tuple(map(int, sizes))


def file_options(given: Mapping[str, Any]) -> FileOptions:
    """Take the keywords that the public readers pass on."""
    for name in given.keys() - set(KEYWORDS):
        raise InputError(f"There is no option {name!r}. Those for files are: {', '.join(KEYWORDS)}.")
    return FileOptions(**given)
