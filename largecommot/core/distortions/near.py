"""Find the near pairs of two sets of points, from a lower bound on the distortion between a box and a point.

The letters are halved again and again, as in a k-d tree, and each half keeps the outputs that its box can reach.
"""

import heapq
import itertools
import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np

# Takes how far apart things are at least, along each axis, and returns a lower bound on their distortion.
Least = Callable[[Sequence[np.ndarray]], np.ndarray]

# A matrix product is slow on fewer rows than this.
_FEWEST_ROWS = 48


def gaps_to_box(points: np.ndarray, box: np.ndarray, period: float | None) -> list[np.ndarray]:
    """Return how far the points (k, n) are, along each axis, from the box that holds `box` (k, m)."""
    low = box.min(axis=1, keepdims=True)
    high = box.max(axis=1, keepdims=True)
    if period is None:
        return list(np.maximum(np.maximum(low - points, points - high), 0))
    past = np.mod(points - low, period)
    # Wrapping rounds, and a bound must err low.
    rounding = 8 * np.spacing(np.maximum(np.abs(low), np.abs(high)) + np.abs(points) + period)
    return list(np.maximum(np.minimum(past - (high - low), period - past) - rounding, 0))


def halves(points: np.ndarray, scales: np.ndarray | float = 1.0) -> tuple[np.ndarray, np.ndarray]:
    """Split the points (k, n) across the axis that is longest in units of `scales`."""
    along = points[np.argmax((points.max(axis=1) - points.min(axis=1)) / scales)]
    middle = len(along) // 2
    order = np.argpartition(along, middle)
    return order[:middle], order[middle:]


def compact_groups(points: np.ndarray, most: int) -> list[np.ndarray]:
    """Return the numbers of the points (k, n), in groups of neighbours with at most so many members."""
    if points.shape[1] <= most:
        return [np.arange(points.shape[1])]
    return [half[group] for half in halves(points) for group in compact_groups(points.take(half, axis=1), most)]


def near_tiles(
    x: np.ndarray,
    y: np.ndarray,
    least: Least,
    ceiling: np.ndarray,
    *,
    entries: int,
    period: float | None = None,
    scales: np.ndarray | float = 1.0,
    tall: bool = False,
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield rows and columns, in tiles of about so many entries, that hold every pair up to its row's ceiling.

    The points have shape (k, n). Each row is in one tile, and each tile has a column. With `tall`, rows that
    are hardly more than their columns are halved only while that sheds columns.
    """
    pending = [(np.arange(x.shape[1]), np.arange(y.shape[1]))]
    while pending:
        rows, columns = pending.pop()
        before = len(columns) if len(rows) < x.shape[1] else math.inf
        part = x.take(rows, axis=1)
        bounds = least(gaps_to_box(y.take(columns, axis=1), part, period))
        columns = columns[bounds <= max(ceiling[rows].max(), bounds.min())]
        fewest = max(min(_FEWEST_ROWS, 64 * entries // len(columns)), 1)
        if tall and len(columns) > 0.7 * before:
            fewest = len(columns)
        if len(rows) * len(columns) <= entries or len(rows) <= fewest:
            yield rows, columns
        else:
            pending += [(rows[half], columns) for half in halves(part, scales)[::-1]]


def cheapest_point(
    weights: np.ndarray,
    x: np.ndarray,
    y: np.ndarray,
    least: Least,
    cost: Callable[[int], float],
    period: float | None,
) -> int:
    """Return the output with the least `cost`, its mean distortion, by branch and bound. The points are (k, n)."""
    serial = itertools.count()
    boxes = [(-math.inf, next(serial), np.arange(y.shape[1]))]
    while len(columns := heapq.heappop(boxes)[2]) > 1:
        for half in halves(y[:, columns]):
            own = columns[half]
            bound = cost(int(own[0])) if len(own) == 1 else weights @ least(gaps_to_box(x, y[:, own], period))
            # Among equal bounds, as where all are infinite, the newest box is nearest to being a point.
            heapq.heappush(boxes, (bound, -next(serial), own))
    return int(columns[0])
