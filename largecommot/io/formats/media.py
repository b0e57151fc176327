"""Pictures and sound in one form."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from largecommot.base.errors import InputError
from largecommot.cluster.chunked_arrays import unmasked
from largecommot.io.formats.pictures import read_pictures
from largecommot.io.formats.pixels import Wanted
from largecommot.io.formats.sound import read_sound
from largecommot.io.selection import Selection, choose_columns


class Pages(NamedTuple):
    """Pictures (H, W, channels) with NaN where they are missing, or a sound as one of height 1.

    `scale` is the peak value, or the frame rate. `stack` is the shape in which a file has its pictures.
    """

    pictures: list[np.ndarray]
    notes: list[str]
    kind: str
    scale: float
    stored_type: np.dtype
    declares_missing: bool = False
    stack: tuple[int, ...] = ()

    def media(self, values: int) -> dict[str, float]:
        """Return `Origin.media` for samples of so many values."""
        positions = values / self.pictures[0].shape[2]
        if self.kind == "sound":
            return {"per_second": self.scale / positions}
        return {"pixels": positions} | ({"peak": self.scale} if self.scale > 0 else {})


def media_pages(path: Path, kind: str, selection: Selection) -> Pages:
    if selection.key is not None or selection.weights_column is not None:
        raise InputError(f"{path} is a {kind}, for which --key and --weights-column have no meaning. Leave them out.")
    if kind == "sound" and isinstance(selection.block, tuple):
        raise InputError(f"{path} is a sound, which has no patches. Give --block one length, such as 16.")
    if kind == "sound":
        frames, rate, notes = read_sound(path)
        pages = Pages([frames[None]], [f"sound at {rate} Hz", *notes], kind, rate, frames.dtype)
    else:
        pages = _pictures(path, selection)
    if selection.columns is None:
        return pages
    channels = choose_columns(str(path), [], pages.pictures[0].shape[2], selection)[0]
    return pages._replace(pictures=[picture[..., channels] for picture in pages.pictures])


def _pictures(path: Path, selection: Selection) -> Pages:
    named = map(int, re.findall("[0-9]{1,9}", str(selection.columns)))
    wanted = Wanted(selection.labels, 1 + max(named, default=0), {})
    found = read_pictures(path, wanted)
    pictures = [unmasked(page.pixels) for page in found]
    first = found[0]
    kind = {1: "grey", 3: "RGB"}.get(first.pixels.shape[2], f"{first.pixels.shape[2]}-channel")
    return Pages(
        pictures,
        [f"{len(found)} {kind} picture{'s' * (len(found) > 1)}", *wanted.notes],
        "picture",
        scale=first.peak or _span(pictures),
        stored_type=first.pixels.dtype,
        declares_missing=any(np.ma.isMaskedArray(page.pixels) for page in found),
        stack=first.stack if np.prod(first.stack) == len(found) else (len(found),),
    )


def _span(pictures: list[np.ndarray]) -> float:
    ends = [(np.fmin.reduce(own, axis=None), np.fmax.reduce(own, axis=None)) for own in pictures]
    return float(np.fmax.reduce(ends, axis=None)) - float(np.fmin.reduce(ends, axis=None))


def volume_of(path: Path, pictures: list[np.ndarray]) -> np.ndarray:
    if len({picture.shape for picture in pictures}) > 1:
        raise InputError(f"The pictures of {path} differ in size, and make no volume. Give one, or add --independent.")
    return np.stack(pictures)
