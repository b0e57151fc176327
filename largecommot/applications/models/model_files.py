"""The tensors that a model's file or mapping lists, each read only when it is used."""

import hashlib
import os
from collections.abc import Iterable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from largecommot.base.checks import as_array
from largecommot.base.errors import InputError
from largecommot.base.storage import PathLike
from largecommot.io.decoding import json_document
from largecommot.io.entries import Entry, damage_named, readable
from largecommot.io.formats.arrays import file_format, list_arrays, load_entry
from largecommot.io.formats.gguf_files import open_gguf
from largecommot.io.formats.tensors import files_of_model


class Tensors:
    """Calling it with a name returns that tensor, as it is stored.

    config: the config.json beside a safetensors file, or the metadata of a GGUF file.
    other_files: why each further file of a folder is not read.
    """

    def __init__(self, path: Any, description: str, entries: dict[str, Entry]) -> None:
        self.path = path
        self.description = description
        self.entries = entries
        self.config: dict[str, Any] = {}
        self.other_files: dict[str, str] = {}
        self.is_gguf = False

    def __call__(self, name: str) -> np.ndarray:
        return np.ascontiguousarray(self.entries[name].load())

    def place(self, name: str) -> Any:
        """Return what two names have in common only if they are one tensor."""
        return name

    def digest(self, names: Iterable[str]) -> str:
        """Return a hash of these tensors, which takes a pass over them."""
        digest = hashlib.sha256()
        for name in names:
            digest.update(repr((name, self.entries[name].shape)).encode())
            if not self.entries[name].refusal:
                tensor = self(name)
                digest.update(tensor.dtype.name.encode())
                digest.update(tensor.reshape(-1).view(np.uint8).data)
        return digest.hexdigest()


class ModelFile(Tensors):
    """Only the path is pickled, so workers must see the same files."""

    def __init__(self, path: Path) -> None:
        path = path.absolute()
        with readable(path):
            kind = file_format(path)
            if kind in ("text", "json"):
                raise InputError(
                    f"{path} holds no tensors. Give a .safetensors or .gguf file, a shard index or a folder."
                )
            with damage_named(path):
                entries, config = open_gguf(path) if kind == "gguf" else (list_arrays(path, kind), _config_of(path))
            super().__init__(path, path.resolve().name, {name or path.stem: entry for name, entry in entries.items()})
            self.config = config
            self.is_gguf = kind == "gguf"
            if kind == "safetensors" and path.is_dir():
                self.other_files = files_of_model(path)[1]

    def __reduce__(self) -> tuple[Any, ...]:
        return ModelFile, (self.path,)

    def __call__(self, name: str) -> np.ndarray:
        with readable(self.path):
            return np.ascontiguousarray(load_entry(self.path, self.entries[name]))


def _config_of(path: Path) -> dict[str, Any]:
    file = (path if path.is_dir() else path.parent) / "config.json"
    config = json_document(file) if file.is_file() else None
    return config if isinstance(config, dict) else {}


class ModelMapping(Tensors):
    """Arrays in memory, such as a PyTorch state_dict. Each is converted only when it is used."""

    def __init__(self, arrays: Mapping[Any, Any]) -> None:
        super().__init__("the mapping", "a model", {})
        self._places: dict[str, Any] = {}
        for key, given in arrays.items():
            array = as_array(str(key), given) if isinstance(given, list | tuple) else given
            # A state_dict may also hold a module's own settings, which are no arrays.
            if hasattr(array, "shape"):
                floating = "float" in str(getattr(array, "dtype", "float"))
                size = getattr(array, "nbytes", None)
                load = partial(as_array, str(key), array)
                self.entries[str(key)] = Entry(tuple(array.shape), load, floating=floating, stored_bytes=size)
                self._places[str(key)] = _address(array), tuple(array.shape)

    def place(self, name: str) -> Any:
        return self._places[name]


def _address(array: Any) -> Any:
    if hasattr(array, "data_ptr"):
        return array.data_ptr() or id(array), array.stride()
    return (array.ctypes.data, array.strides) if isinstance(array, np.ndarray) else id(array)


def tensors_of(name: str, source: PathLike | Mapping[str, Any]) -> Tensors:
    if isinstance(source, Mapping):
        return ModelMapping(source)
    if isinstance(source, str | os.PathLike):
        return ModelFile(Path(source))
    raise InputError(f"{name} is a {type(source).__name__}. Give a path, or a mapping such as model.state_dict().")
