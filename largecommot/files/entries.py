"""What a binary file lists, before any of it is loaded."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from largecommot.base.errors import InputError
from largecommot.base.resources import require_memory

SAVE_AGAIN = "Save the numbers as .npy, .npz, .mat, .h5, .safetensors or CSV."


class Entry(NamedTuple):
    """An array, or with a `refusal` something else, which says what it is and what would help."""

    shape: tuple[int, ...]
    load: Callable[[], Any]
    refusal: str = ""
    # False where the file says, before the array is loaded, that it holds something else.
    floating: bool = True


def unusable(path: Path, name: str, what: str, remedy: str) -> Entry:
    refusal = f"{name} in {path} is {what}. {remedy}"

    def refuse() -> None:
        raise InputError(refusal)

    return Entry((), refuse, refusal)


def empty(path: Path, name: str) -> Entry:
    return unusable(path, name, "empty", "Check how it was saved.")


def require_room(path: Path, shape: tuple[int, ...], item_bytes: int = 8) -> None:
    """For an array that cannot be mapped. Decompressing it can take as much again."""
    size = 2 * math.prod(map(float, shape)) * item_bytes
    require_memory(size, f"The array of shape {shape} in {path}", "Use a part of the data, or more memory.")
