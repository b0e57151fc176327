"""Where the discrete problem may not be the one that the user meant.

These are estimates about the source behind the problem. They are no part of the certificate.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from largecommot.base.documents import from_json
from largecommot.base.stored import stored
from largecommot.base.tables import nats_per
from largecommot.core.distortions.grid import Grid
from largecommot.core.distortions.line import Line
from largecommot.core.sources.bias import (
    NOTICEABLE,
    NOTICEABLE_BIAS,
    grid_bias,
    sample_bias,
)
from largecommot.core.sources.gaussian import covariance, gaussian_rate
from largecommot.core.sources.problem import Problem

# With this share of the samples alone in their bins, the estimate of their bias no longer holds. Empirical: see
# test_cautions.py.
_SATURATED = 0.15


@stored("caution")
class Caution(NamedTuple):
    """A way in which the discrete problem may not stand for your source. It is an estimate, and no part of the proof.

    Attributes
    ----------
    kind : {"grid", "bounds", "samples", "outputs", "outlier"}
        What causes it.
    effect : float
        About how many nats the rate reads low, or high if it is negative. It is 0 where no figure is known.
    cause, remedy : str
        A sentence each.
    """

    kind: str
    effect: float
    cause: str
    remedy: str

    def message(self, unit: str = "nats") -> str:
        """Return the cause, the figure in this unit and the remedy, as one text.

        Examples
        --------
        >>> import largecommot as lc
        >>> lc.Caution("grid", 0.02, "The grid is coarse.", "Use more cells.").message()
        'The grid is coarse. The rate may read low by about 0.02 nats (an estimate). Use more cells.'
        """
        size = f"{abs(self.effect) / nats_per(unit):.2g} {unit}"
        figure = f" The rate may read low by about {size} (an estimate)." if self.effect > 0 else ""
        if self.effect < 0:
            figure = f" The rate reads high, by about {size} or more (an estimate)."
        return f"{self.cause}{figure} {self.remedy}"

    def __str__(self) -> str:
        return self.message()


def find_cautions(problem: Problem, points: Sequence[tuple[float, float]]) -> list[Caution]:
    """Return what may bias a curve with these distortions and rates."""
    if problem.question is not None and (own := problem.question.cautions(problem, points)) is not None:
        return own
    least, rate = min(points, default=(math.inf, 0.0))
    bias, lonely = sample_bias(problem, least)
    # Further limits, and a maximum error, can raise the rate above any Gaussian's.
    metric = problem.geometry.metric
    above = [] if problem.question or (metric and metric.limited) else _above_gaussian(problem, points)
    found = [*_grid(problem, least, above, lonely), *_bounds(problem), *_outputs(problem, above)]
    count = problem.origin.samples
    scattered = problem.dimensions > 3
    if count and bias > NOTICEABLE_BIAS and not (scattered and above and above[0][1] > NOTICEABLE):
        cause = f"At D = {least:.4g} the rate is near what {count:,} samples can show of their source."
        if lonely > _SATURATED or scattered:
            bias = 0.0
            most = f"{math.log2(count):.3g} bits ({math.log(count):.3g} nats)"
            cause = f"{count:,} samples are too few for D = {least:.4g}: they can never show a rate above {most}."
            unsure = scattered and rate < math.log(count) - 1
            cause += (
                " The source's own rate may be far from this one." if unsure else " The rate reads low, perhaps by far."
            )
        remedy = (
            "Use `estimate`, which has no such limit." if scattered else "Use more samples, or a larger distortion."
        )
        found.append(Caution("samples", bias, cause, remedy))
    return [caution._replace(effect=float(caution.effect)) for caution in (*found, *_outliers(problem))]


def _above_gaussian(problem: Problem, points: Sequence[tuple[float, float]]) -> list[tuple[float, float, float]]:
    """Return each distortion, how far its rate is above the most that the source can need, and what cells add to that.

    A rate above the Gaussian curve of the source's covariance surely reads high.
    """
    origin = problem.origin
    dimensions = problem.dimensions
    widths = np.array(origin.cell_widths if any(origin.cell_widths) else np.zeros(dimensions))
    points = sorted(point for point in points if point[0] > 0)
    if problem.metric != "squared" or not points or not (origin.samples or origin.cell_widths) or origin.bodies:
        return []
    if widths.any() and widths.max() ** 2 < 0.01 * points[0][0] / dimensions:
        return []
    matrix = covariance(problem.weights, problem.geometry, smaller=not origin.cell_widths)
    on_cells = np.linalg.eigvalsh(matrix)
    # Sheppard's correction: moving a smooth source to the centres of cells adds a twelfth of their squared width.
    smooth = widths.any() and origin.merged_entropy > NOTICEABLE
    own = np.linalg.eigvalsh(matrix - np.diag(widths**2 / 12)) if smooth else on_cells
    if smooth and own.min() < on_cells.min() / 4:
        own = on_cells
    most = [gaussian_rate(own, distortion) for distortion, _ in points]
    return [(at, rate - top, gaussian_rate(on_cells, at) - top) for (at, rate), top in zip(points, most, strict=True)]


def _grid(
    problem: Problem, distortion: float, above: list[tuple[float, float, float]], lonely: float
) -> Iterator[Caution]:
    origin = problem.origin
    if not any(origin.cell_widths):
        return
    if problem.metric == "hamming" and origin.merged_entropy > NOTICEABLE:
        cause = "Under Hamming distortion the rate of a continuous source grows with the number of cells."
        yield Caution("grid", 0.0, cause, "Choose the cells (--cells) that mean 'equal' to you.")

    def low(at: float) -> float:
        # Cells cannot hide more than the entropy that they merge.
        return min(grid_bias(problem, at), origin.merged_entropy) if at < problem.max_distortion else 0.0

    def coarse(at: float, effect: float, more: str = "") -> Caution:
        cause = f"The grid is coarse for D = {at:.4g}: its cells are {max(origin.cell_widths):.3g} wide.{more}"
        return Caution("grid", effect, cause, "Use more cells (--cells), or tighter bounds (--bounds).")

    highs = {at: max(surplus, added - low(at)) for at, surplus, added in above}
    effect = low(distortion) - sum(added for at, _, added in above[:1] if at == distortion)
    # Where most samples have a cell to themselves, more cells would change nothing.
    if effect > NOTICEABLE and highs.get(distortion, 0) <= 0 and lonely < 0.5:
        unbounded = distortion <= 0 and origin.merged_entropy == math.inf
        yield coarse(distortion, 0.0, " The rate reads low.") if unbounded else coarse(distortion, effect)
    if max(highs.values(), default=0) > NOTICEABLE:
        worst = max(highs, key=highs.__getitem__)
        yield coarse(worst, -highs[worst])


def _bounds(problem: Problem) -> Iterator[Caution]:
    origin = problem.origin
    mass = problem.origin.lost_mass
    # The rate falls by about the log of the spread that is lost, but by no more than it costs to code the part cut off.
    effect = min(max(origin.lost_spread, 0) or math.inf, mass * (1 - math.log(mass)) if mass > 0 else 0.0)
    if effect > NOTICEABLE or (origin.samples and mass > 0):
        cause = f"The bounds cut off {100 * mass:.3g}% of the {'samples' if origin.samples else 'mass'}."
        yield Caution("bounds", effect, cause, "Widen the bounds (--bounds) if that part matters.")


def _outputs(problem: Problem, above: list[tuple[float, float, float]]) -> Iterator[Caution]:
    """Scattered samples have few outputs. An alphabet that is its own outputs is the textbook's problem."""
    origin = problem.origin
    if any(origin.cell_widths) or origin.free_outputs or isinstance(problem.geometry, Line | Grid):
        return
    at, surplus, _ = max(above, key=lambda row: row[1], default=(0.0, 0.0, 0.0))
    if surplus > NOTICEABLE:
        mean = " Sending their mean needs no rate there." if at >= (problem.variance or 0) else ""
        cause = f"The only outputs are the samples themselves, which matters at D = {at:.4g}.{mean}"
        remedy = "Use `estimate`, or at most 3 columns, or take each entry as a sample (--flatten)."
        yield Caution("outputs", -surplus, cause, remedy)


def _outliers(problem: Problem) -> Iterator[Caution]:
    for low, high, share, least, most in problem.origin.bodies[:1]:
        digits = 4 + max(0, math.ceil(math.log10(max(abs(low), abs(high)) / (high - low))))
        yield Caution(
            "outlier",
            0.0,
            f"Far outliers stretch the range to [{least:.{digits}g}, {most:.{digits}g}], while {share:.0%} of the "
            f"samples lie in [{low:.{digits}g}, {high:.{digits}g}]. They can set the variance, and with it the SNR.",
            "If they are faults or fill values, leave them out with bounds (--bounds LOW HIGH).",
        )


def caution_lines(cautions: Iterable[Caution], unit: str) -> list[str]:
    return [f"Warning: {caution.message(unit)}" for caution in cautions]


def cautions_from_json(entries: Any) -> list[Caution]:
    return [Caution(**{**entry, "effect": from_json(entry["effect"])}) for entry in entries]
