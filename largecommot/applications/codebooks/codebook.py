"""Scalar quantisers for a problem on a line, and their files."""

import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from largecommot.applications.codebooks.entropy_coded import best_partition_found
from largecommot.applications.codebooks.fixed_rate import best_partition
from largecommot.applications.codebooks.letters import Letters
from largecommot.applications.codebooks.plots import draw_levels, draw_source
from largecommot.base.checks import as_array, first_index, holds_reals, real_number, whole_number
from largecommot.base.errors import InputError
from largecommot.base.results import Result
from largecommot.base.tables import NATS_PER_BIT
from largecommot.core.distortions.pairs import row_blocks
from largecommot.core.solvers.options import require_problem
from largecommot.core.sources.problem import Problem, plain_problem

# Twelve bits. A default histogram then has only four cells to a level.
MOST_LEVELS = 4096
FIXED_RATE = "fixed-rate"
ENTROPY_CODED = "entropy-coded"


@dataclass(frozen=True, eq=False, repr=False)
class Codebook(Result, format="codebook"):
    """A scalar quantiser. A value from ``thresholds[t - 1]`` up to ``thresholds[t]`` is sent as ``points[t]``.

    Its table has a row for each level. `codebook_gaps` says how far it is from R(D).

    Attributes
    ----------
    points, thresholds, probabilities : ndarray
        The levels, the edges between them, and each level's share of the source.
    distortion, entropy : float
        On the problem's weighted letters. The entropy is in nats.
    kind : {"fixed-rate", "entropy-coded"}
        The first is the best there is, and the second is the best found.
    metric, description : str
        Those of the problem.
    """

    points: np.ndarray
    thresholds: np.ndarray
    probabilities: np.ndarray
    distortion: float
    entropy: float
    kind: str
    metric: str
    description: str
    # For the plot. A file keeps only the quantiser.
    _source: Letters | None = None

    @property
    def levels(self) -> int:
        """The number of points."""
        return len(self.points)

    @property
    def rate(self) -> float:
        """The nats that it spends on a sample: the log of its levels or, with entropy coding, its entropy."""
        return math.log(self.levels) if self.kind == FIXED_RATE else self.entropy

    def encode(self, values: ArrayLike) -> np.ndarray:
        """Return the index of each value's point, in the shape of `values`.

        Examples
        --------
        >>> import largecommot as lc
        >>> book = lc.codebook(lc.Problem.from_samples([0, 1, 10, 11]), levels=2)
        >>> book.encode([2, 9])
        array([0, 1])
        """
        array = _numbers("values", values)
        flat = array.reshape(-1)
        indices = np.empty(len(flat), dtype=np.int64)
        for part in row_blocks(len(flat), 1, 1 << 20):
            block = flat[part].astype(np.float64)
            if not np.isfinite(block).all():
                raise InputError(f"values[{first_index(~np.isfinite(array))}] is NaN or infinite. Remove it.")
            indices[part] = np.searchsorted(self.thresholds, block, side="right")
        return indices.reshape(array.shape)[()]

    def decode(self, indices: ArrayLike) -> np.ndarray:
        """Return the point of each index, in the shape of `indices`.

        Examples
        --------
        >>> import largecommot as lc
        >>> book = lc.codebook(lc.Problem.from_samples([0, 1, 10, 11]), levels=2)
        >>> book.decode([0, 1])
        array([ 0.5, 10.5])
        """
        array = _numbers("indices", indices)
        bad = ~((array >= 0) & (array < self.levels) & (array == np.floor(array)))
        if bad.any():
            raise InputError(
                f"indices[{first_index(bad)}] is {array[bad][0]}. Give whole numbers from 0 to {self.levels - 1}."
            )
        return self.points[array.astype(np.int64, copy=False)]

    def _columns(self, unit: str, per_coordinate: bool) -> dict[str, Any]:
        """Return a row per level: its point, the range of values that it stands for, and its probability."""
        edges = np.concatenate([[-np.inf], self.thresholds, [np.inf]])
        columns = {"index": np.arange(self.levels), "point": self.points, "from": edges[:-1], "below": edges[1:]}
        return columns | {"probability": self.probabilities}

    @property
    def _title(self) -> str:
        return f"{self.levels} levels, {self.kind}, for {self.description}"

    def _draw(self, ax: Any, unit: str, per_coordinate: bool) -> None:
        source = self._source or Letters(self.points, self.probabilities, 0)
        draw_source(ax, source, "source" if self._source else "share of the source")
        draw_levels(ax, self.points, self.thresholds, self._title)

    def _content(self) -> dict[str, Any]:
        names = "kind", "metric", "description", "distortion", "points", "thresholds", "probabilities"
        return {"entropy_nats": self.entropy} | {name: getattr(self, name) for name in names}

    @classmethod
    def _from_content(cls, document: Any) -> Self:
        points, thresholds, shares = (
            np.array(document[name], dtype=float) for name in ("points", "thresholds", "probabilities")
        )
        if points.ndim != 1 or shares.shape != points.shape or thresholds.shape != (len(points) - 1,):
            raise ValueError("its points, thresholds and probabilities do not match in length")
        if not (np.isfinite([*points, *thresholds, *shares]).all() and (np.diff(thresholds) > 0).all()):
            raise ValueError("its numbers must be finite, and its thresholds must increase")
        if document["kind"] not in (FIXED_RATE, ENTROPY_CODED):
            raise ValueError("its kind is unknown")
        return cls(
            points=points,
            thresholds=thresholds,
            probabilities=shares,
            distortion=float(document["distortion"]),
            entropy=float(document["entropy_nats"]),
            kind=document["kind"],
            metric=str(document["metric"]),
            description=str(document["description"]),
        )

    def __repr__(self) -> str:
        return (
            f"Codebook({self.kind}, {self.levels} levels, distortion {self.distortion:.6g}, "
            f"entropy {self.entropy / NATS_PER_BIT:.6g} bits)"
        )


def _numbers(name: str, values: ArrayLike) -> np.ndarray:
    array = np.asarray(values) if isinstance(values, np.ndarray | np.generic | int | float) else None
    array = np.zeros(0) if isinstance(values, list | tuple) and not values else array
    array = as_array(name, values) if array is None else array
    if not holds_reals(array.dtype):
        raise InputError(f"{name} holds {array.dtype} values. Give real numbers.")
    return array


def codebook(problem: Problem, *, levels: int | None = None, rate: float | None = None) -> Codebook:
    """Design a scalar quantiser for a line under squared or absolute error. Give `levels` or `rate`.

    Its points are free: they are not held to the problem's outputs.

    Parameters
    ----------
    problem : Problem
        A source on a line.
    levels : int, optional
        Up to 4,096. The quantiser is the best there is for the problem's weighted letters. It has fewer levels only if
        there are fewer letters.
    rate : float, optional
        In nats, up to 12 bits. The quantiser is the best found whose entropy is at most this.

    Returns
    -------
    Codebook

    Examples
    --------
    >>> from scipy import stats
    >>> import largecommot as lc
    >>> lc.codebook(lc.Problem.from_distribution(stats.norm()), levels=4).points.round(2)
    array([-1.51, -0.45,  0.45,  1.51])
    """
    require_problem(problem)
    problem = plain_problem(problem, "A codebook")
    check_size(levels, rate)
    letters = Letters.of(problem)
    cuts = best_partition_found(letters, float(rate or 0)) if levels is None else best_partition(letters, int(levels))
    points = letters.points(cuts)
    below = letters.places[cuts[1:-1] - 1]
    above = letters.places[cuts[1:-1]]
    # Without entropy coding the nearest point is best, also for a value between the letters.
    middles = below / 2 + above / 2 if levels is None else points[:-1] / 2 + points[1:] / 2
    return Codebook(
        points=points,
        thresholds=middles.clip(np.nextafter(below, np.inf), above),
        probabilities=letters.masses(cuts),
        distortion=letters.distortion(cuts),
        entropy=letters.entropy(cuts),
        kind=ENTROPY_CODED if levels is None else FIXED_RATE,
        metric=problem.metric,
        description=problem.description,
        _source=letters,
    )


def check_size(levels: object, rate: object) -> None:
    if (levels is None) == (rate is None):
        raise InputError("Give either levels, for a fixed-rate codebook, or rate, for an entropy-coded one.")
    if levels is not None and whole_number("levels", levels) > MOST_LEVELS:
        raise InputError(f"A codebook has at most {MOST_LEVELS:,} levels, not {levels}. Ask for fewer.")
    if rate is not None and real_number("rate", rate, least=0) > math.log(MOST_LEVELS) * (1 + 1e-12):
        raise InputError(f"A codebook's rate is at most 12 bits ({math.log(MOST_LEVELS):.4f} nats). Ask for less.")
