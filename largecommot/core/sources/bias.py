"""Estimates of how far a grid, a sample or a choice of outputs moves the rate from that of the source."""

import math
from typing import NamedTuple

import numpy as np

from largecommot.core.distortions.differences import DifferenceMetric
from largecommot.core.distortions.metrics import Absolute, ErrorMetric, Metric, Squared
from largecommot.core.distortions.pairs import bin_labels
from largecommot.core.sources.problem import Problem

# A bias below this many nats, a tenth of a decibel, is not worth a message.
NOTICEABLE = 0.01
# Any sample has some bias, so its bar is higher.
NOTICEABLE_BIAS = 0.015
# A default curve ends at this share of either bar.
_NEAR = 0.7


class SampleBias(NamedTuple):
    """`lonely` is the share of samples that are alone in their bins. Where that is large, `bias` is far too small."""

    bias: float = 0.0
    lonely: float = 0.0


def _like_named(problem: Problem, distortion: float) -> tuple[Metric | None, float]:
    """Return a metric whose biases are known, and its distortion for errors of about the same size."""
    metric = problem.geometry.metric
    if not isinstance(metric, DifferenceMetric) or not math.isfinite(distortion):
        return metric, distortion
    points = problem.geometry.source_points()
    assert points is not None
    named = Squared() if metric.order > 1 else Absolute()
    return named, problem.dimensions * metric.size_of_excess(problem.excess(distortion), points) ** named.power


def grid_bias(problem: Problem, distortion: float) -> float:
    """Compare the largest entropy of an error of this size on the grid with that on the real line."""
    widths = [width for width in problem.origin.cell_widths if width > 0]
    if not widths:
        return 0.0
    metric, distortion = _like_named(problem, distortion)
    if metric is None or not metric.power:
        return 0.0
    return sum(metric.grid_bias(max(distortion / len(widths) / width**metric.power, 1e-12)) for width in widths)


def _has_fill_value(problem: Problem) -> bool:
    return any(body.most - body.least > 1e9 * (body.high - body.low) for body in problem.origin.bodies)


def sample_bias(problem: Problem, distortion: float) -> SampleBias:
    """Estimate the bias of a plug-in entropy, on bins as wide as the detail that this distortion resolves."""
    count = problem.origin.samples
    used = problem.weights > 0
    points = problem.geometry.source_points() if count else None
    metric = problem.geometry.metric
    if not count or points is None or metric is None or distortion >= problem.max_distortion:
        return SampleBias()
    points = metric.warped(points) if isinstance(metric, ErrorMetric) else points
    named, distortion = _like_named(problem, distortion)
    width = (named or metric).resolution(max(distortion, 0) / problem.dimensions)
    # A fill value drags the mean so far off that all other samples would round to one distance from it.
    filled = _has_fill_value(problem)
    points = points[used] - (np.median(points[used], axis=0) if filled else problem.weights @ points)
    bins = np.rint(points / width) if width > 1e-12 * np.abs(points).max() * (not filled) else points
    counts = np.bincount(bin_labels(bins), problem.weights[used]) * count
    # Miller and Madow's term, with bins seen once standing in for those never seen.
    lonely = float((counts < 1.5).sum())
    return SampleBias((len(counts) - 1 + 2 * lonely) / (2 * count), lonely / count)


def near_bias(problem: Problem, distortion: float) -> bool:
    """Say whether the grid or the number of samples comes close to deserving a caution at this distortion."""
    return grid_bias(problem, distortion) > _NEAR * NOTICEABLE or near_sample_bias(problem, distortion)


def near_sample_bias(problem: Problem, distortion: float) -> bool:
    return sample_bias(problem, distortion).bias > _NEAR * NOTICEABLE_BIAS
