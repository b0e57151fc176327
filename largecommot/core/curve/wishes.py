"""What a sweep was asked for, checked once, and what follows for a problem: its requests, its plan and its curve."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

from largecommot.base.bounds import FAILED
from largecommot.base.checks import positive_number
from largecommot.base.errors import InputError
from largecommot.cluster.plan import Plan
from largecommot.core.curve.curve import Curve
from largecommot.core.curve.point_solver import PointSolver
from largecommot.core.curve.targets import AccuracyPlan, listed_targets, point_count, spread_distortions
from largecommot.core.solvers.defaults import meant, most_refinements
from largecommot.core.solvers.options import Options
from largecommot.core.solvers.plain import checked_target
from largecommot.core.solvers.point import Point, Request
from largecommot.core.solvers.solution import Solution
from largecommot.core.solvers.solve import default_tol
from largecommot.core.sources.cautions import find_cautions
from largecommot.core.sources.grid_effect import grid_effect
from largecommot.core.sources.problem import Problem, describe_problem

# Enough for a smooth plot.
_DEFAULT_POINTS = 25
# An accuracy starts from so many, which keeps a few workers busy from the start.
_FIRST_POINTS = 9
# The band narrows with the square of the number of points, so this already needs tens of thousands.
_FINEST_ACCURACY = 1e-8
_FEWER = "Ask for fewer, or for an accuracy."


@dataclass(frozen=True)
class Wishes:
    """Without `listed` requests, `count` distortions are spread over `ends`, or over the default range."""

    listed: list[Request] | None
    count: int
    ends: Sequence[float] | None
    accuracy: float | None
    options: Options
    keep_solutions: bool
    atoms: bool

    @classmethod
    def checked(
        cls,
        *,
        distortions: Any = None,
        rates: Any = None,
        slopes: Any = None,
        points: int | None = None,
        accuracy: float | None = None,
        distortion_range: Sequence[float] | None = None,
        keep_solutions: bool = False,
        atoms: bool = False,
        **solve_options: Any,
    ) -> "Wishes":
        """Take the keywords of `sweep`."""
        options = _checked_options(solve_options)
        if accuracy is not None:
            accuracy = _checked_accuracy(accuracy, options)
        targets = {"distortion": distortions, "rate": rates, "slope": slopes}
        given = {kind: values for kind, values in targets.items() if values is not None}
        if len(given) + (points is not None or distortion_range is not None) > 1:
            raise InputError("Give only one of distortions, rates, slopes, and points with their range.")
        listed = None
        for kind, values in given.items():
            listed = [
                Request(kind, checked_target(kind, value)) for value in listed_targets(f"{kind}s", values, _FEWER)
            ]
        count = point_count(points, _DEFAULT_POINTS if accuracy is None else _FIRST_POINTS, _FEWER)
        return cls(
            listed, count if listed is None else len(listed), distortion_range, accuracy, options, keep_solutions, atoms
        )

    def options_for(self, problem: Problem) -> Options:
        """An accuracy may need a narrower gap than the problem's default."""
        options = self.options
        if self.accuracy is None or options.tol is not None:
            return options
        is_tighter = self.accuracy / 4 < default_tol(meant(problem), options.method)
        return (
            replace(options, tol=self.accuracy / 4)
            if is_tighter
            else replace(options, widest_default=self.accuracy / 4)
        )

    def requests_for(self, problem: Problem) -> list[Request]:
        """Neighbours follow each other, so that each can start from the last."""
        question = problem.question
        if self.atoms and question is not None and question.no_channel:
            raise InputError(f"This problem has no atoms. {question.no_channel}")
        if self.listed is not None:
            return sorted(self.listed)
        return [Request("distortion", value) for value in spread_distortions(problem, self.count, self.ends)]

    def plan(self, requests: list[Request]) -> Plan:
        return Plan(requests) if self.accuracy is None else AccuracyPlan(requests, self.accuracy)

    def solver(self, problem: Problem, solved: Problem, shown: Problem) -> PointSolver:
        """`solved` and `shown` are as `settled` returns them."""
        grid = shown.on_grid() if self.keep_solutions and shown is not solved else None
        cells = solved.shape[0] if most_refinements(problem) else 0
        return PointSolver(solved, self.options_for(problem), self.keep_solutions, grid, cells, self.atoms)

    def curve(
        self,
        problem: Problem,
        shown: Problem,
        solver: PointSolver,
        rows: list[Point],
        solutions: Mapping[str, Solution],
    ) -> Curve:
        solved = solver.problem
        done = [row for row in rows if row.status != FAILED]
        kept = {key: replace(solution, problem=solution.problem or shown) for key, solution in solutions.items()}
        about = subject_of(problem, solved)
        if self.atoms and solved.metric == "matrix" and solved.origin.output_labels:
            about["output_labels"] = list(solved.origin.output_labels)
        effect = 0.0 if solver.cells else grid_effect(solved, [(row.distortion, row.slope, row.tol) for row in done])
        curve = Curve(
            points=rows if self.atoms else [replace(row, atoms=None) if row.atoms else row for row in rows],
            problem=about,
            options=solver.options.stored() | {"device": solver.options.device, "accuracy": self.accuracy},
            cautions=find_cautions(solved, [(row.distortion, row.rate) for row in done]),
            grid_effect=effect,
            solutions=kept if self.keep_solutions else None,
        )
        curve.source = solved if solver.cells else problem
        return curve


def subject_of(problem: Problem, solved: Problem) -> dict[str, Any]:
    """Describe what was solved, under the hash of what was asked."""
    return describe_problem(solved) | ({} if solved is problem else {"hash": problem.fingerprint})


def _checked_options(given: dict[str, Any]) -> Options:
    given.pop("strict", None)
    names = [field.name for field in fields(Options) if field.name != "widest_default"]
    for name in given.keys() - names:
        raise InputError(f"sweep has no option {name!r}. It passes these on to solve: {', '.join(names)}.")
    return Options(**given)


def _checked_accuracy(given: float, options: Options) -> float:
    accuracy = positive_number("accuracy", given)
    if accuracy < _FINEST_ACCURACY:
        raise InputError(
            f"An accuracy of {accuracy:g} nats would need tens of thousands of points and a tol near float64's limit. "
            f"Ask for {_FINEST_ACCURACY:g} nats or more."
        )
    if options.tol is not None and options.tol >= accuracy:
        raise InputError(
            f"The accuracy ({accuracy:g} nats) cannot be met: tol lets each point's own bounds be {options.tol:g} "
            "nats apart. Lower tol, or leave it out."
        )
    return accuracy
