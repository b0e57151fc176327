import json
import math
from pathlib import Path

import ml_dtypes
import numpy as np
import pytest
from safetensors.numpy import save_file

from largecommot.applications.models.formats import Format, normal_float_levels
from largecommot.applications.models.tensors import TensorSolver
from largecommot.core.sources.dependence import find_dependence

DB_PER_BIT = 20 * math.log10(2)


def rows_of(result):
    return {row["name"]: row for row in result.rows}


@pytest.fixture
def tensors(rng, cli):
    content = {
        "layer.10.weight": rng.normal(size=(200, 256)).astype("f4"),
        "layer.2.weight": (4 * rng.normal(size=(200, 16, 4, 4))).astype("f4"),
        "layer.2.bias": np.ones(200, "f4"),
        "positions": np.arange(6).reshape(2, 3),
    }
    save_file(content, "model.safetensors")
    return content


def test_gaussian_tensors_give_the_closed_forms(cli, tensors):
    result = cli("model model.safetensors --bits 3 --formats int4,nf4/64 --out report.csv --plot report.svg")
    assert result.out == Path("report.csv").read_text()
    assert result.out.startswith(
        "name,count,bound_snr_db,allocated_bits,allocated_snr_db,codebook_snr_db,int4_bits,int4_snr_db,int4_gap_db,"
    )
    assert list(rows_of(result)) == ["layer.2.weight", "layer.10.weight", "total"]
    np.testing.assert_array_equal(result.column("count"), [51200, 51200, 102400])
    np.testing.assert_allclose(result.column("bound_snr_db"), 3 * DB_PER_BIT, atol=0.02)
    np.testing.assert_allclose(result.column("allocated_bits"), [4, 2, 3], atol=0.01)
    np.testing.assert_allclose(
        result.column("allocated_snr_db"), [24.08, 12.04, 18.06 + 10 * math.log10(17 / 8)], atol=0.06
    )
    np.testing.assert_allclose(result.column("codebook_snr_db"), 14.62, atol=0.08)
    np.testing.assert_array_equal(result.column("nf4/64_bits"), 4.25)
    bound = np.add(result.column("nf4/64_snr_db"), result.column("nf4/64_gap_db"))
    np.testing.assert_allclose(bound, 4.25 * DB_PER_BIT, atol=0.03)
    assert "not the model's accuracy" in result.err and "Warning" not in result.err


@pytest.mark.parametrize("name", ["int2", "int3/7", "int4/64", "int8", "nf4", "nf4/64", "int5/100000", "int4/999999"])
def test_formats_by_their_definition(rng, name):
    entries, chosen = rng.standard_t(4, 150_001), Format.named(name)
    entries[:64] = 0
    top = 2 ** (chosen.width - 1) - 1
    levels = normal_float_levels() if "nf4" in name else np.arange(-top, top + 1)
    groups = np.split(entries, range(chosen.group or 10**6, len(entries), chosen.group or 10**6))
    scales = np.concatenate([np.full(len(g), float(np.float16(np.abs(g).max() / levels[-1]))) for g in groups])
    errors = np.min([(entries - level * scales) ** 2 for level in levels], axis=0)
    assert chosen.error(entries) == pytest.approx(errors.mean(), rel=1e-9)
    assert chosen.bits(len(entries)) == chosen.width + 16 * len(groups) / len(entries)


def test_normal_float_levels_are_the_published_ones():
    np.testing.assert_allclose(
        normal_float_levels()[[0, 1, 7, 8, 14, 15]], [-1, -0.6961928, 0, 0.0795803, 0.7229568, 1], atol=1e-6
    )


def test_bad_tensors_keep_their_rows_and_cost_no_other(cli, tensors, rng, monkeypatch):
    clean = rows_of(cli("model model.safetensors --bits 2 --formats int2"))
    odd = {
        "=cmd()$\\frac$": np.full((3, 3), 2, "f4"),
        "nan": np.array([[1, np.nan]], "f4"),
        "late": rng.random((9, 9), "f4"),
    }
    odd["empty"] = np.zeros((0, 3), "f4")
    save_file(tensors | odd, "odd.safetensors")
    part = TensorSolver._part
    monkeypatch.setattr(TensorSolver, "_part", lambda task, name: 1 / 0 if "late" in name else part(task, name))
    rows = rows_of(cli("model odd.safetensors --bits 2 --formats int2 --plot odd.png", status=3))
    assert "Every entry is 2" in rows["'=cmd()$\\frac$"]["reason"]
    assert "is empty" in rows["empty"]["reason"]
    assert "NaN" in rows["nan"]["reason"] and "ZeroDivisionError" in rows["late"]["reason"]
    for name, row in clean.items():
        assert rows[name] | {"reason": ""} == row | {"reason": ""}


def test_shards_globs_and_other_types(cli, tensors):
    Path("shards").mkdir()
    names = ["layer.10.weight", "layer.2.weight"]
    for name in names:
        save_file({name: tensors[name].astype(ml_dtypes.bfloat16)}, f"shards/{name}.safetensors")
    index = {"weight_map": {name: f"{name}.safetensors" for name in names}}
    Path("shards/model.safetensors.index.json").write_text(json.dumps(index))
    np.testing.assert_allclose(cli("model shards --bits 2").column("allocated_bits"), [3, 1, 2], atol=0.02)
    chosen = cli("model model.safetensors --bits 8 --key *.bias --key pos*")
    assert list(rows_of(chosen)) == ["layer.2.bias", "positions", "total"]
    assert "more than the tensors can use" in chosen.err


def test_a_checkpoint_resumes_and_knows_its_tensors(cli, tensors, monkeypatch):
    first = cli("model model.safetensors --bits 2 --checkpoint kept --workers 1 --dashboard 0")
    monkeypatch.setattr(TensorSolver, "compute", None)
    assert cli("model model.safetensors --bits 2 --checkpoint kept").out == first.out
    assert "bits" in cli("model model.safetensors --bits 3 --checkpoint kept", status=2).err
    tensors["layer.10.weight"][7, 7] += 1
    save_file(tensors, "model.safetensors")
    assert "another" in cli("model model.safetensors --bits 2 --checkpoint kept", status=2).err


@pytest.mark.parametrize(
    "text", ['{"layer.10": 16, "layer.2.weight": 1}', "name;importance\nlayer.10;16,0\nlayer.2;1\n"]
)
def test_importance_per_tensor_can_undo_a_difference_in_scale(cli, tensors, text):
    Path("importance.txt").write_text(text)
    result = cli("model model.safetensors --bits 2 --importance importance.txt")
    np.testing.assert_allclose(result.column("allocated_bits"), 2, atol=0.01)


def test_importance_per_column_fills_water_over_classes(cli, tensors):
    np.savez("importance.npz", **{"layer.10.weight": np.tile([16, 1], 128)})
    row = cli("model model.safetensors --key layer.10* --bits 2 --importance importance.npz").rows[0]
    # Half the columns get 3 bits and half get 1.
    assert float(row["allocated_snr_db"]) == pytest.approx(-10 * math.log10((1 / 64 + 1 / 4) / 2), abs=0.1)
    assert float(row["allocated_weighted_snr_db"]) == pytest.approx(10 * math.log10(8.5 * 4), abs=0.1)
    assert float(row["bound_weighted_snr_db"]) == pytest.approx(2 * DB_PER_BIT, abs=0.1)


@pytest.mark.parametrize(
    ("flags", "importance", "message"),
    [
        ("--formats int9", None, "int2 to int8"),
        ("--bits 13", None, "at most 12"),
        ("--key layer.3*", None, "closest names"),
        ("", {"layer.11.weight": 1}, "model lacks"),
        ("", {"layer.10": [1] * 200}, "second axis"),
        ("", {"layer.10": -1}, "negative"),
        ("", {"layer.10": 0}, "above 0"),
        ("", [1, 2], "does not name"),
    ],
)
def test_bad_input_names_its_cause(cli, tensors, flags, importance, message):
    Path("importance.json").write_text(json.dumps(importance))
    flags += " --importance importance.json" * (importance is not None)
    assert message in cli(f"model model.safetensors {flags}", status=2).err


def test_dependence_is_estimated_and_not_imagined(rng):
    from scipy import signal

    rate = 3 * math.log(2)
    for shape in ((300, 400), (2, 400), (4000, 9), (64, 3, 3, 3)):
        assert not find_dependence(rng.standard_t(3, shape), rate).message()
    smooth = signal.lfilter([1], [1, -0.9], rng.normal(size=(600, 300)), axis=0)
    assert find_dependence(smooth, rate).correlation == pytest.approx(-0.5 * math.log(1 - 0.81), rel=0.1)
    # Two scales this far apart are nearly told by a single entry, so knowing them saves nearly 1 bit.
    uneven = rng.normal(size=(300, 400)) * np.tile([1, 100], 200)
    assert 0.7 < find_dependence(uneven, rate).scale / math.log(2) <= 1


def test_commands_warn_of_dependence(cli, rng):
    smooth = rng.normal(size=(100, 100)).cumsum(axis=1).astype("f4")
    save_file({"smooth": smooth}, "model.safetensors")
    assert "neighbours are correlated" in cli("model model.safetensors --bits 3").err
    assert "neighbours are correlated" in cli("codebook model.safetensors --flatten --levels 4").err
