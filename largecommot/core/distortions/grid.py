"""A product of lines: the distortion is the sum of one term per axis."""

import math
from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np
from scipy import sparse

from largecommot.base.stored import stored
from largecommot.core.distortions.cloud import Cloud
from largecommot.core.distortions.geometry import Geometry, Reduction
from largecommot.core.distortions.line import Line
from largecommot.core.distortions.metrics import NamedMetric
from largecommot.core.distortions.pairs import require_pairs


def grid_points(axes: Sequence[np.ndarray], chosen: np.ndarray | slice = slice(None)) -> np.ndarray:
    """Return the coordinates (n, k) of the chosen cells, numbered in C order."""
    lengths = [len(axis) for axis in axes]
    flat = np.arange(*chosen.indices(math.prod(lengths))) if isinstance(chosen, slice) else chosen
    return np.stack([axis[index] for axis, index in zip(axes, np.unravel_index(flat, lengths), strict=True)], axis=1)


def flat_indices(chosen: Sequence[np.ndarray | slice], lengths: Sequence[int]) -> np.ndarray | slice:
    """Return the C-order numbers of the cells in a product of per-axis choices."""
    if all(isinstance(choice, slice) for choice in chosen):
        return slice(None)
    per_axis = [np.arange(length)[choice] for choice, length in zip(chosen, lengths, strict=True)]
    return np.ravel_multi_index(np.ix_(*per_axis), lengths).ravel()


def outer_sum(terms: Sequence[np.ndarray]) -> np.ndarray:
    return reduce(np.add.outer, terms).ravel()


@stored("grid")
class Grid(Geometry):
    metric: NamedMetric

    def __init__(self, axes: Sequence[Line]) -> None:
        self.axes = tuple(axes)
        self.metric = axes[0].metric
        self.source_shape = tuple(len(axis.x) for axis in axes)
        self.reproduction_shape = tuple(len(axis.y) for axis in axes)

    @property
    def shape(self) -> tuple[int, int]:
        return math.prod(self.source_shape), math.prod(self.reproduction_shape)

    def block(self, rows: np.ndarray | slice) -> np.ndarray:
        chosen = np.arange(*rows.indices(self.shape[0])) if isinstance(rows, slice) else rows
        places = np.unravel_index(chosen, self.source_shape)
        terms = [axis.block(place) for axis, place in zip(self.axes, places, strict=True)]
        return reduce(lambda left, right: (left[:, :, None] + right[:, None]).reshape(len(chosen), -1), terms)

    def strip(self, rows: slice, columns: np.ndarray) -> np.ndarray:
        start, stop, _ = rows.indices(self.shape[0])
        slab = math.prod(self.source_shape[1:])
        slabs = slice(start // slab, -(-stop // slab))
        strips = []
        for places in np.transpose(np.unravel_index(columns, self.reproduction_shape)):
            terms = [axis.column(place) for axis, place in zip(self.axes, places, strict=True)]
            strips.append(outer_sum([terms[0][slabs], *terms[1:]])[start % slab :][: stop - start])
        return np.transpose(strips)

    def select(self, rows: np.ndarray | slice, columns: np.ndarray | slice) -> Cloud:
        x = grid_points([axis.x for axis in self.axes], rows)
        return Cloud(x, grid_points([axis.y for axis in self.axes], columns), self.metric)

    @property
    def dimensions(self) -> int:
        return len(self.axes)

    def source_points(self) -> np.ndarray:
        return grid_points([axis.x for axis in self.axes])

    def reproduction_points(self) -> np.ndarray:
        return grid_points([axis.y for axis in self.axes])

    def rescaled(self, exponent: int) -> "Grid":
        return Grid([axis.rescaled(exponent) for axis in self.axes])

    def _span(self) -> float:
        return sum(axis.span for axis in self.axes)

    def marginals(self, weights: np.ndarray) -> list[np.ndarray]:
        table = weights.reshape(self.source_shape)
        every = set(range(len(self.axes)))
        return [table.sum(axis=tuple(every - {axis})) for axis in range(len(self.axes))]

    def reduced(self, weights: np.ndarray) -> Reduction:
        """Reduce each axis. Cells without weight stay, unless their whole slice is empty."""
        parts = [axis.reduced(mass) for axis, mass in zip(self.axes, self.marginals(weights), strict=True)]
        return Reduction(
            Grid([part.geometry for part in parts if isinstance(part.geometry, Line)]),
            flat_indices([part.rows for part in parts], self.source_shape),
            flat_indices([part.columns for part in parts], self.reproduction_shape),
        )

    def _row_minima(self) -> np.ndarray:
        return outer_sum([axis.row_minima for axis in self.axes])

    def column_costs(self, weights: np.ndarray) -> np.ndarray:
        masses = self.marginals(weights)
        return outer_sum([axis.column_costs(mass) for axis, mass in zip(self.axes, masses, strict=True)])

    def within(self, ceiling: np.ndarray) -> sparse.csr_array:
        return self.select(slice(None), slice(None)).within(ceiling)

    def nearest(self) -> sparse.csr_array:
        patterns = [axis.nearest() for axis in self.axes]
        require_pairs(math.prod(pattern.nnz for pattern in patterns))
        for pattern in patterns:
            pattern.data[:] = 1
        pairs = reduce(lambda left, right: sparse.kron(left, right, format="csr"), patterns)
        pairs.data[:] = np.repeat(self.row_minima, np.diff(pairs.indptr))
        return pairs

    def identity(self) -> list[Any]:
        return [part for axis in self.axes for part in axis.identity()]

    def describe(self) -> str:
        return " x ".join(f"{length:,}" for length in self.source_shape) + " grid"
