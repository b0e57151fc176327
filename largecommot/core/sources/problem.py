"""A source and a distortion: the input of every solve."""

import hashlib
import math
from collections.abc import Iterator, Mapping
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from largecommot.base.backend import entropy, exact_dot
from largecommot.base.checks import normalised_weights, real_array
from largecommot.base.documents import from_json, labels_from_json
from largecommot.base.errors import InputError
from largecommot.base.stored import stored, stored_class
from largecommot.base.tables import snr_db
from largecommot.base.threads import blockwise
from largecommot.core.distortions.cloud import Cloud
from largecommot.core.distortions.geometry import ROUNDING, Geometry, warn_of_many_pairs
from largecommot.core.distortions.pairs import weighted_rows
from largecommot.core.distortions.saved import Unsaved, geometry_content, geometry_from_content
from largecommot.core.sources.constructors import Constructors
from largecommot.core.sources.discretise import (
    Body,
    Origin,
)
from largecommot.core.sources.gaussian import covariance
from largecommot.core.sources.question import Question
from largecommot.core.sources.shannon import shannon_bound
from largecommot.core.sources.titles import description_of, title_of

_FIELDS = ("weights", "geometry", "origin", "question")
_KNOWN = ("description", "title", "fingerprint", "min_distortion", "best_output")
_POINTS = ("source_points", "reproduction_points")


@stored("problem")
@dataclass(frozen=True, eq=False, repr=False)
class Problem(Constructors):
    """A source with M letters, and the distortion of each of N outputs for each of them.

    Build one with a ``from_`` constructor, or with `read_problem`. Weights may be counts or probabilities. Labelled
    arguments, from pandas, xarray or polars, are matched by label, and `Solution.channel_frame` gives the labels back.

    Attributes
    ----------
    weights : ndarray, shape (M,)
        The probabilities of the letters: the paper's p.
    geometry, origin
        The distortion, and how the problem was made from its source.
    question
        None, or what is asked beyond R(D) of these letters.
    """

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

    def __getstate__(self) -> dict[str, Any]:
        # A problem from a file may know things that it cannot compute again.
        return {name: value for name, value in vars(self).items() if name in _FIELDS + _KNOWN}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """It makes none of the checks, which can cost a pass over all pairs."""
        vars(self).update(state)
        self.weights.flags.writeable = False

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

    def on_grid(self) -> "Problem":
        """Return the problem of this one's own letters and outputs, if those are a grid that stands for its source.

        Codebooks, perception, further limits and a solution's vectors use that grid. Any other problem is returned as
        it is.

        Examples
        --------
        >>> from scipy import stats
        >>> import largecommot as lc
        >>> lc.Problem.from_distribution(stats.norm()).on_grid()
        Problem(norm, 16,384 points on a line, squared error)
        """
        if self.question is None or not self.question.has_grid:
            return self
        return self.question.grid_of(self) or without_question(self)

    @cached_property
    def variance(self) -> float | None:
        """The source's variance, summed over coordinates, or None where the distortions were listed."""
        if self.question is not None and (own := self.question.variance_of(self)) is not None:
            return own
        points = self.geometry.source_points()
        if points is None:
            return None
        mean = self.weights @ points
        return float(sum(blockwise(lambda rows: (self.weights[rows] @ (points[rows] - mean) ** 2).sum(), points)))

    @cached_property
    def _principal_variances(self) -> list[float] | None:
        """The eigenvalues of the covariance, which give the Gaussian curve of several coordinates."""
        if self.metric != "squared" or self.dimensions == 1 or not 0 < (self.variance or 0) < math.inf:
            return None
        own = None if self.question is None else self.question.covariance_of(self)
        values = np.linalg.eigvalsh(covariance(self.weights, self.geometry, smaller=True) if own is None else own)
        return (values.clip(min=0) * (self.variance / values.sum())).tolist()

    @cached_property
    def entropy(self) -> float:
        """The entropy of the weights, or of the process behind them, in nats. No point of R(D) is higher."""
        own = None if self.question is None else self.question.entropy_of(self)
        return entropy(self.weights) if own is None else own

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
        targets = real_array("distortion", distortion)
        own = None if self.question is None else self.question.shannon_bound(targets)
        bounds = np.maximum(shannon_bound(self.weights, self.geometry, targets) if own is None else own, 0.0)
        return bounds if targets.ndim else float(bounds)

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
        if self.question is not None and self.question.min_distortion is not None:
            return self.question.min_distortion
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
        # A source is the same on whichever letters its solve picked.
        parts = [] if question and question.solved_cells else [self.weights, *self.geometry.identity()]
        for part in parts if question is None else [*parts, question.kind, *question.identity()]:
            if isinstance(part, np.ndarray):
                digest.update(repr(part.shape).encode())
                digest.update(np.ascontiguousarray(part).data)
            elif isinstance(part, Iterator):
                for piece in part:
                    digest.update(piece.data)
            else:
                digest.update(repr(part).encode())
        return digest.hexdigest()

    @cached_property
    def description(self) -> str:
        """What files and messages call the problem."""
        return description_of(self.origin, self.geometry, self.question)

    @cached_property
    def title(self) -> str:
        """What plots call the problem: its source, its distortion, and what the bounds hold for."""
        return title_of(self.origin, self.geometry, self.question)

    def _sketch(self) -> list[float] | None:
        return [*(self.geometry.sketch() or ()), *(self.question.sketch() if self.question else ())] or None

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
        if stored is None:
            problem = unchecked_problem(
                weights, Unsaved(tuple(about["shape"]), x, y, about["metric"]), Origin(**origin)
            )
            vars(problem).update(min_distortion=about["min_distortion"], best_output=(0, about["max_distortion"]))
        else:
            problem = cls(weights, geometry_from_content(stored, x, y), Origin(**origin))
        if asked := content.get("question"):
            question = stored_class(asked["kind"]).from_content(asked, problem)
            if stored is None and (whole := question.problem_data()) is not None:
                problem = cls(*whole)
            else:
                problem = copy(problem)
                vars(problem)["question"] = question
        if stored is None or asked or "origin" not in content:
            vars(problem).update(description=about["description"], fingerprint=about["hash"])
        if "title" in about:
            vars(problem)["title"] = str(about["title"])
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
        **({} if problem._principal_variances is None else {"variances": problem._principal_variances}),
        **problem.origin.media,
        **({} if problem.question is None else problem.question.about()),
    }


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


def unchecked_problem(
    weights: np.ndarray, geometry: Geometry, origin: Origin, question: Question | None = None
) -> Problem:
    """For letters and outputs that were checked before."""
    problem = object.__new__(Problem)
    problem.__setstate__({"weights": weights, "geometry": geometry, "origin": origin, "question": question})
    return problem


def without_question(problem: Problem) -> Problem:
    """Return the plain problem of the same letters and outputs."""
    return unchecked_problem(problem.weights, problem.geometry, problem.origin)


def require_plain(problem: Problem, what: str) -> None:
    """Refuse a problem that asks more than R(D) of its own letters."""
    if problem.question is not None:
        remedy = problem.question.without_grid
        raise InputError(f"{what} needs a plain problem, and not this one: {problem.description}. {remedy}")


def plain_problem(problem: Problem, what: str) -> Problem:
    """Return the one fixed grid that `what` needs."""
    problem = problem.on_grid()
    require_plain(problem, what)
    return problem


def named(problem: Problem, name: str, media: Mapping[str, Any] | None = None) -> Problem:
    """Return the problem under the name of its file. `media` is as `Origin.media`."""
    return replace(problem, origin=replace(problem.origin, name=name, **(media or {})))
