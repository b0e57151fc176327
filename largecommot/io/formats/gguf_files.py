"""GGUF, the format of llama.cpp. The `gguf` package lists the tensors and unpacks them, K-quants included."""

import re
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from largecommot.base.errors import InputError
from largecommot.base.extras import optional
from largecommot.io.entries import Entry, empty, require_room

_SPLIT = re.compile(r"(.*)-\d{5}-of-(\d{5})\.gguf")


class GgufFile(NamedTuple):
    """`settings` has the numbers and words of the metadata, without its lists."""

    entries: dict[str, Entry]
    settings: dict[str, Any]


@cache
def _reader_class() -> type:
    import gguf

    class Reader(gguf.GGUFReader):
        """It steps over lists of words. The package would spend seconds and hundreds of MB on a vocabulary."""

        def _get_field_parts(self, orig_offs: int, raw_type: int) -> Any:
            data = self.data.data
            kinds = gguf.GGUFValueType
            if raw_type != kinds.ARRAY or int.from_bytes(data[orig_offs : orig_offs + 4], "little") != kinds.STRING:
                return super()._get_field_parts(orig_offs, raw_type)
            end = orig_offs + 12
            for _ in range(int.from_bytes(data[orig_offs + 4 : end], "little")):
                end += 8 + int.from_bytes(data[end : end + 8], "little")
                if end > len(data):
                    raise EOFError("a list runs past its end")
            return end - orig_offs, [], [], [kinds.ARRAY, kinds.STRING]

    return Reader


def open_gguf(path: Path) -> GgufFile:
    """Any file of a split model stands for all of them."""
    optional("gguf", path)
    parts = [path]
    if split := _SPLIT.fullmatch(path.name):
        parts = [path.with_name(f"{split[1]}-{at:05}-of-{split[2]}.gguf") for at in range(1, int(split[2]) + 1)]
    found = GgufFile({}, {})
    for part in parts:
        if not part.is_file():
            raise InputError(f"{path} is one file of a split model, and {part.name} is missing. Fetch it.")
        try:
            reader = _reader_class()(part)
        except ValueError as error:
            if "GGMLQuantizationType" in str(error):
                raise InputError(f"{part} has a type that is newer than the gguf package. Upgrade that.") from None
            raise
        found.entries.update({tensor.name: _entry(part, tensor) for tensor in reader.tensors})
        found.settings.update(
            {name: field.contents() for name, field in reader.fields.items() if len(field.types) == 1}
        )
    return found


def _entry(path: Path, tensor: Any) -> Entry:
    import gguf

    shape = tuple(map(int, reversed(tensor.shape)))
    kind = tensor.tensor_type
    # A map of its own is dropped with the tensor. That of the reader would keep every page that was ever read.
    place: Any = tensor.data.dtype, "r", tensor.data_offset, tensor.data.shape
    if 0 in shape:
        return empty(path, tensor.name)

    def load() -> np.ndarray:
        stored = np.asarray(np.memmap(path, *place))
        if stored.dtype != np.uint8:
            return stored
        if kind == gguf.GGMLQuantizationType.BF16:
            return stored.view(optional("ml_dtypes", path).bfloat16)
        require_room(path, shape, 4)
        try:
            return gguf.dequantize(stored, kind)
        except NotImplementedError:
            raise InputError(f"The gguf package cannot unpack {kind.name}, in {path}. Upgrade it.") from None

    return Entry(shape, load, floating=tensor.data.dtype.kind != "i", stored_bytes=int(tensor.n_bytes))
