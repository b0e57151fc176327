"""Write files so that a reader sees the old content or the new, never a part."""

import contextlib
import os
import secrets
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import BinaryIO

from largecommot.base.errors import InputError

PathLike = str | os.PathLike[str]


def checked_suffix(path: PathLike, allowed: Sequence[str]) -> str:
    suffix = Path(path).suffix.lower()
    if suffix not in allowed:
        raise InputError(f"Cannot tell which format to write to {path}. End its name in {' or '.join(allowed)}.")
    return suffix


def _unwritable(path: PathLike, cause: object) -> InputError:
    return InputError(f"Cannot write {path}: {cause}. Choose a file in a folder that exists, is writable and has room.")


def _beside(path: PathLike) -> tuple[Path, Path]:
    """Return the real destination, and a fresh name in its folder: a rename is atomic only within a file system."""
    target = Path(os.path.realpath(path))
    if target.exists() and not (target.is_file() and os.access(target, os.W_OK)):
        raise _unwritable(path, "it is a folder" if target.is_dir() else "it is not a writable, regular file")
    return target, target.with_name(f".{secrets.token_hex(6)}.partial")


def require_writable(path: PathLike) -> None:
    try:
        probe = _beside(path)[1]
        probe.touch()
        probe.unlink()
    except OSError as error:
        raise _unwritable(path, error.strerror) from None


def write_text(path: PathLike, text: str) -> None:
    with atomic_write(path) as stream:
        stream.write(text.encode())


@contextlib.contextmanager
def atomic_write(path: PathLike) -> Iterator[BinaryIO]:
    try:
        target, partial = _beside(path)
        try:
            with partial.open("wb") as stream:
                yield stream
                stream.flush()
                os.fsync(stream.fileno())
            if target.exists():
                partial.chmod(target.stat().st_mode)
            partial.replace(target)
        finally:
            partial.unlink(missing_ok=True)
    except OSError as error:
        raise _unwritable(path, error.strerror or error) from None
