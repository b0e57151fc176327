"""`largecommot compare`."""

from pathlib import Path
from typing import Annotated

import typer

from largecommot.base.storage import write_text
from largecommot.base.tables import csv_text
from largecommot.cli.flags import FILES, OUTPUT, flag
from largecommot.cli.output import Output
from largecommot.cli.problem_flags import TextFlags
from largecommot.cli.signals import uninterrupted
from largecommot.curves import comparison
from largecommot.files.inputs import read_codecs, read_curve


def compare(
    curve: Annotated[Path, typer.Argument(help="A curve, from `largecommot curve --out`.", show_default=False)],
    codec: Annotated[Path, typer.Argument(help="Rows of name, rate_bits, and distortion or psnr.", show_default=False)],
    *,
    peak: Annotated[float | None, flag(FILES, "The peak value behind a psnr column, such as 255.")] = None,
    text: TextFlags,
    out: Annotated[Path | None, flag(OUTPUT, "Write the table to a .csv file.")] = None,
    per_coordinate: Annotated[
        bool, flag(OUTPUT, "The codecs' figures are per coordinate, not per sample.", "--per-coordinate")
    ] = False,
    output: Output,
) -> int:
    """Say how far codecs are from a curve, in bits and in dB."""
    output.check(out, (".csv",), curve, codec)
    bound = read_curve(curve)
    arguments, others, report = read_codecs(codec, text.options, peak)
    result = comparison.compare(bound, peak=peak, per_coordinate=per_coordinate, **arguments)
    output.tell(report)
    if bound.problem.get("dimensions", 1) > 1 and not per_coordinate:
        output.tell(f"Figures are per sample of {bound.problem['dimensions']} coordinates; see --per-coordinate.")
    table = result.table(output.unit)
    table |= {name: cells for name, cells in others.items() if name not in table}
    with uninterrupted():
        output.publish(
            table, out, lambda path: write_text(path, csv_text(table)), lambda ax: result.plot(ax, unit=output.unit)
        )
    return 0
