"""Replace runs of cells on a line by the few points of their Gauss quadrature (Golub and Welsch, 1969).

All that a solver sums over the source is smooth on the scale of the kernel. A rule of n points sums polynomials of
degree 2n - 1 exactly, so five points can replace any number of cells within one kernel width.
"""

import numpy as np

from largecommot.base.backend import Array, array_module, to_host
from largecommot.base.threads import blockwise
from largecommot.core.distortions.pairs import sorting_order

# A run whose next orthogonal polynomial has a mean square below this needs no more nodes, and the rest is rounding.
_EXHAUSTED = 1e-13


def compress_rows(
    weights: Array, x: Array, width: float, nodes: int, kinks: Array | None = None, origin: float | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Return weights and sorted points, on the host, that keep the first 2 nodes - 1 moments of each run of sorted x.

    No run is longer than `width` or straddles one of the sorted `kinks`. Weights may have both signs if they have
    the moments of positive ones. Runs are counted from `origin`, by default a point among the data.
    """
    start = float(x[len(x) // 2]) if origin is None else origin
    rules = blockwise(
        lambda part: _rules(weights=weights[part], x=x[part], origin=start, width=width, count=nodes, kinks=kinks), x
    )
    masses, points = map(np.concatenate, zip(*rules, strict=True))
    order = sorting_order(points)
    return masses[order], points[order]


def _rules(
    weights: Array, x: Array, origin: float, width: float, count: int, kinks: Array | None
) -> tuple[np.ndarray, np.ndarray]:
    xp = array_module(x)
    cell = xp.floor((x - origin) / width)
    opens = xp.concatenate([xp.ones(1, dtype=bool), cell[1:] != cell[:-1]])
    if kinks is not None:
        opens[1:] |= xp.diff(xp.searchsorted(kinks, x, side="right")) > 0
    run = xp.cumsum(opens) - 1
    starts = xp.flatnonzero(opens)

    def total(values: Array) -> Array:
        # CuPy's reduceat differences a running sum, which would lose the tails.
        return np.add.reduceat(values, starts) if xp is np else xp.bincount(run, values)

    mass = total(weights)
    # Measured from each run's own first point, a lone point stays exactly where it is, however far out.
    position = (x - x[starts][run]) / width
    shares = weights / xp.where(mass > 0, mass, np.inf)[run]
    # Lanczos's recurrence, for all runs at once.
    current = xp.ones(len(x))
    previous = 0.0
    size = 1.0
    jacobi = np.zeros((len(starts), count, count))
    for degree in range(count):
        following = position * current
        mean = total(following * current * shares)
        jacobi[:, degree, degree] = to_host(mean)
        if degree + 1 < count:
            following -= mean[run] * current + previous
            square = total(following * following * shares)
            size = size * square * (size * square > _EXHAUSTED)
            norm = xp.sqrt(square * (size > 0))
            jacobi[:, degree + 1, degree] = to_host(norm)
            spread = norm[run]
            previous = spread * current
            current = following / xp.where(spread > 0, spread, np.inf)
    nodes, vectors = np.linalg.eigh(jacobi)
    masses = to_host(mass)[:, None] * vectors[:, 0, :] ** 2
    kept = (vectors[:, 0, :] ** 2 > 1e-26) & (masses > 0)
    return masses[kept], (to_host(x[starts])[:, None] + nodes * width)[kept]
