"""`largecommot compare`."""

from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer

import largecommot as lc
from largecommot.cli.flags import FILES, OUTPUT, PROBLEM, Axes, Field, Grid, Independent, flag
from largecommot.cli.output import Output
from largecommot.cli.placement import Placement
from largecommot.cli.problem_flags import FileFlags
from largecommot.cli.signals import uninterrupted

_CURVE = "A saved curve or estimate. Or a source, and then the points needed are solved."


def compare(
    curve: Annotated[Path, typer.Argument(help=_CURVE, show_default=False)],
    codec: Annotated[
        Path,
        typer.Argument(
            help="Rows of rate_bits, bpp or ratio, and distortion, mse, psnr or max_error.", show_default=False
        ),
    ],
    *,
    cells: Annotated[int | None, flag(PROBLEM, "For a source: cells per axis.")] = None,
    key: Annotated[str | None, flag(PROBLEM, "For a source: the array to use.")] = None,
    columns: Annotated[str | None, flag(PROBLEM, "For a source: the columns to use.")] = None,
    flatten: Annotated[bool, flag(PROBLEM, "For a source: take every entry as one sample.", "--flatten")] = False,
    grid: Grid = False,
    independent: Independent = False,
    field: Field = False,
    axes: Axes = None,
    peak: Annotated[
        float | None, flag(FILES, "The peak value behind a psnr column. Default: that of the picture.")
    ] = None,
    metric: Annotated[str | None, flag(FILES, "For a source, or for a CSV curve without snr_db. Also: matrix.")] = None,
    dimensions: Annotated[int | None, flag(FILES, "For a CSV curve that does not say: a sample's coordinates.")] = None,
    channels: Annotated[int | None, flag(FILES, "For bpp, if the curve does not say: the values in a pixel.")] = None,
    text: FileFlags,
    placement: Placement,
    out: Annotated[Path | None, flag(OUTPUT, "Write the table to a .csv or .json file.")] = None,
    per_coordinate: Annotated[
        bool, flag(OUTPUT, "The codecs' figures are per coordinate, not per sample.", "--per-coordinate")
    ] = False,
    output: Output,
) -> int:
    """Say how far codecs are from a curve, in bits and in dB."""
    output.check(lc.Comparison, out, curve, codec)
    result = lc.compare_files(
        curve,
        codec,
        peak=peak,
        per_coordinate=per_coordinate,
        metric=metric,
        dimensions=dimensions,
        channels=channels,
        cells=cells,
        key=key,
        columns=columns,
        flatten=flatten,
        grid=grid,
        independent=independent,
        field=field,
        axes=axes,
        **placement.for_reading(output.progress),
        **asdict(text),
    )
    with uninterrupted():
        return output.publish(result, out)
