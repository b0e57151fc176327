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


def read_raw(path: Path, options: FileOptions) -> np.ndarray:
    suffix = path.suffix.lower()
    size = path.stat().st_size
    if suffix in _VECTOR_TYPES:
        return _vectors(path, np.dtype(_VECTOR_TYPES[suffix]), size)
    dtype = np.dtype(_PLAIN_TYPES[suffix] if options.dtype is None else options.dtype)
    shape = options.shape or (-1,)
    whole = abs(math.prod(shape)) * dtype.itemsize
    if size % whole or (-1 not in shape and size != whole):
        needs = f"a multiple of {whole:,}" if -1 in shape else f"{whole:,}"
        raise InputError(
            f"{path} has {size:,} bytes, and {dtype.name} of shape {shape} needs {needs}. Check --dtype and --shape, "
            "and that the file has no header and is not cut short."
        )
    return np.asarray(np.memmap(path, dtype, "r")).reshape(shape)


def _vectors(path: Path, dtype: np.dtype, size: int) -> np.ndarray:
    length = int(np.fromfile(path, "<i4", 1)[0]) if size >= 4 else 0
    if length > 0 and size % (4 + length * dtype.itemsize) == 0:
        records = np.memmap(path, [("length", "<i4"), ("values", dtype, (length,))], "r")
        if (records["length"] == length).all():
            return np.asarray(records["values"])
    raise InputError(f"{path} is damaged or cut short: it is not whole vectors of one length. Copy it again.")
