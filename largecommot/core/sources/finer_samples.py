"""What is kept of samples, so that their grid can be refined without reading them again."""

from dataclasses import replace
from typing import Any

import numpy as np

from largecommot.base.stored import stored
from largecommot.core.sources.discretise import Origin, Refinement, Tabulation, require_cells
from largecommot.core.sources.sample_axes import Axis, cells_of


@stored("finer-samples")
class FinerSamples(Refinement):
    """`points` (n, k) and their `masses` are the samples, or else the filled cells of the finest grid."""

    def __init__(self, axes: list[Axis], points: np.ndarray, masses: np.ndarray, factors: list[int]) -> None:
        self.axes = axes
        self.points = points
        self.masses = masses
        self.factors = factors

    def counts_on(self, axes: list[Axis]) -> np.ndarray:
        lengths = [len(axis.letters) for axis in axes]
        size = int(np.prod(lengths))
        require_cells(size)
        return np.bincount(cells_of(self.points, axes), self.masses, size).reshape(lengths)

    def tabulated(self, factor: int, origin: Origin) -> Tabulation:
        axes = [axis.split(factor) for axis in self.axes]
        origin = replace(origin, cell_widths=tuple(axis.width for axis in axes))
        return Tabulation(self.counts_on(axes), [axis.letters for axis in axes], origin)

    def identity(self) -> list[Any]:
        return [self.points, self.masses]
