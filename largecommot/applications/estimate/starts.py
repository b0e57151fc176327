"""Ways to label samples so that EM starts well. Each suits another kind of source, and validation picks among them."""

import math

import numpy as np

# It is only a start for EM, so a few steps do. Empirical: see the benchmark suite `fitting`.
_LLOYD_STEPS = 6


def by_distance(points: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """For clusters: greedy k-means++ (Arthur and Vassilvitskii, 2007), and a few of Lloyd's steps."""
    points = points.astype(np.float64)
    norms = (points**2).sum(axis=1)
    chosen = [int(rng.integers(len(points)))]
    nearest = ((points - points[chosen[0]]) ** 2).sum(axis=1)
    while len(chosen) < count and nearest.sum() > 0:
        trials = rng.choice(len(points), 3 + int(math.log(count)), p=nearest / nearest.sum())
        distances = np.minimum((norms + norms[trials, None] - 2 * points[trials] @ points.T).clip(min=0), nearest)
        best = int(distances.sum(axis=1).argmin())
        chosen.append(int(trials[best]))
        nearest = distances[best]
    return _lloyd(points, points[chosen])


def _lloyd(points: np.ndarray, centres: np.ndarray) -> np.ndarray:
    for _ in range(_LLOYD_STEPS):
        labels = ((centres**2).sum(axis=1) - 2 * points @ centres.T).argmin(axis=1)
        members = (labels == np.unique(labels)[:, None]).astype(points.dtype)
        centres = members @ points / members.sum(axis=1)[:, None]
    return labels


def halved(points: np.ndarray, owners: np.ndarray, count: int, noise: float, *, by_scale: bool) -> np.ndarray:
    """Cut the largest components in two until there are `count`.

    For scale mixtures, the inner half is parted from the outer. For curved sources, the cut is across the longest axis.
    """
    labels = 2 * owners
    sizes = np.bincount(owners)
    for owner in np.argsort(-sizes, kind="stable")[: count - np.count_nonzero(sizes)]:
        members = np.flatnonzero(owners == owner)
        if len(members) < 4:
            break
        centred = points[members] - points[members].mean(axis=0, dtype=np.float64)
        variances, axes = np.linalg.eigh(centred.T @ centred / len(members))
        if by_scale:
            radii = (centred @ axes) ** 2 @ (1 / np.maximum(variances, max(noise, np.median(variances))))
            labels[members] += radii > np.median(radii)
        else:
            labels[members] += _lloyd(centred, np.outer([-1, 1], axes[:, -1]) * math.sqrt(max(variances[-1], 0))) > 0
    return labels
