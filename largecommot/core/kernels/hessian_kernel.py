"""The kernel between merged letters and the outputs in use. It gives Newton's step a Hessian, and proves nothing."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from largecommot.base.backend import Array
from largecommot.base.resources import fits_in_memory
from largecommot.base.threads import threaded_map
from largecommot.core.distortions.pairs import csr_from_counts


class Curvature(NamedTuple):
    """Second derivatives of the cost -sum p log z.

    hessian: in the masses, scaled by `scales` on both sides to a unit diagonal.
    coupling: how the distortion answers each mass.
    variance: minus how it answers the slope.
    """

    hessian: sparse.csr_array
    scales: np.ndarray
    coupling: np.ndarray
    variance: float


# A scaled entry of the Hessian below this is dropped. The ridge of the quadratic program is larger.
_NEGLIGIBLE = 1e-10
# No entry of the kernel is below exp(-_DEPTH), so that none of their products is a subnormal number.
_DEPTH = 50.0
# What an entry of a tile or of its Hessian takes, with temporaries.
_BYTES_PER_ENTRY = 24
# With fewer pairs than this, threads lose more in waiting for each other than they gain. Empirical: see the benchmark
# suite `cores`.
_THREADED_PAIRS = 4_000_000
# Some seconds of matrix products. Momentum takes hundreds of steps in that time.
_MOST_PRODUCTS = 3e11


class Piece(NamedTuple):
    """A tile of K, whose rows may be scaled. `moments` computes the same tile of K d and of K d d."""

    rows: np.ndarray
    columns: np.ndarray
    entries: np.ndarray
    moments: Callable[[], tuple[np.ndarray, np.ndarray]]

    @classmethod
    def of_distortions(cls, rows: np.ndarray, columns: np.ndarray, distortion: np.ndarray, slope: float) -> "Piece":
        """It overwrites `distortion`."""
        # A row that reaches no output in use takes them all alike. Its own output is about to enter.
        distortion -= np.minimum(distortion.min(axis=1, keepdims=True), 1e300)
        np.minimum(distortion, _DEPTH / slope, out=distortion)
        distortion *= -slope
        entries = np.exp(distortion, out=distortion)

        def moments() -> tuple[np.ndarray, np.ndarray]:
            # Taking the logarithm again halves the memory.
            second = np.log(entries)
            second *= -1 / slope
            first = entries * second
            second *= first
            return first, second

        return cls(rows, columns, entries, moments)


class RoughKernel(ABC):
    """The kernel between letters, which have these `weights`, and the outputs in use.

    Vectors over the outputs are on the host. Those over the letters are where the weights are.
    """

    weights: Array
    # Whether the letters are the problem's own, and not merged.
    is_exact = False

    @abstractmethod
    def apply(self, masses: np.ndarray) -> Array: ...

    @abstractmethod
    def apply_adjoint(self, values: Array) -> np.ndarray: ...

    @abstractmethod
    def curvature(self, masses: np.ndarray, partition: Array, with_slope: bool) -> Curvature: ...


class TiledKernel(RoughKernel):
    """It has `width` columns. Each row is in one of the `tiles` of rows and columns, which `piece` computes."""

    def __init__(
        self,
        weights: np.ndarray,
        width: int,
        tiles: Sequence[tuple[np.ndarray, np.ndarray]],
        piece: Callable[[np.ndarray, np.ndarray], Piece],
    ) -> None:
        self.weights = weights
        self.width = width
        many = sum(len(rows) * len(columns) for rows, columns in tiles) > _THREADED_PAIRS
        self._map: Callable[..., Iterator[Any]] = threaded_map if many else map
        self._pieces: list[Piece] = list(self._map(lambda tile: piece(*tile), tiles))

    def apply(self, masses: np.ndarray) -> np.ndarray:
        sums = np.empty(len(self.weights))
        for piece in self._pieces:
            sums[piece.rows] = piece.entries @ masses[piece.columns]
        return sums

    def apply_adjoint(self, values: np.ndarray) -> np.ndarray:
        return self._by_column(values[piece.rows] @ piece.entries for piece in self._pieces)

    def curvature(self, masses: np.ndarray, partition: np.ndarray, with_slope: bool) -> Curvature:
        hessian, scales = self._hessian(np.sqrt(self.weights) / partition)
        dual = self.weights / partition

        def terms(piece: Piece) -> tuple[np.ndarray, float]:
            own = masses[piece.columns]
            first, second = piece.moments()
            means = first @ own / partition[piece.rows]
            coupling = dual[piece.rows] @ first - (dual[piece.rows] * means) @ piece.entries
            return coupling, dual[piece.rows] @ (second @ own) - self.weights[piece.rows] @ means**2

        if not with_slope:
            return Curvature(hessian, scales, np.zeros(self.width), 0.0)
        couplings, variances = zip(*self._map(terms, self._pieces), strict=True)
        return Curvature(hessian, scales, self._by_column(couplings), max(float(sum(variances)), 0.0))

    @cached_property
    def _owners(self) -> np.ndarray:
        return np.concatenate([piece.columns for piece in self._pieces])

    def _by_column(self, terms: Iterable[np.ndarray]) -> np.ndarray:
        return np.bincount(self._owners, np.concatenate(list(terms)), self.width)

    def _hessian(self, roots: np.ndarray) -> tuple[sparse.csr_array, np.ndarray]:
        """Stack the rows of the tiles' own Hessians. A sparse product then adds up those of each column."""
        squares = self._map(lambda piece: roots[piece.rows] ** 2 @ np.square(piece.entries), self._pieces)
        scales = np.maximum(self._by_column(squares), 1e-100) ** -0.5

        def kept_entries(piece: Piece) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            scaled = piece.entries * roots[piece.rows, None]
            scaled *= scales[piece.columns]
            gram = scaled.T @ scaled
            kept = gram > _NEGLIGIBLE
            return kept.sum(axis=1), np.broadcast_to(piece.columns.astype(np.int32), gram.shape)[kept], gram[kept]

        counts, columns, values = map(np.concatenate, zip(*self._map(kept_entries, self._pieces), strict=True))
        order = np.argsort(self._owners, kind="stable")
        adder = csr_from_counts(np.bincount(self._owners, minlength=self.width), order, np.ones(len(order)), len(order))
        return adder @ csr_from_counts(counts, columns, values, self.width), scales


def affordable(shapes: Sequence[tuple[int, int]], most_products: float = _MOST_PRODUCTS) -> bool:
    """Say whether tiles of these shapes, and their Hessians, take no more than some seconds and the memory at hand."""
    entries = sum((rows + columns) * columns for rows, columns in shapes)
    products = sum(rows * columns**2 for rows, columns in shapes)
    return products <= min(most_products, _MOST_PRODUCTS) and fits_in_memory(_BYTES_PER_ENTRY * entries)
