"""Compile the `.cu` files and launch their kernels."""

from functools import cache
from importlib import resources
from typing import Any

import numpy as np

from largecommot.base.device import import_cupy

# Threads per block, as in common.cuh.
BLOCK = 256
KERNEL_FILES = {
    "window_moments": "window.cu",
    "csr_moments": "csr.cu",
    "point_moments": "cloud.cu",
    "scan_chunks": "scan.cu",
    "scan_line": "scan_line.cu",
}
# A fused multiply-add rounds a distortion differently from the row minimum that is subtracted from it. At steep
# slopes the exponential would magnify the difference.
OPTIONS = ("--fmad=false",)


def source(name: str) -> str:
    """Return a kernel's code with its header inlined: CuPy's disk cache does not notice changes to included files."""
    folder = resources.files(__package__)
    header = folder.joinpath("common.cuh").read_text()
    return folder.joinpath(KERNEL_FILES[name]).read_text().replace('#include "common.cuh"', header)


@cache
def _kernel(cupy: Any, name: str) -> Any:
    return cupy.RawKernel(source(name), name, options=OPTIONS)


def launch(name: str, threads: int, *arguments: Any) -> None:
    """Pass contiguous device arrays, and NumPy scalars of the types that the kernel declares."""
    _kernel(import_cupy(), name)((-(-threads // BLOCK),), (BLOCK,), arguments)


def lanes_for(entries_per_output: float) -> np.int32:
    """Return how many threads share an output: a power of two that leaves each about four entries."""
    return np.int32(min(BLOCK, 1 << max(0, int(entries_per_output / 4).bit_length() - 1)))
