"""Small models, saved as frameworks and converters save them."""

import json
from pathlib import Path

import gguf
import numpy as np
from safetensors.numpy import save_file

KINDS = gguf.GGMLQuantizationType


def normal(*shape, seed=0, scale=0.05):
    return np.random.default_rng(seed).normal(0, scale, shape).astype(np.float32)


def save_folder(folder, tensors, **config):
    Path(folder).mkdir()
    Path(folder, "config.json").write_text(json.dumps(config))
    save_file({name: np.ascontiguousarray(each) for name, each in tensors.items()}, f"{folder}/model.safetensors")
    return folder


def save_gguf(path, architecture, tensors, **options):
    """A tensor is an array, or a pair of its packed bytes and their type."""
    writer = gguf.GGUFWriter(path, architecture, **options)
    writer.add_token_list(["a", "bc", ""])
    writer.add_block_count(1)
    for name, each in tensors.items():
        data, kind = each if isinstance(each, tuple) else (np.ascontiguousarray(each), None)
        writer.add_tensor(name, data, raw_dtype=kind)
    writer.write_header_to_file()
    writer.write_kv_data_to_file()
    writer.write_tensors_to_file()
    writer.close()
    return path


def packed(values, kind=KINDS.Q4_0):
    return gguf.quantize(np.ascontiguousarray(values), kind), kind


def snr(values, kept):
    return 10 * np.log10(values.var(dtype=float) / np.mean((values.astype(float) - kept) ** 2))
