"""What a problem asks beyond R(D) of its own letters. This is where an application meets the core."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

import numpy as np

from largecommot.base.errors import InputError
from largecommot.base.stored import stored
from largecommot.core.distortions.geometry import Geometry
from largecommot.core.distortions.saved import Unsaved
from largecommot.core.sources.discretise import Origin

if TYPE_CHECKING:
    from largecommot.base.results import Result
    from largecommot.cluster.reading import Reading
    from largecommot.core.solvers.details import Details
    from largecommot.core.solvers.options import Options
    from largecommot.core.solvers.solution import Solution
    from largecommot.core.sources.cautions import Caution
    from largecommot.core.sources.problem import Problem


class DistortionRange(NamedTuple):
    """Where a default curve lies. It is spread geometrically if the distortion grows with a `power` above 0."""

    low: float
    high: float
    power: float


class Question(ABC):
    """A kind of problem. A subclass names its `kind`, by which files, pickles and checkpoints know it for good.

    It needs `words`, `max_distortion` and the four abstract methods. Sweeps, clusters, checkpoints, files and plots
    then take it. Any other method may return None, for the answer of the plain problem with the same letters.

    max_distortion: the least distortion with rate 0, or inf.
    min_distortion: None where it is that of the problem's letters.
    no_channel, no_dispersion: why a solution has no such thing, if it has none.
    no_atoms: why the atoms of its best reproduction cannot be counted, if they never can.
    has_grid: whether the letters stand for the source wherever one fixed grid is needed.
    is_of_letters: whether it only restricts the channels of the letters, so that descriptions name those.
    solved_cells: if each solve picks letters of its own, about how many the largest has.
    without_grid: what to do instead, where only a plain problem serves.
    """

    kind: ClassVar[str]
    max_distortion: float
    min_distortion: float | None = None
    no_channel: str = ""
    no_dispersion: str = ""
    no_atoms: str = "Atoms are counted only for R(D) of independent letters, with no further question."
    has_grid: bool = False
    is_of_letters: bool = False
    solved_cells: int | None = None
    without_grid: str = "Use the problem without that."

    def __init_subclass__(cls, kind: str = "") -> None:
        if kind:
            cls.kind = kind
            stored(kind)(cls)

    @property
    @abstractmethod
    def words(self) -> str:
        """What titles and descriptions add."""

    @abstractmethod
    def solve(self, problem: Problem, kind: str, value: float, options: Options) -> Solution:
        """Return the point whose "distortion", "rate" or "slope" has this value, with bounds from `audited_bounds`."""

    @abstractmethod
    def identity(self) -> list[Any]:
        """Return the arrays and values that define the question, for hashing."""

    @abstractmethod
    def content(self) -> dict[str, Any]:
        """Return what a file needs to ask it again."""

    @classmethod
    @abstractmethod
    def from_content(cls, content: Any, plain: Problem) -> Self:
        """`plain` has the letters and the outputs that the file holds."""

    def within(self, problem: Problem, max_errors: Sequence[float], reading: Reading) -> Result | None:
        """Return the rates at which no value errs by more than each maximum, if the question has its own way."""
        return None

    def problem_data(self) -> ProblemData | None:
        """Return the whole problem, if the question alone makes it."""
        return None

    def sketch(self) -> list[float]:
        """As `Geometry.sketch`."""
        return []

    # What is known of the source.

    def about(self) -> dict[str, Any]:
        """Return what a result's description of its problem adds.

        "memory" says that the rates use the source's memory. "achieved_by" says that they are only achievable,
        and by which codes. "usual_tol_nats" is a default gap that some targets widen.
        """
        return {}

    def title(self, name: str, measure: Sequence[str]) -> str | None:
        """Return the title of plots, from the words for the source and for its distortion."""
        return None

    def variance_of(self, problem: Problem) -> float | None:
        return None

    def covariance_of(self, problem: Problem) -> np.ndarray | None:
        """Return any multiple of the covariance."""
        return None

    def entropy_of(self, problem: Problem) -> float | None:
        return None

    def shannon_bound(self, distortions: np.ndarray) -> np.ndarray | None:
        """Raise `InputError` unless the bound of the letters holds for this question too, or it has one of its own."""
        raise InputError(f"The Shannon lower bound is not known to hold for this problem: {self.words}.")

    def cautions(self, problem: Problem, points: Sequence[tuple[float, float]]) -> list[Caution] | None:
        """As `find_cautions`."""
        return None

    # What a solve and a sweep do by default.

    def default_tol(self, method: str) -> float | None:
        return None

    def default_tol_at(self, kind: str, value: float, options: Options) -> float:
        """Return the default gap of one target, if that depends on it, and else 0."""
        return 0.0

    def default_range(self, problem: Problem) -> DistortionRange | None:
        return None

    # From a problem that `has_grid` to the one on which its bounds are found. See `solvers.defaults`.

    @property
    def most_refinements(self) -> int:
        return 0

    def meant(self, problem: Problem, refinements: int) -> Problem:
        return problem

    def shown(self, problem: Problem, solved: Problem) -> Problem:
        """Return the problem that a solution carries."""
        return problem if self.has_grid and not self.no_channel else solved

    def grid_of(self, problem: Problem) -> Problem | None:
        return None

    def note(self) -> str:
        """Return the line that tells the user which question was chosen."""
        return ""

    # What its solutions and curves have.

    def details_from(self, content: Any) -> Details | None:
        """Return what a solution's file holds of this question's own."""
        return None

    def builds_channels(self, problem: Problem) -> bool:
        """Say whether a marginal and the slopes are enough to make a channel."""
        return not isinstance(problem.geometry, Unsaved)

    def corners(self) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
        """Return the distortions, rates and slopes of a curve that is known whole. Its files then keep the question."""
        return None

    def reference_lines(self, problem: Problem, distortions: np.ndarray) -> dict[str, np.ndarray]:
        """Return further rates at these distortions, to draw beside a curve, by their labels."""
        return {}


class ProblemData(NamedTuple):
    """The fields of a `Problem`."""

    weights: np.ndarray
    geometry: Geometry
    origin: Origin
    question: Question | None = None
