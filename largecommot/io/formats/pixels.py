"""One decoded picture, whichever library decoded it."""

import zlib
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from largecommot.base.resources import require_memory

# The tag of TIFF 6.0 and of Exif.
ORIENTATION = 274


class Wanted(NamedTuple):
    """`labels`: a palette's indices, and not its colours. `channels`: so many, even if one is marked as transparency.

    The decoders add to `notes`.
    """

    labels: bool
    channels: int
    notes: dict[str, None]


class Page(NamedTuple):
    """`pixels` is (H, W, channels), and is a masked array if the file says which are missing.

    `units` says what its values count. Whole numbers have a `peak`. `stack` is the shape of the pages it belongs with.
    """

    pixels: np.ndarray
    units: str
    peak: float | None = None
    stack: tuple[int, ...] = ()


def upright(pixels: np.ndarray, orientation: Any, largest: int | None = None, palette: Any = None) -> Page:
    """With a `palette` the pixels are labels. Of the eight orientations, the last four swap the axes."""
    pixels = np.atleast_3d(pixels.astype(np.uint8) if pixels.dtype == bool else pixels)
    if orientation in range(2, 9):
        pixels = pixels.swapaxes(0, 1) if orientation > 4 else pixels
        pixels = np.flip(pixels, ((), (1,), (0, 1), (0,))[(orientation - 1) % 4])
    dtype = pixels.dtype.newbyteorder("=")
    full = largest is None or dtype.kind != "u" or largest == 256**dtype.itemsize - 1
    peak = (largest or 256**dtype.itemsize - 1) if dtype.kind == "u" else None
    units = dtype.name if full else f"0 to {largest}"
    if palette is not None:
        units = f"palette {zlib.crc32(np.asarray(palette).tobytes()):08x}'s"
    return Page(pixels.astype(dtype, copy=False), units, peak)


def require_room(path: Path, entries: float) -> None:
    require_memory(16.0 * entries, f"The picture {path}", "Use fewer or smaller pictures.")


def without_alpha(pixels: np.ndarray, alpha: list[int], wanted: Wanted) -> np.ndarray:
    if not alpha or wanted.channels > pixels.shape[-1] - len(alpha):
        return pixels
    if pixels[..., alpha].min() < (256**pixels.itemsize - 1 if pixels.dtype.kind == "u" else 1):
        wanted.notes["transparency is ignored, unless --columns names its channel"] = None
    return np.delete(pixels, alpha, axis=-1)
