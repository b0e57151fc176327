"""A result that is one pair of true bounds."""

from dataclasses import dataclass
from typing import Any, Self, TypeVar

from largecommot.base.bounds import ANSWERS, CONVERGED, ITERATION_LIMIT, check_stored_bounds
from largecommot.base.errors import ConvergenceError
from largecommot.base.results import Result


class Interval(Result):
    """It is no dataclass, so that each result keeps its own order of fields."""

    lower: float
    upper: float
    status: str

    @property
    def gap(self) -> float:
        """``upper - lower``, in nats."""
        return self.upper - self.lower

    @property
    def converged(self) -> bool:
        """Whether the gap is within `tol`."""
        return self.status == CONVERGED


@dataclass(frozen=True, eq=False, repr=False)
class Bounded(Interval):
    lower: float
    upper: float
    tol: float
    status: str
    iterations: int

    @property
    def reason(self) -> str:
        """Why the tolerance was missed, or else the empty string."""
        if self.status in ANSWERS:
            return ""
        remedy = "Raise max_iter or tol." if self.status == ITERATION_LIMIT else "The method stalled. Raise tol."
        return f"The gap is {self.gap:.1e} nats after {self.iterations} iterations, and tol is {self.tol:.1e}. {remedy}"

    @classmethod
    def _from_content(cls, content: Any) -> Self:
        result = super()._from_content(content)
        check_stored_bounds(result.lower, result.upper, result.status)
        return result

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.lower:.9g} to {self.upper:.9g} nats, {self.status})"


Delivered = TypeVar("Delivered", bound=Bounded)


def delivered(result: Delivered, strict: bool) -> Delivered:
    if strict and result.reason:
        raise ConvergenceError(result.reason, result)
    return result
