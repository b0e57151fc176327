"""The commands' way to a cluster, for programs too."""

import contextlib
import os
import re
from typing import Any, Self

from largecommot.base.device import has_driver
from largecommot.base.errors import InputError
from largecommot.base.log import NOTES
from largecommot.base.storage import PathLike
from largecommot.cluster import connections
from largecommot.cluster.dashboard import dashboard_note
from largecommot.cluster.task import Task


class Cluster:
    """A Dask cluster that is started, or joined, only when a sweep needs it. Pass it as `client`, inside ``with``.

    A short sweep on CPUs runs in this process, and never waits for workers. With no arguments, every sweep does. A
    script that starts workers needs the usual ``if __name__ == "__main__":``. Dask's own log is silenced.
    Workers that it starts take work from this process alone, over TLS with keys that end with the cluster.

    Parameters
    ----------
    workers : int or "auto", optional
        Start so many local workers. "auto" is one for each GPU, or else one for each core that memory allows.
    scheduler : str or path_like, optional
        Join the cluster at this address, or in this scheduler file.
    dashboard : str or int, optional
        The port, or HOST:PORT, of a local cluster's dashboard, by default 127.0.0.1:8787. Giving it starts the workers
        at once.

    Examples
    --------
    >>> import numpy as np
    >>> import largecommot as lc
    >>> coin = lc.Problem.from_matrix([0.7, 0.3], 1 - np.eye(2))
    >>> with lc.Cluster(workers=2) as cluster:
    ...     lc.sweep(coin, points=5, client=cluster, device="cpu").converged
    True
    """

    def __init__(
        self, workers: int | str | None = None, *, scheduler: PathLike | None = None, dashboard: str | int | None = None
    ) -> None:
        if workers not in (None, "auto") and not re.fullmatch("0*[1-9][0-9]*", str(workers)):
            raise InputError(f"--workers is {workers!r}. Give a whole number from 1, or auto.")
        if workers is not None and scheduler is not None:
            raise InputError("--workers starts a cluster and --scheduler joins one. Give only one of them.")
        if dashboard is not None and workers is None:
            raise InputError(
                "--dashboard belongs to the cluster that --workers starts. Add --workers, or leave it out."
            )
        self._workers = workers
        self._scheduler = scheduler
        self._dashboard = None if dashboard is None else connections.dashboard_address(str(dashboard))
        self._client: Any = None
        self._held = contextlib.ExitStack()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: Any) -> None:
        self._client = None
        self._held.__exit__(*error)

    def _starts_late(self, device: str) -> bool:
        """Asking for a dashboard starts the cluster at once. So do GPUs, which this process should leave alone."""
        wanted = self._workers is not None and self._dashboard is None and self._client is None
        return wanted and (device == "cpu" or (device == "auto" and not has_driver()))

    def _connected(self, task: Task) -> Any:
        if self._client is not None or (self._scheduler is None and self._workers is None):
            return self._client
        connections.quieten_dask()
        if self._scheduler is not None:
            connection = connections.remote_client(os.fspath(self._scheduler))
        else:
            task.check_device()
            count = None if self._workers == "auto" else int(str(self._workers))
            environments = connections.worker_environments(count, task.device, task.worker_bytes)
            NOTES.info("Starting %d worker%s.", len(environments), "s" if len(environments) > 1 else "")
            connection = connections.local_client(environments, self._dashboard)
        self._client = self._held.enter_context(connection)
        NOTES.info("%s", dashboard_note(self._client))
        return self._client
