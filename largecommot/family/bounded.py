"""What the family's results share."""

from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
from scipy import sparse

from largecommot.base.checks import finite_array, real_array
from largecommot.base.errors import ConvergenceError, InputError
from largecommot.base.results import Frozen
from largecommot.solvers.solution import CONVERGED, ITERATION_LIMIT

BEST_FOUND = "best_found"


@dataclass(frozen=True, eq=False, repr=False)
class Bounded(Frozen):
    lower: float
    upper: float
    tol: float
    status: str
    iterations: int

    @property
    def gap(self) -> float:
        """`upper - lower`, in nats."""
        return self.upper - self.lower

    @property
    def converged(self) -> bool:
        """Whether the gap is within `tol`."""
        return self.status == CONVERGED

    @property
    def reason(self) -> str:
        """Why the tolerance was missed, if it was."""
        if self.status in (CONVERGED, BEST_FOUND):
            return ""
        remedy = "Raise max_iter or tol." if self.status == ITERATION_LIMIT else "The method stalled. Raise tol."
        return f"The gap is {self.gap:.1e} nats after {self.iterations} iterations, and tol is {self.tol:.1e}. {remedy}"

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.lower:.9g} to {self.upper:.9g} nats, {self.status})"


Result = TypeVar("Result", bound=Bounded)


def delivered(result: Result, strict: bool) -> Result:
    if strict and result.reason:
        raise ConvergenceError(result.reason, result)
    return result


def nonnegative_matrix(name: str, given: Any) -> Any:
    """Return a float64 copy, dense or CSR without stored zeros. Negative entries of the size of rounding become 0."""
    matrix: Any = (
        sparse.csr_array(given, copy=True) if sparse.issparse(given) and given.ndim == 2 else finite_array(name, given)
    )
    if matrix.ndim != 2 or 0 in matrix.shape:
        raise InputError(f"{name} has shape {matrix.shape}. Give a matrix.")
    if sparse.issparse(matrix):
        matrix.data = real_array(name, matrix.data) if matrix.nnz else np.zeros(0)
        matrix.sum_duplicates()
    values = matrix.data if sparse.issparse(matrix) else matrix.reshape(-1)
    bad = ~np.isfinite(values) | (values < -1e-12 * values.max(initial=0))
    if bad.any():
        at = int(bad.argmax())
        place = [each[at] for each in matrix.tocoo().coords] if sparse.issparse(matrix) else divmod(at, matrix.shape[1])
        cause = f"negative ({values[at]:g})" if values[at] < 0 else "NaN or infinite"
        raise InputError(f"{name}[{place[0]}, {place[1]}] is {cause}. Give probabilities.")
    np.maximum(values, 0, out=values)
    if sparse.issparse(matrix):
        matrix.eliminate_zeros()
    return matrix


def step_to_boundary(*pairs: tuple[np.ndarray, np.ndarray]) -> float:
    """Return how far along their changes all these positive values stay positive."""
    fastest = max(float(np.max(-change / value, initial=0)) for value, change in pairs)
    return 1 / fastest if fastest > 1e-3 else 1e3
