"""What the family's solvers share."""

from typing import Any

import numpy as np
from scipy import sparse

from largecommot.base.checks import finite_array, real_array
from largecommot.base.errors import InputError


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
