"""Numbers with no header, as SZ and zfp take them, and faiss's files of vectors. They are mapped, not loaded."""

import math
from pathlib import Path

import numpy as np

from largecommot.base.errors import InputError
from largecommot.io.options import FileOptions

_PLAIN_TYPES = {".f32": "<f4", ".f64": "<f8", ".d64": "<f8"}
# In these, each vector follows its length as an int32.
_VECTOR_TYPES = {".fvecs": "<f4", ".ivecs": "<i4", ".bvecs": "u1"}
RAW_SUFFIXES = (*_PLAIN_TYPES, *_VECTOR_TYPES)
# So many values or records tell what a file is, if the values differ enough.
_LOOKED_AT = 10_000
_LEAST_DISTINCT = 16
_ABSURD = 1e20
_LEAP = 8


def read_raw(path: Path, options: FileOptions) -> np.ndarray:
    suffix = path.suffix.lower()
    size = path.stat().st_size
    if suffix in _VECTOR_TYPES:
        return _vectors(path, np.dtype(_VECTOR_TYPES[suffix]), size)
    dtype = np.dtype(_PLAIN_TYPES[suffix] if options.dtype is None else options.dtype)
    _refuse_records(path, size)
    shape = options.shape or (-1,)
    whole = abs(math.prod(shape)) * dtype.itemsize
    if size % whole or (-1 not in shape and size != whole):
        needs = f"a multiple of {whole:,}" if -1 in shape else f"{whole:,}"
        raise InputError(
            f"{path} has {size:,} bytes, and {dtype.name} of shape {shape} needs {needs}. Check --dtype and --shape, "
            "and that the file has no header and is not cut short."
        )
    values = np.asarray(np.memmap(path, dtype, "r"))
    is_stated = options.dtype is not None and dtype.byteorder != "="
    if not is_stated and dtype.kind in "iuf" and _looks_swapped(values[len(values) // 2 :][:_LOOKED_AT]):
        raise InputError(
            f"{path} makes far more sense in the other byte order. If it is big-endian, add --dtype "
            f"'>{dtype.str[1:]}'. If it is little-endian all the same, add --dtype '<{dtype.str[1:]}'."
        )
    return values.reshape(shape)


def _looks_swapped(values: np.ndarray) -> bool:
    """Swapped bytes give floats absurd exponents, and turn the small steps of whole numbers into leaps."""
    distinct = np.unique(values)
    if len(distinct) < _LEAST_DISTINCT:
        return False
    if values.dtype.kind != "f":
        own, swapped = (np.abs(np.diff(each.astype(float))).mean() for each in (values, values.byteswap()))
        # Single bytes that were shifted up make as much sense either way.
        return bool(own > _LEAP * swapped and np.ptp(values.byteswap().astype(float)) > 255)
    with np.errstate(invalid="ignore"):
        sizes = np.abs([distinct, distinct.byteswap()], dtype=float)
    own, swapped = 1 - ((sizes > 1 / _ABSURD) & (sizes < _ABSURD) | (sizes == 0)).mean(axis=1)
    return bool(own > 0.25 and swapped < 0.1)


def _refuse_records(path: Path, size: int) -> None:
    """Fortran writes each record between two copies of its length."""
    content = np.memmap(path, np.uint8, "r")
    for order in ("little", "big"):
        place = 0
        for _ in range(_LOOKED_AT):
            marker = content[place : place + 4].tobytes()
            length = int.from_bytes(marker, order)
            if not length or content[place + 4 + length :][:4].tobytes() != marker:
                break
            place += length + 8
        else:
            place = size
        # A constant array of int32 has that form too.
        if place == size and (content[4:] != content[:-4]).any():
            raise InputError(
                f"{path} has the record markers of a sequential Fortran file, which --dtype would take for numbers. "
                "Write it with access='stream', or read it with scipy.io.FortranFile and save it as .npy."
            )


def _vectors(path: Path, dtype: np.dtype, size: int) -> np.ndarray:
    length = int(np.fromfile(path, "<i4", 1)[0]) if size >= 4 else 0
    if length > 0 and size % (4 + length * dtype.itemsize) == 0:
        records = np.memmap(path, [("length", "<i4"), ("values", dtype, (length,))], "r")
        if (records["length"] == length).all():
            return np.asarray(records["values"])
    raise InputError(f"{path} is damaged or cut short: it is not whole vectors of one length. Copy it again.")
