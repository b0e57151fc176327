"""What a problem asks beyond R(D) of its own letters."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar


class Question(ABC):
    """A continuous source, further limits, or side information. `questions` has a solver for each.

    kind: the name that files store.
    words: what titles and descriptions add.
    max_distortion: the least distortion with rate 0, or inf.
    """

    kind: ClassVar[str]
    max_distortion: float

    @property
    @abstractmethod
    def words(self) -> str: ...

    @abstractmethod
    def identity(self) -> list[Any]:
        """Return the arrays and values that define the question, for hashing."""

    @abstractmethod
    def content(self) -> dict[str, Any]:
        """Return what a file needs to ask it again."""

    def sketch(self) -> list[float]:
        """As `Geometry.sketch`."""
        return []
