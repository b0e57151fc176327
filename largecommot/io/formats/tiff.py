"""TIFF files. tifffile gives their series and named axes, and GDAL says which pixels are missing."""

import logging
import math
from pathlib import Path
from typing import Any

import numpy as np

from largecommot.base.extras import optional
from largecommot.io.formats.pixels import ORIENTATION, Page, Wanted, require_room, upright, without_alpha

# tifffile logs what it finds odd. What matters here is checked, and raised as an error.
logging.getLogger("tifffile").addHandler(logging.NullHandler())


def tiff_pages(path: Path, wanted: Wanted) -> list[Page]:
    # OME's metadata can name other files, which are not opened.
    with optional("tifffile", path).TiffFile(path, _multifile=False) as file:
        # tifffile returns the pages before a break in their chain. In a whole file the last page points to no other.
        file.filehandle.seek(file.pages.next_page_offset)
        if any(file.filehandle.read(file.tiff.offsetsize)) or not all(all(own.pages) for own in file.series):
            raise EOFError("a page is missing")
        chosen = [own for own in file.series if not (own.keyframe.is_reduced or own.keyframe.is_mask)]
        has_mask = any(own.keyframe.is_mask for own in file.series) or Path(f"{path}.msk").exists()
        require_room(path, sum(float(own.nbytes) for own in file.series) / 4)
        return [page for own in chosen or file.series[:1] for page in _of_series(path, own, has_mask, wanted)]


def _of_series(path: Path, series: Any, has_mask: bool, wanted: Wanted) -> list[Page]:
    pages = []
    for page in (own.aspage() for own in series.pages):
        # A stack may have one page for all its planes.
        stored = (page if len(series.pages) > 1 else series).asarray()
        is_marked = has_mask or "GDAL_NODATA" in page.tags or (page.is_geotiff and bool(page.extrasamples))
        pages += _planes(stored, page, _missing(path, page) if is_marked else None, wanted)
    count = next((at for at in range(series.ndim) if math.prod(series.shape[:at]) == len(pages)), 0)
    stack = series.shape[:count]
    if "C" not in series.axes[:count]:
        return [page._replace(stack=stack) for page in pages]
    order = np.moveaxis(np.arange(len(pages)).reshape(stack), series.axes.index("C"), -1)
    join = np.ma.concatenate if np.ma.isMaskedArray(pages[0].pixels) else np.concatenate
    return [
        pages[0]._replace(pixels=join([pages[at].pixels for at in channels], axis=2), stack=order.shape[:-1])
        for channels in order.reshape(-1, order.shape[-1])
    ]


def _missing(path: Path, page: Any) -> np.ndarray:
    """Return (H, W, bands), from a no-data value, a mask or a map's transparency."""
    name = f"GTIFF_DIR:{page.index + 1}:{path.absolute()}" if page.index else path.absolute()
    with optional("rasterio", path).open(name, driver="GTiff") as file:
        return np.moveaxis(file.read_masks() == 0, 0, -1)


def _planes(stored: np.ndarray, page: Any, missing: np.ndarray | None, wanted: Wanted) -> list[Page]:
    """Bands are channels, whether they are stored pixel by pixel or one after another."""
    from PIL import Image
    from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC

    planes = np.moveaxis(stored.reshape(-1, *page.shaped), 1, -1)
    planes = planes.reshape(-1, page.imagelength, page.imagewidth, page.samplesperpixel)
    extras = page.extrasamples
    alpha = [at - len(extras) for at, extra in enumerate(extras) if extra != EXTRASAMPLE.UNSPECIFIED]
    planes = without_alpha(planes, alpha, wanted)
    largest = 2 ** int(np.max(page.bitspersample)) - 1
    palette = page.colormap if page.photometric == PHOTOMETRIC.PALETTE else None
    # These are Pillow's names. The decoder of JPEG converts its own colours.
    spaces = {PHOTOMETRIC.SEPARATED: "CMYK", PHOTOMETRIC.CIELAB: "LAB"}
    spaces |= {} if page.compression in (COMPRESSION.JPEG, COMPRESSION.OJPEG) else {PHOTOMETRIC.YCBCR: "YCbCr"}
    space = spaces.get(page.photometric)
    if palette is not None and not wanted.labels:
        # As in libtiff, a palette with no entry above 255 has 8 bits.
        planes = (palette >> 8 * int(palette.max() > 255)).astype(np.uint8).T[planes[..., 0].astype(np.intp)]
        largest = 255
    elif page.photometric == PHOTOMETRIC.MINISWHITE and planes.dtype.kind in "bu" and largest <= 255:
        planes = largest - planes.astype(np.uint8)
    elif space and planes.dtype == np.uint8 and planes.shape[-1] == 3 + (space == "CMYK"):
        size = page.imagewidth, page.imagelength
        planes = np.array([Image.frombytes(space, size, plane.tobytes()).convert("RGB") for plane in planes])
    if missing is not None:
        planes = np.ma.array(planes, mask=np.broadcast_to(missing[..., : planes.shape[-1]], planes.shape))
    orientation = page.tags.valueof(ORIENTATION)
    return [upright(plane, orientation, largest, palette if wanted.labels else None) for plane in planes]
