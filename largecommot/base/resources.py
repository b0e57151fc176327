"""The memory and cores that this process may use, under cgroup and address-space limits."""

import math
import os
from collections.abc import Iterator
from pathlib import Path

import psutil

from largecommot.base.errors import TooLargeError

CGROUP_ROOT = Path("/sys/fs/cgroup")
CGROUP_MEMBERSHIP = Path("/proc/self/cgroup")
# Asking the system costs more than a small solve, and a process that lacks this much fails anyway.
_ALWAYS_AVAILABLE = 32e6


def _words(path: Path) -> list[str]:
    try:
        return path.read_text().split()
    except OSError:
        return []


def _cgroups(controller: str) -> Iterator[Path]:
    """Yield this process's cgroup and its ancestors: Slurm sets its limits on the job, above the task."""
    for line in _words(CGROUP_MEMBERSHIP):
        controllers, _, path = line.partition(":")[2].partition(":")
        if controllers == "" or controller in controllers.split(","):
            relative = Path(path.lstrip("/"))
            for folder in (relative, *relative.parents):
                yield CGROUP_ROOT / controllers / folder


def _cgroup_headroom() -> Iterator[int]:
    for folder in _cgroups("memory"):
        limit = _words(folder / "memory.max") or _words(folder / "memory.limit_in_bytes")
        if limit and limit[0].isdigit():
            words = _words(folder / "memory.stat")
            usage = dict(zip(words[::2], words[1::2], strict=False))
            # The page cache also counts as usage, but the kernel gives it back on demand.
            yield int(limit[0]) - int(usage.get("anon", usage.get("total_rss", 0)))


def available_memory() -> int:
    """Return the bytes that this process can still allocate."""
    limits = [psutil.virtual_memory().available, *_cgroup_headroom()]
    if hasattr(psutil, "RLIMIT_AS"):
        process = psutil.Process()
        usage = process.memory_info()
        for kind, used in ((psutil.RLIMIT_AS, usage.vms), (psutil.RLIMIT_DATA, usage.data)):
            limit = process.rlimit(kind)[0]
            if limit != psutil.RLIM_INFINITY:
                limits.append(limit - used)
    return max(0, min(limits))


def format_bytes(size: float) -> str:
    for unit, scale in (("TB", 1e12), ("GB", 1e9)):
        if size >= scale:
            return f"{size / scale:.3g} {unit}"
    return f"{size / 1e6:.3g} MB"


def fits_in_memory(size: float) -> bool:
    return size <= _ALWAYS_AVAILABLE or size <= available_memory()


def require_memory(size: float, what: str, remedy: str) -> None:
    if not fits_in_memory(size):
        raise TooLargeError(
            f"{what} needs about {format_bytes(size)} of memory, and {format_bytes(available_memory())} is "
            f"available. {remedy}"
        )


def available_cores() -> int:
    """Return the cores that this job was given."""
    limits = [len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1]
    for folder in _cgroups("cpu"):
        quota = _words(folder / "cpu.max") or _words(folder / "cpu.cfs_quota_us") + _words(folder / "cpu.cfs_period_us")
        if len(quota) == 2 and quota[0].isdigit():
            limits.append(math.ceil(int(quota[0]) / int(quota[1])))
    # Slurm binds a job to its cores only where the site has turned that on.
    granted = os.environ.get("SLURM_CPUS_PER_TASK") or os.environ.get("SLURM_CPUS_ON_NODE", "")
    if granted.isdigit():
        limits.append(int(granted))
    return max(1, min(limits))
