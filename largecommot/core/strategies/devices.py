"""Choose the device, and check a GPU before trusting it."""

import re
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from largecommot.base.backend import to_host
from largecommot.base.device import (
    CPU,
    INSTALL_ADVICE,
    Device,
    FullDeviceError,
    NoDeviceError,
    gpu_count,
    has_driver,
    last_line,
    parse_device,
)
from largecommot.base.errors import DeviceError, TooLargeError
from largecommot.base.log import warn
from largecommot.core.distortions.line import Line
from largecommot.core.distortions.metrics import Squared
from largecommot.core.kernels.budget import Budget
from largecommot.core.sources.problem import Problem
from largecommot.core.strategies import strategy as strategy
from largecommot.core.strategies.line.strategy import LineStrategy
from largecommot.core.strategies.registry import strategy_of
from largecommot.core.strategies.support_kind import SupportKind

Returned = TypeVar("Returned")

PASSED: set[Device] = set()
_BUSY = re.compile("cudaErrorDevicesUnavailable|cudaErrorDeviceAlreadyInUse|CUDA_ERROR_DEVICE_UNAVAILABLE")
_MISSING_LIBRARY = re.compile(r"\blib\w+\.so|\.dll|librar|header|nvrtc", re.IGNORECASE)


def choose_device(problem: Problem, name: str, method: str = "auto") -> Device:
    """`auto` picks a GPU only where the work that grows with the problem is most of the work."""
    own = strategy_of(problem.geometry, Budget())
    large = name == "auto" and own.gains_from_gpu() and has_driver()
    on_few_points = problem.geometry.metric is not None and max(problem.shape) < strategy.GPU_SEARCH_CELLS
    if large and on_few_points and method in ("auto", "newton"):
        large = own.support_kind(problem.weights) != SupportKind.ATOMS
    return _device(name, large)


def device_for_pairs(pairs: float, name: str) -> Device:
    return _device(name, pairs >= strategy.GPU_PAIRS)


def _device(name: str, large: bool) -> Device:
    device = parse_device(name)
    if device is None:
        return automatic_gpu() if large else CPU
    if device.is_gpu and (fault := gpu_fault(device)):
        raise DeviceError(fault)
    return device


def on_best_device(
    device: Device, name: str, work: Callable[[Device], Returned], release: Callable[[], object] = lambda: None
) -> Returned:
    """Do the work on the device. If a GPU runs out of memory, free it, and use the CPU if `name` is "auto"."""
    try:
        with device.active():
            return work(device)
    except FullDeviceError as error:
        full = str(error)
    release()
    device.give_back()
    if name != "auto":
        raise TooLargeError(full)
    warn(f"{full.rpartition('. Use')[0]}. The CPU is used instead.")
    with CPU.active():
        return work(CPU)


def automatic_gpu() -> Device:
    """Return the first GPU if it works. Having none is ordinary; having one that cannot be used deserves a warning."""
    if not has_driver():
        return CPU
    try:
        gpu_count()
    except DeviceError as error:
        if isinstance(error, NoDeviceError):
            return CPU
    if fault := gpu_fault(Device(0)):
        warn(f"A GPU is present but failed, so the CPU is used. {fault}")
        return CPU
    return Device(0)


def gpu_fault(device: Device) -> str | None:
    """Return why the GPU cannot be used, or None. Only a pass is remembered: a busy card may be free a minute later."""
    if device in PASSED:
        return None
    try:
        count = gpu_count()
        if (device.index or 0) >= count:
            return f"There is no device {device.name}: {count} visible, from cuda:0. Check CUDA_VISIBLE_DEVICES."
        # CuPy loads its libraries late, so only real work can tell.
        with device.active():
            error = _self_check(device)
    except DeviceError as fault:
        return str(fault)
    except Exception as fault:
        cause = last_line(fault)
        if isinstance(fault, FullDeviceError) or _BUSY.search(str(fault)):
            cause = cause.rpartition(". Use")[0] or cause
            return f"{device.name} is busy: another job holds it or its memory ({cause}). Wait, or use another device."
        if _MISSING_LIBRARY.search(str(fault)) or isinstance(fault, ImportError | OSError):
            return f"{device.name} cannot run a test kernel; a CUDA library may be missing ({cause}). {INSTALL_ADVICE}"
        return f"{device.name} cannot run a test kernel ({cause}). Check the driver and the card with nvidia-smi."
    if not error < 1e-10:
        return (
            f"{device.name} failed its self-check: it differs from NumPy by {error:.1e}. Check the driver and the card."
        )
    PASSED.add(device)
    return None


def _self_check(device: Device) -> float:
    """Compare a fused kernel, an FFT and a BLAS product with NumPy's."""
    x = np.linspace(0, 1, 300)
    values = np.linspace(1, 2, 300)
    results = []
    for place in (CPU, device):
        uploaded = place.upload(values)
        product = LineStrategy(Line(x, x, Squared()), Budget(place)).kernels()(5000.0).apply(uploaded)
        transformed = place.xp.fft.irfft(place.xp.fft.rfft(uploaded))
        results.append(to_host(place.xp.stack([product, transformed]) @ uploaded))
    return float(np.abs(results[1] / results[0] - 1).max())
