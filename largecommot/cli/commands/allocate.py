"""`largecommot allocate`."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Annotated

import largecommot as lc
from largecommot.cli.flags import OUTPUT, TARGETS, flag, scaled
from largecommot.cli.output import Output
from largecommot.cli.placement import Placement
from largecommot.cli.problem_flags import FileFlags, ManyFlags, QuestionFlags
from largecommot.cli.solver_flags import SolverFlags


def allocate(
    source: QuestionFlags,
    many: ManyFlags,
    *,
    rate: Annotated[float | None, flag(TARGETS, "The mean rate of a sample, over all the sources.")] = None,
    distortion: Annotated[float | None, flag(TARGETS, "The mean distortion, over all the sources.")] = None,
    text: FileFlags,
    solver: SolverFlags,
    placement: Placement,
    out: Annotated[Path | None, flag(OUTPUT, "Write each source's share to a .csv or .json file.")] = None,
    output: Output,
) -> int:
    """Share one budget of rate or of distortion among many sources."""
    output.check(lc.Allocation, out, *source.files, *(many.more or ()))
    if (rate is None) == (distortion is None):
        raise lc.InputError("Give exactly one of --rate and --distortion.")
    call = partial(
        lc.allocate,
        source.read_with(many.reader, text, placement, output, solver.device),
        rate=scaled(rate, output.scale),
        distortion=distortion,
        sizes="samples",
        strict=False,
        **solver.options(output.scale),
    )
    return output.run(
        call, placement, out, deliver=lambda result, _: output.publish(replace(result, has_total=True), out)
    )
