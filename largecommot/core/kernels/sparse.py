"""Kernels on the stored pairs of a CSR matrix."""

import itertools
from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import sparse

from largecommot.base.backend import Array
from largecommot.base.resources import require_memory
from largecommot.base.threads import threaded_map
from largecommot.core.distortions.pairs import entry_rows, reduce_rows, with_values
from largecommot.core.kernels.hessians import NEGLIGIBLE, SymmetricMatrix
from largecommot.core.kernels.kernel import Error, Kernel
from largecommot.core.kernels.tiles import gibbs

# From twice this many entries, some milliseconds of work, a product is shared among threads.
_PIECE_ENTRIES = 1 << 21
# Beyond this many operations for a banded factor, a general sparse one is the better bet. That is some seconds.
_BANDED_WORK = 3e10


def bandwidth(pairs: sparse.csr_array) -> int:
    """Return the widest span of columns in any row, which is the band of the Newton system."""
    columns = with_values(pairs, pairs.indices)
    return int((reduce_rows(np.maximum, columns, 0) - reduce_rows(np.minimum, columns, 0)).max()) + 1


class SparsePairs:
    """Shifted distortions in runs of rows, one run to a thread. Calling it with a slope gives a kernel."""

    def __init__(self, distortion: sparse.csr_array, error: Error) -> None:
        self.shape = distortion.shape
        self.error = error
        count = 1 if distortion.nnz < 2 * _PIECE_ENTRIES else 8
        edges = np.linspace(0, self.shape[0], count + 1).astype(int)
        self.rows = [slice(start, stop) for start, stop in itertools.pairwise(edges)]
        self.pieces = [distortion[rows] for rows in self.rows] if count > 1 else [distortion]
        self.largest = float(distortion.data.max())

    @cached_property
    def band(self) -> int:
        return max(bandwidth(piece) for piece in self.pieces if piece.nnz)

    def __call__(self, slope: float) -> "SparseKernel":
        return SparseKernel(self, slope)


class SparseKernel(Kernel):
    def __init__(self, pairs: SparsePairs, slope: float) -> None:
        self.pairs = pairs
        self.shape = pairs.shape
        self.error = pairs.error
        self.pieces = list(
            threaded_map(lambda piece: with_values(piece, gibbs(piece.data, slope, pairs.largest)), pairs.pieces)
        )

    def moments(self, values: Array, order: int, adjoint: bool = False) -> list[Array]:
        def products(index: int) -> list[Array]:
            matrices = [self.pieces[index]]
            for _ in range(order):
                matrices.append(with_values(matrices[0], matrices[-1].data * self.pairs.pieces[index].data))
            return [matrix.T @ values[self.pairs.rows[index]] if adjoint else matrix @ values for matrix in matrices]

        by_order = zip(*threaded_map(products, range(len(self.pieces))), strict=True)
        return [sum(parts[1:], parts[0]) if adjoint else np.concatenate(parts) for parts in by_order]

    def newton_solver(
        self, weights: Array, partition: Array, marginal: Array, slack: Array
    ) -> Callable[[Array], Array]:
        from scipy.sparse.linalg import splu

        kernel = sparse.vstack(self.pieces, format="csr")
        size = self.shape[1]
        band = self.pairs.band
        counts = np.diff(kernel.indptr)
        banded = size * min(band, size / 3) * band < _BANDED_WORK
        fill = min(float(counts @ counts.astype(float)), 2.0 * size * band)
        require_memory(
            40 * fill + SymmetricMatrix.bytes_needed(size, band if banded else 0),
            f"Newton's method on {size:,} outputs",
            "Use method='accelerated'.",
        )
        values = kernel.data * marginal[kernel.indices] * np.repeat(np.sqrt(weights) / partition, counts)
        root = with_values(kernel, values * (values > NEGLIGIBLE))
        product = (root.T @ root).tocsr()
        if banded:
            hessian = SymmetricMatrix(size, band)
            hessian.entries[entry_rows(product), product.indices] = product.data
            return hessian.factor(marginal * slack)
        system = product + sparse.diags_array(marginal * slack + 1e-14 * product.diagonal())
        try:
            return splu(system.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}).solve
        except RuntimeError as error:
            # SuperLU has no exception of its own for a singular matrix.
            raise np.linalg.LinAlgError(str(error)) if "singular" in str(error) else error from None
