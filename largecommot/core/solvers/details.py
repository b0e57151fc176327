"""What a solution has beyond its bounds and its two vectors. An application may supply a subclass."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from scipy import sparse

from largecommot.base.stored import stored
from largecommot.core.distortions.geometry import Geometry
from largecommot.core.distortions.merging import Atoms, merged_outputs
from largecommot.core.solvers.channel import build_channel
from largecommot.core.solvers.gradient import centred
from largecommot.core.solvers.plots import draw_bounds, draw_marginal
from largecommot.core.sources.cautions import Caution, find_cautions

if TYPE_CHECKING:
    from largecommot.core.solvers.vectors import Vectors


@stored("details")
@dataclass(frozen=True, eq=False, kw_only=True)
class Details:
    """These are the details of a plain problem, whose channel follows from the marginal and the slope.

    listed: a channel that does not, such as one from a file that lacks its distortion.
    grid_slope: the slope of the vectors, where they belong to a fixed grid and the bounds to its source.
    kept_cautions: those that were found before the solution left the problem on which it was solved.
    """

    listed: sparse.csr_array | None = None
    grid_slope: float | None = None
    kept_cautions: list[Caution] | None = None

    def figures(self, name: str) -> np.ndarray:
        """Return an attribute of `Solution` that only some kinds of problem fill."""
        return np.zeros(0)

    def with_figures_of(self, other: Details) -> Self:
        """Return the details of these vectors, with the figures of another solution of the same question."""
        return self

    def kernel(self, solution: Vectors) -> tuple[Geometry, float]:
        """Return the distortion and the slope from which the channel is built."""
        return solution.problem.geometry, solution.slope if self.grid_slope is None else self.grid_slope

    def channel(self, solution: Vectors, rows: np.ndarray) -> sparse.csr_array:
        if self.listed is not None and not solution._builds_channels:
            return self.listed[rows]
        geometry, slope = self.kernel(solution)
        return build_channel(geometry, solution.marginal, slope, rows)

    def atoms(self, solution: Vectors) -> Atoms:
        geometry, slope = self.kernel(solution)
        return merged_outputs(geometry, solution.marginal, slope, max(solution.gap, 1e-12))

    def dispersion(self, solution: Vectors) -> float:
        weights = solution.problem.weights
        return float(weights @ centred(solution.log_phi, weights) ** 2)

    def cautions(self, solution: Vectors) -> list[Caution]:
        return find_cautions(solution.problem, [(solution.distortion, solution.upper)])

    def columns(self, unit: str) -> dict[str, np.ndarray]:
        """Return those that end the solution's row."""
        return {}

    def draw(self, solution: Vectors, ax: Any, row: dict[str, Any], unit: str, title: str) -> None:
        if solution._no_channel:
            draw_bounds(ax, row, unit, title)
        else:
            draw_marginal(ax, solution.problem, solution.marginal, title)

    def content(self) -> dict[str, Any]:
        """Return what the solution's file adds. `Question.details_from` reads it."""
        return {}
