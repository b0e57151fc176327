"""`largecommot perception`."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Annotated

import largecommot as lc
from largecommot.cli.flags import OUTPUT, TARGETS, flag, number_list
from largecommot.cli.output import Output
from largecommot.cli.placement import Placement
from largecommot.cli.problem_flags import FileFlags, ProblemFlags
from largecommot.cli.solver_flags import ToleranceFlags

# On so many letters a point under a limit takes well under a second. Empirical: see the benchmark suite `perception`.
_DEFAULT_LETTERS = 1024
# The same for a Wasserstein limit, whose every step visits every pair.
_WASSERSTEIN_LETTERS = 256


def perception(
    source: ProblemFlags,
    *,
    limits: Annotated[str, flag(TARGETS, "Perception limits, with commas between. Default: 0, perfect realism.")] = "0",
    divergence: Annotated[str, flag(TARGETS, "tv (default), kl (always in nats) or wasserstein.")] = "tv",
    points: Annotated[int | None, flag(TARGETS, "How many distortions to spread over the range. Default: 20.")] = None,
    ends: Annotated[
        tuple[float, float] | None, flag(TARGETS, "The range of distortions.", "--range", metavar="LOW HIGH")
    ] = None,
    distortions: Annotated[str | None, flag(TARGETS, "Distortions, with commas between.")] = None,
    text: FileFlags,
    solver: ToleranceFlags,
    placement: Placement,
    out: Annotated[Path | None, flag(OUTPUT, "Write the table to a .csv or .json file.")] = None,
    output: Output,
) -> int:
    """Compute R(D, P): the least rate when the outputs must also be distributed nearly as the source is."""
    output.check(lc.PerceptionCurve, out, source.source, source.matrix, source.metric_matrix)
    divergence = divergence.lower()
    sizes = number_list("--limits", limits) or []
    problem = source.read_grid(text, placement, output, solver.device)
    letters = _WASSERSTEIN_LETTERS if divergence == "wasserstein" and problem.dimensions == 1 else _DEFAULT_LETTERS
    if source.cells is None and any(problem.origin.cell_widths) and max(sizes) > 0 and problem.shape[0] > letters:
        cells = round(letters ** (1 / problem.dimensions))
        output.tell(f"Using {cells} cells to an axis, since a limit costs more than R(D) does. --cells changes that.")
        with replace(output, quiet=True).logged():
            problem = replace(source, cells=cells).read_grid(text, placement, output, solver.device)
    call = partial(
        lc.perception_curve,
        problem,
        limits=sizes,
        divergence=divergence,
        distortions=number_list("--distortions", distortions),
        points=points,
        distortion_range=ends,
        **solver.options(output.scale),
    )
    return output.run(call, placement, out)
