"""`largecommot capacity`."""

import math
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

from largecommot.base.errors import InputError
from largecommot.cli.family_run import SUFFIXES, FamilyRun, checked_points
from largecommot.cli.flags import FILES, OUTPUT, PROBLEM, TARGETS, Key, flag, number_list
from largecommot.cli.output import Output
from largecommot.cli.placement import Placement
from largecommot.cli.problem_flags import TextFlags
from largecommot.cli.solver_flags import ToleranceFlags
from largecommot.family.capacity.solve import Channel
from largecommot.family.plots import draw_capacity
from largecommot.family.tasks import CapacityTask
from largecommot.files.inputs import Selection, read_matrix, read_weights
from largecommot.solvers.options import Options
from largecommot.sweeps.jobs import Job, Report


def capacity(
    channel: Annotated[Path, typer.Argument(help="A matrix with a row for each input.", show_default=False)],
    *,
    cost: Annotated[Path | None, flag(PROBLEM, "A file with the cost of each input.", metavar="FILE")] = None,
    budgets: Annotated[str | None, flag(TARGETS, "Mean costs, with commas between.", "--budgets", "--budget")] = None,
    points: Annotated[int | None, flag(TARGETS, "Or how many budgets to spread over the costs. Default: 12.")] = None,
    key: Key = None,
    cost_key: Annotated[str | None, flag(FILES, "The same, for --cost.")] = None,
    columns: Annotated[str | None, flag(FILES, "The column of costs, in a table of several.")] = None,
    text: TextFlags,
    solver: ToleranceFlags,
    placement: Placement,
    out: Annotated[Path | None, flag(OUTPUT, "Write the table (.csv), or also the best inputs (.json).")] = None,
    output: Output,
) -> int:
    """Compute the capacity of a channel, with or without a budget for its inputs."""
    output.check(out, SUFFIXES, channel, cost)
    options, listed = Options(**solver.options(output.unit)), number_list("--budgets", budgets)
    if cost is None and (listed or points or cost_key or columns):
        raise InputError("Budgets need the cost of each input. Add --cost FILE.")
    if listed and points:
        raise InputError("Give only one of --budgets and --points.")
    matrix = read_matrix(
        channel, key, text.options, "A channel needs a row for each input and a column for each output.", "--key"
    )
    output.tell(matrix.report)
    costs = None
    if cost is not None:
        needed = "--cost needs one number for each input. Choose a column with --columns."
        costs = read_weights(cost, Selection(cost_key, columns, key_flag="--cost-key"), text.options, needed)
        output.tell(costs.report)
    checked, targets = Channel.checked(matrix.values, costs and costs.values), [math.inf]
    if checked.cost is not None:
        least, extent = checked.cost[checked.usable].min(), np.ptp(checked.cost[checked.usable])
        spread = least + extent * np.linspace(0, 1, checked_points(points, 12) + 1)[1:] ** 2
        targets = sorted({checked.checked_budget(each) for each in listed or spread})
    task = CapacityTask(matrix.name, options, checked)

    def draw(ax: Any, table: dict[str, Any], reports: list[Report]) -> None:
        draw_capacity(ax, table, [report.figures.get("input") for report in reports], output.unit, matrix.name)

    return FamilyRun(task, placement, output, out, {}).finish([Job("budget", each) for each in targets], draw)
