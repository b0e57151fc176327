"""The flags that say where a sweep runs."""

from dataclasses import astuple, dataclass
from pathlib import Path
from typing import Annotated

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
            self.cluster()

    def cluster(self) -> "lc.Cluster":
        return lc.Cluster(self.workers, scheduler=self.scheduler, dashboard=self.dashboard)
