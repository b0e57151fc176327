"""Keep a Dask cluster's workers supplied with groups of requests, through lost workers and late ones."""

import contextlib
import heapq
import itertools
import math
import queue
import threading
import time
import uuid
import weakref
from collections import Counter, deque
from collections.abc import Callable
from concurrent.futures import CancelledError
from typing import Any, NamedTuple

import cloudpickle
import dask
import distributed

from largecommot.base.display import note
from largecommot.base.errors import InputError, LargecommotError
from largecommot.base.log import LOG, WARNED, warn
from largecommot.base.progress import report_progress
from largecommot.base.resources import available_cores
from largecommot.base.threads import blas_libraries
from largecommot.cluster.dashboard import Dashboard
from largecommot.cluster.plan import Plan
from largecommot.cluster.remote import PROGRESS_TOPIC, group_runner, host_of, task_carrier, worker_probe
from largecommot.cluster.task import Keyed, Parcel, Row, Task
from largecommot.version import __version__

# Often enough for a live display, and no load on the scheduler.
POLL_SECONDS = 0.5
# A batch system that is ending the job may not wait much longer.
_CLEAN_UP_SECONDS = 1.0
# A wait for workers can take hours, and must not fill the log.
_SECONDS_BETWEEN_NOTES = 30.0
# A group of requests lasts at least this long, which hides the scheduler's overhead. Empirical: see the benchmark suite
# `workers`.
_GROUP_SECONDS = 0.25
# It lasts longer on a large cluster, so that the scheduler gets at most 25 groups a second.
_GROUP_SECONDS_PER_THREAD = 0.04
# An adaptive cluster grows until what has been submitted would take five seconds, so it must see much more.
_BACKLOG_SECONDS = 30.0
# Groups that are submitted before any has been timed, so that such a cluster starts to grow.
_LEAST_BACKLOG = 64


def require_same_version(address: str, version: str) -> None:
    if version != __version__:
        found = f"has largecommot {version}" if version else "does not have largecommot installed"
        raise InputError(
            f"The worker at {address} {found}, and this client has version {__version__}. "
            "Install the same version in every worker's environment."
        )


def require_client(client: Any) -> None:
    if not isinstance(client, distributed.Client) or client.asynchronous or client.status != "running":
        raise InputError(f"client is {client!r}. Give a running, synchronous distributed.Client, or none.")


def scheduler_lost(cause: object) -> LargecommotError:
    return LargecommotError(f"The Dask scheduler is gone or cancelled the work ({cause}). Check it and run again.")


def _pickled(work: object) -> bytes:
    try:
        return cloudpickle.dumps(work)
    except Exception as error:
        raise InputError(f"The metric or callback cannot be sent to workers ({error}). Use a plain function.") from None


class _Group(NamedTuple):
    """Requests that are one task for Dask, and the worker that it is meant for, if any."""

    future: Any
    requests: list[Keyed]
    worker: str | None


class Dispatcher:
    def __init__(self, client: Any, task: Task, plan: Plan, finish: Callable[[list[tuple[Row, Any]]], None]) -> None:
        require_client(client)
        self.client = client
        self.task = task
        self.plan = plan
        self.finish = finish
        self.name = f"largecommot-{uuid.uuid4().hex}"
        self.runner = group_runner(self.name)
        self.dashboard = Dashboard(client, task)
        self.groups: dict[str, _Group] = {}
        self._parcels: weakref.WeakKeyDictionary[Parcel, Any] = weakref.WeakKeyDictionary()
        self.threads: dict[str, int] = {}
        self.allotments: dict[str, str] = {}
        # Requests that were on a worker each time it died. Each gets one more try, alone, to tell guilt from bad luck.
        self.suspects: deque[Keyed] = deque()
        self.on_trial = False
        # The recent mean time of a request.
        self.seconds = math.nan
        self._replies: queue.SimpleQueue[tuple[str, Any]] = queue.SimpleQueue()
        self._serial = itertools.count()
        self._sharing: dict[str, int] = {}
        self._progress = (0, math.nan)
        self._polled = self._noted = self._next_picture = -_SECONDS_BETWEEN_NOTES

    def run(self) -> None:
        payload = _pickled(self.task)
        try:
            self._send(payload)
            del payload
            # Workers that are threads of this process would otherwise undo each other's limits.
            with blas_libraries().limit(limits=max(1, available_cores() // max(1, sum(self.threads.values())))):
                while self._submit():
                    self._collect()
        except (OSError, CancelledError) as error:
            raise scheduler_lost(error) from None
        finally:
            # A cluster that is being killed does not answer, and the points so far must be written soon.
            cleaning = threading.Thread(target=self._clean_up, daemon=True)
            cleaning.start()
            cleaning.join(_CLEAN_UP_SECONDS)

    def _send(self, payload: bytes) -> None:
        for address, description in self.client.run(worker_probe(), on_error="ignore").items():
            self._meet(address, description)
        self.client.subscribe_topic(PROGRESS_TOPIC, self._hear)
        # The scheduler stores the plugin before it tells the workers, so one that dies just now does no harm.
        with contextlib.suppress(OSError):
            self.client.register_plugin(task_carrier(payload, self.name, __version__), name=self.name)
        self.dashboard.install()
        self._poll()

    def _meet(self, address: str, description: dict[str, Any]) -> None:
        require_same_version(address, description["version"])
        self.allotments[address] = description["allotment"]

    def _hear(self, event: tuple[float, Any]) -> None:
        sweep, iteration, gap = event[1]
        if sweep == self.name:
            self._progress = iteration, gap

    def _poll(self) -> None:
        now = time.monotonic()
        if now - self._polled < POLL_SECONDS:
            return
        if self.client.status != "running":
            raise scheduler_lost(f"the client is {self.client.status}")
        self.threads = self.client.nthreads()
        self._polled = now
        self._free_stranded()
        sharing: Counter[str] = Counter()
        for address, count in self.threads.items():
            sharing[self.allotments.get(address) or host_of(address)] += count
        self._sharing = dict(sharing)
        if now > self._next_picture:
            self.dashboard.publish(self.plan, self.threads)
            # With tens of thousands of results, drawing them must not take the time that feeds the workers.
            self._next_picture = now + 50 * (time.monotonic() - now) * (len(self.plan.results) > 1000)
        if not self.threads and self.plan.left and now - self._noted > _SECONDS_BETWEEN_NOTES:
            self._noted = now
            left = f"{self.plan.left} {self.task.plural} are left"
            note(f"Waiting for workers to join {self.client.scheduler.address}; {left}.")

    def _free_stranded(self) -> None:
        """Dask gives no task that names a lost worker to one that joins later, so it is sent again with no name."""
        stranded = [key for key, group in self.groups.items() if group.worker and group.worker not in self.threads]
        if stranded:
            # The tasks that make parcels name workers too.
            self._parcels.clear()
        for key in stranded:
            group = self.groups.pop(key)
            group.future.cancel()
            self._start(group.requests, None)

    def _submit(self) -> bool:
        """Keep the cluster supplied, and say whether anything is still running."""
        self._poll()
        # Work in runs goes to named workers. Any other goes wherever the scheduler likes.
        in_runs = self.task.in_runs and self.threads
        takers: dict[Any, int] = self.threads if in_runs else {None: max(1, sum(self.threads.values()))}
        self.plan.keep_walkers(takers)
        loads = Counter(group.worker for group in self.groups.values())
        idlest = [(loads[worker] / threads, order, worker) for order, (worker, threads) in enumerate(takers.items())]
        heapq.heapify(idlest)
        while not self.on_trial:
            load, order, worker = idlest[0]
            requests = self._next_group(worker, self._group_size(load, sum(takers.values())))
            if not requests:
                break
            self._start(requests, worker)
            heapq.heapreplace(idlest, (load + 1 / takers[worker], order, worker))
        if self.suspects and not self.groups:
            self.on_trial = True
            self._start([self.suspects.popleft()], None)
        return bool(self.groups)

    def _group_size(self, load: float, threads: int) -> int:
        """Return how many requests should go now to a worker that has `load` groups for each of its threads."""
        seconds = self.seconds
        plan = self.plan
        # Until a request has been timed, they go singly.
        size = (
            1 if math.isnan(seconds) else int(max(_GROUP_SECONDS, _GROUP_SECONDS_PER_THREAD * threads) / seconds) or 1
        )
        if not plan.queued:
            # Each further request is chosen by the results so far, so only idle threads get one.
            return int(load < (3 if size > 1 else 1))
        has_backlog = (
            len(self.groups) >= _LEAST_BACKLOG and not len(plan.running) * seconds < _BACKLOG_SECONDS * threads
        )
        # What has gone to a worker stays there, so half is held back for those that turn out to be quicker.
        is_half_out = self.task.in_runs and len(plan.running) >= plan.queued
        if load >= 2 and (has_backlog or is_half_out):
            return 0
        # The last groups shrink, so that all threads finish together.
        return min(size, math.ceil(max(plan.queued, plan.left / 4) / threads / 2))

    def _next_group(self, worker: str | None, size: int) -> list[Keyed]:
        requests: list[Keyed] = []
        while len(requests) < size and (request := self.plan.take(worker)) is not None:
            requests.append(request)
        return requests

    def _sent(self, parcel: Parcel, place: dict[str, Any]) -> Any:
        """Return a future of the parcel. The scheduler can make it again for any worker, until the plan drops it."""
        if parcel not in self._parcels:
            key = f"source-{uuid.uuid4().hex}"
            with dask.config.set({"distributed.admin.large-graph-warning-threshold": "1 TB"}):
                self._parcels[parcel] = self.client.submit(
                    dict, pickled=_pickled(parcel.content), key=key, priority=-next(self._serial), **place
                )
        return self._parcels[parcel]

    def _start(self, requests: list[Any], worker: str | None) -> None:
        key = f"{self.task.label or self.task.kind}-{'-'.join(requests[0].key.split()[:2])}-{uuid.uuid4().hex[:8]}"
        # Another worker may take it if that one is lost or far behind. By their priority, groups run in order.
        place = {} if worker is None else {"workers": [worker], "allow_other_workers": True}
        parcels = [self._sent(request.parcel, place) for request in requests if hasattr(request, "parcel")]
        bare = [request._replace(parcel=None) if hasattr(request, "parcel") else request for request in requests]
        arguments = cloudpickle.dumps(bare), parcels, self._sharing, LOG.getEffectiveLevel()
        future = self.client.submit(self.runner, *arguments, key=key, priority=-next(self._serial), **place)
        self.groups[key] = _Group(future, requests, worker)
        # On the client's own loop a reply takes as long as it needs, whether it is large or its worker has died.
        loop: Any = self.client.loop
        loop.add_callback(self._fetch, future)

    async def _fetch(self, future: Any) -> None:
        try:
            reply = await future
        except Exception as error:
            reply = error
        self._replies.put((future.key, reply))

    def _collect(self) -> None:
        """Wait a little for a reply, and take all that have come."""
        with contextlib.suppress(queue.Empty):
            self._take(*self._replies.get(timeout=POLL_SECONDS))
            while True:
                self._take(*self._replies.get_nowait())
        report_progress(*self._progress)

    def _take(self, key: str, reply: Any) -> None:
        if key not in self.groups:
            return
        requests = self.groups.pop(key).requests
        on_trial = self.on_trial
        self.on_trial = False
        self._progress = (0, math.nan)
        if isinstance(reply, CancelledError):
            raise reply
        if isinstance(reply, distributed.KilledWorker) and not on_trial:
            self.suspects.extend(requests)
        elif isinstance(reply, Exception):
            reason = f"{type(reply).__name__}: {reply}"
            if isinstance(reply, distributed.KilledWorker):
                reason = "It killed every worker that it ran on, perhaps by using all memory."
            self.finish([(self.task.row.failed(request, reason), None) for request in requests])
        else:
            self._meet(reply["worker"], reply)
            self.dashboard.count(reply["worker"], reply["device"], len(requests))
            seconds = max(reply["seconds"] / len(requests), 1e-4)
            # It rises at once and falls slowly: one quick request must not put many slow ones in a group.
            self.seconds = (seconds + 3 * self.seconds) / 4 if seconds < self.seconds else seconds
            for level, message in reply["log"]:
                if level == WARNED:
                    warn(message)
                else:
                    LOG.log(level, "%s: %s", reply["worker"], message)
            self.finish([(self.task.row.from_record(record), extra) for record, extra in reply["outcomes"]])

    def _clean_up(self) -> None:
        """Leave a shared cluster as it was found, if it is still there."""
        if self.client.status == "running":
            with contextlib.suppress(Exception):
                self.client.cancel([*(group.future for group in self.groups.values()), *self._parcels.values()])
                self.dashboard.publish(self.plan, self.threads)
                self.client.unregister_worker_plugin(self.name)
                self.client.unsubscribe_topic(PROGRESS_TOPIC)
