"""One choice in each row, for the least error within a budget: the multiple-choice knapsack.

A price on bits gives a choice, and a lower bound on the error of any. Among many small tensors the two nearly meet.
Where a few large ones keep them apart, branch and bound closes the gap.
"""

from typing import NamedTuple

import numpy as np

# A choice is within this share of the least error.
GAP = 1e-3
# Branch and bound usually takes under a second.
_MOST_SECONDS = 60.0


class Choice(NamedTuple):
    """No choice within the budget has an error below `least`."""

    columns: np.ndarray
    error: float
    least: float


def best_choice(sizes: np.ndarray, errors: np.ndarray, budget: int) -> Choice:
    """Take whole sizes, and errors, of shape (rows, choices). The smallest sizes must be within the budget."""
    rows = np.arange(len(sizes))
    extra = sizes - sizes.min(axis=1, keepdims=True)
    room = budget - int(sizes.min(axis=1).sum())
    errors = np.where(extra <= room, errors, np.inf)
    columns, least = _priced(extra, errors, room)
    while True:
        growth = extra - extra[rows, columns, None]
        gains = np.where(growth <= room - extra[rows, columns].sum(), errors[rows, columns, None] - errors, 0)
        if not gains.max() > 0:
            break
        row, column = np.unravel_index(np.argmax(gains), gains.shape)
        columns[row] = column
    error = float(errors[rows, columns].sum())
    found = Choice(columns, error, min(least, error))
    return found if error <= (1 + GAP) * least else _branched(extra, errors, room, found)


def _priced(extra: np.ndarray, errors: np.ndarray, room: int) -> tuple[np.ndarray, float]:
    """Return the choice at the lowest price that keeps the budget, and Lagrange's bound there."""
    rows = np.arange(len(extra))
    best = np.where(extra == 0, errors, np.inf).argmin(axis=1)
    scale = float(errors[rows, best].sum())
    least = float(errors.min(axis=1).sum())
    low, high = -150.0, 1.0
    for _ in range(60):
        middle = (low + high) / 2
        price = scale * np.exp(middle)
        columns = (errors + price * extra).argmin(axis=1)
        left = room - int(extra[rows, columns].sum())
        least = max(least, float(errors[rows, columns].sum() - price * left))
        if left >= 0:
            best = columns
            high = middle
        else:
            low = middle
    return best, least


def _branched(extra: np.ndarray, errors: np.ndarray, room: int, found: Choice) -> Choice:
    """HiGHS has absolute tolerances, so errors are in units of the best so far. It runs again if that falls far."""
    from scipy import optimize, sparse

    rows = np.arange(len(extra))
    allowed = errors <= found.error
    unit = int(np.gcd.reduce(extra.ravel())) or 1
    result = optimize.milp(
        np.where(allowed, 1e3 * errors / found.error, 0).ravel(),
        integrality=1,
        bounds=optimize.Bounds(0, allowed.ravel()),
        constraints=[
            optimize.LinearConstraint(sparse.kron(sparse.eye_array(len(extra)), np.ones((1, extra.shape[1]))), 1, 1),
            optimize.LinearConstraint((extra // unit).ravel(), ub=room // unit),
        ],
        options={"mip_rel_gap": GAP / 2, "time_limit": _MOST_SECONDS},
    )
    if result.x is None:
        return found
    columns = result.x.reshape(extra.shape).argmax(axis=1)
    error = float(errors[rows, columns].sum())
    least = max(found.least, result.mip_dual_bound * found.error / 1e3)
    if (over := int(extra[rows, columns].sum()) - room) > 0:
        # It took a choice within its tolerance of a whole one. The bound stays true.
        tighter = _branched(extra, errors, room - max(2 * over, room // 100_000), found)
        return tighter._replace(least=min(least, tighter.error))
    if 0 < error < 0.01 * found.error:
        return _branched(extra, errors, room, Choice(columns, error, found.least))
    best = min(found, Choice(columns, error, least), key=lambda choice: choice.error)
    return best._replace(least=min(least, best.error))
