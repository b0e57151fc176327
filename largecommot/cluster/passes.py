"""One pass over a Dask array. Each chunk is tallied where it is read, and comes back merged with its group."""

import base64
import contextlib
import hashlib
import io
import pickle
import queue
import uuid
from concurrent.futures import CancelledError
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from largecommot.base.bounds import CONVERGED
from largecommot.base.display import note
from largecommot.base.errors import InputError, LargecommotError
from largecommot.base.progress import report_progress
from largecommot.base.storage import PathLike
from largecommot.base.threads import serial_blas, thread_count
from largecommot.cluster.cluster import Cluster
from largecommot.cluster.jobs import Job
from largecommot.cluster.plan import Plan
from largecommot.cluster.reading import Reading
from largecommot.cluster.sweep import Finish, Sweep
from largecommot.cluster.tallies import Merge, Tally, Work
from largecommot.cluster.task import Task

# A group is what a checkpoint keeps, and what a lost worker may have to read again. It is a second or so of work.
_GROUP_ENTRIES = 1 << 26
# Enough to show progress, and few enough that the tallies of all fit in memory.
_GROUPS = (8, 512)
# Fewer entries than this are read sooner than a cluster starts.
_WORTH_WORKERS = 1 << 26
# Each thread holds a chunk and what is made of it. For more speed, use workers.
_MOST_THREADS = 4
# A worker's imports, a chunk and its transforms.
_WORKER_BYTES = 4e8


class Counts(NamedTuple):
    """The tally of one group of chunks, as a row of a checkpoint."""

    request: Job
    tally: Tally
    status: str = CONVERGED

    def to_record(self) -> dict[str, Any]:
        stream = io.BytesIO()
        np.savez_compressed(stream, **self.tally)  # type: ignore[arg-type]
        return {"request": list(self.request), "npz": base64.b64encode(stream.getvalue()).decode()}

    @classmethod
    def from_record(cls, record: Any) -> "Counts":
        return cls(Job(*record["request"]), dict(np.load(io.BytesIO(base64.b64decode(record["npz"])))))


def run_pass(array: Any, label: str, work: Work, merge: Merge, reading: Reading) -> Tally:
    count = min(array.npartitions, int(np.clip(array.size // _GROUP_ENTRIES, *_GROUPS)))
    # A checkpoint may hold other passes, such as those for another grid.
    token = (
        hashlib.sha256(_spelt_out((work, array.chunks)).encode()).hexdigest()[:16]
        if reading.checkpoint is not None
        else ""
    )
    plan = Plan(Job(label, group, f"of {count} {token}") for group in range(count))
    task = Task(
        kind="counts",
        compute=_never,
        row=Counts,
        subject=lambda: {"description": f"Reading {reading.name}: {label}", "hash": reading.identity},
        plural=f"groups of chunks ({label})",
        another="another problem, or to data that have changed since",
        device=reading.device,
        worker_bytes=_WORKER_BYTES,
    )
    with _Pass(task, plan, _folder_of_counts(reading.checkpoint)) as sweep:
        if plan.left:
            sweep.lay_out(array, work, merge)
            sweep.run(_client(reading.client, task, array.size), progress=reading.progress)
    return _merge_group(merge, *(row.tally for row in plan.rows()))


def _spelt_out(value: Any) -> str:
    """Describe a pass's function and its arguments, in words that no rename and no library's version changes.

    Our functions and objects have a `pass_key`. Keywords are left out: they are for what follows from the store itself.
    """
    if isinstance(value, partial):
        return _spelt_out((value.func, value.args))
    if isinstance(value, np.ndarray):
        return hashlib.sha256(value.astype("<f8").tobytes()).hexdigest()
    if isinstance(value, tuple | list):
        return f"({', '.join(map(_spelt_out, value))})"
    if isinstance(value, dict):
        return _spelt_out(list(value.items()))
    if isinstance(value, type):
        return np.dtype(value).name
    if callable(value):
        return str(value.pass_key)
    if hasattr(value, "__dict__"):
        name, entries = value.pass_key()
        return f"({name}, {_spelt_out(entries)})"
    return repr(value.item() if isinstance(value, np.generic) else value)


def _never(request: Job) -> tuple[Any, Any]:
    raise AssertionError("The graph of the array answers the requests of a pass.")


def _folder_of_counts(checkpoint: PathLike | None) -> Path | None:
    """A checkpoint that was begun without counts may be another job's, and gets none."""
    if checkpoint is None:
        return None
    folder = Path(checkpoint, "counts")
    return folder if folder.exists() or not Path(checkpoint, "manifest.json").exists() else None


def _client(given: Any, task: Task, entries: int) -> Any:
    if isinstance(given, Cluster):
        return None if given._starts_late(task.device) and entries < _WORTH_WORKERS else given._connected(task)
    return given


def _tally_chunk(chunk: Any, work: Work, starts: list[np.ndarray], block_id: tuple[int, ...]) -> Tally:
    if not chunk.size:
        return {}
    with serial_blas():
        return work(chunk, tuple(int(own[place]) for own, place in zip(starts, block_id, strict=True)))


def _merge_group(merge: Merge, *tallies: Tally) -> Tally:
    return merge([tally for tally in tallies if tally]) if any(tallies) else {}


class _Pass(Sweep):
    def lay_out(self, array: Any, work: Work, merge: Merge) -> None:
        """Make the graph of the groups that the checkpoint lacks."""
        import dask
        from dask.core import flatten

        starts = [np.cumsum([0, *lengths]) for lengths in array.chunks]
        meta = np.empty((0,) * array.ndim, object)
        name = f"{self.plan.requests[0].kind}-{uuid.uuid4().hex}"
        (tallies,) = dask.optimize(
            array.map_blocks(partial(_tally_chunk, work=work, starts=starts), meta=meta, name=name)
        )
        keys = list(flatten(tallies.__dask_keys__()))
        ends = np.linspace(0, len(keys), len(self.plan.requests) + 1).round().astype(int)
        self._graph = dict(tallies.__dask_graph__())
        self._jobs: dict[Any, Job] = {}
        while (job := self.plan.take()) is not None:
            group = int(job.value)
            key = f"merge-{name}", group
            self._graph[key] = partial(_merge_group, merge), *keys[ends[group] : ends[group + 1]]
            self._jobs[key] = job

    def _work(self, client: Any, finish: Finish) -> None:
        if client is None:
            self._work_here(finish)
            return
        from distributed import KilledWorker

        from largecommot.cluster.dispatch import require_client, scheduler_lost

        require_client(client)
        try:
            self._work_on(client, finish)
        except KilledWorker:
            raise LargecommotError(
                "A chunk killed every worker that read it, perhaps by using all memory. Use smaller chunks."
            ) from None
        except CancelledError as error:
            raise scheduler_lost(error) from None

    def _work_here(self, finish: Finish) -> None:
        from dask import threaded

        def done(key: Any, tally: Tally, *_: Any) -> None:
            if key in self._jobs:
                finish([(Counts(self._jobs[key], tally), None)])
            report_progress()

        threads = min(thread_count(), _MOST_THREADS)
        threaded.get(self._graph, list(self._jobs), num_workers=threads, callbacks=[(None, None, None, done, None)])

    def _work_on(self, client: Any, finish: Finish) -> None:
        from largecommot.cluster.dashboard import Dashboard
        from largecommot.cluster.dispatch import POLL_SECONDS, require_same_version, scheduler_lost
        from largecommot.cluster.remote import worker_probe

        for address, description in client.run(worker_probe(), on_error="ignore").items():
            require_same_version(address, description["version"])
        dashboard = Dashboard(client, self.task)
        dashboard.install()
        try:
            futures = client.get(self._graph, list(self._jobs), sync=False)
        except (TypeError, pickle.PicklingError) as error:
            raise InputError(
                "The array cannot be sent to workers, as an open HDF5 dataset cannot. Open it with xarray, or give "
                "its path to read_problem."
            ) from error
        ready: queue.SimpleQueue[Any] = queue.SimpleQueue()
        for future in futures:
            future.add_done_callback(ready.put)
        if not client.nthreads():
            note(f"Waiting for workers to join {client.scheduler.address}.")
        try:
            while True:
                if client.status != "running":
                    raise scheduler_lost(f"the client is {client.status}")
                dashboard.publish(self.plan, client.nthreads())
                if not self.plan.left:
                    return
                with contextlib.suppress(queue.Empty):
                    future = ready.get(timeout=POLL_SECONDS)
                    finish([(Counts(self._jobs[future.key], future.result()), None)])
                    for worker in client.who_has([future]).get(future.key, ())[:1]:
                        dashboard.count(worker, "cpu", 1)
                    future.release()
                report_progress()
        finally:
            for future in futures:
                future.release()
