"""The second stage: code values one by one, so that none errs by more than a maximum.

Values are counted on cells, of which one output covers a window. The solver chooses the outputs for those near 0. The
far ones are rounded to a whole window.
"""

import math
from typing import NamedTuple

import numpy as np

from largecommot.applications.fields.codes import support_nats
from largecommot.base.backend import entropy
from largecommot.core.solvers.options import Options
from largecommot.core.solvers.plain import solve_target
from largecommot.core.sources.problem import Problem
from largecommot.core.strategies.workspace import Workspace

# The cells in a window. More would gain under 0.002 nats.
_WINDOW = 9
# Whole numbers are their own cells, up to so many in a window.
_WIDEST = 65
# Further out than so many windows, rounding is as good as the solver's outputs.
_NEAR = 24
# With this share of far values, the outputs of the near ones may cost more to describe than they save.
_MOSTLY_FAR = 0.02
_OPTIONS = Options(tol=1e-3, device="cpu")


class Window(NamedTuple):
    """One output serves every value in so many `cells` of this `width`. Whole numbers may be their own cells."""

    cells: int
    width: float
    is_whole: bool = False

    @classmethod
    def of(cls, max_error: float, whole: bool) -> "Window":
        if whole and 2 * max_error < _WIDEST:
            return cls(math.floor(2 * max_error) + 1, 1.0, is_whole=True)
        return cls(_WINDOW, 2 * max_error / _WINDOW)


class Cost(NamedTuple):
    """In nats. `scatter` sums the squared deviations of the values' own costs."""

    nats: float
    scatter: float


def remainder_cost(places: np.ndarray, cells: int, contexts: np.ndarray | None = None) -> Cost:
    """`places` are in units of a cell. Both ends know the context of each, and each context has a code of its own."""
    reach = _NEAR * cells
    length = 2 * reach + 3
    rounded = np.rint(places)
    keys = (rounded.clip(-reach - 1, reach + 1) + (reach + 1)).astype(np.intp)
    if contexts is not None:
        keys += contexts * np.intp(length)
    counts = np.bincount(keys)
    counts = np.pad(counts, (0, -len(counts) % length)).reshape(-1, length)
    cost = _cheapest_split(counts, cells)
    if far := counts[:, [0, -1]].sum():
        cost += _far_cost(rounded[np.abs(rounded) > reach], cells)
    if far > _MOSTLY_FAR * len(places):
        cost = min(cost, _far_cost(rounded, cells), key=lambda own: own[0])
    return Cost(*cost.tolist())


def _cheapest_split(counts: np.ndarray, cells: int) -> np.ndarray:
    """Few values do not pay for a code in each context."""
    counts = counts[counts.any(axis=1)]
    costs = [_near_cost(counts.sum(axis=0), cells)]
    if len(counts) > 1:
        costs.append(np.sum([_near_cost(row, cells) for row in counts], axis=0))
    return min(costs, key=lambda cost: cost[0]) + np.array([math.log(2), 0])


def _near_cost(counts: np.ndarray, cells: int) -> np.ndarray:
    """The first and the last count are of far values. They share one further output, which says that they are far."""
    total = counts.sum()
    far = counts[0] + counts[-1]
    near = np.trim_zeros(counts[1:-1])
    marginal = _best_outputs(near, cells) * (1 - far / total)
    covered = np.append(np.convolve(marginal, np.ones(cells))[: len(near)], far / total)
    weights = np.append(near, far)
    costs = -np.log(covered[weights > 0])
    weights = weights[weights > 0]
    nats = weights @ costs
    # The range of the cells in use is sent first.
    description = 2 * math.log(len(counts)) + support_nats(
        len(marginal) + 1, int(np.count_nonzero(marginal)) + 1, total
    )
    return np.array([nats + description, weights @ (costs - nats / total) ** 2])


def _best_outputs(counts: np.ndarray, cells: int) -> np.ndarray:
    """Return the probability of the output whose window starts at each cell."""
    if len(counts) <= cells:
        return np.ones(1)
    if cells == 1:
        return counts / counts.sum()
    letters = np.arange(len(counts), dtype=float)
    outputs = letters[: 1 - cells] + (cells - 1) / 2
    problem = Problem.from_points(counts, letters, outputs, max_error=cells / 2 - 0.25)
    marginal = solve_target(Workspace(problem), "slope", 0.0, _OPTIONS).marginal
    # An output that hardly serves is not worth naming, unless a value has no other.
    kept = np.where(marginal > 0.1 / counts.sum(), marginal, 0)
    kept = kept if np.convolve(kept, np.ones(cells))[counts > 0].all() else marginal
    return kept / kept.sum()


def _far_cost(places: np.ndarray, cells: int) -> np.ndarray:
    """Code groups of windows by their frequencies, and the window within a group by plain bits."""
    windows, counts = np.unique(np.floor(places.astype(float) / cells), return_counts=True)
    ends = 2 * math.log(2) * (6 + math.log2(np.abs(windows).max() + 2))
    windows -= windows[0]
    total = len(places)
    best = math.inf
    for bits in range(0, int(windows[-1]).bit_length() + 2):
        nats = total * (entropy(counts / total) + bits * math.log(2)) + support_nats(
            windows[-1] + 1, len(counts), total
        )
        best = min(best, nats)
        windows, starts = np.unique(np.floor(windows / 2), return_index=True)
        counts = np.add.reduceat(counts, starts)
    # The cost of a value from a Gaussian has the variance 1/2.
    return np.array([best + ends, total / 2])
