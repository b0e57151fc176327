"""Choose the method and the device."""

import math
import warnings
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from largecommot.base.backend import to_host
from largecommot.base.device import CPU, INSTALL_ADVICE, Device, gpu_count, last_line, parse_device
from largecommot.base.errors import DeviceError, TooLargeError
from largecommot.geometry.grid import Grid
from largecommot.geometry.line import Line
from largecommot.geometry.matrices import SparseMatrix
from largecommot.geometry.metrics import Squared
from largecommot.kernels.choose import kernel_family
from largecommot.kernels.model import Model, model_of
from largecommot.problems.problem import Problem
from largecommot.solvers.accelerated import accelerated
from largecommot.solvers.blahut_arimoto import blahut_arimoto
from largecommot.solvers.newton import newton, step_cost
from largecommot.solvers.run import Run
from largecommot.solvers.sinkhorn import sinkhorn


class Method(NamedTuple):
    name: str
    iterate: Callable[[Run], None]
    tol: float
    max_iter: int


METHODS = {
    method.name: method
    for method in (
        Method("newton", newton, 1e-6, 1000),
        Method("accelerated", accelerated, 1e-4, 50_000),
        Method("sinkhorn", sinkhorn, 1e-4, 100_000),
        Method("blahut-arimoto", blahut_arimoto, 1e-4, 200_000),
    )
}

# Operations per Newton step: up to the first it is the quicker method, and up to the second it can still finish.
_CHEAP_STEP, _BEARABLE_STEP = 1e10, 3e11
# Below these sizes a product takes less time than launching it. They are estimates, not measurements.
GPU_CELLS, GPU_PAIRS = 200_000, 4_000_000


def choose_methods(model: Model, name: str, tol: float | None) -> list[Method]:
    """Return the methods to run in turn, until one converges."""
    if name != "auto":
        return [METHODS[name]]
    cost = step_cost(model)
    if cost <= _CHEAP_STEP:
        return [METHODS["newton"]]
    if tol is not None and tol < METHODS["accelerated"].tol and cost <= _BEARABLE_STEP:
        return [METHODS["accelerated"]._replace(max_iter=2000), METHODS["newton"]]
    return [METHODS["accelerated"]]


def default_tolerance(problem: Problem, method: str) -> float:
    return choose_methods(model_of(problem, CPU), method, None)[0].tol


def choose_device(problem: Problem, name: str) -> Device:
    device = parse_device(name)
    if device is None:
        return automatic_gpu() if _gains_from_gpu(problem) else CPU
    if device.is_gpu and (fault := gpu_fault(device)):
        raise DeviceError(fault)
    return device


def _gains_from_gpu(problem: Problem) -> bool:
    geometry = problem.geometry
    if isinstance(geometry, Line | Grid):
        return max(problem.shape) >= GPU_CELLS
    pairs = geometry.distortion.nnz if isinstance(geometry, SparseMatrix) else math.prod(problem.shape)
    return pairs >= GPU_PAIRS and problem.metric != "function"


def automatic_gpu() -> Device:
    """Return the first GPU if it works. Having none is ordinary; having a broken one deserves a warning."""
    try:
        gpu_count()
    except DeviceError:
        return CPU
    if fault := gpu_fault(Device(0)):
        warnings.warn(f"A GPU is present but failed, so the CPU is used. {fault}", stacklevel=4)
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
        product = kernel_family(Line(x, x, Squared()), place)(5000.0).apply(uploaded)
        results.append(to_host(place.xp.stack([product, uploaded]) @ uploaded))
    return float(np.abs(results[1] / results[0] - 1).max())
