"""Sweeps whose results are a few named numbers, and plans whose later requests depend on earlier results."""

from collections.abc import Generator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar

import numpy as np

from largecommot.base.bounds import FAILED
from largecommot.base.documents import from_json, to_json
from largecommot.cluster.plan import Plan


class Job(NamedTuple):
    """`kind` says what `value` is, and `part` what it is for, where a task has several parts."""

    kind: str
    value: float = 0.0
    part: str = ""

    @property
    def key(self) -> str:
        return f"{self.kind} {self.value:.13g} {self.part}"


@dataclass(frozen=True)
class Report:
    """`figures` holds floats and arrays of floats."""

    request: Job
    status: str
    figures: Mapping[str, Any] = field(default_factory=dict)
    reason: str = ""
    notes: Sequence[str] = ()

    def to_record(self) -> dict[str, Any]:
        return to_json(vars(self) | {"request": self.request._asdict()})

    @classmethod
    def failed(cls, request: Job, reason: str) -> "Report":
        return cls(request, FAILED, reason=reason)

    @classmethod
    def from_record(cls, record: Any) -> "Report":
        asked = record["request"]
        figures = {
            name: np.array(value, dtype=float) if isinstance(value, list) else from_json(value)
            for name, value in dict(record["figures"]).items()
        }
        return cls(
            request=Job(str(asked["kind"]), from_json(asked["value"]), str(asked["part"])),
            status=str(record["status"]),
            figures=figures,
            reason=str(record["reason"]),
            notes=tuple(map(str, record["notes"])),
        )


def column(reports: Sequence[Report], name: str, missing: float = np.nan) -> np.ndarray:
    return np.array([report.figures.get(name, missing) for report in reports], dtype=float)


Answer = TypeVar("Answer")
# It yields the jobs of a round, is sent their reports, and returns its answer.
Rounds = Generator[list[Job], list[Report], Answer]


class RoundsPlan(Plan):
    """A resumed sweep goes through the same rounds, and finds their reports stored. `answer` is None until the end."""

    open_ended = True

    def __init__(self, rounds: Rounds[Any]) -> None:
        super().__init__([])
        self.answer: Any = None
        self._rounds = rounds
        self._stored = dict[str, Report]()
        self._round = list[Job]()
        self._advance(None)

    def resume(self, stored: list[Any]) -> None:
        self._stored = {report.request.key: report for report in stored}
        if not self._enqueue_round():
            self._advance([self.results[job.key] for job in self._round])

    def record(self, result: Any) -> None:
        super().record(result)
        if not self.left:
            self._advance([self.results[job.key] for job in self._round])

    def _enqueue_round(self) -> bool:
        """Queue the jobs of this round that have no report yet, and say whether there are any."""
        self.results |= {job.key: self._stored[job.key] for job in self._round if job.key in self._stored}
        self._enqueue(self._round)
        return bool(self.queued)

    def _advance(self, reports: Any) -> None:
        while self.answer is None:
            try:
                self._round = self._rounds.send(reports)
            except StopIteration as end:
                self.answer = end.value
                return
            if self._enqueue_round():
                return
            reports = [self.results[job.key] for job in self._round]
