"""`largecommot solve`."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import largecommot as lc
from largecommot.cli.flags import OUTPUT, TARGETS, PerCoordinate, flag, scaled
from largecommot.cli.output import Output
from largecommot.cli.placement import Placement
from largecommot.cli.problem_flags import FileFlags, QuestionFlags
from largecommot.cli.signals import uninterrupted
from largecommot.cli.solver_flags import SolverFlags


def solve(
    source: QuestionFlags,
    *,
    distortion: Annotated[float | None, flag(TARGETS, "The mean distortion.")] = None,
    rate: Annotated[float | None, flag(TARGETS, "The rate.")] = None,
    slope: Annotated[float | None, flag(TARGETS, "The slope -dR/dD. At 0: the least rate under --max-error.")] = None,
    text: FileFlags,
    solver: SolverFlags,
    placement: Placement,
    out: Annotated[
        Path | None, flag(OUTPUT, "Write the row (.csv), or also the marginal and channel (.npz, .mat, .json).")
    ] = None,
    per_coordinate: PerCoordinate = False,
    output: Output,
) -> int:
    """Compute one point of R(D), and the channel that achieves it."""
    output.check(lc.Solution, out, *source.files)
    given = {"distortion": distortion, "rate": scaled(rate, output.scale), "slope": scaled(slope, output.scale)}
    target: dict[str, Any] = {kind: value for kind, value in given.items() if value is not None}
    if not target and source.max_error is not None:
        field = replace(source, max_error=None)
        if field.read_with(lc.is_field, text, placement, output, solver.device):
            output.check(lc.MaxErrorCurve, out)
            problem = field.read(text, placement, output, solver.device)
            return output.run(partial(lc.sweep, problem, max_errors=[source.max_error]), placement, out)
        target = {"slope": 0.0}
    if len(target) != 1:
        raise lc.InputError("Give exactly one of --distortion, --rate and --slope.")
    vectors = out is not None and out.suffix.lower() != ".csv"
    if vectors and placement.checkpoint is not None:
        raise lc.InputError("A checkpoint keeps no marginal or channel. Leave out --checkpoint, or write a .csv file.")
    problem = source.read(text, placement, output, solver.device)
    options = solver.options(output.scale)
    if placement == Placement():
        # Unlike in a sweep, a target that cannot be met is bad input here.
        solution = lc.solve(problem, **target, **options, strict=False, progress=output.progress)
        with uninterrupted():
            return output.publish(solution, out, per_coordinate=per_coordinate)

    def deliver(curve: lc.Curve, whole: bool) -> int:
        kept = curve.solutions[0] if curve.solutions else None
        return output.publish(kept or curve, None if vectors and kept is None else out, per_coordinate=per_coordinate)

    targets: dict[str, Any] = {f"{kind}s": [value] for kind, value in target.items()}
    call = partial(lc.sweep, problem, **targets, **options, keep_solutions=vectors or output.plot is not None)
    return output.run(call, placement, out, deliver=deliver)
