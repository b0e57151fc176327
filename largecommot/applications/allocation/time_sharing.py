"""The channel of parts that share a budget: a mixture of their channels at two slopes."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Self, cast

import numpy as np
from scipy import sparse

from largecommot.applications.allocation.cautions import cautions_of_parts
from largecommot.applications.allocation.joined import Joined
from largecommot.applications.allocation.plots import draw_shares
from largecommot.base.errors import InputError
from largecommot.base.stored import stored
from largecommot.core.distortions.merging import Atoms
from largecommot.core.solvers.channel import build_channel
from largecommot.core.solvers.details import Details
from largecommot.core.solvers.gradient import centred
from largecommot.core.solvers.vectors import Vectors
from largecommot.core.sources.cautions import Caution

if TYPE_CHECKING:
    from largecommot.applications.allocation.question import Parts


@stored("time-sharing")
@dataclass(frozen=True, eq=False)
class TimeSharing(Details):
    """Each part's rate and distortion, and the two rounds that are mixed. Each part's marginal sums to 1."""

    rates: np.ndarray
    distortions: np.ndarray
    portions: np.ndarray
    slopes: np.ndarray
    marginals: np.ndarray

    def figures(self, name: str) -> np.ndarray:
        return {"part_rates": self.rates, "part_distortions": self.distortions}.get(name, super().figures(name))

    def with_figures_of(self, other: Details) -> Self:
        return replace(self, rates=other.figures("part_rates"), distortions=other.figures("part_distortions"))

    def atoms(self, solution: Vectors) -> Atoms:
        raise InputError("Each part has atoms of its own. Solve a part at its entry of `part_distortions`.")

    def dispersion(self, solution: Vectors) -> float:
        """Each part has its fixed share of a block, so only the variance within parts counts."""
        starts = cast(Joined, solution.problem.geometry).starts[1:-1, 0]
        parts = zip(np.split(solution.log_phi, starts), np.split(solution.problem.weights, starts), strict=True)
        return float(sum(own @ centred(logs, own / own.sum()) ** 2 for logs, own in parts if own.any()))

    def cautions(self, solution: Vectors) -> list[Caution]:
        return cautions_of_parts(cast("Parts", solution.problem.question), self.distortions, self.rates)

    def draw(self, solution: Vectors, ax: Any, row: dict[str, Any], unit: str, title: str) -> None:
        draw_shares(ax, cast("Parts", solution.problem.question).names, self.rates, solution.upper, unit, title)

    def content(self) -> dict[str, Any]:
        names = "rates", "distortions", "portions", "slopes", "marginals"
        return {"sharing": {name: getattr(self, name) for name in names}}

    def channel(self, solution: Vectors, rows: np.ndarray) -> sparse.csr_array:
        geometry = cast(Joined, solution.problem.geometry)
        distinct, places = np.unique(rows, return_inverse=True)
        blocks = []
        starts = geometry.starts
        for part, factor, first, end in zip(geometry.parts, geometry.factors, starts, starts[1:], strict=False):
            own = distinct[(distinct >= first[0]) & (distinct < end[0])] - first[0]
            rounds = zip(self.portions, self.slopes, self.marginals[:, first[1] : end[1]], strict=True)
            blocks.append(
                sum(
                    portion * build_channel(part, marginal, slope * factor if factor else 0.0, own)
                    for portion, slope, marginal in rounds
                    if portion
                )
            )
        return sparse.csr_array(sparse.block_diag(blocks, format="csr"))[places]
