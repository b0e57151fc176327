"""Where on the distortion axis a rate lies, roughly. No bound rests on it, but coarse problems are sized by it."""

import math

import numpy as np

from largecommot.base.backend import entropy
from largecommot.core.distortions.differences import DifferenceMetric
from largecommot.core.distortions.geometry import Geometry
from largecommot.core.distortions.metrics import ErrorMetric
from largecommot.core.distortions.pairs import bin_labels
from largecommot.core.strategies.strategy import Strategy

# Letters that are sampled for the guess, which then takes about a millisecond.
_SAMPLED_LETTERS = 4096
# That many samples show the entropy of their bins well up to here.
_MOST_RATE = 5.0
# About what it costs to single out the letters that are too rare for the sample.
_LEAST_RATE = 0.005


def excess_for_rate(strategy: Strategy, weights: np.ndarray, rate: float, flat_excess: float) -> float:
    """Follow the Shannon lower bound down from the curve's end, or from a quantiser of that entropy if it is lower.

    Outliers and clusters can put the end many orders of magnitude away from the distortions that matter.
    """
    geometry = strategy.geometry
    metric = geometry.metric
    if metric is not None and metric.power:
        return _for_power(geometry, metric.power, weights, rate, flat_excess)
    points = geometry.source_points() if isinstance(metric, DifferenceMetric) else None
    if isinstance(metric, DifferenceMetric) and points is not None:
        # Errors of the same size as under squared error have about the same rate.
        count = geometry.dimensions
        squared = _for_power(geometry, 2, weights, rate, count * metric.size_of_excess(flat_excess, points) ** 2)
        (excess,) = metric.excess_of_sizes(np.sqrt([squared / count]), count)
        if 0 < excess < math.inf:
            return min(float(excess), flat_excess * math.exp(-min(metric.order * rate / count, 0.1)))
    return flat_excess * math.exp(-min(2 * rate, 20))


def _for_power(geometry: Geometry, power: int, weights: np.ndarray, rate: float, flat_excess: float) -> float:
    dimensions = geometry.dimensions
    if len(weights) < 64 or rate < _LEAST_RATE:
        return flat_excess * math.exp(-min(power * rate / dimensions, 200))
    step = 1 + len(weights) // (4 * _SAMPLED_LETTERS)
    shares = np.cumsum(np.add.reduceat(weights, np.arange(0, len(weights), step)) if step > 1 else weights)
    runs, counts = np.unique(
        np.searchsorted(shares, (np.arange(_SAMPLED_LETTERS) + 0.5) / _SAMPLED_LETTERS), return_counts=True
    )
    rows = (runs * step + runs * 0.618 % 1 * step).astype(np.int64).clip(max=len(weights) - 1)
    points = geometry.select(rows, slice(0, 1)).source_points()
    assert points is not None
    points = geometry.metric.warped(points) if isinstance(geometry.metric, ErrorMetric) else points
    points = points - points[len(points) // 2]
    # The few letters that the sample lacks or has at its edge cost hardly any rate, however far off they are.
    costs = np.repeat((np.abs(points - np.median(points, axis=0)) ** power).sum(axis=1), counts)
    if 0 < (body := float(np.sort(costs)[:-2].mean())) < flat_excess / 100:
        flat_excess = body
    guess = flat_excess * math.exp(-min(power * rate / dimensions, 200))
    if rate < 0.3 * dimensions:
        return guess
    wanted = min(rate, _MOST_RATE)
    # At high rates, bins this many times as wide as the error have an entropy of the rate.
    ratio = math.sqrt(2 * math.pi * math.e) if power == 2 else 2 * math.e
    widest = width = ratio * (flat_excess / dimensions) ** (1 / power) * math.exp(-wanted / dimensions)
    stride = 1.0
    for _ in range(12):
        labels = bin_labels(np.rint(points / width))
        short = wanted - entropy(np.bincount(labels, counts) / _SAMPLED_LETTERS)
        if abs(short) < 0.1 or (short < 0 and width >= widest):
            return dimensions * (width / ratio) ** power * math.exp(-power * (rate - wanted + short) / dimensions)
        # While one bin holds nearly everything, the entropy does not answer, and the steps must grow.
        stride = 1.5 * stride if short > 0.9 * wanted else 1.0
        width = min(width * math.exp(-min(stride * short / dimensions, 30)), widest)
    return guess
