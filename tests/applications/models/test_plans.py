"""The formats that ship, the user's own file, and the plan."""

import itertools
import json
import pickle
import re
import shlex
from pathlib import Path

import gguf
import ml_dtypes
import numpy as np
import pytest
from checkpoints import KINDS, normal, packed, save_folder, save_gguf, snr

import largecommot as lc
from largecommot.applications.models.formats import Format
from largecommot.applications.models.knapsack import best_choice

TABLE = np.random.default_rng(0).standard_t(4, (300, 256)).astype("f4")


@pytest.mark.parametrize("name", ["q4_0", "q4_1", "q5_0", "q5_1", "q8_0", "mxfp4", "f16"])
def test_gguf_formats_are_exactly_the_packages(name):
    stored, kind = packed(TABLE, KINDS[name.upper()])
    np.testing.assert_array_equal(Format.named(name).quantised(TABLE), gguf.dequantize(stored, kind))
    assert Format.named(name).size(TABLE.size, 256) == 8 * stored.nbytes
    assert Format.named(name).bits(3200, 100) == 16


@pytest.mark.parametrize(("name", "group"), [("fp8", TABLE.size), ("fp8/row", 256), ("fp8/128", 128)])
def test_fp8_by_its_definition(name, group):
    groups = TABLE.reshape(-1, group)
    scales = np.abs(groups).max(axis=1, keepdims=True) / np.float32(448)
    kept = (groups / scales).astype(ml_dtypes.float8_e4m3fn).astype("f4") * scales
    np.testing.assert_array_equal(Format.named(name).quantised(TABLE).ravel(), kept.ravel())
    assert Format.named(name).bits(TABLE.size, 256) == 8 + 32 / group


@pytest.mark.parametrize(("name", "group"), [("uint4", TABLE.size), ("uint4/row", 256), ("uint4/32", 32)])
def test_zero_points_by_their_definition(name, group):
    groups = TABLE.reshape(-1, group).astype(float) + 1
    low, high = groups.min(axis=1, keepdims=True).clip(max=0), groups.max(axis=1, keepdims=True).clip(min=0)
    scales = ((high - low) / 15).astype("f2").astype(float)
    errors = np.min([(groups - (level - np.rint(-low / scales)) * scales) ** 2 for level in range(16)], axis=0)
    assert Format.named(name).error(groups.reshape(TABLE.shape)) == pytest.approx(errors.mean())
    assert Format.named(name).bits(TABLE.size, 256) == 4 + 20 / group


def test_the_entropy_coded_codebook_is_a_quarter_bit_from_the_bound():
    table = lc.model_report({"w": normal(400, 400)}, bits=4).table()
    assert table["bound_snr_db"] - table["entropy_coded_snr_db"] == pytest.approx(
        10 * np.log10(np.pi * np.e / 6), abs=0.03
    )


def rotary(weight, heads):
    return weight.reshape(heads, 2, -1, weight.shape[1]).swapaxes(1, 2).reshape(weight.shape)


def test_against_undoes_what_converters_do(cli):
    q, k, embedding, first, second = (normal(96, 64, seed=seed) for seed in range(5))
    layer = "model.layers.0"
    ours = {
        f"{layer}.self_attn.q_proj.weight": q,
        f"{layer}.self_attn.k_proj.weight": k,
        "model.embed_tokens.weight": embedding,
    }
    ours |= {f"{layer}.block_sparse_moe.experts.{at}.w1.weight": each for at, each in enumerate((first, second))}
    theirs = {"blk.0.attn_q.weight": packed(rotary(q, 6)), "blk.0.attn_k.weight": packed(rotary(k, 2))}
    theirs |= {
        "token_embd.weight": packed(embedding, KINDS.Q8_0),
        "blk.0.ffn_gate_exps.weight": packed(np.stack([first, second])),
    }
    save_folder("llama", ours, model_type="llama")
    rows = cli(
        f"model llama --formats q4_0,q8_0 --against {save_gguf('llama.gguf', 'llama', theirs)} --plot a.png"
    ).rows
    for row in rows[:-1]:
        own = "q8_0" if "embed" in row["name"] else "q4_0"
        for column in ("bits", "snr_db", "gap_db"):
            assert float(row[f"against_{column}"]) == pytest.approx(float(row[f"{own}_{column}"]))
        assert ("rotary" in row["reason"]) == ("attn" in row["name"])
    assert float(rows[-1]["against_bits"]) == pytest.approx((8.5 + 4 * 4.5) / 5)
    square = q[:64]
    save_folder("gpt2", {"h.0.attn.c_proj.weight": square}, model_type="gpt2")
    save_gguf("gpt2.gguf", "gpt2", {"blk.0.attn_output.weight": packed(square.T)})
    row = cli("model gpt2 --formats q4_0 --against gpt2.gguf").rows[0]
    assert float(row["against_snr_db"]) == pytest.approx(float(row["q4_0_snr_db"])) and "transposed" in row["reason"]
    back = cli("model gpt2.gguf --against gpt2").rows[0]
    assert back["against_bits"] == "32.0" and float(back["against_snr_db"]) == pytest.approx(
        float(row["q4_0_snr_db"]), abs=0.1
    )
    assert "none of the model's tensors" in cli("model gpt2 --against llama", 2).err


def test_against_reads_k_quants(rng, cli):
    stored = rng.integers(0, 256, (40, 144), dtype="u1")
    stored[:, :4] = np.array([1e-3, 8e-3], "f2").view("u1")
    kept = gguf.dequantize(stored, KINDS.Q4_K)
    original = kept + normal(40, 256, scale=0.01)
    table = lc.model_report(
        {"w": original}, bits=4, against=save_gguf("k.gguf", "llama", {"w": (stored, KINDS.Q4_K)})
    ).table()
    assert table["against_bits"][0] == 4.5 and table["against_snr_db"][0] == pytest.approx(snr(original, kept))


def test_against_never_gives_a_wrong_snr(rng):
    kept = Format.named("q4_0").quantised(TABLE)
    wrong = {
        "rows": kept[rng.permutation(300)],
        "some rows": kept[[1, 0, *range(2, 300)]],
        "some columns": np.c_[kept[:, 7::-1], kept[:, 8:]],
        "other": normal(300, 256, scale=1.4),
        "scaled": 3 * kept,
        "equalised": kept * rng.uniform(0.5, 2, 256).astype("f4"),
        "padded": np.r_[kept, kept[:4]],
    }
    crude = {
        name: Format.named(name).quantised(TABLE) for name in ("int2", "int2/row", "int3", "uint2/32", "q4_1", "fp8")
    }
    ours = {name: TABLE.copy() for name in [*wrong, *crude, "absent"]}
    frame = lc.model_report(ours, bits=2, against=wrong | crude).to_pandas().set_index("name")
    for name in [*wrong, "absent"]:
        assert np.isnan(frame.against_snr_db[name]) and "other file" in frame.reason[name]
    for name, values in crude.items():
        assert frame.against_snr_db[name] == pytest.approx(snr(TABLE, values))


@pytest.mark.parametrize("seed", range(25))
def test_the_knapsack_against_every_choice(seed):
    rng = np.random.default_rng(seed)
    counts = np.rint(10 ** rng.uniform(1, 9, (6, 1))).astype(np.int64)
    sizes = counts * rng.integers(2, 18, (6, 4))
    errors = (
        10 ** rng.uniform(-9, 9, (6, 1))
        * 2.0 ** (-sizes / counts)
        * rng.uniform(1, 3, (6, 4))
        * (rng.random((6, 1)) > 0.1)
    )
    every = np.array(list(itertools.product(range(4), repeat=6)))
    totals, sums = (each[range(6), every].sum(axis=1) for each in (sizes, errors))
    for budget in (totals.min(), totals.max(), rng.choice(totals), rng.choice(totals) - 1):
        found = best_choice(sizes, errors, max(budget, totals.min()))
        least = sums[totals <= max(budget, totals.min())].min()
        assert sizes[range(6), found.columns].sum() <= max(budget, totals.min())
        assert found.least <= least * (1 + 1e-6) and errors[range(6), found.columns].sum() <= 1.001 * least


def test_the_plan_is_the_best_for_the_weighted_error(rng):
    tensors = {
        f"{at}.weight": normal(rows, 64, seed=at) * rng.uniform(0.1, 3, 64).astype("f4")
        for at, rows in enumerate((40, 90, 25, 60))
    }
    importance = {name: 10 ** rng.uniform(-2, 2, 64) * 30**at for at, name in enumerate(tensors)}
    names = ["mxfp4", "q5_0", "q8_0"]
    report = lc.model_report(tensors, bits=5.5, formats=names, importance=importance)

    def error(name, kept):
        return float(((kept - tensors[name].astype(float)) ** 2 @ importance[name]).sum())

    count = sum(each.size for each in tensors.values())
    options = [
        [(Format.named(own).size(each.size, 64), error(name, Format.named(own).quantised(each))) for own in names]
        for name, each in tensors.items()
    ]
    least = min(
        total for size, total in (np.sum(pick, axis=0) for pick in itertools.product(*options)) if size <= 5.5 * count
    )
    assert sum(error(*pair) for pair in report.quantised()) == pytest.approx(least)
    plan = report.model_plan
    assert plan.error == pytest.approx(least / count) and plan.bound_error < plan.least_error <= plan.error
    assert "advice" not in str(report.remarks() + plan.remarks()) and "plan_format" not in report.table()


def test_the_command_writes_the_plan_and_its_arguments(cli):
    tensors = {f"model.layers.{at}.mlp.up_proj.weight": normal(64, 64, seed=at, scale=at) for at in (1, 11)}
    save_folder("model", tensors | {"model.embed_tokens.weight": np.ones((2, 32), "f4")}, model_type="llama")
    found = cli("model model --bits 6.5 --formats q4_0,q8_0 --plan plan.json --out report.json --plot report.png")
    assert [row["plan_format"] for row in found.rows] == ["q4_0", "q4_0", "q8_0", ""] and found.column("plan_bits")[
        -1
    ] == 6.5
    assert "neither a plan nor allocated_bits is advice" in found.err
    document = json.loads(Path("plan.json").read_text())
    assert (
        document["format_version"] == 1 and document["plan"] == lc.load("plan.json").plan == lc.load("report.json").plan
    )
    words = shlex.split(re.search("llama-quantize (.*) model-f16", found.err)[1])
    assert words == document["llama_quantize"] and set(words[::2]) == {"--tensor-type"}
    for name, kind in {
        "blk.1.ffn_up.weight": "q4_0",
        "blk.11.ffn_up.weight": "q8_0",
        "token_embd.weight": "q4_0",
    }.items():
        assert [word.partition("=")[2] for word in words[1::2] if re.search(word.partition("=")[0], name)] == [kind]
    assert "smallest of these formats take 4.5" in cli("model model --bits 4 --formats q4_0 --plan no.json", 2).err
    assert "Add --formats" in cli("model model --plan no.json", 2).err and not Path("no.json").exists()
    for kept in (lc.load("report.json"), pickle.loads(pickle.dumps(lc.model_report("model", bits=5, formats="q4_0")))):
        with pytest.raises(lc.InputError, match="has no tensors"):
            kept.quantised()


def test_importance_is_the_damage_of_a_unit_of_error():
    factors = {"wte.weight": 2.0, "a.weight": 0.25, "b.weight": 30.0, "flat.weight": 5.0}
    tensors = {name: normal(20, 64, seed=at).astype("f2") for at, name in enumerate(factors)}
    tensors |= {"flat.weight": np.ones((4, 32)), "a.bias": normal(20), "lm_head.weight": tensors["wte.weight"]}
    before = {name: each.astype(float) for name, each in tensors.items()}

    def damage(replaced):
        assert replaced.keys() == tensors.keys() and replaced["lm_head.weight"] is replaced["wte.weight"]
        # As loading a state_dict does, this writes into the model's own arrays.
        for name, each in replaced.items():
            assert each.dtype == tensors[name].dtype
            tensors[name][...] = each
        return sum(factor * np.sum((tensors[name] - before[name]) ** 2) for name, factor in factors.items())

    assert lc.measure_importance(tensors, damage) == pytest.approx(factors)
    assert all((tensors[name] == before[name]).all() for name in tensors)
    with pytest.warns(UserWarning, match="negative"):
        assert set(lc.measure_importance(tensors, lambda _: -1).values()) == {0}
    with pytest.raises(lc.InputError, match="must be a number"):
        lc.measure_importance(tensors, lambda _: None)
