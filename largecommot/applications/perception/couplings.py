"""The backward channel B[i, j], proportional to p[i] exp(potential[i] - slope d[i, j]), and Newton systems in it.

The unknowns are the potentials and then the slope. J is the derivative of the values, log c, in them.
"""

from abc import ABC, abstractmethod

import numpy as np

from largecommot.applications.perception.certificate import Alphabet
from largecommot.applications.perception.interiors import Interior
from largecommot.base.backend import softmax
from largecommot.core.kernels.hessians import Solver, cholesky

# An entry this far below its column's largest, in logarithms, counts for nothing. Its products would be slow.
_DEPTH = 120.0
# A forbidden pair is put this far down, which is well beyond that.
_FORBIDDEN = 200.0
# A limit on conjugate gradients, after which dense steps take over if they fit. Empirical: see the benchmark suite
# `perception`.
_MOST_PRODUCTS = 1500


class Coupling(ABC):
    """`values` is log c at the point that `move` was last given."""

    weights: np.ndarray
    values: np.ndarray

    @abstractmethod
    def move(self, unknowns: np.ndarray) -> None: ...

    @abstractmethod
    def spread(self, masses: np.ndarray) -> np.ndarray:
        """Return J masses: what each letter sends, and then minus the distortion."""

    @abstractmethod
    def gather(self, change: np.ndarray) -> np.ndarray:
        """Return J' change."""

    @abstractmethod
    def solver(self, interior: Interior, on_slope: float, precision: float) -> Solver:
        """Return a solver for the dual's Hessian, with `on_slope` added for the slope.

        Adding one number to all potentials changes nothing, so the source's outer product is added too.
        """


class DenseCoupling(Coupling):
    def __init__(self, weights: np.ndarray, distortions: np.ndarray) -> None:
        forbidden = distortions == np.inf
        self.weights = weights
        self.distortions = np.where(forbidden, 0, distortions)
        self._forbidden = forbidden if forbidden.any() else None
        self._rows = np.empty((len(weights) + 1, distortions.shape[1]))

    def move(self, unknowns: np.ndarray) -> None:
        backward = np.multiply(self.distortions, -unknowns[-1], out=self._rows[:-1])
        backward += (unknowns[:-1] + np.log(self.weights))[:, None]
        if self._forbidden is not None:
            backward[self._forbidden] = backward.min() - _FORBIDDEN
        self.values = softmax(backward.T, -_DEPTH)[1]
        self._rows[-1] = -np.einsum("ij,ij->j", backward, self.distortions)

    def spread(self, masses: np.ndarray) -> np.ndarray:
        return self._rows @ masses

    def gather(self, change: np.ndarray) -> np.ndarray:
        return change @ self._rows

    def solver(self, interior: Interior, on_slope: float, precision: float) -> Solver:
        marginal = interior.marginal
        weighted = self._rows[:-1] * self.distortions
        matrix = interior.curvature(self._rows, marginal)
        matrix[:-1, :-1] += np.outer(self.weights, self.weights)
        matrix[-1, :-1] = matrix[:-1, -1] = matrix[-1, :-1] - weighted @ marginal
        on_slope += np.einsum("ij,ij->j", weighted, self.distortions) @ marginal
        return cholesky(matrix.T, np.append(self._rows[:-1] @ marginal * (1 + 1e-13), on_slope), False)


class KernelCoupling(Coupling):
    """For a symmetric distortion with too many pairs to store. Its systems are solved by conjugate gradients.

    Unless it is `patient`, it gives up at the first system that they leave unsolved.
    """

    def __init__(self, weights: np.ndarray, letters: Alphabet, patient: bool) -> None:
        self.weights = weights
        self._letters = letters
        self._patient = patient

    def _moments(self, values: np.ndarray, order: int) -> list[np.ndarray]:
        return list(map(self._letters.unsorted, self._kernel.moments(values[self._letters.order], order)))

    def move(self, unknowns: np.ndarray) -> None:
        top = unknowns[:-1].max()
        self._kernel = self._letters.host_kernels(float(unknowns[-1]))
        self._dual = self.weights * np.exp(unknowns[:-1] - top)
        sums, first, second = self._moments(self._dual, 2)
        # Below this a sum is mostly the kernel's error.
        self._sums = np.maximum(sums, self._dual) + 1e-13 * self._dual.max()
        self._means = first / self._sums
        self._squares = second / self._sums
        self.values = top + np.log(self._sums)

    def spread(self, masses: np.ndarray) -> np.ndarray:
        return np.append(self._dual * self._moments(masses / self._sums, 0)[0], -self._means @ masses)

    def gather(self, change: np.ndarray) -> np.ndarray:
        return self._moments(self._dual * change[:-1], 0)[0] / self._sums - change[-1] * self._means

    def solver(self, interior: Interior, on_slope: float, precision: float) -> Solver:
        from scipy.sparse import linalg

        marginal = interior.marginal
        size = len(self.weights) + 1
        sent, mixed = (self._dual * each for each in self._moments(marginal / self._sums, 1))
        diagonal = np.append(np.maximum(sent, 1e-6 * self.weights), self._squares @ marginal + on_slope)

        def product(change: np.ndarray) -> np.ndarray:
            values = self.gather(change)
            response = interior.diagonal * values - interior.border @ (interior.inverse @ (values @ interior.border))
            total = diagonal * change + self.spread(response - marginal * values)
            return total + np.append(
                self.weights * (self.weights @ change[:-1]) - mixed * change[-1], -mixed @ change[:-1]
            )

        scale = 1 / np.sqrt(diagonal)
        system = linalg.LinearOperator((size, size), lambda change: scale * product(scale * change), dtype=float)

        def solve(right: np.ndarray) -> np.ndarray:
            found, unsolved = linalg.cg(system, scale * right, rtol=0, atol=precision, maxiter=_MOST_PRODUCTS)
            if unsolved and not self._patient:
                raise np.linalg.LinAlgError("conjugate gradients do not converge")
            return scale * found

        return solve
