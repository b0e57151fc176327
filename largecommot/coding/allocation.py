"""One budget over many problems."""

import hashlib
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from largecommot.base.checks import finite_array, first_index
from largecommot.base.errors import InputError
from largecommot.base.labels import Labelled, labelled, matched
from largecommot.base.storage import PathLike
from largecommot.coding.common_slope import PART_TOLERANCE, Allocation, Parts, report_on, share
from largecommot.problems.discretise import BYTES_PER_CELL
from largecommot.problems.problem import Problem, problem_sketch
from largecommot.questions.solve import solve_point
from largecommot.solvers.bounded import delivered
from largecommot.solvers.options import DEFAULT_TOL, Options, require_problem
from largecommot.solvers.solve import checked_target, one_target
from largecommot.structures.workspace import Workspace
from largecommot.sweeps.jobs import Job, Report, RoundsPlan
from largecommot.sweeps.sweep import run_sweep
from largecommot.sweeps.task import Task


def _task(problems: list[Problem], options: Options) -> Task:
    def compute(job: Job) -> tuple[Report, None]:
        workspace = Workspace(problems[int(job.part)])
        return report_on(job, solve_point(workspace, job.kind, job.value, options)), None

    def subject() -> dict[str, Any]:
        digest = hashlib.sha256("".join(problem.fingerprint for problem in problems).encode())
        return {"description": f"an allocation over {len(problems)} problems", "hash": digest.hexdigest()}

    return Task(
        kind="allocation",
        plural="solves",
        compute=compute,
        row=Report,
        subject=subject,
        options=options.stored(),
        sketch=lambda: [number for problem in problems for number in problem_sketch(problem) or ()] or None,
        device=options.device,
        worker_bytes=2 * BYTES_PER_CELL * max(max(problem.shape) for problem in problems),
    )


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

    For Gaussian parts this is reverse water-filling.

    Parameters
    ----------
    problems : sequence or mapping of Problem
        The parts.
    rate, distortion : float, optional
        The budget. The rate is in nats.
    sizes : array_like or mapping, optional
        How many samples each problem stands for. Both means are weighted by them. By default they are equal.
    importance : array_like or mapping, optional
        What a unit of each problem's distortion counts for. The default is 1.
    client, checkpoint, progress
        As in `sweep`.
    method, tol, max_iter, device, strict
        As in `solve`. `tol` is the gap of the joint bounds, by default 1e-6 nats.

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
    budget = checked_target(kind, value)
    names, listed = _listed(problems)
    counts = _per_part("sizes", sizes, names)
    weights = _per_part("importance", importance, names)
    if not counts.any():
        raise InputError("All sizes are 0. Give at least one problem a positive size.")
    options = Options(method, tol, max_iter, device)
    tol = options.tol or DEFAULT_TOL
    shares = counts / counts.max()
    shares /= shares.sum()
    least = float((shares * weights) @ [problem.min_distortion for problem in listed])
    rounding = 1e-14 * float((shares * weights) @ [abs(problem.min_distortion) for problem in listed])
    if kind == "distortion" and budget < least - rounding:
        raise InputError(
            f"Distortion {budget!r} is not achievable: the least for these problems is {least!r}. Ask for more."
        )
    if kind == "distortion" and budget <= least + rounding:
        budget = -float("inf")
    spans = np.array([_span(problem) for problem in listed])
    parts = Parts(
        names=[str(index) for index in range(len(listed))], shares=shares, importance=weights, spans=spans, least=least
    )
    plan = RoundsPlan(share(parts, kind, budget, tol))
    task = _task(listed, replace(options, tol=PART_TOLERANCE * tol))
    answer = run_sweep(task, plan, lambda _: plan.answer, client=client, checkpoint=checkpoint, progress=progress)
    return delivered(replace(answer, names=tuple(names)), strict)


def _span(problem: Problem) -> float:
    span = problem.max_distortion - problem.min_distortion
    return span if np.isfinite(span) else problem.variance or 1.0


def _listed(problems: Any) -> tuple[list[Any], list[Problem]]:
    if not isinstance(problems, Iterable) or isinstance(problems, str):
        raise InputError(f"problems is a {type(problems).__name__}. Give a sequence or a mapping of problems.")
    named = dict(problems.items()) if hasattr(problems, "items") else dict(enumerate(problems))
    if not named:
        raise InputError("problems is empty. Give at least one.")
    for name, problem in named.items():
        require_problem(problem, f"problems[{name!r}]")
    return list(named), list(named.values())


def _per_part(name: str, values: Any, keys: list[Any]) -> np.ndarray:
    if values is None:
        return np.ones(len(keys))
    # Problems in a list have only their places, which a mapping must name and a Series need not.
    placed = keys == list(range(len(keys))) and not isinstance(values, Mapping)
    parts = Labelled(None, (range(len(keys)) if placed else keys,))
    numbers = finite_array(
        name,
        matched(
            name, given=labelled(name, values), axis=0, other_name="problems", other=parts, other_axis=0, subset=True
        ).values,
    )
    if numbers.shape != (len(keys),):
        raise InputError(f"{name} has shape {numbers.shape}, and there are {len(keys)} problems. Give one for each.")
    if numbers.min() < 0:
        raise InputError(f"{name}[{first_index(numbers < 0)}] is negative. Give numbers from 0 up.")
    return numbers
