"""Replace runs of cells on a line by the few points of their Gauss quadrature."""

import numpy as np

from largecommot.base.backend import Array, array_module, to_host
from largecommot.geometry.pairs import row_blocks

# A run of n nodes keeps its first 2 n - 1 moments.
NODES = 5


def compress_rows(
    weights: Array, x: Array, width: float, nodes: int = NODES, kinks: Array | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Return weights and sorted points, on the host, for sorted `x` with positive weights.

    No run is longer than `width` or straddles one of the sorted `kinks`.
    """
    blocks = row_blocks(len(x), 1, 1 << 16) if array_module(x) is np else [slice(None)]
    rules = [_rules(weights[block], x[block], width, nodes, kinks) for block in blocks]
    masses, points = map(np.concatenate, zip(*rules, strict=True))
    order = np.argsort(points, kind="stable")
    return masses[order], points[order]


def _rules(weights: Array, x: Array, width: float, count: int, kinks: Array | None) -> tuple[np.ndarray, np.ndarray]:
    xp = array_module(x)
    position = (x - x[0]) / width
    cell = xp.floor(position)
    position -= cell + 0.5
    opens = xp.concatenate([xp.ones(1, dtype=bool), cell[1:] != cell[:-1]])
    if kinks is not None:
        opens[1:] |= xp.diff(xp.searchsorted(kinks, x, side="right")) > 0
    run, starts = xp.cumsum(opens) - 1, xp.flatnonzero(opens)

    def total(values: Array) -> Array:
        # CuPy's reduceat differences a running sum, which would lose the tails.
        return np.add.reduceat(values, starts) if xp is np else xp.bincount(run, values)

    mass = total(weights)
    # Lanczos's recurrence, for all runs at once.
    current, previous = xp.sqrt(weights / mass[run]), 0.0
    jacobi = np.zeros((len(starts), count, count))
    for degree in range(count):
        following = position * current
        mean = total(following * current)
        jacobi[:, degree, degree] = to_host(mean)
        if degree + 1 < count:
            following -= mean[run] * current + previous
            norm = xp.sqrt(total(following * following))
            # A run with few cells is exhausted early, and what remains is rounding.
            norm *= norm > 1e-12
            jacobi[:, degree + 1, degree] = to_host(norm)
            spread = norm[run]
            previous, current = spread * current, following / xp.where(spread > 0, spread, np.inf)
    nodes, vectors = np.linalg.eigh(jacobi)
    masses = to_host(mass)[:, None] * vectors[:, 0, :] ** 2
    points = float(x[0]) + (to_host(cell[starts])[:, None] + 0.5 + nodes) * width
    kept = (vectors[:, 0, :] ** 2 > 1e-26) & (masses > 0)
    return masses[kept], points[kept]
