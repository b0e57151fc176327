"""Many points of perception, and their result."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from largecommot.applications.perception.plots import draw_perception
from largecommot.applications.perception.search import independent_distortion, require_routable
from largecommot.applications.perception.solve import checked_problem, perception
from largecommot.base.checks import real_number, require_at_most_one
from largecommot.base.storage import PathLike
from largecommot.cluster.jobs import Job, Report
from largecommot.cluster.plan import Plan
from largecommot.cluster.sweep import run_sweep
from largecommot.core.curve.family import FamilyCurve
from largecommot.core.curve.family_sweeps import bounds_of, family_task, figure_of, points_of, report_of
from largecommot.core.curve.targets import listed_targets, point_count, require_few, spread_distortions
from largecommot.core.distortions.naming import metric_named
from largecommot.core.solvers.options import Options
from largecommot.core.sources.cautions import find_cautions
from largecommot.core.sources.problem import Problem, describe_problem

# Enough for a smooth plot of a curve that has corners.
_DEFAULT_POINTS = 20


class PerceptionCurve(FamilyCurve, format="perception"):
    """R(D, P) at each distortion and limit. See `FamilyCurve`."""

    def _draw(self, ax: Any, unit: str, per_coordinate: bool) -> None:
        across = metric_named(self.problem["metric"]).axis_label
        draw_perception(
            ax,
            table=self.table(unit),
            divergence=self.options["divergence"],
            unit=unit,
            across=across,
            title=self.problem["description"],
        )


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
        return report_of(
            job, perception(problem, distortion=job.value, limit=float(job.part), divergence=divergence, **settings)
        )

    def row(report: Report) -> dict[str, Any]:
        target = {"distortion": report.request.value, "limit": float(report.request.part)}
        return (
            target
            | {"rate_nats": figure_of(report, "upper")}
            | bounds_of(report)
            | {"slope_nats": figure_of(report, "slope")}
        )

    task = family_task("perception", compute, partial(describe_problem, problem), options, divergence=divergence)
    task = replace(task, sketch=problem.geometry.sketch)
    plan = Plan(Job("distortion", value, repr(size)) for size in sizes for value in targets)

    def finish(_: object) -> PerceptionCurve:
        # Rates under a limit may rightly pass the Gaussian's R(D), so they are not shown to the cautions.
        cautions = find_cautions(problem, [(report.request.value, 0.0) for report in plan.rows() if report.figures])
        return PerceptionCurve(points_of(plan, row), task.subject(), task.options, cautions=cautions)

    return run_sweep(task, plan, finish, client=client, checkpoint=checkpoint, progress=progress)


def _spread(problem: Problem, count: int, ends: Sequence[float] | None) -> list[float]:
    if ends is None and (top := independent_distortion(problem)) < math.inf:
        low = min(spread_distortions(problem, 2, None))
        # Limits matter most at low rates, so the steps are even. A grid cannot show what lies below `low`.
        return np.linspace(low if low == problem.min_distortion else max(low, top / count), top, count).tolist()
    return spread_distortions(problem, count, ends)
