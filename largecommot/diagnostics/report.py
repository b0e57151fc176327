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
from largecommot.core.strategies.devices import gpu_fault
from largecommot.core.strategies.strategy import GPU_CELLS, GPU_PAIRS, GPU_SEARCH_CELLS
from largecommot.diagnostics.trial import DeviceTrial
from largecommot.version import __version__


def doctor(*, benchmark: bool = False) -> bool:
    """Print versions, threads, memory and GPUs, and what ``device="auto"`` will use.

    Parameters
    ----------
    benchmark : bool
        Also time each kernel and five solves on each device, and compare their answers with the CPU's.

    Returns
    -------
    bool
        False if the benchmark ran and a device failed.

    Examples
    --------
    >>> import largecommot as lc
    >>> lc.doctor()  # doctest: +ELLIPSIS
    largecommot ...
    Device auto will use: ...
    True
    """
    faults: dict[Device, str | None] = {}
    for line in _report(faults):
        write(sys.stdout, line + "\n")
    if not benchmark:
        return True
    trial = DeviceTrial([device for device, fault in faults.items() if fault is None])
    for line in trial:
        write(sys.stdout, line + "\n")
    return trial.passed and not any(faults.values())


def _version(package: str) -> str:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return "missing"


def _report(faults: dict[Device, str | None]) -> Iterator[str]:
    """Yield the lines, and fill in each GPU's fault."""
    yield f"largecommot {__version__} on Python {platform.python_version()}, {platform.system()} {platform.machine()}"
    packages = ("NumPy", "SciPy", "Dask", "distributed", "Bokeh", "Matplotlib")
    yield "Packages: " + ", ".join(f"{name} {_version(name)}" for name in packages)
    for library in blas_libraries().info():
        yield f"BLAS: {library['internal_api']} {library['version']}, {library['num_threads']} threads"
    yield f"CPU: {available_cores()} cores given, {thread_count()} threads for large products"
    yield f"Memory: {format_bytes(available_memory())} available"
    try:
        yield f"CuPy: {import_cupy().__version__}"
        for index in range(gpu_count()):
            fault = faults[Device(index)] = gpu_fault(Device(index))
            verdict = "passed" if fault is None else f"FAILED. {fault}"
            yield f"GPU cuda:{index}: {_describe(index)}. Self-check: {verdict}"
    except DeviceError as error:
        yield f"GPU: none, so no self-check. {error}"
    large = (
        f"cuda:0 from {GPU_CELLS:,} cells or {GPU_PAIRS:,} pairs ({GPU_SEARCH_CELLS:,} cells in a search for atoms), "
        "and cpu below that"
    )
    yield f"Device auto will use: {large if faults.get(Device(0), '') is None else 'cpu'}"


def _describe(index: int) -> str:
    runtime = import_cupy().cuda.runtime
    try:
        properties = runtime.getDeviceProperties(index)
    except runtime.CUDARuntimeError:
        return "unknown model"
    return f"{properties['name'].decode()}, {format_bytes(properties['totalGlobalMem'])}"
