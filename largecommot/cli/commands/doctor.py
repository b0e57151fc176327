"""Report what this installation can do."""

import platform
import sys
from collections.abc import Iterator
from importlib import metadata

from largecommot.base.device import Device, gpu_count, import_cupy
from largecommot.base.display import write
from largecommot.base.errors import DeviceError
from largecommot.base.resources import available_cores, available_memory, format_bytes
from largecommot.base.threads import blas_libraries, thread_count
from largecommot.structures.devices import gpu_fault
from largecommot.structures.structure import GPU_CELLS, GPU_PAIRS
from largecommot.version import __version__


def doctor() -> int:
    """Show versions, threads, memory and GPUs, and what --device auto will use."""
    for line in _report():
        write(sys.stdout, line + "\n")
    return 0


def _report() -> Iterator[str]:
    yield f"largecommot {__version__} on Python {platform.python_version()}, {platform.system()} {platform.machine()}"
    packages = ("NumPy", "SciPy", "Dask", "distributed", "Bokeh", "Matplotlib")
    yield "Packages: " + ", ".join(f"{name} {metadata.version(name)}" for name in packages)
    for library in blas_libraries().info():
        yield f"BLAS: {library['internal_api']} {library['version']}, {library['num_threads']} threads"
    yield f"CPU: {available_cores()} cores given, {thread_count()} threads for large products"
    yield f"Memory: {format_bytes(available_memory())} available"
    working = False
    try:
        yield f"CuPy: {import_cupy().__version__}"
        for index in range(gpu_count()):
            fault = gpu_fault(Device(index))
            working |= index == 0 and fault is None
            verdict = "passed" if fault is None else f"FAILED. {fault}"
            yield f"GPU cuda:{index}: {_describe(index)}. Self-check: {verdict}"
    except DeviceError as error:
        yield f"GPU: none, so no self-check. {error}"
    large = f"cuda:0 from {GPU_CELLS:,} cells or {GPU_PAIRS:,} pairs, and cpu below that"
    yield f"Device auto will use: {large if working else 'cpu'}"


def _describe(index: int) -> str:
    runtime = import_cupy().cuda.runtime
    try:
        properties = runtime.getDeviceProperties(index)
    except runtime.CUDARuntimeError:
        return "unknown model"
    return f"{properties['name'].decode()}, {format_bytes(properties['totalGlobalMem'])}"
