"""Start a Dask cluster on this machine, or connect to one."""

import contextlib
import errno
import itertools
import json
import logging
import os
import re
import signal
import socket
import subprocess
import time
import warnings
from collections.abc import Iterator
from multiprocessing import resource_tracker
from pathlib import Path
from typing import Any

import psutil

from largecommot.base.device import gpu_count
from largecommot.base.display import note
from largecommot.base.errors import DeviceError, InputError
from largecommot.base.resources import available_cores, available_memory, require_memory

LOOPBACK = "127.0.0.1"
# About what an idle worker takes, with its imports.
_WORKER_BYTES = 200e6
_ADDRESS_ERRORS = (errno.EADDRINUSE, errno.EADDRNOTAVAIL, errno.EACCES)
# A scheduler that runs answers far sooner.
_CONNECT_SECONDS = 10
# Time for a scheduler that a job script has just started to write its file.
_SCHEDULER_FILE_SECONDS = 15


def quieten_dask() -> None:
    """Dask logs a traceback for each connection that a stopping job cuts. What matters reaches us as an error."""
    # The import sets the levels of its loggers, so it must come first.
    import distributed  # noqa: F401

    for name in ["asyncio", "tornado", "bokeh", *logging.root.manager.loggerDict]:
        if name.partition(".")[0] in ("distributed", "asyncio", "tornado", "bokeh"):
            logging.getLogger(name).setLevel(logging.CRITICAL)


def visible_gpus() -> list[str]:
    """Return the names by which a child process can be pinned to each GPU that this one sees."""
    try:
        count = gpu_count()
    except DeviceError:
        return []
    listed = os.environ.get("CUDA_VISIBLE_DEVICES")
    if listed is None:
        return _mig_slices() or [str(index) for index in range(count)]
    names = [name.strip() for name in listed.split(",")]
    # A process sees only one MIG slice, however many are listed. Otherwise CUDA stops reading the list at its first
    # invalid entry, and the count says where that was.
    return (
        list(itertools.takewhile(lambda name: name.startswith("MIG-"), names))
        if names[0].startswith("MIG-")
        else names[:count]
    )


def _mig_slices() -> list[str]:
    """If any card is sliced, return the names of all slices and of the cards that are whole."""
    try:
        listing = subprocess.run(["nvidia-smi", "-L"], capture_output=True, text=True, timeout=20).stdout
    except (OSError, subprocess.SubprocessError):
        return []
    cards = [re.findall(r"UUID: ([^\s)]+)", card) for card in re.split(r"^GPU ", listing, flags=re.MULTILINE)]
    return [name for names in cards for name in names[1:] or names] if "MIG-" in listing else []


def worker_environments(workers: int | None, device: str, job_bytes: float = 0) -> list[dict[str, str]]:
    """Return one environment per worker. With `workers` None: one per GPU, or else one per core that memory allows."""
    gpus = visible_gpus() if device in ("auto", "cuda") else []
    if workers is None:
        fitting = int(available_memory() // (_WORKER_BYTES + job_bytes))
        workers = len(gpus) or (1 if device.startswith("cuda:") else max(1, min(available_cores(), fitting)))
    require_memory(workers * _WORKER_BYTES, f"A cluster of {workers:,} workers", "Ask for fewer workers.")
    return [{"CUDA_VISIBLE_DEVICES": gpus[index % len(gpus)]} if gpus else {} for index in range(workers)]


def dashboard_address(given: str | None) -> str:
    """A port alone stays on loopback: Dask would open it on every interface."""
    match = re.fullmatch(r"(?:(?:https?://)?(.*):)?(\d{1,5})", given or "8787")
    if match is None or int(match[2]) > 65535:
        raise InputError(f"--dashboard is {given!r}. Give a port, or HOST:PORT such as {LOOPBACK}:8787.")
    return f"{match[1] or LOOPBACK}:{match[2]}"


def _security() -> Any:
    """Anyone who reaches a Dask port can run code there, so every cluster gets keys: the user's, or else its own.

    Its own are kept in memory, and end with it.
    """
    from distributed import Security

    configured = Security()
    return configured if configured.require_encryption else Security.temporary()


@contextlib.contextmanager
def _deaf_to_ctrl_c() -> Iterator[None]:
    """A terminal sends Ctrl-C to the workers too. They inherit this block through the cluster's thread."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    # When it starts, the tracker lifts the block in whichever thread started it.
    resource_tracker.ensure_running()
    before = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


@contextlib.contextmanager
def local_client(environments: list[dict[str, str]], dashboard: str | None = None) -> Iterator[Any]:
    import dask
    from distributed import Client, LocalCluster, Status

    settings = {
        # Dask would leave this in our own environment too, where it slows NumPy in every program that we start later.
        "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None,
        "distributed.worker.profile.enabled": False,
    }
    with dask.config.set(settings), contextlib.ExitStack() as stack:
        try:
            with warnings.catch_warnings(), _deaf_to_ctrl_c():
                # Dask moves to a free port, and the address that is printed shows it.
                warnings.filterwarnings("ignore", "Port .* is already in use")
                # A solve checks its own memory. Dask's limit would pause a worker that could have finished.
                cluster = LocalCluster(
                    n_workers=0,
                    threads_per_worker=1,
                    processes=True,
                    host=LOOPBACK,
                    dashboard_address=dashboard_address(dashboard),
                    worker_dashboard_address=f"{LOOPBACK}:0",
                    memory_limit=0,
                    silence_logs=logging.CRITICAL,
                    protocol="tls://",
                    security=_security(),
                )
        except (OSError, RuntimeError, TypeError, ValueError) as error:
            cause = error.__cause__ or error
            unbound = isinstance(cause, socket.gaierror) or getattr(cause, "errno", None) in _ADDRESS_ERRORS
            suspect = "--dashboard" if unbound else "Dask's TLS settings"
            raise InputError(
                f"Cannot start a local cluster ({cause}). Check {suspect}, or leave out --workers."
            ) from None
        stack.enter_context(cluster)
        for index, environment in enumerate(environments):
            cluster.worker_spec[index] = {
                **cluster.new_spec,
                "options": {**cluster.new_spec["options"], "env": environment},
            }
        cluster.scale(len(environments))
        client = stack.enter_context(Client(cluster, set_as_default=False))
        try:
            cluster.sync(cluster._correct_state)
            yield client
        except BaseException:
            # A worker finishes its solve before it shuts down, and nobody wants that result any more.
            for nanny in list(cluster.workers.values()):
                nanny.status = Status.closing_gracefully
                with contextlib.suppress(ValueError, psutil.Error):
                    psutil.Process(nanny.pid or -1).kill()
            raise


def _address_in_file(path: Path) -> str:
    """Wait a little for the file: a job script starts the scheduler and the sweep together."""
    for attempt in range(_SCHEDULER_FILE_SECONDS * 4):
        with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
            return str(json.loads(path.read_bytes())["address"])
        if attempt == 0:
            note(f"Waiting for the scheduler file {path}.")
        time.sleep(0.25)
    raise InputError(f"{path} is missing or is no scheduler file. Start `dask scheduler --scheduler-file {path}`.")


@contextlib.contextmanager
def remote_client(scheduler: str) -> Iterator[Any]:
    """TLS settings come from Dask's own configuration."""
    from distributed import Client

    is_address = "://" in scheduler or (re.fullmatch(r"[^/]*:\d+", scheduler) and not Path(scheduler).exists())
    address = scheduler if is_address else _address_in_file(Path(scheduler))
    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, RuntimeError, TypeError, ValueError) as error:
        raise InputError(
            f"Cannot reach a Dask scheduler at {address} ({error}). Check that it runs, and Dask's TLS settings."
        ) from None
    with client:
        yield client
