"""What runs on Dask workers.

The plugin and the task are defined inside functions, so that they are pickled by value. A scheduler without this
package can then pass them on, and a worker without it can answer with a message instead of failing to unpickle.
"""

import importlib
import os
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from distributed import WorkerPlugin

from largecommot.base.resources import available_cores, blas_libraries
from largecommot.curves.point import Request
from largecommot.sweeps.job import Job


def version_probe() -> Callable[[], str]:
    def installed_version() -> str:
        try:
            return str(getattr(importlib.import_module("largecommot"), "__version__", "of unknown version"))
        except ImportError:
            return ""

    return installed_version


def job_carrier(payload: bytes) -> WorkerPlugin:
    """The scheduler keeps a plugin and gives it to each worker once, also to one that joins or restarts later."""

    class Carrier(WorkerPlugin):
        def __init__(self, pickled: bytes) -> None:
            self.pickled, self.job = pickled, None

    return Carrier(payload)


def point_task(plugin_name: str, version: str) -> Callable[..., dict[str, Any]]:
    installed_version = version_probe()

    def solve_point(kind: str, value: float, neighbours: dict) -> dict:
        import pickle

        from distributed import get_worker

        worker = get_worker()
        reply = {"worker": worker.address, "version": installed_version()}
        if reply["version"] != version:
            return reply
        from largecommot.sweeps.remote import solve_here

        carrier: Any = worker.plugins[plugin_name]
        pickled = carrier.pickled
        if pickled:
            carrier.job, carrier.pickled = pickle.loads(pickled), b""
        return reply | solve_here(carrier.job, kind, value, neighbours.get(host_of(worker.address), 1))

    def host_of(address: str) -> str:
        return address.rpartition(":")[0]

    return solve_point


def solve_here(job: Job, kind: str, value: float, threads_on_host: int) -> dict[str, Any]:
    with blas_libraries().limit(limits=max(1, available_cores() // threads_on_host)):
        point, solution = job.solve(Request(kind, value))
    device, visible = point.device, os.environ.get("CUDA_VISIBLE_DEVICES")
    return {
        "point": point.to_record(),
        "device": f"{device} (GPU {visible})" if device.startswith("cuda") and visible else device,
        # The client has the problem already.
        "solution": solution and replace(solution, problem=None),  # type: ignore[arg-type]
    }
