"""What a problem asks beyond R(D) of its own letters."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, NamedTuple

import numpy as np

from largecommot.geometry.geometry import Geometry
from largecommot.problems.discretise import Origin


class Question(ABC):
    """A continuous source, further limits, side information, parts, or memory. `questions` has a solver for each.

    kind: the name that files store.
    words: what titles and descriptions add.
    max_distortion: the least distortion with rate 0, or inf.
    min_distortion: None where it is that of the problem's letters.
    no_channel: why a solution has no vectors and no channel, if it has none.
    has_grid: whether the problem's letters stand for its source wherever one fixed grid is needed, as by a codebook.
    """

    kind: ClassVar[str]
    max_distortion: float
    min_distortion: float | None = None
    no_channel: str = ""
    has_grid: bool = False

    @property
    @abstractmethod
    def words(self) -> str: ...

    @abstractmethod
    def identity(self) -> list[Any]:
        """Return the arrays and values that define the question, for hashing."""

    @abstractmethod
    def content(self) -> dict[str, Any]:
        """Return what a file needs to ask it again."""

    def about(self) -> dict[str, Any]:
        """Return what a result's description of its problem adds."""
        return {}

    def sketch(self) -> list[float]:
        """As `Geometry.sketch`."""
        return []


class Makings(NamedTuple):
    """The fields of a `Problem`."""

    weights: np.ndarray
    geometry: Geometry
    origin: Origin
    question: Question | None = None
