"""The weighted letters of a line, and what it costs to send a run of them as one point.

A partition is an increasing array of cuts, from 0 to the number of letters: cell t holds letters cuts[t] to
cuts[t + 1] - 1.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from largecommot.base.backend import entropy
from largecommot.base.errors import InputError
from largecommot.base.stored import stored
from largecommot.core.distortions.line import Line
from largecommot.core.sources.problem import Problem

# A difference of running sums is known only to about this, and must never be divided by less.
_LEAST_MASS = 1e-15


@stored("codebook-letters")
@dataclass(frozen=True, eq=False)
class Letters:
    """Distinct, increasing places with positive weights. An error costs its size to the `power`, 1 or 2."""

    places: np.ndarray
    weights: np.ndarray
    power: int

    @classmethod
    def of(cls, problem: Problem) -> "Letters":
        line = problem.geometry
        if not isinstance(line, Line) or not line.metric.power:
            raise InputError(
                f"A codebook needs a line under squared or absolute error, and this problem is {problem.description}. "
                "Use one column, or take each entry as a sample (--flatten)."
            )
        if line.metric.limited:
            raise InputError("A codebook cannot promise a largest error. Leave out max_error (--max-error).")
        used = problem.weights > 0
        places, which = np.unique(line.x[used], return_inverse=True)
        return cls(places, np.bincount(which, problem.weights[used]), line.metric.power)

    def __len__(self) -> int:
        return len(self.places)

    @property
    def median(self) -> int:
        return min(int(np.searchsorted(np.cumsum(self.weights), 0.5)), len(self) - 1)

    def masses(self, cuts: np.ndarray) -> np.ndarray:
        return np.add.reduceat(self.weights, cuts[:-1])

    def entropy(self, cuts: np.ndarray) -> float:
        return max(float(entropy(self.masses(cuts))), 0.0) if len(cuts) > 2 else 0.0

    def points(self, cuts: np.ndarray) -> np.ndarray:
        """Return each cell's best point: its mean, or its median."""
        first = self.places[cuts[:-1]]
        sizes = np.diff(cuts)
        masses = self.masses(cuts)
        if self.power == 2:
            means = first + np.add.reduceat(self.weights * (self.places - np.repeat(first, sizes)), cuts[:-1]) / masses
            return means.clip(first, self.places[cuts[1:] - 1])
        # With each cell's mass scaled to 1, a cell in a far tail keeps its digits.
        running = np.cumsum(self.weights / np.repeat(masses, sizes))
        return self.places[np.searchsorted(running, np.arange(len(sizes)) + 0.5).clip(cuts[:-1], cuts[1:] - 1)]

    def distortion(self, cuts: np.ndarray) -> float:
        return float(self.weights @ np.abs(self.places - np.repeat(self.points(cuts), np.diff(cuts))) ** self.power)


class Runs:
    """The distortion of any run of letters, from running sums. One above `ceiling` may read lower, but stays above it.

    That freedom closes the gaps to far outliers, whose squares would otherwise take all the digits of the sums.
    """

    def __init__(self, letters: Letters, ceiling: float) -> None:
        weights = letters.weights
        middle = letters.median
        self.power = letters.power
        lighter = np.maximum(np.minimum(weights[:-1], weights[1:]), 1e-300)
        # Two letters in one cell cost at least half the lighter one's weight times their gap to the power.
        with np.errstate(over="ignore"):
            gaps = np.minimum(np.diff(letters.places), (4 * ceiling / lighter) ** (1 / self.power))
        self.places = _outward_sums(gaps, middle)
        self.mass = _outward_sums(weights, middle)
        self.first = _outward_sums(weights * self.places, middle)
        self.second = _outward_sums(weights * self.places**2, middle) if self.power == 2 else self.first

    def cost(self, start: Any, stop: Any) -> np.ndarray:
        """Take indices that broadcast together. The value means nothing unless start < stop."""
        if self.power == 2:
            first = self.first[stop] - self.first[start]
            first *= first
            first /= np.maximum(self.mass[stop] - self.mass[start], _LEAST_MASS)
            return self.second[stop] - self.second[start] - first
        ends = self.mass[start] + self.mass[stop]
        median = np.clip(np.searchsorted(self.mass, ends / 2) - 1, start, np.asarray(stop) - 1)
        tilt = self.places[median] * (2 * self.mass[median] - ends)
        return self.first[start] + self.first[stop] - 2 * self.first[median] + tilt


def _outward_sums(terms: np.ndarray, origin: int) -> np.ndarray:
    """Return running sums that are 0 at `origin`, so that neither tail disturbs the body."""
    return np.concatenate([-np.cumsum(terms[:origin][::-1])[::-1], [0.0], np.cumsum(terms[origin:])])
