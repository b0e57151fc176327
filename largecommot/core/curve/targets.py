"""Which points a curve has: a default spread, or as many as an accuracy needs."""

import math
from collections.abc import Iterable, Iterator, Sequence, Set
from typing import Any

import numpy as np

from largecommot.base.bounds import FAILED
from largecommot.base.checks import finite_array, real_array, whole_number
from largecommot.base.errors import InputError
from largecommot.cluster.plan import Plan
from largecommot.core.curve.envelope import interval_widths
from largecommot.core.solvers.defaults import meant
from largecommot.core.solvers.options import Options
from largecommot.core.solvers.point import Point, Request
from largecommot.core.solvers.solve import solve_point
from largecommot.core.sources.bias import near_bias
from largecommot.core.sources.problem import Problem
from largecommot.core.sources.question import DistortionRange
from largecommot.core.strategies.workspace import Workspace

# A stated limit. The finest accuracy needs some tens of thousands.
MOST_POINTS = 100_000
# Alphabets up to this size are swept evenly from end to end. Larger ones spend most of their rate near D = 0.
_SMALL_ALPHABET = 32
# Two decades of error size below the curve's end are about 6.6 bits per coordinate.
_ERROR_SIZES = 100
# After so many failed points in one interval, more would fail too.
_MOST_FAILURES = 3


def require_few(count: int, remedy: str) -> None:
    if count > MOST_POINTS:
        raise InputError(f"A sweep has at most {MOST_POINTS:,} points, not {count:,}. {remedy}")


def listed_targets(name: str, values: Any, remedy: str = "Ask for fewer.") -> list[float]:
    numbers = real_array(name, list(values) if isinstance(values, Iterator | Set) else values)
    require_few(numbers.size, remedy)
    return numbers.ravel().tolist()


def point_count(points: int | None, default: int, remedy: str = "Ask for fewer.") -> int:
    count = default if points is None else whole_number("points", points)
    require_few(count, remedy)
    return count


def distortion_at(problem: Problem, slope: float) -> float:
    # Rounded, so that a resumed sweep asks for the same points.
    end = solve_point(Workspace(meant(problem)), "slope", slope, Options(device="cpu")).distortion
    return problem.min_distortion + float(f"{end - problem.min_distortion:.6g}")


def default_range(problem: Problem) -> DistortionRange:
    """Return the range in which the problem stands for its source."""
    question = problem.question
    if question is not None and (own := question.default_range(problem)) is not None:
        return own
    return letters_range(problem.on_grid() if question and question.has_grid else problem)


def letters_range(problem: Problem) -> DistortionRange:
    floor = problem.min_distortion
    power = metric_power(problem)
    high = problem.max_distortion if problem.max_distortion < math.inf else distortion_at(problem, 0.0)
    if power == 0 or not (any(problem.origin.cell_widths) or np.count_nonzero(problem.weights) > _SMALL_ALPHABET):
        return DistortionRange(floor, high, power)
    excess = (high - floor) / _ERROR_SIZES**power
    while excess < (high - floor) / 4 and near_bias(problem, floor + excess):
        excess *= 1.5
    return DistortionRange(floor + excess, high, power)


def metric_power(problem: Problem) -> float:
    return problem.geometry.metric.order if problem.geometry.metric else 0


def spread_distortions(problem: Problem, count: int, limits: Sequence[float] | None) -> list[float]:
    """Return distortions over `limits`, or over the default range."""
    floor = problem.min_distortion
    low, high, power = (
        default_range(problem) if limits is None else (*_checked_range(problem, limits), metric_power(problem))
    )
    if high <= low or count == 1:
        return [(low + high) / 2]
    spread = np.linspace(low, high, count)
    if power > 0 and low > floor and high - floor > (10 if limits else 2) * (low - floor):
        spread[1:-1] = floor + np.geomspace(low - floor, high - floor, count)[1:-1]
    return spread.tolist()


def _checked_range(problem: Problem, limits: Sequence[float]) -> tuple[float, float]:
    pair = finite_array("distortion_range", limits)
    if pair.shape != (2,) or not pair[0] < pair[1]:
        raise InputError(f"The range of distortions is {pair.tolist()}. Give (low, high), with low below high.")
    if pair[0] < problem.min_distortion - 1e-15 * abs(problem.min_distortion):
        raise InputError(
            f"The range starts at {pair[0]:g}, below the minimum that is achievable: min_distortion is "
            f"{problem.min_distortion!r}. Start there or above."
        )
    return float(pair[0]), float(pair[1])


class AccuracyPlan(Plan):
    """After its first requests, splits the interval where the band is widest until all are narrower than `accuracy`."""

    open_ended = True

    def __init__(self, requests: Iterable[Request], accuracy: float) -> None:
        super().__init__(requests)
        self.accuracy = accuracy
        self._stored: list[Point] = []

    def resume(self, stored: list[Point]) -> None:
        super().resume(stored)
        self._stored = [point for point in stored if point.request.key not in self.results]
        self._adopt_stored()

    def _solved(self) -> np.ndarray:
        """Return rows of distortion, lower, upper and slope, by distortion."""
        rows = [(p.distortion, p.support, p.upper, p.slope) for p in self.results.values() if p.status != FAILED]
        return np.array(sorted(rows)).reshape(-1, 4).T

    def _adopt_stored(self) -> None:
        """Take over the stored refinements that lie within the range known so far."""
        known = self._solved()[0] if self._stored else []
        if len(known):
            self.results |= {p.request.key: p for p in self._stored if known[0] < p.distortion < known[-1]}
            self._stored = [point for point in self._stored if point.request.key not in self.results]

    def record(self, result: Point) -> None:
        super().record(result)
        self._adopt_stored()

    def rows(self) -> list[Point]:
        return list(self.results.values())

    @property
    def widest(self) -> float:
        solved = self._solved()
        return float(interval_widths(*solved)[0].max()) if solved.shape[1] > 1 else 0.0 if solved.size else math.inf

    @property
    def left(self) -> int:
        """An estimate: halving an interval quarters the band's width."""
        widths = interval_widths(*self._solved())[0]
        needed = np.ceil(np.sqrt(widths[widths >= self.accuracy] / self.accuracy)).sum()
        return max(super().left, self.queued + int(needed))

    def _refinement(self) -> Request | None:
        solved = self._solved()
        places = solved[0]
        gaps = solved[2] - solved[1]
        if len(places) < 2 or len(self.results) >= MOST_POINTS:
            return None
        widths, crossings = interval_widths(*solved)
        failed = [point.distortion for point in self.results.values() if point.status == FAILED]
        failures = np.histogram(np.array(failed)[np.isfinite(failed)], places)[0]
        own = np.maximum(gaps[:-1], gaps[1:])
        # More points cannot narrow a band that is as wide as the gaps of points that missed their tolerance.
        hopeless = (failures >= _MOST_FAILURES) | ((own >= self.accuracy) & (widths < 4 * own))
        # Requests still running split their intervals already. What each piece will keep is estimated.
        busy = [request.value for request in self.running.values() if request.kind == "distortion"]
        cuts = np.union1d(places, [value for value in (*busy, *failed) if places[0] < value < places[-1]])
        if len(cuts) < 2:
            return None
        owner = np.searchsorted(places, cuts[:-1], side="right") - 1
        shares = np.diff(cuts) / np.diff(places)[owner]
        expected = np.where(hopeless[owner], 0, widths[owner] * np.where(failures[owner] > 0, 1, shares**2))
        for piece in np.argsort(-expected * shares**1e-3):
            if expected[piece] < self.accuracy:
                continue
            share = float(np.clip(crossings[owner[piece]], 0.3, 0.7)) if shares[piece] == 1 else 0.5
            request = Request("distortion", float(cuts[piece] + share * (cuts[piece + 1] - cuts[piece])))
            if request.key not in self.results and request.key not in self.running:
                return request
        return None
