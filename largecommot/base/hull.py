"""What time sharing between achievable points achieves: their lower convex hull."""

import math

import numpy as np


def _lower_hull(x: np.ndarray, y: np.ndarray) -> list[int]:
    """Return the vertices of the lower convex hull of points with increasing x."""
    hull: list[int] = []
    xs = x.tolist()
    ys = y.tolist()
    for new in range(len(xs)):
        while len(hull) > 1:
            first, last = hull[-2:]
            if (ys[last] - ys[first]) * (xs[new] - xs[first]) < (ys[new] - ys[first]) * (xs[last] - xs[first]):
                break
            hull.pop()
        hull.append(new)
    return hull


def corners(distortion: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    order = np.lexsort((upper, distortion))
    places, first = np.unique(distortion[order], return_index=True)
    heights = np.minimum.accumulate(upper[order][first])
    hull = _lower_hull(places, heights)
    return places[hull], heights[hull]


def on_hull(places: np.ndarray, heights: np.ndarray, kind: str, value: float) -> tuple[float, float]:
    """Return the distortion and the rate on these corners for a "distortion", a "rate" or a "slope"."""
    if kind == "distortion":
        return value, float(np.interp(value, places, heights))
    if kind == "rate":
        # A flat end would make the inverse ambiguous.
        falling = slice(int(np.argmin(heights)) + 1)
        return float(np.interp(-value, -heights[falling], places[falling])), float(
            np.clip(value, heights[-1], heights[0])
        )
    best = 0 if value == math.inf else int(np.argmin(heights + value * (places - places[0])))
    return float(places[best]), float(heights[best])


def supporting_line(place: float, height: float, slope: float, distortion: float) -> float:
    """At the least distortion the line is vertical, and bounds that point alone."""
    if slope == math.inf:
        return height if distortion <= place else -math.inf
    return height - slope * (distortion - place)
