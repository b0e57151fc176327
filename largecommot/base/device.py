"""Where a solve's arrays live, and how a GPU is found and checked."""

import contextlib
import ctypes
import re
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from largecommot.base.backend import Array
from largecommot.base.errors import DeviceError, InputError, TooLargeError
from largecommot.base.resources import available_memory

INSTALL_ADVICE = (
    'Install the extra that suits your driver from the source folder: pip install ".[cuda12]" or ".[cuda13]".'
)


@dataclass(frozen=True)
class Device:
    """The CPU, or the CUDA device with this index among the visible ones."""

    index: int | None = None

    @property
    def is_gpu(self) -> bool:
        return self.index is not None

    @property
    def name(self) -> str:
        return f"cuda:{self.index}" if self.is_gpu else "cpu"

    @property
    def xp(self) -> Any:
        return import_cupy() if self.is_gpu else np

    def upload(self, array: np.ndarray) -> Array:
        return self.xp.asarray(array)

    def free_memory(self) -> int:
        if not self.is_gpu:
            return available_memory()
        return self.xp.cuda.runtime.memGetInfo()[0] + self.xp.get_default_memory_pool().free_bytes()

    @contextlib.contextmanager
    def active(self) -> Iterator[None]:
        """Make this the current device, and turn a failed allocation into an error that gives its size."""
        try:
            with self.xp.cuda.Device(self.index) if self.is_gpu else contextlib.nullcontext():
                yield
        except MemoryError as error:
            cause = str(error).rstrip(".") or "an allocation failed"
            if self.is_gpu and isinstance(error, self.xp.cuda.memory.OutOfMemoryError):
                self.xp.get_default_memory_pool().free_all_blocks()
                raise TooLargeError(f"{self.name} ran out of memory: {cause}. Use fewer cells or the CPU.") from None
            raise TooLargeError(f"The solve ran out of memory: {cause}. Use fewer cells or more memory.") from None


CPU = Device()


def parse_device(name: Any) -> Device | None:
    """Return the device named, or None for "auto"."""
    if name in ("auto", "cpu"):
        return CPU if name == "cpu" else None
    match = re.fullmatch(r"cuda(?::(\d+))?", name) if isinstance(name, str) else None
    if match is None:
        raise InputError(f"device is {name!r}. Use 'auto', 'cpu', 'cuda' or 'cuda:N'.")
    return Device(int(match[1] or 0))


def has_driver() -> bool:
    """Say whether a GPU could be present. Importing CuPy to ask takes a second or two."""
    if sys.modules.get("cupy") is not None:
        return True
    try:
        ctypes.CDLL("nvcuda.dll" if sys.platform == "win32" else "libcuda.so.1")
    except OSError:
        return False
    return True


def import_cupy() -> Any:
    try:
        import cupy
    except ImportError as error:
        cause = "is not installed" if error.name == "cupy" else f"cannot load a library ({last_line(error)})"
        raise DeviceError(f"CuPy {cause}. {INSTALL_ADVICE}") from None
    return cupy


def gpu_count() -> int:
    """Return the number of visible GPUs, at least 1, or raise the reason why there is none."""
    cupy = import_cupy()
    try:
        count = cupy.cuda.runtime.getDeviceCount()
    except cupy.cuda.runtime.CUDARuntimeError as error:
        if "cudaErrorNoDevice" not in str(error):
            raise DeviceError(
                f"There is no NVIDIA driver, or it is older than this CuPy needs ({last_line(error)}). "
                "Check nvidia-smi, and update the driver or use the CPU."
            ) from None
        count = 0
    if count == 0:
        raise DeviceError("No CUDA device is visible. Check nvidia-smi and CUDA_VISIBLE_DEVICES, or use the CPU.")
    return count


def last_line(error: BaseException) -> str:
    lines = [line.strip() for line in str(error).splitlines() if line.strip().strip("=")]
    return next((line for line in reversed(lines) if "Error" in line), lines[0] if lines else type(error).__name__)
