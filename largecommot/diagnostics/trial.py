"""`doctor --benchmark`: each kernel and some whole solves on each device, checked against the CPU's answers."""

import math
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from largecommot.base.backend import to_host
from largecommot.base.device import CPU, Device
from largecommot.base.errors import LargecommotError
from largecommot.core.kernels.budget import Budget
from largecommot.core.solvers.solve import solve
from largecommot.core.sources.problem import Problem
from largecommot.core.strategies.workspace import Workspace

# The cells of a line: too many for a processor's cache, and few enough for any card.
CELLS = 1 << 21
# Each product is repeated for this long, so that its least time is steady.
SECONDS = 0.3
# The error that the kernels are built for. Two devices must agree to that.
_AGREEMENT = 1e-10


class Timed(NamedTuple):
    seconds: float
    answer: Any
    kernel: str = ""
    by_fft: bool = False


def _line(cells: int, shift: float = 0.0, **options: Any) -> Problem:
    x = np.linspace(-8, 8, cells)
    return Problem.from_points(np.exp(-np.abs(x)), x, x + shift if shift else None, **options)


def _grid(cells: int, dimensions: int, **options: Any) -> Problem:
    axis = np.linspace(-6, 6, round(cells ** (1 / dimensions)))
    radius = np.sqrt(sum(np.meshgrid(*[axis**2] * dimensions, sparse=True)))
    return Problem.from_grid(np.exp(-2 * (radius - 3) ** 2), [axis] * dimensions, **options)


def _counts(cells: int) -> Problem:
    """Counts near the diagonal of a plane, as of neighbouring pixels."""
    axis = np.arange(float(math.isqrt(cells)))
    means = 4 * np.exp(-20 * np.abs(axis[:, None] - axis) / len(axis))
    return Problem.from_grid(np.random.default_rng(0).poisson(means), [axis, axis])


def _cloud(count: int, dimensions: int) -> Problem:
    return Problem.from_points(np.ones(count), np.random.default_rng(0).random((count, dimensions)))


def _colours(count: int) -> Problem:
    """Whole numbers near the diagonal of a cube, which has 256 cells to a side at the full size."""
    rng = np.random.default_rng(0)
    side = 2 * CELLS ** (1 / 3)
    colours = side * (0.8 * rng.random((count, 1)) + 0.2 * rng.random((count, 3)))
    return Problem.from_samples(colours.astype(int), outputs="grid")


def _kernel_cases() -> Iterator[tuple[str, Problem, float, int]]:
    """Yield a name, a problem, a slope, and the bytes of stored entries that a product must read."""
    side = 2 * math.isqrt(CELLS)
    points = CELLS // 32
    yield "even line", _line(CELLS), 50.0, 0
    yield "line, other outputs", _line(CELLS // 4, 1e-3), 50.0, 0
    yield "absolute error", _line(CELLS, metric="absolute"), 5.0, 0
    yield "Hamming", _line(CELLS, metric="hamming"), 9.0, 0
    yield "plane", _grid(CELLS, 2), 20.0, 0
    yield "absolute error, plane", _grid(CELLS, 2, metric="absolute"), 5.0, 0
    yield "Huber", _line(CELLS, metric="huber:delta=0.5"), 50.0, 0
    yield "Euclidean, plane", _grid(CELLS // 4, 2, metric="euclidean"), 20.0, 0
    yield "colours", _colours(points), 0.01, 0
    yield "scattered, narrow", _cloud(points, 2), 2.0 * points, 16 * 60 * points
    yield "scattered, wide", _cloud(points, 2), 50.0, 0
    yield "scattered, 5 coordinates", _cloud(2 * side, 5), 3.0, 0
    yield "matrix", Problem.from_matrix(np.ones(side), np.random.default_rng(0).random((side, side))), 5.0, 8 * side**2


def _repeated(call: Callable[[], Any]) -> tuple[float, Any]:
    """Return the least time of a call, after one that compiles. Fetching a number waits for the device."""
    times: list[float] = []
    began = time.perf_counter()
    while len(times) < 2 or time.perf_counter() - began < SECONDS:
        start = time.perf_counter()
        result = call()
        float(result[0])
        times.append(time.perf_counter() - start)
    return min(times[1:]), result


def _bandwidth(device: Device) -> float:
    values = device.xp.ones(16 * CELLS)
    copied = device.xp.empty(16 * CELLS)
    return 16 * len(values) / _repeated(lambda: device.xp.multiply(values, 1.0, out=copied))[0]


def _product(problem: Problem, slope: float, device: Device) -> Timed:
    kernel = Workspace(problem).scaled(Budget(device, 1e-10)).kernel(slope)
    values = device.upload(np.random.default_rng(1).uniform(0.5, 1, kernel.shape[1]))
    seconds, result = _repeated(lambda: kernel.apply_adjoint(kernel.apply(values)))
    return Timed(seconds / 2, to_host(result), type(kernel).__name__, kernel.error.noise > 0)


def _solved(problem: Problem, distortion: float, device: Device, warm: bool) -> Timed:
    """A `warm` solve is a point of a dense curve, and starts from its neighbour."""
    start = solve(problem, distortion=0.99 * distortion, device=device.name) if warm else None
    solution = solve(problem, distortion=distortion, device=device.name, start=start)
    return Timed(solution.seconds, solution)


def _row(name: str, own: Timed, host: Timed, agrees: bool, share: str) -> str:
    compared = "" if own is host else f"{host.seconds / own.seconds:8.1f} x  {'agrees' if agrees else 'DIFFERS'}"
    return f"  {name:26}{own.kernel:18}{1000 * own.seconds:10.2f} ms{share:>8}{compared}"


class DeviceTrial:
    """Iterating yields the report's lines. `passed` is then whether every device gave the CPU's answers."""

    def __init__(self, gpus: list[Device]) -> None:
        self.gpus = gpus
        self.passed = True
        self._on_host: dict[str, Timed] = {}

    def __iter__(self) -> Iterator[str]:
        for device in (CPU, *self.gpus):
            try:
                with device.active():
                    yield from self._on(device)
            except LargecommotError as error:
                self.passed = False
                yield f"  FAILED. {error}"
        yield "A share is what a product must read and write, over what a copy moves meanwhile. Caches can pass 100%."
        if self.gpus:
            yield "Every GPU gave the CPU's answers." if self.passed else "Do not trust a GPU that DIFFERS or FAILED."

    def _on(self, device: Device) -> Iterator[str]:
        bandwidth = _bandwidth(device)
        columns = "Time, share of that bandwidth" + ", speed-up over the CPU" * device.is_gpu
        yield f"{device.name} copies {bandwidth / 1e9:.3g} GB/s. {columns}:"
        for name, problem, slope, stored in _kernel_cases():
            own = _product(problem, slope, device)
            host = self._on_host.setdefault(name, own)
            # Only an FFT's error is absolute. Every other kernel must agree into the tails.
            noise = 1e-14 * host.answer.max() if own.by_fft or host.by_fft else 0.0
            agrees = bool((np.abs(own.answer - host.answer) < _AGREEMENT * host.answer + noise).all())
            self.passed &= agrees
            yield _row(name, own, host, agrees, f"{(8 * sum(problem.shape) + stored) / own.seconds / bandwidth:.1%}")
        solves = {"solve a line": (_line(2 * CELLS), 0.01), "solve a plane": (_grid(CELLS // 2, 2), 0.2)}
        solves["solve a cube"] = _grid(CELLS // 4, 3), 1.0
        solves["solve under Huber"] = _line(CELLS // 2, metric="huber:delta=0.5"), 0.05
        solves["solve colours"] = _colours(CELLS // 32), CELLS ** (2 / 3) / 50
        solves["next point, counts"] = _counts(CELLS // 8), 50.0
        solves["next point, colours"] = solves["solve colours"]
        for name, case in solves.items():
            own = _solved(*case, device, warm=name.startswith("next"))
            host = self._on_host.setdefault(name, own)
            # Two true pairs of bounds overlap.
            agrees = max(own.answer.lower, host.answer.lower) <= min(own.answer.upper, host.answer.upper) + 1e-11
            self.passed &= agrees
            yield _row(name, own, host, agrees, "")
