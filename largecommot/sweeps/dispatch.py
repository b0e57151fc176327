"""Keep a Dask cluster's workers supplied with points, through lost workers and late ones."""

import contextlib
import threading
import time
import uuid
from collections import Counter, deque
from collections.abc import Callable
from concurrent.futures import CancelledError
from typing import Any

import cloudpickle
import distributed

from largecommot.base.display import note
from largecommot.base.errors import InputError, LargecommotError
from largecommot.base.log import LOG
from largecommot.base.resources import available_cores
from largecommot.base.threads import blas_libraries
from largecommot.sweeps.dashboard import Dashboard
from largecommot.sweeps.plan import Plan
from largecommot.sweeps.remote import request_runner, task_carrier, version_probe
from largecommot.sweeps.task import Keyed, Result, Task
from largecommot.version import __version__

_POLL_SECONDS = 0.5
_CLEAN_UP_SECONDS = 2.0
_SECONDS_BETWEEN_NOTES = 30.0
# Points quicker than this are queued ahead, or workers would spend their time waiting for the next.
_QUICK_POINT = 0.2


def _require_same_version(address: str, version: str) -> None:
    if version != __version__:
        found = f"has largecommot {version}" if version else "does not have largecommot installed"
        raise InputError(
            f"The worker at {address} {found}, and this client has version {__version__}. "
            "Install the same version in every worker's environment."
        )


class Dispatcher:
    def __init__(self, client: Any, task: Task, plan: Plan, finish: Callable[[Result, Any], None]) -> None:
        if not isinstance(client, distributed.Client) or client.asynchronous or client.status != "running":
            raise InputError(f"client is {client!r}. Give a running, synchronous distributed.Client, or none.")
        self.client, self.task, self.plan, self.finish = client, task, plan, finish
        self.name = f"largecommot-{uuid.uuid4().hex}"
        self.runner = request_runner(self.name, __version__)
        self.dashboard = Dashboard(client, task)
        self.futures: dict[Any, Keyed] = {}
        self.threads: dict[str, int] = {}
        # Points that were on a worker each time it died. Each gets one more try, alone, to tell guilt from bad luck.
        self.suspects: deque[Keyed] = deque()
        self.on_trial: Keyed | None = None
        self.quick = False
        self._news = threading.Event()
        self._polled = self._noted = -_SECONDS_BETWEEN_NOTES

    def run(self) -> None:
        try:
            payload = cloudpickle.dumps(self.task)
        except Exception as error:
            raise InputError(
                f"The metric or callback cannot be sent to workers ({error}). Use a plain function."
            ) from None
        try:
            self._send(payload)
            del payload
            # Workers that are threads of this process would otherwise undo each other's limits.
            with blas_libraries().limit(limits=max(1, available_cores() // max(1, sum(self.threads.values())))):
                while self._submit():
                    self._collect()
        except (OSError, CancelledError) as error:
            raise self._lost(error) from None
        finally:
            # A cluster that is being killed does not answer, and the points so far must be written soon.
            cleaning = threading.Thread(target=self._clean_up, daemon=True)
            cleaning.start()
            cleaning.join(_CLEAN_UP_SECONDS)

    def _lost(self, cause: object) -> LargecommotError:
        return LargecommotError(f"The Dask scheduler is gone or cancelled the work ({cause}). Check it and run again.")

    def _send(self, payload: bytes) -> None:
        for address, version in self.client.run(version_probe(), on_error="ignore").items():
            _require_same_version(address, version)
        # The scheduler stores the plugin before it tells the workers, so one that dies just now does no harm.
        with contextlib.suppress(OSError):
            self.client.register_plugin(task_carrier(payload), name=self.name)
        self.dashboard.install()
        self._poll()

    def _poll(self) -> None:
        now = time.monotonic()
        if now - self._polled < _POLL_SECONDS:
            return
        if self.client.status != "running":
            raise self._lost(f"the client is {self.client.status}")
        self.threads, self._polled = self.client.nthreads(), now
        self.dashboard.publish(self.plan, self.threads)
        if not self.threads and self.plan.left and now - self._noted > _SECONDS_BETWEEN_NOTES:
            self._noted = now
            note(f"Waiting for workers to join {self.client.scheduler.address}; {self.plan.left} points are left.")

    def _submit(self) -> bool:
        """Fill the free threads, and say whether anything is still running."""
        self._poll()
        capacity = max(1, sum(self.threads.values())) * (3 if self.quick else 1)
        while self.on_trial is None and len(self.futures) < capacity and (request := self.plan.take()) is not None:
            self._start(request)
        if self.suspects and not self.futures:
            self.on_trial = self.suspects.popleft()
            self._start(self.on_trial)
        return bool(self.futures)

    def _start(self, request: Keyed) -> None:
        on_host: Counter[str] = Counter()
        for address, count in self.threads.items():
            on_host[address.rpartition(":")[0]] += count
        key = f"{self.task.label(request)}-{uuid.uuid4().hex[:8]}"
        future = self.client.submit(
            self.runner, cloudpickle.dumps(request), dict(on_host), LOG.getEffectiveLevel(), key=key
        )
        self.futures[future] = request
        future.add_done_callback(lambda _: self._news.set())

    def _collect(self) -> None:
        # distributed.wait would use the default client, which need not be this one.
        self._news.wait(_POLL_SECONDS)
        self._news.clear()
        for future in [future for future in self.futures if future.done()]:
            request, extra = self.futures[future], None
            try:
                reply = future.result(timeout=_POLL_SECONDS)
            except TimeoutError:
                # Its worker died with the result, and the scheduler is running it again.
                continue
            except CancelledError:
                raise
            except distributed.KilledWorker:
                if request is not self.on_trial:
                    self.suspects.append(self.futures.pop(future))
                    continue
                result = self.task.failed(
                    request, "It killed every worker that it ran on, perhaps by using all memory."
                )
            except Exception as error:
                result = self.task.failed(request, f"{type(error).__name__}: {error}")
            else:
                _require_same_version(reply["worker"], reply["version"])
                result, extra = self.task.from_record(reply["record"]), reply["extra"]
                self.dashboard.count(reply["worker"], reply["device"])
                self.quick = reply["seconds"] < _QUICK_POINT
                for level, message in reply["log"]:
                    LOG.log(level, "%s: %s", reply["worker"], message)
            del self.futures[future]
            self.on_trial = None
            self.finish(result, extra)

    def _clean_up(self) -> None:
        """Leave a shared cluster as it was found, if it is still there."""
        if self.client.status == "running":
            with contextlib.suppress(Exception):
                self.client.cancel(list(self.futures))
                self.dashboard.publish(self.plan, self.threads)
                self.client.unregister_worker_plugin(self.name)
