"""The kernel between merged letters and the outputs in use. It gives Newton's step a Hessian, and proves nothing."""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from largecommot.base.resources import fits_in_memory
from largecommot.base.threads import threaded_map
from largecommot.geometry.pairs import csr_from_counts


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
_NEGLIGIBLE = 1e-11
# No entry of the kernel is below exp(-_DEPTH), so that none of their products is a subnormal number.
_DEPTH = 50.0
# What an entry of a tile or of its Hessian takes, with temporaries.
_BYTES_PER_ENTRY = 40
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
        entries = distortion * -slope
        np.exp(entries, out=entries)

        def moments() -> tuple[np.ndarray, np.ndarray]:
            first = entries * distortion
            return first, first * distortion

        return cls(rows, columns, entries, moments)


class RoughKernel:
    """It has `width` columns, and each of its rows is in one of the pieces."""

    def __init__(self, weights: np.ndarray, width: int, pieces: Iterable[Piece]) -> None:
        self.weights = weights
        self.width = width
        self._pieces = list(pieces)

    def apply(self, masses: np.ndarray) -> np.ndarray:
        sums = np.empty(len(self.weights))
        for piece in self._pieces:
            sums[piece.rows] = piece.entries @ masses[piece.columns]
        return sums

    def apply_adjoint(self, values: np.ndarray) -> np.ndarray:
        sums = np.zeros(self.width)
        for piece in self._pieces:
            sums[piece.columns] += values[piece.rows] @ piece.entries
        return sums

    def curvature(self, masses: np.ndarray, partition: np.ndarray, with_slope: bool) -> Curvature:
        dual = self.weights / partition
        roots = np.sqrt(self.weights) / partition

        def terms(piece: Piece) -> tuple[np.ndarray, np.ndarray | float, float]:
            scaled = piece.entries * roots[piece.rows, None]
            gram = scaled.T @ scaled
            if not with_slope:
                return gram, 0.0, 0.0
            own = masses[piece.columns]
            first, second = piece.moments()
            means = first @ own / partition[piece.rows]
            coupling = dual[piece.rows] @ first - (dual[piece.rows] * means) @ piece.entries
            return gram, coupling, dual[piece.rows] @ (second @ own) - self.weights[piece.rows] @ means**2

        grams, couplings, variances = zip(*threaded_map(terms, self._pieces), strict=True)
        diagonal = np.zeros(self.width)
        coupling = np.zeros(self.width)
        for piece, gram, own in zip(self._pieces, grams, couplings, strict=True):
            diagonal[piece.columns] += gram.diagonal()
            coupling[piece.columns] += own
        scales = np.maximum(diagonal, 1e-100) ** -0.5
        return Curvature(self._assembled(grams, scales), scales, coupling, max(float(sum(variances)), 0.0))

    def _assembled(self, grams: Sequence[np.ndarray], scales: np.ndarray) -> sparse.csr_array:
        """Stack the rows of the tiles' own Hessians. A sparse product then adds up those of each column."""

        def kept_entries(index: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            columns = self._pieces[index].columns.astype(np.int32)
            gram = grams[index]
            gram *= scales[columns]
            gram *= scales[columns, None]
            kept = gram > _NEGLIGIBLE
            return kept.sum(axis=1), np.broadcast_to(columns, gram.shape)[kept], gram[kept]

        counts, columns, values = map(np.concatenate, zip(*threaded_map(kept_entries, range(len(grams))), strict=True))
        stacked = csr_from_counts(counts, columns, values, self.width)
        owners = np.concatenate([piece.columns for piece in self._pieces])
        order = np.argsort(owners, kind="stable")
        adder = csr_from_counts(np.bincount(owners, minlength=self.width), order, np.ones(len(order)), len(order))
        return adder @ stacked


def affordable(shapes: Sequence[tuple[int, int]], most_products: float = _MOST_PRODUCTS) -> bool:
    """Say whether tiles of these shapes, and their Hessians, take no more than some seconds and the memory at hand."""
    entries = sum((rows + columns) * columns for rows, columns in shapes)
    products = sum(rows * columns**2 for rows, columns in shapes)
    return products <= min(most_products, _MOST_PRODUCTS) and fits_in_memory(_BYTES_PER_ENTRY * entries)
