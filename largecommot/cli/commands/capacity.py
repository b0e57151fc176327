"""`largecommot capacity`."""

from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Annotated

import typer

import largecommot as lc
from largecommot.cli.flags import FILES, OUTPUT, PROBLEM, TARGETS, Key, chosen_by, file_name, flag, number_list
from largecommot.cli.output import Output
from largecommot.cli.placement import Placement
from largecommot.cli.problem_flags import FileFlags
from largecommot.cli.solver_flags import ToleranceFlags


def capacity(
    channel: Annotated[Path, typer.Argument(help="A matrix with a row for each input.", show_default=False)],
    *,
    cost: Annotated[Path | None, flag(PROBLEM, "A file with the cost of each input.", metavar="FILE")] = None,
    budgets: Annotated[str | None, flag(TARGETS, "Mean costs, with commas between.")] = None,
    points: Annotated[int | None, flag(TARGETS, "Or how many budgets to spread over the costs. Default: 12.")] = None,
    key: Key = None,
    cost_key: Annotated[str | None, flag(FILES, "The same, for --cost.")] = None,
    columns: Annotated[str | None, flag(FILES, "The column of costs, in a table of several.")] = None,
    text: FileFlags,
    solver: ToleranceFlags,
    placement: Placement,
    out: Annotated[Path | None, flag(OUTPUT, "Write the table (.csv), or also the best inputs (.json).")] = None,
    output: Output,
) -> int:
    """Compute the capacity of a channel, with or without a budget for its inputs."""
    output.check(lc.CapacityCurve, out, channel, cost)
    if cost is None and (budgets or points or cost_key or columns):
        raise lc.InputError("Budgets need the cost of each input. Add --cost FILE.")
    matrix = lc.read(channel, key=key, role="matrix", labels=True, **asdict(text))
    with chosen_by("--cost-key"):
        costs = (
            None
            if cost is None
            else lc.read(cost, key=cost_key, columns=columns, role="weights", labels=True, **asdict(text))
        )
    call = partial(
        lc.capacity_curve,
        matrix,
        cost=None if costs is None else costs.if_named_as(matrix),
        budgets=number_list("--budgets", budgets),
        points=points,
        name=file_name(channel, key),
        **solver.options(output.scale),
    )
    return output.run(call, placement, out)
