"""Checkpoints that are quantised already. Scales beside 8-bit weights are applied, and packed ones are refused."""

import math
import re
from typing import NamedTuple

import numpy as np

from largecommot.applications.models.model_files import Tensors
from largecommot.base.errors import InputError

# The names that give a packing away. GPTQ and AWQ differ only in their config.
_PACKINGS = {
    r"\.(qweight|qzeros)$": "GPTQ or AWQ",
    r"\.(SCB|absmax|quant_map|quant_state\..*)$": "bitsandbytes",
    r"\.weight_packed$": "compressed-tensors",
    r"\.weight_scale_2$": "NVFP4",
    r"_proj_blocks$|\.blocks$": "MXFP4",
    r"\.biases$": "MLX",
    r"\.(q_weight|trellis)$": "ExLlama",
    r"\.W_q$": "HQQ",
    r"\.weight\._data": "Quanto",
}
# What stands beside a weight of 8 bits, and is no weight itself.
_COMPANIONS = re.compile(r"[._](input_scale|input_scale_ub|scale_input|input_zero_point|output_scale|[kv]_scale)$")
# The side of a block of DeepSeek's FP8, where no config says.
_BLOCK = 128


def packing_of(tensors: Tensors) -> str:
    """Return the name of the scheme by which integers are packed, or the empty string."""
    has_integers = any(not entry.floating and len(entry.shape) > 1 for entry in tensors.entries.values())
    found = [
        scheme for pattern, scheme in _PACKINGS.items() if any(re.search(pattern, name) for name in tensors.entries)
    ]
    stated = tensors.config.get("quantization_config")
    method = str(stated.get("quant_method", "")) if isinstance(stated, dict) else ""
    # A scheme that we do not know still leaves integers without a scale.
    unscaled = [
        name
        for name, entry in tensors.entries.items()
        if not entry.floating
        and len(entry.shape) > 1
        and re.search("weight|codes", name)
        and not _scale_of(tensors, name)
    ]
    if not has_integers or not (found or (method and unscaled)):
        return ""
    return {"gptq": "GPTQ", "awq": "AWQ"}.get(method.lower()) or (found[0] if found else method)


def refuse_packed(tensors: Tensors, scheme: str) -> InputError:
    return InputError(
        f"{tensors.path} is quantised and packed by {scheme}, which is not unpacked here. Give the model that it was "
        "made from, or save it dequantised."
    )


def _scale_of(tensors: Tensors, name: str) -> str | None:
    module = name.removesuffix(".weight")
    names = [f"{name}_scale_inv", f"{name}_scale", f"{module}.scale_weight"]
    # Other layers have a parameter of this name too, so it counts only beside 8-bit floats.
    if f"{module}.scale" in tensors.entries and name.endswith(".weight") and tensors(name).itemsize == 1:
        names.append(f"{module}.scale")
    return next((own for own in names if own in tensors.entries), None)


class Scaled(NamedTuple):
    """A weight is its stored value, less the tensor named `zero` if there is one, times that named `scale`."""

    scale: str
    zero: str | None

    @property
    def names(self) -> list[str]:
        return [self.scale, *filter(None, [self.zero])]

    def applied(self, tensors: Tensors, name: str) -> np.ndarray:
        values = tensors(name).astype(np.float32)
        stated = tensors.config.get("quantization_config")
        block = stated.get("weight_block_size") if isinstance(stated, dict) else None
        if self.zero is not None:
            _by_blocks(np.subtract, values, tensors(self.zero), self.zero, block)
        scale = tensors(self.scale)
        # The scales of MXFP8 are exponents.
        _by_blocks(np.multiply, values, np.exp2(scale - 127.0) if scale.dtype == np.uint8 else scale, self.scale, block)
        return values


def scaled_tensors(tensors: Tensors) -> dict[str, Scaled]:
    found = {}
    for name, entry in tensors.entries.items():
        # A checkpoint that was dequantised may have kept its scales.
        if len(entry.shape) > 1 and (scale := _scale_of(tensors, name)) and _is_narrow(tensors, name):
            zero = f"{name}_zero_point"
            found[name] = Scaled(scale, zero if zero in tensors.entries else None)
    return found


def _is_narrow(tensors: Tensors, name: str) -> bool:
    entry = tensors.entries[name]
    return (entry.stored_bytes or tensors(name).nbytes) == math.prod(entry.shape)


def is_companion(name: str) -> bool:
    return bool(_COMPANIONS.search(name) or re.search(r"weight_(scale(_inv)?|zero_point)$", name))


def _by_blocks(
    operation: np.ufunc, values: np.ndarray, factors: np.ndarray, name: str, block: list[int] | None
) -> None:
    """Apply in place one factor in all, or one for each row, or for each block."""
    shape = (1,) * values.ndim if factors.size == 1 else factors.shape + (1,) * (values.ndim - factors.ndim)
    sides = [
        _side(length, count, block, axis - values.ndim)
        for axis, (length, count) in enumerate(zip(values.shape, shape, strict=False))
    ]
    if len(shape) > values.ndim or not all(sides):
        raise InputError(f"{name} has shape {factors.shape}, which fits no blocks of a weight of shape {values.shape}.")
    table = factors.astype(np.float32).reshape(shape)
    for row in range(shape[0]):
        spread = table[row]
        for axis, side in enumerate(sides[1:]):
            if spread.shape[axis] > 1:
                spread = spread.take(np.arange(values.shape[axis + 1]) // side, axis)
        rows = values[row * sides[0] : (row + 1) * sides[0]]
        operation(rows, spread, out=rows)


def _side(length: int, count: int, block: list[int] | None, axis: int) -> int:
    """Return the side of the blocks that cut an axis in so many, of which the last may be short, or 0."""
    stated = [int(block[axis])] if block and -axis <= len(block) else []
    sides = [*stated, _BLOCK, *([length // count] if length % count == 0 else [])]
    return next((side for side in sides if math.ceil(length / side) == count), 0)
