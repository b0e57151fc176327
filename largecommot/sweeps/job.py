"""Solve a sweep's points, one at a time, in whichever process holds the problem."""

from dataclasses import dataclass, field, replace

from largecommot.base.errors import LargecommotError
from largecommot.curves.point import Point, Request
from largecommot.problems.problem import Problem
from largecommot.solvers.options import Options
from largecommot.solvers.solution import Solution
from largecommot.solvers.solve import explain_miss, solve_target


@dataclass
class Job:
    problem: Problem
    options: Options
    keep_solutions: bool = False
    _last: Solution | None = field(default=None, init=False)

    def solve(self, request: Request) -> tuple[Point, Solution | None]:
        """Never raises for the point's own sake: a failure becomes its row."""
        options = self.options if self._last is None else replace(self.options, start=self._last)
        try:
            solution = solve_target(self.problem, *request, options)
        except Exception as error:
            cause = str(error) if isinstance(error, LargecommotError) else f"{type(error).__name__}: {error}"
            return Point.failed(request, cause), None
        self._last = solution if solution.converged else None
        point = Point.solved(request, solution, "" if solution.converged else explain_miss(solution))
        return point, solution if self.keep_solutions else None
