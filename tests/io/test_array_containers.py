"""Sound binary files are read, whatever lies beside the data, and only a damaged one is called damaged."""

import io
import json
import struct
import tracemalloc
import zipfile

import h5py
import ml_dtypes
import numpy as np
import pytest
from safetensors.numpy import save_file
from scipy import io as matlab

import largecommot as lc
from largecommot.io.inputs import read_samples
from largecommot.io.options import FileOptions
from largecommot.io.selection import Selection

VALUES = np.array([[1.5, -2.0], [0.25, 3.0], [4.0, 0.5]])


def read(path, key=None, **selection):
    return read_samples(path, Selection(key, **selection), FileOptions()).values.astype(float).tolist()


def refusal(path, key=None):
    with pytest.raises(lc.InputError) as caught:
        read(path, key)
    message = str(caught.value).replace(str(path), "FILE")
    assert "damaged" not in message
    return message


@pytest.mark.parametrize("kind", ["float8_e4m3fn", "float8_e5m2", "bfloat16"])
def test_small_floats(kind, tmp_path):
    values = VALUES.astype(getattr(ml_dtypes, kind))
    save_file({"w": values, "none": np.zeros((0, 2), np.float32)}, tmp_path / "a.safetensors")
    assert read(tmp_path / "a.safetensors") == VALUES.tolist()
    assert lc.Problem.from_samples(values).fingerprint == lc.Problem.from_samples(VALUES).fingerprint
    np.save(tmp_path / "a.npy", values)
    assert kind.split("_")[0] in refusal(tmp_path / "a.npy")


def test_shards_by_index_and_by_folder(tmp_path, cli):
    (folder := tmp_path / "model").mkdir()
    shards = {"up": "one.safetensors", "down": "two.safetensors"}
    for factor, (name, shard) in enumerate(shards.items(), 1):
        save_file({name: factor * VALUES}, folder / shard)
    assert read(folder, "down") == (2 * VALUES).tolist()
    save_file({"down": VALUES}, folder / "copy.safetensors")
    assert "more than once" in refusal(folder, "down")
    (index := folder / "model.safetensors.index.json").write_text(json.dumps({"weight_map": shards}))
    assert read(index, "down") == read(folder, "down") == (2 * VALUES).tolist()
    cli("curve model --key up --flatten --points 2 --out c.json --plot c.svg --checkpoint kept")
    assert "model [up]" in lc.Curve.load("c.json").problem["description"]
    assert "model [up]" in (tmp_path / "c.svg").read_text()
    assert "model [up]" in cli("curve model --key down --flatten --checkpoint kept", status=2).err
    (folder / "two.safetensors").unlink()
    assert read(index, "up") == VALUES.tolist() and "two.safetensors, which is missing" in refusal(index, "down")
    index.write_text(json.dumps({"weight_map": {"up": "../one.safetensors"}}))
    assert "beside the index" in refusal(index)


def element(kind, content):
    return struct.pack("<II", kind, len(content)) + content + bytes(-len(content) % 8)


def test_a_mat_file_with_an_object_and_empty_things_beside_the_data(tmp_path):
    others = {"options": {}, "nothing": np.zeros((0, 0)), "text": "abc", "cells": np.array([[1, "a"]], dtype=object)}
    matlab.savemat(plain := io.BytesIO(), {"x": VALUES, **others})
    # A string as MATLAB saves it: class 17, three names, no shape, and six numbers that point to its data.
    pointer = element(6, struct.pack("<II", 13, 0)) + element(5, struct.pack("<ii", 6, 1)) + element(1, b"")
    names = b"".join(element(1, name) for name in (b"label", b"MCOS", b"string"))
    opaque = element(6, struct.pack("<II", 17, 0)) + names + element(14, pointer + element(6, bytes(24)))
    workspace = element(6, struct.pack("<II", 9, 0)) + element(5, struct.pack("<ii", 1, 8)) + element(1, b"")
    content = plain.getvalue()
    extra = element(14, opaque), element(14, workspace + element(2, bytes(8)))
    (path := tmp_path / "a.mat").write_bytes(content[:128] + extra[0] + content[128:] + extra[1])
    assert read(path) == read(path, "x") == VALUES.tolist()
    assert "is empty" in refusal(path, "nothing") and "MATLAB cell" in refusal(path, "cells")
    path.write_bytes(content[:128] + b"".join(extra))
    assert "MATLAB object" in refusal(path)
    matlab.savemat(path, {"run": {"inner": {"x": VALUES}, "options": {}, "name": "a"}})
    assert read(path) == read(path, "run.inner.x") == VALUES.tolist()


@pytest.mark.parametrize("kind", ["string", "table", "datetime", "categorical"])
def test_the_pointers_of_matlab_73_objects_are_no_data(kind, tmp_path):
    def save(**arrays):
        with h5py.File(path, "w", userblock_size=512) as file:
            file["when"] = np.array([[0xDD000000, 2, 1, 1, 1, 1]], dtype=np.uint32)
            file["when"].attrs.update(MATLAB_class=np.bytes_(kind), MATLAB_object_decode=3)
            file["#refs#/a"] = np.ones(4)
            for name, array in arrays.items():
                file[name] = array.T
                file[name].attrs["MATLAB_class"] = np.bytes_("double")
        with open(path, "r+b") as stream:
            stream.write(b"MATLAB 7.3 MAT-file")

    path = tmp_path / "a.mat"
    save()
    assert f"MATLAB {kind}" in refusal(path)
    save(x=VALUES)
    assert read(path) == VALUES.tolist() and f"MATLAB {kind}" in refusal(path, "when")


@pytest.mark.parametrize("block", [0, 512, 4096])
def test_plain_hdf5_is_not_transposed(block, tmp_path):
    with h5py.File(path := tmp_path / "a.h5", "w", userblock_size=block) as file:
        file["run/x"], file["none"], file["zero"], file["text"] = VALUES, h5py.Empty("f"), np.zeros((0, 3)), "abc"
        file["lost"] = h5py.SoftLink("/nowhere")
    assert read(path) == read(path, "/run/x") == read(path, "run.x") == VALUES.tolist()


def test_a_structured_array_of_600_columns(tmp_path):
    table = np.zeros(3, [(f"measurement_{index}", "f4") for index in range(600)])
    table["measurement_599"] = [1, 2, 3]
    np.save(tmp_path / "a.npy", table)
    np.savez(tmp_path / "a.npz", table=table)
    assert (
        read(tmp_path / "a.npy", columns="measurement_599")
        == read(tmp_path / "a.npz", columns="599")
        == [[1], [2], [3]]
    )


@pytest.mark.parametrize(
    ("name", "content", "words"),
    [
        ("a.json", b"[1.5, 2.5]", "is JSON"),
        ("a.txt", b'{"x": 1}\n{"x": 2}\n', "is JSON"),
        ("a.safetensors", b"version https://git-lfs.github.com/spec/v1\n", "Git LFS"),
        ("a.pt", None, "PyTorch"),
    ],
)
def test_other_formats_are_named(name, content, words, tmp_path):
    with zipfile.ZipFile(archive := io.BytesIO(), "w") as members:
        members.writestr("archive/data.pkl", b"")
    (path := tmp_path / name).write_bytes(content or archive.getvalue())
    assert words in (message := refusal(path)) and "--" not in message


@pytest.mark.parametrize("name", ["a.npy", "a.safetensors"])
def test_a_large_file_is_counted_in_blocks(name, tmp_path, rng):
    values = rng.standard_normal((4000, 1000), np.float32).astype(np.float16)
    np.save(tmp_path / name, values) if name == "a.npy" else save_file({"w": values}, tmp_path / name)
    tracemalloc.start()
    samples = read_samples(tmp_path / name, Selection(flatten=True), FileOptions()).values
    problem = lc.Problem.from_samples(samples, cells=999, bounds=(-3, 3))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    counts = np.histogram(values.astype(float), 999, (-3, 3))[0]
    assert peak < 2 * values.nbytes and problem.origin.lost_mass == pytest.approx(1 - counts.sum() / values.size)
    np.testing.assert_allclose(problem.weights, counts / counts.sum(), rtol=1e-15)
