"""Sweep many sources as one job."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from largecommot.base.errors import InputError, LargecommotError
from largecommot.base.log import NOTES, without_notes
from largecommot.base.storage import PathLike
from largecommot.cluster.sweep import run_sweep
from largecommot.core.curve.curves import Curves
from largecommot.core.curve.many_plan import ManyPlan, SourceRow, answer
from largecommot.core.curve.point_solver import worker_bytes
from largecommot.core.curve.wishes import Wishes
from largecommot.core.solvers.defaults import meant
from largecommot.core.solvers.options import require_problem
from largecommot.core.solvers.task import SolvingTask
from largecommot.core.sources.problem import Problem

# A stated limit on the points of all sources together, whose rows stay in memory.
MOST_ROWS = 2_000_000


class _WithLimits(Mapping[Any, Problem]):
    def __init__(self, problems: Mapping[Any, Problem], limits: Sequence[tuple[Any, float]] | None) -> None:
        self.problems = problems
        self.limits = limits

    def __getitem__(self, name: Any) -> Problem:
        problem = self.problems[name]
        require_problem(problem, f"problems[{name!r}]")
        return problem._with_limits(self.limits)

    def __iter__(self) -> Iterator[Any]:
        return iter(self.problems)

    def __len__(self) -> int:
        return len(self.problems)


def sweep_many(
    problems: Mapping[Any, Problem],
    *,
    client: Any = None,
    checkpoint: PathLike | None = None,
    progress: bool | str = False,
    limits: Sequence[tuple[Any, float]] | None = None,
    **options: Any,
) -> Curves:
    """Compute the curves of many sources, as one job with one checkpoint.

    A source that fails gets a row with its reason, and the others go on. An exception that ends the job early carries
    the curves so far as its `result`.

    Parameters
    ----------
    problems : mapping of names to Problem
        Each is looked up when a worker is ready for it, and let go when its curve is done. So a mapping that builds
        them on demand, as that of `read_problems` does, needs little memory however many there are.
    client, progress, limits, **options
        As in `sweep`. Without targets, each source gets its own default range.
    checkpoint : path_like, optional
        As in `sweep`. It knows a source by its content, so sources may be added, removed, reordered and renamed.

    Returns
    -------
    Curves

    Examples
    --------
    >>> import numpy as np
    >>> import largecommot as lc
    >>> coins = {odds: lc.Problem.from_matrix([odds, 1], 1 - np.eye(2)) for odds in (1, 3)}
    >>> lc.sweep_many(coins, distortions=[0.1])[3].rate_bits.round(3)
    array([0.342])
    """
    if not isinstance(problems, Mapping) or not problems:
        given = "empty" if isinstance(problems, Mapping) else f"a {type(problems).__name__}"
        raise InputError(f"problems is {given}. Give a mapping of names to problems, such as a dict.")
    wishes = Wishes.checked(**options)
    if len(problems) * wishes.count > MOST_ROWS:
        raise InputError(f"A job has at most {MOST_ROWS:,} points in all. Ask for fewer points, or fewer sources.")
    plan = ManyPlan(_WithLimits(problems, limits), wishes)
    subject = {"description": f"{len(problems):,} source{'s' * (len(problems) > 1)}", "hash": "many sources"}
    task = SolvingTask(
        kind="curves",
        label="solve",
        compute=answer,
        row=SourceRow,
        subject=subject.copy,
        options=wishes.options.stored(),
        device=wishes.options.device,
        in_runs=True,
        worker_bytes=_first_bytes(plan.problems) if client is not None else 0.0,
    )
    curves = run_sweep(
        task, plan, lambda _: Curves(plan.so_far()), client=client, checkpoint=checkpoint, progress=progress
    )
    for note in plan.notes:
        NOTES.info("%s", note)
    return curves


def _first_bytes(problems: Mapping[Any, Problem]) -> float:
    try:
        with without_notes():
            return worker_bytes(meant(problems[next(iter(problems))]))
    except LargecommotError:
        return 0.0
