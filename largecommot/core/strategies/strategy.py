"""What a geometry offers the solvers. The defaults serve any geometry, as a dense matrix."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from largecommot.base.backend import Array, array_module, entropy, log
from largecommot.core.distortions.geometry import Geometry
from largecommot.core.distortions.pairs import row_blocks
from largecommot.core.kernels.budget import Budget
from largecommot.core.kernels.kernel import Kernel, KernelFactory
from largecommot.core.kernels.tiles import dense_tiling
from largecommot.core.strategies.search import AtomSearch
from largecommot.core.strategies.support_kind import SupportKind

# Up to this many pairs, one dense product beats any strategy. It fits in the processor's cache.
SMALL_PAIRS = 1 << 15
# Up to this many columns, a dense Newton step is cheaper than the rounds of an active set. Empirical: see the benchmark
# suite `baseline`.
FEW_COLUMNS = 400
# A dense factor of so many columns takes about a second.
_MOST_COLUMNS = 4200
# Below this size a product takes less time than launching it on a GPU. It is an estimate, not a measurement.
GPU_CELLS = 200_000
# A search for atoms does its Newton steps on the host. From about so many cells on, the products take longer.
# Measured on a CPU: see the benchmark suite `stages`.
GPU_SEARCH_CELLS = 4_000_000
# As `GPU_CELLS`, for kernels that visit every pair.
GPU_PAIRS = 4_000_000


class Attempt(NamedTuple):
    """What is known when a coarse problem is wanted.

    The last of `level` others left this `gap`, `marginal` and `column_sums`. The last `idle` of them gained nothing.
    With `stalled`, the method did not solve the last one. `apart` is that of the `Run`.
    """

    slope: float
    tol: float
    level: int = 0
    idle: int = 0
    stalled: bool = False
    apart: float = math.inf
    gap: float = 1.0
    marginal: Array | None = None
    column_sums: Array | None = None


def unchanged(marginal: Array) -> Array:
    return marginal


@dataclass(frozen=True)
class CoarseProblem:
    """A smaller problem with nearly the same answer. It proves nothing: the true problem certifies its marginal.

    `restrict` takes a marginal to its columns and `lift` takes one back. `refine` lifts one to start the next solve.
    One that is only a step on the way has a `tol` of its own.
    """

    name: str
    weights: np.ndarray
    strategy: "Strategy"
    restrict: Callable[[Array], Array] = unchanged
    lift: Callable[[Array], Array] = unchanged
    refine: Callable[[Array], Array] | None = None
    tol: float = 0.0


class Strategy:
    """One reduced geometry under one budget. A subclass overrides what it can do better."""

    # Whether BLAS's threads help, whether Newton's steps on an active set belong on the GPU, and whether three
    # products cost far less than the first two moments of one.
    threaded_blas = True
    newton_on_device = True
    costly_moments = False
    # Up to this many pairs, the interior-point method is quicker than a search for atoms. Empirical: see the benchmark
    # suite `distortions`.
    few_pairs = 200_000

    def __init__(self, geometry: Geometry, budget: Budget) -> None:
        self.geometry = geometry
        self.budget = budget

    def kernels(self, *, newton: bool = False, batch: int = 1) -> KernelFactory:
        """Return the kernels by slope, for `batch` vectors at a time. With `newton` they solve Newton systems too."""
        if math.prod(self.geometry.shape) <= (SMALL_PAIRS if batch == 1 else SMALL_PAIRS // 4):
            return dense_tiling(self.geometry, self.budget)
        return self._large_kernels(newton, batch)

    def _large_kernels(self, newton: bool, batch: int) -> KernelFactory:
        return dense_tiling(self.geometry, self.budget)

    def gains_from_gpu(self) -> bool:
        """Say whether the products are large enough for a GPU."""
        return math.prod(self.geometry.shape) >= GPU_PAIRS

    def step_cost(self) -> float:
        """Return about how many operations a Newton step takes. That picks the method."""
        rows, columns = self.geometry.shape
        size = min(columns, max(FEW_COLUMNS, 2 * rows))
        # With few columns a step costs no more than some tens of products, however tall the matrix is.
        return float(rows * size**2 + size**3 / 3 + 100 * rows * columns) if columns > FEW_COLUMNS / 2 else 0.0

    def slope_guess(self, excess: float) -> float:
        """Return a first slope for this excess distortion."""
        geometry = self.geometry
        metric = self.geometry.metric
        return metric.slope_guess(excess, geometry.dimensions, geometry.shape[1]) if metric else 1 / excess

    def surely_reaches(self, weights: np.ndarray, rate: float) -> bool:
        """Say whether a quick look shows that the least distortion needs more than this rate."""
        nearest = []
        for rows in row_blocks(*self.geometry.shape):
            ties = self.geometry.excesses(rows) <= 1e-9 * self.geometry.span
            if ties.sum() > len(ties):
                return False
            nearest.append(ties.argmax(axis=1))
        return entropy_exceeds(np.bincount(np.concatenate(nearest), weights), rate)

    def support_kind(self, weights: np.ndarray) -> SupportKind:
        """Say what the best marginal is likely to be made of, if there is an `atom_search`. That picks the method."""
        return SupportKind.UNKNOWN

    def atom_search(self, weights: np.ndarray, slope: float) -> AtomSearch | None:
        """Return what guides a search at about this slope, if there can be one."""
        return None

    def coarse_problem(self, weights: Array, attempt: Attempt) -> CoarseProblem | None:
        """Return a smaller problem with nearly the same answer, or None if momentum should solve this one."""
        return None

    def coarse_for_search(self, weights: Array, attempt: Attempt) -> CoarseProblem | None:
        """The same for the search for atoms."""
        return None

    def merged_rows(self, weights: Array, kept: np.ndarray, attempt: Attempt) -> "tuple[np.ndarray, Strategy] | None":
        """Return the weights of fewer letters that stand for all, and their strategy with the outputs `kept`."""
        return None

    def on_columns(self, active: np.ndarray, budget: Budget) -> "Strategy":
        """Return the strategy of an active set, for Newton's steps."""
        whole = len(active) == self.geometry.shape[1]
        return type(self)(self.geometry if whole else self.geometry.select(slice(None), active), budget)

    def first_columns(self, slope: float, tol: float) -> np.ndarray | None:
        """Return the outputs that the interior-point method starts from, or None to sample one from a rough solve."""
        rows, columns = self.geometry.shape
        return np.arange(columns) if columns <= max(FEW_COLUMNS, min(2 * rows, _MOST_COLUMNS)) else None

    def new_columns(self, column_sums: np.ndarray, threshold: float, active: np.ndarray) -> np.ndarray:
        """Return some of the columns whose sums exceed the threshold, and that are not active yet."""
        wanted = np.setdiff1d(np.flatnonzero(column_sums > threshold), active)
        count = max(32, len(active) // 3)
        # The best columns tend to be each other's neighbours, so half the places go to a spread of the rest.
        ranked = wanted[np.argsort(-column_sums[wanted])]
        return np.concatenate([ranked[: count // 2], wanted[:: max(1, 2 * len(wanted) // count)]])

    def dual_repair(self, kernel: Kernel, slope: float, weights: Array) -> "Shrinker":
        """Return the function that repairs the dual vector. See `Shrinker`."""
        xp = array_module(weights)
        reach = xp.maximum(kernel.apply(xp.ones(kernel.shape[1])), 1)

        def shrink(inverse_dual: Array, column_sums: Array, level: float) -> tuple[Array, float]:
            # An 8-norm under the kernel is a soft maximum over a few kernel widths, on any geometry.
            excess = xp.clip(column_sums - level, 0, 1e30)
            excess *= excess > 1e-14
            for _ in range(3):
                excess *= excess
            factor = 1 + 1.4 * xp.sqrt(xp.sqrt(xp.sqrt(kernel.apply(excess) / reach)))
            return inverse_dual * factor, float(weights @ xp.log(factor))

        return shrink


# Takes 1 / phi, its column sums and a level. Returns 1 / phi, raised on the rows near the columns whose sums exceed
# the level by about as much as they do, and the mean of the logarithm of that rise.
Shrinker = Callable[[Array, Array, float], tuple[Array, float]]


def entropy_exceeds(weights: np.ndarray, rate: float) -> bool:
    return -log(float(weights.max())) > rate or entropy(weights) > rate
