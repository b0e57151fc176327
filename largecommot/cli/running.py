"""Run a sweep where the flags say, and keep its points if it is cut short."""

import contextlib
import signal
from collections.abc import Iterator
from typing import Any

from largecommot.base.display import note
from largecommot.base.errors import InputError
from largecommot.cli.output import Output
from largecommot.curves.curve import Curve
from largecommot.problems.discretise import BYTES_PER_CELL
from largecommot.problems.problem import Problem
from largecommot.solvers.choose import choose_device
from largecommot.sweeps import clusters
from largecommot.sweeps.dashboard import page_address
from largecommot.sweeps.sweep import Sweep


def check_placement(flags: dict[str, Any]) -> None:
    workers = flags["workers"]
    if workers is not None and workers != "auto" and not (workers.isascii() and workers.isdigit() and int(workers) > 0):
        raise InputError(f"--workers is {workers!r}. Give a whole number from 1, or auto.")
    if workers is not None and flags["scheduler"] is not None:
        raise InputError("--workers starts a cluster and --scheduler joins one. Give only one of them.")
    if flags["dashboard"] is not None and workers is None:
        raise InputError("--dashboard belongs to the cluster that --workers starts. Add --workers, or leave it out.")
    clusters.dashboard_address(flags["dashboard"])


@contextlib.contextmanager
def _client(problem: Problem, flags: dict[str, Any], output: Output) -> Iterator[Any]:
    if flags["scheduler"] is not None:
        connection = clusters.remote_client(flags["scheduler"])
    elif flags["workers"] is not None:
        if flags["device"] != "auto":
            choose_device(problem, flags["device"])
        count = None if flags["workers"] == "auto" else int(flags["workers"])
        environments = clusters.worker_environments(count, flags["device"], 2 * BYTES_PER_CELL * max(problem.shape))
        output.tell(f"Starting {len(environments)} worker{'s' * (len(environments) > 1)}.")
        connection = clusters.local_client(environments, flags["dashboard"])
    else:
        yield None
        return
    with connection as client:
        output.tell(f"Dashboard: {client.dashboard_link}  Live curve: {page_address(client)}")
        yield client


@contextlib.contextmanager
def uninterrupted() -> Iterator[None]:
    """Slurm and impatient users send a second signal, which must not cut the writing short."""
    before = {number: signal.signal(number, signal.SIG_IGN) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


def run_sweep(problem: Problem, flags: dict[str, Any], output: Output, *, save: bool = True, **arguments: Any) -> Curve:
    """Deliver the curve before the cluster is shut down: a batch system may not wait for that."""
    with Sweep(problem, checkpoint=flags["checkpoint"], **arguments) as sweep, contextlib.ExitStack() as stack:
        try:
            client = stack.enter_context(_client(problem, flags, output)) if sweep.plan.left else None
            sweep.run(client, progress=not output.quiet)
        except BaseException:
            if sweep.plan.points:
                with uninterrupted():
                    note(f"Stopped early, with {len(sweep.plan.points)} points done.")
                    output.deliver(sweep.curve(), save=save)
            raise
        curve = sweep.curve()
        with uninterrupted():
            output.deliver(curve, save=save)
    return curve
