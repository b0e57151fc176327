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
from largecommot.cli.problem_flags import FileFlags, ManyFlags, QuestionFlags
from largecommot.cli.solver_flags import SolverFlags

# As many as `estimate` takes by default.
_ESTIMATED_POINTS = 12


def curve(
    source: QuestionFlags,
    many: ManyFlags,
    *,
    points: Annotated[int | None, flag(TARGETS, "How many distortions to spread over the range. Default: 25.")] = None,
    ends: Annotated[
        tuple[float, float] | None, flag(TARGETS, "The range of distortions.", "--range", metavar="LOW HIGH")
    ] = None,
    distortions: Annotated[str | None, flag(TARGETS, "Distortions, with commas between.")] = None,
    rates: Annotated[str | None, flag(TARGETS, "Rates, with commas between.")] = None,
    slopes: Annotated[str | None, flag(TARGETS, "Slopes -dR/dD, with commas between.")] = None,
    accuracy: Annotated[float | None, flag(TARGETS, "Add points until the whole band is this narrow.")] = None,
    max_errors: Annotated[
        str | None, flag(TARGETS, "For a field: the most that any value may err, with commas between.")
    ] = None,
    text: FileFlags,
    solver: SolverFlags,
    placement: Placement,
    out: Annotated[Path | None, flag(OUTPUT, "Write the curve to a .csv or .json file.")] = None,
    per_coordinate: PerCoordinate = False,
    codebooks: Annotated[bool, flag(OUTPUT, "Draw the best scalar codebooks beside the bound.", "--codebooks")] = False,
    atoms: Annotated[
        Path | None, flag(OUTPUT, "Write the atoms at each point (.csv, .json), or draw them (.png, .svg, .pdf).")
    ] = None,
    transitions: Annotated[
        Path | None, flag(OUTPUT, "Write where the number of atoms changes (.csv, .json), or draw that.")
    ] = None,
    output: Output,
) -> int:
    """Compute many points of R(D), for one source or for many."""
    inputs = [*source.files, *(many.more or ())]
    output.check(lc.Curve, out, *inputs)
    _check_further_files(output, out, {"--atoms": atoms, "--transitions": transitions}, inputs)
    if many.given and (codebooks or transitions is not None or _is_picture(atoms)):
        raise lc.InputError(
            "--codebooks, --transitions and a picture of --atoms are for one source. Choose it with --columns or --key."
        )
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
    if max_errors is not None:
        if many.given or codebooks or atoms is not None or transitions is not None:
            raise lc.InputError("--max-errors is for one field, without --atoms, --transitions or --codebooks.")
        maxima = number_list("--max-errors", max_errors)
        field = _as_field(source).read(text, placement, output, solver.device)
        call = partial(lc.sweep, field, max_errors=maxima, points=points, distortion_range=ends, **targets)
        return output.run(call, placement, out)
    if codebooks or atoms is not None or transitions is not None:
        source = source if source.field else replace(source, independent=not source.markov)
    if codebooks and source.matrix is None and not source.continuous:
        # A codebook's points are free, and so must be those of the bound that it is drawn against.
        source = replace(source, outputs=source.outputs or "free")
    options = {
        "points": points,
        "distortion_range": ends,
        "atoms": atoms is not None,
        **targets,
        **solver.options(output.scale),
    }

    def deliver(result: "lc.Curve | lc.Curves", whole: bool) -> int:
        writers: Writers = {}
        # A sweep that was cut short must be written at once.
        if codebooks and whole and isinstance(result, lc.Curve) and (result.status != "failed").any():
            writers[output.plot] = lambda path: lc.codebook_gaps(result).save(path, unit=output.unit)
        if (found := result.atoms) is not None and (whole or not _is_picture(atoms)):
            writers[atoms] = partial(found.save, per_coordinate=per_coordinate)
        return output.publish(result, out, per_coordinate=per_coordinate, writers=writers)

    if many.given:
        problems = source.read_with(many.reader, text, placement, output, solver.device)
        return output.run(partial(lc.sweep_many, problems, **options), placement, out, deliver=deliver)
    # Only the exact solver has these.
    is_exact = (
        any(value is not None for value in (slopes, accuracy, solver.tol, solver.max_iter))
        or solver.method.lower() != "auto"
    )
    problem = source.read_with(lc.read_problem if is_exact else lc.read_source, text, placement, output, solver.device)
    if isinstance(problem, lc.Blocks):
        name = file_name(Path(source.source), source.key)
        return output.run(
            _estimate(problem, name, points, ends, targets, solver.device),
            placement,
            out,
            per_coordinate=per_coordinate,
        )
    if codebooks:
        # A problem that can have no codebook is refused before the sweep.
        lc.codebook(problem, levels=1)
    status = output.run(partial(lc.sweep, problem, **options), placement, out, deliver=deliver)
    if transitions is None:
        return status
    listed = targets["distortions"] or []
    ends = (min(listed), max(listed)) if len(set(listed)) > 1 else ends
    return max(status, _write_transitions(problem, ends, transitions, solver.device, placement, output, per_coordinate))


def _as_field(source: QuestionFlags) -> QuestionFlags:
    if source.independent or source.flatten or not Path(source.source).exists():
        raise lc.InputError(
            "--max-errors is for the file of a field. For independent values, use `largecommot solve --max-error`."
        )
    return replace(source, field=True)


def _is_picture(path: Path | None) -> bool:
    return path is not None and path.suffix.lower() not in (".csv", ".json")


def _check_further_files(output: Output, out: Path | None, paths: dict[str, Path | None], inputs: list[Any]) -> None:
    taken = [path.resolve() for path in (out, output.plot) if path is not None]
    for name, path in paths.items():
        if path is None:
            continue
        if path.resolve() in taken:
            raise lc.InputError(f"{name} needs a file of its own, and {path} is named twice.")
        taken.append(path.resolve())
        replace(output, plot=path if _is_picture(path) else None).check(
            lc.Curve, None if _is_picture(path) else path, *inputs
        )


def _write_transitions(
    problem: "lc.Problem",
    ends: tuple[float, float] | None,
    path: Path,
    device: str,
    placement: Placement,
    output: Output,
    per_coordinate: bool,
) -> int:
    def find(checkpoint: Path | None, **where: Any) -> "lc.Transitions":
        folder = checkpoint and checkpoint / "transitions"
        return lc.transitions(problem, distortion_range=ends, device=device, checkpoint=folder, **where)

    def deliver(result: "lc.Transitions", whole: bool) -> int:
        result.save(path, unit=output.unit, per_coordinate=per_coordinate)
        output.tell(f"Wrote {path}.")
        return output.comment(result)

    return output.run(find, placement, path, deliver=deliver)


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
