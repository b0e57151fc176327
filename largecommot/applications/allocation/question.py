"""Independent problems that share one budget. Both ends know which part a sample belongs to."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from largecommot.applications.allocation.cautions import cautions_of_joint_curve
from largecommot.applications.allocation.joined import Joined
from largecommot.applications.allocation.solve import solve_parts
from largecommot.applications.allocation.time_sharing import TimeSharing
from largecommot.base.checks import finite_array, first_index
from largecommot.base.documents import labels_from_json
from largecommot.base.errors import InputError
from largecommot.base.labels import Labelled, labelled, matched
from largecommot.core.curve.targets import metric_power, spread_distortions
from largecommot.core.solvers.defaults import meant, most_refinements
from largecommot.core.solvers.options import DEFAULT_TOL, Options
from largecommot.core.solvers.solution import Solution
from largecommot.core.sources.cautions import Caution
from largecommot.core.sources.discretise import Origin
from largecommot.core.sources.problem import Problem
from largecommot.core.sources.question import DistortionRange, ProblemData, Question


class Parts(Question, kind="parts"):
    """The letters and the outputs are those of all parts, in order. `shares` sum to 1."""

    def __init__(
        self, problems: Sequence[Problem], names: Sequence[Any], shares: np.ndarray, importance: np.ndarray
    ) -> None:
        self.problems = tuple(problems)
        self.names = tuple(names)
        self.shares = shares
        self.importance = importance
        self.min_distortion: float = self.mean([problem.min_distortion for problem in problems])
        self.max_distortion = self.mean([problem.max_distortion for problem in problems])
        questions = [problem.question for problem in problems if problem.question]
        self.has_grid = bool(questions) and all(question.has_grid and not question.no_channel for question in questions)
        if questions and not self.has_grid:
            self.no_channel = "Some of the parts are no plain problems. Solve each at its `part_distortions`."

    def mean(self, distortions: Sequence[float]) -> float:
        """Return the joint distortion. A part that needs some rate at any distortion makes the end infinite."""
        values = np.where(self.shares > 0, distortions, 0)
        return float((self.shares * self.importance) @ values) if np.isfinite(values).all() else np.inf

    @property
    def words(self) -> str:
        return f"{len(self.problems):,} part{'s' * (len(self.problems) > 1)} under one budget"

    def about(self) -> dict[str, Any]:
        abouts = (problem.question.about() for problem in self.problems if problem.question)
        return next(({"achieved_by": own["achieved_by"]} for own in abouts if "achieved_by" in own), {})

    def solve(self, problem: Problem, kind: str, value: float, options: Options) -> Solution:
        return solve_parts(problem, kind, value, options)

    def shannon_bound(self, distortions: np.ndarray) -> None:
        raise InputError("Parts have no joint Shannon lower bound here. Take that of each part.")

    def default_tol(self, method: str) -> float:
        return max([DEFAULT_TOL, *(part.question.default_tol(method) or 0 for part in self.problems if part.question)])

    def default_range(self, problem: Problem) -> DistortionRange | None:
        if self.max_distortion == np.inf:
            return None
        low = max(self.mean([spread_distortions(part, 2, None)[0] for part in self.problems]), self.min_distortion)
        return DistortionRange(low, self.max_distortion, min(map(metric_power, self.problems)))

    @property
    def most_refinements(self) -> int:
        return max(map(most_refinements, self.problems))

    def meant(self, problem: Problem, refinements: int) -> Problem:
        parts = [meant(part, refinements) for part in self.problems]
        return problem if parts == list(self.problems) else self._with_parts(problem, parts)

    def grid_of(self, problem: Problem) -> Problem:
        return self._with_parts(problem, [part.on_grid() for part in self.problems])

    def _with_parts(self, problem: Problem, parts: Sequence[Problem]) -> Problem:
        return Problem(
            *Parts(parts, self.names, self.shares, self.importance).problem_data()._replace(origin=problem.origin)
        )

    def title(self, name: str, measure: Sequence[str]) -> str:
        return self.words

    def entropy_of(self, problem: Problem) -> float:
        return float(sum(share * part.entropy for share, part in zip(self.shares, self.problems, strict=True) if share))

    def cautions(self, problem: Problem, points: Sequence[tuple[float, float]]) -> list[Caution]:
        return cautions_of_joint_curve(self, points)

    def details_from(self, content: Any) -> TimeSharing:
        figures: dict[str, Any] = {name: np.array(values, float) for name, values in content["sharing"].items()}
        return TimeSharing(**figures)

    def builds_channels(self, problem: Problem) -> bool:
        return True

    def identity(self) -> list[Any]:
        return [self.shares, *(problem.fingerprint for problem in self.problems)]

    def sketch(self) -> list[float]:
        return [number for problem in self.problems for number in problem._sketch() or ()]

    def content(self) -> dict[str, Any]:
        parts = [problem._content() for problem in self.problems]
        return {"problems": parts, "names": self.names, "shares": self.shares, "importance": self.importance}

    @classmethod
    def from_content(cls, content: Any, plain: Problem) -> "Parts":
        parts = [Problem._from_content(part) for part in content["problems"]]
        factors = (np.array(content[name], float) for name in ("shares", "importance"))
        return cls(parts, labels_from_json(content["names"]), *factors)

    def problem_data(self) -> ProblemData:
        weights = np.concatenate([share * own.weights for share, own in zip(self.shares, self.problems, strict=True)])
        return ProblemData(weights, Joined([own.geometry for own in self.problems], self.importance), Origin(), self)


def checked_parts(problems: Any, sizes: Any, importance: Any) -> Parts:
    if not isinstance(problems, Iterable) or isinstance(problems, str):
        raise InputError(f"problems is a {type(problems).__name__}. Give a sequence or a mapping of problems.")
    named = dict(problems.items()) if hasattr(problems, "items") else dict(enumerate(problems))
    if not named:
        raise InputError("problems is empty. Give at least one.")
    for name, problem in named.items():
        if not isinstance(problem, Problem):
            raise InputError(
                f"problems[{name!r}] is a {type(problem).__name__}. Build one with Problem.from_matrix or its siblings."
            )
    names = list(named)
    counts = _per_part("sizes", sizes, names)
    if not counts.any():
        raise InputError("All sizes are 0. Give at least one problem a positive size.")
    shares = counts / counts.max()
    return Parts(list(named.values()), names, shares / shares.sum(), _per_part("importance", importance, names))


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
