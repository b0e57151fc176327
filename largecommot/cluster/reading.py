"""Where and how an array is read."""

from dataclasses import dataclass
from typing import Any

from largecommot.base.storage import PathLike


@dataclass(frozen=True)
class Reading:
    """Where an array is read. `identity` changes when its store does, and is what the checkpoint knows it by.

    declares_missing: whether the store marks missing values, which are then left out unasked. That changes no count of
    a store that has none, so it is no part of the key of a pass.
    """

    name: str
    client: Any = None
    checkpoint: PathLike | None = None
    progress: bool | str = False
    identity: str = ""
    device: str = "cpu"
    declares_missing: bool = False
