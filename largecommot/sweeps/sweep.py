"""Solve many points of R(D), in this process or on a Dask cluster."""

import contextlib
import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import fields, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from largecommot.cautions import find_cautions
from largecommot.curve import Curve, describe_problem
from largecommot.errors import InputError
from largecommot.point import Point, Request
from largecommot.problems.checks import positive_number, real_array, whole_number
from largecommot.problems.problem import Problem
from largecommot.solution import FAILED, Solution
from largecommot.solvers.choose import choose_device, default_tolerance
from largecommot.solvers.options import Options, require_problem
from largecommot.solvers.solve import TARGETS, checked_target, solve_target
from largecommot.storage import PathLike
from largecommot.sweeps.job import Job
from largecommot.sweeps.plans import MOST_POINTS, AccuracyPlan, Plan, spread_distortions

_DEFAULT_POINTS, _FIRST_POINTS = 25, 9
_FINEST_ACCURACY = 1e-8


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
    progress: bool = False,
    distortion_range: Sequence[float] | None = None,
    keep_solutions: bool = False,
    **solve_options: Any,
) -> Curve:
    """Return the curve at the distortions, rates (nats) or slopes given, or at `points` distortions (default 25).

    accuracy: add points until `Curve.bounds` is narrower than this many nats over the whole range swept.
    distortion_range: (low, high) for `points` and `accuracy`. By default, the range where the problem is useful.
    client: any `distributed.Client`. Without one the sweep runs in this process and opens no port.
    checkpoint: a folder that keeps each finished point, from which the same call resumes.
    keep_solutions: also return the vectors of the points solved in this call, as `Curve.solutions`.
    solve_options: those of `solve`. A point that misses `tol` or fails keeps its row, whatever `strict` says.

    An exception that ends the sweep early, such as KeyboardInterrupt, carries the points so far as `.curve`.
    """
    from largecommot.sweeps.checkpoint import open_checkpoint
    from largecommot.sweeps.progress import Display

    require_problem(problem)
    options = _checked_options(solve_options)
    if client is None:
        choose_device(problem, options.device)
    if accuracy is not None:
        accuracy = positive_number("accuracy", accuracy)
        options = _tight_enough(problem, options, accuracy)
    listed = dict(zip(TARGETS, (distortions, rates, slopes), strict=True))
    default = _DEFAULT_POINTS if accuracy is None else _FIRST_POINTS
    requests = _requests(problem, options, listed, points, default, distortion_range)
    described = describe_problem(problem)
    settings = {"method": options.method, "tol": options.tol, "max_iter": options.max_iter}
    solutions: dict[str, Solution] = {}

    with contextlib.ExitStack() as stack:
        stored: list[Point] = []
        store: Callable[[Point], None] | None = None
        if checkpoint is not None:
            stored, store = stack.enter_context(open_checkpoint(checkpoint, described, settings))
        plan = Plan(requests, stored) if accuracy is None else AccuracyPlan(requests, accuracy, stored)
        display, resumed = stack.enter_context(Display(progress)), len(plan.points)

        def show() -> None:
            done, total = len(plan.points), len(plan.points) + plan.left
            text = f"{done} of {'about ' * (accuracy is not None and done < total)}{total} points done"
            display.show(text + f" ({resumed} from the checkpoint)" * bool(resumed), done, total)

        def finish(point: Point, solution: Solution | None) -> None:
            plan.record(point)
            if solution is not None:
                solutions[point.request.key] = replace(solution, problem=problem)
            # A failure may be the machine's, so the next run tries it again.
            if store is not None and point.status != FAILED:
                store(point)
            show()

        def result() -> Curve:
            rows = plan.rows()
            least = min((point.distortion for point in rows if point.status != FAILED), default=math.inf)
            used = settings | {"device": options.device, "accuracy": accuracy}
            return Curve(rows, described, used, find_cautions(problem, least), solutions if keep_solutions else None)

        try:
            show()
            _run(Job(problem, options, keep_solutions), plan, finish, client, described["description"])
        except BaseException as error:
            vars(error)["curve"] = result()
            raise
    if isinstance(plan, AccuracyPlan) and plan.widest >= plan.accuracy:
        warnings.warn(f"Points that missed leave the band {plan.widest:.2g} nats wide, above the accuracy.", stacklevel=2)
    return result()


def _run(job: Job, plan: Plan, finish: Callable[[Point, Solution | None], None], client: Any, title: str) -> None:
    if client is None:
        while (request := plan.take()) is not None:
            finish(*job.solve(request))
    else:
        from largecommot.sweeps.dispatch import Dispatcher

        Dispatcher(client, plan, finish, title).run(job)


def _checked_options(given: dict[str, Any]) -> Options:
    given.pop("strict", None)
    names = [field.name for field in fields(Options)]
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
        tighter = accuracy / 4 < default_tolerance(problem, options.method)
        return replace(options, tol=accuracy / 4) if tighter else options
    if options.tol >= accuracy:
        raise InputError(
            f"The accuracy ({accuracy:g} nats) cannot be met: tol lets each point's own bounds be {options.tol:g} "
            "nats apart. Lower tol, or leave it out."
        )
    return options


def _requests(
    problem: Problem,
    options: Options,
    listed: dict[str, Any],
    points: int | None,
    default: int,
    limits: Sequence[float] | None,
) -> list[Request]:
    given = {kind: values for kind, values in listed.items() if values is not None}
    if len(given) + (points is not None or limits is not None) > 1:
        raise InputError("Give only one of distortions, rates, slopes, and points with their range.")
    if given:
        ((kind, values),) = given.items()
        numbers = real_array(f"{kind}s", list(values) if np.iterable(values) and np.ndim(values) == 0 else values)
        _require_few(numbers.size)
        return [Request(kind, checked_target(kind, value)) for value in numbers.ravel().tolist()]
    count = default if points is None else whole_number("points", points)
    _require_few(count)

    def flat_from() -> float:
        # Rounded, so that a resumed sweep asks for the same points.
        end = solve_target(problem, "slope", 0.0, Options(device="cpu")).distortion
        return problem.min_distortion + float(f"{end - problem.min_distortion:.6g}")

    return [Request("distortion", value) for value in spread_distortions(problem, count, limits, flat_from)]


def _require_few(count: int) -> None:
    if count > MOST_POINTS:
        raise InputError(f"A sweep has at most {MOST_POINTS:,} points, not {count:,}. Ask for fewer, or for an accuracy.")
