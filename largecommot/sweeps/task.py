"""What a sweep runs: a picklable task that maps each request to a result."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Protocol

from largecommot.base.errors import LargecommotError


class Keyed(Protocol):
    """A request. A checkpoint knows it by its key."""

    @property
    def key(self) -> str: ...


class Result(Protocol):
    """One with the status "failed" is not stored, so that the next run tries it again."""

    @property
    def request(self) -> Any: ...

    @property
    def status(self) -> str: ...

    def to_record(self) -> dict[str, Any]: ...


class Task(ABC):
    """It goes to each worker once, and may keep what it learns there from one request to the next."""

    # The name that a checkpoint stores, and what progress calls the results.
    kind: ClassVar[str]
    plural: ClassVar[str] = "points"
    # What an option was before it existed. A checkpoint that lacks the option was made with this value, or None.
    former_options: ClassVar[Mapping[str, Any]] = {}

    @abstractmethod
    def subject(self) -> dict[str, Any]:
        """Return what the task is about, as JSON: at least a `description` and a `hash`."""

    @abstractmethod
    def compute(self, request: Any) -> tuple[Result, Any]:
        """Return the result, and None or something larger that goes to the caller but into no checkpoint."""

    @abstractmethod
    def failed(self, request: Any, reason: str) -> Result: ...

    @abstractmethod
    def from_record(self, record: Any) -> Result:
        """Raise KeyError, TypeError or ValueError if the record is not one of this task's."""

    def options(self) -> dict[str, Any]:
        """Return the settings on which the results depend."""
        return {}

    def sketch(self) -> list[float] | None:
        """Return numbers that must agree too, to rounding, where the hash does not cover the whole subject."""
        return None

    def label(self, request: Any) -> str:
        """Return the request's name on Dask's dashboard."""
        return f"{self.kind}-{request.key}"

    def picture(self, results: Sequence[Any]) -> dict[str, Any]:
        """Return what the dashboard's page draws."""
        return {}

    def worker_bytes(self) -> float:
        """Return about how much memory a worker needs for a request."""
        return 0

    def check_here(self) -> None:  # noqa: B027
        """Raise if no request can succeed in this process. That is one error, not a table of failures."""

    def run(self, request: Keyed) -> tuple[Result, Any]:
        """Never raises for the request's own sake: a failure becomes its result."""
        try:
            return self.compute(request)
        except Exception as error:
            cause = str(error) if isinstance(error, LargecommotError) else f"{type(error).__name__}: {error}"
            return self.failed(request, cause), None
