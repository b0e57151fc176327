"""`largecommot perception`."""

import math
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import numpy as np

from largecommot.base.checks import real_number
from largecommot.base.errors import InputError
from largecommot.cli.family_run import SUFFIXES, FamilyRun, checked_points
from largecommot.cli.flags import OUTPUT, TARGETS, flag, number_list
from largecommot.cli.output import Output
from largecommot.cli.placement import Placement
from largecommot.cli.problem_flags import ProblemFlags, TextFlags
from largecommot.cli.solver_flags import ToleranceFlags
from largecommot.family.perception.search import independent_distortion, require_routable
from largecommot.family.perception.solve import FEW_ROUTED, check_problem
from largecommot.family.plots import draw_perception
from largecommot.family.tasks import PerceptionTask
from largecommot.geometry.metrics import metric_named
from largecommot.problems.cautions import find_cautions
from largecommot.problems.problem import Problem
from largecommot.solvers.options import Options
from largecommot.sweeps.curve_plans import spread_distortions
from largecommot.sweeps.jobs import Job, Report

_DEFAULT_LETTERS = 1024


def perception(
    source: ProblemFlags,
    *,
    limits: Annotated[
        str,
        flag(TARGETS, "Perception limits, with commas between. Default: 0, perfect realism.", "--limits", "--limit"),
    ] = "0",
    divergence: Annotated[str, flag(TARGETS, "tv (default), kl (always in nats) or wasserstein.")] = "tv",
    points: Annotated[int | None, flag(TARGETS, "How many distortions to spread over the range. Default: 20.")] = None,
    ends: Annotated[
        tuple[float, float] | None, flag(TARGETS, "The range of distortions.", "--range", metavar="LOW HIGH")
    ] = None,
    distortions: Annotated[
        str | None, flag(TARGETS, "Distortions, with commas between.", "--distortions", "--distortion")
    ] = None,
    text: TextFlags,
    solver: ToleranceFlags,
    placement: Placement,
    out: Annotated[Path | None, flag(OUTPUT, "Write the table to a .csv or .json file.")] = None,
    output: Output,
) -> int:
    """Compute R(D, P): the least rate when the outputs must also be distributed nearly as the source is."""
    output.check(out, SUFFIXES, source.source, source.matrix)
    options, divergence = Options(**solver.options(output.unit)), divergence.lower()
    sizes = sorted({real_number("--limits", each, least=0) for each in number_list("--limits", limits) or ()})
    listed = number_list("--distortions", distortions)
    if listed and (points or ends):
        raise InputError("Give only one of --distortions, and --points with their --range.")
    problem = source.build(text.options, output.tell)
    letters = FEW_ROUTED if divergence == "wasserstein" and problem.dimensions == 1 else _DEFAULT_LETTERS
    if source.cells is None and any(problem.origin.cell_widths) and sizes[-1] > 0 and problem.shape[0] > letters:
        cells = round(letters ** (1 / problem.dimensions))
        output.tell(f"Using {cells} cells to an axis, since a limit costs more than R(D) does. --cells changes that.")
        problem = replace(source, cells=cells).build(text.options, lambda report: None)
    check_problem(problem, divergence)
    if divergence == "wasserstein" and sizes[-1] > 0:
        require_routable(problem)
    targets = sorted(
        {real_number("--distortions", each) for each in listed or _spread(problem, checked_points(points, 20), ends)}
    )

    def draw(ax: Any, table: dict[str, Any], reports: list[Report]) -> None:
        draw_perception(
            ax, table, divergence, output.unit, metric_named(problem.metric).axis_label, problem.description
        )

    def warn(reports: list[Report]) -> None:
        # Rates under a limit may rightly pass the Gaussian's R(D), so they are not shown to the cautions.
        for caution in find_cautions(problem, [(report.request.value, 0.0) for report in reports if report.figures]):
            output.tell(f"Warning: {caution.message(output.unit)}")

    task = PerceptionTask(problem.description, options, problem, divergence)
    jobs = [Job("distortion", value, repr(size)) for size in sizes for value in targets]
    return FamilyRun(task, placement, output, out, {}).finish(jobs, draw, warn)


def _spread(problem: Problem, count: int, ends: tuple[float, float] | None) -> list[float]:
    """By default go on to where even perfect realism needs no rate."""
    if ends is None and (top := independent_distortion(problem)) < math.inf:
        low = min(spread_distortions(problem, 2, None))
        # Limits matter most at low rates, so the steps are even. A grid cannot show what lies below `low`.
        return np.linspace(low if low == problem.min_distortion else max(low, top / count), top, count).tolist()
    return spread_distortions(problem, count, ends)
