"""Run a task on a plan's requests, in this process or on a Dask cluster, with progress and a checkpoint."""

import contextlib
import math
import time
from collections.abc import Callable
from typing import Any, Self, TypeVar

from largecommot.base.bounds import FAILED
from largecommot.base.display import Display
from largecommot.base.log import NOTES
from largecommot.base.progress import listening, report_progress
from largecommot.base.storage import PathLike
from largecommot.cluster.cluster import Cluster
from largecommot.cluster.plan import Plan
from largecommot.cluster.task import Row, Task

# About what it costs to start and stop a cluster. Work that takes less is done here, and never waits for one.
_START_SECONDS = 4.0
# Workers are started if the work left looks like this many starts. Two workers break even at 2, but a curve's first
# points are its slowest, so the guess is high.
_WORTH_STARTS = 3


class _OutOfTime(BaseException):
    """Not an Exception, which would become the result of the request that it cuts short."""


Finished = TypeVar("Finished")
Finish = Callable[[list[tuple[Row, Any]]], None]


def run_sweep(
    task: Task,
    plan: Plan,
    finish: Callable[[dict[str, Any]], Finished],
    *,
    client: Any,
    checkpoint: PathLike | None,
    progress: bool | str,
) -> Finished:
    """Run the plan, and return what `finish` makes of it. That gets what the task returned beside its rows, by key.

    An exception that ends the sweep early carries the result so far as `.result`, if any row is done.
    """
    with Sweep(task, plan, checkpoint) as sweep:
        try:
            if not isinstance(client, Cluster):
                sweep.run(client, progress=progress)
            elif client._starts_late(task.device) and sweep.run_briefly(_START_SECONDS, progress=progress):
                NOTES.info("That took less time than starting workers would, so none were started.")
            else:
                sweep.run(client._connected(task) if plan.left else None, progress=progress)
        except BaseException as error:
            if plan.results:
                NOTES.warning("Stopped early, with %d %s done.", len(plan.results), task.plural)
                vars(error)["result"] = finish(sweep.extras)
            raise
        return finish(sweep.extras)


class Sweep:
    """The checkpoint is opened at once, so that it is refused before any cluster has to be started."""

    def __init__(self, task: Task, plan: Plan, checkpoint: PathLike | None = None) -> None:
        self.task = task
        self.plan = plan
        self.extras = plan.extras
        self._held = contextlib.ExitStack()
        self._store: Callable[[list[Row]], None] | None = None
        if checkpoint is not None:
            from largecommot.cluster.checkpoint import open_checkpoint

            stored, self._store = self._held.enter_context(open_checkpoint(checkpoint, task))
            plan.resume(list(filter(task.resumes, stored)))
        plan.resumed = len(plan.results)
        self._left = 0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self._held.close()

    def run(self, client: Any = None, *, progress: bool | str = False) -> None:
        with Display(progress) as display:

            def show(iteration: int = 0, gap: float = math.nan) -> None:
                if display.enabled:
                    self._show(display, (f"; {display.describe(iteration, gap)}" if iteration > 0 else ""))

            def finish(outcomes: list[tuple[Row, Any]]) -> None:
                self._record(outcomes)
                self._left = self.plan.left if display.enabled else 0
                report_progress()

            self._left = self.plan.left
            with listening(show):
                show()
                self._work(client, finish)

    def _work(self, client: Any, finish: Finish) -> None:
        """Answer the plan's requests, and hand the outcomes to `finish`."""
        if client is not None:
            from largecommot.cluster.dispatch import Dispatcher

            Dispatcher(client, self.task, self.plan, finish).run()
        elif self.plan.left:
            self.task.check_device()
            while (request := self.plan.take()) is not None:
                finish([self.task.run(request)])

    def run_briefly(self, seconds: float, **options: Any) -> bool:
        """Run here for about this long, or on to the end if that is near. Say whether the sweep is done."""
        began = time.monotonic()

        def watch(iteration: int, gap: float) -> None:
            spent = time.monotonic() - began
            done = len(self.plan.results) - self.plan.resumed
            left = self.plan.left if spent > seconds else 0
            worth = _WORTH_STARTS * seconds
            if left and (spent > seconds + worth or left * spent > worth * done):
                raise _OutOfTime

        try:
            with listening(watch):
                self.run(**options)
        except _OutOfTime:
            self.plan.put_back()
            return False
        return True

    def _show(self, display: Display, detail: str) -> None:
        done = len(self.plan.results)
        total = done + self._left
        text = f"{done} of {'about ' * (self.plan.open_ended and done < total)}{total} {self.task.plural} done"
        resumed = f" ({self.plan.resumed} from the checkpoint)" if self.plan.resumed else ""
        display.show(text + resumed + detail, done, total)

    def _record(self, outcomes: list[tuple[Row, Any]]) -> None:
        for result, extra in outcomes:
            if extra is not None:
                self.extras[result.request.key] = extra
            self.plan.record(result)
        if self._store is not None:
            # A failure may be the machine's, so the next run tries it again.
            self._store([result for result, _ in outcomes if result.status != FAILED])
