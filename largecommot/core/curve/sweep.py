"""Solve many points of R(D), in this process or on a Dask cluster."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from numpy.typing import ArrayLike

from largecommot.base.errors import InputError
from largecommot.base.results import Result
from largecommot.base.storage import PathLike
from largecommot.cluster.cluster import Cluster
from largecommot.cluster.plan import Plan
from largecommot.cluster.reading import Reading
from largecommot.cluster.sweep import Sweep, run_sweep
from largecommot.cluster.task import Task
from largecommot.core.curve.curve import Curve
from largecommot.core.curve.point_solver import PointSolver, curve_picture, worker_bytes
from largecommot.core.curve.targets import AccuracyPlan, listed_targets
from largecommot.core.curve.wishes import Wishes, subject_of
from largecommot.core.solvers.defaults import PROBE_TOL, most_refinements, settled, tell_of_source
from largecommot.core.solvers.options import Options, require_problem
from largecommot.core.solvers.point import Point, Request
from largecommot.core.solvers.solution import Solution
from largecommot.core.solvers.task import SolvingTask
from largecommot.core.sources.problem import Problem, describe_problem

# Each takes about as long as a whole curve under squared error.
_MOST_MAXIMA = 1000


def sweep(
    problem: Problem,
    *,
    distortions: ArrayLike | None = None,
    rates: ArrayLike | None = None,
    slopes: ArrayLike | None = None,
    points: int | None = None,
    accuracy: float | None = None,
    client: Any = None,
    checkpoint: PathLike | None = None,
    progress: bool | str = False,
    distortion_range: Sequence[float] | None = None,
    keep_solutions: bool = False,
    atoms: bool = False,
    limits: Sequence[tuple[Any, float]] | None = None,
    max_errors: ArrayLike | None = None,
    **solve_options: Any,
) -> Any:
    """Compute many points of R(D), in this process or on a Dask cluster.

    Give at most one of `distortions`, `rates`, `slopes` and `points`. An exception that ends a sweep early, such as
    KeyboardInterrupt, carries the points so far as its `curve`. Those of the other sweeps carry a `result`.

    Parameters
    ----------
    problem : Problem
        The source and the distortion.
    distortions, rates, slopes : array_like, optional
        The targets, as in `solve`. Rates are in nats.
    points : int, optional
        How many distortions to spread over the range. The default is 25.
    accuracy : float, optional
        Add points until `Curve.bounds` is narrower than this many nats over the whole range.
    client : distributed.Client or Cluster, optional
        Where to run. Without one the sweep runs in this process, and opens no port.
    checkpoint : path_like, optional
        A folder that keeps each finished point, and from which the same call resumes.
    progress : bool or {"nats", "bits"}
        Show progress on standard error, with gaps in nats or in the unit named.
    distortion_range : (float, float), optional
        The range for `points` and `accuracy`. By default it is where the problem stands for its source.
    keep_solutions : bool
        Also return the vectors of the points solved in this call, as `Curve.solutions`.
    atoms : bool
        Also find the atoms of the best reproduction at each point, as `Curve.atoms`. The table then has their number,
        or an empty cell where they are no finite set. A checkpoint keeps them.
    limits : list of (metric or matrix, float), optional
        As in `solve`. They are the same at every point.
    max_errors : array_like, optional
        For a field, in place of all other targets: the rates at which no value errs by more than each of these. They
        take a further pass over its values.
    **solve_options
        Those of `solve`. A point that misses `tol` or fails keeps its row, whatever `strict` says.

    Returns
    -------
    Curve
        Or a `MaxErrorCurve`, for `max_errors`.

    Examples
    --------
    >>> import numpy as np
    >>> import largecommot as lc
    >>> coin = lc.Problem.from_matrix([0.7, 0.3], 1 - np.eye(2))
    >>> lc.sweep(coin, points=4).rate_bits.round(3)
    array([0.881, 0.412, 0.159, 0.   ])
    """
    require_problem(problem)
    problem = problem._with_limits(limits)
    wishes = Wishes.checked(
        distortions=distortions,
        rates=rates,
        slopes=slopes,
        points=points,
        accuracy=accuracy,
        distortion_range=distortion_range,
        keep_solutions=keep_solutions,
        atoms=atoms,
        **solve_options,
    )
    if max_errors is not None:
        if limits or atoms or any(own is not None for own in (wishes.listed, points, accuracy, distortion_range)):
            raise InputError("max_errors (--max-errors) takes the place of all other targets. Give it alone.")
        return _within(problem, max_errors, Reading("", client=client, checkpoint=checkpoint, progress=progress))
    requests = wishes.requests_for(problem)
    plan = wishes.plan(requests)
    if checkpoint is not None and most_refinements(problem):
        # A checkpoint of other work is refused before the probes write to it.
        with Sweep(_task(problem, PointSolver(problem, wishes.options_for(problem))), Plan([]), checkpoint):
            pass
    solved, shown = settled(problem, requests, partial(probe, client, checkpoint, progress, wishes.options.device))
    solver = wishes.solver(problem, solved, shown)
    task = _task(problem, solver)

    def finish(solutions: dict[str, Solution]) -> Curve:
        return wishes.curve(problem, shown, solver, plan.rows(), solutions)

    try:
        curve = run_sweep(task, plan, finish, client=client, checkpoint=checkpoint, progress=progress)
    except BaseException as error:
        vars(error)["curve"] = vars(error)["result"] if "result" in vars(error) else finish({})
        raise
    tell_of_source(problem)
    if isinstance(plan, AccuracyPlan) and plan.widest >= plan.accuracy:
        warnings.warn(f"The band is {plan.widest:.2g} nats wide, which misses the accuracy.", stacklevel=2)
    return curve


def _within(problem: Problem, given: ArrayLike, reading: Reading) -> Result:
    max_errors = listed_targets("max_errors", given)
    if not all(error >= 0 for error in max_errors) or not 0 < len(max_errors) <= _MOST_MAXIMA:
        raise InputError(f"max_errors (--max-errors) must be 1 to {_MOST_MAXIMA:,} numbers, each 0 or more.")
    found = problem.question.within(problem, max_errors, reading) if problem.question else None
    if found is None:
        raise InputError(
            "max_errors (--max-errors) is for a field, and this problem is none. For independent samples, build the "
            "problem with one max_error and solve it at slope 0, as `largecommot solve --max-error` does."
        )
    return found


def _task(problem: Problem, solver: PointSolver) -> Task:
    """Workers get the task, and need only what `solver` holds."""
    solved = solver.problem
    about = subject_of(problem, solved) if solved is not problem else None
    on_grid = problem.on_grid()
    return SolvingTask(
        kind="curve",
        label="solve",
        compute=solver,
        row=Point,
        subject=partial(describe_problem, solved) if about is None else about.copy,
        options=solver.options.stored(),
        sketch=on_grid._sketch,
        picture=curve_picture,
        resumes=solver.takes_over,
        advice=partial(_former_default, "" if on_grid is problem else on_grid.description),
        device=solver.options.device,
        in_runs=True,
        worker_bytes=worker_bytes(solved),
    )


def _former_default(description: str, stored: dict[str, Any]) -> str:
    return "It resumes under --grid (grid=True)." if stored["description"] == description else ""


def probe(
    client: Any, checkpoint: PathLike | None, progress: bool | str, device: str, grid: Problem, request: Request
) -> Point:
    """A sweep of one point, so that it runs where the curve will, and a resumed job does not solve it again."""
    # One solve gains nothing from workers on this machine.
    client = None if isinstance(client, Cluster) and client._starts_late(device) else client
    folder = None if checkpoint is None else Path(checkpoint, "grids", str(grid.shape[0]))
    task = replace(_task(grid, PointSolver(grid, Options(tol=PROBE_TOL, device=device))), plural="trials of a grid")
    plan = Plan([request])
    run_sweep(task, plan, lambda _: None, client=client, checkpoint=folder, progress=progress)
    return plan.rows()[0]
