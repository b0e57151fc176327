"""Choose the device, and check a GPU before trusting it."""

import warnings
from functools import cache

import numpy as np

from largecommot.base.backend import to_host
from largecommot.base.device import CPU, INSTALL_ADVICE, Device, gpu_count, last_line, parse_device
from largecommot.base.errors import DeviceError, TooLargeError
from largecommot.geometry.line import Line
from largecommot.geometry.metrics import Squared
from largecommot.kernels.budget import Budget
from largecommot.problems.problem import Problem
from largecommot.structures import structure
from largecommot.structures.line import LineStructure
from largecommot.structures.registry import structure_of


def choose_device(problem: Problem, name: str) -> Device:
    return _device(name, structure_of(problem.geometry, Budget()).gains_from_gpu())


def device_for_pairs(pairs: float, name: str) -> Device:
    return _device(name, pairs >= structure.GPU_PAIRS)


def _device(name: str, large: bool) -> Device:
    device = parse_device(name)
    if device is None:
        return automatic_gpu() if large else CPU
    if device.is_gpu and (fault := gpu_fault(device)):
        raise DeviceError(fault)
    return device


def automatic_gpu() -> Device:
    """Return the first GPU if it works. Having none is ordinary; having a broken one deserves a warning."""
    try:
        gpu_count()
    except DeviceError:
        return CPU
    if fault := gpu_fault(Device(0)):
        warnings.warn(f"A GPU is present but failed, so the CPU is used. {fault}", stacklevel=6)
        return CPU
    return Device(0)


@cache
def gpu_fault(device: Device) -> str | None:
    """Return why the GPU cannot be used, or None. CuPy loads its libraries late, so only real work can tell."""
    try:
        count = gpu_count()
        if (device.index or 0) >= count:
            return f"There is no device {device.name}: {count} visible, from cuda:0. Check CUDA_VISIBLE_DEVICES."
        with device.active():
            error = _self_check(device)
    except (DeviceError, TooLargeError) as fault:
        return str(fault)
    except Exception as fault:
        cause = last_line(fault)
        return f"{device.name} cannot run a test kernel; a CUDA library may be missing ({cause}). {INSTALL_ADVICE}"
    if not error < 1e-10:
        return (
            f"{device.name} failed its self-check: it differs from NumPy by {error:.1e}. Check the driver and the card."
        )
    return None


def _self_check(device: Device) -> float:
    """Compare a fused kernel and a BLAS product with NumPy's."""
    x, values = np.linspace(0, 1, 300), np.linspace(1, 2, 300)
    results = []
    for place in (CPU, device):
        uploaded = place.upload(values)
        product = LineStructure(Line(x, x, Squared()), Budget(place)).kernels()(5000.0).apply(uploaded)
        results.append(to_host(place.xp.stack([product, uploaded]) @ uploaded))
    return float(np.abs(results[1] / results[0] - 1).max())
