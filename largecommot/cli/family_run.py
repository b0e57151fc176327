"""What the commands of the family share: the way from jobs to a table and an exit status."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from largecommot.base.checks import whole_number
from largecommot.base.documents import save_document
from largecommot.cli.output import MISSED_TOLERANCE, Output, note_misses
from largecommot.cli.placement import Placement
from largecommot.family.tasks import BottleneckTask, CapacityTask, PerceptionTask
from largecommot.sweeps.curve_plans import require_few
from largecommot.sweeps.jobs import Job, Report
from largecommot.sweeps.plan import Plan
from largecommot.sweeps.sweep import Sweep

SUFFIXES = (".csv", ".json")
_FORMAT_VERSION = 1
_VECTORS = ("input", "encoder", "decoder")


def checked_points(points: int | None, default: int) -> int:
    count = default if points is None else whole_number("--points", points)
    require_few(count)
    return count


@dataclass(frozen=True)
class FamilyRun:
    """`about` goes into the JSON, beside the points."""

    task: CapacityTask | PerceptionTask | BottleneckTask
    placement: Placement
    output: Output
    out: Path | None
    about: dict[str, Any]

    def finish(
        self,
        jobs: Sequence[Job],
        draw: Callable[[Any, dict[str, Any], list[Report]], object],
        after: Callable[[list[Report]], object] = lambda reports: None,
    ) -> int:
        sweep = Sweep(self.task, Plan(jobs), self.placement.checkpoint)

        def deliver() -> None:
            reports = sweep.plan.rows()
            table, as_json = self.task.table(reports, self.output.unit), self.out and self.out.suffix.lower() == ".json"
            drawable = any(report.figures for report in reports)
            try:
                self.output.publish(
                    table,
                    self.out,
                    (lambda path: self._save(path, reports)) if as_json else None,
                    (lambda ax: draw(ax, table, reports)) if drawable else None,
                )
            finally:
                after(reports)
            note_misses([f"Not converged ({each.status}): {each.reason}" for each in reports if each.reason], "points")

        self.placement.run(sweep, self.output, self.task.solving.device, deliver)
        return MISSED_TOLERANCE if any(report.reason for report in sweep.plan.rows()) else 0

    def _save(self, path: Path, reports: list[Report]) -> None:
        table = self.task.table(reports, "nats")
        points = [
            {name: values[row] for name, values in table.items()}
            | {name: report.figures[name] for name in _VECTORS if name in report.figures}
            for row, report in enumerate(reports)
        ]
        content = {"problem": self.task.subject(), "options": self.task.options(), **self.about, "points": points}
        save_document(path, self.task.kind, _FORMAT_VERSION, content)
