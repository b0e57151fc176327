"""Run each measurement in a fresh process, so that its peak memory is its own and a time limit can end it.

What runs there uses only the public interface, so that any commit can be measured.
"""

import contextlib
import importlib
import multiprocessing
import os
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

import largecommot as lc

ROOT = Path(__file__).parent.parent.parent


class Timing(NamedTuple):
    seconds: float
    megabytes: float
    rate: float
    distortion: float


@contextlib.contextmanager
def checked_out(commit: str) -> Iterator[Path]:
    """Yield a folder that holds the package as it was at this commit."""
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.run(["git", "archive", commit, "largecommot"], cwd=ROOT, capture_output=True)
        if archive.returncode:
            sys.exit(f"Cannot check out {commit!r}: {archive.stderr.decode().strip()}")
        subprocess.run(["tar", "x", "-C", folder], input=archive.stdout, check=True)
        yield Path(folder)


def isolated(function: Callable[..., Any], *arguments: Any, limit: float = 900, package: Path = ROOT) -> Any:
    """Return the function's result with the package in this folder, or None if it ran out of time."""
    # A spawned process starts with its parent's path.
    sys.path.insert(0, str(package))
    try:
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            return pool.apply_async(_from, (package, function, *arguments)).get(limit)
    except multiprocessing.TimeoutError:
        return None
    finally:
        sys.path.remove(str(package))


def _from(package: Path, function: Callable[..., Any], *arguments: Any) -> Any:
    assert Path(lc.__file__).is_relative_to(package), f"{lc.__file__} is not the package that should be measured"
    return function(*arguments)


def peak_megabytes() -> float:
    # Unlike getrusage, this peak is not inherited from the parent.
    return int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) * 1024 / 1e6


def load_compiled_loops() -> None:
    """Where the package has any. Without this, one run in each new install would time their compiling."""
    for name in ("solvers.block_qp", "kernels.blur_loops", "kernels.band_loops", "kernels.cube_loops"):
        with contextlib.suppress(ModuleNotFoundError):
            importlib.import_module(f"largecommot.core.{name}")


def solved(build: Callable[[], lc.Problem], target: dict[str, float], threads: int = 1, device: str = "cpu") -> Timing:
    """Time a solve, or with `points` a sweep, whose figures are then means. Building the problem is not timed."""
    if "share" in target:
        # Another copy is asked for its range, as that is part of a solve's work.
        target = dict(target)
        target["distortion"] = target.pop("share") * build().max_distortion
    problem = build()
    # What a first call imports is not its work.
    lc.sweep(lc.Problem.from_points([1, 1, 1], [[0, 0], [0, 1], [1, 1]]), points=3)
    import scipy.fft
    import scipy.spatial  # noqa: F401

    if problem.dimensions > 1 or "points" in target:
        load_compiled_loops()

    if device != "cpu":
        # Kernels compile on first use, which a user pays for once.
        lc.solve(build(), **target, device=device, max_iter=2, strict=False)
    threadpool_limits(threads)
    began = time.perf_counter()
    result = (lc.sweep if "points" in target else lc.solve)(problem, **target, device=device)
    seconds = time.perf_counter() - began
    assert result.converged
    return Timing(seconds, peak_megabytes(), float(np.mean(result.rate)), float(np.mean(result.distortion)))


def best_of(count: int, *arguments: Any) -> Timing:
    """A ratio of two single short runs is mostly the machine's noise."""
    return min(isolated(solved, *arguments) for _ in range(count))


def fft_seconds(length: int) -> float:
    values, times = np.random.default_rng(0).random(length), []
    for _ in range(3):
        began = time.perf_counter()
        np.fft.rfft(values)
        times.append(time.perf_counter() - began)
    return min(times)


def command(arguments: str, package: Path = ROOT, repeats: int = 1) -> tuple[float, str]:
    """Return the least seconds from a command's start to its end, and what it printed."""
    times, environment = [], os.environ | {"PYTHONPATH": str(package)}
    for _ in range(repeats):
        began = time.perf_counter()
        line = [sys.executable, "-P", "-m", "largecommot", *arguments.split(), "--quiet"]
        printed = subprocess.check_output(line, env=environment, text=True)
        times.append(time.perf_counter() - began)
    return min(times), printed
