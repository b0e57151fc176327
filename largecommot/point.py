"""One row of a curve: the scalars of a solution, or the reason why there is none."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

from largecommot.solution import CONVERGED, FAILED, ITERATION_LIMIT, STALLED, Solution
from largecommot.tables import NATS_PER_BIT, from_json, to_json


class Request(NamedTuple):
    """`kind` is "distortion", "rate" or "slope"."""

    kind: str
    value: float

    @property
    def key(self) -> str:
        # Another thread count can change the last digits of a range's ends, and a resumed sweep must still match.
        return f"{self.kind} {self.value:.13g}"


@dataclass(frozen=True)
class Point:
    """A failed point has the bounds 0 and inf, which are true and say nothing."""

    request: Request
    distortion: float
    lower: float = 0.0
    upper: float = math.inf
    slope: float = math.nan
    status: str = FAILED
    reason: str = ""
    tol: float = math.nan
    iterations: int = 0
    method: str = ""
    device: str = ""
    seconds: float = 0.0

    @classmethod
    def solved(cls, request: Request, solution: Solution, reason: str = "") -> "Point":
        return cls(
            *(request, solution.distortion, solution.lower, solution.upper, solution.slope, solution.status, reason),
            *(solution.tol, solution.iterations, solution.method, solution.device, solution.seconds),
        )

    @classmethod
    def failed(cls, request: Request, reason: str) -> "Point":
        return cls(request, request.value if request.kind == "distortion" else math.nan, reason=reason)

    @property
    def rate(self) -> float:
        return math.nan if self.status == FAILED else self.upper

    def to_record(self) -> dict[str, Any]:
        return to_json(
            {
                "distortion": self.distortion,
                "rate_bits": self.rate / NATS_PER_BIT,
                "rate_nats": self.rate,
                "lower_nats": self.lower,
                "upper_nats": self.upper,
                "slope_nats": self.slope,
                "status": self.status,
                "reason": self.reason,
                "tol_nats": self.tol,
                "iterations": self.iterations,
                "method": self.method,
                "device": self.device,
                "seconds": self.seconds,
                "target": self.request._asdict(),
            }
        )

    @classmethod
    def from_record(cls, record: Any) -> "Point":
        """Raise KeyError, TypeError or ValueError if the record is not one of ours."""
        point = cls(
            Request(str(record["target"]["kind"]), from_json(record["target"]["value"])),
            *(from_json(record["distortion"]), from_json(record["lower_nats"]), from_json(record["upper_nats"])),
            *(from_json(record["slope_nats"]), record["status"], str(record["reason"]), from_json(record["tol_nats"])),
            *(int(record["iterations"]), str(record["method"]), str(record["device"]), float(record["seconds"])),
        )
        point.check()
        return point

    def check(self) -> None:
        solved = self.status in (CONVERGED, ITERATION_LIMIT, STALLED)
        sound = math.isfinite(self.distortion + self.lower + self.upper) and self.lower <= self.upper and self.slope >= 0
        if self.status != FAILED and not (solved and sound):
            raise ValueError(f"the point at distortion {self.distortion} has impossible bounds, slope or status")
