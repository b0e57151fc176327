import struct
import wave
import zlib
from pathlib import Path

import numpy as np
import pytest
import soundfile
import tifffile
from PIL import Image, ImageOps
from scipy.io import wavfile

import largecommot as lc
from largecommot.io.formats.sound import read_sound
from largecommot.io.inputs import read_samples
from largecommot.io.options import FileOptions
from largecommot.io.selection import Selection


def read(path, block=None, **selection):
    return read_samples(Path(path), Selection(block=block, **selection), FileOptions())


def test_blocks_hold_neighbours_and_regions_hold_blocks():
    picture = np.arange(9 * 14).reshape(9, 14)
    np.testing.assert_array_equal(lc.cut_blocks(picture, (2, 3)).samples[5], picture[2:4, 3:6].ravel())
    np.testing.assert_array_equal(lc.cut_blocks(picture, 4).samples[3], picture[1, :4])
    np.testing.assert_array_equal(lc.cut_blocks(picture, 20).samples[1], np.arange(20, 40))
    assert lc.cut_blocks(np.zeros((16, 24, 3)), (8, 8)).samples.shape == (6, 192)
    assert lc.cut_blocks(np.zeros((10, 8, 3, 3)), (3, 3)).samples.shape == (80, 9)
    regions = lc.cut_blocks(np.zeros((512, 512)), (8, 8)).groups.reshape(64, 64)
    assert len(np.unique(regions)) == 256 and len(np.unique(regions[4:8, 8:12])) == 1
    with pytest.raises(lc.InputError, match="does not fit"):
        lc.cut_blocks(picture, (10, 1))


@pytest.mark.parametrize(
    ("mode", "suffix"),
    [("L", "png"), ("P", "png"), ("LA", "png"), ("RGB", "tif"), ("RGBA", "png"), ("I;16", "png"), ("F", "tiff")],
)
def test_a_grey_picture_is_the_same_however_it_is_saved(rng, tmp_path, mode, suffix):
    grey = rng.integers(0, 256, (12, 16), dtype=np.uint8)
    picture = Image.fromarray(grey.astype(np.uint16)) if mode == "I;16" else Image.fromarray(grey).convert(mode)
    picture.save(tmp_path / f"grey.{suffix}")
    np.testing.assert_array_equal(read(tmp_path / f"grey.{suffix}", (4, 4)).values, lc.cut_blocks(grey, (4, 4)).samples)


def test_colour_folders_pages_and_orientation(rng, tmp_path):
    colour = rng.integers(0, 256, (8, 12, 3), dtype=np.uint8)
    turned = Image.Exif()
    turned[274] = 6
    Image.fromarray(np.rot90(colour)).save(tmp_path / "a.PNG", exif=turned)
    np.testing.assert_array_equal(read(tmp_path / "a.PNG").values, colour.reshape(-1, 3))
    np.testing.assert_array_equal(read(tmp_path / "a.PNG", columns="1").values[:, 0], colour[..., 1].ravel())
    Image.new("L", (4, 4), 7).save(tmp_path / "b.jpg")
    Image.new("L", (4, 4), 8).save(tmp_path / "c.tif", save_all=True, append_images=[Image.new("L", (8, 4), 9)])
    (tmp_path / "._a.png").write_text("not a picture")
    loaded = read(tmp_path, (4, 4))
    assert loaded.values.shape == (10, 48) and loaded.values[6:, 0].tolist() == [7, 8, 9, 9]
    assert not set(loaded.groups[:6]) & set(loaded.groups[6:])
    Image.fromarray(np.zeros((4, 4), np.uint16)).save(tmp_path / "d.png")
    with pytest.raises(lc.InputError, match="one depth"):
        read(tmp_path)


def deep_png(path, pixels):
    """Rows hold their differences from the pixel to the left, which a decoder can undo only at the right width."""
    height, width, channels = pixels.shape
    raw = pixels.astype(">u2").view(np.uint8)
    rows = np.diff(raw, axis=1, prepend=0 * raw[:, :1]).reshape(height, -1)
    header = struct.pack(">IIBBBBB", width, height, 16, {2: 4, 3: 2, 4: 6}[channels], 0, 0, 0)
    return write_png(path, header, np.insert(rows, 0, 1, axis=1))


def write_png(path, header, rows):
    chunks = b"IHDR" + header, b"IDAT" + zlib.compress(rows.tobytes()), b"IEND"
    body = b"".join(struct.pack(">I", len(each) - 4) + each + struct.pack(">I", zlib.crc32(each)) for each in chunks)
    path.write_bytes(b"\x89PNG\r\n\x1a\n" + body)
    return path


@pytest.mark.parametrize("channels", [3, 4])
def test_sixteen_bit_colour_keeps_every_bit(rng, tmp_path, channels):
    pages = rng.integers(0, 1 << 16, (2, 20, 36, channels), dtype=np.uint16)
    colours = pages[..., :3].reshape(2, -1, 3)
    np.testing.assert_array_equal(read(deep_png(tmp_path / "deep.png", pages[0])).values, colours[0])
    for order in "<>":
        for layout in ({}, {"rowsperstrip": 3}, {"tile": (16, 16)}, {"compression": "zlib", "predictor": True}):
            tifffile.imwrite(tmp_path / "deep.tif", pages, byteorder=order, photometric="rgb", **layout)
            np.testing.assert_array_equal(read(tmp_path / "deep.tif").values, colours.reshape(-1, 3))


def test_other_layouts_of_sixteen_bits(rng, tmp_path):
    pixels = rng.integers(0, 1 << 16, (4, 5, 4), dtype=np.uint16)
    tifffile.imwrite(tmp_path / "inks.tif", pixels, photometric="separated")
    np.testing.assert_array_equal(read(tmp_path / "inks.tif").values, pixels.reshape(-1, 4))
    np.testing.assert_array_equal(
        read(deep_png(tmp_path / "grey.png", pixels[..., :2])).values[:, 0], pixels[..., 0].ravel()
    )


@pytest.mark.parametrize("dtype", ["i1", "u2", "i2", "u4", "i4", "f2", "f4", "f8"])
@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("compression", [None, "zlib", "lzw"])
def test_tiffs_of_every_type_with_bands_and_overviews(rng, tmp_path, dtype, order, compression):
    bands = rng.integers(-100, 100, (5, 6, 7)).astype(dtype)
    for layout, stored in (("separate", bands), ("contig", np.moveaxis(bands, 0, -1))):
        with tifffile.TiffWriter(tmp_path / "a.tif", byteorder=order) as file:
            file.write(stored, photometric="minisblack", planarconfig=layout, compression=compression, metadata=None)
            file.write(bands[0, ::2, ::2], subfiletype=1, metadata=None)
        np.testing.assert_array_equal(read(tmp_path / "a.tif").values, bands.reshape(5, -1).T)


def test_tiff_stacks_palettes_and_no_data(rng, tmp_path):
    stack = rng.integers(1, 200, (5, 6, 7), dtype=np.uint8)
    for settings in (
        {},
        {"truncate": True},
        {"imagej": True, "truncate": True, "metadata": {"axes": "ZYX"}},
        {"volumetric": True, "tile": (16, 16)},
    ):
        tifffile.imwrite(tmp_path / "a.tif", stack, photometric="minisblack", **settings)
        np.testing.assert_array_equal(read(tmp_path / "a.tif").values.ravel(), stack.ravel())
    for mode in ("P", "CMYK", "RGBA", "YCbCr", "LAB"):
        picture = Image.fromarray(np.moveaxis(stack[:3], 0, -1)).convert(mode)
        picture.save(tmp_path / "a.tif", compression="packbits")
        np.testing.assert_array_equal(read(tmp_path / "a.tif").values, np.reshape(picture.convert("RGB"), (-1, 3)))
    tifffile.imwrite(tmp_path / "a.tif", np.array([[1, -9999, 3]], np.int16), extratags=[(42113, "s", 0, "-9999")])
    assert lc.read(tmp_path / "a.tif", skip_missing=True).tolist() == [1, 3]
    tifffile.imwrite(tmp_path / "a.tif", stack, photometric="minisblack", compression="zlib")
    (tmp_path / "a.tif").write_bytes((tmp_path / "a.tif").read_bytes()[:700])
    with pytest.raises(lc.InputError, match="cut short"):
        read(tmp_path / "a.tif")


@pytest.mark.parametrize("orientation", range(1, 9))
@pytest.mark.parametrize("name", ["a.png", "a.tif"])
def test_every_orientation(orientation, name, tmp_path):
    picture = Image.fromarray(np.arange(12, dtype=np.uint8).reshape(3, 4))
    picture.getexif()[274] = orientation
    picture.save(tmp_path / name, exif=picture.getexif())
    assert read(tmp_path / name).values.ravel().tolist() == np.ravel(ImageOps.exif_transpose(picture)).tolist()


@pytest.mark.parametrize("largest", [1, 3, 15, 100, 255, 1023, 65535])
@pytest.mark.parametrize("kind", [2, 3, 5, 6])
def test_netpbm_keeps_its_units(largest, kind, rng, tmp_path):
    pixels = rng.integers(0, largest + 1, (30, 1 if kind in (2, 5) else 3))
    body = (
        " ".join(map(str, pixels.ravel())).encode()
        if kind < 4
        else pixels.astype("u1" if largest < 256 else ">u2").tobytes()
    )
    (tmp_path / "a.pnm").write_bytes(b"P%d\n# 1 2 3\n5 6\n%d\n" % (kind, largest) + body)
    np.testing.assert_array_equal(read(tmp_path / "a.pnm").values, pixels)


@pytest.mark.parametrize("depth", [1, 2, 4])
def test_low_depths_keep_their_units(depth, rng, tmp_path):
    levels = rng.integers(0, 2**depth, (5, 8), dtype=np.uint8)
    rows = np.packbits(np.unpackbits(levels[..., None], axis=2)[..., -depth:].reshape(5, -1), axis=1)
    write_png(tmp_path / "a.png", struct.pack(">IIBBBBB", 8, 5, depth, 0, 0, 0, 0), np.insert(rows, 0, 0, axis=1))
    tifffile.imwrite(
        tmp_path / "a.tif", levels.astype(bool) if depth == 1 else levels, bitspersample=depth, photometric="minisblack"
    )
    for name in ("a.png", "a.tif"):
        np.testing.assert_array_equal(read(tmp_path / name).values.ravel(), levels.ravel())


@pytest.mark.parametrize(
    ("name", "depth"), [("a.wav", 16), ("a.wav", 24), ("a.wav", 32), ("a.flac", 16), ("a.flac", 24), ("a.aiff", 24)]
)
def test_sound_has_the_depth_of_its_header(name, depth, rng, tmp_path):
    # The low bytes are all zero, which says nothing about the depth.
    frames = rng.integers(-100, 100, (3000, 2), dtype=np.int32) << 8
    soundfile.write(tmp_path / name, frames << (32 - depth), 8000, subtype=f"PCM_{depth}")
    np.testing.assert_array_equal(read(tmp_path / name).values, frames)
    (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[:-900])
    with pytest.raises(lc.InputError, match="cut short"):
        read(tmp_path / name)


def test_bpp_is_per_pixel(cli, rng):
    Image.fromarray(rng.normal(128, 30, (48, 48, 3)).clip(0, 255).astype(np.uint8)).save("photo.png")
    Path("pixels.csv").write_text("bpp,psnr\n3,22\n")
    for block, pixels in (("--block 2x2", 4), ("--block 3", 3), ("", 1)):
        for saved, told in (("a.json", ""), ("a.csv", "--channels 3")):
            cli(f"estimate photo.png {block} --points 2 --components 1 --out {saved}")
            assert cli(f"compare {saved} pixels.csv --peak 255 {told}").column("rate_bits") == [3 * pixels]
            assert cli(f"compare {saved} pixels.csv --peak 255 {told} --per-coordinate").column(
                "rate_bits"
            ) == pytest.approx([1])
    assert "--channels" in cli("compare a.csv pixels.csv --peak 255").err
    assert cli("compare photo.png pixels.csv --peak 255 --flatten").column("rate_bits") == [1]


def test_sound_keeps_its_units_and_channels(rng, tmp_path):
    frames = rng.integers(-3000, 3000, (50, 2), dtype=np.int16)
    for dtype in (np.int16, np.int32, np.float32):
        wavfile.write(tmp_path / "sound.wav", 8000, frames.astype(dtype))
        np.testing.assert_array_equal(read(tmp_path / "sound.wav", 4).values, frames[:48].reshape(12, 8))
    wavfile.write(tmp_path / "bytes.wav", 8000, frames.astype(np.uint8))
    np.testing.assert_array_equal(read(tmp_path / "bytes.wav").values, frames.astype(np.uint8))
    with wave.open(str(tmp_path / "deep.wav"), "wb") as stream:
        stream.setparams((2, 3, 8000, 0, "NONE", ""))
        stream.writeframes(frames.astype("<i4").reshape(-1, 1).view(np.uint8)[:, :3].tobytes())
    np.testing.assert_array_equal(read(tmp_path / "deep.wav").values, frames)


@pytest.mark.parametrize("name", ["cut.png", "cut.jpg", "cut.tif", "cut.wav"])
@pytest.mark.parametrize("kept", [20, 400])
def test_files_that_are_cut_short_are_refused(rng, tmp_path, name, kept):
    noise, path = rng.integers(0, 256, (40, 40), dtype=np.uint8), tmp_path / name
    wavfile.write(path, 8000, noise.ravel()) if name.endswith("wav") else Image.fromarray(noise).save(path)
    path.write_bytes(path.read_bytes()[:kept])
    with pytest.raises(lc.InputError, match="cut short"):
        read(path)


def test_commands_take_pictures(cli, rng):
    Path("photos").mkdir()
    for name in ("photos/one.png", "other.png"):
        Image.fromarray(rng.integers(0, 2, (64, 64), dtype=np.uint8)).save(name)
    assert cli("solve photos --block 1x2 --distortion 0").column("rate_bits") == pytest.approx([2], abs=0.01)
    assert "tested on 64" in cli("estimate photos --block 8x8 --test other.png --points 1").err
    assert "8x8" in cli("estimate photos --block 8by8", status=2).err
    assert "only samples" in cli("capacity other.png", status=2).err


def test_a_wav_of_64_bit_integers_is_refused_by_name(tmp_path, rng):
    path = tmp_path / "wide.wav"
    wavfile.write(path, 8000, rng.integers(-(2**40), 2**40, (100, 2)))
    with pytest.raises(lc.InputError, match="64-bit integers.*up to 32 bits"):
        read_sound(path)
