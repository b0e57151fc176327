"""Minimise a convex quadratic over vectors that are not negative.

A small one is solved by block pivoting (Júdice and Pires, 1994). A large one is cut into overlapping groups of
neighbours, which are solved in turn as in Schwarz's method: outputs that are far apart hardly interact.
"""

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from largecommot.core.distortions.near import compact_groups

# Up to this many unknowns are solved together. Empirical, as are the next four: see the benchmark suite `distortions`.
_WHOLE = 400
# The most unknowns that a group is responsible for.
_CORE = 160
# The neighbours that it solves along with them.
_HALO = 120
# The passes over all groups.
_SWEEPS = 3
# The factorisations after which a group is content with any gain.
_PIVOTS = 12
# A safeguard: it gives up after this many times as many.
_MOST_PIVOTS = 8
# A group whose gradient has fallen to this share of its first is not solved again.
_SETTLED = 0.02


def _pivoted(matrix: np.ndarray, gradient: np.ndarray, start: np.ndarray, pivots: int) -> np.ndarray:
    """Return a better point than `start`, where the quadratic has this gradient. With enough pivots it is the best.

    All unknowns that come out negative leave at once. If that does harm, they leave one at a time, which cannot.
    """
    pull = matrix @ start - gradient
    best = start
    wanted = gradient < 0
    free = (best > 0) | wanted
    least = 0.0
    careful = False
    for pivot in range(1, _MOST_PIVOTS * pivots):
        places = np.flatnonzero(free)
        point = np.zeros(len(start))
        if len(places):
            _, point[places], failed = lapack.dposv(matrix[places][:, places].T, pull[places], lower=1, overwrite_a=1)
            if failed:
                break
        negative = np.flatnonzero(point < 0)
        if len(negative):
            if careful:
                reach = best[negative] / (best[negative] - point[negative])
                best = np.maximum(best + reach.min() * (point - best), 0)
                negative = negative[reach == reach.min()]
                best[negative] = 0
            free[negative] = False
            continue
        moved = matrix @ point - pull
        change = (point - start) @ (moved + gradient)
        if change < least or careful:
            best = point
            least = change
            wanted = ~free & (moved < -1e-3 * np.abs(gradient[free]).max(initial=0))
            if pivot >= pivots or not wanted.any():
                break
        elif least < 0 and pivot >= pivots:
            break
        else:
            careful = True
        free = (best > 0) | wanted
    return best


class _Group:
    """Some neighbours, the outputs that they interact with most, and the matrix among all of those."""

    def __init__(self, hessian: sparse.csr_array, border: np.ndarray, ridge: float, core: np.ndarray) -> None:
        rows = hessian[core]
        strength = np.bincount(rows.indices, np.square(np.square(rows.data)), len(border))
        strength[core] = 0
        halo = np.flatnonzero(strength > 1e-12)
        self.members = np.append(core, halo[np.argsort(-strength[halo])[:_HALO]])
        self.rows = hessian[self.members]
        self.border = border[self.members]
        self.settled = 0.0
        self.matrix = _bordered(self.rows[:, self.members].toarray(), self.border, ridge)


def _bordered(matrix: np.ndarray, border: np.ndarray, ridge: float) -> np.ndarray:
    if border.any():
        matrix += np.outer(border, border)
    matrix.flat[:: len(matrix) + 1] += ridge
    return matrix


def least_nonnegative(
    hessian: sparse.csr_array,
    border: np.ndarray,
    gradient: np.ndarray,
    start: np.ndarray,
    places: np.ndarray,
    ridge: float,
) -> np.ndarray:
    """Return about the least point of the quadratic with the matrix hessian + border border'.

    `gradient` is that at `start`. The Hessian has a unit diagonal, and `places` (k, n) say which unknowns are near.
    Near-duplicate outputs make it singular to rounding. The `ridge` shortens the step along such directions.
    """
    if len(start) <= _WHOLE:
        return _pivoted(_bordered(hessian.toarray(), border, ridge), gradient, start, 3 * _PIVOTS)
    cores = compact_groups(places, _CORE)
    groups = [_Group(hessian, border, ridge, core) for core in cores]
    step = np.zeros(len(start))
    along_border = 0.0
    for _ in range(_SWEEPS):
        for group in groups:
            own = group.members
            now = np.maximum(start[own] + step[own], 0)
            slopes = gradient[own] + group.rows @ step + group.border * along_border + ridge * step[own]
            residual = np.abs(np.where(now > 0, slopes, np.minimum(slopes, 0))).max()
            if residual <= group.settled:
                continue
            group.settled = max(group.settled, _SETTLED * residual)
            better = _pivoted(group.matrix, slopes, now, _PIVOTS)
            along_border += group.border @ (better - now)
            step[own] = better - start[own]
        groups.reverse()
    return np.maximum(start + step, 0)
