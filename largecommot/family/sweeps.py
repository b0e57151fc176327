"""Sweep the relatives of R(D), through the same plan, checkpoint and cluster as a curve."""

import hashlib
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from largecommot.base.checks import real_number, require_at_most_one
from largecommot.base.errors import InputError
from largecommot.base.log import NOTES
from largecommot.base.storage import PathLike
from largecommot.base.tables import NATS_PER_BIT
from largecommot.curves.curve_plans import listed_targets, point_count, require_few, spread_distortions
from largecommot.family.bottleneck.solve import checked_bottleneck_target, solve_bottleneck
from largecommot.family.bottleneck.table import Table
from largecommot.family.capacity.solve import Channel, solve_capacity
from largecommot.family.curves import BottleneckCurve, CapacityCurve, PerceptionCurve
from largecommot.family.perception.search import independent_distortion, require_routable
from largecommot.family.perception.solve import checked_problem, perception
from largecommot.problems.cautions import find_cautions
from largecommot.problems.problem import Problem, describe_problem
from largecommot.solvers.bounded import Bounded
from largecommot.solvers.options import Options
from largecommot.solvers.task import SolvingTask
from largecommot.sweeps.jobs import Job, Report
from largecommot.sweeps.plan import Plan
from largecommot.sweeps.sweep import run_sweep
from largecommot.sweeps.task import Task

# Enough for a smooth plot of a concave curve.
_CAPACITY_POINTS = 12
# The same for perception and the bottleneck, whose curves have corners.
_DEFAULT_POINTS = 20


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
    checked = Channel.checked(channel, cost)
    targets = [math.inf]
    if checked.cost is not None:
        costs = checked.cost[checked.usable]
        if budgets is None:
            budgets = (
                costs.min() + np.ptp(costs) * np.linspace(0, 1, point_count(points, _CAPACITY_POINTS) + 1)[1:] ** 2
            )
        targets = sorted(set(map(checked.checked_budget, listed_targets("budgets", budgets))))

    def compute(job: Job) -> tuple[Report, None]:
        return _report(job, solve_capacity(checked, job.value, options), "mean_cost", "input")

    def row(report: Report) -> dict[str, Any]:
        figures = {"capacity_nats": _figure(report, "lower")} | _bounds(report)
        if checked.cost is None:
            return figures
        spending = {"slope_nats": _figure(report, "slope"), "mean_cost": _figure(report, "mean_cost")}
        return {"budget": report.request.value} | figures | spending

    subject = partial(_subject, name, checked.rows, *([] if checked.cost is None else [checked.cost]))
    task = _task("capacity", compute, subject, options)
    plan = Plan(Job("budget", budget) for budget in targets)

    def finish(_: object) -> CapacityCurve:
        return CapacityCurve(_points(plan, row), subject(), task.options, x_labels=checked.labels)

    return run_sweep(task, plan, finish, client=client, checkpoint=checkpoint, progress=progress)


def perception_curve(
    problem: Problem,
    *,
    limits: ArrayLike,
    distortions: ArrayLike | None = None,
    points: int | None = None,
    distortion_range: Sequence[float] | None = None,
    divergence: str = "tv",
    client: Any = None,
    checkpoint: PathLike | None = None,
    progress: bool | str = False,
    tol: float | None = None,
    max_iter: int | None = None,
    device: str = "auto",
) -> PerceptionCurve:
    """Compute R(D, P) at many distortions, for each of some perception limits.

    Parameters
    ----------
    problem, divergence
        As in `perception`.
    limits : array_like
        The perception limits. 0 is perfect realism.
    distortions : array_like, optional
        The mean distortions.
    points : int, optional
        Or else how many distortions to spread over the range. The default is 20.
    distortion_range : (float, float), optional
        That range. By default it goes on to where even perfect realism needs no rate.
    client, checkpoint, progress
        As in `sweep`. A point that misses `tol` or fails keeps its row.
    tol, max_iter, device
        As in `perception`.

    Returns
    -------
    PerceptionCurve

    Examples
    --------
    >>> import numpy as np
    >>> import largecommot as lc
    >>> coin = lc.Problem.from_matrix([0.7, 0.3], 1 - np.eye(2))
    >>> lc.perception_curve(coin, limits=[0, 1], distortions=[0.2]).upper.round(3)
    array([0.133, 0.11 ])
    """
    options = Options(tol=tol, max_iter=max_iter, device=device)
    problem = checked_problem(problem, divergence)
    sizes = sorted({real_number("limits", size, least=0) for size in listed_targets("limits", limits)})
    require_at_most_one(distortions=distortions, points=distortion_range if points is None else points)
    if divergence == "wasserstein" and sizes[-1] > 0:
        require_routable(problem)
    if distortions is None:
        distortions = _spread(problem, point_count(points, _DEFAULT_POINTS), distortion_range)
    targets = sorted({real_number("distortions", value) for value in listed_targets("distortions", distortions)})
    require_few(len(sizes) * len(targets), "Ask for fewer limits or distortions.")

    def compute(job: Job) -> tuple[Report, None]:
        settings: dict[str, Any] = {"tol": tol, "max_iter": max_iter, "device": device, "strict": False}
        return _report(
            job, perception(problem, distortion=job.value, limit=float(job.part), divergence=divergence, **settings)
        )

    def row(report: Report) -> dict[str, Any]:
        target = {"distortion": report.request.value, "limit": float(report.request.part)}
        return (
            target
            | {"rate_nats": _figure(report, "upper")}
            | _bounds(report)
            | {"slope_nats": _figure(report, "slope")}
        )

    task = _task("perception", compute, partial(describe_problem, problem), options, divergence=divergence)
    task = replace(task, sketch=problem.geometry.sketch)
    plan = Plan(Job("distortion", value, repr(size)) for size in sizes for value in targets)

    def finish(_: object) -> PerceptionCurve:
        # Rates under a limit may rightly pass the Gaussian's R(D), so they are not shown to the cautions.
        cautions = find_cautions(problem, [(report.request.value, 0.0) for report in plan.rows() if report.figures])
        return PerceptionCurve(_points(plan, row), task.subject(), task.options, cautions=cautions)

    return run_sweep(task, plan, finish, client=client, checkpoint=checkpoint, progress=progress)


def bottleneck_curve(
    joint: Any,
    *,
    relevances: ArrayLike | None = None,
    rates: ArrayLike | None = None,
    slopes: ArrayLike | None = None,
    points: int | None = None,
    name: str = "the joint table",
    client: Any = None,
    checkpoint: PathLike | None = None,
    progress: bool | str = False,
    tol: float | None = None,
    max_iter: int | None = None,
    device: str = "auto",
) -> BottleneckCurve:
    """Compute many points of the information bottleneck's curve.

    Parameters
    ----------
    joint : array_like, shape (X, Y)
        As in `bottleneck`.
    relevances, rates, slopes : array_like, optional
        Values of I(T;Y) or of I(X;T) in nats, or of beta. Give at most one of these and `points`.
    points : int, optional
        How many relevances to spread up to I(X;Y). The default is 20.
    name : str
        What titles and files call the table.
    client, checkpoint, progress
        As in `sweep`. A point that misses `tol` or fails keeps its row.
    tol, max_iter, device
        As in `bottleneck`.

    Returns
    -------
    BottleneckCurve

    Examples
    --------
    >>> import largecommot as lc
    >>> lc.bottleneck_curve([[9, 1], [1, 9]], points=2).table()["rate_bits"].round(2)
    array([0.43, 1.  ])
    """
    options = Options(tol=tol, max_iter=max_iter, device=device)
    require_at_most_one(points=points, relevances=relevances, rates=rates, slopes=slopes)
    table = Table.checked(joint)
    NOTES.info("I(X;Y) is %.6g bits (%.6g nats).", table.information / NATS_PER_BIT, table.information)
    kind, values = (
        ("rate", rates) if rates is not None else ("slope", slopes) if slopes is not None else ("relevance", relevances)
    )
    if values is None:
        values = np.linspace(0, table.information, point_count(points, _DEFAULT_POINTS) + 1)[1:]
    targets = sorted({checked_bottleneck_target(table, kind, value) for value in listed_targets(f"{kind}s", values)})

    def compute(job: Job) -> tuple[Report, None]:
        return _report(job, solve_bottleneck(table, job.kind, job.value, options), "relevance", "encoder", "decoder")

    def row(report: Report) -> dict[str, Any]:
        place = {"relevance_nats": _figure(report, "relevance"), "rate_nats": _figure(report, "upper")}
        clusters = len(report.figures.get("decoder", ()))
        return place | _bounds(report) | {"slope": _figure(report, "slope"), "clusters": clusters}

    task = _task("bottleneck", compute, partial(_subject, name, table.joint), options)
    plan = Plan(Job(kind, value) for value in targets)

    def finish(_: object) -> BottleneckCurve:
        about = task.subject() | {"information_nats": table.information}
        return BottleneckCurve(_points(plan, row), about, task.options, *table.names, cautions=table.cautions())

    return run_sweep(task, plan, finish, client=client, checkpoint=checkpoint, progress=progress)


def _spread(problem: Problem, count: int, ends: Sequence[float] | None) -> list[float]:
    if ends is None and (top := independent_distortion(problem)) < math.inf:
        low = min(spread_distortions(problem, 2, None))
        # Limits matter most at low rates, so the steps are even. A grid cannot show what lies below `low`.
        return np.linspace(low if low == problem.min_distortion else max(low, top / count), top, count).tolist()
    return spread_distortions(problem, count, ends)


def _task(kind: str, compute: Any, subject: Any, options: Options, **settings: Any) -> Task:
    settings = {"tol": options.tol, "max_iter": options.max_iter} | settings
    return SolvingTask(kind=kind, compute=compute, row=Report, subject=subject, options=settings, device=options.device)


def _subject(name: str, *arrays: Any) -> dict[str, Any]:
    digest = hashlib.sha256()
    for array in arrays:
        for part in (array.data, array.indices, array.indptr) if sparse.issparse(array) else (array,):
            digest.update(repr(array.shape).encode() + np.ascontiguousarray(part, dtype=float).tobytes())
    return {"description": name, "hash": digest.hexdigest()}


def _report(job: Job, result: Bounded, *names: str) -> tuple[Report, None]:
    figures = {name: getattr(result, name) for name in ("lower", "upper", "slope", *names)}
    return Report(job, result.status, figures, result.reason), None


def _figure(report: Report, name: str) -> float:
    return report.figures.get(name, math.nan)


def _bounds(report: Report) -> dict[str, float]:
    """A failed point has the bounds 0 and inf, which are true and say nothing."""
    return {"lower_nats": report.figures.get("lower", 0.0), "upper_nats": report.figures.get("upper", math.inf)}


def _points(plan: Plan, row: Callable[[Report], dict[str, Any]]) -> tuple[dict[str, Any], ...]:
    reports = plan.rows()
    explained = any(report.reason for report in reports)
    return tuple(
        row(report)
        | {"status": report.status}
        | ({"reason": report.reason} if explained else {})
        | {name: value for name, value in report.figures.items() if np.ndim(value)}
        for report in reports
    )
