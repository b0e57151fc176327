"""Arrays in binary files. Sizes are checked before anything is allocated, and nothing is ever unpickled."""

import math
import re
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any

import numpy as np
from scipy import sparse

from largecommot.base.errors import InputError
from largecommot.io.decoding import json_document
from largecommot.io.entries import SAVE_AGAIN, Entry, chosen_name, damage_named, empty, readable, require_room, unusable
from largecommot.io.formats.gguf_files import open_gguf
from largecommot.io.formats.hdf5 import is_hdf5, list_hdf5
from largecommot.io.formats.matlab import list_mat
from largecommot.io.formats.pictures import is_picture, pictures_in
from largecommot.io.formats.raw import RAW_SUFFIXES
from largecommot.io.formats.sound import is_sound
from largecommot.io.formats.stores import is_zarr, list_netcdf, list_zarr
from largecommot.io.formats.tensors import list_safetensors
from largecommot.io.options import FileOptions

# Deflate cannot compress by more than about 1,030 to 1.
_MOST_COMPRESSION = 1100
# NumPy's own limit on a header is passed by a few hundred named columns.
_LONGEST_HEADER = 1 << 20
_PICKLE = "a pickle, which could run code and is never opened"
_FOREIGN = {
    **{b"\x80" + bytes([protocol]): _PICKLE for protocol in range(2, 6)},
    b"\x1f\x8b": "compressed with gzip",
    b"\xd0\xcf\x11\xe0": "an Excel workbook of the kind before .xlsx, or one with a password",
    b"GGUF\0\0": "a big-endian GGUF file, which `gguf-convert-endian` converts",
    b"CDF\x05": "a netCDF file in the CDF-5 format, which `nccopy -k nc4` converts",
}
_BY_MAGIC = {
    b"\x93NUMPY": "npy",
    b"PAR1\x15": "parquet",
    b"ARROW1\0\0": "arrow",
    b"GGUF\x02\0": "gguf",
    b"GGUF\x03\0": "gguf",
    b"CDF\x01": "netcdf",
    b"CDF\x02": "netcdf",
}
# With these endings a file is never raw, so that --dtype can serve one of a command's two files.
_NEVER_RAW = re.compile(r"\.(csv|tsv|txt|json|npy|npz|mat|h5|nc|safetensors|gguf|parquet|xlsx)")


def file_format(path: Path, options: FileOptions | None = None) -> str:
    """Return "text", "json", "picture", "sound", or the format of a table or an array.

    The content tells it, whatever the name, unless the format has no mark of its own.
    """
    with readable(path):
        if path.is_dir():
            return folder_format(path) or "safetensors"
        with path.open("rb") as stream:
            head = stream.read(16)
    suffix = path.suffix.lower()
    if not head:
        raise InputError(f"{path} is empty. Check that it was written in full.")
    if suffix in RAW_SUFFIXES or (
        options is not None and options.dtype is not None and not _NEVER_RAW.fullmatch(suffix)
    ):
        return "raw"
    if is_sound(head):
        return "sound"
    if is_picture(head, suffix):
        return "picture"
    for magic, kind in _BY_MAGIC.items():
        if head.startswith(magic):
            return kind
    if suffix in (".arrow", ".arrows") and head.startswith(b"\xff\xff\xff\xff"):
        return "arrow stream"
    if head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        with damage_named(path), zipfile.ZipFile(path) as archive:
            return "workbook" if "xl/workbook.xml" in archive.namelist() else "npz"
    if head.startswith(b"MATLAB 7.3") or is_hdf5(path):
        return "hdf5"
    if (head.startswith(b"MATLAB ") and head[7:8].isdigit()) or (suffix == ".mat" and b"\0" in head[:4]):
        return "mat"
    if suffix == ".safetensors" or head[4:9] == b"\0\0\0\0{":
        if head.startswith(b"version https:"):
            raise InputError(f"{path} is only a Git LFS pointer to the tensors. Fetch them with `git lfs pull`.")
        return "safetensors"
    for magic, what in _FOREIGN.items():
        if head.startswith(magic):
            raise InputError(f"{path} is {what}. {SAVE_AGAIN}")
    if suffix in (".npy", ".npz"):
        raise InputError(f"{path} does not start like a NumPy file. Save it again with numpy.save, or rename it.")
    document = json_document(path)
    if isinstance(document, dict) and "weight_map" in document:
        return "safetensors"
    return "text" if document is None else "json"


def folder_format(path: Path) -> str:
    """Return the empty string for a folder that holds no data."""
    if is_zarr(path):
        return "zarr"
    if any(path.glob("*.safetensors")):
        return "safetensors"
    if any(path.glob("*.parquet")) or any(path.glob("*=*/**/*.parquet")):
        return "parquet"
    return "picture" if pictures_in(path) else ""


def chosen_array(path: Path, kind: str, key: str | None, flag: str) -> tuple[Entry, str]:
    """Return an array's entry, and its name within the file. `flag` is the option that gives `key`."""
    entries = list_arrays(path, kind)
    name = chosen_name(path, entries, key, flag)
    return entries[name], name


def lists_arrays(kind: str) -> bool:
    return kind in _LISTERS


def list_arrays(path: Path, kind: str) -> dict[str, Entry]:
    if kind not in _LISTERS:
        cause = (
            f"a {kind}, from which only samples are read"
            if kind in ("picture", "sound")
            else f"a {kind} file, with no named arrays"
        )
        raise InputError(f"{path} is {cause}. {SAVE_AGAIN}")
    with damage_named(path):
        return _LISTERS[kind](path)


def load_entry(path: Path, entry: Entry) -> Any:
    """Return a NumPy or SciPy sparse array. Where the format allows it, it is mapped and read only as it is used."""
    with damage_named(path):
        return entry.load()


def _npy_entry(path: Path, name: str, opener: Callable[[], IO[bytes]], stored_bytes: float) -> Entry:
    lost_type = "whose type NumPy could not record: probably {}", "Save it again after .astype('float32')."
    name = name or "The array"
    with opener() as stream:
        old = np.lib.format.read_magic(stream) == (1, 0)
        read_header = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
        try:
            shape, _, dtype = read_header(stream, max_header_size=_LONGEST_HEADER)
        except ValueError as error:
            if "f1'" in str(error):
                return unusable(path, name, "an array " + lost_type[0].format("float8"), lost_type[1])
            if "is large" in str(error):
                return unusable(path, name, "a table of too many named columns", "Save it as a plain array.")
            raise
    if dtype.hasobject:
        remedy = "Save it again as numbers: numpy.save(path, array.astype(float))."
        return unusable(path, name, "an object array, which needs pickle and could run code", remedy)
    if dtype.kind == "V" and not dtype.names:
        return unusable(
            path, name, "an array " + lost_type[0].format("bfloat16" if dtype.itemsize == 2 else "float8"), lost_type[1]
        )
    if 0 in shape:
        return empty(path, name)

    def load() -> np.ndarray:
        if math.prod(shape) * dtype.itemsize > stored_bytes:
            raise InputError(f"{path} claims shape {shape}, more than its size can hold. It is cut short or damaged.")
        with opener() as stream:
            if not isinstance(stream, zipfile.ZipExtFile):
                return np.asarray(np.load(path, mmap_mode="r", max_header_size=_LONGEST_HEADER))
            require_room(path, shape, dtype.itemsize)
            return np.lib.format.read_array(stream, allow_pickle=False, max_header_size=_LONGEST_HEADER)

    return Entry(shape, load, floating=dtype.kind == "f")


def _list_npy(path: Path) -> dict[str, Entry]:
    return {"": _npy_entry(path, "", lambda: path.open("rb"), path.stat().st_size)}


def _list_npz(path: Path) -> dict[str, Entry]:
    archive = zipfile.ZipFile(path)
    if any(name.rpartition("/")[2] == "data.pkl" for name in archive.namelist()):
        raise InputError(f"{path} is a PyTorch checkpoint: {_PICKLE}. {SAVE_AGAIN}")

    def entry(member: zipfile.ZipInfo) -> Entry:
        most = min(member.file_size, _MOST_COMPRESSION * path.stat().st_size)
        return _npy_entry(path, member.filename.removesuffix(".npy"), lambda: archive.open(member), most)

    members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
    entries = {member.filename.removesuffix(".npy"): entry(member) for member in members}
    if not {"format", "shape", "data"} <= entries.keys():
        return entries

    def load_sparse() -> Any:
        # SciPy's reader would allocate whatever the headers claim, and trust the indices.
        parts = {name: part.load() for name, part in entries.items() if part.refusal != empty(path, name).refusal}
        require_room(path, (int(parts["shape"].sum()),))
        matrix = sparse.load_npz(path)
        if hasattr(matrix, "check_format"):
            matrix.check_format(full_check=True)
        return matrix

    return {"": Entry((), load_sparse)}


_LISTERS = {
    "npy": _list_npy,
    "npz": _list_npz,
    "mat": list_mat,
    "hdf5": list_hdf5,
    "safetensors": list_safetensors,
    "netcdf": list_netcdf,
    "zarr": list_zarr,
    "gguf": lambda path: open_gguf(path).entries,
}
