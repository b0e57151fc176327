"""`largecommot model`."""

from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Annotated

import typer

import largecommot as lc
from largecommot.cli.flags import FILES, OUTPUT, TARGETS, flag
from largecommot.cli.output import Output
from largecommot.cli.placement import Placement
from largecommot.cli.problem_flags import FileFlags
from largecommot.cli.solver_flags import SolverFlags


def model(
    path: Annotated[Path, typer.Argument(help="A .safetensors file, a shard index or a folder.", show_default=False)],
    *,
    bits: Annotated[float, flag(TARGETS, "The mean budget, in bits per entry. Default: 4.")] = 4.0,
    formats: Annotated[str, flag(TARGETS, "Formats to measure, such as int4,int4/64,nf4/64.")] = "",
    importance: Annotated[
        Path | None, flag(TARGETS, "A file with a number per tensor, or per input column.", metavar="FILE")
    ] = None,
    key: Annotated[
        list[str] | None, flag(FILES, "Tensors to use. It may repeat. Default: all weight matrices.", metavar="GLOB")
    ] = None,
    text: FileFlags,
    solver: SolverFlags,
    placement: Placement,
    out: Annotated[Path | None, flag(OUTPUT, "Write the table to a .csv or .json file.")] = None,
    output: Output,
) -> int:
    """Bound every tensor of a model, share a bit budget among them, and measure the usual formats."""
    output.check(lc.ModelReport, out, path, importance)
    settings = solver.options(output.scale) | asdict(text)
    call = partial(lc.model_report, path, bits=bits, formats=formats, keys=key, importance=importance, **settings)
    return output.run(call, placement, out)
