"""The one way in which a command delivers: files, then the table on standard output, then notes on standard error."""

import contextlib
import logging
import math
import os
import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import largecommot as lc
from largecommot.cli.flags import OUTPUT, flag
from largecommot.cli.placement import Placement
from largecommot.cli.signals import results_at_stake, uninterrupted
from largecommot.terminal import note, write

MISSED_TOLERANCE = 3
# More reasons than this would scroll the table away.
_MOST_REASONS = 5

# What to write, by path. Each is a result's `save`, or a function like it.
Writers = dict[Path | None, Callable[[Path], object]]


class _ToStandardError(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        note(record.getMessage())


@dataclass(frozen=True)
class Output:
    unit: Annotated[str, flag(OUTPUT, "bits (default) or nats, for every rate, slope and tolerance.")] = "bits"
    plot: Annotated[Path | None, flag(OUTPUT, "Draw to a .png, .svg or .pdf file.")] = None
    quiet: Annotated[bool, flag(OUTPUT, "No progress or notes. Errors still show.", "--quiet")] = False
    verbose: Annotated[bool, flag(OUTPUT, "Say which kernels, methods and coarse problems run.", "--verbose")] = False

    def __post_init__(self) -> None:
        if self.unit not in ("bits", "nats"):
            raise lc.InputError(f"unit is {self.unit!r}. Use 'bits' or 'nats'.")

    @property
    def scale(self) -> float:
        """The nats in one of the user's units."""
        return math.log(2) if self.unit == "bits" else 1.0

    @property
    def progress(self) -> str | bool:
        return False if self.quiet else self.unit

    @contextlib.contextmanager
    def logged(self) -> Iterator[None]:
        """Show the package's notes and, with --verbose, the rest of its log."""
        log = logging.getLogger("largecommot")
        notes = log.getChild("notes")
        handler = _ToStandardError()
        with contextlib.ExitStack() as undo:
            for logger, shown in ((log, self.verbose), (notes, not self.quiet)):
                undo.callback(logger.setLevel, logger.level)
                logger.setLevel(logging.INFO if shown else logging.WARNING)
            log.addHandler(handler)
            undo.callback(log.removeHandler, handler)
            yield

    def check(self, kind: "type[lc.Result]", out: Path | None, *inputs: str | Path | None) -> None:
        """Refuse what could not be written, before the work starts."""
        for path, is_plot in ((out, False), (self.plot, True)):
            if path is None:
                continue
            kind.check_path(path, plot=is_plot)
            if path.exists() and any(given and os.path.exists(given) and path.samefile(given) for given in inputs):
                raise lc.InputError(f"{path} is also an input, and would be overwritten. Choose another name.")

    def tell(self, text: str) -> None:
        if not self.quiet:
            note(text)

    def run(
        self,
        call: Callable[..., Any],
        placement: Placement,
        out: Path | None,
        *,
        per_coordinate: bool = False,
        deliver: Callable[[Any, bool], int] | None = None,
    ) -> int:
        """Make a call that takes `client`, `checkpoint` and `progress`, and deliver its result even if it is cut short.

        `deliver` takes the place of `publish`, and is told whether the result is whole. Delivery comes before the
        cluster is shut down, since a batch system may not wait for that.
        """
        deliver = deliver or (lambda result, whole: self.publish(result, out, per_coordinate=per_coordinate))
        results_at_stake()
        try:
            result = call(client=placement.cluster, checkpoint=placement.checkpoint, progress=self.progress)
        except BaseException as error:
            with uninterrupted():
                if getattr(error, "result", None) is not None:
                    deliver(vars(error)["result"], False)
            raise
        with uninterrupted():
            return deliver(result, True)

    def publish(
        self, result: "lc.Result", out: Path | None, *, per_coordinate: bool = False, writers: Writers | None = None
    ) -> int:
        """Write the files, and then print. Whichever of those fails, the others still have the numbers.

        Return the exit status.
        """
        save = partial(result.save, unit=self.unit, per_coordinate=per_coordinate)
        statuses = result.table(self.unit).get("status", [""])
        drawable = any(status != "failed" for status in statuses)
        written = []
        refusal = None
        for path, writer in ({out: save, self.plot if drawable else None: save} | (writers or {})).items():
            try:
                if path is not None:
                    writer(path)
                    written.append(path)
            except lc.LargecommotError as error:
                refusal = refusal or error
        if sys.stdout is not None and not sys.stdout.closed and sys.stdout.isatty():
            failure = write(sys.stdout, result.to_text(self.unit, per_coordinate) + "\n")
        else:
            failure = write(sys.stdout, result.to_csv(self.unit, per_coordinate))
        for path in written:
            self.tell(f"Wrote {path}.")
        if refusal is not None:
            raise refusal
        # A reader that has left, as `head` does, has seen enough.
        if failure is not None and not isinstance(failure, BrokenPipeError):
            if out is None:
                raise lc.InputError(
                    f"Cannot write to standard output: {failure.strerror}. Free some space, or use --out."
                )
            note(f"Warning: The table was not printed: {failure.strerror}.")
        return self.comment(result)

    def comment(self, result: "lc.Result") -> int:
        """Tell of the result's failures and remarks, and return the exit status."""
        reasons = list(dict.fromkeys(result.failures(self.unit)))
        for reason in reasons[:_MOST_REASONS]:
            note(reason)
        if len(reasons) > _MOST_REASONS:
            note(f"{len(reasons) - _MOST_REASONS} more rows did not converge. The table gives the reasons.")
        for remark in result.remarks(self.unit):
            self.tell(remark)
        return MISSED_TOLERANCE if reasons else 0
