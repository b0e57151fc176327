"""The question of a source that has no proof of its own. It is answered on a grid that is refined for the target."""

import dataclasses
from collections.abc import Callable
from functools import cached_property
from typing import Any

from largecommot.problems.discretise import Refinement, Tabulation
from largecommot.problems.question import Question


@dataclasses.dataclass(eq=False)
class Refined(Question):
    """`first` is the plain problem of the first grid, and `build` makes that of a finer one.

    A solution's problem also has the `cells` on which its bounds were found. A file keeps only that number.
    """

    first: Any
    refinement: Refinement | None = None
    build: Callable[[Tabulation], Any] | None = None
    cells: int | None = None

    kind = "refined"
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
        assert self.refinement is not None and self.build is not None
        return self.build(self.refinement.tabulated(self.refinement.factors[times - 1], self.first.origin))

    def identity(self) -> list[Any]:
        return [] if self.refinement is None else self.refinement.identity()

    def content(self) -> dict[str, Any]:
        return {"cells": self.cells}


def grid_words(cells: int) -> str:
    return f"on a grid of {cells:,} cells"
