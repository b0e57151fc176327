"""What a sweep runs: a function from requests to rows, and what a checkpoint must know about it."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Protocol

from largecommot.base.errors import LargecommotError


class Keyed(Protocol):
    """A request. A checkpoint knows it by its key."""

    @property
    def key(self) -> str: ...


@dataclass(eq=False)
class Parcel:
    """What some requests need beyond their task. A worker gets it with the first of them, and lets go after the last.

    Such a request has it as its attribute `parcel`, and is a named tuple.
    """

    content: Any


class Row(Protocol):
    """The answer to one request. One with the status "failed" is not stored, so that the next run tries it again.

    Its class also has `failed(request, reason)`, and `from_record(record)`, which raises KeyError, TypeError or
    ValueError for a record that is not one of its own.
    """

    @property
    def request(self) -> Any: ...

    @property
    def status(self) -> str: ...

    def to_record(self) -> dict[str, Any]: ...


@dataclass(frozen=True, kw_only=True)
class Task:
    """It goes to each worker once, so `compute` may keep what it learns there from one request to the next.

    kind: the name that a checkpoint stores.
    compute: returns a row, and None or something larger that goes to the caller but into no checkpoint.
    row: the class of the rows.
    subject: returns what the task is about: at least a `description` and a `hash`. It may cost a pass over the data.
    options: the settings on which the rows depend. One that a checkpoint lacks counts as None.
    sketch: returns numbers that must agree too, to rounding, where the hash does not cover the whole subject.
    picture: returns what the dashboard's page draws of the rows so far.
    label, plural: what the dashboard calls a request, if not `kind`, and what progress calls the rows.
    another: what a refused checkpoint is said to belong to.
    resumes: says whether a stored row serves this run.
    advice: takes the stored subject of a checkpoint that is refused, and may say how it can be resumed.
    in_runs: whether a request is quicker on a worker that has just answered its neighbour.
    worker_bytes: about how much memory a worker needs for a request.
    """

    kind: str
    compute: Callable[[Any], tuple[Any, Any]]
    row: Any
    subject: Callable[[], dict[str, Any]]
    options: dict[str, Any] = field(default_factory=dict)
    sketch: Callable[[], list[float] | None] = lambda: None
    picture: Callable[[list[Any]], dict[str, Any]] = lambda rows: {}
    device: str = "cpu"
    label: str = ""
    plural: str = "points"
    another: str = "another problem"
    resumes: Callable[[Any], bool] = lambda row: True
    advice: Callable[[dict[str, Any]], str] = lambda stored: ""
    in_runs: bool = False
    worker_bytes: float = 0.0

    def check_device(self) -> None:
        """Raise if no request can succeed in this process. That is one error, not a table of failures."""

    def run(self, request: Keyed) -> tuple[Row, Any]:
        """Never raises for the request's own sake: a failure becomes its row."""
        try:
            return self.compute(request)
        except Exception as error:
            cause = str(error) if isinstance(error, LargecommotError) else f"{type(error).__name__}: {error}"
            return self.row.failed(request, cause), None
