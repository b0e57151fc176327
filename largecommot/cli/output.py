"""Tables on standard output, notes on standard error, and the files that were asked for."""

import contextlib
import logging
import os
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from largecommot.base.display import note
from largecommot.base.errors import InputError
from largecommot.base.log import forwarded
from largecommot.base.storage import checked_suffix, require_writable
from largecommot.base.tables import Table, csv_text, nats_per, plain_table
from largecommot.cli.flags import OUTPUT, flag
from largecommot.curves.curve import Curve
from largecommot.curves.plots import PLOT_SUFFIXES, save_plot
from largecommot.solvers.solution import CONVERGED, FAILED

MISSED_TOLERANCE = 3
_MOST_REASONS = 5


def print_table(columns: Table) -> None:
    try:
        if sys.stdout.isatty():
            # Reasons are long, and go to standard error.
            print(plain_table({name: cells for name, cells in columns.items() if name != "reason"}, 200), flush=True)
        else:
            print(csv_text(columns), end="", flush=True)
    except BrokenPipeError:
        # `| head` has seen enough. The files are still wanted.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


@dataclass(frozen=True)
class Output:
    unit: Annotated[str, flag(OUTPUT, "bits (default) or nats, for every rate, slope and tolerance.")] = "bits"
    plot: Annotated[Path | None, flag(OUTPUT, "Draw to a .png, .svg or .pdf file.")] = None
    quiet: Annotated[bool, flag(OUTPUT, "No progress or notes. Errors still show.", "--quiet")] = False
    verbose: Annotated[bool, flag(OUTPUT, "Say which kernels, methods and stand-ins run.", "--verbose")] = False

    def logged(self) -> contextlib.AbstractContextManager[None]:
        return (
            forwarded(logging.INFO, lambda record: note(record.getMessage()))
            if self.verbose
            else contextlib.nullcontext()
        )

    def check(self, out: Path | None, suffixes: Sequence[str], *inputs: str | Path | None) -> None:
        """Refuse what could not be written, before the work starts."""
        nats_per(self.unit)
        for path, allowed in ((out, suffixes), (self.plot, PLOT_SUFFIXES)):
            if path is None:
                continue
            checked_suffix(path, allowed)
            require_writable(path)
            if path.exists() and any(given and os.path.exists(given) and path.samefile(given) for given in inputs):
                raise InputError(f"{path} is also an input, and would be overwritten. Choose another name.")

    def tell(self, text: str) -> None:
        if not self.quiet:
            note(text)

    def deliver(self, curve: Curve, out: Path | None, per_coordinate: bool) -> None:
        """Print first: if a file then cannot be written, the numbers are not lost."""
        print_table(curve.table(self.unit, per_coordinate))
        missed = [point for point in curve.points if point.status != CONVERGED]
        for point in missed[:_MOST_REASONS]:
            note(f"Not converged ({point.status}): {point.reason}")
        if len(missed) > _MOST_REASONS:
            note(f"{len(missed) - _MOST_REASONS} more points did not converge. Their rows give the reasons.")
        for caution in curve.cautions:
            self.tell(f"Warning: {caution.message(self.unit)}")
        if out is not None:
            curve.save(out, unit=self.unit, per_coordinate=per_coordinate)
            self.tell(f"Wrote {out}.")
        if self.plot is not None and (curve.status != FAILED).any():
            save_plot(self.plot, lambda ax: curve.plot(ax, unit=self.unit, per_coordinate=per_coordinate))
            self.tell(f"Wrote {self.plot}.")
