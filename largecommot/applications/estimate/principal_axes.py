"""Principal axes, in which mixtures are fitted.

The first axes are the head, where each component has a covariance of its own. Along the others a component is
diagonal, so a sample needs only its energy in each band of them. That makes the covariances low in rank.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from largecommot.applications.estimate.split import FOLDS
from largecommot.base.progress import report_progress
from largecommot.base.resources import require_memory
from largecommot.core.distortions.pairs import row_blocks

# Axes on which a component has a full covariance. A step of EM costs their number squared.
HEAD = 256
# Beyond the head, axes are pooled in so many bands, which are 6% wide on 4,096 axes.
_BANDS = 48
# An eigendecomposition of this size takes some seconds.
_MOST_AXES = 4096
# Eight megabytes of float64: large enough for a quick product, and small beside the samples.
_BLOCK_ENTRIES = 1 << 20


class Features(NamedTuple):
    """`head` (n, m + 1) ends in a column of ones, which carries the means through a product. `energy` is (n, bands)."""

    head: np.ndarray
    energy: np.ndarray

    def take(self, rows: np.ndarray | slice) -> "Features":
        return Features(self.head[rows], self.energy[rows])

    @property
    def size(self) -> int:
        return len(self.head)


@dataclass(frozen=True)
class PrincipalAxes:
    """Lengths are in `unit`. `variances` (k,) fall, and were measured on samples that did not choose the axes.

    Band b holds the axes from `edges[b]` to `edges[b + 1]`. If `axes` (k, r) leaves a space over, that is the last.
    """

    mean: np.ndarray
    axes: np.ndarray
    unit: float
    variances: np.ndarray
    edges: np.ndarray

    @classmethod
    def of(cls, samples: np.ndarray, rows: np.ndarray, folds: np.ndarray) -> "PrincipalAxes":
        dimensions = samples.shape[1]
        mean, axes = _principal_axes(samples, np.sort(rows))
        # With many samples one fold tells enough, and with many dimensions more would be slow.
        held_out = range(FOLDS if len(rows) < 5000 and min(dimensions, len(rows)) <= 1024 else 1)
        seen = [_spread(samples, np.sort(rows[folds != fold]), np.sort(rows[folds == fold])) for fold in held_out]
        variances = _falling(np.mean(seen, axis=0))
        unit = float(np.sqrt(variances[0])) or 1.0
        rank = axes.shape[1]
        edges = np.unique([*np.geomspace(min(HEAD, rank), rank, _BANDS).round().astype(np.int64), dimensions])
        return cls(mean, axes, unit, variances / unit**2, edges)

    @property
    def head_variances(self) -> np.ndarray:
        return self.variances[: self.edges[0]]

    @property
    def band_sizes(self) -> np.ndarray:
        return np.diff(self.edges)

    @property
    def band_variances(self) -> np.ndarray:
        return np.add.reduceat(self.variances, self.edges[:-1]) / self.band_sizes

    def features(self, samples: np.ndarray, rows: np.ndarray, dtype: type) -> Features:
        head = int(self.edges[0])
        rank = self.axes.shape[1]
        bands = len(self.band_sizes)
        size = len(rows) * (head + 1 + bands) * np.dtype(dtype).itemsize
        require_memory(2 * size, f"Fitting {len(rows):,} samples", "Use fewer samples, or more memory.")
        found = Features(np.ones((len(rows), head + 1), dtype), np.empty((len(rows), bands), dtype))
        for part in row_blocks(len(rows), samples.shape[1], _BLOCK_ENTRIES):
            centred = (samples[rows[part]].astype(np.float64) - self.mean) / self.unit
            turned = centred @ self.axes
            found.head[part, :head] = turned[:, :head]
            squares = turned**2
            if rank < samples.shape[1]:
                squares = np.c_[squares, ((centred - turned @ self.axes.T) ** 2).sum(axis=1)]
            found.energy[part] = np.add.reduceat(squares, self.edges[:-1], axis=1)
        return found


def scatter(samples: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    """Return the mean and the covariance or, if it is smaller, the rows' products and the centred rows."""
    dimensions = samples.shape[1]
    side = min(samples.shape[1], len(rows))
    require_memory(40 * side * dimensions, f"Principal axes in {dimensions:,} dimensions", "Use smaller blocks.")
    parts = list(row_blocks(len(rows), dimensions, _BLOCK_ENTRIES))
    origin = samples[rows[0]].astype(np.float64)
    mean = origin + sum((samples[rows[part]].astype(np.float64) - origin).sum(axis=0) for part in parts) / len(rows)
    if len(rows) < dimensions:
        centred = samples[rows].astype(np.float64) - mean
        return mean, centred @ centred.T / len(rows), centred
    matrix = np.zeros((dimensions, dimensions))
    for part in parts:
        centred = samples[rows[part]].astype(np.float64) - mean
        matrix += centred.T @ centred
        report_progress()
    return mean, matrix / len(rows), None


def _principal_axes(samples: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    if samples.shape[1] > _MOST_AXES:
        rows = rows[:: -(-len(rows) // _MOST_AXES)]
    mean, matrix, centred = scatter(samples, rows)
    vectors = np.linalg.eigh(matrix)[1][:, ::-1]
    return mean, np.ascontiguousarray(vectors) if centred is None else np.linalg.qr(centred.T @ vectors)[0]


def _spread(samples: np.ndarray, choosing: np.ndarray, measuring: np.ndarray) -> np.ndarray:
    """Return the variances of some rows along the axes of others. Their own would be too unequal (Bartz, 2016)."""
    mean, axes = _principal_axes(samples, choosing)
    along = np.zeros(axes.shape[1])
    total = 0.0
    for part in row_blocks(len(measuring), len(mean), _BLOCK_ENTRIES):
        centred = samples[measuring[part]].astype(np.float64) - mean
        along = along + ((centred @ axes) ** 2).sum(axis=0)
        total = total + float(np.vdot(centred, centred))
    left = len(mean) - len(along)
    return np.append(along, np.full(left, max(total - along.sum(), 0) / max(left, 1))) / len(measuring)


def _falling(values: np.ndarray) -> np.ndarray:
    from scipy.optimize import isotonic_regression

    return isotonic_regression(values, increasing=False).x
