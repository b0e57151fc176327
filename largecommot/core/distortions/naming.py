"""From what a user writes for ``metric=`` to a `Metric`."""

import math
from collections.abc import Callable
from dataclasses import MISSING, fields, replace
from typing import Any

import numpy as np

from largecommot.base.backend import EPSILON
from largecommot.base.checks import named_numbers, real_number
from largecommot.base.errors import InputError
from largecommot.core.distortions.differences import (
    Cosine,
    DifferenceMetric,
    Euclidean,
    Huber,
    ItakuraSaito,
    Power,
    Quadratic,
)
from largecommot.core.distortions.metrics import NAMED_METRICS, Absolute, Metric, MetricFunction, OwnMetric, Squared

MetricLike = str | Metric | MetricFunction
# The metrics that a file can hold: a name and parameters make them again.
STORED_METRICS: dict[str, Callable[..., Metric]] = NAMED_METRICS | {
    kind.name: kind for kind in (Power, Huber, Euclidean, Quadratic, Cosine, ItakuraSaito)
}
METRIC_STRINGS = "squared, absolute, hamming, power:p=1.5, huber:delta=0.5, euclidean, cosine:period=360, itakura-saito"
# A distortion below this has lost digits to underflow, or soon will.
_SMALLEST_DISTORTION = 1e-280


def metric_named(name: object) -> Any:
    """Return the class behind a stored curve's `metric`. A matrix or a function has only the defaults."""
    return STORED_METRICS.get(str(name), Metric)


def parsed_metric(metric: Any) -> Metric:
    """Return the metric as it was asked for, before its source and its limit are known."""
    if isinstance(metric, Metric):
        return metric
    if isinstance(metric, type) and issubclass(metric, Metric):
        raise InputError(f"metric is the class {metric.__name__}. Call it: {metric.__name__}(...).")
    if callable(metric):
        return OwnMetric(function=metric)
    name, _, arguments = metric.partition(":") if isinstance(metric, str) else ("", "", "")
    name = name.strip().lower()
    if name == Quadratic.name:
        raise InputError("A quadratic form needs its matrix. Use --metric-matrix FILE, or metrics.Quadratic(matrix).")
    if name not in STORED_METRICS:
        raise InputError(
            f"metric is {metric!r}. Use one of {METRIC_STRINGS} or, from Python, largecommot.metrics or a function."
        )
    kind = metric_named(name)
    own = [item for item in fields(kind) if item.name not in ("limit", "exponent")]
    required = [item.name for item in own if item.default is MISSING]
    return kind(**named_numbers(name, arguments, allowed=[item.name for item in own], required=required))


def simplest(metric: Metric, dimensions: int) -> Metric:
    """Return the named metric that equals this one, if there is one. Those have the quickest kernels."""
    if metric == Power(2):
        return Squared()
    return Absolute() if metric == Power(1) or (metric == Euclidean() and dimensions == 1) else metric


def checked_metric(metric: Any, max_error: Any, dimensions: int, *points: np.ndarray) -> Metric:
    limit = math.inf
    size = max(max(float(array.max()), -float(array.min())) for array in points)
    if max_error is not None:
        limit = real_number("max_error", max_error, least=0)
        # Neighbours on a grid of step 0.1 differ by 0.1 only to rounding, and max_error=0.1 means to allow them.
        limit += min(4 * EPSILON * size, 1e-6 * limit)
    checked = replace(simplest(parsed_metric(metric), dimensions), limit=limit)
    if size > 0 and size**checked.power < _SMALLEST_DISTORTION:
        raise InputError(
            f"No coordinate exceeds {size:.3g}, so float64 cannot hold the {checked.name} errors. Rescale them."
        )
    if isinstance(checked, DifferenceMetric):
        checked.check_points(dimensions, points)
    return checked


def require_plausible_angles(metric: Any, *values: np.ndarray) -> None:
    """The cosine's default period is for radians. Degrees would go 57 times round the circle, in silence."""
    unstated = metric.strip().lower() == Cosine.name if isinstance(metric, str) else False
    if unstated and (largest := max(float(np.abs(each).max()) for each in values)) > 2 * Cosine.period:
        raise InputError(
            f"The angles reach {largest:g}, which as radians is over two full turns. For degrees use the metric "
            f"cosine:period=360, and for radians cosine:period={Cosine.period!r}."
        )
