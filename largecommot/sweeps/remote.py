"""What runs on Dask workers.

The plugin and the runner are defined inside functions, so that they are pickled by value. A scheduler without this
package can then pass them on, and a worker without it can answer with a message instead of failing to unpickle.
"""

import importlib
import os
import time
from collections.abc import Callable
from typing import Any

from distributed import WorkerPlugin

from largecommot.base.log import recorded
from largecommot.base.resources import available_cores
from largecommot.base.threads import blas_libraries
from largecommot.sweeps.task import Keyed, Task


def version_probe() -> Callable[[], str]:
    def installed_version() -> str:
        try:
            return str(getattr(importlib.import_module("largecommot"), "__version__", "of unknown version"))
        except ImportError:
            return ""

    return installed_version


def task_carrier(payload: bytes) -> WorkerPlugin:
    """The scheduler keeps a plugin and gives it to each worker once, also to one that joins or restarts later."""

    class Carrier(WorkerPlugin):
        def __init__(self, pickled: bytes) -> None:
            self.pickled, self.task = pickled, None

    return Carrier(payload)


def request_runner(plugin_name: str, version: str) -> Callable[..., dict[str, Any]]:
    installed_version = version_probe()

    def run_request(request: bytes, neighbours: dict, level: int) -> dict:
        import pickle

        from distributed import get_worker

        worker = get_worker()
        reply = {"worker": worker.address, "version": installed_version()}
        if reply["version"] != version:
            return reply
        from largecommot.sweeps.remote import run_here

        carrier: Any = worker.plugins[plugin_name]
        pickled = carrier.pickled
        if pickled:
            carrier.task, carrier.pickled = pickle.loads(pickled), b""
        return reply | run_here(carrier.task, pickle.loads(request), neighbours.get(host_of(worker.address), 1), level)

    def host_of(address: str) -> str:
        return address.rpartition(":")[0]

    return run_request


def run_here(task: Task, request: Keyed, threads_on_host: int, level: int) -> dict[str, Any]:
    began = time.perf_counter()
    with blas_libraries().limit(limits=max(1, available_cores() // threads_on_host)), recorded(level) as log:
        result, extra = task.run(request)
    device, visible = getattr(result, "device", "cpu"), os.environ.get("CUDA_VISIBLE_DEVICES")
    return {
        "record": result.to_record(),
        "extra": extra,
        "device": f"{device} (GPU {visible})" if device.startswith("cuda") and visible else device,
        "seconds": time.perf_counter() - began,
        "log": log,
    }
