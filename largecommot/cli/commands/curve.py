"""`largecommot curve`."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import numpy as np

import largecommot as lc
from largecommot.cli.flags import OUTPUT, TARGETS, PerCoordinate, file_name, flag, number_list, scaled
from largecommot.cli.output import Output, Writers
from largecommot.cli.placement import Placement
from largecommot.cli.problem_flags import FileFlags, QuestionFlags
from largecommot.cli.solver_flags import SolverFlags

# As many as `estimate` takes by default.
_ESTIMATED_POINTS = 12


def curve(
    source: QuestionFlags,
    *,
    points: Annotated[int | None, flag(TARGETS, "How many distortions to spread over the range. Default: 25.")] = None,
    ends: Annotated[
        tuple[float, float] | None, flag(TARGETS, "The range of distortions.", "--range", metavar="LOW HIGH")
    ] = None,
    distortions: Annotated[str | None, flag(TARGETS, "Distortions, with commas between.")] = None,
    rates: Annotated[str | None, flag(TARGETS, "Rates, with commas between.")] = None,
    slopes: Annotated[str | None, flag(TARGETS, "Slopes -dR/dD, with commas between.")] = None,
    accuracy: Annotated[float | None, flag(TARGETS, "Add points until the whole band is this narrow.")] = None,
    text: FileFlags,
    solver: SolverFlags,
    placement: Placement,
    out: Annotated[Path | None, flag(OUTPUT, "Write the curve to a .csv or .json file.")] = None,
    per_coordinate: PerCoordinate = False,
    codebooks: Annotated[bool, flag(OUTPUT, "Draw the best scalar codebooks beside the bound.", "--codebooks")] = False,
    atoms: Annotated[
        Path | None, flag(OUTPUT, "Draw how the reproduction's atoms split, to a .png, .svg or .pdf file.")
    ] = None,
    output: Output,
) -> int:
    """Compute many points of R(D)."""
    output.check(lc.Curve, out, *source.files)
    if atoms is not None:
        replace(output, plot=atoms).check(lc.Curve, None, *source.files)
        if placement.checkpoint is not None or atoms == output.plot:
            raise lc.InputError("--atoms needs a file of its own, and no --checkpoint, which keeps no marginals.")
    if codebooks and output.plot is None:
        raise lc.InputError(
            "--codebooks adds to the plot. Add --plot curve.png, or use `largecommot codebook` for figures."
        )
    targets: dict[str, Any] = {
        "distortions": number_list("--distortions", distortions),
        "rates": number_list("--rates", rates, output.scale),
        "slopes": number_list("--slopes", slopes, output.scale),
        "accuracy": scaled(accuracy, output.scale),
    }
    if codebooks or atoms is not None:
        source = source if source.field else replace(source, independent=not source.markov)
    if codebooks and source.matrix is None and not source.continuous:
        # A codebook's points are free, and so must be those of the bound that it is drawn against.
        source = replace(source, outputs=source.outputs or "free")
    # Only the exact solver has these.
    is_exact = (slopes, accuracy, solver.tol, solver.max_iter, solver.method.lower()) != (
        None,
        None,
        None,
        None,
        "auto",
    )
    problem = source.read_with(lc.read_problem if is_exact else lc.read_source, text, placement, output, solver.device)
    if isinstance(problem, lc.Blocks):
        call = _estimate(problem, file_name(Path(source.source), source.key), points, ends, targets, solver.device)
        return output.run(call, placement, out, per_coordinate=per_coordinate)
    if codebooks:
        # A problem that can have no codebook is refused before the sweep.
        lc.codebook(problem, levels=1)

    def deliver(result: lc.Curve, whole: bool) -> int:
        writers: Writers = {}
        # A sweep that was cut short must be written at once.
        if codebooks and whole and (result.status != "failed").any():
            writers[output.plot] = lambda path: lc.codebook_gaps(result).save(path, unit=output.unit)
        if atoms is not None and whole and (result.status != "failed").any():
            writers[atoms] = lambda path: result.plot_atoms(path=path)
        return output.publish(result, out, per_coordinate=per_coordinate, writers=writers)

    call = partial(
        lc.sweep,
        problem,
        points=points,
        distortion_range=ends,
        keep_solutions=atoms is not None,
        **targets,
        **solver.options(output.scale),
    )
    return output.run(call, placement, out, deliver=deliver)


def _estimate(
    blocks: "lc.Blocks",
    name: str,
    points: int | None,
    ends: tuple[float, float] | None,
    targets: dict[str, Any],
    device: str,
) -> Callable[..., Any]:
    distortions = targets["distortions"]
    if ends is not None:
        if distortions is not None or not 0 < ends[0] < ends[1]:
            raise lc.InputError("--range takes the place of --distortions, and an estimate needs 0 < LOW < HIGH.")
        distortions = np.geomspace(*ends, _ESTIMATED_POINTS if points is None else max(points, 1))
        points = None
    return partial(
        lc.estimate,
        blocks.samples,
        groups=blocks.groups,
        pixels=blocks.pixels,
        peak=blocks.peak,
        per_second=blocks.per_second,
        distortions=distortions,
        rates=targets["rates"],
        points=points,
        device=device,
        name=name,
        strict=False,
    )
