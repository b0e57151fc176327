"""Arrays that are packed by the CF conventions of netCDF, and read block by block."""

import math
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from largecommot.base.extras import optional
from largecommot.base.resources import require_memory

PACKING = (
    "scale_factor",
    "add_offset",
    "_FillValue",
    "missing_value",
    "_Unsigned",
    "valid_range",
    "valid_min",
    "valid_max",
)
# What netCDF leaves where nothing was written, unless the variable names a fill value of its own.
_DEFAULT_FILLS = {"i2": -32767, "i4": -2147483647, "f4": 9.969209968386869e36, "f8": 9.969209968386869e36}
# The entries that are inflated and unpacked at once.
_BLOCK_ENTRIES = 1 << 22


class Packed:
    """The values that a stored array means, with NaN where they are missing. It is read only where it is sliced."""

    def __init__(
        self, stored: Any, attributes: Mapping[str, Any], chunks: Sequence[int] | None, is_netcdf: bool
    ) -> None:
        self.stored = stored
        self.attributes = {name: _plain(attributes[name]) for name in PACKING if name in attributes}
        self.chunks = chunks
        self.is_netcdf = is_netcdf

    @property
    def declares_missing(self) -> bool:
        return self.is_netcdf or bool(self.attributes.keys() - {"scale_factor", "add_offset", "_Unsigned"})

    def __getitem__(self, box: Any) -> np.ndarray:
        return _decoded(np.asarray(self.stored[box]), self.attributes, self.is_netcdf)

    def whole(self, path: Path) -> np.ndarray:
        shape = self.stored.shape
        step = (self.chunks or [1])[0]
        row = math.prod(shape[1:])
        step *= max(1, _BLOCK_ENTRIES // (step * row))
        item_bytes = 8 if self.attributes else self.stored.dtype.itemsize
        at_once = max(min([step, *shape[:1]]) * row, math.prod(self.chunks or ()))
        require_memory(
            item_bytes * (math.prod(map(float, shape)) + 3.0 * at_once),
            f"The array of shape {shape} in {path}",
            "Use a part of the data, or more memory. `curve` and `solve` read any size, without --block.",
        )
        if not shape:
            return self[()]
        values = None
        for start in range(0, shape[0], step):
            block = self[start : start + step]
            values = np.empty(shape, block.dtype) if values is None else values
            # Whole numbers become floats at the first missing one.
            values = values if np.can_cast(block.dtype, values.dtype) else values.astype(block.dtype)
            values[start : start + step] = block
        assert values is not None
        return values


def _plain(value: Any) -> Any:
    """HDF5 keeps a number as an array of one, and text as bytes."""
    value = np.ravel(value)[0] if np.size(value) == 1 else np.asarray(value)
    return value.decode() if isinstance(value, bytes) else value


def _decoded(raw: np.ndarray, attributes: dict[str, Any], is_netcdf: bool) -> np.ndarray:
    if raw.dtype.kind not in "iuf" or not (attributes or is_netcdf):
        return raw
    xarray = optional("xarray", "An array with packed or missing values")

    # xarray leaves these two kinds of missing value to its caller.
    low, high = attributes.get(
        "valid_range", (attributes.get("valid_min", -np.inf), attributes.get("valid_max", np.inf))
    )
    packed = "scale_factor" in attributes or "add_offset" in attributes
    # Some writers state the range of the unpacked values, in another type.
    ranged = "_Unsigned" not in attributes and not (
        packed and raw.dtype.kind != "f" and all(np.asarray(end).dtype.kind == "f" for end in (low, high))
    )
    missing = (raw < low) | (raw > high) if ranged else np.zeros(raw.shape, bool)
    if is_netcdf and "_FillValue" not in attributes and raw.dtype.str[1:] in _DEFAULT_FILLS:
        missing |= raw == raw.dtype.type(_DEFAULT_FILLS[raw.dtype.str[1:]])
    if not packed and not any(np.isin(raw, attributes.get(name, ())).any() for name in ("_FillValue", "missing_value")):
        # Whole numbers stay whole.
        attributes = {name: value for name, value in attributes.items() if name == "_Unsigned"}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", xarray.SerializationWarning)
        values = xarray.decode_cf(xarray.Dataset({"values": ("entry", raw.ravel(), attributes)}))["values"].to_numpy()
    values = values.reshape(raw.shape)
    return np.where(missing, np.nan, values) if missing.any() else values
