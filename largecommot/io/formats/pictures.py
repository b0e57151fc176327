"""Pictures, upright and in the units in which they were stored."""

import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from largecommot.base.errors import InputError
from largecommot.base.extras import optional
from largecommot.io.entries import damage_named
from largecommot.io.formats.pixels import ORIENTATION, Page, Wanted, require_room, upright, without_alpha
from largecommot.io.formats.tiff import tiff_pages

_USUAL_SUFFIXES = (".png", ".jpg", ".jpeg", ".tif", ".tiff")
# The first bytes of these are letters with which a table could start too.
_BY_SUFFIX = {".pgm": b"P", ".ppm": b"P", ".pbm": b"P", ".pnm": b"P", ".bmp": b"BM", ".webp": b"RIFF", ".gif": b"GIF8"}
_TIFF_MARKS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_PILLOW_FORMATS = ("PNG", "JPEG", "PPM", "BMP", "WEBP", "GIF")
# Pillow's names for how a file stores its values, where that is not 8 bits.
_LARGEST_IN_MODE = {"L;2": 3, "L;4": 15} | dict.fromkeys(("I;16B", "LA;16B", "RGB;16B", "RGBA;16B"), 65535)


def is_picture(head: bytes, suffix: str) -> bool:
    return head.startswith((b"\x89PNG", b"\xff\xd8\xff", *_TIFF_MARKS, _BY_SUFFIX.get(suffix, b"\x89PNG")))


def pictures_in(folder: Path) -> list[Path]:
    """Frame 2 comes before frame 10. Names that start with a dot are what file managers leave beside the pictures."""
    inside = [each for each in folder.iterdir() if not each.name.startswith(".")] if folder.is_dir() else []
    inside.sort(key=lambda each: (re.sub("[0-9]+", lambda number: number[0].zfill(30), each.name), each.name))
    usual = [each for each in inside if each.suffix.lower() in _USUAL_SUFFIXES]
    return usual or [each for each in inside if each.suffix.lower() in _BY_SUFFIX]


def read_pictures(path: Path, wanted: Wanted) -> list[Page]:
    """Return each picture of a file or a folder, all with the same channels."""
    named = [(file, page) for file in pictures_in(path) or [path] for page in _pages(file, wanted)]
    channels = max(page.pixels.shape[2] for _, page in named)
    for file, page in named:
        if page.units != named[0][1].units:
            raise InputError(
                f"{file} holds {page.units} values and {named[0][0]} holds {named[0][1].units}, so their errors are "
                "in different units. Save all pictures at one depth, or with one palette."
            )
        if page.pixels.shape[2] != channels and (page.pixels.shape[2], channels) != (1, 3):
            raise InputError(
                f"{file} has {page.pixels.shape[2]} channels, and another has {channels}. Read them apart."
            )
    pages = [page for _, page in named]
    if channels == 3 and wanted.channels < 2 and all((own.pixels == own.pixels[..., :1]).all() for own in pages):
        wanted.notes["its colour channels are equal, so it is read as grey"] = None
        return [page._replace(pixels=page.pixels[..., :1]) for page in pages]
    return [
        page._replace(pixels=page.pixels.repeat(3, 2)) if page.pixels.shape[2] < channels else page for page in pages
    ]


def _pages(path: Path, wanted: Wanted) -> list[Page]:
    # The libraries warn of odd metadata, which is not used, and of size, which is checked against the memory.
    with damage_named(path), warnings.catch_warnings(action="ignore"), path.open("rb") as stream:
        return tiff_pages(path, wanted) if stream.read(4) in _TIFF_MARKS else [_by_pillow(path, wanted)]


def _by_pillow(path: Path, wanted: Wanted) -> Page:
    """The further frames of a JPEG are previews, and those of the others an animation."""
    from PIL import Image

    try:
        picture = Image.open(path, formats=_PILLOW_FORMATS)
    except Image.DecompressionBombError as error:
        raise InputError(f"{path} is too large to read as a picture ({error}). Save it as TIFF or .npy.") from None
    with picture:
        require_room(path, picture.width * picture.height)
        if picture.mode == "P" and wanted.labels:
            return upright(np.asarray(picture), picture.getexif().get(ORIENTATION), palette=picture.getpalette())
        largest = _largest_stored(picture)
        if largest > 255 and len(picture.getbands()) > 1:
            pixels = _deep_colour(path, picture)
        elif len(picture.getbands()) > 1 or picture.mode == "P":
            pixels = np.asarray(picture.convert("RGBA" if picture.has_transparency_data else "RGB"))
        else:
            pixels = np.asarray(picture)
        orientation = picture.getexif().get(ORIENTATION)
    if pixels.ndim == 3 and pixels.shape[2] in (2, 4):
        pixels = without_alpha(pixels, [-1], wanted)
    if pixels.dtype == bool:
        return upright(pixels, orientation, 1)
    if pixels.dtype.kind != "f" and (largest <= 255 or (picture.format == "PPM" and pixels.ndim == 2)):
        # Pillow stretches the values to fill 8 or 16 bits.
        dtype = np.dtype(np.uint8 if largest <= 255 else np.uint16)
        stretch = (256**dtype.itemsize - 1) / largest
        pixels = (pixels if stretch == 1 else np.rint(pixels / stretch)).astype(dtype, copy=False)
    return upright(pixels, orientation, largest)


def _largest_stored(picture: Any) -> int:
    """Return the largest value that the file can hold, from what Pillow tells its decoder."""
    if picture.format not in ("PNG", "PPM"):
        return 255
    tile = picture.tile[0]
    if tile.codec_name in ("ppm", "ppm_plain") and picture.mode != "1":
        return int(tile.args[-1])
    return _LARGEST_IN_MODE.get(tile.args, 255)


def _deep_colour(path: Path, picture: Any) -> np.ndarray:
    """Pillow keeps only 8 bits of each colour."""
    if picture.format == "PNG":
        return np.asarray(optional("imagecodecs", path).png_decode(path.read_bytes()))
    tile = picture.tile[0]
    if tile.codec_name == "ppm_plain":
        values = np.array(path.read_bytes()[tile.offset :].split(), np.uint16)
    else:
        values = np.fromfile(path, ">u2", 3 * picture.width * picture.height, offset=tile.offset)
    return values.reshape(picture.height, picture.width, 3)
