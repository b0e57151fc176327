"""Arrays in binary files. Sizes are checked before anything is allocated, and nothing is ever unpickled."""

import math
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
from scipy import sparse

from largecommot.base.errors import InputError, LargecommotError
from largecommot.base.resources import require_memory

# The array itself, its float64 copy, and the cell number of each sample.
_WORKING_BYTES = 32
# Deflate cannot compress by more than about 1,030 to 1.
_MOST_COMPRESSION = 1100
_MOST_LISTED = 40
_MATLAB_NUMBERS = {"double", "single", "logical", "sparse", *(f"{u}int{b}" for u in ("", "u") for b in (8, 16, 32, 64))}
_FOREIGN = {
    b"\x80\x02": "a pickle, which could run code and is never opened",
    b"\x80\x03": "a pickle, which could run code and is never opened",
    b"\x80\x04": "a pickle, which could run code and is never opened",
    b"\x80\x05": "a pickle, which could run code and is never opened",
    b"\x1f\x8b": "compressed with gzip",
    b"\xd0\xcf\x11\xe0": "an Excel workbook",
}
_SAVE_AGAIN = "Save the numbers as .npy, .npz, .mat, .safetensors or CSV."


class Entry(NamedTuple):
    shape: tuple[int, ...]
    load: Callable[[], Any]


def binary_format(path: Path) -> str | None:
    """Tell the format from the content, whatever the name says. None means text."""
    with path.open("rb") as stream:
        head = stream.read(16)
    suffix = path.suffix.lower()
    if not head:
        raise InputError(f"{path} is empty. Check that it was written in full.")
    if head.startswith(b"\x93NUMPY"):
        return "npy"
    if head.startswith(b"PK\x03\x04") or head.startswith(b"PK\x05\x06"):
        return "npz"
    if head.startswith((b"MATLAB 7.3", b"\x89HDF")):
        return "hdf5"
    if (head.startswith(b"MATLAB ") and head[7:8].isdigit()) or (suffix == ".mat" and b"\0" in head[:4]):
        return "mat"
    if suffix == ".safetensors" or head[4:9] == b"\0\0\0\0{":
        return "safetensors"
    for magic, what in _FOREIGN.items():
        if head.startswith(magic):
            raise InputError(f"{path} is {what}. {_SAVE_AGAIN}")
    if suffix in (".npy", ".npz"):
        raise InputError(f"{path} does not start like a NumPy file. Save it again with numpy.save, or rename it.")
    return None


def read_array(path: Path, kind: str, key: str | None, flag: str) -> tuple[Any, str]:
    """Return a NumPy or SciPy sparse array, and its name within the file. `flag` is the option that gives `key`."""
    try:
        entries = _LISTERS[kind](path)
        name = _chosen(path, entries, key, flag)
        return entries[name].load(), name
    except (LargecommotError, MemoryError):
        raise
    except Exception as error:
        # Each library has its own exceptions for a damaged file.
        raise InputError(f"{path} is damaged or cut short ({error}). Save or copy it again.") from None


def _chosen(path: Path, entries: dict[str, Entry], key: str | None, flag: str) -> str:
    if not entries:
        raise InputError(f"{path} holds no array of numbers. {_SAVE_AGAIN}")
    if "" in entries or (key is None and len(entries) == 1):
        return next(iter(entries))
    alike = [name for name in entries if name.lower() == (key or "").lower()]
    if key in entries or len(alike) == 1:
        return key if key in entries else alike[0]
    listing = ", ".join(f"{name} {entry.shape}" for name, entry in list(entries.items())[:_MOST_LISTED])
    more = f" and {len(entries) - _MOST_LISTED} more" * (len(entries) > _MOST_LISTED)
    cause = "holds several arrays" if key is None else f"has no array named {key!r}"
    raise InputError(f"{path} {cause}. Choose one with {flag}: {listing}{more}.")


def _require_room(path: Path, shape: tuple[int, ...], item_bytes: int = 8) -> None:
    size = math.prod(map(float, shape)) * (item_bytes + _WORKING_BYTES)
    require_memory(size, f"The array of shape {shape} in {path}", "Use a part of the data, or more memory.")


def _npy_header(stream: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    old = np.lib.format.read_magic(stream) == (1, 0)
    shape, _, dtype = (np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0)(stream)
    return shape, dtype


def _npy_entry(path: Path, opener: Callable[[], IO[bytes]], stored_bytes: float) -> Entry:
    with opener() as stream:
        shape, dtype = _npy_header(stream)

    def load() -> np.ndarray:
        if dtype.hasobject:
            raise InputError(
                f"{path} holds an object array, which needs pickle and could run code. "
                "Save it again as numbers: numpy.save(path, array.astype(float))."
            )
        if math.prod(shape) * dtype.itemsize > stored_bytes:
            raise InputError(f"{path} claims shape {shape}, more than its size can hold. It is cut short or damaged.")
        _require_room(path, shape, dtype.itemsize)
        with opener() as stream:
            return np.lib.format.read_array(stream, allow_pickle=False)

    return Entry(shape, load)


def _list_npy(path: Path) -> dict[str, Entry]:
    return {"": _npy_entry(path, lambda: path.open("rb"), path.stat().st_size)}


def _list_npz(path: Path) -> dict[str, Entry]:
    archive = zipfile.ZipFile(path)

    def entry(member: zipfile.ZipInfo) -> Entry:
        most = min(member.file_size, _MOST_COMPRESSION * path.stat().st_size)
        return _npy_entry(path, lambda: archive.open(member), most)

    members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
    entries = {member.filename.removesuffix(".npy"): entry(member) for member in members}
    if not {"format", "shape", "data"} <= entries.keys():
        return entries

    def load_sparse() -> Any:
        # SciPy's reader would allocate whatever the headers claim, and trust the indices.
        parts = {name: part.load() for name, part in entries.items()}
        _require_room(path, (int(parts["shape"].sum()),))
        matrix = sparse.load_npz(path)
        if hasattr(matrix, "check_format"):
            matrix.check_format(full_check=True)
        return matrix

    return {"": Entry((), load_sparse)}


def _list_mat(path: Path) -> dict[str, Entry]:
    from scipy import io

    def entry(name: str, shape: tuple[int, ...], kind: str) -> Entry:
        def load() -> Any:
            _require_room(path, (sum(shape),) if kind == "sparse" else shape)
            return io.loadmat(path, appendmat=False, variable_names=[name])[name]

        return Entry(shape, load)

    entries = {}
    for name, shape, kind in io.whosmat(path, appendmat=False):
        if kind in _MATLAB_NUMBERS:
            entries[name] = entry(name, shape, kind)
        elif kind == "struct" and shape == (1, 1):
            require_memory(20 * path.stat().st_size, f"Reading the struct in {path}", "Save its fields as variables.")
            record = io.loadmat(path, appendmat=False, variable_names=[name])[name][0, 0]
            fields = {f"{name}.{field}": record[field] for field in record.dtype.names or ()}
            entries |= {key: Entry(part.shape, part.copy) for key, part in fields.items() if part.dtype.kind in "biuf"}
    return entries


def _list_hdf5(path: Path) -> dict[str, Entry]:
    import h5py

    file, entries = h5py.File(path, "r"), {}

    def visit(name: str, item: Any) -> None:
        # External and virtual data would be read from other files, which the user did not name.
        plain = isinstance(item, h5py.Dataset) and not (item.external or item.is_virtual or name.startswith("#"))
        if not plain or item.dtype.kind not in "biuf" or item.attrs.get("MATLAB_class") == b"char":
            return
        if "MATLAB_sparse" in item.parent.attrs or item.attrs.get("MATLAB_empty"):
            return
        # MATLAB stores its arrays transposed.
        order = -1 if file.userblock_size or "MATLAB_class" in item.attrs else 1

        def load() -> np.ndarray:
            _require_room(path, item.shape)
            return item[...].T if order < 0 else item[...]

        entries[name.replace("/", ".")] = Entry(item.shape[::order], load)

    file.visititems(visit)
    return entries


def _list_safetensors(path: Path) -> dict[str, Entry]:
    import ml_dtypes
    from safetensors import safe_open

    file = safe_open(path, framework="numpy")

    def entry(name: str) -> Entry:
        shape = tuple(file.get_slice(name).get_shape())

        def load() -> np.ndarray:
            _require_room(path, shape)
            tensor = file.get_tensor(name)
            # Importing ml_dtypes is what teaches NumPy this type.
            return tensor.astype(np.float32) if tensor.dtype == ml_dtypes.bfloat16 else tensor

        return Entry(shape, load)

    return {name: entry(name) for name in file.keys()}  # noqa: SIM118


_LISTERS = {"npy": _list_npy, "npz": _list_npz, "mat": _list_mat, "hdf5": _list_hdf5, "safetensors": _list_safetensors}
