"""Newton's system for the best input among an active set, for the interior-point loop of `primal_dual`.

The Hessian of I(p) is -W diag(1 / q) W'. It is factored densely, or sparsely if that fills in little, and is otherwise
solved by conjugate gradients.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from largecommot.base.resources import require_memory
from largecommot.core.kernels.hessians import cholesky
from largecommot.core.solvers.primal_dual import TO_BOUNDARY, Forecast, PrimalDual, step_to_boundary

# Up to this many inputs even a full factor takes only milliseconds.
_DENSE_INPUTS = 400
# Entries of a sparse factor, about 400 MB, beyond which conjugate gradients are used.
_MOST_FILL = 3e7
# Smaller entries of the factor change no step, and their products would be subnormal and slow.
_NEGLIGIBLE = 1e-30


class _Direction(NamedTuple):
    primal: np.ndarray
    dual: np.ndarray
    reach: float


class CapacityPath(PrimalDual[_Direction]):
    """Maximises I(p) with overrun . p <= 0. `start` is positive, and keeps that strictly.

    `primal` holds p and then the budget's slack, and `dual` their multipliers.
    """

    def __init__(
        self, rows: Any, entropies: np.ndarray, overrun: np.ndarray, start: np.ndarray, barrier: float
    ) -> None:
        self.rows = rows
        self.entropies = entropies
        self.overrun = overrun
        self.primal = np.append(start, -overrun @ start)
        self.dual = barrier / len(self.primal) / self.primal
        self.gap = barrier
        self._factor = _factoriser(rows)
        # The two equations beside the Hessian: p sums to 1, and keeps the budget.
        self._borders = np.stack([np.ones(len(start)), overrun])

    @property
    def input(self) -> np.ndarray:
        return self.primal[:-1]

    @property
    def multiplier(self) -> float:
        return float(self.dual[-1])

    def predictor(self) -> _Direction:
        share = self.input
        dual = self.dual
        output = np.maximum(share @ self.rows, 1e-300)
        gains = -(self.rows @ np.log(output)) - self.entropies - dual[-1] * self.overrun + dual[:-1]
        self._gains = gains - share @ gains
        self._solve = self._factor(output, dual[:-1] / share)
        self._solved = np.stack([self._solve(border) for border in self._borders])
        self._corner = np.linalg.inv(self._borders @ self._solved.T + np.diag([0, self.primal[-1] / dual[-1]]))
        return self._towards(-self.primal * dual)

    def _towards(self, wanted: np.ndarray) -> _Direction:
        """Return the step that changes the products of `primal` and `dual` by this much."""
        primal = self.primal
        dual = self.dual
        free = self._solve(self._gains + wanted[:-1] / self.input)
        multipliers = self._corner @ (self._borders @ free + [0, wanted[-1] / dual[-1]])
        change = np.append(free - multipliers @ self._solved, (wanted[-1] - primal[-1] * multipliers[1]) / dual[-1])
        dual_change = (wanted - dual * change) / primal
        return _Direction(change, dual_change, step_to_boundary((primal, change), (dual, dual_change)))

    def forecast(self, predictor: _Direction) -> Forecast:
        shrink = max(1 - predictor.reach, 0.1) ** 2
        return Forecast(barrier=self.gap, shrink=shrink, error=self.input @ np.abs(self._gains))

    def corrector(self, barrier: float, predictor: _Direction) -> _Direction:
        # A predictor that is soon blocked says little about the second-order terms of a whole step.
        trust = predictor.reach**2 if predictor.reach < 0.2 else 1.0
        second_order = trust * predictor.primal * predictor.dual
        return self._towards(barrier / len(self.primal) - self.primal * self.dual - second_order)

    def move(self, direction: _Direction) -> None:
        step = min(1.0, TO_BOUNDARY * direction.reach)
        self.primal = self.primal + step * direction.primal
        self.dual = self.dual + step * direction.dual
        self.gap = float(self.primal @ self.dual)


def _factoriser(rows: Any) -> Callable[[np.ndarray, np.ndarray], Callable[[np.ndarray], np.ndarray]]:
    """Return what turns an output q and a diagonal into a solver for W diag(1 / q) W' plus that diagonal."""
    count = rows.shape[0]
    if not sparse.issparse(rows):
        require_memory(24 * count**2, f"Newton's method on {count:,} inputs", "Use fewer inputs, or a sparse matrix.")

        def dense(output: np.ndarray, diagonal: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
            scaled = rows / np.sqrt(output)
            scaled[scaled < _NEGLIGIBLE] = 0
            return cholesky((scaled @ scaled.T).T, diagonal, False)

        return dense
    from scipy.sparse import linalg

    direct = count <= _DENSE_INPUTS or _fill(rows) <= _MOST_FILL

    def scattered(output: np.ndarray, diagonal: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        scaled = sparse.csr_array(rows.multiply(1 / np.sqrt(output)))
        own = np.ravel(scaled.power(2).sum(axis=1))
        if direct:
            matrix = sparse.csc_array(scaled @ scaled.T + sparse.diags_array(diagonal + 1e-14 * own))
            return linalg.splu(matrix, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True}).solve
        system = linalg.LinearOperator((count, count), lambda x: scaled @ (x @ scaled) + diagonal * x, dtype=float)
        return lambda right: linalg.cg(
            system, right, rtol=1e-10, maxiter=3000, M=sparse.diags_array(1 / (own + diagonal))
        )[0]

    return scattered


def _fill(rows: Any) -> float:
    """Return at most how many entries the factor has, in an order that keeps them near the diagonal."""
    from scipy.sparse import csgraph

    pairs = float((np.bincount(rows.indices).astype(float) ** 2).sum())
    if min(pairs, rows.shape[0] ** 2) > _MOST_FILL:
        return pairs
    pattern = sparse.csr_array(rows @ rows.T)
    order = csgraph.reverse_cuthill_mckee(pattern, symmetric_mode=True)
    pattern = pattern[order][:, order]
    return 10 * float((np.arange(len(order)) - np.minimum.reduceat(pattern.indices, pattern.indptr[:-1])).sum())
