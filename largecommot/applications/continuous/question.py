"""The question of a source itself, with any real numbers as outputs."""

import copy
import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from largecommot.applications.continuous.ellipse import Ellipse
from largecommot.applications.continuous.fitting import fitted_panels
from largecommot.applications.continuous.panels import Panels
from largecommot.applications.continuous.points import Points
from largecommot.applications.continuous.shannon import shannon_bound
from largecommot.applications.continuous.solve import default_tol, solve_source, usual_tol
from largecommot.applications.continuous.source import UNSEEN, Source
from largecommot.base.checks import as_array, coordinates, normalised_weights
from largecommot.base.documents import from_json
from largecommot.base.errors import InputError
from largecommot.core.distortions.building import point_geometry
from largecommot.core.distortions.geometry import Geometry
from largecommot.core.distortions.grid import grid_points
from largecommot.core.distortions.metrics import NAMED_METRICS, Absolute, Metric, NamedMetric, Squared
from largecommot.core.distortions.naming import checked_metric, parsed_metric, simplest
from largecommot.core.solvers.options import Options
from largecommot.core.solvers.solution import Solution
from largecommot.core.sources.bias import near_sample_bias
from largecommot.core.sources.discretise import Origin
from largecommot.core.sources.distributions import discrete_values, letter_masses, tabulate_distribution
from largecommot.core.sources.integers import recoded
from largecommot.core.sources.problem import Problem
from largecommot.core.sources.question import DistortionRange, ProblemData, Question
from largecommot.core.sources.univariate import (
    Univariate,
    distribution_name,
    evaluating,
    has_slow_cdf,
    is_discrete,
    is_univariate,
)

# A stated limit. The gap falls only as the cells to the power -2 / k.
MOST_COORDINATES = 3
# A discrete distribution is listed up to so many values, and the rest is tail.
_MOST_VALUES = 1 << 22
# The cells of the rough lattice that a problem shows until it is solved.
_SKETCH_CELLS = 4096
# The default gaps under squared error, by the number of coordinates. Each takes up to some millions of cells.
_SQUARED_TOLS = {1: 1e-6, 2: 1e-3, 3: 0.1}
_ABSOLUTE_TOL = 1e-4
_SOURCES: dict[str, Any] = {each.kind: each for each in (Points, Panels, Ellipse)}


class Continuous(Question, kind="continuous"):
    """`centre` is the best single output. `usual_tol` is the default gap, where the source allows it."""

    # The steepest points have about so many.
    solved_cells = 1 << 22
    without_grid = "Put it on a grid with Problem.from_distribution or from_samples. Heavy tails need bounds for that."

    def __init__(self, source: Source, metric: NamedMetric, has_grid: bool = False) -> None:
        self.source = source
        self.has_grid = has_grid
        self.metric = metric
        self.centre, self.max_distortion = source.centre(metric.power)
        self.variance = self.max_distortion if metric.power == 2 else source.centre(2)[1]

    @property
    def words(self) -> str:
        return "not binned" if isinstance(self.source, Points) else "continuous"

    @property
    def no_atoms(self) -> str:  # type: ignore[override]
        if not self.source.beyond:
            return ""
        return (
            "The source has no end, so its best reproduction is no finite set: it is a density, as the Gaussian's is, "
            "or has atoms without end. Give bounds to count those of a part."
        )

    @cached_property
    def entropy(self) -> float:
        """An upper bound, if some values were not listed."""
        return self.source.tail_cost(0, 1.0) if isinstance(self.source, Points) else math.inf

    @property
    def usual_tol(self) -> float:
        return _SQUARED_TOLS[self.source.axis_count] if self.metric.power == 2 else _ABSOLUTE_TOL

    def about(self) -> dict[str, Any]:
        return {"usual_tol_nats": self.usual_tol}

    def solve(self, problem: Problem, kind: str, value: float, options: Options) -> Solution:
        return solve_source(problem, kind, value, options)

    def default_tol(self, method: str) -> float:
        return usual_tol(self, method)

    def default_tol_at(self, kind: str, value: float, options: Options) -> float:
        return default_tol(self, kind, value, options)

    def default_range(self, problem: Problem) -> DistortionRange:
        """Return about the first 4 bits, or 2 for each of several coordinates. The default gap allows those."""
        count = self.source.axis_count
        power = self.metric.power
        high = self.max_distortion
        high = high if high < math.inf else float(f"{count * (2 * self.source.scale) ** power:.2g}")
        low = high / (16 if count == 1 else 4) ** power
        while self.has_grid and low < high / 4 and near_sample_bias(problem, low):
            low *= 1.5
        return DistortionRange(low, high, power)

    def meant(self, problem: Problem, refinements: int) -> Problem:
        if not self.has_grid:
            return problem
        itself = copy.copy(self)
        itself.has_grid = False
        origin = replace(problem.origin, cell_widths=(), lost_mass=0.0, merged_entropy=math.inf, free_outputs=True)
        return Problem(*itself.letters(), origin, itself)

    def note(self) -> str:
        return "The bounds hold for the source itself, with any real numbers as outputs." * self.has_grid

    def title(self, name: str, measure: Sequence[str]) -> str:
        is_of_samples = "samples" in name and isinstance(self.source, Points)
        return ", ".join([name, *measure, "the source itself", *["not binned"] * is_of_samples])

    def variance_of(self, problem: Problem) -> float:
        return self.variance

    def covariance_of(self, problem: Problem) -> np.ndarray | None:
        return self.source.matrix if isinstance(self.source, Ellipse) else None

    def entropy_of(self, problem: Problem) -> float:
        return self.entropy

    def shannon_bound(self, distortions: np.ndarray) -> np.ndarray:
        return shannon_bound(self.source, self.metric.power, distortions, may_spread=self.has_grid)

    def identity(self) -> list[Any]:
        return [self.metric.name, self.source.kind, *self.source.identity()]

    def content(self) -> dict[str, Any]:
        content = {"metric": self.metric.name, "form": self.source.kind, "source": self.source.content()}
        return content | {"has_grid": self.has_grid}

    @classmethod
    def from_content(cls, content: Any, plain: Problem) -> "Continuous":
        arguments = {
            name: value if name == "digest" else np.array(value, float) if isinstance(value, list) else from_json(value)
            for name, value in content["source"].items()
        }
        return cls(
            _SOURCES[content["form"]](**arguments), NAMED_METRICS[content["metric"]](), content.get("has_grid", False)
        )

    def letters(self) -> tuple[np.ndarray, Geometry]:
        """Return the source's own points, or else a rough lattice."""
        source = self.source
        if isinstance(source, Points):
            return source.masses / source.masses.sum(), point_geometry(source.lows, source.lows, self.metric)
        kept = source.fewest_pieces(source.scale, 0.1)
        chosen = source.chosen(kept)
        extents = source.highs[chosen].max(axis=0) - source.lows[chosen].min(axis=0)
        steps = extents / _SKETCH_CELLS ** (1 / len(extents))
        spread = source.spread(kept, [source.runs(kept, axis, step).nodes() for axis, step in enumerate(steps)])
        return spread.masses / spread.masses.sum(), source.geometry(spread.axes, self.metric)


def has_proof(metric: Metric | None, dimensions: int) -> bool:
    metric = metric and simplest(metric, dimensions)
    return (metric == Squared() and dimensions <= MOST_COORDINATES) or (metric == Absolute() and dimensions == 1)


def distribution_itself(distribution: Any, metric: Metric) -> ProblemData | None:
    """Return the problem that a distribution asks by default, if it has a proof."""
    return continuous_problem(distribution, metric) if _is_provable_density(distribution, metric) else None


def samples_themselves(samples: Any, metric: Metric, weights: Any) -> ProblemData | None:
    """The same for real samples on a line."""
    return continuous_problem(samples, metric, weights) if has_proof(metric, 1) else None


def _is_provable_density(distribution: Any, metric: Metric) -> bool:
    """Say whether this is a density whose own R(D) can be bounded in a fair time."""
    if is_univariate(distribution):
        return has_proof(metric, 1) and not is_discrete(distribution) and not has_slow_cdf(distribution)
    if hasattr(distribution, "cov_object"):
        return has_proof(metric, len(distribution.mean))
    return _is_multivariate_t(distribution) and has_proof(metric, len(distribution.loc))


def _is_multivariate_t(distribution: Any) -> bool:
    return all(hasattr(distribution, name) for name in ("df", "shape", "loc"))


def continuous_problem(given: Any, metric: Any, weights: Any = None) -> ProblemData:
    """Take a distribution, or samples that may have weights."""
    parsed = parsed_metric(metric)
    if any(hasattr(given, name) for name in ("rvs", "icdf")):
        name = distribution_name(given)
        with evaluating(name):
            source = _of_distribution(given, name)
        origin = Origin(name, free_outputs=True)
    else:
        source, origin = _of_samples(given, weights)
    dimensions = len(source.mean) if isinstance(source, Ellipse) else source.axis_count
    if dimensions > MOST_COORDINATES:
        raise InputError(
            f"The source has {dimensions} coordinates, and the bounds for a source itself need at most "
            f"{MOST_COORDINATES}. Use `estimate`, or take each entry as a sample (--flatten)."
        )
    if not has_proof(parsed, dimensions):
        raise InputError(
            f"The bounds for a source itself are proved for squared error, and for absolute error on a line, but not "
            f"for {parsed.description}{' in several coordinates' * (parsed == Absolute())}. Leave out --continuous, or "
            "use Problem.from_distribution or from_samples: they refine a grid."
        )
    checked = checked_metric(parsed, None, dimensions, source.lows.clip(-1, 1), source.highs.clip(-1, 1))
    assert isinstance(checked, NamedMetric)
    question = Continuous(source, checked)
    return ProblemData(*question.letters(), origin, question)


def _of_samples(samples: Any, weights: Any) -> tuple[Source, Origin]:
    (array,), _, note = recoded("source", [as_array("source", samples)], "squared", None)
    points = coordinates("source", array)
    count = len(points)
    axis = 0 if points.shape[1] > 1 else None
    effective = count
    masses: np.ndarray
    if weights is None:
        # Counting needs only a sort of the values, which is several times quicker than finding their places.
        distinct, counts = np.unique(points, axis=axis, return_counts=True)
        masses = counts / count
    else:
        distinct, which = np.unique(points, axis=axis, return_inverse=True)
        masses = np.bincount(which.ravel(), normalised_weights(weights, (count,), f"there are {count} samples"))
        effective = int(np.sum(weights)) if (np.mod(weights, 1) == 0).all() else 0
    name = ", ".join(filter(None, [f"{count:,} samples", note]))
    source = Points(distinct.reshape(len(distinct), -1)[masses > 0], masses[masses > 0])
    return source, Origin(name, samples=effective, free_outputs=True)


def _of_distribution(distribution: Any, name: str) -> Source:
    if is_univariate(distribution):
        law = Univariate(distribution, name)
        return _listed(law) if law.discrete else fitted_panels(law)
    if hasattr(distribution, "cov_object"):
        return _elliptical(distribution.mean, distribution.cov, math.inf)
    if _is_multivariate_t(distribution):
        return _elliptical(distribution.loc, distribution.shape, float(distribution.df))
    if hasattr(distribution, "pmf"):
        table = tabulate_distribution(distribution, None, None, None, Squared())
        possible = np.flatnonzero(table.weights)
        return Points(grid_points(table.axes, possible), table.weights.ravel()[possible])
    raise InputError(
        f"SciPy gives {name} no distribution function, on which the bounds would rest. In several coordinates use "
        "multivariate_normal or multivariate_t with their parameters, or give samples of the source."
    )


def _elliptical(mean: Any, matrix: Any, freedom: float) -> Source:
    from scipy import stats

    mean = np.array(mean, float)
    matrix = np.array(matrix, float)
    if not matrix.any():
        return Points(mean[None], np.ones(1))
    if len(mean) == 1:
        return fitted_panels(Univariate(stats.t(freedom, mean[0], math.sqrt(matrix[0, 0])), "the source"))
    return Ellipse(mean, matrix, freedom)


def _listed(law: Univariate) -> Points:
    low, high = map(float, law.distribution.support())
    reach = 64.0 if not hasattr(getattr(law.distribution, "dist", law.distribution), "xk") else math.inf
    while True:
        values = discrete_values(law, max(low, law.median - reach), min(high, law.median + reach))
        beyond = float(law.cdf(values[0] - 0.5)) * (values[0] > low) + float(law.sf(values[-1] + 0.5))
        if beyond <= UNSEEN or 2 * len(values) > _MOST_VALUES or reach == math.inf:
            break
        reach *= 4
    masses = letter_masses(law, values)
    beyond = max(beyond, 0.0) if reach < math.inf else 0.0
    return Points(values[masses > 0, None], masses[masses > 0], beyond, float(law.variance()))
