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


def _input_axes(given: list[str]) -> dict[str, int]:
    pairs = [text.rpartition("=") for text in given]
    try:
        return {pattern or "*": int(axis) for pattern, _, axis in pairs}
    except ValueError:
        raise lc.InputError("--input-axis takes a glob and an axis from 0, as in --input-axis '*.kernel=0'.") from None


def model(
    path: Annotated[
        Path, typer.Argument(help="A .safetensors or .gguf file, a shard index or a folder.", show_default=False)
    ],
    *,
    bits: Annotated[float, flag(TARGETS, "The mean budget, in bits per entry. Default: 4.")] = 4.0,
    formats: Annotated[str, flag(TARGETS, "Formats to measure, such as q4_0,mxfp4,fp8/row,uint4/128,nf4/64.")] = "",
    importance: Annotated[
        Path | None, flag(TARGETS, "A file with a number per tensor or per input, or an imatrix.", metavar="FILE")
    ] = None,
    key: Annotated[
        list[str] | None, flag(FILES, "Tensors to use. It may repeat. Default: all weight matrices.", metavar="GLOB")
    ] = None,
    exclude: Annotated[list[str] | None, flag(FILES, "Tensors to leave out. It may repeat.", metavar="GLOB")] = None,
    input_axis: Annotated[
        list[str] | None, flag(FILES, "The axis that holds these tensors' inputs. It may repeat.", metavar="GLOB=AXIS")
    ] = None,
    against: Annotated[
        Path | None, flag(TARGETS, "A quantised copy of the model, whose bits and SNR are measured.", metavar="FILE")
    ] = None,
    plan: Annotated[
        Path | None, flag(TARGETS, "Pick one of --formats for each tensor, and write that as JSON.", metavar="FILE")
    ] = None,
    text: FileFlags,
    solver: SolverFlags,
    placement: Placement,
    out: Annotated[Path | None, flag(OUTPUT, "Write the table to a .csv or .json file.")] = None,
    output: Output,
) -> int:
    """Bound every tensor of a model, measure formats or your own quantised file, and plan a budget of bits."""
    output.check(lc.ModelReport, out, path, importance, against)
    output.check(lc.ModelPlan, plan, path, importance, against)
    if plan is not None and out is not None and plan.resolve() == out.resolve():
        raise lc.InputError("--plan and --out name one file. Give each its own.")
    settings = solver.options(output.scale) | asdict(text)
    settings |= {
        "exclude": exclude,
        "input_axes": _input_axes(input_axis or []),
        "against": against,
        "plan": plan or False,
    }
    call = partial(lc.model_report, path, bits=bits, formats=formats, keys=key, importance=importance, **settings)
    return output.run(call, placement, out)
