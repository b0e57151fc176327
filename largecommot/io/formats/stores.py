"""Classic netCDF files, and Zarr stores of versions 2 and 3."""

import base64
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from largecommot.base.extras import optional
from largecommot.io.entries import Entry, Sliceable, empty, not_real, sliceable_entry, unusable, with_coordinates
from largecommot.io.formats.packing import unpacked

_ZARR_MARKS = ("zarr.json", ".zgroup", ".zarray")


def _entry(path: Path, name: str, shape: tuple[int, ...], in_parts: Sliceable, dimensions: Any) -> Entry:
    if in_parts.stored_type.kind not in "biuf":
        return not_real(path, name)
    if 0 in shape:
        return empty(path, name)
    is_coordinate = list(dimensions or ()) == [name.rpartition(".")[2]]
    is_named = bool(dimensions) and all(dimensions)
    return sliceable_entry(path, shape, in_parts, is_secondary=is_coordinate, has_dimensions=is_named)


def list_netcdf(path: Path) -> dict[str, Entry]:
    # netCDF's own library would read zeros beyond the end of a file that was cut. SciPy's notices.
    dataset = optional("xarray", path).open_dataset(path.absolute(), engine="scipy", decode_cf=False, cache=False)
    entries = {
        str(name): _entry(path, str(name), each.shape, unpacked(path, each, each.attrs, str(name)), each.dims)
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
    # Zarr's own fill value is data, such as the zeros of counts, unless xarray wrote the store in version 2.
    if "_ARRAY_DIMENSIONS" in attributes and array.metadata.zarr_format == 2 and array.fill_value is not None:
        attributes["_FillValue"] = array.fill_value
    # JSON has no NaN. Zarr writes it as a word, and xarray writes the bytes of a float64.
    for mark in ("_FillValue", "missing_value"):
        if attributes.get(mark) in ("NaN", "Infinity", "-Infinity"):
            attributes[mark] = float(attributes[mark])
        elif str(attributes.get(mark)).endswith("="):
            attributes[mark] = np.frombuffer(base64.b64decode(attributes[mark]), "<f8")
    given = {name: value for name, value in attributes.items() if value is not None}
    return _entry(path, name, array.shape, unpacked(path, array, given), dimensions)
