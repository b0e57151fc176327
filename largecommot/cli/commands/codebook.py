"""`largecommot codebook`."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Annotated

import largecommot as lc
from largecommot.cli.flags import OUTPUT, TARGETS, flag, scaled
from largecommot.cli.output import Output
from largecommot.cli.placement import Placement
from largecommot.cli.problem_flags import FileFlags, ProblemFlags
from largecommot.cli.solver_flags import SolverFlags


def codebook(
    source: ProblemFlags,
    *,
    levels: Annotated[int | None, flag(TARGETS, "The best fixed-rate codebook of this many levels.")] = None,
    rate: Annotated[float | None, flag(TARGETS, "The best entropy-coded one found within this rate.")] = None,
    text: FileFlags,
    solver: SolverFlags,
    placement: Placement,
    out: Annotated[Path | None, flag(OUTPUT, "Write the codebook to a .json or .csv file.")] = None,
    output: Output,
) -> int:
    """Design a scalar quantiser, and say how far it is from R(D)."""
    output.check(lc.Codebook, out, source.source)
    if source.matrix is not None:
        raise lc.InputError("A codebook needs samples or a distribution on a line. Leave out --matrix.")
    # A codebook's points are free, and so must be those of the bound that it is held against.
    problem = replace(source, outputs=source.outputs or "free").read_grid(text, placement, output, solver.device)
    book = lc.codebook(problem, levels=levels, rate=scaled(rate, output.scale))
    if book.levels < (levels or 0):
        output.tell(f"The source has only {book.levels} distinct letters, so that many levels send it exactly.")

    def deliver(bound: lc.Curve, whole: bool) -> int:
        return output.publish(lc.codebook_gaps(bound, [book]), out, writers={out: book.save, output.plot: book.save})

    call = partial(lc.sweep, problem, rates=[min(book.rate, problem.entropy)], **solver.options(output.scale))
    return output.run(call, placement, out, deliver=deliver)
