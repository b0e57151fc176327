"""Many points of the bottleneck, and their result."""

from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from largecommot.applications.bottleneck.plots import draw_plane
from largecommot.applications.bottleneck.solve import checked_bottleneck_target, solve_bottleneck
from largecommot.applications.bottleneck.table import JointTable
from largecommot.base.bounds import BEST_FOUND
from largecommot.base.checks import require_at_most_one
from largecommot.base.log import NOTES
from largecommot.base.storage import PathLike, checked_suffix, write_text
from largecommot.base.tables import NATS_PER_BIT, csv_text, nats_per
from largecommot.cluster.jobs import Job, Report
from largecommot.cluster.plan import Plan
from largecommot.cluster.sweep import run_sweep
from largecommot.core.curve.family import FamilyCurve
from largecommot.core.curve.family_sweeps import bounds_of, family_task, figure_of, points_of, report_of, subject_of
from largecommot.core.curve.targets import listed_targets, point_count
from largecommot.core.solvers.options import Options

# Enough for a smooth plot of a curve that has corners.
_DEFAULT_POINTS = 20
# Smaller entries of an encoder are the rounding of zero.
_LEAST_SAVED = 1e-12


class BottleneckCurve(FamilyCurve, format="bottleneck"):
    """Points of the information plane, with their encoders and decoders. See `FamilyCurve`."""

    def remarks(self, unit: str = "bits") -> list[str]:
        count = int((self.status == BEST_FOUND).sum())
        remark = f"{count} points are the best found, and are not proved optimal. Their lower bounds are still true."
        return super().remarks(unit) + [remark] * bool(count)

    def _draw(self, ax: Any, unit: str, per_coordinate: bool) -> None:
        information = self.problem.get("information_nats", 0) / nats_per(unit)
        draw_plane(ax, table=self.table(unit), information=information, unit=unit, title=self.problem["description"])

    def save_encoders(self, path: PathLike, *, unit: str = "bits") -> None:
        """Write each point's p(t|x) as CSV, with a row for each x and cluster that go together.

        Examples
        --------
        >>> import tempfile
        >>> import largecommot as lc
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     lc.bottleneck_curve([[9, 1], [1, 9]], points=2).save_encoders(f"{folder}/encoders.csv")
        ...     lc.read(f"{folder}/encoders.csv", columns="probability").max().round(3)
        np.float64(1.0)
        """
        checked_suffix(path, (".csv",))
        names = "point", f"relevance_{unit}", "x", "cluster", "probability"
        rows = [
            (
                number,
                point["relevance_nats"] / nats_per(unit),
                (self.x_labels or range(x + 1))[x],
                t,
                point["encoder"][x, t],
            )
            for number, point in enumerate(self.points)
            if "encoder" in point
            for x, t in np.argwhere(point["encoder"] > _LEAST_SAVED).tolist()
        ]
        write_text(path, csv_text({name: [row[place] for row in rows] for place, name in enumerate(names)}))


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
    table = JointTable.checked(joint)
    NOTES.info("I(X;Y) is %.6g bits (%.6g nats).", table.information / NATS_PER_BIT, table.information)
    kind, values = (
        ("rate", rates) if rates is not None else ("slope", slopes) if slopes is not None else ("relevance", relevances)
    )
    if values is None:
        values = np.linspace(0, table.information, point_count(points, _DEFAULT_POINTS) + 1)[1:]
    targets = sorted({checked_bottleneck_target(table, kind, value) for value in listed_targets(f"{kind}s", values)})

    def compute(job: Job) -> tuple[Report, None]:
        return report_of(job, solve_bottleneck(table, job.kind, job.value, options), "relevance", "encoder", "decoder")

    def row(report: Report) -> dict[str, Any]:
        place = {"relevance_nats": figure_of(report, "relevance"), "rate_nats": figure_of(report, "upper")}
        clusters = len(report.figures.get("decoder", ()))
        return place | bounds_of(report) | {"slope": figure_of(report, "slope"), "clusters": clusters}

    task = family_task("bottleneck", compute, partial(subject_of, name, table.joint), options)
    plan = Plan(Job(kind, value) for value in targets)

    def finish(_: object) -> BottleneckCurve:
        about = task.subject() | {"information_nats": table.information}
        return BottleneckCurve(points_of(plan, row), about, task.options, *table.names, cautions=table.cautions())

    return run_sweep(task, plan, finish, client=client, checkpoint=checkpoint, progress=progress)
