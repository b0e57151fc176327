"""What a solution under further limits has: their slopes, and the means that its channel keeps."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from largecommot.applications.constraints.blend import blended
from largecommot.base.stored import stored
from largecommot.base.tables import nats_per
from largecommot.core.distortions.geometry import Geometry
from largecommot.core.solvers.details import Details
from largecommot.core.solvers.vectors import Vectors

if TYPE_CHECKING:
    from largecommot.applications.constraints.question import Limits


@stored("limit-figures")
@dataclass(frozen=True, eq=False)
class LimitDetails(Details):
    """The channel has slopes of its own, the problem's first, fitted so that it keeps every limit."""

    slopes: np.ndarray
    distortions: np.ndarray
    channel_slopes: np.ndarray

    def figures(self, name: str) -> np.ndarray:
        return {"limit_slopes": self.slopes, "limit_distortions": self.distortions}.get(name, super().figures(name))

    def kernel(self, solution: Vectors) -> tuple[Geometry, float]:
        problem = solution.problem
        slopes = self.channel_slopes
        factors = slopes / slopes.max() if slopes.any() else np.eye(len(slopes))[0]
        return blended([problem.geometry, *cast("Limits", problem.question).geometries], factors), float(slopes.max())

    def columns(self, unit: str) -> dict[str, np.ndarray]:
        columns = {}
        for number, (mean, slope) in enumerate(zip(self.distortions, self.slopes, strict=True), 1):
            columns[f"limit_{number}_distortion"] = np.array([mean])
            columns[f"limit_{number}_slope_{unit}"] = np.array([slope / nats_per(unit)])
        return columns

    def content(self) -> dict[str, Any]:
        return {
            "limits": {"slopes": self.slopes, "distortions": self.distortions, "channel_slopes": self.channel_slopes}
        }
