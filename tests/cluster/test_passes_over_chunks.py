import json
import os
import urllib.request
from pathlib import Path

import dask.array as da
import h5py
import numpy as np
import pytest
import xarray as xr
import zarr
from scipy import ndimage

import largecommot as lc
from largecommot.applications.fields import layout, pilot
from largecommot.cluster import chunked_arrays as arrays
from largecommot.cluster.connections import local_client
from largecommot.core.sources import chunked_samples
from largecommot.io.large import Stored

RNG = np.random.default_rng(1)
GAPPY = np.where(RNG.random(400_000) < 0.2, np.nan, RNG.standard_t(2, 400_000))
CASES = {
    "heavy tails": (RNG.standard_t(2, 450_001).astype("f4"), {}),
    "outliers": (np.append(RNG.normal(size=300_000), [1e9, -9999]), {}),
    "bounds": (RNG.standard_cauchy(450_001), {"bounds": (-900, 900)}),
    "missing": (GAPPY, {"skip_missing": True}),
    "missing in a volume": (GAPPY.reshape(50, 80, 100), {"skip_missing": True, "flatten": True}),
    "volume": (RNG.standard_t(2, (61, 83, 101)), {"flatten": True}),
    "plane": (RNG.normal(size=(250_000, 2)), {"cells": 32, "bounds": (-2, 2)}),
    "whole": (RNG.integers(-5, 900, 5000).astype("i2"), {}),
    "sparse whole": (RNG.integers(0, 50, 5000) * 10**9, {}),
    "stamps": (RNG.integers(0, 50, 500) + 2**60, {}),
    "points": (RNG.integers(0, 3, (900, 5)), {}),
    "logarithmic": (RNG.gamma(2, size=900), {"metric": "itakura-saito", "cells": 50}),
}
FIELD = ndimage.gaussian_filter(RNG.normal(size=(40, 70, 33)), 1.5).astype("f4")


@pytest.fixture(scope="module")
def client():
    with local_client([{}, {}], "0") as client:
        yield client


@pytest.fixture
def small_pieces(monkeypatch):
    monkeypatch.setattr(layout, "_MOST_WHOLE", 1 << 14)
    monkeypatch.setattr(layout, "_PIECE_ENTRIES", 1 << 14)
    monkeypatch.setattr(arrays, "CHUNK_ENTRIES", 1 << 14)


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("parts", [1, 3])
def test_chunks_give_the_problem_that_memory_gives(name, parts, monkeypatch):
    monkeypatch.setattr(chunked_samples, "CHUNK_ENTRIES", 1 << 16)
    values, options = CASES[name]
    whole = lc.Problem.from_samples(values, **options)
    found = lc.Problem.from_samples(da.from_array(values, [length // parts or 1 for length in values.shape]), **options)
    assert (found.on_grid().fingerprint, found.on_grid().description) == (
        whole.on_grid().fingerprint,
        whole.on_grid().description,
    )
    assert found.on_grid().fingerprint == lc.Problem.from_samples(values, **options, grid=True).fingerprint
    assert found.origin.bodies == whole.origin.bodies and found.origin.samples == whole.origin.samples
    assert found.origin.lost_spread == pytest.approx(whole.origin.lost_spread)


@pytest.mark.parametrize("name", ["volume", "missing in a volume"])
def test_a_volume_that_is_too_large_to_cut_anew_does_not_depend_on_its_chunks(name, monkeypatch):
    monkeypatch.setattr(chunked_samples, "_MOST_RECUT", 0)
    values, options = CASES[name]
    found = [lc.Problem.from_samples(da.from_array(values, chunks), **options) for chunks in (-1, (17, 30, 41))]
    assert found[0].fingerprint == found[1].fingerprint and found[0].origin.samples == np.isfinite(values).sum()


def test_weights_masks_and_empty_chunks(rng):
    values, counts = rng.integers(0, 9, 500), rng.integers(0, 4, 500)
    found = lc.Problem.from_samples(da.from_array(values, ((200, 0, 300),)), weights=counts)
    np.testing.assert_allclose(found.weights, np.bincount(values, counts) / counts.sum())
    assert found.origin.samples == counts.sum()
    masked = da.ma.masked_equal(da.from_array(values, 100), 8)
    assert lc.Problem.from_samples(masked).shape == (8, 8)
    with pytest.raises(lc.InputError, match=rf"\[{np.argmax(values == 8)}\] is missing"):
        lc.Problem.from_samples(da.from_array(np.where(values == 8, np.nan, values)))


def test_a_field_depends_neither_on_its_chunks_nor_on_the_workers(small_pieces):
    whole = lc.Problem.from_field(FIELD)
    for chunks in ((1, 70, 33), (13, 21, 20)):
        found = lc.Problem.from_field(xr.DataArray(da.from_array(FIELD, chunks)))
        assert found.fingerprint == whole.fingerprint and found.max_distortion == whole.max_distortion
        assert lc.solve(found, rate=1).distortion == pytest.approx(lc.solve(whole, rate=1).distortion, rel=1e-9)


def test_a_trial_keeps_the_transforms_that_pay(small_pieces, monkeypatch):
    steps = np.kron(RNG.normal(size=(8, 8, 8)), np.ones((8, 8, 8))).astype("f4")
    tried = lc.solve(lc.Problem.from_field(da.from_array(steps, 20)), distortion=0.01)
    monkeypatch.setattr(pilot, "_LEAST_PIECES", 99)
    assert tried.rate == pytest.approx(lc.solve(lc.Problem.from_field(steps), distortion=0.01).rate, rel=0.03)
    assert tried.method == "plain tiles of 2"


def test_workers_read_and_the_dashboard_shows_it(client):
    here = os.getpid()

    def elsewhere(chunk):
        assert os.getpid() != here
        return chunk

    lazy = client.persist(da.from_array(FIELD, 20).map_blocks(elsewhere, meta=FIELD[:0, :0, :0]))
    assert lc.Problem.from_field(lazy, client=client).fingerprint == lc.Problem.from_field(FIELD).fingerprint
    with urllib.request.urlopen(client.dashboard_link.replace("status", "largecommot.json")) as page:
        state = json.load(page)
    assert state["title"] == "Reading array: transforming" and state["done"] > 0 == state["left"]
    assert lc.Problem.from_samples(lazy - lazy.max(), flatten=True, client=client).origin.samples == FIELD.size


def test_a_lost_worker_costs_only_its_chunks(client, tmp_path):
    def fragile(chunk, block_id):
        with (tmp_path / "reads").open("a") as reads:
            reads.write(f"{block_id[0]}\n")
        if len((tmp_path / "reads").read_text().split()) >= 30 and not (tmp_path / "died").exists():
            (tmp_path / "died").touch()
            os._exit(1)
        return chunk

    values = CASES["whole"][0]
    found = lc.Problem.from_samples(da.from_array(values, 125).map_blocks(fragile, meta=values[:0]), client=client)
    assert found.fingerprint == lc.Problem.from_samples(values).fingerprint
    assert (tmp_path / "died").exists() and 80 < len((tmp_path / "reads").read_text().split()) < 105


def save(kind, values):
    data = xr.Dataset({"t": (("z", "y", "x"), values)})
    if kind == "zarr":
        data.to_zarr("data.zarr", consolidated=False, mode="w", encoding={"t": {"chunks": (7, 32, 32)}})
    elif kind == "h5":
        with h5py.File("data.h5", "w") as file:
            file.create_dataset("t", data=values, chunks=(7, 32, 32), compression="gzip")
    else:
        data.to_netcdf(f"data.{kind}", engine="scipy" if kind == "cdf" else "netcdf4")
    return f"data.{kind}"


@pytest.mark.parametrize("kind", ["zarr", "h5", "nc", "cdf"])
@pytest.mark.parametrize("flag", ["--flatten --grid", ""])
def test_a_resumed_job_reads_nothing_and_a_changed_store_is_noticed(kind, flag, cli, monkeypatch):
    values = FIELD.copy()
    values[:3, :5] = np.nan
    command = f"curve {save(kind, values)} {flag} --skip-missing --rates 0.5,1"
    loaded = cli(command)
    first = cli(f"{command} --checkpoint kept")
    assert (
        first.column("distortion") == pytest.approx(loaded.column("distortion"), rel=1e-12)
        and "495 of 92,400" in first.err
    )
    with monkeypatch.context() as patch:
        patch.setattr(Stored, "__getitem__", None)
        assert cli(f"{command} --checkpoint kept").out == first.out
    save(kind, 2 * values)
    assert "data that have changed" in cli(f"{command} --checkpoint kept", 2).err


def test_chunks_behind_a_link_are_watched_for_changes(cli):
    zarr.create_array("run.zarr", data=FIELD.ravel(), chunks=(20_000,))
    Path("run.zarr/c").rename("elsewhere")
    Path("run.zarr/c").symlink_to(Path("elsewhere").absolute())
    Path("elsewhere/loop").symlink_to(Path("run.zarr").absolute())
    cli("curve run.zarr --rates 1 --checkpoint kept")
    zarr.open_array("run.zarr")[:] = 2 * FIELD.ravel()
    assert "data that have changed" in cli("curve run.zarr --rates 1 --checkpoint kept", 2).err


def test_another_grid_is_counted_again_in_the_same_checkpoint(cli):
    zarr.save("data.zarr", FIELD)
    for options in ({"cells": 30}, {"cells": 31}, {"cells": 31, "bounds": (0, 1)}):
        found = lc.read_problem("data.zarr", flatten=True, checkpoint="kept", **options)
        assert found.fingerprint == lc.Problem.from_samples(FIELD.ravel(), **options).fingerprint


def test_an_interrupted_reading_goes_on_where_it_was(cli, monkeypatch, small_pieces):
    zarr.save("data.zarr", FIELD)
    reads = []
    read = Stored.__getitem__
    monkeypatch.setattr(Stored, "__getitem__", lambda *given: reads.append(1) or read(*given))
    first = lc.read_problem("data.zarr", field=True, checkpoint="kept")
    whole = len(reads)
    lines = Path("kept/counts/points.jsonl").read_text().splitlines(keepends=True)
    Path("kept/counts/points.jsonl").write_text("".join(lines[:-1]) + lines[-1][:50])
    assert lc.read_problem("data.zarr", field=True, checkpoint="kept").fingerprint == first.fingerprint
    assert 0 < len(reads) - whole < whole / 2


def test_one_command_makes_the_curve_and_a_second_places_codecs(cli):
    store = save("zarr", FIELD)
    told = cli(f"curve {store} --workers 1 --dashboard 0 --out curve.json").err
    assert "40 x 70 x 33 values" in told
    Path("codecs.csv").write_text("name,ratio,mse\nSZ3,10,1e-6\n")
    assert "at least" in cli("compare curve.json codecs.csv --plot gap.png").rows[0]["note"]
    assert "correlated" in cli(f"solve {store} --independent --rate 1 --checkpoint kept").err


def test_what_cannot_be_read_in_chunks_is_refused_before_it_is_loaded():
    huge = da.zeros((10**6, 10**6), chunks=10**5)
    for call in (lc.Problem.continuous, lc.Problem.from_samples, lambda array: lc.cut_blocks(array, 4)):
        with pytest.raises(lc.TooLargeError):
            call(huge)
    line = da.ones(9)
    with pytest.raises(lc.InputError, match="compute_chunk_sizes"):
        lc.Problem.from_samples(line[line > 0])
