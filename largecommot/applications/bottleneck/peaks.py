"""Find the decoder with the least reduced cost, by mean shift or, with a few labels, by branch and bound.

A decoder q is wanted where c(q) = sum of p(x) phi(x) exp(-beta KL(p(y|x), q)) passes 1. Mean shift climbs to the
nearest peak of c, and is quick. Branch and bound proves that no peak was missed.
"""

import itertools
import math

import numpy as np
from scipy.special import logsumexp, rel_entr

from largecommot.applications.bottleneck.table import JointTable
from largecommot.base.backend import softmax
from largecommot.base.bounds import require_ordered
from largecommot.base.progress import report_progress
from largecommot.core.certificate.audit import sampled_places
from largecommot.core.distortions.pairs import row_blocks

# Branch and bound grows exponentially with the labels, and with four it does not finish.
MOST_PROVED_LABELS = 3
# Exponentials that one proof may take, which is some seconds.
_MOST_WORK = 4e8


def climbed(
    table: JointTable, log_dual: np.ndarray, slope: float, starts: np.ndarray, tol: float, steps: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return where mean shift leads from each start, and log c there. `log_dual` is log(p phi)."""
    decoders = starts.copy()
    heights = np.full(len(starts), -np.inf)
    moving = np.arange(len(starts))
    base = log_dual + slope * table.entropies
    scaled = slope * table.rows.T
    for step in range(steps):
        shares, found = softmax(np.log(np.maximum(decoders[moving], 1e-30)) @ scaled + base, -200)
        gains = found - heights[moving]
        heights[moving] = found
        # A start is left once its pace would not take it above 1, or much higher than it is, in the steps that remain.
        going = gains * (steps - step) > np.maximum(tol, np.where(found < 0, -found, found / 10))
        if step == steps - 1 or not going.any():
            break
        moving = moving[going]
        decoders[moving] = shares[going] @ table.rows
    report_progress()
    return decoders, heights


def proved_ceiling(
    table: JointTable, log_dual: np.ndarray, slope: float, enough: float
) -> tuple[float, np.ndarray | None]:
    """Return a true bound on log c, and a decoder whose log c is near or above `enough`, if one is met.

    With t = log q up to a constant, log c = f(t) - beta logsumexp(t), and both parts are convex. On a box, put the
    second one's tangent in its place: what results is convex and larger, so its maximum is at a corner. Each label in
    turn is the likeliest, at t = 0. The boxes are halved until none can pass `enough`.
    """
    count = table.rows.shape[1]
    base = log_dual + slope * table.entropies
    # Raising a label's probability to exp(-depth) only raises c, and takes this little from the others.
    margin = max(enough, 1e-12) / 20
    depth = math.log(count * max(slope, 1) / min(margin, 1))
    corners = np.array(list(itertools.product((-1.0, 1.0), repeat=count)))
    # Half of the corners repeat the others, as one label has no width.
    signs = corners[corners.prod(axis=1) > 0]
    halves = depth / 2 * (1 - np.eye(count))
    centres = -halves
    ceiling = -math.inf
    work = 0.0
    while len(centres):
        top = centres.max(axis=1, keepdims=True)
        decoders = np.exp(centres - top)
        level = np.log(decoders.sum(axis=1)) + top[:, 0]
        decoders /= decoders.sum(axis=1, keepdims=True)
        offsets = np.concatenate([signs, np.zeros((1, count))]) * halves[:, None, :]
        points = (centres[:, None, :] + offsets).reshape(-1, count)
        values = np.concatenate(
            [
                softmax(slope * points[part] @ table.rows.T + base, -200)[1]
                for part in row_blocks(len(points), len(base))
            ]
        )
        values = values.reshape(len(centres), -1) - slope * (
            level[:, None] + (offsets * decoders[:, None, :]).sum(axis=2)
        )
        bounds = values.max(axis=1) + margin + 1e-14 * slope * depth
        work = work + len(points) * (len(base) + 20)
        if values[:, -1].max() > 0.8 * enough or work > _MOST_WORK:
            best = values[:, -1].argmax()
            return max(ceiling, float(bounds.max())), decoders[best] if values[best, -1] > 0.8 * enough else None
        undecided = bounds > enough
        ceiling = float(bounds[~undecided].max(initial=ceiling))
        centres = centres[undecided]
        halves = halves[undecided]
        decoders = decoders[undecided]
        cut = np.eye(count)[(np.minimum(decoders * np.exp(halves), 1) * halves**2).argmax(axis=1)] * halves / 2
        centres = np.concatenate([centres - cut, centres + cut])
        halves = np.concatenate([halves - cut] * 2)
        report_progress()
    return ceiling, None


def check_ceiling(table: JointTable, log_dual: np.ndarray, slope: float, decoders: np.ndarray, ceiling: float) -> None:
    """Recompute log c by definition at a few decoders in use, where it is near its largest. None may pass the bound."""
    sampled = decoders[sampled_places(len(decoders), len(table.rows))]
    heights = logsumexp(log_dual - slope * rel_entr(table.rows, sampled[:, None]).sum(axis=2), axis=1)
    require_ordered(heights.max(), ceiling, leeway=1e-13 * slope)
