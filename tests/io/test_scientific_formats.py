"""netCDF, Zarr, Parquet, Arrow, Excel and raw files give the numbers that were saved in them."""

import json
import subprocess
import sys
from pathlib import Path

import h5py
import hdf5plugin
import netCDF4
import numpy as np
import pandas as pd
import pyarrow
import pytest
import xarray
import zarr
from pyarrow import feather, parquet

import largecommot as lc

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")
FIELD = np.arange(120).reshape(12, 10) / 4 + 270
GAPPY = np.where(FIELD % 3 == 0, np.nan, FIELD)
WRITERS = {
    "classic.nc": lambda data, path: data.to_netcdf(path, format="NETCDF3_CLASSIC"),
    "wide.nc": lambda data, path: data.to_netcdf(path, format="NETCDF3_64BIT"),
    "four.nc": lambda data, path: data.to_netcdf(path),
    "group.nc": lambda data, path: data.to_netcdf(path, group="run/first"),
    "two.zarr": lambda data, path: data.to_zarr(path, zarr_format=2),
    "three.zarr": lambda data, path: data.to_zarr(path, zarr_format=3, group="run"),
}


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize(
    "encoding",
    [{}, {"_FillValue": -9999.0}, {"dtype": "int16", "scale_factor": 0.25, "add_offset": 280, "_FillValue": -1}],
    ids=["plain", "fill", "packed"],
)
def test_packing_and_fill_values(name, encoding, tmp_path, log):
    if "add_offset" in encoding:
        encoding = encoding | {"_FillValue": -32000}
    data = xarray.Dataset({"heat": (("lat", "lon"), GAPPY)}, {"lat": np.arange(12.0)})
    data["heat"].encoding = encoding
    WRITERS[name](data, path := tmp_path / name)
    assert lc.read(path, flatten=True).tolist() == FIELD[FIELD % 3 != 0].tolist()
    assert "left out 10 of 120 samples with missing values" in log.text


@pytest.mark.parametrize("form", ["NETCDF3_CLASSIC", "NETCDF4"])
def test_what_netcdf_itself_masks(form, tmp_path):
    with netCDF4.Dataset(path := tmp_path / "a.nc", "w", format=form) as file:
        file.createDimension("time", 5)
        file.createVariable("unwritten", "f4", "time")[:3] = [1, 2, 3]
        file.createVariable("ranged", "i2", "time")[:] = [1, 2, 900, -5, 3]
        file["ranged"].valid_range = np.array([0, 100], "i2")
        file.createVariable("unsigned", "i1", "time")[:] = [1, 2, 3, -1, -2]
        file["unsigned"].setncattr("_Unsigned", "true")
        file.createVariable("whole", "i4", "time", fill_value=-1)[:] = 2**24 + np.arange(5)
    with netCDF4.Dataset(path) as file:
        for name, variable in file.variables.items():
            assert lc.read(path, key=name, skip_missing=True).tolist() == variable[:].compressed().tolist()
    with pytest.raises(lc.InputError, match="several arrays") as caught:
        lc.read(path)
    assert "time (" not in str(caught.value)
    (tmp_path / "cut.nc").write_bytes(path.read_bytes()[:-30])
    with pytest.raises(lc.InputError, match="damaged"):
        lc.read(tmp_path / "cut.nc", key="whole")


@pytest.mark.parametrize(
    "compressor", [hdf5plugin.Zstd(), hdf5plugin.Blosc(), hdf5plugin.LZ4()], ids=["zstd", "blosc", "lz4"]
)
def test_filters_are_found_and_nothing_is_imported_before(compressor, tmp_path):
    # netCDF4 offers filters of its own, with which h5py can read but not write.
    hdf5plugin.register()
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("x", data=FIELD, **compressor)
    np.save(tmp_path / "a.npy", FIELD)
    code = (
        "import sys, largecommot as lc; lc.read('a.npy');"
        "assert not {'hdf5plugin', 'zarr', 'pyarrow', 'xarray', 'tifffile', 'soundfile', 'pandas'} & set(sys.modules);"
        "assert (lc.read('a.h5') == lc.read('a.npy')).all()"
    )
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True)


@pytest.mark.parametrize("version", [2, 3])
def test_zarrs_own_fill_value_is_data_and_its_size_is_checked(version, tmp_path):
    zarr.create_array(tmp_path / "a", data=np.eye(4, dtype=int), chunks=(2, 2), zarr_format=version)
    np.testing.assert_array_equal(lc.read(tmp_path / "a"), np.eye(4))
    zarr.create_array(tmp_path / "b", shape=(10**7, 10**7), dtype="f4", zarr_format=version)
    with pytest.raises(lc.TooLargeError):
        lc.read(tmp_path / "b")
    next(path for path in (tmp_path / "a").rglob("0*") if path.is_file()).write_bytes(b"cut")
    with pytest.raises(lc.InputError, match="damaged"):
        lc.read(tmp_path / "a")


@pytest.mark.parametrize("codec", [{"filters": [{"id": "pickle"}]}, {"compressor": {"id": "pickle"}}])
def test_a_zarr_store_is_never_unpickled(codec, tmp_path, monkeypatch):
    monkeypatch.setattr("pickle.loads", lambda *_: pytest.fail("unpickled"))
    zarr.create_array(tmp_path, data=np.ones(3), zarr_format=2, compressors=None)
    described = json.loads((tmp_path / ".zarray").read_text()) | codec
    (tmp_path / ".zarray").write_text(json.dumps(described))
    with pytest.raises(lc.InputError, match="pickle"):
        lc.read(tmp_path)


def write_stream(table, path):
    with pyarrow.ipc.new_stream(path, table.schema) as writer:
        writer.write_table(table, max_chunksize=5)


@pytest.mark.parametrize("write", [parquet.write_table, feather.write_feather, write_stream])
def test_arrow_tables(write, tmp_path):
    frame = pd.DataFrame(
        {"id": list("abcdefghijkl"), "x": GAPPY[:, 0], "vector": list(FIELD), "ragged": [[1.0] * n for n in range(12)]}
    )
    write(pyarrow.Table.from_pandas(frame.set_axis(np.arange(12) ** 2)), path := str(tmp_path / "a.arrow"))
    np.testing.assert_array_equal(lc.read(path, columns="Vector"), FIELD)
    np.testing.assert_array_equal(
        lc.read(path, columns="x,vector", skip_missing=True), np.c_[FIELD[:, 0], FIELD][FIELD[:, 0] % 3 != 0]
    )
    with pytest.raises(lc.InputError, match="column 'x'.*--skip-missing"):
        lc.read(path, columns="x")
    with pytest.raises(lc.InputError, match="'ragged' has lists of 0 and of 1"):
        lc.read(path)
    write(pyarrow.Table.from_pandas(pd.DataFrame([[1, 2], [3, 4]], ["u", "v"], ["a", "b"])), path)
    assert lc.read(path, role="matrix", labels=True).labels == lc.read_joint(path).labels == (("u", "v"), ("a", "b"))
    write(pyarrow.table({"x": ["a", "a", "b"], "y": ["u", "v", "v"]}), path)
    assert lc.read_joint(path).values.tolist() == [[1, 1], [0, 1]]
    Path(path).write_bytes(Path(path).read_bytes()[:150])
    with pytest.raises(lc.InputError, match="damaged"):
        lc.read(path)


def test_workbooks(cli):
    with pd.ExcelWriter("a.xlsx") as book:
        pd.DataFrame().to_excel(book, sheet_name="blank")
        pd.DataFrame({"site": ["NA", "b", "c"], "level": [1.234, 2, 3]}).to_excel(
            book, sheet_name="Levels", startrow=2, startcol=1
        )
        pd.DataFrame({"codec": ["a"], "rate_bits": [2], "distortion": [0.25]}).to_excel(book, sheet_name="codecs")
    assert lc.read("a.xlsx", key="levels").tolist() == [1.234, 2, 3]
    with pytest.raises(lc.InputError, match="several sheets.*--key: Levels"):
        lc.read("a.xlsx")
    pd.read_excel("a.xlsx", "codecs", index_col=0).to_excel("codecs.xlsx", index=False)
    assert cli("compare gaussian codecs.xlsx").column("gap_bits") == pytest.approx([1], abs=1e-4)
    Path("a.xlsx").write_bytes(Path("a.xlsx").read_bytes()[:-40])
    with pytest.raises(lc.InputError, match="damaged"):
        lc.read("a.xlsx")


def test_raw_numbers_and_vectors(cli):
    for dtype in ("float32", ">f8", "f16"):
        FIELD.astype("f2" if dtype == "f16" else dtype).tofile("a.dat")
        for shape in ("12,10", "-1x10", (12, 10)):
            np.testing.assert_array_equal(lc.read("a.dat", dtype=dtype, shape=shape), FIELD)
    FIELD.astype("<f4").tofile("a.f32")
    assert cli("solve a.f32 --rate 1").out == cli("solve a.dat --dtype float16 --rate 1").out
    assert "needs 400" in cli("solve a.f32 --shape 10,10 --rate 1", status=2).err
    assert "--dtype" in cli("solve a.dat --rate 1", status=2).err
    assert "such as float32" in cli("solve a.dat --dtype object --rate 1", status=2).err
    np.c_[np.full(12, 10, "<i4").view("<f4"), FIELD.astype("<f4")].tofile("a.fvecs")
    np.testing.assert_array_equal(lc.read("a.fvecs"), FIELD)
    Path("a.fvecs").write_bytes(Path("a.fvecs").read_bytes()[:-4])
    assert "cut short" in cli("estimate a.fvecs", status=2).err


def test_skipping_missing_values_in_memory_and_in_blocks(tmp_path):
    clean = lc.Problem.from_samples([1.5, 3.0], weights=[1, 2])
    for samples in ([1.5, np.nan, 3], np.ma.masked_equal([1.5, -9, 3], -9), pd.Series([1.5, None, 3], dtype="Float64")):
        assert lc.Problem.from_samples(samples, weights=[1, 7, 2], skip_missing=True).fingerprint == clean.fingerprint
    np.save(tmp_path / "a.npy", GAPPY)
    samples, groups = lc.read_blocks(tmp_path / "a.npy", block=2, skip_missing=True)
    assert samples.shape == (50, 2) and groups.shape == (50,) and np.isfinite(samples).all()
