"""The family's points as tasks for a sweep, and their reports as tables."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from largecommot.base.tables import nats_per
from largecommot.curves.curve import describe_problem
from largecommot.family.bottleneck.solve import solve_bottleneck
from largecommot.family.bottleneck.table import Table
from largecommot.family.capacity.solve import Channel, solve_capacity
from largecommot.family.perception.solve import perception
from largecommot.problems.problem import Problem
from largecommot.solvers.bounded import Bounded
from largecommot.solvers.options import Options
from largecommot.structures.devices import device_for_pairs
from largecommot.sweeps.jobs import Job, JobTask, Report, column


@dataclass
class FamilyTask(JobTask):
    description: str
    solving: Options

    def options(self) -> dict[str, Any]:
        return {"tol": self.solving.tol, "max_iter": self.solving.max_iter}

    def check_here(self) -> None:
        device_for_pairs(0, self.solving.device)

    def _about(self, *arrays: Any) -> dict[str, Any]:
        digest = hashlib.sha256()
        for array in arrays:
            for part in (array.data, array.indices, array.indptr) if sparse.issparse(array) else (array,):
                digest.update(repr(array.shape).encode() + np.ascontiguousarray(part, dtype=float).tobytes())
        return {"description": self.description, "hash": digest.hexdigest()}


def _report(job: Job, result: Bounded, *names: str) -> tuple[Report, None]:
    return Report(
        job, result.status, {name: getattr(result, name) for name in ("lower", "upper", "slope", *names)}, result.reason
    ), None


def _bounds(reports: Sequence[Report], unit: str) -> dict[str, Any]:
    """A failed point has the bounds 0 and inf, which are true and say nothing."""
    return {
        f"{name}_{unit}": column(reports, name, missing) / nats_per(unit)
        for name, missing in (("lower", 0), ("upper", np.inf))
    }


def _outcomes(reports: Sequence[Report]) -> dict[str, Any]:
    reasons = [report.reason for report in reports]
    return {"status": [report.status for report in reports]} | ({"reason": reasons} if any(reasons) else {})


@dataclass
class CapacityTask(FamilyTask):
    channel: Channel
    kind = "capacity"

    def subject(self) -> dict[str, Any]:
        return self._about(*(part for part in self.channel if part is not None))

    def compute(self, job: Job) -> tuple[Report, None]:
        return _report(job, solve_capacity(self.channel, job.value, self.solving), "mean_cost", "input")

    def table(self, reports: Sequence[Report], unit: str) -> dict[str, Any]:
        table = {f"capacity_{unit}": column(reports, "lower") / nats_per(unit)} | _bounds(reports, unit)
        if self.channel.cost is not None:
            table = {"budget": [report.request.value for report in reports]} | table
            table |= {
                f"slope_{unit}": column(reports, "slope") / nats_per(unit),
                "mean_cost": column(reports, "mean_cost"),
            }
        return table | _outcomes(reports)


@dataclass
class PerceptionTask(FamilyTask):
    """A job's value is the distortion, and its part the limit."""

    problem: Problem
    divergence: str
    kind = "perception"

    def subject(self) -> dict[str, Any]:
        return describe_problem(self.problem)

    def options(self) -> dict[str, Any]:
        return super().options() | {"divergence": self.divergence}

    def sketch(self) -> list[float] | None:
        return self.problem.geometry.sketch()

    def compute(self, job: Job) -> tuple[Report, None]:
        settings: dict[str, Any] = self.options() | {"device": self.solving.device, "strict": False}
        return _report(job, perception(self.problem, distortion=job.value, limit=float(job.part), **settings))

    def table(self, reports: Sequence[Report], unit: str) -> dict[str, Any]:
        table = {"distortion": np.array([report.request.value for report in reports])}
        table |= {"limit": np.array([float(report.request.part) for report in reports])}
        table |= {f"rate_{unit}": column(reports, "upper") / nats_per(unit)} | _bounds(reports, unit)
        return table | {f"slope_{unit}": column(reports, "slope") / nats_per(unit)} | _outcomes(reports)


@dataclass
class BottleneckTask(FamilyTask):
    joint: Table
    kind = "bottleneck"

    def subject(self) -> dict[str, Any]:
        return self._about(self.joint.joint)

    def compute(self, job: Job) -> tuple[Report, None]:
        return _report(
            job, solve_bottleneck(self.joint, job.kind, job.value, self.solving), "relevance", "encoder", "decoder"
        )

    def table(self, reports: Sequence[Report], unit: str) -> dict[str, Any]:
        table = {f"relevance_{unit}": column(reports, "relevance") / nats_per(unit)}
        table |= {f"rate_{unit}": column(reports, "upper") / nats_per(unit)} | _bounds(reports, unit)
        clusters = [len(report.figures.get("decoder", ())) for report in reports]
        return table | {"slope": column(reports, "slope"), "clusters": clusters} | _outcomes(reports)
