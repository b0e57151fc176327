"""The settings of a solve, checked once."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from largecommot.base.checks import positive_number, whole_number
from largecommot.base.device import parse_device
from largecommot.base.errors import InputError
from largecommot.core.solvers.progress import Progress
from largecommot.core.solvers.solution import Solution
from largecommot.core.sources.problem import Problem

# Six digits of a rate, which Newton's method reaches in a few more steps than four.
DEFAULT_TOL = 1e-6
METHOD_NAMES = ("auto", "sinkhorn", "blahut-arimoto", "newton", "accelerated")


@dataclass(frozen=True)
class Options:
    method: str = "auto"
    tol: float | None = None
    max_iter: int | None = None
    device: str = "auto"
    start: Solution | None = None
    callback: Callable[[Progress], object] | None = None
    # A default gap that adapts to its source stays below this.
    widest_default: float = math.inf

    def __post_init__(self) -> None:
        if not isinstance(self.method, str) or self.method not in METHOD_NAMES:
            raise InputError(f"method is {self.method!r}. Use one of: {', '.join(METHOD_NAMES)}.")
        if self.tol is not None:
            object.__setattr__(self, "tol", positive_number("tol", self.tol))
        if self.max_iter is not None:
            object.__setattr__(self, "max_iter", whole_number("max_iter", self.max_iter))
        parse_device(self.device)
        if self.start is not None and not isinstance(self.start, Solution):
            raise InputError(f"start is a {type(self.start).__name__}. Give an earlier Solution of the same problem.")
        if self.callback is not None and not callable(self.callback):
            raise InputError("callback must be a function of one argument, the progress.")

    def stored(self) -> dict[str, Any]:
        """Return the options on which results depend, which a checkpoint keeps."""
        return {"method": self.method, "tol": self.tol, "max_iter": self.max_iter}


def require_problem(problem: Any, name: str = "problem") -> None:
    if not isinstance(problem, Problem):
        raise InputError(f"{name} is a {type(problem).__name__}. Build one with Problem.from_matrix or its siblings.")
