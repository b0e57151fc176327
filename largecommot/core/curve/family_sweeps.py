"""What the sweep of a relative of R(D) needs to use the plan, the checkpoint and the cluster of a curve."""

import hashlib
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from largecommot.cluster.jobs import Job, Report
from largecommot.cluster.plan import Plan
from largecommot.cluster.task import Task
from largecommot.core.solvers.bounded import Bounded
from largecommot.core.solvers.options import Options
from largecommot.core.solvers.task import SolvingTask


def family_task(kind: str, compute: Any, subject: Any, options: Options, **settings: Any) -> Task:
    settings = {"tol": options.tol, "max_iter": options.max_iter} | settings
    return SolvingTask(kind=kind, compute=compute, row=Report, subject=subject, options=settings, device=options.device)


def subject_of(name: str, *arrays: Any) -> dict[str, Any]:
    digest = hashlib.sha256()
    for array in arrays:
        for part in (array.data, array.indices, array.indptr) if sparse.issparse(array) else (array,):
            digest.update(repr(array.shape).encode() + np.ascontiguousarray(part, dtype=float).tobytes())
    return {"description": name, "hash": digest.hexdigest()}


def report_of(job: Job, result: Bounded, *names: str) -> tuple[Report, None]:
    figures = {name: getattr(result, name) for name in ("lower", "upper", "slope", *names)}
    return Report(job, result.status, figures, result.reason), None


def figure_of(report: Report, name: str) -> float:
    return report.figures.get(name, math.nan)


def bounds_of(report: Report) -> dict[str, float]:
    """A failed point has the bounds 0 and inf, which are true and say nothing."""
    return {"lower_nats": report.figures.get("lower", 0.0), "upper_nats": report.figures.get("upper", math.inf)}


def points_of(plan: Plan, row: Callable[[Report], dict[str, Any]]) -> tuple[dict[str, Any], ...]:
    reports = plan.rows()
    explained = any(report.reason for report in reports)
    return tuple(
        row(report)
        | {"status": report.status}
        | ({"reason": report.reason} if explained else {})
        | {name: value for name, value in report.figures.items() if np.ndim(value)}
        for report in reports
    )
