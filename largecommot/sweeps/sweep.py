"""Run a task on a plan's requests, in this process or on a Dask cluster, with progress and a checkpoint."""

import contextlib
from collections.abc import Callable
from typing import Any, Self

from largecommot.base.display import Display
from largecommot.base.storage import PathLike
from largecommot.solvers.solution import FAILED
from largecommot.sweeps.plan import Plan
from largecommot.sweeps.task import Result, Task


class Sweep:
    """The checkpoint is opened at once, so that it is refused before any cluster has to be started."""

    def __init__(self, task: Task, plan: Plan, checkpoint: PathLike | None = None) -> None:
        self.task, self.plan = task, plan
        # What the task returned beside its results, by key.
        self.extras: dict[str, Any] = {}
        self._held = contextlib.ExitStack()
        self._store: Callable[[Result], None] | None = None
        if checkpoint is not None:
            from largecommot.sweeps.checkpoint import open_checkpoint

            stored, self._store = self._held.enter_context(open_checkpoint(checkpoint, task))
            plan.resume(stored)
        self._resumed = len(plan.results)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self._held.close()

    def run(self, client: Any = None, *, progress: bool = False) -> None:
        with Display(progress) as display:

            def finish(result: Result, extra: Any) -> None:
                self._record(result, extra)
                self._show(display)

            self._show(display)
            if client is not None:
                from largecommot.sweeps.dispatch import Dispatcher

                Dispatcher(client, self.task, self.plan, finish).run()
            elif self.plan.left:
                self.task.check_here()
                while (request := self.plan.take()) is not None:
                    finish(*self.task.run(request))

    def _show(self, display: Display) -> None:
        if display.enabled:
            done = len(self.plan.results)
            total = done + self.plan.left
            text = f"{done} of {'about ' * (self.plan.open_ended and done < total)}{total} {self.task.plural} done"
            display.show(text + f" ({self._resumed} from the checkpoint)" * bool(self._resumed), done, total)

    def _record(self, result: Result, extra: Any) -> None:
        self.plan.record(result)
        if extra is not None:
            self.extras[result.request.key] = extra
        # A failure may be the machine's, so the next run tries it again.
        if self._store is not None and result.status != FAILED:
            self._store(result)
