"""HDF5 files, among them netCDF-4 and MATLAB 7.3. One odd dataset never costs the rest."""

import contextlib
from pathlib import Path
from typing import Any

import numpy as np

from largecommot.base.errors import InputError
from largecommot.base.extras import optional
from largecommot.io.entries import Entry, empty, unusable, with_coordinates
from largecommot.io.matlab import CONVERT, NUMBER_CLASSES
from largecommot.io.packing import PACKING, Packed

# netCDF gives a dimension without a variable a dataset of this name, which holds nothing.
_BARE_DIMENSION = b"This is a netCDF dimension but not a netCDF variable"


def is_hdf5(path: Path) -> bool:
    """The signature follows a user block of 0, 512, 1024, ... bytes."""
    size = path.stat().st_size
    place = 0
    with path.open("rb") as stream:
        while place < size:
            stream.seek(place)
            if stream.read(8) == b"\x89HDF\r\n\x1a\n":
                return True
            place = 2 * place or 512
    return False


def _matlab_class(item: Any) -> str:
    kind = item.attrs.get("MATLAB_class", "")
    return kind.decode(errors="replace") if isinstance(kind, bytes) else str(kind)


def _dataset(path: Path, name: str, item: Any, transposed: bool) -> Entry:
    kind = _matlab_class(item)
    if kind and (kind not in NUMBER_CLASSES or "MATLAB_object_decode" in item.attrs):
        # A string, a table or a datetime is stored as six numbers that point to its data.
        return unusable(path, name, f"a MATLAB {kind}, which only MATLAB can unpack", CONVERT)
    if item.shape is None or 0 in item.shape or item.attrs.get("MATLAB_empty"):
        return empty(path, name)
    if item.external or item.is_virtual:
        return unusable(path, name, "kept in other files, which are not opened", "Name the file that holds it.")
    if not (item.dtype.kind in "biuf" or (item.dtype.names and not kind and not item.dtype.hasobject)):
        return unusable(path, name, "no array of real numbers", "Save real numbers; split complex ones in two columns.")
    transposed |= bool(kind)
    is_coordinate = item.is_scale
    # Other programs attach coordinates too, but leave HDF5's own fill value at 0.
    is_netcdf = (is_coordinate or "DIMENSION_LIST" in item.attrs) and not item.dtype.names and item.fillvalue != 0

    unpacking = Packed(item, {key: item.attrs[key] for key in PACKING if key in item.attrs}, item.chunks, is_netcdf)

    def packed() -> Packed:
        _require_filters(path, name, item)
        return unpacking

    def load() -> np.ndarray:
        values = packed().whole(path)
        return values.T if transposed else values

    in_parts = None if transposed or item.dtype.names else packed
    return Entry(
        item.shape[::-1] if transposed else item.shape,
        load,
        is_coordinate=is_coordinate,
        open=in_parts,
        has_dimensions="DIMENSION_LIST" in item.attrs,
        declares_missing=unpacking.declares_missing,
    )


def _require_filters(path: Path, name: str, item: Any) -> None:
    import h5py

    listed = item.id.get_create_plist()
    filters = [listed.get_filter(index)[0] for index in range(listed.get_nfilters())]
    if not all(map(h5py.h5z.filter_avail, filters)):
        # Importing it registers Zstandard, Blosc, LZ4 and others.
        optional("hdf5plugin", path)
    if lacking := [number for number in filters if not h5py.h5z.filter_avail(number)]:
        raise InputError(f"{name} in {path} is compressed by the unknown filter {lacking[0]}. Save it with gzip.")


def list_hdf5(path: Path) -> dict[str, Entry]:
    h5py = optional("h5py", path)

    with path.open("rb") as stream:
        # MATLAB stores its arrays transposed. Other programs write user blocks too.
        transposed = stream.read(6) == b"MATLAB"
    file = h5py.File(path, "r")
    entries = {}
    attributes = []

    def visit(place: str, item: Any) -> None:
        name = place.replace("/", ".")
        if place.startswith("#") or "MATLAB_sparse" in item.parent.attrs:
            return
        if isinstance(label := item.attrs.get("NAME"), bytes) and label.startswith(_BARE_DIMENSION):
            return
        if "MATLAB_sparse" in item.attrs:
            entries[name] = unusable(path, name, "a sparse matrix of MATLAB 7.3", "Save it with -v7.")
        elif isinstance(item, h5py.Dataset) and _matlab_class(item.parent) in ("", "struct"):
            # h5py has no NumPy type for some of HDF5's.
            entries[name] = unusable(path, name, "no array of real numbers", "Save real numbers.")
            attributes.append(item.attrs)
            with contextlib.suppress(TypeError):
                entries[name] = _dataset(path, name, item, transposed)

    file.visititems(visit)
    return with_coordinates(entries, attributes)
