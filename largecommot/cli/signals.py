"""Ctrl-C, and a batch system's signals: the first stops the work and keeps the results, a second stops the wait."""

import contextlib
import os
import signal
import sys
from collections.abc import Iterator
from typing import Any

import psutil

# The shell's status for Ctrl-C: 128 and the number of SIGINT.
INTERRUPTED = 130


class _Requests:
    count = 0
    writing = False
    # While results are at stake and not yet delivered, no signal ends the process.
    at_stake = delivered = False


def _leave_now() -> None:
    for child in psutil.Process().children(recursive=True):
        with contextlib.suppress(psutil.Error):
            child.kill()
    os._exit(INTERRUPTED)


def _on_signal(number: int, frame: object) -> None:
    _Requests.count += 1
    if _Requests.writing:
        return
    if _Requests.count == 1:
        raise KeyboardInterrupt
    if _Requests.delivered or not _Requests.at_stake:
        _leave_now()


def _on_unraisable(report: Any) -> None:
    if not isinstance(report.exc_value, KeyboardInterrupt):
        sys.__unraisablehook__(report)


def handle_signals() -> None:
    """A background job starts out ignoring Ctrl-C, so that handler is set too. Slurm warns of its limit by USR1."""
    for name in ("SIGINT", "SIGTERM", "SIGUSR1", "SIGUSR2"):
        if hasattr(signal, name):
            signal.signal(getattr(signal, name), _on_signal)
    sys.unraisablehook = _on_unraisable


def raise_if_stopped(*_: object) -> None:
    """Python drops an exception that is raised inside a finaliser, so long work also asks."""
    if _Requests.count and not (_Requests.writing or _Requests.delivered):
        raise KeyboardInterrupt


def results_at_stake() -> None:
    _Requests.at_stake = True
    _Requests.delivered = False


def stop_was_requested() -> bool:
    return _Requests.count > 0


@contextlib.contextmanager
def uninterrupted() -> Iterator[None]:
    """Slurm and impatient users send a second signal, which must not cut the writing of the results short."""
    _Requests.writing = True
    try:
        yield
    finally:
        _Requests.writing = False
        _Requests.delivered = True
    if _Requests.count > 1:
        _leave_now()
