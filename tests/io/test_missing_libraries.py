"""A reader that the plain install leaves out is named, with the command that installs it."""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import safetensors.numpy
import tifffile
import xarray
import zarr

VALUES = np.arange(16.0).reshape(4, 4)


@pytest.mark.parametrize(
    ("library", "extra", "command"),
    [
        ("pyarrow", "formats", "curve a.parquet"),
        ("openpyxl", "formats", "curve a.xlsx"),
        ("zarr", "formats", "curve a.zarr"),
        ("h5py", "formats", "curve new.nc"),
        ("netCDF4", "formats", "curve new.nc"),
        ("xarray", "formats", "curve classic.nc"),
        ("tifffile", "formats", "curve a.tif"),
        ("rasterio", "formats", "curve map.tif"),
        ("safetensors", "models", "curve a.safetensors"),
        ("safetensors", "models", "model a.safetensors"),
        ("gguf", "models", "model a.gguf"),
        ("gguf", "models", "model a.npz"),
        ("ml_dtypes", "models", "curve a.bin --dtype bfloat16"),
    ],
)
def test_a_missing_library_names_its_extra(library, extra, command, cli, monkeypatch):
    pd.DataFrame({"x": [1.5]}).to_parquet("a.parquet")
    pd.DataFrame({"x": [1.5]}).to_excel("a.xlsx")
    zarr.create_array("a.zarr", data=VALUES)
    xarray.DataArray(VALUES, name="v").to_netcdf("new.nc", format="NETCDF4")
    xarray.DataArray(VALUES, name="v").to_netcdf("classic.nc", format="NETCDF3_CLASSIC")
    tifffile.imwrite("a.tif", VALUES, photometric="minisblack")
    tifffile.imwrite("map.tif", VALUES, photometric="minisblack", extratags=[(42113, "s", 0, "0")])
    safetensors.numpy.save_file({"w": VALUES}, "a.safetensors")
    np.savez("a.npz", w=VALUES)
    Path("a.gguf").write_bytes(b"GGUF\3" + bytes(19))
    Path("a.bin").write_bytes(bytes(64))
    monkeypatch.setitem(sys.modules, library, None)
    message = cli(command, status=2).err
    assert f"needs {library}" in message and f'pip install "largecommot[{extra}]"' in message
