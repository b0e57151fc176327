"""Places on a line under squared error, measured in kernel widths."""

import math

import numpy as np

from largecommot.core.distortions.line import Line
from largecommot.core.distortions.pairs import expand_ranges, merged, nearest_columns

# Rows this many kernel widths apart leave c no peak between them.
_APART = 5.0
# phi is shrunk by this many times the excess of c, since the rows further off are left as they are.
_OVERSHOOT = 1.15
# The rows within this many kernel widths are shrunk. They hold 95% of a column's sum.
_NEAR = 2.0


def kernel_width(line: Line, slope: float) -> float:
    """Return the kernel's standard deviation, or the extent of the columns if that is less."""
    return min((2 * slope) ** -0.5 if slope else math.inf, line.y[-1] - line.y[0] or 1.0)


def spaced_columns(line: Line, slope: float, spacing: float) -> np.ndarray:
    """Return columns about `spacing` widths apart across each cluster of rows, and those beside each cluster's ends."""
    x = line.x
    y = line.y
    width = kernel_width(line, slope)
    step = spacing * width
    breaks = np.flatnonzero(np.diff(x) > _APART * width)
    lows = x[np.append(0, breaks + 1)]
    highs = x[np.append(breaks, -1)]
    # On an even grid, a whole number of cells. A smooth source then needs no correction for uneven steps.
    cell = y[len(y) // 2] - y[len(y) // 2 - 1] if len(y) > 1 else 0.0
    if 0 < cell < step and abs(cell * (len(y) - 1) / (y[-1] - y[0]) - 1) < 1e-6:
        step = (y[-1] - y[0]) / (len(y) - 1) * (step // cell)
    counts = ((highs - lows) / step).astype(np.int64) + 1
    places = np.repeat(y[nearest_columns(y, lows)].clip(lows - step / 2, lows + step / 2), counts)
    places += step * expand_ranges(np.zeros_like(counts), counts)
    inner = nearest_columns(y, places)
    ends = np.concatenate([lows, highs])
    # Where the columns are sparse, both neighbours can be wanted.
    ends = np.concatenate([ends, places[np.abs(y[inner] - places) > step / 2]])
    beside = np.concatenate([np.searchsorted(y, ends), np.searchsorted(y, ends, "right") - 1]).clip(0, len(y) - 1)
    return merged(inner, beside)


def envelope(places: np.ndarray, excess: np.ndarray, width: float) -> np.ndarray:
    """Return by how much log phi must fall at each of the sorted places, to take these excesses off log c."""
    reach = _NEAR * width
    edges = np.stack(
        [np.searchsorted(places, places - reach), np.searchsorted(places, places + reach, "right")], axis=1
    )
    return _OVERSHOOT * np.maximum.reduceat(np.append(excess, 0), edges.ravel())[::2]
