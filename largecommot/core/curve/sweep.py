"""Solve many points of R(D), in this process or on a Dask cluster."""

import warnings
from collections.abc import Sequence
from dataclasses import fields, replace
from functools import partial
from pathlib import Path
from typing import Any

from numpy.typing import ArrayLike

from largecommot.base.bounds import FAILED
from largecommot.base.checks import positive_number
from largecommot.base.errors import InputError
from largecommot.base.storage import PathLike
from largecommot.cluster.cluster import Cluster
from largecommot.cluster.plan import Plan
from largecommot.cluster.sweep import Sweep, run_sweep
from largecommot.cluster.task import Task
from largecommot.core.curve.curve import Curve
from largecommot.core.curve.point_solver import PointSolver, curve_picture
from largecommot.core.curve.targets import AccuracyPlan, listed_targets, point_count, spread_distortions
from largecommot.core.solvers.defaults import PROBE_TOL, meant, most_refinements, settled, tell_of_source
from largecommot.core.solvers.options import Options, require_problem
from largecommot.core.solvers.plain import checked_target
from largecommot.core.solvers.point import Point, Request
from largecommot.core.solvers.solution import Solution
from largecommot.core.solvers.solve import default_tol
from largecommot.core.solvers.task import SolvingTask
from largecommot.core.sources.cautions import find_cautions
from largecommot.core.sources.discretise import BYTES_PER_CELL
from largecommot.core.sources.grid_effect import grid_effect
from largecommot.core.sources.problem import Problem, describe_problem

# Enough for a smooth plot.
_DEFAULT_POINTS = 25
# An accuracy starts from so many, which keeps a few workers busy from the start.
_FIRST_POINTS = 9
# The band narrows with the square of the number of points, so this already needs tens of thousands.
_FINEST_ACCURACY = 1e-8
_FEWER = "Ask for fewer, or for an accuracy."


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
    limits: Sequence[tuple[Any, float]] | None = None,
    **solve_options: Any,
) -> Curve:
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
    limits : list of (metric or matrix, float), optional
        As in `solve`. They are the same at every point.
    **solve_options
        Those of `solve`. A point that misses `tol` or fails keeps its row, whatever `strict` says.

    Returns
    -------
    Curve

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
    options = _checked_options(solve_options)
    if accuracy is not None:
        accuracy = positive_number("accuracy", accuracy)
        options = _tight_enough(meant(problem), options, accuracy)
    listed = {"distortion": distortions, "rate": rates, "slope": slopes}
    default = _DEFAULT_POINTS if accuracy is None else _FIRST_POINTS
    # Neighbours follow each other, so that each can start from the last.
    requests = sorted(_requests(problem, listed, points, default, distortion_range))
    plan = Plan(requests) if accuracy is None else AccuracyPlan(requests, accuracy)
    if checkpoint is not None and most_refinements(problem):
        # A checkpoint of other work is refused before the probes write to it.
        with Sweep(_task(problem, PointSolver(problem, options)), Plan([]), checkpoint):
            pass
    solved, shown = settled(problem, requests, partial(_probe, client, checkpoint, progress, options.device))
    grid = shown.on_grid() if keep_solutions and shown is not solved else None
    cells = solved.shape[0] if most_refinements(problem) else 0
    task = _task(problem, PointSolver(solved, options, keep_solutions, grid, cells))

    def finish(solutions: dict[str, Solution]) -> Curve:
        rows = plan.rows()
        done = [row for row in rows if row.status != FAILED]
        solutions = {key: replace(solution, problem=solution.problem or shown) for key, solution in solutions.items()}
        curve = Curve(
            points=rows,
            problem=task.subject(),
            options=task.options | {"device": options.device, "accuracy": accuracy},
            cautions=find_cautions(solved, [(row.distortion, row.rate) for row in done]),
            grid_effect=0.0 if cells else grid_effect(solved, [(row.distortion, row.slope, row.tol) for row in done]),
            solutions=solutions if keep_solutions else None,
        )
        curve.source = solved if cells else problem
        return curve

    try:
        curve = run_sweep(task, plan, finish, client=client, checkpoint=checkpoint, progress=progress)
    except BaseException as error:
        vars(error)["curve"] = vars(error)["result"] if "result" in vars(error) else finish({})
        raise
    tell_of_source(problem)
    if isinstance(plan, AccuracyPlan) and plan.widest >= plan.accuracy:
        warnings.warn(f"The band is {plan.widest:.2g} nats wide, which misses the accuracy.", stacklevel=2)
    return curve


def _task(problem: Problem, solver: PointSolver) -> Task:
    """Workers get the task, and need only what `solver` holds."""
    solved = solver.problem
    about = describe_problem(solved) | {"hash": problem.fingerprint} if solved is not problem else None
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
        resumes=partial(_is_on, solver.cells),
        advice=partial(_former_default, "" if on_grid is problem else on_grid.description),
        device=solver.options.device,
        in_runs=True,
        worker_bytes=2 * BYTES_PER_CELL * ((solved.question and solved.question.solved_cells) or max(solved.shape)),
    )


def _is_on(cells: int, point: Point) -> bool:
    return point.cells == cells


def _former_default(description: str, stored: dict[str, Any]) -> str:
    return "It resumes under --grid (grid=True)." if stored["description"] == description else ""


def _probe(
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


def _checked_options(given: dict[str, Any]) -> Options:
    given.pop("strict", None)
    names = [field.name for field in fields(Options) if field.name != "widest_default"]
    for name in given.keys() - names:
        raise InputError(f"sweep has no option {name!r}. It passes these on to solve: {', '.join(names)}.")
    return Options(**given)


def _tight_enough(problem: Problem, options: Options, accuracy: float) -> Options:
    if accuracy < _FINEST_ACCURACY:
        raise InputError(
            f"An accuracy of {accuracy:g} nats would need tens of thousands of points and a tol near float64's limit. "
            f"Ask for {_FINEST_ACCURACY:g} nats or more."
        )
    if options.tol is None:
        tighter = accuracy / 4 < default_tol(problem, options.method)
        return replace(options, tol=accuracy / 4) if tighter else replace(options, widest_default=accuracy / 4)
    if options.tol >= accuracy:
        raise InputError(
            f"The accuracy ({accuracy:g} nats) cannot be met: tol lets each point's own bounds be {options.tol:g} "
            "nats apart. Lower tol, or leave it out."
        )
    return options


def _requests(
    problem: Problem,
    listed: dict[str, Any],
    points: int | None,
    default: int,
    ends: Sequence[float] | None,
) -> list[Request]:
    given = {kind: values for kind, values in listed.items() if values is not None}
    if len(given) + (points is not None or ends is not None) > 1:
        raise InputError("Give only one of distortions, rates, slopes, and points with their range.")
    if given:
        ((kind, values),) = given.items()
        return [Request(kind, checked_target(kind, value)) for value in listed_targets(f"{kind}s", values, _FEWER)]
    count = point_count(points, default, _FEWER)
    return [Request("distortion", value) for value in spread_distortions(problem, count, ends)]
