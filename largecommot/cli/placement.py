"""Run a sweep where the flags say, and keep its results if it is cut short."""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from largecommot.base.device import has_driver
from largecommot.base.display import note
from largecommot.base.errors import InputError
from largecommot.cli.flags import WHERE, flag
from largecommot.cli.output import Output
from largecommot.cli.signals import results_at_stake, uninterrupted
from largecommot.sweeps import clusters
from largecommot.sweeps.dashboard import page_address
from largecommot.sweeps.sweep import Sweep

# About what it costs to start and stop a cluster. Work that takes less is done here, and never waits for one.
_START_SECONDS = 4.0


@dataclass(frozen=True)
class Placement:
    workers: Annotated[str | None, flag(WHERE, "Start a local Dask cluster of N workers.", metavar="N|auto")] = None
    scheduler: Annotated[str | None, flag(WHERE, "Use a running Dask cluster.", metavar="ADDRESS_OR_FILE")] = None
    dashboard: Annotated[
        str | None, flag(WHERE, "Where --workers serves it. Default: 127.0.0.1:8787.", metavar="ADDRESS")
    ] = None
    checkpoint: Annotated[
        Path | None, flag(WHERE, "Keep each finished result here, and resume from it.", metavar="DIR")
    ] = None

    def __post_init__(self) -> None:
        workers = self.workers
        if workers not in (None, "auto") and not (
            workers and workers.isascii() and workers.isdigit() and int(workers) > 0
        ):
            raise InputError(f"--workers is {workers!r}. Give a whole number from 1, or auto.")
        if workers is not None and self.scheduler is not None:
            raise InputError("--workers starts a cluster and --scheduler joins one. Give only one of them.")
        if self.dashboard is not None and workers is None:
            raise InputError(
                "--dashboard belongs to the cluster that --workers starts. Add --workers, or leave it out."
            )
        clusters.dashboard_address(self.dashboard)

    @contextlib.contextmanager
    def _client(self, sweep: Sweep, output: Output, device: str) -> Iterator[Any]:
        if not sweep.plan.left or (self.scheduler is None and self.workers is None):
            yield None
            return
        clusters.quieten_dask()
        if self.scheduler is not None:
            connection = clusters.remote_client(self.scheduler)
        else:
            if device != "auto":
                sweep.task.check_here()
            count = None if self.workers == "auto" else int(str(self.workers))
            environments = clusters.worker_environments(count, device, sweep.task.worker_bytes())
            output.tell(f"Starting {len(environments)} worker{'s' * (len(environments) > 1)}.")
            connection = clusters.local_client(environments, self.dashboard)
        with connection as client:
            output.tell(f"Dashboard: {client.dashboard_link}  Live curve: {page_address(client)}")
            yield client

    def _starts_late(self, device: str) -> bool:
        """Asking for a dashboard starts the cluster at once. So do GPUs, which this process should leave alone."""
        wanted = self.workers is not None and self.dashboard is None
        return wanted and (device == "cpu" or (device == "auto" and not has_driver()))

    def run(self, sweep: Sweep, output: Output, device: str, deliver: Callable[[], object]) -> None:
        """Deliver before the cluster is shut down: a batch system may not wait for that."""
        watch: dict[str, Any] = {"progress": not output.quiet, "unit": output.unit}
        with sweep, contextlib.ExitStack() as stack, output.logged():
            results_at_stake()
            try:
                if self._starts_late(device) and sweep.run_briefly(_START_SECONDS, **watch):
                    output.tell("That took less time than starting workers would, so none were started.")
                else:
                    sweep.run(stack.enter_context(self._client(sweep, output, device)), **watch)
            except BaseException:
                with uninterrupted():
                    if sweep.plan.results:
                        note(f"Stopped early, with {len(sweep.plan.results)} {sweep.task.plural} done.")
                        deliver()
                raise
            with uninterrupted():
                deliver()
