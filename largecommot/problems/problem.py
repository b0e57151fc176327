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

from largecommot.base.backend import entropy, exact_dot
from largecommot.base.checks import as_array, coordinates, normalised_weights
from largecommot.base.documents import from_json, labels_from_json
from largecommot.base.errors import InputError
from largecommot.base.labels import Labelled, kept_labels, labelled, matched
from largecommot.base.tables import snr_db
from largecommot.base.threads import blockwise
from largecommot.geometry.building import grid_geometry, point_geometry
from largecommot.geometry.cloud import Cloud
from largecommot.geometry.geometry import ROUNDING, Geometry, warn_of_many_pairs
from largecommot.geometry.matrices import checked_dense, checked_sparse
from largecommot.geometry.metrics import NAMED_METRICS
from largecommot.geometry.naming import MetricLike, checked_metric, parsed_metric
from largecommot.geometry.pairs import weighted_rows
from largecommot.geometry.saved import Unsaved, geometry_content, geometry_from_content
from largecommot.problems.axes import checked_axes, in_order_of_axes
from largecommot.problems.categories import category_labels, numbered_categories
from largecommot.problems.continuous import Continuous, continuous_question
from largecommot.problems.discretise import (
    Body,
    Origin,
    Tabulation,
    onto_grid,
    require_cells,
    whole_number_axes,
    with_outputs_between,
)
from largecommot.problems.distributions import tabulate_distribution
from largecommot.problems.integers import recoded
from largecommot.problems.limits import Limits, checked_limits
from largecommot.problems.question import Question
from largecommot.problems.samples import tabulate_samples, without_missing
from largecommot.problems.shannon import shannon_bound
from largecommot.problems.side import KnownToBoth, KnownToDecoder, observed_parts, side_parts
from largecommot.problems.titles import description_of, title_of

_KNOWN = ("description", "fingerprint", "min_distortion", "best_output")
_POINTS = ("source_points", "reproduction_points")
_QUESTIONS: dict[str, Any] = {each.kind: each for each in (Continuous, Limits, KnownToBoth, KnownToDecoder)}


@dataclass(frozen=True, eq=False, repr=False)
class Problem:
    """A discrete memoryless source with M letters, and the distortion of each of N outputs for each of them.

    Build one with a ``from_`` constructor, or with `read_problem`. Weights may be counts or probabilities. Labelled
    arguments, from pandas, xarray or polars, are matched by label, and `Solution.channel_frame` gives the labels back.

    Attributes
    ----------
    weights : ndarray, shape (M,)
        The probabilities of the letters: the paper's p.
    geometry, origin
        The distortion, and how the problem was made from its source.
    question
        None, or what is asked beyond R(D) of these letters: a source itself, further limits, or side information.
    """

    weights: np.ndarray
    geometry: Geometry
    origin: Origin = field(default_factory=Origin)
    question: Question | None = None

    def __post_init__(self) -> None:
        self.weights.flags.writeable = False
        geometry = self.geometry
        if isinstance(geometry, Cloud) and geometry.own_function and "row_minima" not in vars(geometry):
            warn_of_many_pairs(geometry, 0 if geometry.searchable else math.prod(geometry.shape))
            vars(self)["_best_column"] = geometry.best_column(self.weights)
        if self.geometry.shifted and (stranded := (self.geometry.row_minima == np.inf) & (self.weights > 0)).any():
            raise InputError(
                f"Row {np.argmax(stranded)} of the distortion has a positive weight and no finite entry: every output "
                "is forbidden (inf) for it. Allow one output, raise max_error, or set its weight to zero."
            )

    def __reduce__(self) -> tuple[Any, ...]:
        # A problem from a file may know things that it cannot compute again.
        known = {name: vars(self)[name] for name in _KNOWN if name in vars(self)}
        return _restore, (self.weights, self.geometry, self.origin, self.question), known

    @classmethod
    def from_matrix(cls, weights: ArrayLike, distortion: ArrayLike) -> "Problem":
        """Take the distortion of every pair.

        Parameters
        ----------
        weights : array_like, shape (M,)
            The source.
        distortion : array_like, shape (M, N)
            A row for each letter. +inf forbids a pair, and negative entries are rewards.

        Examples
        --------
        >>> import largecommot as lc
        >>> lc.Problem.from_matrix([0.7, 0.3], [[0, 1], [1, 0]]).max_distortion
        0.3
        """
        matrix = labelled("distortion", distortion)
        return cls._from_listed(weights, checked_dense(matrix.values), matrix)

    @classmethod
    def from_sparse(cls, weights: ArrayLike, distortion: Any) -> "Problem":
        """Take the distortions of the pairs that are allowed.

        Parameters
        ----------
        weights : array_like, shape (M,)
            The source.
        distortion : sparse array, shape (M, N)
            Pairs that are not stored are forbidden, and stored zeros cost nothing.

        Examples
        --------
        >>> import largecommot as lc
        >>> from scipy import sparse
        >>> lc.Problem.from_sparse([1, 1], sparse.coo_array(([0, 1, 0], ([0, 0, 1], [0, 1, 1]))))
        Problem(2 x 2 sparse distortion matrix with 3 pairs)
        """
        matrix = labelled("distortion", distortion)
        return cls._from_listed(weights, checked_sparse(matrix.values), matrix)

    @classmethod
    def _from_listed(cls, weights: ArrayLike, geometry: Geometry, matrix: Labelled) -> "Problem":
        rows = geometry.shape[0]
        prior = matched(
            name="weights",
            given=labelled("weights", weights),
            axis=0,
            other_name="distortion",
            other=matrix,
            other_axis=0,
        )
        origin = Origin(letter_labels=kept_labels((matrix, 0), (prior, 0)), output_labels=kept_labels((matrix, 1)))
        return cls(normalised_weights(prior.values, (rows,), f"distortion has {rows} rows"), geometry, origin)

    @classmethod
    def from_points(
        cls,
        weights: ArrayLike,
        x: ArrayLike,
        y: ArrayLike | None = None,
        *,
        metric: MetricLike = "squared",
        max_error: float | None = None,
    ) -> "Problem":
        """Take letters and outputs with coordinates, in any order.

        Parameters
        ----------
        weights : array_like, shape (M,)
            The source.
        x : array_like, shape (M,) or (M, k)
            The letters.
        y : array_like, shape (N,) or (N, k), optional
            The outputs. By default they are the letters.
        metric : str, object from `largecommot.metrics`, or callable
            "squared", "absolute" and "hamming" are summed over coordinates. `largecommot.metrics` has more, and a
            string such as "huber:delta=0.5" names one. A function takes blocks of points (m, k) and (n, k), and
            returns their distortions (m, n). If it depends on x - y alone, `metrics.Difference` is far quicker.
        max_error : float, optional
            Forbid pairs that differ by more than this in any coordinate.

        Examples
        --------
        >>> import largecommot as lc
        >>> lc.Problem.from_points([1, 1], x=[-1, 1], y=[-1, 0, 1]).max_distortion
        1.0
        """
        letters = labelled("x", x)
        prior = matched(
            name="weights", given=labelled("weights", weights), axis=0, other_name="x", other=letters, other_axis=0
        )
        others = matched(name="y", given=labelled("y", y), axis=1, other_name="x", other=letters, other_axis=1)
        arrays = [as_array("x", letters.values), *([] if y is None else [as_array("y", others.values)])]
        given = recoded("x", arrays, metric, max_error)
        sources = coordinates("x", given.arrays[0])
        outputs = sources if y is None else coordinates("y", given.arrays[1])
        if sources.shape[1] != outputs.shape[1]:
            raise InputError(
                f"x has shape {sources.shape} and y has shape {outputs.shape}. Give both the same number of columns."
            )
        mass = normalised_weights(prior.values, (len(sources),), f"x has {len(sources)} rows")
        names = kept_labels((letters, 0), (prior, 0))
        return cls(
            mass,
            point_geometry(sources, outputs, checked_metric(metric, max_error, sources.shape[1], sources, outputs)),
            Origin(given.note, letter_labels=names, output_labels=names if y is None else kept_labels((others, 0))),
        )

    @classmethod
    def from_grid(
        cls,
        weights: ArrayLike,
        axes: Sequence[ArrayLike],
        reproduction_axes: Sequence[ArrayLike] | None = None,
        *,
        metric: MetricLike = "squared",
        max_error: float | None = None,
    ) -> "Problem":
        """Take weights on a product of axes. The vectors of a solution are flattened in C order.

        Parameters
        ----------
        weights : array_like
            One dimension for each axis.
        axes : sequence of array_like
            The letters' coordinates along each axis.
        reproduction_axes : sequence of array_like, optional
            Those of the outputs. By default they are the letters'.
        metric, max_error
            As in `from_points`.

        Examples
        --------
        >>> import numpy as np
        >>> import largecommot as lc
        >>> lc.Problem.from_grid(np.ones((3, 4)), [np.arange(3), np.arange(4)])
        Problem(3 x 4 grid, squared error)
        """
        axes = list(axes) if np.iterable(axes) else axes
        sources = checked_axes("axes", axes)
        weights = in_order_of_axes(labelled("weights", weights), axes).values
        outputs = sources if reproduction_axes is None else checked_axes("reproduction_axes", reproduction_axes)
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
        measure = checked_metric(metric, max_error, len(sources), *sources, *outputs)
        return cls(mass, grid_geometry(sources, outputs, measure), origin)

    @classmethod
    def from_distribution(
        cls,
        distribution: Any,
        *,
        bounds: ArrayLike | None = None,
        cells: int | Sequence[int] | None = None,
        metric: MetricLike = "squared",
        max_error: float | None = None,
        outputs: str = "letters",
    ) -> "Problem":
        """Put a `scipy.stats` distribution on equal cells, with letters at their centres and masses that sum to 1.

        Parameters
        ----------
        distribution
            Continuous, discrete or multivariate, in SciPy's old style or its new. A discrete one keeps its own values.
        bounds : array_like, optional
            (low, high), or one such pair for each axis. The default leaves 1e-9 of the mass in each tail of a line.
        cells : int or sequence of int, optional
            Cells along each axis. The default is 16,384 on a line, 256 on a plane and 64 on a cube.
        metric, max_error
            As in `from_points`.
        outputs : {"letters", "free", "grid"}
            As in `from_samples`.

        Examples
        --------
        >>> from scipy import stats
        >>> import largecommot as lc
        >>> gaussian = lc.Problem.from_distribution(stats.norm())
        >>> round(lc.solve(gaussian, distortion=0.25).rate_bits, 4)
        1.0
        """
        return cls._from_table(
            tabulate_distribution(distribution, bounds, cells, max_error, parsed_metric(metric)),
            metric,
            max_error,
            outputs,
        )

    @classmethod
    def from_samples(
        cls,
        samples: ArrayLike,
        *,
        cells: int | Sequence[int] | None = None,
        bounds: ArrayLike | None = None,
        metric: MetricLike = "squared",
        max_error: float | None = None,
        weights: ArrayLike | None = None,
        outputs: str = "letters",
        skip_missing: bool = False,
    ) -> "Problem":
        """Count samples on equal cells.

        Whole numbers keep their own values unless `cells` is given. Above 3 columns the distinct samples are the
        letters, and `estimate` is usually what you want.

        Parameters
        ----------
        samples : array_like, shape (n,) or (n, k)
            Numbers or, under Hamming distortion, categories such as words.
        cells, bounds
            As in `from_distribution`. By default the bounds hold all samples, and otherwise the rest are left out.
        metric, max_error
            As in `from_points`.
        weights : array_like, shape (n,), optional
            A count or a probability for each sample.
        outputs : {"letters", "free", "grid"}
            With "letters", whole numbers are reproduced by whole numbers. "free" adds a fine grid between the letters.
            "grid" offers every whole-number cell between the samples' extremes, such as all the colours of a picture.
        skip_missing : bool
            Leave out the samples that have a NaN, a missing or a masked value. The logger `largecommot.notes` says
            how many.

        Examples
        --------
        >>> import largecommot as lc
        >>> lc.Problem.from_samples([3, 4, 4, 6]).weights
        array([0.25, 0.5 , 0.  , 0.25])
        """
        weights = _weights_in_order(weights, samples)
        if skip_missing:
            samples, weights = without_missing(samples, weights)
        samples, categories = numbered_categories(samples, metric)
        if categories and (cells is not None or bounds is not None or max_error is not None):
            raise InputError("Categories have no order, so cells, bounds and max_error mean nothing. Leave them out.")
        table = tabulate_samples(samples, bounds, cells, metric=metric, max_error=max_error, weights=weights)
        problem = cls._from_table(table, metric, max_error, outputs)
        if categories and (points := problem.geometry.source_points()) is not None:
            names = category_labels(points, categories)
            return replace(problem, origin=replace(problem.origin, letter_labels=names, output_labels=names))
        return problem

    @classmethod
    def continuous(cls, source: Any, *, metric: MetricLike = "squared", weights: ArrayLike | None = None) -> "Problem":
        """Take a source as it is, with any real numbers as outputs. The bounds then hold for it, not for a grid.

        Each solve picks the grid and the tails that `tol` needs, and its `Solution.problem` has that grid. The default
        `tol` is 1e-6 on a line, 1e-3 in the plane and 0.1 in a cube. For absolute error it is 1e-4.

        Parameters
        ----------
        source : distribution, or array_like of shape (n,) or (n, k)
            From `scipy.stats`, in the old style or the new, or else samples, which are not binned.
        metric : {"squared", "absolute"}
            Absolute error needs a line.
        weights : array_like, shape (n,), optional
            A count or a probability for each sample.

        Examples
        --------
        >>> from scipy import stats
        >>> import largecommot as lc
        >>> solution = lc.solve(lc.Problem.continuous(stats.laplace()), distortion=0.5)
        >>> round(solution.lower, 5), round(solution.upper, 5)
        (0.62329, 0.62329)
        """
        question, origin = continuous_question(source, metric, _weights_in_order(weights, source))
        return cls(*question.letters(), origin, question)

    @classmethod
    def from_observation(cls, joint: ArrayLike, distortion: ArrayLike) -> "Problem":
        """Take a hidden source, of which the encoder sees only a noisy copy. The letters are what it sees.

        Parameters
        ----------
        joint : array_like, shape (hidden, observed)
            Counts or probabilities.
        distortion : array_like, shape (hidden, outputs)
            As in `from_matrix`.

        Examples
        --------
        >>> import largecommot as lc
        >>> lc.Problem.from_observation([[3, 1], [1, 3]], [[0, 1], [1, 0]]).min_distortion
        0.25
        """
        return cls(*observed_parts(joint, distortion))

    @classmethod
    def with_side_information(cls, joint: ArrayLike, distortion: ArrayLike, *, known_to: str) -> "Problem":
        """Take a source and a second variable, which costs no rate.

        Parameters
        ----------
        joint : array_like, shape (source, side)
            Counts or probabilities.
        distortion : array_like, shape (source, outputs)
            As in `from_matrix`.
        known_to : {"both", "decoder"}
            "both" is conditional rate-distortion. Its letters are the pairs (source, side), and its outputs the pairs
            (output, side). "decoder" is the Wyner-Ziv problem. Its outputs are the maps from side to output, and there
            may be 65,536 of them.

        Examples
        --------
        >>> import largecommot as lc
        >>> bit = lc.Problem.with_side_information([[3, 1], [1, 3]], [[0, 1], [1, 0]], known_to="decoder")
        >>> round(lc.solve(bit, distortion=0.05).rate_bits, 4)
        0.5622
        """
        return cls(*side_parts(joint, distortion, known_to))

    @classmethod
    def _from_table(cls, table: Tabulation, metric: MetricLike, max_error: float | None, outputs: str) -> "Problem":
        if not isinstance(outputs, str) or outputs not in ("letters", "free", "grid"):
            raise InputError(f"outputs is {outputs!r}. Use 'letters', 'free' or 'grid'.")
        if outputs == "free" and table.points is not None:
            raise InputError(
                "These samples fit on no grid, so their outputs cannot be freed. Use outputs='grid' for "
                "whole numbers, or cells with at most 3 columns."
            )
        parsed = parsed_metric(metric)
        others = None
        if outputs == "grid":
            others = whole_number_axes(table)
        elif outputs == "free" and parsed.has_units:
            others = with_outputs_between(table.axes, parsed)
        if table.points is None:
            bare = cls.from_grid(table.weights, table.axes, others, metric=metric, max_error=max_error)
        else:
            bare = cls.from_points(table.weights, table.points, metric=metric, max_error=max_error)
            if others is not None:
                bare = cls(bare.weights, onto_grid(bare.geometry, others))
        return cls(bare.weights, bare.geometry, replace(table.origin, free_outputs=outputs == "free"))

    @property
    def shape(self) -> tuple[int, int]:
        """(M, N): the numbers of letters and of outputs."""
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
        """Return the letters' coordinates, with shape (M, k), or None where the distortions were listed.

        Examples
        --------
        >>> import largecommot as lc
        >>> lc.Problem.from_samples([3, 4]).source_points().ravel()
        array([3., 4.])
        """
        return copy(self.geometry.source_points())

    def reproduction_points(self) -> np.ndarray | None:
        """Return the outputs' coordinates, with shape (N, k), or None where the distortions were listed.

        Examples
        --------
        >>> import largecommot as lc
        >>> lc.Problem.from_points([1, 1], x=[3, 4], y=[3.5]).reproduction_points()
        array([[3.5]])
        """
        return copy(self.geometry.reproduction_points())

    @cached_property
    def variance(self) -> float | None:
        """The source's variance, summed over coordinates, or None where the distortions were listed."""
        if isinstance(self.question, Continuous):
            return self.question.variance
        points = self.geometry.source_points()
        if points is None:
            return None
        mean = self.weights @ points
        return float(sum(blockwise(lambda rows: (self.weights[rows] @ (points[rows] - mean) ** 2).sum(), points)))

    @cached_property
    def entropy(self) -> float:
        """The entropy of the weights, in nats. No point of R(D) is higher."""
        return self.question.entropy if isinstance(self.question, Continuous) else entropy(self.weights)

    def shannon_lower_bound(self, distortion: ArrayLike) -> Any:
        """Return the source's entropy less the most that an error with this mean distortion can have, or else 0.

        R(D) is never below it, and meets it at high rates. It needs a density or evenly spaced letters under a
        function of the error, or any letters under Hamming distortion.

        Parameters
        ----------
        distortion : float or array_like
            The mean distortion D.

        Returns
        -------
        float or ndarray
            In nats.

        Examples
        --------
        >>> from scipy import stats
        >>> import largecommot as lc
        >>> round(lc.Problem.continuous(stats.laplace()).shannon_lower_bound(0.5), 4)
        0.6208
        """
        return shannon_bound(self.weights, self.geometry, self.question, distortion)

    def snr_db(self, distortion: float) -> float:
        """Return the signal-to-noise ratio at a distortion under squared error, and NaN under any other.

        Examples
        --------
        >>> import largecommot as lc
        >>> lc.Problem.from_points([1, 1], [-1, 1]).snr_db(0.01)
        20.0
        """
        return float(snr_db(self.variance if self.metric == "squared" else None, distortion, self.max_distortion))

    @cached_property
    def min_distortion(self) -> float:
        """The least mean distortion that any channel has."""
        return self._mean(self.geometry.row_minima) if self.geometry.shifted else 0.0

    @property
    def max_distortion(self) -> float:
        """The least distortion with rate 0, or inf where no one output is allowed for all letters."""
        return self.best_output[1] if self.question is None else self.question.max_distortion

    @cached_property
    def _best_column(self) -> tuple[int, float]:
        """For a function, the pass that finds it also finds each row's least distortion."""
        return self.geometry.best_column(self.weights)

    @cached_property
    def best_output(self) -> tuple[int, float]:
        """The one output with the least mean distortion, and that distortion."""
        column, distortion = self._best_column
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
        """Return ``distortion - min_distortion``, without the rounding of the latter, which can be most of it.

        Examples
        --------
        >>> import largecommot as lc
        >>> lc.Problem.from_matrix([1], [[2]]).excess(2.5)
        0.5
        """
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
        question = self.question
        # A continuous source is the same on whichever grid it was solved.
        parts = [] if isinstance(question, Continuous) else [self.weights, *self.geometry.identity()]
        for part in parts if question is None else [*parts, question.kind, *question.identity()]:
            if isinstance(part, np.ndarray):
                digest.update(repr(part.shape).encode())
                digest.update(np.ascontiguousarray(part).data)
            else:
                digest.update(repr(part).encode())
        return digest.hexdigest()

    @cached_property
    def description(self) -> str:
        """What files and messages call the problem."""
        return description_of(self.origin, self.geometry, self.question)

    @property
    def title(self) -> str:
        """What plots call the problem: its source and its distortion, without the grid."""
        return title_of(self.origin, self.geometry, self.question)

    def _content(self) -> dict[str, Any]:
        return {
            "problem": describe_problem(self),
            **problem_vectors(self),
            "geometry": geometry_content(self.geometry),
            "origin": vars(self.origin),
            **({} if self.question is None else {"question": {"kind": self.question.kind} | self.question.content()}),
        }

    @classmethod
    def _from_content(cls, content: Any) -> "Problem":
        """The weights are kept to the last bit, so that the problem has its old fingerprint."""
        about = description_from_json(content["problem"])
        x, y = (np.array(content[name], float) if name in content else None for name in _POINTS)
        weights = np.array(content["weights"], float)
        normalised_weights(weights, (about["shape"][0],), "the problem has that many letters")
        origin = {name: labels_from_json(value) for name, value in content.get("origin", {}).items()}
        origin["bodies"] = tuple(Body(*body) for body in origin.get("bodies", ()))
        origin["merged_entropy"] = float(origin.get("merged_entropy", math.inf))
        stored = content.get("geometry")
        if stored is None and about["metric"] in NAMED_METRICS and "maximum error" not in about["description"]:
            # Before release 0.4.0 a file had the points and the name of the metric, which is enough.
            stored = {"metric": about["metric"], "max_error": math.inf}
        if stored is None:
            problem = _restore(weights, Unsaved(tuple(about["shape"]), x, y, about["metric"]), Origin(**origin))
            vars(problem).update(min_distortion=about["min_distortion"], best_output=(0, about["max_distortion"]))
        else:
            problem = cls(weights, geometry_from_content(stored, x, y), Origin(**origin))
        if asked := content.get("question"):
            vars(problem)["question"] = _QUESTIONS[asked["kind"]].from_content(asked, problem.geometry)
        if stored is None or asked or "origin" not in content:
            vars(problem).update(description=about["description"], fingerprint=about["hash"])
        return problem

    def __repr__(self) -> str:
        return f"Problem({self.description})"


def describe_problem(problem: Problem) -> dict[str, Any]:
    """Return what files and checkpoints say about a problem."""
    return {
        "description": problem.description,
        "title": problem.title,
        "hash": problem.fingerprint,
        "shape": list(problem.shape),
        "metric": problem.metric,
        "dimensions": problem.dimensions,
        "variance": problem.variance,
        "min_distortion": problem.min_distortion,
        "max_distortion": problem.max_distortion,
    } | ({} if problem.origin.pixels is None else {"pixels": problem.origin.pixels})


def description_from_json(stored: Any) -> dict[str, Any]:
    """A curve that came from a CSV file has only some of the entries."""
    about = dict(stored)
    about |= {name: from_json(about[name]) for name in ("min_distortion", "max_distortion") if name in about}
    if about.get("variance") is not None:
        about["variance"] = float(about["variance"])
    if "dimensions" in about:
        about["dimensions"] = max(1, int(about["dimensions"]))
    return about


def problem_vectors(problem: Problem) -> dict[str, Any]:
    points = problem.geometry.source_points(), problem.geometry.reproduction_points()
    return {"weights": problem.weights} | ({} if points[0] is None else dict(zip(_POINTS, points, strict=True)))


def frame_labels(problem: Problem) -> list[Any]:
    """Return the names of the letters and of the outputs: the caller's, or else their coordinates, or else None."""
    given = problem.origin.letter_labels, problem.origin.output_labels
    places = problem.geometry.source_points(), problem.geometry.reproduction_points()
    return [
        labels if labels or points is None else points[:, 0] if points.shape[1] == 1 else map(tuple, points.tolist())
        for labels, points in zip(given, places, strict=True)
    ]


def _restore(weights: np.ndarray, geometry: Geometry, origin: Origin, question: Question | None = None) -> Problem:
    """Unpickle without the checks, which can cost a pass over all pairs."""
    problem = object.__new__(Problem)
    weights.flags.writeable = False
    vars(problem).update(weights=weights, geometry=geometry, origin=origin, question=question)
    return problem


def without_question(problem: Problem) -> Problem:
    """Return the plain problem of the same letters and outputs."""
    return _restore(problem.weights, problem.geometry, problem.origin)


def with_limits(problem: Problem, limits: Any) -> Problem:
    if limits is None or (isinstance(limits, Sequence) and not limits):
        return problem
    require_plain(problem, "A further limit")
    question = checked_limits(limits, problem.geometry, problem.origin)
    return _restore(problem.weights, problem.geometry, problem.origin, question)


def require_plain(problem: Problem, what: str) -> None:
    """Refuse a problem that asks more than R(D) of its own letters."""
    if problem.question is not None:
        on_grid = "Put it on a grid with Problem.from_distribution or from_samples, or leave out --continuous."
        remedy = on_grid if isinstance(problem.question, Continuous) else "Use the problem without that."
        raise InputError(f"{what} needs a plain problem, and not this one: {problem.description}. {remedy}")


def problem_sketch(problem: Problem) -> list[float] | None:
    return [*(problem.geometry.sketch() or ()), *(problem.question.sketch() if problem.question else ())] or None


def _weights_in_order(weights: Any, samples: Any) -> Any:
    if weights is None:
        return None
    given = labelled("weights", weights)
    return matched(
        "weights", given, axis=0, other_name="samples", other=labelled("samples", samples), other_axis=0
    ).values
