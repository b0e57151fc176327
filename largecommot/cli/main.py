"""The entry point: one message and an exit status for whatever goes wrong."""

import io
import logging
import signal
import sys
import warnings
from collections.abc import Sequence

import typer

from largecommot.base.display import note
from largecommot.base.errors import LargecommotError
from largecommot.cli.commands import app

BAD_INPUT, INTERRUPTED = 2, 130


def run(arguments: Sequence[str] | None = None) -> int:
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: note(f"Warning: {message}")
            return app(arguments, prog_name="largecommot", standalone_mode=False) or 0
    except (KeyboardInterrupt, typer.Abort):
        return INTERRUPTED
    except LargecommotError as error:
        note(f"Error: {error}")
    except MemoryError:
        note("Error: The job ran out of memory. Use fewer cells or samples, or more memory.")
    except Exception as error:
        # Typer's usage errors share no public base class across its versions.
        if not hasattr(error, "format_message"):
            raise
        note(f"Error: {error.format_message()} See --help.")
    return BAD_INPUT


def main() -> None:
    # A batch system's request to stop is handled like Ctrl-C, which a background job starts out ignoring.
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.default_int_handler)
    if isinstance(sys.stdout, io.TextIOWrapper):
        # Piped CSV is UTF-8 like the files, whatever the locale.
        sys.stdout.reconfigure(encoding=None if sys.stdout.isatty() else "utf-8", errors="backslashreplace")
    # Dask logs a traceback for each connection that a stopping job cuts. What matters reaches us as an error.
    logging.disable(logging.ERROR)
    sys.exit(run())
