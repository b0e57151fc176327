"""Files that each format's own library wrote, with seeded options, hold for us what they hold for that library."""

import itertools
from pathlib import Path

import h5py
import netCDF4
import numpy as np
import pandas as pd
import pytest
import rasterio
import soundfile
import tifffile
import xarray
import zarr
from PIL import Image

import largecommot as lc

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata", "ignore:Dataset has no geotransform")
SEEDS = pytest.mark.parametrize("seed", range(24))


def numbers(rng, shape, dtype):
    dtype = np.dtype(dtype)
    if dtype.kind == "f":
        return rng.normal(50, 30, shape).astype(dtype)
    return rng.integers(max(np.iinfo(dtype).min, -300), min(np.iinfo(dtype).max, 300), shape, endpoint=True).astype(
        dtype
    )


def some(rng, **options):
    return {name: value for name, value in options.items() if rng.random() < 0.5}


def values_of(path, **options):
    return lc.read(path, flatten=True, **options)


@pytest.mark.parametrize("seed", range(60))
def test_netcdf(seed, tmp_path):
    rng = np.random.default_rng(seed)
    form = rng.choice(["NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF4_CLASSIC", "NETCDF4"])
    dtype = np.dtype(rng.choice(["i1", "i2", "i4", "f4", "f8"] + ["u1", "u2", "u4", "i8"] * (form == "NETCDF4")))
    stored = numbers(rng, (9, 20), dtype)
    options = some(rng, fill_value=stored[0, 0], **({"zlib": True, "chunksizes": (2, 7)} if "4" in form[:7] else {}))
    if form == "NETCDF4" and rng.random() < 0.5:
        dtype, options["endian"] = dtype.newbyteorder(">"), "big"
    scale = rng.choice([np.float32, np.float64])
    ends = np.array([1, 100], stored.dtype)
    attributes = some(rng, scale_factor=scale(0.1), add_offset=scale(7), missing_value=stored[1, 1], _Unsigned="true")
    attributes |= [{}, {"valid_range": ends}, {"valid_min": ends[0]}, {"valid_max": ends[1]}][rng.integers(4)]
    with netCDF4.Dataset(path := tmp_path / "a.nc", "w", format=form) as file:
        file.createDimension("y", 10)
        file.createDimension("x", 20)
        variable = file.createVariable("own", dtype, ("y", "x"), **options)
        variable.set_auto_maskandscale(False)
        variable.setncatts(attributes)
        variable[:9] = stored
    with netCDF4.Dataset(path) as file:
        meant = file["own"][:].compressed()
    np.testing.assert_array_equal(values_of(path), meant)
    in_chunks = lc.read_problem(path, checkpoint=tmp_path / "kept")
    assert in_chunks.origin.samples == len(meant) and in_chunks.variance == pytest.approx(meant.astype(float).var())


@pytest.mark.parametrize(
    ("dtype", "stored", "attributes", "meant"),
    [
        ("i1", [1, -56, -1], {"valid_range": np.int16([0, 255])}, [1, 200, 255]),
        ("i1", [1, -56, -1], {"valid_range": np.int16([0, 200]), "_Unsigned": "true"}, [1, 200]),
        ("f4", [1, 1e20, 3], {"missing_value": 1e20}, [1, 3]),
        ("f4", [0.1, 0.2, 9.969209968386869e36], {"valid_min": 0.1}, np.float32([0.1, 0.2])),
        ("i2", [-9000, 9000], {"scale_factor": 0.01, "add_offset": 250.0, "valid_range": [150.0, 350.0]}, [160, 340]),
        ("f4", [1, 2], {"valid_min": "0"}, "valid_min"),
        ("f4", [1, 2], {"valid_range": np.float32(0)}, "valid_range"),
        ("i2", [1, 2], {"scale_factor": "tenths"}, "scale_factor"),
    ],
)
@pytest.mark.parametrize("form", ["NETCDF3_CLASSIC", "NETCDF4"])
def test_attributes_against_the_conventions_are_honoured_or_named(dtype, stored, attributes, meant, form, tmp_path):
    with netCDF4.Dataset(path := tmp_path / "a.nc", "w", format=form) as file:
        file.createDimension("x", len(stored))
        file.createVariable("own", dtype, "x")[:] = stored
        file["own"].setncatts(attributes)
    if isinstance(meant, str):
        with pytest.raises(lc.InputError, match=f"attribute {meant}"):
            lc.read(path)
    else:
        np.testing.assert_allclose(lc.read(path), meant)


def test_a_ratio_is_against_the_stored_type(rng, tmp_path):
    data = xarray.DataArray(rng.normal(280, 5, (4, 9, 9)), name="heat")
    data.encoding = {"dtype": "int16", "scale_factor": 0.01, "add_offset": 280.0, "_FillValue": -32767}
    data.to_netcdf(tmp_path / "a.nc")
    tifffile.imwrite(tmp_path / "a.tif", data[0].astype("i2"), extratags=[(42113, "s", 0, "280")])
    opened = lc.Problem.from_field(xarray.load_dataarray(tmp_path / "a.nc"))
    for problem in (opened, *(lc.read_problem(tmp_path / name) for name in ("a.nc", "a.tif"))):
        assert lc.solve(problem, rate=np.log(2)).table()["ratio"] == pytest.approx([16])


@SEEDS
def test_zarr(seed, tmp_path):
    rng = np.random.default_rng(seed)
    dtype = rng.choice(["u1", "i2", "i4", "f4", "f8"])
    stored = numbers(rng, (9, 20), dtype)
    data = xarray.Dataset({"own": (("y", "x"), stored, some(rng, scale_factor=0.5, add_offset=7.0))})
    data["own"].encoding = some(rng, _FillValue=stored[0, 0], chunks=(2, 7))
    data.to_zarr(path := tmp_path / "a.zarr", zarr_format=2 + seed % 2)
    meant = xarray.open_zarr(path)["own"].to_numpy()
    np.testing.assert_allclose(values_of(path), meant[~np.isnan(meant)], rtol=1e-6)


@pytest.mark.parametrize("attributes", [{"_FillValue": "NaN"}, {"_ARRAY_DIMENSIONS": ["x"]}, {"_FillValue": None}])
def test_zeros_are_data_in_zarr_3(attributes, tmp_path):
    zarr.create_array(tmp_path, data=np.arange(3.0), attributes=attributes)
    assert lc.read(tmp_path).tolist() == [0, 1, 2]


@SEEDS
def test_hdf5_by_every_name(seed, tmp_path):
    rng = np.random.default_rng(seed)
    stored = numbers(rng, (9, 20), rng.choice(list("<>")) + rng.choice(["u1", "i2", "u4", "i8", "f2", "f4", "f8"]))
    with h5py.File(path := tmp_path / "a.h5", "w", **some(rng, userblock_size=1024, libver="latest")) as file:
        options = some(rng, chunks=(2, 7), compression="gzip", shuffle=True, fillvalue=stored[0, 0])
        file["scan/second"] = file.create_dataset("scan/first", data=stored, **options)
        file["soft"] = h5py.SoftLink("/scan/first")
        file["scan/near"] = h5py.SoftLink("first")
        file["latest"] = h5py.SoftLink("/scan")
        file["scan/loop"] = file["scan"]
        file["lost"] = h5py.SoftLink("/nowhere")
        file["other"] = h5py.ExternalLink("other.h5", "/")
    for key in (None, "scan/first", "scan/second", "/soft", "scan/near", "latest/first"):
        np.testing.assert_array_equal(lc.read(path, key=key), stored)


@SEEDS
def test_geotiff(seed, tmp_path):
    rng = np.random.default_rng(seed)
    dtype = rng.choice(["uint8", "int16", "uint16", "int32", "float32", "float64"])
    bands = numbers(rng, (rng.choice([1, 2, 5]), 20, 36), dtype)
    nodata = np.finfo(dtype).min if "float" in dtype else bands[0, 0, 0]
    bands[:, :3] = nodata
    options = some(rng, nodata=nodata, compress="deflate", interleave="band", endianness="BIG", bigtiff="YES")
    options |= {"tiled": True, "blockxsize": 16, "blockysize": 16} if rng.random() < 0.5 else {}
    size = {"count": len(bands), "height": 20, "width": 36}
    with (
        rasterio.Env(GDAL_TIFF_INTERNAL_MASK=bool(seed % 3)),
        rasterio.open(path := tmp_path / "a.tif", "w", "GTiff", dtype=dtype, **size, **options) as file,
    ):
        file.write(bands)
        if rng.random() < 0.5:
            file.write_mask(rng.random((20, 36)) < 0.8)
        if rng.random() < 0.5:
            file.build_overviews([2])
    with rasterio.open(path) as file:
        meant = np.ma.compress_rows(file.read(masked=True).reshape(len(bands), -1).T)
    np.testing.assert_array_equal(lc.read_blocks(path).samples, meant)


def test_a_maps_transparency_is_its_mask_and_a_fourth_band_can_be_named(rng, tmp_path):
    bands = rng.integers(1, 255, (4, 6, 7), np.uint8)
    bands[3] = 255 * (bands[3] > 99)
    place = {"crs": "EPSG:4326", "transform": rasterio.Affine.scale(2), "photometric": "RGB", "alpha": "YES"}
    with rasterio.open(tmp_path / "map.tif", "w", "GTiff", 7, 6, 4, dtype="uint8", **place) as file:
        file.write(bands)
    pixels = bands.reshape(4, -1).T
    np.testing.assert_array_equal(lc.read(tmp_path / "map.tif"), pixels[pixels[:, 3] > 0, :3])
    tifffile.imwrite(tmp_path / "a.tif", np.moveaxis(bands, 0, -1), photometric="rgb", extrasamples=["unassalpha"])
    np.testing.assert_array_equal(lc.read(tmp_path / "a.tif", columns="0,3"), pixels[:, [0, 3]])


@pytest.mark.parametrize(
    ("axes", "kind"), list(itertools.product(["ZYX", "CYX", "ZCYX", "TZCYX"], ["imagej", "ome", "cut"]))
)
def test_tiff_stacks_keep_their_axes(axes, kind, rng, tmp_path):
    stack = numbers(rng, [{"T": 5, "Z": 6, "C": 2, "Y": 9, "X": 8}[axis] for axis in axes], "u2")
    options = {"truncate": True} if kind == "cut" else {kind: True}
    tifffile.imwrite(path := tmp_path / "a.tif", stack, photometric="minisblack", metadata={"axes": axes}, **options)
    meant = tifffile.imread(path)
    meant = np.moveaxis(meant, axes.index("C"), -1) if "C" in axes else meant
    np.testing.assert_array_equal(values_of(path), meant.ravel())
    assert lc.read_problem(path).fingerprint == lc.Problem.from_field(meant).fingerprint


@pytest.mark.parametrize("name", ["a.png", "a.gif", "deep.tif", "bytes.tif"])
def test_a_palette_gives_colours_or_under_hamming_labels(name, rng, tmp_path):
    labels = rng.integers(0, 4, (20, 30), np.uint8)
    colours = rng.integers(0, 256, (256, 3), np.uint8)
    picture = Image.fromarray(labels)
    picture.putpalette(colours.ravel().tolist())
    if name.endswith("tif"):
        table = colours.T.astype("u2") * (257 if "deep" in name else 1)
        tifffile.imwrite(tmp_path / name, labels, colormap=table, extratags=[(42113, "s", 0, "3")])
        labels = labels[labels != 3]
    else:
        picture.save(tmp_path / name)
    np.testing.assert_array_equal(lc.read(tmp_path / name), colours[labels.ravel()])
    wrong = 1 - np.bincount(labels.ravel()).max() / labels.size
    assert lc.read_problem(tmp_path / name, metric="hamming").max_distortion == pytest.approx(wrong)


def test_numbered_frames_are_in_their_order(tmp_path):
    for number in range(1, 13):
        Image.new("L", (1, 1), number).save(tmp_path / f"frame{number}.png")
    assert lc.read(tmp_path).tolist() == list(range(1, 13))


@SEEDS
def test_sound(seed, tmp_path):
    rng = np.random.default_rng(seed)
    form = rng.choice(["WAV", "WAVEX", "RF64", "AIFF", "FLAC"])
    depths = {"PCM_S8": 8, "PCM_16": 16, "PCM_24": 24, "PCM_32": 32, "ULAW": 16, "FLOAT": 0, "DOUBLE": 0}
    subtype = rng.choice([own for own in depths if soundfile.check_format(form, own)])
    endian = rng.choice([own for own in ("FILE", "BIG") if soundfile.check_format(form, subtype, own)])
    frames = rng.uniform(-1, 1, (int(rng.choice([500, 300_000])), rng.integers(1, 4)))
    soundfile.write(path := tmp_path / "a.sound", frames, 8000, subtype, endian, form)
    meant = soundfile.read(path, always_2d=True)[0] * 2.0 ** max(depths[subtype] - 1, 0)
    np.testing.assert_array_equal(lc.read_blocks(path).samples, meant)


def test_sound_of_20_bits_and_of_unknown_length(rng, tmp_path):
    frames = rng.integers(-3000, 3000, 5000, np.int32)
    soundfile.write(tmp_path / "a.wav", frames << 12, 8000, "PCM_24")
    content = bytearray((tmp_path / "a.wav").read_bytes())
    content[34] = 20
    (tmp_path / "a.wav").write_bytes(content)
    soundfile.write(tmp_path / "a.flac", frames << 16, 8000, "PCM_16")
    content = bytearray((tmp_path / "a.flac").read_bytes())
    content[22:42] = bytes(20)
    (tmp_path / "a.flac").write_bytes(content)
    for name in ("a.wav", "a.flac"):
        np.testing.assert_array_equal(lc.read(tmp_path / name), frames)


@SEEDS
def test_parquet(seed, tmp_path, monkeypatch):
    import dask.dataframe

    rng = np.random.default_rng(seed)
    monkeypatch.chdir(tmp_path)
    frame = pd.DataFrame({name: numbers(rng, 60, rng.choice(["u1", "i2", "i8", "f4", "f8"])) for name in "xy"})
    frame["site"] = rng.choice(["north", "south"], 60)
    if seed % 3:
        frame.to_parquet("table", **some(rng, partition_cols=["site"], row_group_size=7, compression="zstd"))
    else:
        dask.dataframe.from_pandas(frame, npartitions=3).to_parquet("table")
    np.testing.assert_array_equal(lc.read("table"), pd.read_parquet("table")[["x", "y"]])
    assert lc.read_problem("table", columns="x").origin.samples == 60


@pytest.mark.parametrize("name", ["days.csv", "days.parquet", "days.xlsx"])
def test_columns_of_categories_under_hamming(name, rng, cli):
    days = pd.DataFrame({"sky": rng.choice(["sun", "none", "rain"], 300), "frost": rng.random(300) < 0.3})
    getattr(days, {"csv": "to_csv", "parquet": "to_parquet", "xlsx": "to_excel"}[name.partition(".")[2]])(name)
    for columns in (["sky"], ["frost"], None):
        meant = lc.Problem.from_samples(days[columns or list(days)], metric="hamming")
        found = lc.read_problem(name, columns=columns, metric="hamming")
        assert found.weights.tolist() == meant.weights.tolist()
    Path("total.csv").write_text("sky,hours\n" + "sun,1\nrain,2\n" * 9 + "Total,27\n")
    assert "row of totals" in cli("curve total.csv --columns sky --metric hamming", 2).err
    Path("slip.csv").write_text("n\n" + "1\n2\n" * 9 + "x\n")
    assert "'x' is not a finite number" in cli("curve slip.csv --metric hamming", 2).err


def test_netcdf_4_from_before_it_marked_its_files(tmp_path):
    with netCDF4.Dataset(path := tmp_path / "a.nc", "w") as file:
        file.createDimension("time", 3)
        file.createVariable("time", "f8", "time")[:] = [7, 8, 9]
        file.createVariable("own", "f4", "time")[:2] = [1, 2]
    with h5py.File(path, "a") as file:
        del file.attrs["_NCProperties"]
    assert lc.read(path).tolist() == [1, 2]


def test_a_coordinate_does_not_stand_in_for_a_variable_that_is_refused(tmp_path):
    xarray.Dataset({"wave": ("time", [1j, 2j])}, {"time": [7, 8]}).to_zarr(tmp_path / "a.zarr")
    with pytest.raises(lc.InputError, match="wave.*complex"):
        lc.read(tmp_path / "a.zarr")
