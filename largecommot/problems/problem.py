"""A source and a distortion: the input of every solve."""

import hashlib
import math
from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from largecommot.base.backend import exact_dot
from largecommot.base.checks import as_array, coordinates, normalised_weights, require_same_labels
from largecommot.base.errors import InputError
from largecommot.base.tables import snr_db
from largecommot.base.threads import blockwise
from largecommot.geometry.cloud import Cloud
from largecommot.geometry.geometry import ROUNDING, Geometry
from largecommot.geometry.grid import Grid, grid_points
from largecommot.geometry.line import Line
from largecommot.geometry.matrices import checked_dense, checked_sparse
from largecommot.geometry.metrics import Metric, MetricFunction, NamedMetric, checked_metric
from largecommot.geometry.pairs import weighted_rows
from largecommot.problems.discretise import Origin, Tabulation, require_cells, with_outputs_between
from largecommot.problems.distributions import tabulate_distribution
from largecommot.problems.integers import recoded
from largecommot.problems.samples import tabulate_samples


@dataclass(frozen=True, eq=False, repr=False)
class Problem:
    """A discrete memoryless source with M letters, and the distortion of sending each of N outputs for them.

    Build one with a `from_` constructor. `weights` (M,) is the paper's p. `metric` is "squared", "absolute" or
    "hamming", summed over coordinates, or a function from blocks (m, k) and (n, k) to (m, n). `max_error` forbids
    pairs that differ by more than it in any coordinate.
    """

    weights: np.ndarray
    geometry: Geometry
    origin: Origin = field(default_factory=Origin)

    def __post_init__(self) -> None:
        self.weights.flags.writeable = False
        if self.geometry.shifted and (stranded := (self.geometry.row_minima == np.inf) & (self.weights > 0)).any():
            raise InputError(
                f"Row {np.argmax(stranded)} of the distortion has a positive weight and no finite entry: every output "
                "is forbidden (inf) for it. Allow one output, raise max_error, or set its weight to zero."
            )

    def __reduce__(self) -> tuple[Any, ...]:
        return _restore, (self.weights, self.geometry, self.origin)

    @classmethod
    def from_matrix(cls, weights: ArrayLike, distortion: ArrayLike) -> "Problem":
        """Take weights (M,) and a dense distortion (M, N), in which +inf forbids a pair."""
        require_same_labels(weights, distortion, "distortion")
        return cls._from_listed(weights, checked_dense(distortion))

    @classmethod
    def from_sparse(cls, weights: ArrayLike, distortion: Any) -> "Problem":
        """Take a SciPy sparse distortion (M, N). Unstored pairs are forbidden; stored zeros cost nothing."""
        return cls._from_listed(weights, checked_sparse(distortion))

    @classmethod
    def _from_listed(cls, weights: ArrayLike, geometry: Geometry) -> "Problem":
        rows = geometry.shape[0]
        return cls(normalised_weights(weights, (rows,), f"distortion has {rows} rows"), geometry)

    @classmethod
    def from_points(
        cls,
        weights: ArrayLike,
        x: ArrayLike,
        y: ArrayLike | None = None,
        *,
        metric: str | MetricFunction = "squared",
        max_error: float | None = None,
    ) -> "Problem":
        """Take source points x, (M,) or (M, k) in any order, and reproduction points y, which default to x."""
        require_same_labels(weights, x, "x")
        given = recoded("x", [as_array("x", x), *([] if y is None else [as_array("y", y)])], metric, max_error)
        sources = coordinates("x", given.arrays[0])
        outputs = sources if y is None else coordinates("y", given.arrays[1])
        if sources.shape[1] != outputs.shape[1]:
            raise InputError(
                f"x has shape {sources.shape} and y has shape {outputs.shape}. Give both the same number of columns."
            )
        mass = normalised_weights(weights, (len(sources),), f"x has {len(sources)} rows")
        return cls(
            mass,
            _point_geometry(sources, outputs, checked_metric(metric, max_error, sources, outputs)),
            Origin(given.note),
        )

    @classmethod
    def from_grid(
        cls,
        weights: ArrayLike,
        axes: Sequence[ArrayLike],
        reproduction_axes: Sequence[ArrayLike] | None = None,
        *,
        metric: str | MetricFunction = "squared",
        max_error: float | None = None,
    ) -> "Problem":
        """Take weights with one dimension per axis. Result vectors are flattened in C order."""
        sources = _checked_axes("axes", axes)
        outputs = sources if reproduction_axes is None else _checked_axes("reproduction_axes", reproduction_axes)
        if len(sources) != len(outputs):
            raise InputError(f"There are {len(sources)} axes and {len(outputs)} reproduction_axes. Give one for each.")
        given = [
            recoded("axes", [x] if y is x else [x, y], metric, max_error) for x, y in zip(sources, outputs, strict=True)
        ]
        sources = [coordinates(f"axes[{index}]", axis.arrays[0]).ravel() for index, axis in enumerate(given)]
        outputs = (
            sources
            if reproduction_axes is None
            else [
                coordinates(f"reproduction_axes[{index}]", axis.arrays[-1]).ravel() for index, axis in enumerate(given)
            ]
        )
        origin = Origin(", ".join(f"axis {index} {axis.note}" for index, axis in enumerate(given) if axis.note))
        lengths = tuple(map(len, sources))
        require_cells(max(math.prod(lengths), math.prod(map(len, outputs))))
        mass = normalised_weights(weights, lengths, f"the axes have lengths {lengths}")
        measure = checked_metric(metric, max_error, *sources, *outputs)
        if not isinstance(measure, NamedMetric):
            return cls(mass, Cloud(grid_points(sources), grid_points(outputs), measure), origin)
        lines = [Line(x, y, measure) for x, y in zip(sources, outputs, strict=True)]
        return cls(mass, lines[0] if len(lines) == 1 else Grid(lines), origin)

    @classmethod
    def from_distribution(
        cls,
        distribution: Any,
        *,
        bounds: ArrayLike | None = None,
        cells: int | Sequence[int] | None = None,
        metric: str | MetricFunction = "squared",
        max_error: float | None = None,
        outputs: str = "letters",
    ) -> "Problem":
        """Put a `scipy.stats` distribution on equal cells, with points at the centres and masses renormalised.

        A discrete one keeps its own values. `outputs` is as in `from_samples`.
        """
        return cls._from_table(
            tabulate_distribution(distribution, bounds, cells, max_error), metric, max_error, outputs
        )

    @classmethod
    def from_samples(
        cls,
        samples: ArrayLike,
        *,
        cells: int | Sequence[int] | None = None,
        bounds: ArrayLike | None = None,
        metric: str | MetricFunction = "squared",
        max_error: float | None = None,
        weights: ArrayLike | None = None,
        outputs: str = "letters",
    ) -> "Problem":
        """Count samples, (n,) or (n, k), on equal cells. Samples outside `bounds` are left out.

        Whole numbers keep their own values unless `cells` is given. Above 3 columns, the distinct samples are the
        points. `weights` (n,) gives each sample a count or a probability. `outputs` is "letters", so that whole
        numbers are reproduced by whole numbers, or "free", which keeps the letters and offers a fine grid between them.
        """
        require_same_labels(weights, samples, "samples")
        return cls._from_table(
            tabulate_samples(samples, bounds, cells, metric, max_error, weights), metric, max_error, outputs
        )

    @classmethod
    def _from_table(
        cls, table: Tabulation, metric: str | MetricFunction, max_error: float | None, outputs: str
    ) -> "Problem":
        if not isinstance(outputs, str) or outputs not in ("letters", "free"):
            raise InputError(f"outputs is {outputs!r}. Use 'letters' or 'free'.")
        if outputs == "free" and table.points is not None:
            raise InputError(
                "These samples fit on no grid, so their outputs cannot be freed. Use at most 3 columns, and cells."
            )
        if table.points is None:
            between = with_outputs_between(table.axes) if outputs == "free" and metric != "hamming" else None
            bare = cls.from_grid(table.weights, table.axes, between, metric=metric, max_error=max_error)
        else:
            bare = cls.from_points(table.weights, table.points, metric=metric, max_error=max_error)
        return cls(bare.weights, bare.geometry, replace(table.origin, free_outputs=outputs == "free"))

    @property
    def shape(self) -> tuple[int, int]:
        return self.geometry.shape

    @property
    def metric(self) -> str:
        """The metric's name, "function", or "matrix" where the distortions were listed."""
        return "matrix" if self.geometry.metric is None else self.geometry.metric.name

    @property
    def dimensions(self) -> int:
        """The number of coordinates of a letter."""
        return self.geometry.dimensions

    def source_points(self) -> np.ndarray | None:
        """Return the letters' coordinates (M, k), or None where the distortions were listed."""
        return copy(self.geometry.source_points())

    def reproduction_points(self) -> np.ndarray | None:
        """Return the outputs' coordinates (N, k), or None where the distortions were listed."""
        return copy(self.geometry.reproduction_points())

    @cached_property
    def variance(self) -> float | None:
        """The source's variance, summed over coordinates, or None where the distortions were listed."""
        points = self.geometry.source_points()
        if points is None:
            return None
        mean = self.weights @ points
        return float(sum(blockwise(lambda rows: (self.weights[rows] @ (points[rows] - mean) ** 2).sum(), points)))

    def snr_db(self, distortion: float) -> float:
        """Return the signal-to-noise ratio under squared error, and NaN under any other distortion."""
        return float(snr_db(self.variance if self.metric == "squared" else None, distortion, self.max_distortion))

    @cached_property
    def min_distortion(self) -> float:
        return self._mean(self.geometry.row_minima) if self.geometry.shifted else 0.0

    @property
    def max_distortion(self) -> float:
        """The least distortion with rate 0, or inf where no one output is allowed for all letters."""
        return self.best_output[1]

    @cached_property
    def best_output(self) -> tuple[int, float]:
        """The one output with the least mean distortion, and that distortion."""
        column, distortion = self.geometry.best_column(self.weights)
        distortion = max(distortion, self.min_distortion)
        if self.min_distortion and distortion < math.inf:
            # Beside a large offset, the nearest float below the curve's end still needs a rate that shows.
            span = self._mean(self.geometry.column(column), self.geometry.row_minima)
            short = span - self.excess(distortion)
            if span > 1e-12 * math.ulp(distortion) and short > 1e-12 * span:
                distortion = math.nextafter(distortion + short, math.inf)
        return column, distortion

    def _mean(self, values: np.ndarray, less: np.ndarray | None = None) -> float:
        """Return the mean over the letters that have weight. The others' values may be infinite."""
        rows = weighted_rows(self.weights)
        return float(self.weights[rows] @ (values[rows] if less is None else values[rows] - less[rows]))

    @cached_property
    def distortion_rounding(self) -> float:
        """How far apart two ways of adding up `min_distortion` may come out."""
        return ROUNDING * self._mean(np.abs(self.geometry.row_minima)) if self.geometry.shifted else 0.0

    def excess(self, distortion: float) -> float:
        """Return distortion - min_distortion, without the rounding of the latter, which can be most of it."""
        plain = distortion - self.min_distortion
        if not abs(plain) < 1e11 * self.distortion_rounding:
            return plain
        used = self.weights > 0
        weights = self.weights[used]
        terms = np.concatenate([np.full(len(weights), distortion), -self.geometry.row_minima[used]])
        return exact_dot(np.concatenate([weights, weights]), terms)

    @cached_property
    def fingerprint(self) -> str:
        """A SHA-256 hash of the weights and the distortion."""
        digest = hashlib.sha256()
        for part in (self.weights, *self.geometry.identity()):
            if isinstance(part, np.ndarray):
                digest.update(repr(part.shape).encode())
                digest.update(np.ascontiguousarray(part).data)
            else:
                digest.update(repr(part).encode())
        return digest.hexdigest()

    @property
    def description(self) -> str:
        parts = [self.origin.name, self.geometry.describe()]
        if metric := self.geometry.metric:
            parts += [metric.description, f"maximum error {metric.limit:g}" if metric.limited else ""]
        return ", ".join(filter(None, [*parts, "free outputs" * self.origin.free_outputs]))

    def __repr__(self) -> str:
        return f"Problem({self.description})"


def _restore(weights: np.ndarray, geometry: Geometry, origin: Origin) -> Problem:
    """Unpickle without the checks, which can cost a pass over all pairs."""
    problem = object.__new__(Problem)
    weights.flags.writeable = False
    vars(problem).update(weights=weights, geometry=geometry, origin=origin)
    return problem


def _point_geometry(x: np.ndarray, y: np.ndarray, metric: Metric) -> Geometry:
    if x.shape[1] > 1 or not isinstance(metric, NamedMetric):
        return Cloud(x, y, metric)
    sources = x.ravel()
    return Line(sources, sources if y is x else y.ravel(), metric)


def _checked_axes(name: str, axes: Any) -> list[np.ndarray]:
    if not np.iterable(axes) or len(axes := list(axes)) == 0 or not all(map(np.iterable, axes)):
        raise InputError(f"{name} must be a sequence with one array per axis. For a line, write {name}=[x].")
    checked = [as_array(f"{name}[{index}]", axis) for index, axis in enumerate(axes)]
    for index, axis in enumerate(checked):
        if axis.size != len(axis):
            raise InputError(f"{name}[{index}] has shape {axis.shape}. Give each axis as a flat array, not a mesh.")
    return [axis.ravel() for axis in checked]
