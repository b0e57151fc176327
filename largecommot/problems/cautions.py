"""Where the discrete problem may not be the one that the user meant.

These are estimates about the source behind the problem. They are no part of the certificate.
"""

import math
from typing import NamedTuple

import numpy as np

from largecommot.base.tables import nats_per
from largecommot.geometry.grid import Grid
from largecommot.geometry.line import Line
from largecommot.problems.problem import Problem

# Effects below this many nats are not worth a message. Any sample has some bias, so that bar is higher.
NOTICEABLE, NOTICEABLE_BIAS = 0.01, 0.015


class Caution(NamedTuple):
    """`kind` is "grid", "bounds", "samples" or "outlier". `effect` is about how many nats the rate reads low."""

    kind: str
    effect: float
    cause: str
    remedy: str

    def message(self, unit: str = "nats") -> str:
        size = f" The rate may read low by about {self.effect / nats_per(unit):.2g} {unit} (an estimate)."
        return f"{self.cause}{size if self.effect > 0 else ''} {self.remedy}"

    def __str__(self) -> str:
        return self.message()


def grid_effect(problem: Problem, distortion: float) -> float:
    """Compare the largest entropy of an error of this size on the grid with that on the real line."""
    widths = [width for width in problem.origin.cell_widths if width > 0]
    metric = problem.geometry.metric
    if metric is None or not metric.power or not widths:
        return 0.0
    return sum(metric.grid_effect(max(distortion / len(widths) / width**metric.power, 1e-12)) for width in widths)


def sample_effect(problem: Problem, distortion: float) -> float:
    """Estimate the bias of a plug-in entropy, on bins as wide as the detail that this distortion resolves."""
    count, used = problem.origin.samples, problem.weights > 0
    points, metric = problem.geometry.source_points() if count else None, problem.geometry.metric
    if not count or points is None or metric is None or distortion >= problem.max_distortion:
        return 0.0
    width = metric.resolution(max(distortion, 0) / problem.dimensions)
    points = points[used] - problem.weights @ points
    bins = np.rint(points / width) if width > 1e-12 * np.abs(points).max() else points
    # A fixed irrational mix tells the bins apart as well as sorting their rows would, and far sooner.
    labels = np.unique(bins @ np.sqrt(np.arange(problem.dimensions) + math.pi), return_inverse=True)[1]
    counts = np.bincount(labels, problem.weights[used]) * count
    # Miller and Madow's term, with bins seen once standing in for those never seen.
    return float(len(counts) - 1 + 2 * (counts < 1.5).sum()) / (2 * count)


def near_bias(problem: Problem, distortion: float) -> bool:
    """Say whether the grid or the number of samples comes close to deserving a caution at this distortion."""
    effects = grid_effect(problem, distortion) / NOTICEABLE, sample_effect(problem, distortion) / NOTICEABLE_BIAS
    return max(effects) > 0.7


def _outlier(problem: Problem) -> Caution | None:
    geometry = problem.geometry
    if not problem.origin.samples or not isinstance(geometry, Line | Grid):
        return None
    axes = geometry.axes if isinstance(geometry, Grid) else (geometry,)
    masses = geometry.marginals(problem.weights) if isinstance(geometry, Grid) else [problem.weights]
    tail = min(max(0.01, 1.5 / problem.origin.samples), 0.25)
    for axis, mass in zip(axes, masses, strict=True):
        low, high = axis.x[np.searchsorted(np.cumsum(mass), [tail, 1 - tail]).clip(max=len(mass) - 1)]
        body = max(high - low, np.diff(axis.x).min(initial=np.inf) if high == low else 0)
        if axis.x[-1] - axis.x[0] > 50 * body:
            return Caution(
                "outlier",
                0.0,
                f"Far outliers stretch the range to [{axis.x[0]:.4g}, {axis.x[-1]:.4g}], while {1 - 2 * tail:.0%} of "
                f"the samples lie in [{low:.4g}, {high:.4g}]. They take most of the cells and can set the variance.",
                "If they are faults, leave them out with bounds (--bounds LOW HIGH).",
            )
    return None


def find_cautions(problem: Problem, distortion: float) -> list[Caution]:
    """Return what may bias the curve at this distortion and above."""
    origin, found = problem.origin, []
    effect = grid_effect(problem, distortion) if distortion < problem.max_distortion else 0.0
    if effect > NOTICEABLE:
        cause = f"The grid is coarse for D = {distortion:.4g}: its cells are {max(origin.cell_widths):.3g} wide."
        found.append(Caution("grid", effect, cause, "Use more cells (--cells), or tighter bounds."))
    if problem.metric == "hamming" and any(origin.cell_widths):
        cause = "Under Hamming distortion the rate of a continuous source grows with the number of cells."
        found.append(Caution("grid", 0.0, cause, "Choose the cells (--cells) that mean 'equal' to you."))
    mass = origin.lost_mass
    # The rate falls by about the log of the spread that is lost, but by no more than it costs to code the part cut off.
    effect = min(max(origin.lost_spread, 0) or math.inf, mass * (1 - math.log(mass)) if mass > 0 else 0.0)
    if effect > NOTICEABLE or (origin.samples and mass > 0):
        cause = f"The bounds cut off {100 * mass:.3g}% of the {'samples' if origin.samples else 'mass'}."
        found.append(Caution("bounds", effect, cause, "Widen the bounds (--bounds) if that part matters."))
    effect = sample_effect(problem, distortion)
    if effect > NOTICEABLE_BIAS:
        cause = f"At D = {distortion:.4g} the rate is near what {origin.samples:,} samples can show of their source."
        found.append(Caution("samples", effect, cause, "Use more samples, or a larger distortion."))
    return [*found, *filter(None, [_outlier(problem)])]
