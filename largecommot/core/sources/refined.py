"""The question of a source that has no proof of its own. It is answered on a grid that is refined for the target."""

import dataclasses
from functools import cached_property
from typing import Any

from largecommot.core.sources.discretise import Refinement
from largecommot.core.sources.question import Question


@dataclasses.dataclass(eq=False)
class Refined(Question, kind="refined"):
    """`first` is the plain problem of the first grid, and `settings` are the keywords that made it.

    A solution's problem also has the `cells` on which its bounds were found. A file keeps only that number.
    """

    first: Any
    refinement: Refinement | None = None
    settings: dict[str, Any] = dataclasses.field(default_factory=dict)
    cells: int | None = None

    has_grid = True

    @cached_property
    def max_distortion(self) -> float:  # type: ignore[override]
        return float(self.first.max_distortion)

    @property
    def words(self) -> str:
        return "on a grid that is refined for the target" if self.cells is None else grid_words(self.cells)

    @property
    def most_refinements(self) -> int:
        return 0 if self.refinement is None else len(self.refinement.factors)

    def refined(self, times: int) -> Any:
        """Return the plain problem of the grid that was refined so many times, or as often as it can be."""
        times = min(times, self.most_refinements)
        if not times:
            return self.first
        assert self.refinement is not None
        table = self.refinement.tabulated(self.refinement.factors[times - 1], self.first.origin)
        return self.first._on_one_grid(table, **self.settings)

    def meant(self, problem: Any, refinements: int) -> Any:
        grid = self.refined(refinements)
        origin = dataclasses.replace(grid.origin, name=problem.origin.name, **problem.origin.media)
        return dataclasses.replace(grid, origin=origin)

    def shown(self, problem: Any, solved: Any) -> Any:
        return dataclasses.replace(problem, question=dataclasses.replace(self, cells=solved.shape[0]))

    def solve(self, problem: Any, kind: str, value: float, options: Any) -> Any:
        raise AssertionError("A grid is chosen before anything is solved, and its problem is plain.")

    def shannon_bound(self, distortions: Any) -> None:
        return None

    def identity(self) -> list[Any]:
        return [] if self.refinement is None else self.refinement.identity()

    def content(self) -> dict[str, Any]:
        return {"cells": self.cells}

    @classmethod
    def from_content(cls, content: Any, plain: Any) -> "Refined":
        return cls(plain, cells=content["cells"])


def grid_words(cells: int) -> str:
    return f"on a grid of {cells:,} cells"
