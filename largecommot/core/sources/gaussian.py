"""The Gaussian of a source's covariance. No source needs a higher rate under squared error."""

import math

import numpy as np

from largecommot.core.distortions.geometry import Geometry


def covariance(weights: np.ndarray, geometry: Geometry, smaller: bool = False) -> np.ndarray:
    """With `smaller`, fewer letters than coordinates give a smaller matrix that has the same nonzero eigenvalues."""
    points = geometry.source_points()
    used = weights > 0
    assert points is not None
    centred = (points[used] - weights @ points) * np.sqrt(weights[used, None])
    return centred @ centred.T if smaller and len(centred) < centred.shape[1] else centred.T @ centred


def gaussian_rate(variances: np.ndarray, distortion: float) -> float:
    """Return R(D) by reverse water-filling. No source with this covariance needs more."""
    variances = variances.clip(min=0)
    if distortion >= variances.sum():
        return 0.0
    level = water_level(variances, "distortion", distortion)
    return float(0.5 * np.log(np.maximum(variances / level, 1)).sum()) if level > 0 else math.inf


def water_level(variances: np.ndarray, kind: str, value: float) -> float:
    """Return the distortion of each axis that gets some rate, when a Gaussian has this "distortion" or "rate"."""
    variances = np.sort(variances.clip(min=0))
    if kind == "distortion":
        return float(((value - np.append(0, np.cumsum(variances[:-1]))) / np.arange(len(variances), 0, -1)).max())
    logs = np.log(variances[variances > 0][::-1])
    return math.exp(((np.cumsum(logs) - 2 * value) / np.arange(1, len(logs) + 1)).max())
