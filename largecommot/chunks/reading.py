"""Where and how an array is read."""

from dataclasses import dataclass
from typing import Any

from largecommot.base.storage import PathLike


@dataclass(frozen=True)
class Reading:
    """Where an array is read. `identity` changes when its store does, and is what the checkpoint knows it by."""

    name: str
    client: Any = None
    checkpoint: PathLike | None = None
    progress: bool | str = False
    identity: str = ""
    device: str = "cpu"
