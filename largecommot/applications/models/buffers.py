"""What a checkpoint stores beside its weights: buffers, which are not trained, and copies of tied weights."""

import itertools
import re
from collections.abc import Iterable

import numpy as np

from largecommot.applications.models.model_files import Tensors
from largecommot.core.distortions.pairs import row_blocks

# The last words of the names of buffers, in Transformers, timm and the common language models.
_BUFFERS = re.compile(
    r"(^|\.)(\w*mask|masked_bias|tril|\w*_ids|\w*_idxs|\w*inv_freq|freqs(_cis|_cos|_sin)?|(cos|sin)_cached|pe"
    r"|running_(mean|var)|num_batches_tracked|relative_position_index|relative_coords_table|final_logits_bias"
    r"|mel_filters|_float_tensor)$"
)
# T5's checkpoints have this from an earlier design, and Transformers does not load it.
_UNUSED = "EncDecAttention.relative_attention_bias.weight"
# Layers that models tie to each other. An embedding is kept, and not the output layer that repeats it.
_EMBEDDINGS = re.compile(r"shared|embed|embd|wte|tok_emb")
_OUTPUTS = re.compile(r"(^|\.)(\w*head|output|embed_out|proj_out|output_projection|decoder|vocab_projector)\.weight$")
# A megabyte of float32, so that a block stays in the processor's cache.
_BLOCK_ENTRIES = 1 << 18


def no_weights(tensors: Tensors) -> dict[str, str]:
    """Return why each of these tensors is no weight."""
    reasons = {name: "a buffer, such as a mask or positions" for name in tensors.entries if _is_buffer(tensors, name)}
    return reasons | {name: "not loaded by its model" for name in tensors.entries if name.endswith(_UNUSED)}


def _is_buffer(tensors: Tensors, name: str) -> bool:
    entry = tensors.entries[name]
    if _BUFFERS.search(name):
        return True
    shape = entry.shape
    is_square = len(shape) > 1 and shape[-1] == shape[-2] > 2 and set(shape[:-2]) <= {1}
    if not is_square or name.endswith("weight") or entry.refusal:
        return False
    # A causal mask has one value above its diagonal and at most one other, which may show only a window.
    mask = tensors(name).reshape(shape[-2:])
    lines = mask[[0, len(mask) // 2, -1]].astype(float)
    return len(np.unique(lines)) == 2 and len(np.unique(lines[0, 1:])) == 1 and lines[0, 0] != lines[0, 1]


def tied_copies(tensors: Tensors, names: Iterable[str]) -> dict[str, str]:
    """Return the name that is kept for each copy. In a file only embeddings and output layers count as tied."""
    ranked = sorted(names, key=lambda name: (bool(_OUTPUTS.search(name)), "shared" not in name))
    first: dict[object, str] = {}
    copies = {name: kept for name in ranked if (kept := first.setdefault(tensors.place(name), name)) != name}
    may_tie = [
        name
        for name in ranked
        if (_EMBEDDINGS.search(name) or _OUTPUTS.search(name)) and not re.search(r"\.\d+\.", name)
    ]
    for kept, name in itertools.combinations(may_tie, 2):
        is_own = tensors.config.get("tie_word_embeddings") is False and _OUTPUTS.search(name)
        if not is_own and kept not in copies and name not in copies and _are_equal(tensors, kept, name):
            copies[name] = kept
    return {name: copies.get(kept, kept) for name, kept in copies.items()}


def _are_equal(tensors: Tensors, first: str, second: str) -> bool:
    shape = tensors.entries[first].shape
    if len(shape) < 2 or shape != tensors.entries[second].shape:
        return False
    one, other = (tensors(name).reshape(-1) for name in (first, second))
    return all(np.array_equal(one[part], other[part]) for part in row_blocks(len(one), 1, _BLOCK_ENTRIES))
