"""The flags that say where a sweep runs."""

from dataclasses import astuple, dataclass
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any

import largecommot as lc
from largecommot.cli.flags import WHERE, flag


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
        # Bad flags are refused before any file is read.
        if any(value is not None for value in astuple(self)):
            _ = self.cluster

    @cached_property
    def cluster(self) -> "lc.Cluster":
        return lc.Cluster(self.workers, scheduler=self.scheduler, dashboard=self.dashboard)

    @property
    def has_workers(self) -> bool:
        return self.workers is not None or self.scheduler is not None

    def for_reading(self, progress: str | bool) -> dict[str, Any]:
        """Return the keywords of `read_problem`."""
        return {
            "client": self.cluster if self.has_workers else None,
            "checkpoint": self.checkpoint,
            "progress": progress,
        }
