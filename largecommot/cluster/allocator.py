"""Keep NumPy's temporaries in a worker's own heap while it works for a sweep.

Dask starts its workers with a very low MALLOC_TRIM_THRESHOLD_. glibc then returns each large temporary to the system,
and the next one pays for fresh pages. See mallopt(3).
"""

import ctypes
import os
import platform

_M_TRIM_THRESHOLD = -1
_M_MMAP_THRESHOLD = -3
# glibc's default for both.
_USUAL_THRESHOLD = 128 << 10
# The most that glibc would choose by itself for the second, and enough for a few such arrays for the first.
_MAPPED_FROM = 32 << 20
_TRIMMED_FROM = 128 << 20


def _set_thresholds(trimmed_from: int, mapped_from: int) -> None:
    """Without that variable glibc adapts both by itself, and setting one would stop it."""
    if "MALLOC_TRIM_THRESHOLD_" in os.environ and platform.libc_ver()[0] == "glibc":
        library = ctypes.CDLL(None)
        library.mallopt(_M_TRIM_THRESHOLD, trimmed_from)
        library.mallopt(_M_MMAP_THRESHOLD, mapped_from)


def _given(name: str) -> int:
    text = os.environ.get(name, "")
    return min(int(text), 2**31 - 1) if text.isdecimal() else _USUAL_THRESHOLD


def keep_freed_memory() -> None:
    _set_thresholds(max(_TRIMMED_FROM, _given("MALLOC_TRIM_THRESHOLD_")), _MAPPED_FROM)


def restore_allocator() -> None:
    """Other work on a shared cluster gets the settings that its worker started with."""
    _set_thresholds(_given("MALLOC_TRIM_THRESHOLD_"), _given("MALLOC_MMAP_THRESHOLD_"))
