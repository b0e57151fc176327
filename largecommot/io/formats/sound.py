"""Sound, in the units of the depth that its header states."""

import re
from pathlib import Path

import numpy as np

from largecommot.base.errors import InputError
from largecommot.base.resources import require_memory
from largecommot.io.entries import damage_named

_DEPTHS = {"PCM_S8": 8, "PCM_U8": 8, "PCM_16": 16, "PCM_24": 24, "PCM_32": 32}
_FLOATS = {"FLOAT": "float32", "DOUBLE": "float64"}
# A writer that cannot seek back leaves about this as the length of the data.
_UNKNOWN_LENGTH = 0x7FFFF000
_UNKNOWN_FRAMES = 1 << 62
_BLOCK_FRAMES = 1 << 18


def is_sound(head: bytes) -> bool:
    containers = ((b"RIFF", b"WAVE"), (b"RIFX", b"WAVE"), (b"RF64", b"WAVE"), (b"FORM", b"AIFF"), (b"FORM", b"AIFC"))
    return (head[:4], head[8:12]) in containers or head.startswith((b"fLaC\0", b"fLaC\x80"))


def read_sound(path: Path) -> tuple[np.ndarray, int, list[str]]:
    """Return the frames (n, channels), how many a second has, and notes."""
    with damage_named(path):
        frames, rate, notes = _decoded(path)
    if not frames.size:
        raise InputError(f"{path} holds no sound. Check that it was written in full.")
    return frames, rate, notes


def _decoded(path: Path) -> tuple[np.ndarray, int, list[str]]:
    import soundfile

    class Stream(soundfile.SoundFile):
        """A file that does not state its length, as one written to a pipe, can only be read straight through."""

        def seekable(self) -> bool:
            return False

    try:
        file = Stream(path.absolute())
    except soundfile.LibsndfileError as error:
        raise InputError(
            f"{path} is damaged or cut short, or its samples are of a kind that libsndfile does not read, such as "
            f"64-bit integers ({error.error_string}). Copy it again, or save it with up to 32 bits a sample."
        ) from None
    with file:
        promised = file.frames if file.frames < _UNKNOWN_FRAMES else 0
        blocks: list[np.ndarray] = []
        while not blocks or (not promised and len(blocks[-1])):
            count = promised or _BLOCK_FRAMES
            require_memory(8.0 * count * (1 + len(blocks)) * file.channels, f"The sound {path}", "Use a part of it.")
            blocks.append(file.read(count, _FLOATS.get(file.subtype, "int32"), always_2d=True))
        frames = blocks[0] if promised else np.concatenate(blocks)
        # libsndfile reads what there is of a file that was cut, and only logs the length that its header claims.
        lengths = re.search(r"(?:data|SSND) +: (\d+) \(should be (\d+)\)", file.extra_info)
        if len(frames) < promised or (lengths and int(lengths[2]) + 1 < int(lengths[1]) < _UNKNOWN_LENGTH):
            raise EOFError("its header promises more")
        # Its subtype is only the container, and its log has the true depth.
        stated = re.findall(r"(?:Valid Bits|Bit [wW]idth|Sample Size) +: ([1-9]\d?)\b", file.extra_info)
        depth = min([_DEPTHS[file.subtype], *map(int, stated)]) if file.subtype in _DEPTHS else 16
        rate = file.samplerate
        notes = []
        if file.subtype not in _FLOATS:
            # libsndfile fills all 32 bits, and centres what WAV stores without a sign.
            frames >>= 32 - depth
            if file.subtype == "PCM_U8":
                frames += 2 ** (depth - 1)
            frames = frames.astype("uint8" if file.subtype == "PCM_U8" else "int16" if depth <= 16 else "int32")
            notes.append(f"{depth} bits")
    return frames, rate, notes
