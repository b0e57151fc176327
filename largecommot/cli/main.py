"""The entry point: one message and an exit status for whatever goes wrong."""

import gc
import io
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Annotated

import typer

import largecommot as lc
from largecommot.cli.commands.allocate import allocate
from largecommot.cli.commands.bottleneck import bottleneck
from largecommot.cli.commands.capacity import capacity
from largecommot.cli.commands.codebook import codebook
from largecommot.cli.commands.compare import compare
from largecommot.cli.commands.curve import curve
from largecommot.cli.commands.doctor import doctor
from largecommot.cli.commands.estimate import estimate
from largecommot.cli.commands.model import model
from largecommot.cli.commands.perception import perception
from largecommot.cli.commands.solve import solve
from largecommot.cli.flags import Command, with_groups
from largecommot.cli.signals import INTERRUPTED, handle_signals, raise_if_stopped, stop_was_requested
from largecommot.terminal import listening, note

INTERNAL_ERROR = 1
BAD_INPUT = 2
_OBJECTS_BETWEEN_COLLECTIONS = 50_000

app = typer.Typer(add_completion=False, pretty_exceptions_enable=False)
for command in (curve, solve, allocate, compare, codebook, model, estimate, perception, bottleneck, capacity, doctor):
    app.command(cls=Command)(with_groups(command))


@app.callback(invoke_without_command=True)
def root(
    context: typer.Context, version: Annotated[bool, typer.Option("--version", help="Show the version.")] = False
) -> None:
    """Rate-distortion functions with true lower and upper bounds."""
    if version or context.invoked_subcommand is None:
        print(f"largecommot {lc.__version__}" if version else context.get_help())
        raise typer.Exit


def run(arguments: Sequence[str] | None = None) -> int:
    try:
        with warnings.catch_warnings(), listening(raise_if_stopped):
            warnings.showwarning = lambda message, *_, **__: note(f"Warning: {message}")
            status = app(arguments, prog_name="largecommot", standalone_mode=False) or 0
        return INTERRUPTED if stop_was_requested() else status
    except (KeyboardInterrupt, typer.Abort):
        return INTERRUPTED
    except lc.LargecommotError as error:
        note(f"Error: {error}")
        return INTERNAL_ERROR if isinstance(error, lc.InternalError) else BAD_INPUT
    except MemoryError:
        note("Error: The job ran out of memory. Use fewer cells or samples, or more memory.")
    except Exception as error:
        # Typer's usage errors share no public base class across its versions.
        if not hasattr(error, "format_message"):
            raise
        note(f"Error: {error.format_message()} See --help.")
    return BAD_INPUT


def main() -> None:
    # Imports make a great many objects and hardly any garbage.
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    handle_signals()
    for descriptor in range(3):
        try:
            os.fstat(descriptor)
        except OSError:
            # The next file to be opened would take a closed stream's place, and get what workers print.
            os.set_inheritable(os.open(os.devnull, os.O_RDWR), True)
    if isinstance(sys.stdout, io.TextIOWrapper):
        # Piped CSV is UTF-8 like the files, whatever the locale.
        sys.stdout.reconfigure(encoding=None if sys.stdout.isatty() else "utf-8", errors="backslashreplace")
    status = run()
    # Python's last collection would visit every object of SciPy, which takes longer than a small solve.
    gc.freeze()
    sys.exit(status)
