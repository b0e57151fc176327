"""Minimise a convex quadratic over vectors that are not negative.

A small one is solved by block pivoting (Júdice and Pires, 1994). A large one is cut into overlapping blocks of
neighbours, which are solved in turn as in Schwarz's method: outputs that are far apart hardly interact.
"""

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from largecommot.core.distortions.trees import kd_tree
from largecommot.core.strategies.search import Blocking

# About how many blocks each unknown is in. Empirical, as is the next: see the benchmark suites `curves` and `tight`.
_OVERLAP = 5
# The passes over all blocks.
_SWEEPS = 3
# The factorisations after which the whole is content with any gain.
_PIVOTS = 36
# A safeguard: it gives up after this many times as many.
_MOST_PIVOTS = 8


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


def _blocks(places: np.ndarray, size: int) -> np.ndarray:
    """Return overlapping blocks of neighbours, one to a row. Every unknown is well inside one of them."""
    dimensions, count = places.shape
    if dimensions == 1:
        firsts = np.arange(0, count - size // 2, size // 2).clip(max=count - size)
        return np.argsort(places[0], kind="stable")[firsts[:, None] + np.arange(size)]
    tree = kd_tree(places.T, leafsize=size // 3)
    blocks = tree.query(places.T[tree.indices[:: size // _OVERLAP]], size)[1]
    inside = np.zeros(count, bool)
    inside[blocks[:, : size // 2]] = True
    while not inside.all():
        further = tree.query(places.T[tree.indices[~inside[tree.indices]][::3]], size)[1]
        inside[further[:, : size // 2]] = True
        blocks = np.vstack([blocks, further])
    return blocks


def _bordered(matrix: np.ndarray, border: np.ndarray, ridge: float) -> np.ndarray:
    if border.any():
        matrix += np.outer(border, border)
    matrix.flat[:: len(matrix) + 1] += ridge
    return matrix


def _window(hessian: sparse.csr_array, own: slice) -> tuple[slice, np.ndarray]:
    """Return the range of columns that these rows reach, and their entries there."""
    stored = slice(hessian.indptr[own.start], hessian.indptr[own.stop])
    columns = hessian.indices[stored]
    near = slice(int(columns.min(initial=own.start)), int(columns.max(initial=own.stop - 1)) + 1)
    entries = np.zeros((own.stop - own.start, near.stop - near.start))
    rows = np.repeat(np.arange(len(entries)), np.diff(hessian.indptr[own.start : own.stop + 1]))
    entries[rows, columns - near.start] = hessian.data[stored]
    return near, entries


def _swept(
    hessian: sparse.csr_array,
    border: np.ndarray,
    gradient: np.ndarray,
    start: np.ndarray,
    blocks: np.ndarray,
    ridge: float,
) -> np.ndarray:
    """Go there and back through blocks of consecutive unknowns, as the compiled loops do."""
    parts = []
    for block in blocks:
        own = slice(int(block[0]), int(block[-1]) + 1)
        near, entries = _window(hessian, own)
        matrix = _bordered(entries[:, own.start - near.start : own.stop - near.start].copy(), border[own], ridge)
        parts.append((own, near, entries, matrix))
    point = start.copy()
    gradient = gradient.copy()
    along_border = 0.0
    for own, near, entries, matrix in [*parts, *parts[-2::-1]]:
        change = _pivoted(matrix, gradient[own] + along_border * border[own], point[own], _PIVOTS // 3) - point[own]
        point[own] += change
        gradient[near] += change @ entries
        gradient[own] += ridge * change
        along_border += border[own] @ change
    return point


def least_nonnegative(
    hessian: sparse.csr_array,
    border: np.ndarray,
    gradient: np.ndarray,
    start: np.ndarray,
    places: np.ndarray,
    ridge: float,
    blocking: Blocking,
) -> np.ndarray:
    """Return about the least point of the quadratic with the matrix hessian + border border'.

    `gradient` is that at `start`. The Hessian has a unit diagonal, and `places` (k, n) say which unknowns are near.
    Near-duplicate outputs make it singular to rounding. The `ridge` shortens the step along such directions.
    """
    if len(start) <= blocking.whole:
        return _pivoted(_bordered(hessian.toarray(), border, ridge), gradient, start, _PIVOTS)
    blocks = _blocks(places, blocking.size)
    count, size = blocks.shape
    if len(start) <= blocking.interpreted:
        return _swept(hessian, border, gradient, start, blocks, ridge)
    from largecommot.core.solvers.block_qp import gather_blocks, sweep_blocks

    rows = hessian.indptr.astype(np.int32, copy=False), hessian.indices.astype(np.int32, copy=False), hessian.data
    matrices = np.zeros((count, size, size + 1))
    gather_blocks(*rows, border, ridge, blocks, matrices)
    there_and_back = np.concatenate([np.arange(count)[:: (-1) ** sweep] for sweep in range(_SWEEPS)])
    point = start.copy()
    sweep_blocks(*rows, border, ridge, blocks, matrices, there_and_back, -gradient, point)
    return point
