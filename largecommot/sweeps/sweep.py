"""Solve many points of R(D), in this process or on a Dask cluster."""

import contextlib
import math
import warnings
from collections.abc import Callable, Iterator, Sequence, Set
from dataclasses import fields, replace
from typing import Any

from numpy.typing import ArrayLike

from largecommot.base.checks import positive_number, real_array, whole_number
from largecommot.base.errors import InputError
from largecommot.base.storage import PathLike
from largecommot.curves.curve import Curve, describe_problem
from largecommot.curves.point import Point, Request
from largecommot.problems.cautions import find_cautions
from largecommot.problems.problem import Problem
from largecommot.solvers.choose import choose_device, default_tolerance
from largecommot.solvers.options import Options, require_problem
from largecommot.solvers.solution import FAILED, Solution
from largecommot.solvers.solve import TARGETS, checked_target, solve_target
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
    targets = {"distortions": distortions, "rates": rates, "slopes": slopes, "points": points, "accuracy": accuracy}
    with Sweep(
        problem,
        checkpoint=checkpoint,
        distortion_range=distortion_range,
        keep_solutions=keep_solutions,
        **targets,
        **solve_options,
    ) as prepared:
        try:
            prepared.run(client, progress=progress)
        except BaseException as error:
            vars(error)["curve"] = prepared.curve()
            raise
        return prepared.curve()


class Sweep:
    """The arguments of `sweep`, checked, and its checkpoint, opened, before any cluster has to be started."""

    def __init__(self, problem: Problem, **arguments: Any) -> None:
        require_problem(problem)
        listed = {kind: arguments.pop(f"{kind}s", None) for kind in TARGETS}
        points, limits = arguments.pop("points", None), arguments.pop("distortion_range", None)
        accuracy, checkpoint = arguments.pop("accuracy", None), arguments.pop("checkpoint", None)
        keep_solutions = arguments.pop("keep_solutions", False)
        options = _checked_options(arguments)
        if accuracy is not None:
            accuracy = positive_number("accuracy", accuracy)
            options = _tight_enough(problem, options, accuracy)
        requests = _requests(problem, listed, points, _DEFAULT_POINTS if accuracy is None else _FIRST_POINTS, limits)
        self.job, self.described = Job(problem, options, keep_solutions), describe_problem(problem)
        settings = {"method": options.method, "tol": options.tol, "max_iter": options.max_iter}
        self.options = settings | {"device": options.device, "accuracy": accuracy}
        self.solutions: dict[str, Solution] = {}
        self._held = contextlib.ExitStack()
        self._store: Callable[[Point], None] | None = None
        stored: list[Point] = []
        if checkpoint is not None:
            from largecommot.sweeps.checkpoint import open_checkpoint

            stored, self._store = self._held.enter_context(open_checkpoint(checkpoint, self.described, settings))
        self.plan = Plan(requests, stored) if accuracy is None else AccuracyPlan(requests, accuracy, stored)

    def __enter__(self) -> "Sweep":
        return self

    def __exit__(self, *error: object) -> None:
        self._held.close()

    def run(self, client: Any, *, progress: bool) -> None:
        from largecommot.base.display import Display

        plan, resumed = self.plan, len(self.plan.points)
        with Display(progress) as display:

            def show() -> None:
                done, total = len(plan.points), len(plan.points) + plan.left
                text = f"{done} of {'about ' * (isinstance(plan, AccuracyPlan) and done < total)}{total} points done"
                display.show(text + f" ({resumed} from the checkpoint)" * bool(resumed), done, total)

            def finish(point: Point, solution: Solution | None) -> None:
                self._record(point, solution)
                show()

            show()
            if client is not None:
                from largecommot.sweeps.dispatch import Dispatcher

                Dispatcher(client, plan, finish, self.described["description"]).run(self.job)
            elif plan.left:
                # A device that cannot be used is one error, not a curve of failed points.
                choose_device(self.job.problem, self.job.options.device)
                while (request := plan.take()) is not None:
                    finish(*self.job.solve(request))
        if isinstance(plan, AccuracyPlan) and plan.widest >= plan.accuracy:
            warnings.warn(f"The band is {plan.widest:.2g} nats wide, which misses the accuracy.", stacklevel=3)

    def _record(self, point: Point, solution: Solution | None) -> None:
        self.plan.record(point)
        if solution is not None:
            self.solutions[point.request.key] = replace(solution, problem=self.job.problem)
        # A failure may be the machine's, so the next run tries it again.
        if self._store is not None and point.status != FAILED:
            self._store(point)

    def curve(self) -> Curve:
        rows = self.plan.rows()
        least = min((point.distortion for point in rows if point.status != FAILED), default=math.inf)
        solutions = self.solutions if self.job.keep_solutions else None
        return Curve(rows, self.described, self.options, find_cautions(self.job.problem, least), solutions)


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
        numbers = real_array(f"{kind}s", list(values) if isinstance(values, Iterator | Set) else values)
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
        raise InputError(
            f"A sweep has at most {MOST_POINTS:,} points, not {count:,}. Ask for fewer, or for an accuracy."
        )
