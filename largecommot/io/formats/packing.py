"""What stored numbers mean under the CF conventions: their scale, their offset, and which are missing."""

import threading
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from largecommot.base.errors import InputError
from largecommot.base.extras import optional
from largecommot.cluster.chunked_arrays import unmasked
from largecommot.io.entries import Sliceable

_SCALING = ("scale_factor", "add_offset")
_MARKS = ("_FillValue", "missing_value")
_RANGES = ("valid_range", "valid_min", "valid_max")
# The netCDF library must not run in two threads at once.
_NETCDF_LOCK = threading.Lock()


def unpacked(path: Path, stored: Any, attributes: Mapping[str, Any], variable: str = "") -> Sliceable:
    """`stored` gives the raw numbers where it is sliced. `variable` is its place, if the file is netCDF."""
    dtype = np.dtype(stored.dtype).newbyteorder("=")
    own = {
        name: np.ravel(attributes[name]) for name in (*_SCALING, *_MARKS, *_RANGES, "_Unsigned") if name in attributes
    }
    # The conventions ask for the variable's own type here, and netCDF4 would ignore or misplace any other.
    is_conventional = all(own[name].dtype.str[1:] == dtype.str[1:] for name in (*_MARKS, *_RANGES) if name in own)

    def read(box: tuple[slice, ...]) -> np.ndarray:
        if dtype.kind not in "iuf" or not (own or variable):
            return np.asarray(stored[box])
        _require_numbers(path, own)
        if variable and is_conventional:
            return _by_netcdf4(path, variable, box)
        if variable and dtype.itemsize > 1:
            own.setdefault("_FillValue", np.array([optional("netCDF4", path).default_fillvals[dtype.str[1:]]], dtype))
        return _by_xarray(path, np.asarray(stored[box], dtype), own)

    declares_missing = bool(variable or own.keys() & {*_MARKS, *_RANGES})
    return Sliceable(read, dtype, getattr(stored, "chunks", None), declares_missing)


def _require_numbers(path: Path, attributes: dict[str, np.ndarray]) -> None:
    for name, value in attributes.items():
        count = {"valid_range": 2, "missing_value": value.size}.get(name, 1)
        if name != "_Unsigned" and (value.dtype.kind not in "iuf" or value.size != count):
            raise InputError(
                f"{path} has the attribute {name} = {str(value)[:40]}, where {count} number{'s' * (count > 1)} must "
                "stand. So the meaning of its values is unclear. Correct or delete the attribute."
            )


def _by_netcdf4(path: Path, variable: str, box: tuple[slice, ...]) -> np.ndarray:
    with _NETCDF_LOCK, optional("netCDF4", path).Dataset(path.absolute()) as file:
        return unmasked(np.ma.asarray(file[variable][box or ...]))


def _by_xarray(path: Path, raw: np.ndarray, attributes: dict[str, np.ndarray]) -> np.ndarray:
    """xarray only scales. It has no valid ranges, and its masking makes floats of all whole numbers."""
    xarray = optional("xarray", path)
    as_stored = partial(np.asarray, dtype=raw.dtype if raw.dtype.kind == "f" else None)
    low, high = attributes.get(
        "valid_range", (attributes.get("valid_min", -np.inf), attributes.get("valid_max", np.inf))
    )
    marks = [as_stored(attributes[name]) for name in _MARKS if name in attributes]
    missing = np.isin(raw, np.concatenate(marks)) if marks else np.zeros(raw.shape, bool)
    is_unsigned = "true" in str(attributes.get("_Unsigned")).lower() or (raw.dtype == np.int8 and 127 < high < 256)
    if is_unsigned and raw.dtype.kind == "i":
        signed = raw.dtype
        raw = raw.view(f"u{raw.itemsize}")
        low, high = (
            np.asarray(end).astype(raw.dtype) if getattr(end, "dtype", None) == signed else end for end in (low, high)
        )
    scaling = {name: attributes[name][0] for name in _SCALING if name in attributes}
    # Some writers state the range of the unpacked values, in another type.
    if not (scaling and raw.dtype.kind != "f" and np.asarray(low).dtype.kind == np.asarray(high).dtype.kind == "f"):
        missing |= (raw < as_stored(low)) | (raw > as_stored(high))
    values = xarray.decode_cf(xarray.Dataset({"own": ("entry", raw.ravel(), scaling)}))["own"].to_numpy()
    return unmasked(np.ma.array(values.reshape(raw.shape), mask=missing))
