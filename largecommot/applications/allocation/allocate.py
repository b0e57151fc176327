"""One budget over many problems."""

import hashlib
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from largecommot.applications.allocation.cautions import cautions_of_parts
from largecommot.applications.allocation.lagrangian_allocation import PART_TOLERANCE, Shared, report_on
from largecommot.applications.allocation.plots import draw_shares
from largecommot.applications.allocation.question import Parts, checked_parts
from largecommot.applications.allocation.solve import joint_tol, parts_of, rounds_of
from largecommot.base.bounds import ACHIEVABLE, only_achieved
from largecommot.base.errors import InputError
from largecommot.base.log import NOTES, without_notes
from largecommot.base.progress import report_progress
from largecommot.base.storage import PathLike
from largecommot.base.tables import NATS_PER_BIT, in_unit, nats_per
from largecommot.cluster.jobs import Job, Report, RoundsPlan
from largecommot.cluster.sweep import run_sweep
from largecommot.cluster.task import Task
from largecommot.core.solvers.bounded import Bounded, delivered
from largecommot.core.solvers.defaults import settled
from largecommot.core.solvers.options import Options
from largecommot.core.solvers.plain import checked_target, one_target
from largecommot.core.solvers.point import Request, caveat
from largecommot.core.solvers.solve import probe_here
from largecommot.core.solvers.starts import Starts
from largecommot.core.solvers.task import SolvingTask
from largecommot.core.sources.cautions import Caution, caution_lines
from largecommot.core.sources.discretise import BYTES_PER_CELL
from largecommot.core.sources.problem import Problem
from largecommot.core.strategies.workspace import Workspace


@dataclass(frozen=True, eq=False, repr=False)
class Allocation(Bounded, format="allocation"):
    """One budget shared among parts, with ``lower <= R(distortion) <= upper`` for their joint curve, in nats.

    Attributes
    ----------
    lower, upper, tol, status
        As in `Solution`. If a part is a field, the status is "achievable" and `lower` is 0.
    iterations : int
        The rounds, in each of which every part was solved.
    distortion : float
        The mean of importance times distortion, weighted by size.
    slope : float
        That of the joint curve. Each part works at this slope times its importance.
    rates, distortions : ndarray
        Each part's own, in the caller's order.
    names : tuple
        The keys of a mapping of problems, or else their positions.
    cautions : list of Caution
        Those of the parts, each at its own distortion.
    left_out : tuple
        For each source of `read_problems` that could not be built: its position among all, its name and the reason.
    has_total : bool
        Whether the table ends with a row for all parts together, as the command's does.
    """

    distortion: float
    slope: float
    rates: np.ndarray
    distortions: np.ndarray
    names: tuple
    cautions: list[Caution] = ()  # type: ignore[assignment]
    left_out: tuple = ()
    has_total: bool = False

    @property
    def rate(self) -> float:
        """The mean of `rates`, weighted by size. It is `upper`: a rate that is achieved."""
        return self.upper

    @property
    def rate_bits(self) -> float:
        """`rate`, in bits."""
        return self.upper / NATS_PER_BIT

    def _columns(self, unit: str, per_coordinate: bool) -> dict[str, Any]:
        """A row for each part. The bounds are on the joint curve, so they stand in `remarks`."""
        rows = [(*row, "") for row in zip(self.names, self.distortions, self.rates, strict=True)]
        for position, name, reason in self.left_out:
            rows.insert(position, (name, math.nan, math.nan, reason))
        rows += [("total", self.distortion, self.rate, "")] * self.has_total
        names, distortions, rates, reasons = zip(*rows, strict=True)
        columns = {"name": list(names), "distortion": np.array(distortions), **in_unit(unit, rate=rates)}
        columns |= {"status": [self.status] * len(rows)} if self.status == ACHIEVABLE else {}
        return columns | ({"reason": list(reasons)} if self.left_out else {})

    def failures(self, unit: str = "bits") -> list[str]:
        missed = [f"Not converged ({self.status}): {self.reason}"] if self.reason else []
        return missed + [f"{name} is left out: {reason}" for _, name, reason in self.left_out]

    def remarks(self, unit: str = "bits") -> list[str]:
        lower = self.lower / nats_per(unit)
        upper = self.upper / nats_per(unit)
        return [
            *caution_lines(self.cautions, unit),
            f"Together: {lower:.8g} <= R({self.distortion:.6g}) <= {upper:.8g} {unit} ({self.status}).",
            *[caveat("transform coding")] * (self.status == ACHIEVABLE),
        ]

    def _draw(self, ax: Any, unit: str, per_coordinate: bool) -> None:
        draw_shares(ax, self.names, self.rates, self.rate, unit, f"One budget among {len(self.rates):,} parts")


def allocation_of(
    shared: Shared, names: Sequence[Any], is_achieved: bool = False, cautions: Sequence[Caution] = ()
) -> Allocation:
    return Allocation(
        **(only_achieved(shared.bounds.upper, shared.bounds.status) if is_achieved else shared.bounds)._asdict(),
        tol=shared.tol,
        iterations=shared.rounds,
        distortion=shared.distortion,
        slope=shared.slope,
        rates=shared.rates,
        distortions=shared.distortions,
        names=tuple(names),
        cautions=list(cautions),
    )


def _digest(problems: Iterable[Problem]) -> str:
    return hashlib.sha256("".join(problem.fingerprint for problem in problems).encode()).hexdigest()


def _task(parts: Parts, options: Options) -> Task:
    """Each solve of each round is a request, so that workers and checkpoints serve a single point."""
    problems = parts.problems
    starts = Starts()

    def compute(job: Job) -> tuple[Report, None]:
        workspace = Workspace(problems[int(job.part)])
        return report_on(job, starts.solve(workspace, job.kind, job.value, options, job.part)), None

    def subject() -> dict[str, Any]:
        return {"description": f"an allocation over {len(problems)} problems", "hash": _digest(problems)}

    return SolvingTask(
        kind="allocation",
        plural="solves",
        compute=compute,
        row=Report,
        subject=subject,
        options=options.stored(),
        sketch=lambda: parts.sketch() or None,
        device=options.device,
        in_runs=True,
        worker_bytes=2 * BYTES_PER_CELL * max(max(problem.shape) for problem in problems),
    )


def _former_default(digest: str, stored: dict[str, Any]) -> str:
    return "It resumes if the parts are built with grid=True." if stored["hash"] == digest else ""


def _built(problems: Any) -> tuple[Any, tuple]:
    """A mapping may build its problems on demand. Return those that it can, and a row for each of the others."""
    if not isinstance(problems, Mapping):
        return list(problems) if isinstance(problems, Iterator) else problems, ()
    built = {}
    left_out = []
    for position, name in enumerate(problems):
        report_progress()
        try:
            with without_notes():
                built[name] = problems[name]
        except InputError as error:
            left_out.append((position, name, str(error)))
    if left_out and not built:
        raise InputError(left_out[0][2])
    return built, tuple(left_out)


def _samples_of(problems: Any) -> list[int] | None:
    counts = [part.origin.samples or 0 for part in checked_parts(problems, None, None).problems]
    if not all(counts) or len(set(counts)) == 1:
        return None
    NOTES.info("The sources differ in size, so the means are weighted by their numbers of samples.")
    return counts


def allocate(
    problems: Iterable[Problem] | Mapping[Any, Problem],
    *,
    rate: float | None = None,
    distortion: float | None = None,
    sizes: Any = None,
    importance: Any = None,
    client: Any = None,
    checkpoint: PathLike | None = None,
    progress: bool | str = False,
    method: str = "auto",
    tol: float | None = None,
    max_iter: int | None = None,
    device: str = "auto",
    strict: bool = True,
) -> Allocation:
    """Share a mean rate, or a mean distortion, among independent problems. Give exactly one of them.

    For Gaussian parts this is reverse water-filling. It is one point of `Problem.from_parts`, which has the curve.

    Parameters
    ----------
    problems : sequence or mapping of Problem
        The parts.
    rate, distortion : float, optional
        The budget. The rate is in nats.
    sizes : array_like, mapping or "samples", optional
        How many samples each problem stands for. Both means are weighted by them. By default they are equal. "samples"
        takes the numbers that the problems were made from, if all have one.
    importance : array_like or mapping, optional
        What a unit of each problem's distortion counts for. The default is 1.
    client, checkpoint, progress
        As in `sweep`.
    method, tol, max_iter, device, strict
        As in `solve`. `tol` is the gap of the joint bounds, by default 1e-6 nats or the widest of the parts'.

    Returns
    -------
    Allocation

    Examples
    --------
    >>> import numpy as np
    >>> from scipy import stats
    >>> import largecommot as lc
    >>> parts = [lc.Problem.from_distribution(stats.norm(scale=scale), cells=1000) for scale in (4, 1)]
    >>> lc.allocate(parts, rate=2 * np.log(2)).table()["rate_bits"].round(2)
    array([3., 1.])
    """
    kind, value = one_target(rate=rate, distortion=distortion)
    request = Request(kind, checked_target(kind, value))
    problems, left_out = _built(problems)
    if isinstance(sizes, str) and sizes == "samples":
        sizes = _samples_of(problems)
    joined = Problem(*checked_parts(problems, sizes, importance).problem_data())
    options = Options(method, tol, max_iter, device)
    parts = parts_of(settled(joined, [request], partial(probe_here, options)).solved)
    tol = joint_tol(parts, *request, options)
    plan = RoundsPlan(rounds_of(parts, *request, tol))
    task = _task(parts, replace(options, tol=PART_TOLERANCE * tol))
    if checkpoint is not None and parts is not joined.question:
        task = replace(
            task, advice=partial(_former_default, _digest(part.on_grid() for part in parts_of(joined).problems))
        )

    def finish(_: Any) -> Any:
        if (shared := plan.answer) is None:
            return None
        cautions = cautions_of_parts(parts, shared.distortions, shared.rates)
        return replace(allocation_of(shared, parts.names, "achieved_by" in parts.about(), cautions), left_out=left_out)

    return delivered(run_sweep(task, plan, finish, client=client, checkpoint=checkpoint, progress=progress), strict)
