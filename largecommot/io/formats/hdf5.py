"""HDF5 files, among them netCDF-4 and MATLAB 7.3. One odd dataset never costs the rest."""

import contextlib
import itertools
import posixpath
from pathlib import Path
from typing import Any

from largecommot.base.extras import optional
from largecommot.io.entries import Entry, empty, not_real, sliceable_entry, unusable, with_coordinates
from largecommot.io.formats.matlab import CONVERT, NUMBER_CLASSES
from largecommot.io.formats.packing import unpacked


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
        return not_real(path, name)
    listed = item.id.get_create_plist()
    filters = (listed.get_filter(index)[0] for index in range(listed.get_nfilters()))
    for number in itertools.filterfalse(optional("h5py", path).h5z.filter_avail, filters):
        return unusable(path, name, f"compressed by the unknown filter {number}", "Save it with gzip.")
    has_dimensions = "DIMENSION_LIST" in item.attrs
    # Other programs attach coordinates too, but leave HDF5's own fill value at 0.
    is_netcdf = "_NCProperties" in item.file.attrs or (has_dimensions and not item.dtype.names and item.fillvalue != 0)
    in_parts = unpacked(path, item, item.attrs, item.name.replace("_nc4_non_coord_", "") if is_netcdf else "")
    entry = sliceable_entry(path, item.shape, in_parts, is_secondary=item.is_scale, has_dimensions=has_dimensions)
    if transposed or kind:
        return Entry(item.shape[::-1], lambda: entry.load().T)
    return entry._replace(in_parts=None) if item.dtype.names else entry


def list_hdf5(path: Path) -> dict[str, Entry]:
    h5py = optional("h5py", path)
    # Importing it registers Zstandard, Blosc, LZ4 and other filters.
    optional("hdf5plugin", path)
    with path.open("rb") as stream:
        # MATLAB stores its arrays transposed. Other programs write user blocks too.
        transposed = stream.read(6) == b"MATLAB"
    file = h5py.File(path, "r")
    entries = {}
    attributes = []
    first_names: dict[Any, str] = {}
    targets = {}

    def visit(place: str, link: Any) -> None:
        name = place.replace("/", ".")
        if isinstance(link, h5py.SoftLink):
            targets[name] = posixpath.join("/", posixpath.dirname(place), link.path).strip("/").replace("/", ".")
        if place.startswith("#") or not isinstance(link, h5py.HardLink):
            return
        item = file[place]
        if first_names.setdefault(item.id, name) != name:
            targets[name] = first_names[item.id]
        elif "MATLAB_sparse" in item.attrs:
            entries[name] = unusable(path, name, "a sparse matrix of MATLAB 7.3", "Save it with -v7.")
        elif isinstance(item, h5py.Dataset) and _matlab_class(item.parent) in ("", "struct") and not _is_bare(item):
            # h5py has no NumPy type for some of HDF5's.
            entries[name] = not_real(path, name)
            attributes.append(item.attrs)
            with contextlib.suppress(TypeError):
                entries[name] = _dataset(path, name, item, transposed)

    file.visititems_links(visit)
    linked = {
        link + name.removeprefix(target): entry._replace(is_secondary=True)
        for link, target in targets.items()
        for name, entry in entries.items()
        if f"{name}.".startswith(f"{target}.") and not entry.refusal
    }
    return with_coordinates(entries, attributes) | linked


def _is_bare(item: Any) -> bool:
    """netCDF gives a dimension without a variable a dataset, which holds nothing."""
    return "is a netCDF dimension but not a netCDF variable" in str(item.attrs.get("NAME"))
