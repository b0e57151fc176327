"""Several distortions side by side: each part's letters may use only its own outputs."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from largecommot.base.resources import require_memory
from largecommot.base.stored import stored
from largecommot.core.distortions.geometry import Geometry
from largecommot.core.distortions.matrices import DenseMatrix


def _times(factor: float, distortions: np.ndarray) -> np.ndarray:
    """A forbidden pair stays so, even in a part that counts for nothing."""
    return np.multiply(factor, distortions, out=np.full(distortions.shape, np.inf), where=distortions < np.inf)


@stored("joined")
class Joined(Geometry):
    """`starts` has the first letter and the first output of each part, and last the shape."""

    def __init__(self, parts: Sequence[Geometry], factors: np.ndarray) -> None:
        self.parts = tuple(parts)
        self.factors = factors
        self.starts = np.cumsum([(0, 0), *(part.shape for part in parts)], axis=0)

    @property
    def shape(self) -> tuple[int, int]:
        return int(self.starts[-1, 0]), int(self.starts[-1, 1])

    def block(self, rows: np.ndarray | slice) -> np.ndarray:
        chosen = np.arange(self.shape[0])[rows]
        require_memory(8.0 * len(chosen) * self.shape[1], "The joint distortion of the parts", "Use the parts.")
        block = np.full((len(chosen), self.shape[1]), np.inf)
        for part, factor, first, end in zip(self.parts, self.factors, self.starts, self.starts[1:], strict=False):
            own = (chosen >= first[0]) & (chosen < end[0])
            if own.any():
                block[own, first[1] : end[1]] = _times(factor, part.block(chosen[own] - first[0]))
        return block

    def select(self, rows: np.ndarray | slice, columns: np.ndarray | slice) -> DenseMatrix:
        return DenseMatrix(self.block(rows)[:, columns])

    def _row_minima(self) -> np.ndarray:
        return np.concatenate(
            [_times(factor, part.row_minima) for part, factor in zip(self.parts, self.factors, strict=True)]
        )

    def identity(self) -> list[Any]:
        """The problem's question names the parts."""
        return ["joined", self.factors]

    def describe(self) -> str:
        return "{:,} x {:,} distortion".format(*self.shape)
