"""What runs on Dask workers.

The plugin and the runner are defined inside functions, so that they are pickled by value. A scheduler without this
package can then pass them on, and a worker without it can answer with a message instead of failing to unpickle.
"""

import importlib
import os
import pickle
import socket
import time
from collections.abc import Callable
from typing import Any

import cloudpickle
from distributed import WorkerPlugin

from largecommot.base.log import recorded
from largecommot.base.progress import listening
from largecommot.base.resources import available_cores
from largecommot.base.threads import blas_libraries
from largecommot.cluster.task import Keyed, Parcel, Task

PROGRESS_TOPIC = "largecommot-progress"
# Each report is an event on the scheduler, so they are kept rare.
_SECONDS_BETWEEN_REPORTS = 2.0


def host_of(address: str) -> str:
    return address.rpartition(":")[0]


def allotment() -> str:
    """Name the cores that this process was given. Workers share cores only if their names are equal.

    Slurm gives each job its own cores, and with --cpus-per-task each task too.
    """
    names = ["SLURM_JOB_ID", *(["SLURM_STEP_ID", "SLURM_PROCID"] if "SLURM_CPUS_PER_TASK" in os.environ else [])]
    cores = frozenset(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else None
    return " ".join([socket.gethostname(), *(os.environ.get(name, "") for name in names), str(hash(cores))])


def worker_probe() -> Callable[[], dict[str, str]]:
    def describe_worker() -> dict[str, str]:
        try:
            version = str(getattr(importlib.import_module("largecommot"), "__version__", "of unknown version"))
        except ImportError:
            return {"version": ""}
        try:
            return {"version": version, "allotment": importlib.import_module("largecommot.cluster.remote").allotment()}
        except (ImportError, AttributeError):
            return {"version": version}

    return describe_worker


def task_carrier(payload: bytes, plugin_name: str, version: str) -> WorkerPlugin:
    """The scheduler keeps a plugin and gives it to each worker once, also to one that joins or restarts later."""
    describe_worker = worker_probe()

    class Carrier(WorkerPlugin):
        def __init__(self, pickled: bytes) -> None:
            self.pickled = pickled
            self.task: Any = None

        def run(self, worker: Any, requests: bytes, parcels: list, sharing: dict, level: int) -> dict:
            import pickle

            reply = {"worker": worker.address, **describe_worker()}
            if reply["version"] != version:
                return reply
            from largecommot.cluster.allocator import keep_freed_memory
            from largecommot.cluster.remote import run_here, with_parcels

            pickled = self.pickled
            if pickled:
                keep_freed_memory()
                self.task = pickle.loads(pickled)
                self.pickled = b""
            whole = with_parcels(pickle.loads(requests), parcels)
            return reply | run_here(
                worker, sweep=plugin_name, task=self.task, requests=whole, sharing=sharing, level=level
            )

        def teardown(self, worker: Any) -> None:
            if self.task is not None:
                from largecommot.cluster.allocator import restore_allocator

                restore_allocator()

    return Carrier(payload)


class _PickledOnce:
    """Pickling a function by value takes milliseconds, and Dask would do that for every group."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function
        self.pickled = cloudpickle.dumps(function)

    def __call__(self, *arguments: Any) -> Any:
        return self.function(*arguments)

    def __reduce__(self) -> tuple[Callable[..., Any], tuple[bytes]]:
        return pickle.loads, (self.pickled,)


def group_runner(plugin_name: str) -> Callable[..., dict[str, Any]]:

    def run_group(requests: bytes, parcels: list, sharing: dict, level: int) -> dict:
        from distributed import get_worker

        worker: Any = get_worker()
        return worker.plugins[plugin_name].run(worker, requests, parcels, sharing, level)

    return _PickledOnce(run_group)


def with_parcels(requests: list[Any], parcels: list[dict[str, Any]]) -> list[Keyed]:
    """Dask holds each parcel as a dictionary. Its content stays there too, with all that it learns, as long as that."""
    for held in parcels:
        if "opened" not in held:
            held["opened"] = Parcel(pickle.loads(held["pickled"]))
    if not parcels:
        return requests
    return [request._replace(parcel=held["opened"]) for request, held in zip(requests, parcels, strict=True)]


def run_here(
    worker: Any, sweep: str, task: Task, requests: list[Keyed], sharing: dict[str, int], level: int
) -> dict[str, Any]:
    """`sharing` counts the workers' threads by allotment, and by host where that is not yet known."""
    began = told = time.monotonic()

    def tell(iteration: int, gap: float) -> None:
        nonlocal told
        if len(requests) == 1 and time.monotonic() - told > _SECONDS_BETWEEN_REPORTS:
            told = time.monotonic()
            worker.log_event(PROGRESS_TOPIC, [sweep, iteration, gap])

    threads = max(1, sharing.get(allotment(), 0) + sharing.get(host_of(worker.address), 0))
    with blas_libraries().limit(limits=max(1, available_cores() // threads)), recorded(level) as log, listening(tell):
        outcomes = [task.run(request) for request in requests]
    device = getattr(outcomes[-1][0], "device", "cpu")
    visible = os.environ.get("CUDA_VISIBLE_DEVICES")
    return {
        "outcomes": [(result.to_record(), extra) for result, extra in outcomes],
        "device": f"{device} (GPU {visible})" if device.startswith("cuda") and visible else device,
        "seconds": time.monotonic() - began,
        "log": log,
    }
