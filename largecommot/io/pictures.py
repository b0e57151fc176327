"""Pictures, upright and in the units in which they were stored."""

import logging
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from largecommot.base.errors import InputError
from largecommot.base.extras import optional
from largecommot.base.resources import require_memory
from largecommot.io.entries import damage_named

_USUAL_SUFFIXES = (".png", ".jpg", ".jpeg", ".tif", ".tiff")
# The first bytes of these are letters with which a table could start too.
_BY_SUFFIX = {".pgm": b"P", ".ppm": b"P", ".pbm": b"P", ".pnm": b"P", ".bmp": b"BM", ".webp": b"RIFF", ".gif": b"GIF8"}
_TIFF_MARKS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_PILLOW_FORMATS = ("PNG", "JPEG", "PPM", "BMP", "WEBP", "GIF")
# The tag of TIFF 6.0 and of Exif.
_ORIENTATION = 274
# Pillow's names for how a file stores its values, where that is not 8 bits.
_LARGEST_IN_MODE = {"L;2": 3, "L;4": 15} | dict.fromkeys(("I;16B", "LA;16B", "RGB;16B", "RGBA;16B"), 65535)

# tifffile logs what it finds odd. What matters here is checked, and raised as an error.
logging.getLogger("tifffile").addHandler(logging.NullHandler())

Notes = dict[str, None]


class _Page(NamedTuple):
    """`pixels` is (H, W, channels), and `units` says what its values count. Whole numbers have a `peak`."""

    pixels: np.ndarray
    units: str
    peak: float | None = None
    declares_missing: bool = False


class Pictures(NamedTuple):
    """Each is (H, W, channels), all with the same channels. The `peak` of real values is their range."""

    pictures: list[np.ndarray]
    notes: list[str]
    peak: float
    declares_missing: bool


def is_picture(head: bytes, suffix: str) -> bool:
    return head.startswith((b"\x89PNG", b"\xff\xd8\xff", *_TIFF_MARKS, _BY_SUFFIX.get(suffix, b"\x89PNG")))


def pictures_in(folder: Path) -> list[Path]:
    """Names that start with a dot are what file managers leave beside the pictures."""
    inside = sorted(each for each in folder.iterdir() if not each.name.startswith(".")) if folder.is_dir() else []
    usual = [each for each in inside if each.suffix.lower() in _USUAL_SUFFIXES]
    return usual or [each for each in inside if each.suffix.lower() in _BY_SUFFIX]


def read_pictures(path: Path) -> Pictures:
    """Return each picture of a file or a folder."""
    notes: Notes = {}
    named = [(file, page) for file in pictures_in(path) or [path] for page in _pages(file, notes)]
    channels = max(page.pixels.shape[2] for _, page in named)
    for file, page in named:
        if page.units != named[0][1].units:
            raise InputError(
                f"{file} holds {page.units} values and {named[0][0]} holds {named[0][1].units}, so their errors are "
                "in different units. Save all pictures at one depth."
            )
        if page.pixels.shape[2] != channels and (page.pixels.shape[2], channels) != (1, 3):
            raise InputError(
                f"{file} has {page.pixels.shape[2]} channels, and another has {channels}. Read them apart."
            )
    pictures = [page.pixels for _, page in named]
    if channels == 3 and all((picture == picture[..., :1]).all() for picture in pictures):
        notes["its colour channels are equal, so it is read as grey"] = None
        channels = 1
    pictures = [np.broadcast_to(picture[..., :channels], (*picture.shape[:2], channels)) for picture in pictures]
    kind = {1: "grey", 3: "RGB"}.get(channels, f"{channels}-channel")
    return Pictures(
        pictures,
        [f"{len(pictures)} {kind} picture{'s' * (len(pictures) > 1)}", *notes],
        peak=named[0][1].peak or _span(pictures),
        declares_missing=any(page.declares_missing for _, page in named),
    )


def _span(pictures: list[np.ndarray]) -> float:
    highest = np.fmax.reduce([np.fmax.reduce(picture, axis=None) for picture in pictures])
    lowest = np.fmin.reduce([np.fmin.reduce(picture, axis=None) for picture in pictures])
    return float(highest) - float(lowest)


def _pages(path: Path, notes: Notes) -> list[_Page]:
    with path.open("rb") as stream:
        head = stream.read(4)
    with damage_named(path), warnings.catch_warnings():
        # The libraries warn of odd metadata, which is not used, and of size, which is checked against the memory.
        warnings.simplefilter("ignore")
        return _tiff_pages(path, notes) if head.startswith(_TIFF_MARKS) else [_by_pillow(path, notes)]


def _page(pixels: np.ndarray, orientation: Any, largest: int | None = None) -> _Page:
    """Of the eight orientations, the last four swap the axes. Each four then flip in the same order."""
    pixels = np.atleast_3d(pixels.astype(np.uint8) if pixels.dtype == bool else pixels)
    if orientation in range(2, 9):
        pixels = pixels.swapaxes(0, 1) if orientation > 4 else pixels
        pixels = np.flip(pixels, ((), (1,), (0, 1), (0,))[(orientation - 1) % 4])
    dtype = pixels.dtype.newbyteorder("=")
    full = largest is None or dtype.kind != "u" or largest == 256**dtype.itemsize - 1
    peak = (largest or 256**dtype.itemsize - 1) if dtype.kind == "u" else None
    return _Page(pixels.astype(dtype, copy=False), dtype.name if full else f"0 to {largest}", peak)


def _require_room(path: Path, entries: float) -> None:
    require_memory(16.0 * entries, f"The picture {path}", "Use fewer or smaller pictures.")


def _without_alpha(pixels: np.ndarray, alpha: list[int], notes: Notes) -> np.ndarray:
    opaque = 256**pixels.itemsize - 1 if pixels.dtype.kind == "u" else 1
    if alpha and pixels[..., alpha].min() < opaque:
        notes["transparency is ignored"] = None
    return np.delete(pixels, alpha, axis=-1) if alpha else pixels


def _by_pillow(path: Path, notes: Notes) -> _Page:
    """The further frames of a JPEG are previews, and those of the others an animation."""
    from PIL import Image

    try:
        picture = Image.open(path, formats=_PILLOW_FORMATS)
    except Image.DecompressionBombError as error:
        raise InputError(f"{path} is too large to read as a picture ({error}). Save it as TIFF or .npy.") from None
    with picture:
        _require_room(path, picture.width * picture.height)
        largest = _largest_stored(picture)
        if largest > 255 and len(picture.getbands()) > 1:
            pixels = _deep_colour(path, picture)
        elif len(picture.getbands()) > 1 or picture.mode == "P":
            pixels = np.asarray(picture.convert("RGBA" if picture.has_transparency_data else "RGB"))
        else:
            pixels = np.asarray(picture)
        orientation = picture.getexif().get(_ORIENTATION)
    if pixels.ndim == 3 and pixels.shape[2] in (2, 4):
        pixels = _without_alpha(pixels, [-1], notes)
    if pixels.dtype == bool:
        return _page(pixels, orientation, 1)
    if pixels.dtype.kind != "f" and (largest <= 255 or (picture.format == "PPM" and pixels.ndim == 2)):
        # Pillow stretches the values to fill 8 or 16 bits.
        dtype = np.dtype(np.uint8 if largest <= 255 else np.uint16)
        stretch = (256**dtype.itemsize - 1) / largest
        pixels = (pixels if stretch == 1 else np.rint(pixels / stretch)).astype(dtype, copy=False)
    return _page(pixels, orientation, largest)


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


def _require_all_pages(file: Any) -> None:
    """tifffile returns the pages before a break in their chain. In a whole file the last page points to no other."""
    file.filehandle.seek(file.pages.next_page_offset)
    if any(file.filehandle.read(file.tiff.offsetsize)):
        raise EOFError("a page is missing")


def _tiff_pages(path: Path, notes: Notes) -> list[_Page]:
    tifffile = optional("tifffile", path)
    # OME's metadata can name other files.
    with tifffile.TiffFile(path, is_ome=False) as file:
        every = [page.aspage() for page in file.pages]
        _require_all_pages(file)
        pages = [page for page in every if not (page.is_reduced or page.is_mask)] or [every[0]]
        if len(pages) < len(every):
            notes[f"left out {len(every) - len(pages)} overviews or masks"] = None
        # ImageJ writes one page for a whole stack that is too large for TIFF's offsets.
        parts: list[Any] = [file.series[0]] if len(every) == 1 and file.is_imagej else list(pages)
        _require_room(path, sum(float(part.nbytes) for part in parts) / 4)
        return [each for part, page in zip(parts, pages, strict=True) for each in _planes(part.asarray(), page, notes)]


def _colour_space(page: Any) -> str | None:
    """Return Pillow's name for colours that are not RGB yet. The decoder of JPEG converts its own."""
    from tifffile import COMPRESSION, PHOTOMETRIC

    names = {PHOTOMETRIC.SEPARATED: "CMYK", PHOTOMETRIC.CIELAB: "LAB", PHOTOMETRIC.YCBCR: "YCbCr"}
    name = names.get(page.photometric)
    return None if name == "YCbCr" and page.compression in (COMPRESSION.JPEG, COMPRESSION.OJPEG) else name


def _planes(stored: np.ndarray, page: Any, notes: Notes) -> list[_Page]:
    """Bands are channels, whether they are stored pixel by pixel or one after another."""
    from tifffile import EXTRASAMPLE, PHOTOMETRIC

    planes = np.moveaxis(stored.reshape(-1, *page.shaped), 1, -1).reshape(
        -1, page.imagelength, page.imagewidth, page.samplesperpixel
    )
    extras = page.extrasamples
    alpha = [at - len(extras) for at, extra in enumerate(extras) if extra != EXTRASAMPLE.UNSPECIFIED]
    planes = _without_alpha(planes, alpha, notes)
    largest = 2 ** int(np.max(page.bitspersample)) - 1
    if page.photometric == PHOTOMETRIC.PALETTE:
        planes = (page.colormap.T[planes[..., 0].astype(np.intp)] >> 8).astype(np.uint8)
        largest = 255
    elif page.photometric == PHOTOMETRIC.MINISWHITE and planes.dtype.kind in "bu" and largest <= 255:
        planes = largest - planes.astype(np.uint8)
    elif (mode := _colour_space(page)) and planes.dtype == np.uint8 and planes.shape[-1] == 3 + (mode == "CMYK"):
        from PIL import Image

        size = page.imagewidth, page.imagelength
        planes = np.array([Image.frombytes(mode, size, plane.tobytes()).convert("RGB") for plane in planes])
    pages = [_page(plane, page.tags.valueof(_ORIENTATION), largest) for plane in planes]
    if "GDAL_NODATA" in page.tags and (planes == page.nodata).any():
        pages = [each._replace(pixels=np.where(each.pixels == page.nodata, np.nan, each.pixels)) for each in pages]
    return [each._replace(declares_missing="GDAL_NODATA" in page.tags) for each in pages]
