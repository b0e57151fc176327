"""`largecommot compare`."""

from pathlib import Path
from typing import Annotated

import typer

from largecommot.base.checks import whole_number
from largecommot.base.errors import InputError
from largecommot.base.storage import write_text
from largecommot.base.tables import csv_text
from largecommot.cli.flags import FILES, OUTPUT, flag
from largecommot.cli.output import Output
from largecommot.cli.problem_flags import TextFlags
from largecommot.cli.signals import uninterrupted
from largecommot.curves import comparison
from largecommot.files.results import read_codecs, read_curve
from largecommot.geometry.metrics import NAMED_METRICS


def compare(
    curve: Annotated[Path, typer.Argument(help="A curve, from `largecommot curve --out`.", show_default=False)],
    codec: Annotated[
        Path, typer.Argument(help="Rows of rate_bits or bpp, and distortion, mse or psnr.", show_default=False)
    ],
    *,
    peak: Annotated[float | None, flag(FILES, "The peak value behind a psnr column, such as 255.")] = None,
    metric: Annotated[str | None, flag(FILES, "For a CSV curve without snr_db: absolute, hamming or matrix.")] = None,
    dimensions: Annotated[int | None, flag(FILES, "For a CSV curve that does not say: a sample's coordinates.")] = None,
    text: TextFlags,
    out: Annotated[Path | None, flag(OUTPUT, "Write the table to a .csv file.")] = None,
    per_coordinate: Annotated[
        bool, flag(OUTPUT, "The codecs' figures are per coordinate, not per sample.", "--per-coordinate")
    ] = False,
    output: Output,
) -> int:
    """Say how far codecs are from a curve, in bits and in dB."""
    output.check(out, (".csv",), curve, codec)
    if metric not in (None, *NAMED_METRICS, "matrix"):
        raise InputError(f"--metric is {metric!r}. Use squared, absolute, hamming or matrix.")
    bound = read_curve(curve, metric, None if dimensions is None else whole_number("--dimensions", dimensions))
    for name, given in (("metric", metric), ("dimensions", dimensions)):
        if given not in (None, bound.problem.get(name)):
            raise InputError(f"{curve} says that its {name} is {bound.problem.get(name)}. Leave out --{name}.")
    arguments, others, report = read_codecs(codec, text.options, peak)
    result = comparison.compare(bound, peak=peak, per_coordinate=per_coordinate, **arguments)
    output.tell(report)
    if bound.problem.get("dimensions", 1) > 1 and not per_coordinate:
        output.tell(f"Figures are per sample of {bound.problem['dimensions']} coordinates; see --per-coordinate.")
    if "dimensions" not in bound.problem and (per_coordinate or "distortion" not in arguments):
        output.tell(f"{curve} is taken to have one coordinate to a sample. If it has more, add --dimensions.")
    table = result.table(output.unit)
    table |= {name: cells for name, cells in others.items() if name not in table}
    with uninterrupted():
        output.publish(
            table, out, lambda path: write_text(path, csv_text(table)), lambda ax: result.plot(ax, unit=output.unit)
        )
    return 0
