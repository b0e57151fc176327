"""Safetensors: one file, shards with their index, or a folder of either. Tensors are mapped, not loaded."""

import json
import re
import warnings
from collections import Counter
from pathlib import Path, PurePath
from typing import Any

import numpy as np

from largecommot.base.errors import InputError
from largecommot.base.extras import optional
from largecommot.base.log import NOTES
from largecommot.io.decoding import json_document
from largecommot.io.entries import Entry, empty, unusable

_NUMPY_TYPES = {
    "BOOL": "?",
    **{f"{kind}{8 * size}": f"<{kind.lower()}{size}" for kind in "UIF" for size in (1, 2, 4, 8)},
}
_ML_TYPES = {
    "BF16": "bfloat16",
    "F8_E4M3": "float8_e4m3fn",
    "F8_E5M2": "float8_e5m2",
    "F8_E8M0": "float8_e8m0fnu",
    "F8_E4M3FNUZ": "float8_e4m3fnuz",
    "F8_E5M2FNUZ": "float8_e5m2fnuz",
}


def list_safetensors(path: Path) -> dict[str, Entry]:
    if path.is_dir():
        return _list_folder(path)
    index = json_document(path)
    return (
        _list_shards(path, index["weight_map"])
        if isinstance(index, dict) and "weight_map" in index
        else _list_file(path)
    )


def files_of_model(folder: Path) -> tuple[list[Path], dict[str, str]]:
    """Return the files, or the one index, that hold a folder's model, and why each other file is left out.

    Transformers takes model.safetensors if it is there, else its index, and nothing else.
    """
    indices = sorted(folder.glob("*.safetensors.index.json"))
    files = sorted(folder.glob("*.safetensors"))
    shards = [file for file in files if re.fullmatch(r"model-\d+-of-\d+\.safetensors", file.name)]
    preferred = [folder / name for name in ("model.safetensors", "model.safetensors.index.json")]
    chosen = [file for file in preferred if file.is_file()][:1] or (indices if len(indices) == 1 else shards or files)
    used = set(chosen)
    if chosen and chosen[0] in indices:
        index = json_document(chosen[0])
        used |= {folder / str(name) for name in index["weight_map"].values()}
    elif shards and chosen == shards:
        totals = {int(file.stem.rpartition("-")[2]) for file in shards}
        if totals != {len(shards)}:
            raise InputError(
                f"{folder} has {len(shards)} shards and no index, and their names count to "
                f"{' and '.join(map(str, sorted(totals)))}. Fetch the missing ones, or remove older ones."
            )
    reason = f"a file beside {chosen[0].name if chosen else ''}, which is the model: give its own path to read it"
    return chosen, {file.name: reason for file in (*indices, *files) if file not in used}


def _list_folder(folder: Path) -> dict[str, Entry]:
    files, others = files_of_model(folder)
    if not files:
        raise InputError(
            f"{folder} is a folder with no .safetensors or Parquet file and no picture. Give the path of a file in it."
        )
    if others:
        NOTES.info("Note: The model in %s is %s. Left out: %s.", folder.name, files[0].name, ", ".join(others))
    if len(files) == 1:
        return list_safetensors(files[0])
    listed = {file: _list_file(file) for file in files}
    repeated = [name for name, count in Counter(name for part in listed.values() for name in part).items() if count > 1]
    if repeated:
        holders = ", ".join(file.name for file in files if repeated[0] in listed[file])
        raise InputError(f"{folder} holds {repeated[0]} more than once, in {holders}. Give one file, or its index.")
    return {name: entry for part in listed.values() for name, entry in part.items()}


def _list_shards(index: Path, shards: dict[str, str]) -> dict[str, Entry]:
    listed: dict[str, dict[str, Entry]] = {}
    for shard in dict.fromkeys(shards.values()):
        if PurePath(shard).name != shard or not shard.endswith(".safetensors"):
            raise InputError(f"{index} names the shard {shard!r}. Only .safetensors files beside the index are read.")
        listed[shard] = _list_file(index.parent / shard) if (index.parent / shard).is_file() else {}
    stray = {name: entry for shard, part in listed.items() for name, entry in part.items() if shards.get(name) != shard}
    if stray:
        warnings.warn(
            f"{index.name} is stale: its shards hold {len(stray)} tensors that it does not list there, such as "
            f"{next(iter(stray))}. They are read too, unless it lists them for another shard.",
            stacklevel=2,
        )
    return stray | {
        name: listed[shard].get(name)
        or unusable(index, name, f"listed for {shard}, which is missing or lacks it", "Fetch it.")
        for name, shard in shards.items()
    }


def _list_file(path: Path) -> dict[str, Entry]:
    """The library checks the header. It would copy each tensor, and gives NumPy none in FP8, so the map is ours."""
    safe_open = optional("safetensors", path).safe_open
    ml_dtypes = optional("ml_dtypes", path)

    try:
        safe_open(path, framework="numpy")
    except Exception as error:
        if "unknown variant" in str(error):
            raise InputError(f"{path} has a type that is newer than the safetensors package. Upgrade that.") from None
        raise InputError(f"{path} is damaged or cut short ({error}). Save or copy it again.") from None
    with path.open("rb") as stream:
        length = int.from_bytes(stream.read(8), "little")
        header = json.loads(stream.read(length))

    def entry(name: str, fields: dict[str, Any]) -> Entry:
        shape = tuple(fields["shape"])
        kind = fields["dtype"]
        dtype = getattr(ml_dtypes, _ML_TYPES[kind]) if kind in _ML_TYPES else _NUMPY_TYPES.get(kind)
        if dtype is None:
            return unusable(path, name, f"of the packed or complex type {kind}", "Save it as float16 or float32.")
        if 0 in shape:
            return empty(path, name)
        offset = 8 + length + fields["data_offsets"][0]
        return Entry(
            shape,
            lambda: np.asarray(np.memmap(path, dtype, "r", offset, shape or 1)),
            floating=kind.startswith(("F", "BF")),
        )

    return {name: entry(name, header[name]) for name in sorted(header) if name != "__metadata__"}
