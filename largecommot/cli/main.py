"""The entry point: one message and an exit status for whatever goes wrong."""

import io
import signal
import sys
import warnings
from collections.abc import Sequence
from typing import Annotated

import typer

from largecommot.base.display import note
from largecommot.base.errors import InternalError, LargecommotError
from largecommot.cli.commands.compare import compare
from largecommot.cli.commands.curve import curve
from largecommot.cli.commands.doctor import doctor
from largecommot.cli.commands.solve import solve
from largecommot.cli.flags import with_groups
from largecommot.version import __version__

INTERNAL_ERROR, BAD_INPUT, INTERRUPTED = 1, 2, 130

app = typer.Typer(add_completion=False, pretty_exceptions_enable=False)
for command in (curve, solve, compare, doctor):
    app.command()(with_groups(command))


@app.callback(invoke_without_command=True)
def root(
    context: typer.Context, version: Annotated[bool, typer.Option("--version", help="Show the version.")] = False
) -> None:
    """Rate-distortion functions with true lower and upper bounds."""
    if version or context.invoked_subcommand is None:
        print(f"largecommot {__version__}" if version else context.get_help())
        raise typer.Exit


def run(arguments: Sequence[str] | None = None) -> int:
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: note(f"Warning: {message}")
            return app(arguments, prog_name="largecommot", standalone_mode=False) or 0
    except (KeyboardInterrupt, typer.Abort):
        return INTERRUPTED
    except LargecommotError as error:
        note(f"Error: {error}")
        return INTERNAL_ERROR if isinstance(error, InternalError) else BAD_INPUT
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
    sys.exit(run())
