"""Independent problems that share one budget. Both ends know which part a sample belongs to."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from largecommot.base.checks import finite_array, first_index
from largecommot.base.errors import InputError
from largecommot.base.labels import Labelled, labelled, matched
from largecommot.geometry.joined import Joined
from largecommot.problems.discretise import Origin
from largecommot.problems.question import Makings, Question


class Parts(Question):
    """The letters and the outputs are those of all parts, in order. `shares` sum to 1."""

    kind = "parts"

    def __init__(
        self, problems: Sequence[Any], names: Sequence[Any], shares: np.ndarray, importance: np.ndarray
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
        scopes = [problem.question.about().get("scope") for problem in self.problems if problem.question]
        return {"scope": next(filter(None, scopes))} if any(scopes) else {}

    def identity(self) -> list[Any]:
        return [self.shares, *(problem.fingerprint for problem in self.problems)]

    def sketch(self) -> list[float]:
        return [number for problem in self.problems for number in problem._sketch() or ()]

    def content(self) -> dict[str, Any]:
        parts = [problem._content() for problem in self.problems]
        return {"problems": parts, "names": self.names, "shares": self.shares, "importance": self.importance}

    def makings(self) -> Makings:
        weights = np.concatenate([share * own.weights for share, own in zip(self.shares, self.problems, strict=True)])
        return Makings(weights, Joined([own.geometry for own in self.problems], self.importance), Origin(), self)


def checked_parts(problems: Any, sizes: Any, importance: Any, problem_class: type) -> Parts:
    if not isinstance(problems, Iterable) or isinstance(problems, str):
        raise InputError(f"problems is a {type(problems).__name__}. Give a sequence or a mapping of problems.")
    named = dict(problems.items()) if hasattr(problems, "items") else dict(enumerate(problems))
    if not named:
        raise InputError("problems is empty. Give at least one.")
    for name, problem in named.items():
        if not isinstance(problem, problem_class):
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
