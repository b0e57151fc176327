"""From a marginal on many cells to the atoms that it stands for."""

import math
from typing import NamedTuple

import numpy as np

from largecommot.base.stored import stored
from largecommot.core.distortions.geometry import Geometry
from largecommot.core.distortions.metrics import ErrorMetric
from largecommot.core.distortions.pairs import bin_labels

# Outputs merge if the slope times their distortion is below this. The kernel between them is then above 0.9.
_SAME = 0.1
# A kernel with a cusp tells outputs apart sooner.
_SAME_UNDER_A_CUSP = 0.02
# Within this many times that distance, an output with this share of a neighbour's weight is what the solver left over.
_DUST_REACH = 4.0
_DUST_SHARE = 0.01


@stored("atoms")
class Atoms(NamedTuple):
    """The points of a reproduction, in ascending order.

    Attributes
    ----------
    points : ndarray, shape (n, k)
        Where the distortions were listed, these are the outputs' numbers.
    probabilities : ndarray, shape (n,)
        They sum to 1.
    """

    points: np.ndarray
    probabilities: np.ndarray


def merged_outputs(geometry: Geometry, marginal: np.ndarray, slope: float, gap: float) -> Atoms:
    """What is lighter than the gap, even when merged, has not been resolved and is left out."""
    gap = min(gap, 1e-3)
    used = np.flatnonzero(marginal > min(1e-3 * gap / len(marginal), marginal.max() / 2))
    masses = marginal[used]
    outputs = geometry.reproduction_points()
    points = used[:, None].astype(float) if outputs is None else outputs[used]
    metric = geometry.metric
    if isinstance(metric, ErrorMetric) and metric.order and 0 < slope < math.inf and len(used) > 1:
        points, masses = _merged(metric, metric.warped(points), masses, slope)
        points = metric.unwarped(points)
    # Where the marginal is spread thin, no single output has the weight of the gap.
    lightest = np.argsort(masses)
    kept = np.sort(lightest[(np.cumsum(masses[lightest]) > 10 * gap) | (masses[lightest] > 2 * gap)])
    kept = kept[np.lexsort(points[kept].T[::-1])]
    return Atoms(points[kept], masses[kept] / masses[kept].sum())


def _radii(metric: ErrorMetric, places: np.ndarray, slope: float) -> np.ndarray:
    """Return, for each axis, how far apart two outputs may be to merge."""
    allowed = (_SAME if metric.order > 1 else _SAME_UNDER_A_CUSP) / slope
    axes = range(places.shape[1])
    radii = []
    for axis, extent in enumerate(np.ptp(places, axis=0)):
        sizes = np.append(0, np.geomspace(1e-15, 1, 1000) * min(extent or 1.0, (metric.wraps_at or math.inf) / 2))
        costs = np.maximum(*(metric.of_errors([sign * sizes * (own == axis) for own in axes]) for sign in (-1, 1)))
        radii.append(sizes[np.argmax(np.append(costs[1:] - costs[0] > allowed, True)) or 1])
    return np.array(radii)


def _merged(metric: ErrorMetric, places: np.ndarray, masses: np.ndarray, slope: float) -> tuple[np.ndarray, np.ndarray]:
    from scipy import spatial

    radii = _radii(metric, places, slope)
    origin = places[np.argmax(masses)]
    places = (places - origin) / radii
    turn = metric.wraps_at / radii if metric.wraps_at else None
    # Small bins first, so that the loop below sees few points.
    bins = bin_labels(np.rint(3 * places))
    places, masses = group_means(places, masses, bins, turn)
    for reach, share in ((1.0, 1.0), (_DUST_REACH, _DUST_SHARE)):
        wrapped = places if turn is None else places % turn % turn
        tree = spatial.KDTree(wrapped, boxsize=turn)
        owners = np.full(len(masses), -1)
        for leader in np.argsort(-masses).tolist():
            if owners[leader] < 0:
                near = np.array(tree.query_ball_point(wrapped[leader], reach))
                owners[near[(owners[near] < 0) & (masses[near] <= share * masses[leader])]] = leader
                owners[leader] = leader
        places, masses = group_means(places, masses, np.unique(owners, return_inverse=True)[1], turn)
    return origin + places * radii, masses


def group_means(
    places: np.ndarray, masses: np.ndarray, groups: np.ndarray, turn: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """Measure from one member of each group, the short way round if there is a period."""
    anchors = places[np.unique(groups, return_index=True)[1]]
    offsets = places - anchors[groups]
    if turn is not None:
        offsets -= turn * np.rint(offsets / turn)
    totals = np.bincount(groups, masses)
    return anchors + np.transpose([np.bincount(groups, masses * own) / totals for own in offsets.T]), totals
