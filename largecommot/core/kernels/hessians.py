"""Cholesky factors of Newton systems."""

import contextlib
from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.lib.stride_tricks import as_strided
from scipy.linalg import lapack

from largecommot.base.backend import Array, array_module

Solver = Callable[[np.ndarray], np.ndarray]

# Entries of B below this are dropped: their products would be denormal.
NEGLIGIBLE = 1e-140
# Near-duplicate columns make the matrix singular to rounding. The least ridge that factors it is used.
_RIDGES = (1e-14, 1e-12, 1e-9, 1e-6)
# From this size on, a dense matrix that is on a GPU is factored there. It is an estimate, not a measurement.
DEVICE_SIZE = 512


class SymmetricMatrix:
    """A matrix that is zero from `band` places off the diagonal, stored as a band where that saves work."""

    def __init__(self, size: int, band: int) -> None:
        self.banded = 3 * band < size
        if self.banded:
            storage = np.zeros((size, 2 * band - 1))
            step = storage.itemsize
            # Indexed like a dense matrix, and valid inside the band.
            self.entries = as_strided(storage.ravel()[band - 1 :], (size, size), ((2 * band - 2) * step, step))
            self._lower = storage[:, band - 1 :].T
        else:
            self.entries = np.zeros((size, size))

    @staticmethod
    def bytes_needed(size: int, band: int) -> float:
        return 24.0 * size * min(band, size)

    def factor(self, diagonal: np.ndarray) -> Solver:
        """Return a solver for this matrix plus diag(diagonal)."""
        return cholesky(self._lower if self.banded else self.entries.T, diagonal, self.banded)


def cholesky(lower: np.ndarray, diagonal: np.ndarray, banded: bool) -> Solver:
    """Return a solver for a matrix plus diag(diagonal). `lower` is the matrix, or its band as LAPACK stores it."""
    own = lower[0] if banded else np.einsum("ii->i", lower)
    total = own + diagonal
    for ridge in _RIDGES:
        own[:] = total * (1 + ridge)
        factor, failed = lapack.dpbtrf(lower, lower=1) if banded else lapack.dpotrf(lower, lower=1, clean=0)
        if not failed:
            solve = lapack.dpbtrs if banded else lapack.dpotrs
            return lambda right: solve(factor, right, lower=1)[0]
    raise np.linalg.LinAlgError("the Newton system is not positive definite")


def cholesky_on_device(matrix: Array, diagonal: Array) -> Callable[[Array], Array]:
    """As `cholesky`, for a dense matrix on a GPU. It overwrites the matrix's diagonal."""
    import cupyx
    from cupyx.scipy.linalg import solve_triangular

    def solve(factor: Array, right: Array) -> Array:
        return solve_triangular(factor, solve_triangular(factor, right, lower=True), trans="T", lower=True)

    xp = array_module(matrix)
    places = xp.arange(len(matrix))
    total = matrix[places, places] + diagonal
    for ridge in _RIDGES:
        matrix[places, places] = total * (1 + ridge)
        # Without that state, CuPy would return a failed factor in silence.
        with contextlib.suppress(np.linalg.LinAlgError), cupyx.errstate(linalg="raise"):
            return partial(solve, xp.linalg.cholesky(matrix))
    raise np.linalg.LinAlgError("the Newton system is not positive definite")
