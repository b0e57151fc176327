"""Run each measurement in a fresh process, so that its peak memory is its own and a time limit can end it."""

import importlib
import multiprocessing
import re
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

import largecommot as lc


class Timing(NamedTuple):
    seconds: float
    megabytes: float
    rate: float


def isolated(function: Callable[..., Any], *arguments: Any, limit: float = 900) -> Any:
    """Return the function's result, or None if it ran out of time."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        try:
            return pool.apply_async(function, arguments).get(limit)
        except multiprocessing.TimeoutError:
            return None


def _timed(solve: Callable[[], float], threads: int) -> Timing:
    threadpool_limits(threads)
    began = time.perf_counter()
    rate = solve()
    seconds = time.perf_counter() - began
    # Unlike getrusage, this peak is not inherited from the parent.
    peak = re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())
    return Timing(seconds, int(peak[1]) * 1024 / 1e6, rate)


def ours(build: Callable[[], lc.Problem], distortion: float, device: str = "cpu", threads: int = 1) -> Timing:
    problem = build()
    if device != "cpu":
        # Kernels compile on first use, which a user pays for once.
        lc.solve(build(), distortion=distortion, device=device, max_iter=2, strict=False)
    return _timed(lambda: lc.solve(problem, distortion=distortion, device=device).rate, threads)


def prototype(build: Callable[[], lc.Problem], distortion: float, folder: Path) -> Timing:
    sys.dont_write_bytecode = True
    sys.path.insert(0, str(folder))
    newton, absolute, accelerated = map(importlib.import_module, ("newton", "absolute", "accelerated"))
    problem = build()
    p, x = problem.weights, np.unique(problem.source_points()[:, 0])

    def solve() -> float:
        if problem.dimensions == 2:
            return accelerated.solve(p.reshape(len(x), -1), x, distortion, 1e-4)[0]
        if problem.metric == "absolute":
            return newton.interior_point(absolute.Recursive(p, x[1] - x[0]), distortion, 1 / distortion, 1e-6)[2]
        return newton.solve_line(p, x, distortion, 1e-6)[0]

    return _timed(solve, 1)
