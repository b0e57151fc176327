"""Sound, in the units of the depth that its header states."""

import re
import warnings
from pathlib import Path

import numpy as np

from largecommot.base.errors import InputError
from largecommot.base.resources import require_memory
from largecommot.files.entries import damage_named

_DEPTHS = {"PCM_S8": 8, "PCM_U8": 8, "PCM_16": 16, "PCM_24": 24, "PCM_32": 32}
_FLOATS = {"FLOAT": "float32", "DOUBLE": "float64"}
# A writer that cannot seek back leaves about this as the length of the data.
_UNKNOWN_LENGTH = 0x7FFFF000


def is_sound(head: bytes) -> bool:
    containers = ((b"RIFF", b"WAVE"), (b"RIFX", b"WAVE"), (b"RF64", b"WAVE"), (b"FORM", b"AIFF"), (b"FORM", b"AIFC"))
    return (head[:4], head[8:12]) in containers or head.startswith((b"fLaC\0", b"fLaC\x80"))


def read_sound(path: Path) -> tuple[np.ndarray, int, list[str]]:
    """Return the frames (n, channels), how many a second has, and notes."""
    import soundfile

    with damage_named(path):
        try:
            frames, rate, notes = _read_up_to_32_bits(path)
        except soundfile.LibsndfileError as refusal:
            try:
                frames, rate, notes = _read_wide_wav(path)
            except (ValueError, EOFError):
                raise refusal from None
    if not frames.size:
        raise InputError(f"{path} holds no sound. Check that it was written in full.")
    return frames, rate, notes


def _read_wide_wav(path: Path) -> tuple[np.ndarray, int, list[str]]:
    """libsndfile refuses integers of more than 32 bits. SciPy puts them at the top of 64."""
    from scipy.io import wavfile

    require_memory(4.0 * path.stat().st_size, f"The sound {path}", "Use a part of it.")
    with warnings.catch_warnings(record=True) as remarks:
        warnings.simplefilter("always")
        rate, frames = wavfile.read(path)
    if any("EOF" in str(remark.message) for remark in remarks):
        raise EOFError("its header promises more")
    return frames if frames.ndim == 2 else frames[:, None], rate, []


def _read_up_to_32_bits(path: Path) -> tuple[np.ndarray, int, list[str]]:
    import soundfile

    with soundfile.SoundFile(path.absolute()) as file:
        require_memory(8.0 * file.frames * file.channels, f"The sound {path}", "Use a part of it.")
        # libsndfile reads what there is of a file that was cut, and only logs the length that its header claims.
        lengths = re.search(r"(?:data|SSND) +: (\d+) \(should be (\d+)\)", file.extra_info)
        frames = file.read(dtype=_FLOATS.get(file.subtype, "int32"), always_2d=True)
        if len(frames) < file.frames or (lengths and int(lengths[2]) + 1 < int(lengths[1]) < _UNKNOWN_LENGTH):
            raise EOFError("its header promises more")
        valid = re.search(r"Valid Bits +: ([1-9]\d?)\b", file.extra_info)
        depth = min(_DEPTHS.get(file.subtype, 16), int(valid[1]) if valid else 32)
        rate = file.samplerate
        notes = []
        if file.subtype not in _FLOATS:
            # libsndfile fills all 32 bits, and centres what WAV stores without a sign.
            frames >>= 32 - depth
            frames += 128 * (file.subtype == "PCM_U8")
            frames = frames.astype("uint8" if file.subtype == "PCM_U8" else "int16" if depth <= 16 else "int32")
            notes.append(f"{depth} bits")
    return frames, rate, notes
