"""Show a long job's progress on standard error: a live bar on a terminal, a line now and then in a log."""

import contextlib
import math
import os
import sys
import threading
import time
from collections.abc import Callable, Iterator
from types import TracebackType
from typing import Any, TextIO

from largecommot.base.tables import nats_per, printable

# Often enough to show life, and seldom enough for a job's log.
_SECONDS_BETWEEN_LINES = 3.0


def write(stream: TextIO | None, text: str) -> OSError | None:
    """Write to a standard stream that may be closed or full, and return the error instead of raising it.

    Examples
    --------
    >>> import sys
    >>> from largecommot.terminal import write
    >>> write(sys.stdout, "rate_bits")
    rate_bits
    """
    if stream is None or stream.closed:
        return BrokenPipeError()
    try:
        stream.write(text)
        stream.flush()
    except OSError as error:
        # What is still buffered would fail again when Python exits, and change the exit status.
        with contextlib.suppress(OSError), open(os.devnull, "w") as nowhere:
            os.dup2(nowhere.fileno(), stream.fileno())
        return error
    return None


def is_terminal(stream: TextIO | None) -> bool:
    return stream is not None and not stream.closed and stream.isatty()


def _is_notebook(stream: TextIO | None) -> bool:
    """A kernel replaces the standard streams. That ipykernel is imported proves nothing, as Jupyter's tools do it."""
    return type(stream).__module__.startswith("ipykernel")


def note(text: str) -> None:
    """Write a line to standard error. Control characters become spaces, and a closed stream is no error.

    Examples
    --------
    >>> from largecommot.terminal import note
    >>> note("Halfway there.")
    """
    write(sys.stderr, printable(text) + "\n")


def _live_bar() -> Any:
    from rich.console import Console
    from rich.progress import BarColumn, Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

    columns = SpinnerColumn(), BarColumn(), TextColumn("{task.description}", markup=False), TimeElapsedColumn()
    return Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False)


@contextlib.contextmanager
def heartbeat(describe: Callable[[], str]) -> Iterator[None]:
    """While the ``with`` block lasts, write a line now and then to standard error, unless `describe` returns "".

    Examples
    --------
    >>> import largecommot as lc
    >>> from largecommot.terminal import heartbeat
    >>> with heartbeat(lambda: "reading"):
    ...     problem = lc.read_problem("gaussian")
    """
    began = time.monotonic()
    ended = threading.Event()

    def beat() -> None:
        while not ended.wait(max(_SECONDS_BETWEEN_LINES, (time.monotonic() - began) / 4)):
            if text := describe():
                note(f"{text} ({time.monotonic() - began:.0f} s)")

    thread = threading.Thread(target=beat, name="heartbeat", daemon=True)
    thread.start()
    try:
        yield
    finally:
        ended.set()
        thread.join()


class Display:
    def __init__(self, progress: bool | str) -> None:
        """`progress` may name the unit in which gaps are shown."""
        enabled = bool(progress)
        self.unit = progress if isinstance(progress, str) and progress else "nats"
        nats_per(self.unit)
        self._bar = _live_bar() if enabled and (is_terminal(sys.stderr) or _is_notebook(sys.stderr)) else None
        self.enabled = enabled
        self._in_lines = enabled and self._bar is None
        self._last_line = time.monotonic()
        self._text = "setting up"
        self._beating = contextlib.ExitStack()
        self._task = self._bar.add_task(self._text, total=None) if self._bar else None

    def __enter__(self) -> "Display":
        if self._bar:
            self._bar.start()
        elif self._in_lines:
            self._beating.enter_context(heartbeat(self._while_silent))
        return self

    def _while_silent(self) -> str:
        """One long call, such as the set-up of a kernel, reports nothing by itself."""
        if not self._in_lines or time.monotonic() - self._last_line < _SECONDS_BETWEEN_LINES:
            return ""
        self._last_line = time.monotonic()
        return self._text

    def __exit__(self, kind: type | None, error: BaseException | None, trace: TracebackType | None) -> None:
        self._beating.close()
        if self._bar:
            # A terminal can hang up.
            with contextlib.suppress(OSError):
                self._bar.stop()

    def describe(self, iteration: int, gap: float) -> str:
        return f"iteration {iteration}" + (
            f", gap {gap / nats_per(self.unit):.1e} {self.unit}" if math.isfinite(gap) else ""
        )

    def show_iteration(self, iteration: int, gap: float) -> None:
        if self.enabled:
            self.show(self.describe(iteration, gap) if iteration else self._text)

    def show(self, text: str, done: int = 0, total: int | None = None) -> None:
        self._text = text
        if self._bar and self._task is not None:
            self._bar.update(self._task, description=text, completed=done, total=total)
        elif self._in_lines and (done == total or time.monotonic() - self._last_line > _SECONDS_BETWEEN_LINES):
            self._last_line = time.monotonic()
            self._in_lines = done != total
            note(text)
