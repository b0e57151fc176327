"""The compiled loops of `nonnegative_qp`: sweeps over small blocks, each solved by an active-set method."""

import numpy as np

from largecommot.base.compiling import compiled

# An unknown at zero stays there unless the quadratic falls more steeply than this along it.
_LEAST_PULL = 1e-11
# A pivot is never taken to be smaller than this. Near-duplicate outputs could make it negative.
_LEAST_PIVOT = 1e-13


@compiled("void(f8[:, ::1], i8[::1], i8, i8, f8[:, ::1])")
def _factor(matrix: np.ndarray, free: np.ndarray, first: int, count: int, factor: np.ndarray) -> None:
    """Compute Cholesky's factor among the free unknowns, from row `first` on. Its diagonal is stored inverted."""
    for i in range(first, count):
        for j in range(i + 1):
            total = matrix[free[i], free[j]]
            for k in range(j):
                total -= factor[i, k] * factor[j, k]
            factor[i, j] = total * factor[j, j] if j < i else 1 / np.sqrt(max(total, _LEAST_PIVOT))


@compiled("void(f8[:, ::1], f8[::1], i8[::1], i8, f8[::1])")
def _newton_step(factor: np.ndarray, pull: np.ndarray, free: np.ndarray, count: int, step: np.ndarray) -> None:
    for i in range(count):
        total = pull[free[i]]
        for k in range(i):
            total -= factor[i, k] * step[k]
        step[i] = total * factor[i, i]
    for i in range(count - 1, -1, -1):
        step[i] *= factor[i, i]
        moved = step[i]
        for k in range(i):
            step[k] -= factor[i, k] * moved


@compiled("i8(f8[:, ::1], f8[::1], f8[::1], i8[::1], i8, f8[::1])")
def _advance(
    matrix: np.ndarray, pull: np.ndarray, point: np.ndarray, free: np.ndarray, count: int, step: np.ndarray
) -> int:
    """Take the step, up to where a free unknown reaches zero. Return its place among them, or -1 if none does."""
    length = 1.0
    blocking = -1
    for i in range(count):
        if point[free[i]] + length * step[i] < 0:
            length = -point[free[i]] / step[i]
            blocking = i
    for i in range(count):
        own = free[i]
        moved = length * step[i]
        point[own] = 0.0 if i == blocking else max(point[own] + moved, 0.0)
        for k in range(len(point)):
            pull[k] -= matrix[own, k] * moved
    return blocking


@compiled("void(f8[:, ::1], f8[::1], f8[::1], f8[:, ::1], i8[::1], f8[::1])")
def _minimise_block(
    matrix: np.ndarray, pull: np.ndarray, point: np.ndarray, factor: np.ndarray, free: np.ndarray, step: np.ndarray
) -> None:
    """Move the point to the least of a quadratic whose gradient is -pull, as Lawson and Hanson (1974) do.

    The last three arguments are scratch space.
    """
    count = 0
    for i in range(len(point)):
        if point[i] > 0:
            free[count] = i
            count += 1
    factored = 0
    for pivot in range(2 * len(point)):
        entering = -1
        strongest = _LEAST_PULL
        for i in range(len(point)):
            if point[i] == 0 and pull[i] > strongest:
                entering = i
                strongest = pull[i]
        for i in range(count):
            if free[i] == entering:
                return
        if entering >= 0:
            free[count] = entering
            count += 1
        elif pivot:
            return
        while count:
            _factor(matrix, free, factored, count, factor)
            factored = count
            _newton_step(factor, pull, free, count, step)
            leaving = _advance(matrix, pull, point, free, count, step)
            if leaving < 0:
                break
            count -= 1
            factored = leaving
            for i in range(leaving, count):
                free[i] = free[i + 1]


@compiled("void(i4[::1], i4[::1], f8[::1], f8[::1], f8, i8[:, ::1], f8[:, :, ::1])")
def gather_blocks(
    starts: np.ndarray,
    columns: np.ndarray,
    entries: np.ndarray,
    border: np.ndarray,
    ridge: float,
    blocks: np.ndarray,
    matrices: np.ndarray,
) -> None:
    """Fill in each block's own part of the matrix. The Hessian comes as compressed rows."""
    size = blocks.shape[1]
    # Entries outside the block land in one spare column, which saves a test for each.
    places = np.empty(len(border), np.int32)
    for j in range(len(border)):
        places[j] = size
    for n in range(len(blocks)):
        for i in range(size):
            places[blocks[n, i]] = i
        for i in range(size):
            own = blocks[n, i]
            row = matrices[n, i]
            for entry in range(starts[own], starts[own + 1]):
                row[np.uint32(places[np.uint32(columns[np.uint32(entry)])])] = entries[np.uint32(entry)]
            for k in range(size):
                row[k] += border[own] * border[blocks[n, k]]
            row[i] += ridge
        for i in range(size):
            places[blocks[n, i]] = size


@compiled("void(i4[::1], i4[::1], f8[::1], f8[::1], f8, i8[:, ::1], f8[:, :, ::1], i8[::1], f8[::1], f8[::1])")
def sweep_blocks(
    starts: np.ndarray,
    columns: np.ndarray,
    entries: np.ndarray,
    border: np.ndarray,
    ridge: float,
    blocks: np.ndarray,
    matrices: np.ndarray,
    order: np.ndarray,
    pull: np.ndarray,
    point: np.ndarray,
) -> None:
    """Minimise over each block in this order. `pull` is minus the gradient, and both it and `point` are overwritten."""
    size = blocks.shape[1]
    factor = np.empty((size, size))
    free = np.empty(size + 1, np.int64)
    step = np.empty(size)
    own_pull = np.empty(size)
    own_point = np.empty(size)
    along_border = 0.0
    for n in order:
        for i in range(size):
            own = blocks[n, i]
            own_pull[i] = pull[own] - border[own] * along_border
            own_point[i] = point[own]
        _minimise_block(matrices[n], own_pull, own_point, factor, free, step)
        for i in range(size):
            own = blocks[n, i]
            change = own_point[i] - point[own]
            if change != 0:
                point[own] = own_point[i]
                along_border += border[own] * change
                pull[own] -= ridge * change
                for entry in range(starts[own], starts[own + 1]):
                    pull[np.uint32(columns[np.uint32(entry)])] -= entries[np.uint32(entry)] * change
