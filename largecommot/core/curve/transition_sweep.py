"""Find a curve's transitions, a stretch of distortions at a time, in this process or on a Dask cluster."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from largecommot.base.bounds import BEST_FOUND, FAILED
from largecommot.base.checks import positive_number
from largecommot.base.errors import InputError
from largecommot.base.storage import PathLike
from largecommot.cluster.jobs import Job, Report, Rounds, RoundsPlan
from largecommot.cluster.plan import Plan
from largecommot.cluster.sweep import Sweep, run_sweep
from largecommot.core.atoms.counting import has_cells, own_workspace, reproduction_of, steepest_free, why_uncounted
from largecommot.core.atoms.following import Stretch, Transition, followed
from largecommot.core.atoms.reproductions import UncountedError
from largecommot.core.curve.atoms import curve_atoms
from largecommot.core.curve.point_solver import worker_bytes
from largecommot.core.curve.sweep import probe
from largecommot.core.curve.targets import spread_distortions
from largecommot.core.curve.transitions import Transitions
from largecommot.core.curve.wishes import subject_of
from largecommot.core.solvers.defaults import settled
from largecommot.core.solvers.options import Options, require_problem
from largecommot.core.solvers.point import PointAtoms, Request
from largecommot.core.solvers.solution import Solution
from largecommot.core.solvers.solve import solve_point
from largecommot.core.solvers.task import SolvingTask
from largecommot.core.sources.problem import Problem
from largecommot.core.strategies.workspace import Workspace

# The excess distortions at the two ends of a stretch differ by at most this factor.
_STRETCH = 1.4
# A range that starts at the least distortion is followed down to this share of its top.
_LOWEST = 1e-6
# The default range ends where a line has about so many atoms, or a plane or a cube the next.
_MOST_ON_A_LINE = 200
_MOST_IN_SPACE = 24
# A stated limit on outputs that are only themselves. Each step is then a solve to a gap of 1e-12.
MOST_LISTED = 4096
# Below this, rounding decides on which side of a transition a point falls.
_FINEST_ACCURACY = 1e-8
_COARSEST_ACCURACY = 1e-2
# Changes that are closer together than this, or than the accuracy, are one.
_APART = 1e-6


@dataclass(frozen=True)
class _Finder:
    """A job of the kind "look" solves one point. "free" and "listed" follow a stretch, whose lower end is its part."""

    problem: Problem
    accuracy: float
    device: str

    def _solved(self, excess: float) -> tuple[Solution, Workspace]:
        workspace = Workspace(self.problem)
        solution = solve_point(
            workspace, "distortion", self.problem.min_distortion + excess, Options(device=self.device)
        )
        return solution, own_workspace(solution, workspace)

    def __call__(self, job: Job) -> tuple[Report, None]:
        figures, ended = self._look(job.value) if job.kind == "look" else self._follow(job)
        return Report(job, BEST_FOUND, figures, ended), None

    def _look(self, excess: float) -> tuple[dict[str, Any], str]:
        solution, workspace = self._solved(excess)
        is_free = solution.slope < steepest_free(solution, workspace)
        is_finite = not has_cells(solution) or self.problem.metric == "hamming"
        figures = {"free": is_free, "finite": is_finite, "atoms": len(solution.atoms().points)}
        return {name: float(value) for name, value in figures.items()}, ""

    def _follow(self, job: Job) -> tuple[dict[str, Any], str]:
        solution, workspace = self._solved(job.value)
        floor = self.problem.min_distortion * (job.kind == "free")
        try:
            start = reproduction_of(solution, workspace, job.kind == "free")
            stretch = followed(start, floor + float(job.part), self.accuracy)
        except UncountedError as error:
            stretch = Stretch(reached=floor + job.value, ended=str(error))
        transitions = np.reshape(stretch.transitions, (-1, 5)) - [floor, 0, 0, 0, 0]
        path = [(excess - floor, slope, len(atoms.points)) for excess, slope, atoms in stretch.shown]
        atoms = [np.column_stack(shown.atoms).ravel() for shown in stretch.shown]
        figures = {"transitions": transitions.ravel(), "path": np.ravel(path), "atoms": np.concatenate([[], *atoms])}
        return figures | {"reached": stretch.reached - floor}, stretch.ended


def _look_at(excess: float) -> Job:
    return Job("look", float(f"{excess:.6g}"))


def _rounds(problem: Problem, low: float, high: float, is_default: bool, accuracy: float) -> Rounds[float]:
    """First choose the kind of atoms and the lower end, and then follow the stretches. Return that end."""
    most = _MOST_ON_A_LINE if problem.dimensions == 1 else _MOST_IN_SPACE
    [look] = yield [_look_at(max(high / 2, low) if is_default else low)]
    _require_solved(look)
    is_free = bool(look.figures["free"])
    while is_default and is_free and look.request.value > 1.001 * low:
        [lower] = yield [_look_at(max(look.request.value / 2, low))]
        if lower.status == FAILED or not lower.figures["free"] or lower.figures["atoms"] > most:
            low = look.request.value
        else:
            look = lower
    if not is_free:
        _require_listed(problem, bool(look.figures["finite"]))
    ends = np.geomspace(high, low, 1 + math.ceil(math.log(high / low) / math.log(_STRETCH)))
    # The stretches overlap, so that a transition at the end of one is not lost between them.
    spare = 2 * max(accuracy, _APART)
    kind = "free" if is_free else "listed"
    yield [Job(kind, float(f"{min(top * (1 + spare), high):.9g}"), f"{bottom:.9g}") for top, bottom in pairwise(ends)]
    return low


def _require_solved(look: Report) -> None:
    if look.status == FAILED:
        raise InputError(look.reason)


def _require_listed(problem: Problem, is_finite: bool) -> None:
    if not is_finite and problem.metric != "squared":
        raise InputError(
            "The outputs are cells that stand for real numbers, and an atom between them can be followed only under "
            "squared error. Use that, or give the points themselves with Problem.from_points or --matrix."
        )
    if not is_finite or problem.shape[1] > MOST_LISTED:
        limit = f", and those are followed only up to {MOST_LISTED:,}" * is_finite
        raise InputError(
            f"In this range the atoms are the {problem.shape[1]:,} outputs themselves{limit}. Under squared error "
            "they move freely where errors span several cells: use a range of larger distortions, or more cells."
        )


def _joined(found: list[Transition], apart: float) -> list[Transition]:
    """Take those of all stretches from the top down. Drop what two have found, and net what is too close to part."""
    kept: list[Transition] = []
    for transition in found:
        last = kept[-1] if kept else None
        if last is None or last.excess > transition.excess * (1 + apart):
            kept.append(transition)
        elif transition.above == last.below:
            kept[-1:] = [last._replace(below=transition.below)] * (transition.below != last.above)
    return kept


def _result(
    problem: Problem, about: dict[str, Any], reports: list[Report], ends: tuple[float, float], accuracy: float
) -> Transitions:
    floor = problem.min_distortion
    stretches = sorted(
        (report for report in reports if report.request.kind != "look"), key=lambda own: -own.request.value
    )
    done = [report for report in stretches if report.status != FAILED]

    def rows(name: str, width: int) -> np.ndarray:
        return np.concatenate([[], *(report.figures[name] for report in done)]).reshape(-1, width)

    listed = [Transition(*row) for row in rows("transitions", 5).tolist()]
    # The one atom at the curve's end gives way at once, which is no transition.
    inside = [
        each for each in _joined(listed, max(accuracy, _APART)) if ends[0] < each.excess < ends[1] and each.above > 1
    ]
    excess, rate, slope, above, below = np.reshape(inside[::-1], (-1, 5)).T
    path = rows("path", 3)
    atoms = np.split(rows("atoms", problem.dimensions + 1), np.cumsum(path[:, 2], dtype=np.int64)[:-1])[: len(path)]
    order = np.argsort(path[:, 0])
    labels = problem.origin.output_labels if problem.metric == "matrix" else None
    shown = [PointAtoms(atoms[point][:, :-1], atoms[point][:, -1]) for point in order]
    return Transitions(
        distortion=floor + excess,
        rate=rate,
        slope=slope,
        atoms_above=above.astype(np.int64),
        atoms_below=below.astype(np.int64),
        accuracy=accuracy,
        distortion_range=(floor + ends[0], floor + ends[1]),
        reason=why_uncounted(problem) or _where_uncounted(done, floor),
        path=curve_atoms((floor + path[order, 0]).tolist(), shown, about, labels),
        path_slope=path[order, 1],
        missed=tuple(
            f"From D = {floor + float(own.request.part):.6g} to {floor + own.request.value:.6g} (failed): {own.reason}"
            for own in stretches
            if own.status == FAILED
        ),
    )


def _where_uncounted(reports: list[Report], floor: float) -> str:
    spans: dict[str, list[float]] = {}
    for report in reports:
        if report.reason:
            spans.setdefault(report.reason, []).extend([report.figures["reached"], float(report.request.part)])
    return " ".join(
        f"None can be located in parts of D = {floor + min(own):.4g} to {floor + max(own):.4g}. {reason}"
        for reason, own in spans.items()
    )


def transitions(
    problem: Problem,
    *,
    distortion_range: Sequence[float] | None = None,
    accuracy: float = 1e-4,
    client: Any = None,
    checkpoint: PathLike | None = None,
    progress: bool | str = False,
    device: str = "auto",
) -> Transitions:
    """Find the distortions at which the number of atoms of the best reproduction changes.

    Under squared error on a fine grid, or for a source itself, the atoms may lie anywhere. Otherwise they are the
    outputs in use. Transitions are located numerically, and are not proved. A source whose best reproduction is a
    density has none, and the result's `reason` says so.

    Parameters
    ----------
    problem : Problem
        The source and the distortion.
    distortion_range : (float, float), optional
        By default it is that of `sweep`, but it ends at about 200 free atoms on a line, and at 24 on a plane.
    accuracy : float
        How far a transition may be from its place, as a share of the distortion.
    client, checkpoint, progress
        As in `sweep`.
    device : str
        As in `solve`, for the first point of each stretch. The atoms are followed on the CPU.

    Returns
    -------
    Transitions

    Examples
    --------
    >>> from scipy import stats
    >>> import largecommot as lc
    >>> found = lc.transitions(lc.Problem.from_distribution(stats.uniform()), distortion_range=(0.01, 0.03))
    >>> found.distortion.round(4), found.atoms_below
    (array([0.0139, 0.0264]), array([4, 3]))
    """
    require_problem(problem)
    accuracy = positive_number("accuracy", accuracy)
    if not _FINEST_ACCURACY <= accuracy <= _COARSEST_ACCURACY:
        raise InputError(
            f"accuracy is {accuracy:g}. Give a share of D from {_FINEST_ACCURACY:g} to {_COARSEST_ACCURACY:g}."
        )
    device = Options(device=device).device
    low, high = np.take(spread_distortions(problem, 2, distortion_range), [0, -1]).tolist()
    task = SolvingTask(
        kind="transitions",
        plural="stretches",
        compute=_Finder(problem, accuracy, device),
        row=Report,
        subject=partial(subject_of, problem, problem),
        options={"accuracy": accuracy},
        sketch=problem.on_grid()._sketch,
        device=device,
    )
    # A checkpoint of other work is refused before the probes write to it.
    with Sweep(task, Plan([]), checkpoint):
        pass
    # One grid serves every range, so that a checkpoint's stretches do too.
    lowest = Request("distortion", spread_distortions(problem, 2, None)[0])
    solved = settled(problem, [lowest], partial(probe, client, checkpoint, progress, device)).solved
    about = subject_of(problem, solved)
    top = solved.excess(min(high, solved.max_distortion)) * (1 - 1e-5 * (high >= solved.max_distortion))
    bottom = max(solved.excess(low), _LOWEST * top)
    if why_uncounted(solved) or not 0 < bottom < top:
        return _result(solved, about, [], (solved.excess(low), solved.excess(high)), accuracy)
    plan = RoundsPlan(_rounds(solved, bottom, top, distortion_range is None, accuracy))
    task = replace(
        task, compute=_Finder(solved, accuracy, device), subject=about.copy, worker_bytes=worker_bytes(solved)
    )

    def finish(_: Any) -> Transitions:
        reports = list(plan.results.values())
        reached = [float(report.request.part) for report in reports if report.request.part]
        return _result(solved, about, reports, (plan.answer or min(reached, default=top), top), accuracy)

    return run_sweep(task, plan, finish, client=client, checkpoint=checkpoint, progress=progress)
