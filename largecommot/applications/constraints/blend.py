"""A weighted sum of distortions between the same letters and outputs, in the form that has the quickest kernel."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from largecommot.base.resources import require_memory
from largecommot.core.distortions.building import remeasured
from largecommot.core.distortions.differences import Difference, DifferenceMetric, ItakuraSaito, Quadratic
from largecommot.core.distortions.geometry import Geometry
from largecommot.core.distortions.matrices import DenseMatrix, SparseMatrix
from largecommot.core.distortions.metrics import ErrorMetric, Metric, OwnMetric, Squared, added
from largecommot.core.distortions.pairs import entry_rows, keep_entries, row_blocks, with_values


@dataclass(frozen=True)
class Blend(DifferenceMetric):
    """The sum of the parts times their factors, which are positive. The parts have no limits of their own."""

    parts: tuple[ErrorMetric, ...]
    factors: tuple[float, ...]
    name = "blend"

    @property
    def order(self) -> float:
        return min((part.order for part in self.parts if part.order), default=1)

    @property
    def separable(self) -> bool:
        return all(part.separable for part in self.parts)

    def _plain(self, errors: Sequence[np.ndarray]) -> np.ndarray:
        terms = (part.of_errors([error.copy() for error in errors]) for part in self.parts)
        return _weighted_sum(terms, self.factors)

    def least(self, gaps: Sequence[np.ndarray]) -> np.ndarray:
        # A long error can be a whole turn, which costs nothing.
        terms = (part.least([gap * (part.wraps_at is None) for gap in gaps]) for part in self.parts)
        return np.ldexp(_weighted_sum(terms, self.factors), self.exponent)


def _weighted_sum(terms: Iterable[np.ndarray], factors: Sequence[float] | np.ndarray) -> np.ndarray:
    """A pair that any term forbids stays forbidden, even where that term's factor is 0."""
    pairs = zip(terms, factors, strict=True)
    return added(factor * term if factor else np.where(term < np.inf, 0.0, np.inf) for term, factor in pairs)


def blended(parts: Sequence[Geometry], factors: np.ndarray) -> Geometry:
    """Return the sum of the parts times their factors. Only the first part may be sparse, or have a maximum error."""
    first = parts[0]
    metrics = [part.metric for part in parts if part.metric is not None]
    if len(metrics) == len(parts):
        return remeasured(first, _blended_metric(metrics, factors, first.dimensions))
    if isinstance(first, SparseMatrix):
        sums = _weighted_sum((values_at(part, first.distortion) for part in parts), factors)
        return SparseMatrix(keep_entries(with_values(first.distortion, sums), sums < np.inf))
    require_memory(8.0 * math.prod(first.shape), "The sum of the distortions", "Give the limit as a metric.")
    matrix = np.empty(first.shape)
    for rows in row_blocks(*first.shape):
        matrix[rows] = _weighted_sum((part.block(rows) for part in parts), factors)
    return DenseMatrix(matrix)


def _blended_metric(metrics: list[Metric], factors: np.ndarray, dimensions: int) -> Metric:
    limit = metrics[0].limit
    # A user's function may forbid pairs, so it counts without a factor too.
    used = [at for at, metric in enumerate(metrics) if factors[at] or isinstance(metric, OwnMetric | Difference)]
    parts: list[Any] = [replace(metrics[at], limit=math.inf) for at in used]
    weights = tuple(factors[used].tolist())
    if weights == (1,):
        return replace(parts[0], limit=limit)
    if all(isinstance(part, Squared | Quadratic) for part in parts):
        forms = (np.array(getattr(part, "matrix", np.eye(dimensions))) for part in parts)
        return Quadratic(_weighted_sum(forms, weights), limit=limit)
    if any(isinstance(part, OwnMetric | ItakuraSaito) for part in parts):
        return OwnMetric(limit, function=lambda x, y: _weighted_sum((part.between(x, y) for part in parts), weights))
    blend = Blend(tuple(parts), weights, limit=limit)
    if any(isinstance(part, Difference) for part in parts):
        return Difference(lambda errors: blend.of_errors(list(np.moveaxis(errors, -1, 0))), limit=limit)
    return blend


def values_at(geometry: Geometry, pairs: sparse.csr_array) -> np.ndarray:
    """Return the distortions of the stored pairs, in their order. They must be allowed, if the geometry is sparse."""
    rows = entry_rows(pairs)
    if isinstance(geometry, DenseMatrix | SparseMatrix):
        return np.asarray(geometry.distortion[rows, pairs.indices])
    metric = geometry.metric
    x = geometry.source_points()
    y = geometry.reproduction_points()
    if isinstance(metric, ErrorMetric) and x is not None and y is not None:
        sides = zip(metric.warped(x).T, metric.warped(y).T, strict=True)
        return metric.of_errors([letters[rows] - outputs[pairs.indices] for letters, outputs in sides])
    columns, places = np.unique(pairs.indices, return_inverse=True)
    values = np.empty(pairs.nnz)
    for block in row_blocks(pairs.shape[0], len(columns)):
        entries = slice(pairs.indptr[block.start], pairs.indptr[block.stop])
        values[entries] = geometry.strip(block, columns)[rows[entries] - block.start, places[entries]]
    return values
