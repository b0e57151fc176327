"""`largecommot compare`."""

from pathlib import Path
from typing import Annotated

import typer

from largecommot.base.checks import whole_number
from largecommot.base.errors import InputError
from largecommot.cli.flags import FILES, OUTPUT, PROBLEM, flag
from largecommot.cli.output import Output
from largecommot.cli.problem_flags import ProblemFlags, TextFlags
from largecommot.cli.signals import uninterrupted
from largecommot.curves import comparison
from largecommot.curves.curve import Curve
from largecommot.curves.estimate import Estimate
from largecommot.files.results import read_codecs, read_curve
from largecommot.files.sources import holds_text
from largecommot.geometry.metrics import NAMED_METRICS
from largecommot.problems.problem import Problem

_CURVE = "A saved curve or estimate. Or a source, and then the points needed are solved."


def compare(
    curve: Annotated[Path, typer.Argument(help=_CURVE, show_default=False)],
    codec: Annotated[
        Path, typer.Argument(help="Rows of rate_bits or bpp, and distortion, mse or psnr.", show_default=False)
    ],
    *,
    cells: Annotated[int | None, flag(PROBLEM, "For a source: cells per axis.")] = None,
    key: Annotated[str | None, flag(PROBLEM, "For a source: the array to use.")] = None,
    columns: Annotated[str | None, flag(PROBLEM, "For a source: the columns to use.")] = None,
    flatten: Annotated[bool, flag(PROBLEM, "For a source: take every entry as one sample.", "--flatten")] = False,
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
    given: Curve | Estimate | Problem
    if cells or key or columns or flatten or not holds_text(str(curve)):
        source = ProblemFlags(
            str(curve), cells=cells, metric=metric, outputs="free", key=key, columns=columns, flatten=flatten
        )
        given = source.build(text.options, output.tell)
    else:
        given = _saved_curve(curve, metric, dimensions)
    arguments, others, report = read_codecs(codec, text.options, peak)
    result = comparison.compare(given, peak=peak, per_coordinate=per_coordinate, **arguments)
    bound = result.curve
    output.tell(report)
    if bound.problem.get("dimensions", 1) > 1 and not per_coordinate:
        output.tell(f"Figures are per sample of {bound.problem['dimensions']} coordinates; see --per-coordinate.")
    if "dimensions" not in bound.problem and (per_coordinate or "distortion" not in arguments):
        output.tell(f"{curve} is taken to have one coordinate to a sample. If it has more, add --dimensions.")
    table = result.table(output.unit)
    table |= {name: cells for name, cells in others.items() if name not in table}
    if isinstance(given, Curve) and any("outside" in remark for remark in result.note):
        output.tell("Some codecs are outside the curve. Give the source in its place, and their points are solved.")
    if isinstance(given, Estimate):
        output.tell("The gaps are to an estimated upper bound. A codec may beat it, and its gap to R(D) may be larger.")
    with uninterrupted():
        output.publish(table, out, None, lambda ax: result.plot(ax, unit=output.unit))
    return 0


def _saved_curve(path: Path, metric: str | None, dimensions: int | None) -> Curve | Estimate:
    curve = read_curve(path, metric, None if dimensions is None else whole_number("--dimensions", dimensions))
    for name, given in (("metric", metric), ("dimensions", dimensions)):
        if given not in (None, curve.problem.get(name)):
            raise InputError(f"{path} says that its {name} is {curve.problem.get(name)}. Leave out --{name}.")
    return curve
