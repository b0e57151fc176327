"""The package's log. At level INFO it says which kernels, methods and coarse problems ran."""

import contextlib
import logging
import threading
import warnings
from collections.abc import Callable, Iterator
from contextvars import ContextVar

LOG = logging.getLogger("largecommot")
# What the command tells its user on the way, such as what was read from a file.
NOTES = logging.getLogger("largecommot.notes")
NOTES.addHandler(logging.NullHandler())
# The level at which a worker's warnings travel to its client, which raises them as its own.
WARNED = -1
_RECORDS: ContextVar[list[tuple[int, str]] | None] = ContextVar("records", default=None)


def warn(message: str) -> None:
    """Warn the user. Nobody reads a worker's own warnings, so there it goes to the client."""
    if (records := _RECORDS.get()) is None:
        warnings.warn(message, stacklevel=3)
    else:
        records.append((WARNED, message))


@contextlib.contextmanager
def without_notes() -> Iterator[None]:
    """Those of each of many sources would scroll everything else away."""
    own = threading.get_ident()

    def passes(record: logging.LogRecord) -> bool:
        return record.thread != own or record.levelno > logging.INFO

    NOTES.addFilter(passes)
    try:
        yield
    finally:
        NOTES.removeFilter(passes)


class _Forward(logging.Handler):
    def __init__(self, take: Callable[[logging.LogRecord], object]) -> None:
        super().__init__()
        self.take = take

    def emit(self, record: logging.LogRecord) -> None:
        self.take(record)


@contextlib.contextmanager
def forwarded(level: int, take: Callable[[logging.LogRecord], object]) -> Iterator[None]:
    """Hand the records of this level and above to a function."""
    handler = _Forward(take)
    before = LOG.level
    LOG.addHandler(handler)
    LOG.setLevel(level)
    try:
        yield
    finally:
        LOG.removeHandler(handler)
        LOG.setLevel(before)


@contextlib.contextmanager
def recorded(level: int) -> Iterator[list[tuple[int, str]]]:
    """Collect this thread's warnings for a client, and its records of this level unless they are logged here anyway."""
    records: list[tuple[int, str]] = []
    own = threading.get_ident()

    def take(record: logging.LogRecord) -> None:
        if record.thread == own:
            records.append((record.levelno, record.getMessage()))

    token = _RECORDS.set(records)
    try:
        with contextlib.nullcontext() if LOG.isEnabledFor(level) else forwarded(level, take):
            yield records
    finally:
        _RECORDS.reset(token)
