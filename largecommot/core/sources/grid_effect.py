"""An estimate of how far the grid alone moves the rate from that of the source, however little that is."""

import math
from collections.abc import Sequence

import numpy as np

from largecommot.base.tables import nats_per
from largecommot.core.distortions.building import axes_of
from largecommot.core.distortions.metrics import Absolute, Squared
from largecommot.core.sources.bias import grid_bias
from largecommot.core.sources.problem import Problem


def grid_effect(problem: Problem, points: Sequence[tuple[float, float, float]]) -> float:
    """Take each point's distortion, slope and tolerance. Return the largest effect that exceeds its tolerance, or 0.

    It is 0 too under any distortion but squared error, or absolute error on a line.
    """
    widths = problem.origin.cell_widths
    axes = axes_of(problem.geometry)
    metric = problem.geometry.metric
    is_known = metric == Squared() or (metric == Absolute() and problem.dimensions == 1)
    if problem.question or not any(widths) or not axes or not is_known:
        return 0.0
    table = problem.weights.reshape([len(axis) for axis in axes[0]])
    lost = problem.origin.lost_mass
    tails = lost * (1 - math.log(lost)) if lost > 0 else 0.0
    # The effect grows with the slope, so a few points tell the worst of it.
    points = sorted(point for point in points if 0 < point[1] < math.inf)
    effects = [0.0]
    for distortion, slope, tol in points[:: 1 + len(points) // 4]:
        cells = sum(_along(problem, table, axis, width, slope) for axis, width in enumerate(widths) if width)
        effect = min(cells + grid_bias(problem, distortion), problem.origin.merged_entropy) + tails
        effects.append(effect * (effect > tol))
    return float(max(effects))


def _along(problem: Problem, table: np.ndarray, axis: int, width: float, slope: float) -> float:
    """Centring a cell's values adds a variance of width^2 / 12. That costs half of it times Fisher's information.

    The information counts only as far as the kernel resolves it.
    """
    squared = problem.metric == "squared"
    sharpest = 2 * slope if squared else slope**2
    group = max(1, int(min(0.5 / math.sqrt(sharpest) / width, table.shape[axis] / 8)))
    masses = np.add.reduceat(table, np.arange(0, table.shape[axis], group), axis=axis)
    rises = np.diff(np.sqrt(masses), axis=axis, prepend=0, append=0)
    share = min(4 * float((rises**2).sum()) / group**2, sharpest * width**2)
    effect = share / 24
    if count := problem.origin.samples:
        # Each sample moves by a random part of its cell.
        effect += math.sqrt(share / (12 * count))
    return effect


def grid_note(effect: float, unit: str) -> list[str]:
    size = f"{effect / nats_per(unit):.1g} {unit}"
    note = f"Note: The grid that was asked for moves the rate by about {size} (an estimate)."
    return [note] if effect else []
