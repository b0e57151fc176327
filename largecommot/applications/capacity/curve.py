"""Many points of the capacity, and their result."""

import math
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from largecommot.applications.capacity.plots import draw_inputs
from largecommot.applications.capacity.solve import NoisyChannel, solve_capacity
from largecommot.base.checks import require_at_most_one
from largecommot.base.errors import InputError
from largecommot.base.figures import label_axes, mark_misses
from largecommot.base.storage import PathLike
from largecommot.base.tables import nats_per
from largecommot.cluster.jobs import Job, Report
from largecommot.cluster.plan import Plan
from largecommot.cluster.sweep import run_sweep
from largecommot.core.curve.family import FamilyCurve
from largecommot.core.curve.family_sweeps import bounds_of, family_task, figure_of, points_of, report_of, subject_of
from largecommot.core.curve.targets import listed_targets, point_count
from largecommot.core.solvers.options import Options

# Enough for a smooth plot of a concave curve.
_CAPACITY_POINTS = 12
# So many input distributions can be told apart in one panel.
_MOST_INPUTS = 6


class CapacityCurve(FamilyCurve, format="capacity"):
    """The capacity at each budget, with its best input. See `FamilyCurve`."""

    def _draw(self, ax: Any, unit: str, per_coordinate: bool) -> None:
        if len(self) == 1:
            return self._draw_inputs(ax, unit, self.problem["description"])
        table = self.table(unit)
        ax.plot(table["budget"], table[f"capacity_{unit}"], "o-", markersize=3.5, label="capacity, achieved")
        mark_misses(ax, table["budget"], table[f"capacity_{unit}"], table["status"])
        label_axes(ax, "Budget (units of the cost)", f"Capacity ({unit} per use)", self.problem["description"])

    def _draw_figure(self, figure: Any, unit: str, per_coordinate: bool) -> None:
        if len(self) == 1:
            return super()._draw_figure(figure, unit, per_coordinate)
        figure.set_size_inches(12, 4.8)
        left, right = figure.subplots(1, 2)
        self._draw(left, unit, per_coordinate)
        self._draw_inputs(right, unit, "The best input")

    def _draw_inputs(self, ax: Any, unit: str, title: str) -> None:
        solved = [point for point in self.points if "input" in point]
        inputs = {}
        for place in np.unique(np.linspace(0, len(solved) - 1, min(len(solved), _MOST_INPUTS)).round().astype(int)):
            point = solved[place]
            name = f"budget {point['budget']:.4g}" if "budget" in point else "best input"
            inputs[f"{name}: {point['lower_nats'] / nats_per(unit):.4f} {unit}"] = point["input"]
        draw_inputs(ax, inputs, self.x_labels, title)


def capacity_curve(
    channel: Any,
    *,
    cost: ArrayLike | None = None,
    budgets: ArrayLike | None = None,
    points: int | None = None,
    name: str = "the channel",
    client: Any = None,
    checkpoint: PathLike | None = None,
    progress: bool | str = False,
    tol: float | None = None,
    max_iter: int | None = None,
    device: str = "auto",
) -> CapacityCurve:
    """Compute the capacity of a channel at many budgets.

    Parameters
    ----------
    channel, cost
        As in `capacity`. Without a cost there is a single point.
    budgets : array_like, optional
        The mean costs allowed.
    points : int, optional
        Or else how many budgets to spread from the least cost to the largest. The default is 12.
    name : str
        What titles and files call the channel.
    client, checkpoint, progress
        As in `sweep`. A point that misses `tol` or fails keeps its row.
    tol, max_iter, device
        As in `capacity`.

    Returns
    -------
    CapacityCurve

    Examples
    --------
    >>> import numpy as np
    >>> import largecommot as lc
    >>> lc.capacity_curve(np.eye(2), cost=[0, 1], budgets=[0.11, 0.5]).table()["capacity_bits"].round(3)
    array([0.5, 1. ])
    """
    options = Options(tol=tol, max_iter=max_iter, device=device)
    if cost is None and (budgets is not None or points is not None):
        raise InputError("Budgets need the cost of each input. Give cost (--cost FILE).")
    require_at_most_one(budgets=budgets, points=points)
    checked = NoisyChannel.checked(channel, cost)
    targets = [math.inf]
    if checked.cost is not None:
        costs = checked.cost[checked.usable]
        if budgets is None:
            budgets = (
                costs.min() + np.ptp(costs) * np.linspace(0, 1, point_count(points, _CAPACITY_POINTS) + 1)[1:] ** 2
            )
        targets = sorted(set(map(checked.checked_budget, listed_targets("budgets", budgets))))

    def compute(job: Job) -> tuple[Report, None]:
        return report_of(job, solve_capacity(checked, job.value, options), "mean_cost", "input")

    def row(report: Report) -> dict[str, Any]:
        figures = {"capacity_nats": figure_of(report, "lower")} | bounds_of(report)
        if checked.cost is None:
            return figures
        spending = {"slope_nats": figure_of(report, "slope"), "mean_cost": figure_of(report, "mean_cost")}
        return {"budget": report.request.value} | figures | spending

    subject = partial(subject_of, name, checked.rows, *([] if checked.cost is None else [checked.cost]))
    task = family_task("capacity", compute, subject, options)
    plan = Plan(Job("budget", budget) for budget in targets)

    def finish(_: object) -> CapacityCurve:
        return CapacityCurve(points_of(plan, row), subject(), task.options, x_labels=checked.labels)

    return run_sweep(task, plan, finish, client=client, checkpoint=checkpoint, progress=progress)
