"""Where a solve's arrays live, and how a GPU is found and checked."""

import contextlib
import ctypes
import gc
import re
import sys
import traceback
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from largecommot.base.backend import Array
from largecommot.base.errors import DeviceError, InputError, TooLargeError
from largecommot.base.resources import available_memory
from largecommot.base.stored import stored

INSTALL_ADVICE = (
    'Install the extra that suits your driver from the source folder: pip install ".[cuda12]" or ".[cuda13]".'
)

# The driver, the runtime, cuBLAS, cuFFT and cuSOLVER report a failed allocation as a RuntimeError. So does cuBLAS
# when it has no room to start.
_NO_ROOM = re.compile("cudaErrorMemoryAllocation|CUDA_ERROR_OUT_OF_MEMORY|_ALLOC_FAILED|_STATUS_NOT_INITIALIZED")


@stored("full-device-error")
class FullDeviceError(TooLargeError):
    """A GPU ran out of memory, which the host may not."""


@stored("no-device-error")
class NoDeviceError(DeviceError):
    """There is no GPU at all, which is ordinary."""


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
        pool = self.xp.get_default_memory_pool()
        free = self.xp.cuda.runtime.memGetInfo()[0] + pool.free_bytes()
        # CUPY_GPU_MEMORY_LIMIT caps the pool, and 0 means no cap.
        limit = pool.get_limit()
        return min(free, limit - pool.used_bytes()) if limit else free

    @contextlib.contextmanager
    def _selected(self) -> Iterator[None]:
        """Going back to the device of a thread that has no context would make one there, on another job's GPU."""
        cuda = self.xp.cuda
        if cuda.driver.ctxGetCurrent():
            with cuda.Device(self.index):
                yield
        else:
            cuda.Device(self.index).use()
            yield

    @contextlib.contextmanager
    def active(self) -> Iterator[None]:
        """Make this the current device, and turn a failed allocation into an error that gives its size."""
        try:
            with self._selected() if self.is_gpu else contextlib.nullcontext():
                yield
        except (MemoryError, RuntimeError) as error:
            cause = str(error).rstrip(".") or "an allocation failed"
            if self.is_gpu and (isinstance(error, self.xp.cuda.memory.OutOfMemoryError) or _NO_ROOM.search(cause)):
                # Its frames hold the arrays that filled the card.
                traceback.clear_frames(error.__traceback__)
                raise FullDeviceError(f"{self.name} ran out of memory: {cause}. Use fewer cells or the CPU.") from None
            if isinstance(error, RuntimeError):
                raise
            raise TooLargeError(f"The solve ran out of memory: {cause}. Use fewer cells or more memory.") from None

    def give_back(self) -> None:
        """Return this GPU's unused blocks to its driver. CuPy's pool frees only those of the current device."""
        gc.collect()
        with self._selected():
            # Each cached plan holds a work area, which the pool counts as in use.
            self.xp.fft.config.get_plan_cache().clear()
            self.xp.get_default_memory_pool().free_all_blocks()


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
        if error.name == "cupy":
            raise NoDeviceError(f"CuPy is not installed. {INSTALL_ADVICE}") from None
        kind = DeviceError if has_driver() else NoDeviceError
        raise kind(f"CuPy cannot load a library ({last_line(error)}). {INSTALL_ADVICE}") from None
    return cupy


def gpu_count() -> int:
    """Return the number of visible GPUs, at least 1, or raise the reason why there is none."""
    cupy = import_cupy()
    try:
        count = cupy.cuda.runtime.getDeviceCount()
    except cupy.cuda.runtime.CUDARuntimeError as error:
        # The runtime gives one error for a driver that is missing and for one that is old. Its version tells.
        version = cupy.cuda.runtime.driverGetVersion()
        if not version:
            raise NoDeviceError("There is no NVIDIA driver. Check nvidia-smi, or use the CPU.") from None
        if "cudaErrorInsufficientDriver" in str(error):
            raise DeviceError(
                f"The NVIDIA driver is for CUDA {version // 1000}.{version % 1000 // 10}, which is older than this "
                "CuPy needs. Update the driver, install the extra for its version, or use the CPU."
            ) from None
        if "cudaErrorNoDevice" not in str(error):
            raise DeviceError(
                f"The NVIDIA driver failed ({last_line(error)}). Check nvidia-smi, or use the CPU."
            ) from None
        count = 0
    if count == 0:
        raise NoDeviceError("No CUDA device is visible. Check nvidia-smi and CUDA_VISIBLE_DEVICES, or use the CPU.")
    return count


def last_line(error: BaseException) -> str:
    lines = [line.strip() for line in str(error).splitlines() if line.strip().strip("=")]
    return next((line for line in reversed(lines) if "Error" in line), lines[0] if lines else type(error).__name__)
