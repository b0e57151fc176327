"""Which axis of each tensor holds its inputs. Importance and groups follow that axis."""

import fnmatch
import math
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from largecommot.applications.models.model_files import Tensors
from largecommot.base.errors import InputError

# These keep their layers as (inputs, outputs), in the class Conv1D of Transformers.
_TRANSPOSED_MODELS = ("gpt2", "openai-gpt", "imagegpt", "decision_transformer", "clvp")
_TRANSPOSED_LAYERS = re.compile(r"(^|\.)(c_attn|q_attn|c_proj|c_fc)\.weight$")
# These stack their experts as (experts, inputs, outputs). The others have the inputs last.
_TRANSPOSED_EXPERTS = ("gpt_oss", "llama4", "llama4_text", "aria", "aria_text")
_EXPERTS = re.compile(r"expert|_exps|moe")
# A transposed convolution has its inputs first, and only its name may say so.
_UPSAMPLING = re.compile(r"deconv|conv_?tr|upconv|transpose|(^|\.)ups\.", re.IGNORECASE)


class TensorLayout(NamedTuple):
    """A convolution's inputs are followed by the axes of its `kernel`. If the axis is not `known`, it was assumed."""

    shape: tuple[int, ...]
    axis: int
    kernel: bool = False
    known: bool = True

    @property
    def inputs(self) -> int:
        return self.shape[self.axis]

    @property
    def row(self) -> int:
        """The number of entries that make one output."""
        return math.prod(self.shape[self.axis :]) if self.kernel else self.inputs

    @property
    def has_inputs_second(self) -> bool:
        return self.row == math.prod(self.shape[1:]) and self.axis == 1

    def table(self, tensor: np.ndarray) -> np.ndarray:
        """Return a row for each output."""
        return np.ascontiguousarray(tensor if self.kernel else np.moveaxis(tensor, self.axis, -1)).reshape(-1, self.row)

    def restored(self, table: np.ndarray) -> np.ndarray:
        if self.kernel:
            return table.reshape(self.shape)
        others = self.shape[: self.axis] + self.shape[self.axis + 1 :]
        return np.ascontiguousarray(np.moveaxis(table.reshape(*others, self.inputs), -1, self.axis))


def layouts_of(
    tensors: Tensors, shapes: Mapping[str, tuple[int, ...]], given: Mapping[str, Any]
) -> dict[str, TensorLayout]:
    """`given` maps globs to axes. A later one overrides an earlier."""
    model_type = tensors.config.get("model_type")
    transposed = _is_transposed(tensors, model_type)
    layouts = {
        name: _usual_layout(name, shape, tensors.is_gguf, model_type, transposed) for name, shape in shapes.items()
    }
    for pattern, axis in given.items():
        names = [name for name in shapes if name == pattern or fnmatch.fnmatchcase(name, pattern)]
        if not names:
            raise InputError(f"No tensor that is used matches --input-axis {pattern!r}. Check the glob.")
        for name in names:
            shape = shapes[name]
            if not isinstance(axis, int | np.integer) or not -len(shape) <= axis < len(shape):
                raise InputError(
                    f"--input-axis gives {name} the axis {axis!r}, and its shape is {shape}. Count from 0."
                )
            own = int(axis) % len(shape)
            layouts[name] = TensorLayout(shape, own, kernel=own == 1 and len(shape) > 2 and not _EXPERTS.search(name))
    return layouts


def _is_transposed(tensors: Tensors, model_type: Any) -> bool | None:
    """Say whether layers with GPT-2's names are stored as its own are. Without a config, the wide ones show it."""
    if model_type is not None:
        return model_type in _TRANSPOSED_MODELS
    for name, entry in tensors.entries.items():
        if re.search(r"(c_attn|c_fc)\.weight$", name) and len(entry.shape) == 2 and len(set(entry.shape)) == 2:
            return entry.shape[0] < entry.shape[1]
    return None


def _usual_layout(
    name: str, shape: tuple[int, ...], is_gguf: bool, model_type: Any, transposed: bool | None
) -> TensorLayout:
    last = len(shape) - 1
    if is_gguf or last == 0:
        return TensorLayout(shape, last)
    if re.search(r"(^|[./])kernel(:0)?$", name):
        # Flax and Keras put the outputs last, and the inputs before them.
        return TensorLayout(shape, last - 1)
    if last == 1 and _TRANSPOSED_LAYERS.search(name):
        return TensorLayout(shape, 0 if transposed else 1, known=transposed is not None)
    if last == 1:
        return TensorLayout(shape, 1, known=bool(re.search("weight|emb", name)))
    if last == 2 and _EXPERTS.search(name):
        return TensorLayout(shape, 1 if model_type in _TRANSPOSED_EXPERTS else 2, known=model_type is not None)
    if last == 2 and shape[0] == 1 and not name.endswith("weight"):
        # A learnt token, or a table of positions.
        return TensorLayout(shape, last)
    is_convolution = name.endswith("weight") and (last > 2 or "conv" in name.lower())
    return TensorLayout(shape, 1, kernel=True, known=is_convolution and not _UPSAMPLING.search(name))
