"""A swept R(D): its points, the band between them, and its files."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from largecommot.base.bounds import ACHIEVABLE, CONVERGED, FAILED, only_achieved
from largecommot.base.checks import real_array
from largecommot.base.errors import InputError
from largecommot.base.figures import PLOT_SUFFIXES
from largecommot.base.results import Result
from largecommot.base.storage import PathLike, checked_suffix
from largecommot.base.stored import stored_class
from largecommot.base.tables import NATS_PER_BIT, snr_db
from largecommot.core.curve import plots
from largecommot.core.curve.atoms import CurveAtoms, curve_atoms
from largecommot.core.curve.envelope import Envelope
from largecommot.core.curve.frame import Frame
from largecommot.core.solvers.point import Point, PointAtoms, point_columns, point_notes
from largecommot.core.solvers.solution import Solution
from largecommot.core.sources.cautions import Caution, caution_lines, cautions_from_json
from largecommot.core.sources.grid_effect import grid_note
from largecommot.core.sources.problem import Problem, description_from_json
from largecommot.core.sources.question import Question

# The lines beside a curve are smooth, so these draw them well.
_LINE_POINTS = 80


class Curve(Result, format="curve"):
    """Points of R(D), in order of distortion, and true bounds between them.

    Attributes
    ----------
    distortion, rate, lower, upper, slope, status, reason : ndarray
        As in `Solution`, in nats. A point with the status "failed" has no answer: its rate is NaN, and its bounds are 0
        and inf.
    points : tuple
        Each row's details, such as its iterations and seconds.
    problem, options : dict
        What was solved, and how.
    cautions : list of Caution
        Where the discrete problem may not stand for its source.
    solutions : list of Solution or None
        The vectors, if the sweep was asked to keep them.
    source : Problem or None
        The problem itself, while the curve is as `sweep` returned it. That of a curve known whole is saved with it.
    grid_effect : float
        An estimate of how many nats the grid alone moves the rate, or 0 if that is within the tolerance.
    """

    grid_effect = 0.0

    # The problem itself, while the curve is as `sweep` returned it. Files and pickles hold only its description.
    source: Problem | None = None

    def __getstate__(self) -> dict[str, Any]:
        kept = {name: value for name, value in vars(self).items() if name != "source" or self._kept_question}
        return kept | {"_shannon": self._shannon}

    @property
    def _kept_question(self) -> Question | None:
        """A curve that is known whole has few corners, which may have cost a pass over the data. So files keep them."""
        question = self.source.question if self.source else None
        return question if question is not None and question.corners() is not None else None

    def __init__(
        self,
        points: Iterable[Point],
        problem: Mapping[str, Any] | None = None,
        options: Mapping[str, Any] | None = None,
        cautions: Sequence[Caution] = (),
        solutions: Mapping[str, Solution] | None = None,
        grid_effect: float = 0.0,
    ) -> None:
        self.grid_effect = grid_effect
        if "achieved_by" in (problem or {}):
            # A file or a checkpoint may bring a lower bound that holds only for a field's codes.
            points = [
                own if own.status == FAILED else replace(own, **only_achieved(own.upper, own.status)._asdict())
                for own in points
            ]
        self.points = tuple(sorted(points, key=lambda point: (math.isnan(point.distortion), point.distortion)))
        self.problem = dict(problem or {})
        self.options = dict(options or {})
        self.cautions = list(cautions)
        self.solutions = None if solutions is None else [solutions.get(point.request.key) for point in self.points]
        self.distortion = self._column("distortion")
        self.rate = self._column("rate")
        self.lower = self._column("lower")
        self.upper = self._column("upper")
        self.slope = self._column("slope")
        self.status = self._column("status", str)
        self.reason = self._column("reason", str)
        self.__post_init__()

    def _column(self, name: str, kind: type = float) -> np.ndarray:
        return np.array([getattr(point, name) for point in self.points], dtype=kind)

    def __len__(self) -> int:
        return len(self.points)

    @property
    def rate_bits(self) -> np.ndarray:
        """`rate`, in bits."""
        return self.rate / NATS_PER_BIT

    @property
    def converged(self) -> bool:
        """Whether every point's gap is within the tolerance."""
        return bool((self.status == CONVERGED).all())

    @property
    def snr_db(self) -> np.ndarray:
        """The signal-to-noise ratio under squared error, and NaN under any other distortion."""
        return snr_db(
            self.problem.get("variance") if self.problem.get("metric") == "squared" else None,
            self.distortion,
            self.problem.get("max_distortion"),
        )

    @cached_property
    def band(self) -> Envelope:
        """The chords and supporting lines behind `bounds`."""
        solved = self.status != FAILED
        if not solved.any():
            raise InputError("No point of this curve was solved, so it has no bounds. See its `reason`.")
        return Envelope(self.distortion[solved], self.lower[solved], self.upper[solved], self.slope[solved])

    @cached_property
    def _whole_band(self) -> Envelope:
        """The band around the line that is drawn. For rates that are only achievable, it is around those.

        Some curves are known at every distortion, and not only at the points that were asked for.
        """
        if "achieved_by" not in self.problem:
            return self.band
        solved = self.status != FAILED
        corners = None if self._kept_question is None else self._kept_question.corners()
        places, heights, slopes = corners or (self.band.distortion, self.upper[solved], self.slope[solved])
        return Envelope(places, heights, heights, slopes)

    def bounds(self, distortion: ArrayLike) -> tuple[Any, Any]:
        """Return bounds on R(D) anywhere from the first solved point to the last. They follow from convexity.

        Parameters
        ----------
        distortion : float or array_like
            Where to bound the curve.

        Returns
        -------
        lower, upper : float or ndarray
            In nats.

        Examples
        --------
        >>> import numpy as np
        >>> import largecommot as lc
        >>> coin = lc.Problem.from_matrix([0.7, 0.3], 1 - np.eye(2))
        >>> np.round(lc.sweep(coin, points=20).bounds(0.1), 3)
        array([0.286, 0.286])
        """
        at = real_array("distortion", distortion) if np.size(distortion) else np.zeros(np.shape(distortion))
        low, high = self.band.distortion[[0, -1]].tolist()
        # Beyond a point of rate zero the curve is known too.
        top = math.inf if self.band.corners[1][-1] == 0 else high
        outside = ~((at >= low - 4 * np.spacing(abs(low))) & (at <= top + 4 * np.spacing(abs(high))))
        if outside.any():
            raise InputError(
                f"Distortion {float(at[outside][0])!r} is outside the curve's range, {low!r} to {high!r}. "
                "Sweep a range that holds it."
            )
        at = at.clip(low, high)
        lower = self.band.lower_at(at)
        upper = self.band.upper_at(at)
        return (float(lower), float(upper)) if at.ndim == 0 else (lower, upper)

    @property
    def _title(self) -> str:
        status = ACHIEVABLE if "achieved_by" in self.problem else CONVERGED
        done = int((self.status == status).sum())
        return f"Curve of {len(self)} points, {done} {status}: {self.problem.get('description', 'unknown problem')}"

    def _columns(self, unit: str, per_coordinate: bool) -> dict[str, Any]:
        return point_columns(self.points, self.problem, unit, per_coordinate)

    def remarks(self, unit: str = "bits") -> list[str]:
        notes = grid_note(self.grid_effect, unit) + point_notes(self.points, self.problem, self.options, unit)
        return caution_lines(self.cautions, unit) + notes

    @cached_property
    def _shannon(self) -> np.ndarray | None:
        """Rows of distortions and of the Shannon lower bound there, if the problem has one. Files keep them."""
        if self.source is None or self.problem.get("memory") or (self.status == FAILED).all():
            return None
        places = plots.places_across(self.band, _LINE_POINTS)
        try:
            bounds = self.source.shannon_lower_bound(places)
        except InputError:
            return None
        return np.array([places, bounds])[:, np.isfinite(bounds)]

    def plot_atoms(self, ax: Any = None, *, path: PathLike | None = None) -> Any:
        """Draw how the atoms of the best reproduction split as the distortion falls.

        The curve must come from a sweep with `atoms` or `keep_solutions`. Of several coordinates, the first is drawn.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default a new figure is made.
        path : path_like, optional
            Write a ``.png``, ``.svg`` or ``.pdf`` file instead, and return None.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> from matplotlib.figure import Figure
        >>> from scipy import stats
        >>> import largecommot as lc
        >>> curve = lc.sweep(lc.Problem.from_distribution(stats.uniform()), points=5, atoms=True)
        >>> curve.plot_atoms(Figure().subplots()).get_title()
        'Uniform source, squared error, the source itself'
        """
        atoms = self.atoms or self._atoms_of_solutions()
        if path is not None:
            checked_suffix(path, PLOT_SUFFIXES)
            return atoms.save(path)
        return atoms.plot(ax)

    @property
    def atoms(self) -> CurveAtoms | None:
        """The place and the mass of each atom at each point, if the sweep was asked for them."""
        points = [point for point in self.points if point.atoms]
        found = [point.atoms for point in points if point.atoms]
        labels = self.problem.get("output_labels")
        return curve_atoms([point.distortion for point in points], found, self.problem, labels) if points else None

    def _atoms_of_solutions(self) -> CurveAtoms:
        solutions = list(filter(None, self.solutions or ()))
        if not solutions:
            raise InputError(
                "This curve has no atoms, and no solutions to take them from. "
                "Sweep with atoms=True, or keep_solutions=True."
            )
        problem = solutions[0].problem
        found = [PointAtoms(*solution.atoms(), uncounted="They were not counted.") for solution in solutions]
        labels = problem.origin.output_labels if problem.metric == "matrix" else None
        return curve_atoms([solution.distortion for solution in solutions], found, self.problem, labels)

    def _draw(self, ax: Any, unit: str, per_coordinate: bool) -> None:
        gaussian = plots.GAUSSIAN if self.problem.get("dimensions", 1) > 1 else plots.GAUSSIAN_ON_A_LINE
        references = {plots.SHANNON: self._shannon, gaussian: plots.gaussian_curve(self.problem, self.band)}
        if self.source is not None and self.source.question is not None:
            places = plots.places_across(self.band, _LINE_POINTS)
            lines = self.source.question.reference_lines(self.source, places)
            references |= {label: np.array([places, rates]) for label, rates in lines.items()}
        plots.draw_curve(
            ax,
            Frame(self.problem, unit, per_coordinate),
            self.band,
            whole=self._whole_band,
            status=self.status[self.status != FAILED],
            references={label: rows for label, rows in references.items() if rows is not None},
        )

    def _content(self) -> dict[str, Any]:
        kept = self._kept_question
        return {
            "problem": self.problem,
            "options": self.options,
            "cautions": [caution._asdict() for caution in self.cautions],
            "points": [point.to_record() for point in self.points],
            "grid_effect_nats": self.grid_effect,
            "shannon_lower_bound_nats": self._shannon,
            **({"kept_question": kept.kind, kept.kind: kept.content()} if kept else {}),
        }

    @classmethod
    def _from_content(cls, content: Any) -> Self:
        curve = cls(
            points=map(Point.from_record, content["points"]),
            problem=description_from_json(content["problem"]),
            options=dict(content["options"]),
            cautions=cautions_from_json(content["cautions"]),
            grid_effect=float(content.get("grid_effect_nats", 0.0)),
        )
        if content.get("shannon_lower_bound_nats") is not None:
            curve._shannon = np.array(content["shannon_lower_bound_nats"], float).reshape(2, -1)
        if kind := content.get("kept_question"):
            curve.source = Problem(*stored_class(kind).from_content(content[kind], None).problem_data())
        return curve
