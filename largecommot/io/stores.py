"""Classic netCDF files, and Zarr stores of versions 2 and 3."""

import base64
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from largecommot.base.extras import optional
from largecommot.io.entries import Entry, empty, unusable, with_coordinates
from largecommot.io.packing import Packed

_ZARR_MARKS = ("zarr.json", ".zgroup", ".zarray")


def _entry(path: Path, name: str, packed: Packed, dimensions: Any) -> Entry:
    stored = packed.stored
    if np.dtype(stored.dtype).kind not in "biuf":
        return unusable(path, name, "no array of real numbers", "Save real numbers; split complex ones in two columns.")
    if 0 in stored.shape:
        return empty(path, name)
    return Entry(
        stored.shape,
        partial(packed.whole, path),
        is_coordinate=list(dimensions or ()) == [name.rpartition(".")[2]],
        open=lambda: packed,
        has_dimensions=bool(dimensions) and all(dimensions),
        declares_missing=packed.declares_missing,
    )


def list_netcdf(path: Path) -> dict[str, Entry]:
    xarray = optional("xarray", path)

    dataset = xarray.open_dataset(path.absolute(), engine="scipy", decode_cf=False, cache=False)
    entries = {
        str(name): _entry(path, str(name), Packed(each, each.attrs, None, is_netcdf=True), each.dims)
        for name, each in dataset.variables.items()
    }
    return with_coordinates(entries, [dataset.attrs, *(each.attrs for each in dataset.variables.values())])


def is_zarr(path: Path) -> bool:
    return path.is_dir() and any((path / mark).is_file() for mark in _ZARR_MARKS)


def list_zarr(path: Path) -> dict[str, Entry]:
    zarr = optional("zarr", path)
    # Given a name, zarr would open a network address too.
    store = zarr.storage.LocalStore(path, read_only=True)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        is_array = (path / ".zarray").is_file() or isinstance(zarr.open(store, mode="r"), zarr.Array)
        if is_array:
            return {"": _zarr_entry(path, "The array", zarr.open_array(store, mode="r"))}
        members = zarr.open_group(store, mode="r", use_consolidated=False).members(max_depth=None)
    arrays = {name.replace("/", "."): each for name, each in members if isinstance(each, zarr.Array)}
    entries = {name: _zarr_entry(path, name, arrays[name]) for name in sorted(arrays)}
    return with_coordinates(entries, (each.attrs for each in arrays.values()))


def _zarr_entry(path: Path, name: str, array: Any) -> Entry:
    described = array.metadata.to_dict()
    if "pickle" in str([described.get(part) for part in ("filters", "compressor", "codecs")]).lower():
        return unusable(path, name, "a pickle, which could run code and is never opened", "Save it as plain numbers.")
    attributes = dict(array.attrs)
    dimensions = attributes.get("_ARRAY_DIMENSIONS", described.get("dimension_names"))
    # Zarr's own fill value is data, such as the zeros of counts, unless xarray wrote the store.
    if "_ARRAY_DIMENSIONS" in attributes and array.fill_value is not None:
        attributes["_FillValue"] = array.fill_value
    elif isinstance(fill := attributes.get("_FillValue"), str):
        # JSON has no NaN, so in version 3 xarray writes the bytes of a float64.
        attributes["_FillValue"] = np.frombuffer(base64.b64decode(fill), "<f8")[0]
    return _entry(path, name, Packed(array, attributes, array.chunks, is_netcdf=False), dimensions)
