"""A checkpoint is read as its framework reads it."""

import json
import shutil
import struct
from pathlib import Path

import gguf
import ml_dtypes
import numpy as np
import pytest
from checkpoints import KINDS, normal, packed, save_folder, save_gguf
from released import DATA
from safetensors.numpy import save_file

import largecommot as lc
from largecommot.applications.models.importance import read_importance
from largecommot.applications.models.model_files import tensors_of
from largecommot.applications.models.weights import Weights
from largecommot.io.options import FileOptions

EMBEDDING = normal(90, 32)
LAYER = {"model.layers.0.mlp.up_proj.weight": normal(64, 32, seed=1)}


def read(source, *arguments, **options):
    return Weights(tensors_of("source", source), *arguments, **options)


@pytest.fixture(autouse=True)
def in_an_empty_folder(cli):
    pass


def test_buffers_are_left_out_and_listed():
    weights = {"wte.weight": EMBEDDING, "mask_token": normal(1, 1, 32), "h.0.gate": normal(8, 8)}
    buffers = {
        "h.0.attn.bias": np.tril(np.ones((1, 1, 16, 16), "f4")),
        "h.0.future": np.triu(np.full((16, 16), -np.inf, "f4"), 1),
        "position_ids": np.arange(16, dtype="f4")[None],
        "rotary.cos_cached": normal(16, 8),
    }
    others = {"h.0.ln.weight": normal(32), "table": np.ones((2, 2), int)}
    others["decoder.block.0.layer.1.EncDecAttention.relative_attention_bias.weight"] = normal(32, 8)
    report = lc.model_report(save_folder("model", weights | buffers | others), bits=2)
    assert set(report.names) == set(weights) and dict(report.left_out).keys() == buffers.keys() | others.keys()
    assert all("buffer" in dict(report.left_out)[name] for name in buffers) and "h.0.attn.bias" in str(report.remarks())
    assert set(read("model", ["h.*"]).shapes) == {"h.0.gate", "h.0.ln.weight"}
    assert set(read("model", ["*.bias"]).shapes) == {"h.0.attn.bias"}
    assert set(read("model", exclude=["wte*", "mask*"]).shapes) == {"h.0.gate"}


def test_tied_weights_count_once():
    tensors = {"lm_head.weight": EMBEDDING.copy(), "model.embed_tokens.weight": EMBEDDING}
    assert read(save_folder("tied", tensors)).left_out == {"lm_head.weight": "tied to model.embed_tokens.weight"}
    assert len(read(save_folder("untied", tensors, tie_word_embeddings=False)).shapes) == 2
    assert len(read(tensors | {"lm_head.weight": 2 * EMBEDDING}).shapes) == 2
    t5 = {
        f"{name}.weight": EMBEDDING.copy()
        for name in ("decoder.embed_tokens", "encoder.embed_tokens", "lm_head", "shared")
    }
    assert list(read(t5).shapes) == ["shared.weight"]
    assert read({"a": EMBEDDING, "b": EMBEDDING[:], "c": EMBEDDING.copy()}).copies == {"b": "a"}
    importance = read_importance({"lm_head": 2, "model.embed_tokens": 1}, read("tied"), FileOptions())
    assert importance == {"model.embed_tokens.weight": 3}


@pytest.mark.parametrize(
    ("suffix", "shape", "blocks", "block"),
    [
        ("_scale", (), (200, 300), None),
        ("_scale", (200,), (1, 300), None),
        ("_scale", (200, 1), (1, 300), None),
        ("_scale", (200, 10), (1, 30), None),
        ("_scale_inv", (2, 3), (128, 128), None),
        ("_scale_inv", (2, 3), (100, 100), [100, 100]),
    ],
)
def test_scales_are_applied(suffix, shape, blocks, block, rng):
    stored, scale = normal(200, 300, scale=50).astype(ml_dtypes.float8_e4m3fn), np.array(rng.random(shape), "f4")
    tensors = {"q.weight": stored, f"q.weight{suffix}": scale, "q.input_scale": np.ones((1, 1), "f4")}
    weights = read(
        save_folder("model", tensors, quantization_config={"quant_method": "fp8", "weight_block_size": block})
    )
    spread = np.kron(scale.reshape(-(-200 // blocks[0]), -1), np.ones(blocks, "f4"))[:200, :300]
    assert list(weights.shapes) == ["q.weight"] and weights.stored_bits("q.weight") == 8 + 32 * scale.size / 60_000
    np.testing.assert_array_equal(weights("q.weight"), stored.astype("f4") * spread)


def test_integers_with_scales_are_weights_and_stray_scales_are_not_applied():
    stored = np.arange(-32, 32, dtype="i1").reshape(2, 32)
    tensors = {
        "q.weight": stored,
        "q.weight_scale": np.array([[2], [3]], "f4"),
        "q.weight_zero_point": np.ones((2, 1), "i1"),
    }
    np.testing.assert_array_equal(read(tensors)("q.weight"), (stored - 1.0) * [[2], [3]])
    dequantised = read({"q.weight": EMBEDDING, "q.weight_scale": np.full((90, 1), 7.0)})
    assert list(dequantised.shapes) == ["q.weight"] and (dequantised("q.weight") == EMBEDDING).all()


@pytest.mark.parametrize(
    ("names", "method", "named"),
    [
        (["q.qweight", "q.qzeros"], "awq", "AWQ"),
        (["q.qweight"], None, "GPTQ"),
        (["q.weight", "q.weight.absmax"], None, "bitsandbytes"),
        (["q.weight", "q.SCB"], "bitsandbytes", "bitsandbytes"),
        (["q.weight_packed"], "compressed-tensors", "compressed-tensors"),
        (["q.weight"], "something-new", "something-new"),
    ],
)
def test_packed_checkpoints_are_refused_by_name(names, method, named, cli):
    tensors = dict.fromkeys(names, np.ones((4, 4), "i4")) | {"embed.weight": EMBEDDING, "q.scales": normal(4, 4)}
    save_folder("model", tensors, **({"quantization_config": {"quant_method": method}} if method else {}))
    assert named in cli("model model", 2).err
    assert list(read("model", ["embed.*"]).shapes) == ["embed.weight"]


def test_stale_and_second_copies_are_named():
    save_folder("model", LAYER)
    save_file({"old.weight": EMBEDDING}, "model/model-00001-of-00002.safetensors")
    save_file({"other.weight": EMBEDDING}, "model/consolidated.safetensors")
    index = Path("model/model.safetensors.index.json")
    index.write_text(json.dumps({"weight_map": {"gone.weight": "model-00001-of-00002.safetensors"}}))
    assert read("model").shapes.keys() == LAYER.keys() and len(read("model").left_out) == 3
    Path("model/model.safetensors").unlink()
    with pytest.warns(UserWarning, match="stale.*old.weight"):
        assert list(read("model").shapes) == ["gone.weight", "old.weight"]
    index.unlink()
    with pytest.raises(lc.InputError, match="1 shards.*count to 2"):
        read("model")
    save_file(LAYER, "model/model-00002-of-00002.safetensors")
    assert list(read("model").left_out) == ["consolidated.safetensors"]


def test_gguf_whole_split_and_cut(cli):
    tensors = {
        "a.weight": packed(EMBEDDING),
        "b.weight": packed(EMBEDDING, KINDS.BF16),
        "c.weight": EMBEDDING.astype("f2"),
    }
    save_gguf("model.gguf", "llama", tensors)
    save_gguf("split.gguf", "llama", tensors, split_max_tensors=2)
    for weights in (read("model.gguf"), read("split-00001-of-00002.gguf")):
        assert [weights.stored_bits(name) for name in weights.shapes] == [4.5, 16, 16]
        for name in ("a.weight", "b.weight"):
            np.testing.assert_array_equal(weights(name).astype("f4"), gguf.dequantize(*tensors[name]))
    np.testing.assert_array_equal(lc.read("model.gguf", key="c.weight"), tensors["c.weight"])
    Path("split-00002-of-00002.gguf").unlink()
    assert "is missing" in cli("model split-00001-of-00002.gguf", 2).err
    for length in (30, 110, 1000):
        Path("cut.gguf").write_bytes(Path("model.gguf").read_bytes()[:length])
        assert "cut short" in cli("model cut.gguf", 2).err


@pytest.mark.parametrize(
    ("name", "model_type", "stored", "options"),
    [
        ("h.0.attn.c_proj.weight", "gpt2", np.transpose, {}),
        ("h.0.mlp.c_fc.weight", None, np.transpose, {}),
        ("h.0.mlp.c_fc.weight", "gpt_bigcode", np.array, {}),
        ("dense.kernel", None, np.transpose, {}),
        ("w", None, np.transpose, {"input_axes": {"w*": 0}}),
        ("mlp.experts.down_proj", "mixtral", lambda table: table.reshape(2, 64, 64), {}),
        ("mlp.experts.down_proj", "llama4", lambda table: table.reshape(2, 64, 64).swapaxes(1, 2), {}),
        ("conv.weight", None, lambda table: table.reshape(128, 16, 2, 2), {}),
    ],
)
def test_importance_and_groups_follow_the_inputs(name, model_type, stored, options):
    matters = np.repeat(np.arange(16) % 3 == 0, 4)
    table, importance = normal(128, 64) * np.where(matters, 0.2, 1).astype("f4"), np.where(matters, 100.0, 1)
    common = {"bits": 4.6, "formats": ["q4_0", "int4/32", "uint3/row"]}
    right = lc.model_report({"x.weight": table}, importance={"x": importance}, **common)
    save_folder("model", {name: stored(table)}, model_type=model_type)
    own = importance[::4] if "conv" in name else importance
    found = lc.model_report("model", importance={name: own}, **common, **options)
    for column in ("q4_0_snr_db", "int4/32_snr_db", "uint3/row_bits", "allocated_weighted_snr_db"):
        np.testing.assert_allclose(found.table()[column], right.table()[column], atol=0.05)
    np.testing.assert_array_equal(next(found.quantised())[1], stored(next(right.quantised())[1]))
    assert "--input-axis" not in str(found.remarks())


def test_an_axis_that_cannot_be_known_is_said(cli):
    save_file({"h.0.attn.c_proj.weight": normal(32, 32)}, "model.safetensors")
    assert "cannot be known" in cli("model model.safetensors --formats q4_0").err
    assert "cannot be known" not in cli("model model.safetensors --formats q4_0 --input-axis *c_proj*=0").err
    assert "Count from 0" in cli("model model.safetensors --input-axis *=2", 2).err


def test_both_kinds_of_imatrix(rng):
    squares, outputs = rng.random((2, 32)).astype("f4")
    named = {"blk.0.ffn_up.weight": squares, "output.weight": outputs, "blk.9.ffn_up.weight": squares}
    sums = {f"{name}.in_sum2": 512 * own[None] for name, own in named.items()}
    save_gguf("new.gguf", "llama", sums | {f"{name}.counts": np.full((1, 1), 512, "f4") for name in named})
    entries = [
        struct.pack(f"<i{len(name)}sii", len(name), name.encode(), 4, 32) + (4 * own).tobytes()
        for name, own in named.items()
    ]
    Path("old.dat").write_bytes(struct.pack("<i", 3) + b"".join(entries) + struct.pack("<ii", 4, 1) + b"x")
    for path in ("new.gguf", "old.dat"):
        found = read_importance(path, read(LAYER | {"model.embed_tokens.weight": EMBEDDING}), FileOptions())
        assert found.keys() == {*LAYER, "model.embed_tokens.weight"}
        np.testing.assert_array_equal(
            [found[next(iter(LAYER))], found["model.embed_tokens.weight"]], [squares, outputs]
        )


def test_a_checkpoint_of_a_release_is_corrected_where_it_read_wrongly():
    """Release 0.3.0 counted this model's mask, and grouped its matrix along the outputs."""
    shutil.copytree(DATA / "release-0.3.0/transposed", ".", dirs_exist_ok=True)
    resumed = lc.model_report("model.safetensors", bits=3, formats=["int4/32"], checkpoint="kept").table()
    fresh = lc.model_report("model.safetensors", bits=3, formats=["int4/32"]).table()
    assert resumed["name"] == ["h.0.attn.c_attn.weight", "wte.weight", "total"]
    np.testing.assert_allclose(resumed["int4/32_snr_db"], fresh["int4/32_snr_db"])
    # The embedding's row is the stored one, which lacks the later column.
    assert np.isnan(resumed["entropy_coded_snr_db"]).tolist() == [False, True, True]
