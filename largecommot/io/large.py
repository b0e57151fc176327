"""Arrays of Zarr, netCDF and HDF5 files, left where they are so that Dask can read them chunk by chunk."""

import hashlib
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from largecommot.base.errors import InputError
from largecommot.cluster.chunked_arrays import Lazy
from largecommot.cluster.reading import Reading
from largecommot.io.entries import damage_named, readable
from largecommot.io.formats.arrays import chosen_array, file_format, list_arrays
from largecommot.io.formats.stores import is_zarr
from largecommot.io.inputs import short_name
from largecommot.io.options import FileOptions
from largecommot.io.selection import Selection, choose_columns

_KINDS = ("zarr", "netcdf", "hdf5")
# Up to this many entries, loading an array takes less time than importing Dask.
_MOST_LOADED = 1 << 22


@dataclass(frozen=True)
class Stored:
    """Each read opens the file again, so a worker needs only the path, and nothing stays mapped or locked."""

    path: Path
    kind: str
    name: str
    shape: tuple[int, ...]
    dtype: np.dtype
    chunks: tuple[int, ...] | None

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def __getitem__(self, box: Any) -> np.ndarray:
        if not self.path.exists():
            raise InputError(f"A worker cannot see {self.path}. Put the data on a disk that all workers share.")
        with damage_named(self.path):
            in_parts = list_arrays(self.path, self.kind)[self.name].in_parts
            assert in_parts is not None
            return in_parts.read(box)

    def identity(self) -> str:
        """Return a hash of the sizes and times of the array's files, as `make` and `rsync` judge a change."""
        digest = hashlib.sha256(self.name.encode())
        # The other arrays of a Zarr group may change.
        own = self.path / self.name.replace(".", "/")
        top = own if is_zarr(own) else self.path
        for file in sorted(_files_under(top)) if top.is_dir() else [top]:
            if file.is_file():
                status = file.stat()
                digest.update(repr((file.relative_to(top).as_posix(), status.st_size, status.st_mtime_ns)).encode())
        return digest.hexdigest()


def _files_under(folder: Path, above: frozenset[Path] = frozenset()) -> Iterator[Path]:
    """Readers follow links to folders, such as chunks on another disk. A link that leads back up is followed once."""
    above |= {folder.resolve()}
    for path in folder.iterdir():
        if not path.is_dir():
            yield path
        elif path.resolve() not in above:
            yield from _files_under(path, above)


def in_chunks(path: Path, selection: Selection, options: FileOptions, reading: Reading) -> Lazy | None:
    """Return the chosen array, or None if it is better loaded. `reading` gets its name."""
    kind = file_format(path, options)
    needs_whole = selection.opened or selection.block is not None or selection.weights_column is not None
    if kind not in _KINDS or needs_whole or options.shape:
        return None
    entry, name = chosen_array(path, kind, selection.key, selection.key_flag)
    shape = entry.shape
    parts = entry.in_parts
    placed = reading.client is not None or reading.checkpoint is not None
    if parts is None or not shape or not (placed or math.prod(shape) > _MOST_LOADED):
        return None
    stored = Stored(path.absolute(), kind, name, tuple(shape), parts.stored_type, parts.chunks)
    with readable(path):
        identity = "" if reading.checkpoint is None else stored.identity()
    label = short_name(path) + (f" [{name}]" if name else "")
    array = Lazy(stored, replace(reading, name=label, identity=identity, declares_missing=parts.declares_missing))
    if selection.columns is None:
        return array
    if len(shape) > 2:
        raise InputError(f"{label} has shape {shape}, so it has no columns to choose. Leave out --columns.")
    columns = choose_columns(label, [], math.prod(shape[1:]), selection)[0]
    # The checkpoint must tell one choice of columns from another.
    array = Lazy(stored, replace(array.reading, identity=f"{identity} {columns}"))
    return array.with_array(array.as_dask().reshape(shape[0], -1)[:, columns])
