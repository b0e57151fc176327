"""How wide the kernel of a function of the error is, along each axis. No bound rests on it."""

import math
from collections.abc import Iterator

import numpy as np

from largecommot.core.distortions.cells import Cells
from largecommot.core.distortions.metrics import ErrorMetric
from largecommot.core.distortions.near import Least
from largecommot.core.kernels.kernel import CUT

# Errors are sampled at these shares of the largest that counts.
_SHARES = np.append(0, np.geomspace(1e-9, 1, 200))
# A fill value can make an axis this many times longer than its kernel is wide.
_HALVINGS = np.ldexp(1.0, -np.arange(0, 400, 4))


def _entries(
    distortion: Least, metric: ErrorMetric, extents: np.ndarray, slope: float, shares: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield errors along each axis, and the kernel's entries there."""

    def along(axis: int, errors: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore", invalid="ignore"):
            costs = distortion([errors * (own == axis) for own in range(len(extents))])
            return np.nan_to_num(np.exp(-slope * (costs - costs.min())))

    for axis, extent in enumerate(np.minimum(extents, (metric.wraps_at or math.inf) / 2)):
        sizes = _HALVINGS * (extent or 1.0)
        counts = along(axis, np.append(sizes, -sizes)).reshape(2, -1).max(axis=0) > math.exp(-CUT)
        errors = shares * sizes[max(int(np.argmax(counts)) - 1, 0)]
        yield errors, along(axis, errors)


def kernel_widths(metric: ErrorMetric, extents: np.ndarray, slope: float) -> np.ndarray:
    """Return for each axis the standard deviation of a Gaussian with the kernel's area along it."""
    samples = _entries(metric.of_errors, metric, extents, slope, np.append(-_SHARES[:0:-1], _SHARES))
    return np.array([np.trapezoid(entries, errors) for errors, entries in samples]) / math.sqrt(2 * math.pi)


def kernel_reaches(cells: Cells, slope: float, share: float) -> list[float]:
    """Return for each axis the size of error within which the kernel has about this share of its mass."""
    reaches = []
    for errors, entries in _entries(cells.least, cells.metric, cells.extents, slope, _SHARES):
        sums = np.cumsum(entries[1:] * np.diff(errors))
        reaches.append(float(errors[1 + np.searchsorted(sums, share * sums[-1])]))
    return reaches
