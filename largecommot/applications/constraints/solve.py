"""R(D) while further mean distortions are kept.

A channel that keeps every limit also keeps any weighted sum of them. So a plain solve under that sum, on whichever
kernel suits it, gives a lower bound, and the right weights make it tight. For the upper bound, the slopes are fitted to
that solve's marginal until its channel keeps each limit. See docs/methods/questions.md.
"""

from __future__ import annotations

import itertools
import math
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import numpy as np

from largecommot.applications.constraints.blend import blended
from largecommot.applications.constraints.constraint_values import SLOPE_RANGE, Means, Measure, Several, measure_of
from largecommot.applications.constraints.details import LimitDetails
from largecommot.applications.constraints.joint_path import JointPath
from largecommot.applications.constraints.multipliers import (
    ROUNDING_OVER,
    Goals,
    Kept,
    cutting_planes,
    fit_slopes,
    newton_step,
    secant_curvature,
)
from largecommot.applications.constraints.pilot import pilot_problem
from largecommot.base.backend import EPSILON
from largecommot.base.bounds import ITERATION_LIMIT, audited_bounds, stop_status
from largecommot.base.device import CPU
from largecommot.base.errors import InputError
from largecommot.base.log import LOG
from largecommot.base.progress import report_progress
from largecommot.base.stored import stored
from largecommot.core.solvers.driver import Driver
from largecommot.core.solvers.ends import require_reachable
from largecommot.core.solvers.options import Options
from largecommot.core.solvers.plain import solve_target
from largecommot.core.solvers.progress import Progress
from largecommot.core.solvers.rates import through_distortions
from largecommot.core.solvers.solution import Solution
from largecommot.core.sources.problem import Problem, without_question
from largecommot.core.strategies.strategy import FEW_COLUMNS
from largecommot.core.strategies.workspace import Workspace

if TYPE_CHECKING:
    from largecommot.applications.constraints.question import Limits

# The share of `tol` for the plain solves. The rest is for the weights and the fit.
_SOLVE_SHARE = 0.6
# The gap of the first solves, which only steer.
_ROUGH_TOL = 1e-3
# A safeguard for each limit. Smooth curves take three or four rounds, and corners some tens.
_MOST_ROUNDS = 60
# Up to this many pairs, one path finds the marginal and all the slopes.
_FEW_PAIRS = 200_000
# A safeguard: it usually takes under twenty steps.
_PATH_STEPS = 100
# Where the limits put the least distortion out of reach, this slope stands for an infinite one, in units of the span.
_STEEP = 1e4


@stored("conflict")
class Conflict(InputError):
    """The limits cannot all be met."""


class _Candidate(NamedTuple):
    """A marginal, and the dual vector that proves a lower `bound` on the value of `Kept`."""

    marginal: np.ndarray
    log_phi: np.ndarray
    slopes: np.ndarray
    bound: float
    means: Means

    @property
    def rate(self) -> float:
        return self.means.cost - float(self.slopes @ self.means.values)


def solve_limited(problem: Problem, kind: str, value: float, options: Options) -> Solution:
    plain = without_question(problem)
    tol = options.tol or Driver(Workspace(plain), options, CPU).tol
    options = replace(options, tol=tol)
    if kind == "rate":
        return through_distortions(partial(solve_limited, problem, options=replace(options, tol=tol / 2)), value, tol)
    if kind == "slope" and value == math.inf:
        try:
            return solve_limited(problem, "distortion", plain.min_distortion, options)
        except Conflict:
            value = _STEEP / _span(plain)
    if kind == "distortion" and value == math.inf:
        kind, value = "slope", 0.0
    if kind == "distortion":
        require_reachable(plain, value)
    return _MultiplierSearch(problem, kind, value, options).run(_pilot_slopes(problem, kind, value, options))


def _pilot_slopes(problem: Problem, kind: str, value: float, options: Options) -> np.ndarray | None:
    pilot = pilot_problem(problem)
    if pilot is None:
        return None
    try:
        found = _MultiplierSearch(pilot, kind, value, Options(tol=options.tol, device=CPU.name)).run(None)
    except Conflict:
        return None
    return np.append(found.slope, found.limit_slopes)


def _span(problem: Problem) -> float:
    span = problem.max_distortion - problem.min_distortion
    return span if 0 < span < math.inf else problem.geometry.span or 1.0


class _MultiplierSearch:
    """Part 0 is the problem's own distortion. Slopes and means are in `units`, above each part's `floors`."""

    def __init__(self, problem: Problem, kind: str, value: float, options: Options) -> None:
        assert options.tol is not None
        question = cast("Limits", problem.question)
        self.problem = problem
        self.options = options
        self.tol = options.tol
        self.names = ["the distortion", *(f"limit {at} ({name})" for at, name in enumerate(question.names, 1))]
        self.parts = [problem.geometry, *question.geometries]
        self.limits = np.array([value if kind == "distortion" else math.inf, *question.values])
        alone = [without_question(problem), *(Problem(problem.weights, part) for part in self.parts[1:])]
        self.floors = np.array([each.min_distortion for each in alone])
        for name, each, limit in zip(self.names, alone, self.limits, strict=True):
            if limit < each.min_distortion - each.distortion_rounding:
                raise Conflict(
                    f"No channel can meet {name}: it is {limit:g}, and the least is {each.min_distortion!r}. Raise it."
                )
        held = self.limits == math.inf
        excesses = np.array(
            [0 if limit == math.inf else each.excess(limit) for each, limit in zip(alone, self.limits, strict=True)]
        )
        excesses *= excesses > [each.distortion_rounding for each in alone]
        self.units = np.array([excess or _span(each) for excess, each in zip(excesses, alone, strict=True)])
        self.goals = Goals(excesses / self.units, held)
        self.several = Several(problem.weights, self.parts, self.units)
        self.first = np.eye(len(held))[0] * (1.0 if kind == "distortion" else value * self.units[0])
        self.trials: list[_Candidate] = []
        self.kept: Kept | None = None
        self.last: Solution | None = None
        self.mixture: np.ndarray | None = None
        self.iterations = 0
        self.exhausted = False
        self.method = "newton"
        self.device = CPU.name

    @property
    def proof(self) -> _Candidate:
        return max(self.trials, key=lambda trial: trial.bound)

    @property
    def gap(self) -> float:
        return math.inf if self.kept is None else self.kept.value - self.proof.bound

    def run(self, guess: np.ndarray | None) -> Solution:
        """`guess` has slopes, in the problem's own units, that are nearly right."""
        rows, columns = self.problem.shape
        if self.options.method in ("auto", "newton") and rows * columns <= _FEW_PAIRS and columns <= FEW_COLUMNS:
            self._by_one_path()
        if self.gap > self.tol and not self.exhausted:
            if guess is not None:
                self._by_plain_solves(guess * self.units, 0.0)
            else:
                self._by_plain_solves(self.proof.slopes if self.trials else self.first, _ROUGH_TOL)
        if self.gap > self.tol:
            self._keep_any()
        return self._solution()

    def _by_one_path(self) -> None:
        weights = self.problem.weights
        rows = np.flatnonzero(weights)
        excesses = np.array([part.excesses(rows) / unit for part, unit in zip(self.parts, self.units, strict=True)])
        barred = np.where((excesses == np.inf).any(axis=0), np.inf, 0)
        path = JointPath(weights[rows], np.where(barred > 0, 0, excesses), barred, self.goals, self.first)
        priced = self.first[0] * float(path.excesses[0].max()) * self.goals.held[0]
        for step in itertools.islice(path.steps(), min(self.options.max_iter or _PATH_STEPS, _PATH_STEPS)):
            self.iterations = step
            report_progress(step, path.gap)
            if self.options.callback is not None:
                self.options.callback(Progress(step, path.slopes[0] / self.units[0], path.gap))
            # No rate is above the entropy, so a higher bound shows a conflict.
            if path.gap <= self.tol / 2 or path.bound > self.problem.entropy + priced:
                break
        self.exhausted = self.iterations == self.options.max_iter
        slopes = path.slopes
        self._require_possible(slopes * ~self.goals.held)
        log_phi = np.zeros(len(weights))
        log_phi[rows] = path.log_phi + (slopes / self.units) @ [part.row_minima[rows] for part in self.parts]
        marginal = path.marginal / path.marginal.sum()
        measure = self._measure(marginal, slopes)
        self.trials.append(_Candidate(marginal, log_phi, slopes, bound=path.bound, means=measure(slopes)))
        self._keep(measure, slopes, self.proof.means)

    def _by_plain_solves(self, slopes: np.ndarray, first_tol: float) -> None:
        tightest = _SOLVE_SHARE * self.tol
        inner = max(first_tol, tightest)
        distances = [math.inf] * 2
        for _ in range(_MOST_ROUNDS * (len(slopes) - 1)):
            trial, measure, gap = self._trial(slopes, inner)
            misses = self.goals.misses(trial.means.values)
            refitted = self._newton(trial.slopes, misses, trial.means.covariance)
            # About what fitting the slopes to this marginal would add to the rate.
            distances.append(abs(float(misses @ (refitted - trial.slopes))) / 2 + gap)
            if distances[-1] < 2 * self.tol:
                self._keep(measure, trial.slopes, trial.means)
            del measure
            if self.gap <= self.tol or self.exhausted:
                break
            recent = self.trials[-len(slopes) :]
            curvature = secant_curvature(
                trial.means.covariance, [each.slopes for each in recent], [each.means.values for each in recent]
            )
            slopes = self._newton(trial.slopes, misses, curvature)
            if distances[-1] > min(distances[:-1]) / 2 or not trial.slopes.any() or distances[-1] < self.tol / 2:
                try:
                    slopes = self._by_cutting_planes()
                except ArithmeticError:
                    break
                if self.gap <= self.tol:
                    break
                # Near a corner, a marginal must be nearer to the best one than its own gap says.
                tightest = max(tightest / 1.5, self.tol / 30)
            inner = max(min(inner, min(distances) ** 2 * 10), tightest)

    def _newton(self, slopes: np.ndarray, misses: np.ndarray, curvature: np.ndarray) -> np.ndarray:
        return slopes if self.goals.held.all() else newton_step(slopes, misses, curvature, self.goals.held)

    def _blend(self, slopes: np.ndarray) -> tuple[Problem, np.ndarray]:
        """Return the problem under the slopes' weighted sum, and the weights, of which the largest is 1 in its unit."""
        shares = slopes if slopes.any() else np.eye(len(slopes))[0]
        factors = shares / self.units
        factors /= factors[np.argmax(shares)]
        return Problem(self.problem.weights, blended(self.parts, factors)), factors

    def _blend_slope(self, slopes: np.ndarray, factors: np.ndarray) -> float:
        """Return the one slope at which the sum with these weights has the kernel of all the slopes."""
        return float((slopes / self.units).max() / factors.max())

    def _trial(self, slopes: np.ndarray, tol: float) -> tuple[_Candidate, Measure, float]:
        """Solve under one weighted sum. Return also its means as a function of the slopes, and its gap."""
        held = self.goals.held
        blend, factors = self._blend(slopes)
        options = replace(self.options, tol=tol, start=self.last)
        allowed = float(factors @ np.where(held, self.floors, self.limits))
        if (slopes * held).any() or not slopes.any():
            self._require_possible(slopes * ~held)
            found = solve_target(Workspace(blend), "slope", self._blend_slope(slopes, factors), options)
        else:
            self._require_possible(slopes, blend, factors)
            # On the edge of what is possible the slope would be infinite, and tell nothing about the weights.
            inside = blend.min_distortion + 4 * blend.distortion_rounding + 0.1 * ROUNDING_OVER * factors @ self.units
            found = solve_target(Workspace(blend), "distortion", max(allowed, inside), options)
        self.last = found
        self.iterations += found.iterations
        self.exhausted = found.status == ITERATION_LIMIT
        self.method = found.method
        self.device = found.device
        measure = measure_of(self.several, blend.geometry, found.slope, found.marginal, self.tol)
        slopes = np.where(held, self.first, found.slope * factors * self.units)
        bound = found.lower + found.slope * (found.distortion - allowed)
        self.trials.append(_Candidate(found.marginal, found.log_phi, slopes, bound=bound, means=measure(slopes)))
        LOG.info("limits: slopes %s give at least %.9g nats", slopes / self.units, bound)
        return self.trials[-1], measure, found.gap

    def _conflicts(self, blend: Problem, factors: np.ndarray) -> bool:
        allowed = float(factors @ np.where(factors > 0, self.limits, 0))
        return allowed < blend.min_distortion - 4 * blend.distortion_rounding - 1e-14 * abs(allowed)

    def _require_possible(self, slopes: np.ndarray, *known: Any) -> None:
        """Limits conflict if a weighted sum of them is below the least of the same sum of distortions."""
        if not slopes.any() or not self._conflicts(*(known or self._blend(slopes))):
            return
        for part in np.argsort(slopes):
            fewer = slopes * (np.arange(len(slopes)) != part)
            slopes = fewer if fewer.any() and self._conflicts(*self._blend(fewer)) else slopes
        named = [f"{self.names[part]} at {self.limits[part]:g}" for part in np.flatnonzero(slopes)]
        if len(named) == 1:
            raise Conflict(f"No channel can meet {named[0]} without the pairs that are forbidden. Raise it.")
        raise Conflict(f"No channel can meet {' and '.join(named)} together. Raise one of them.")

    def _keep(self, measure: Measure, slopes: np.ndarray, means: Means) -> None:
        kept = fit_slopes(measure, slopes, means, self.goals, self.tol)
        if kept is not None and (kept.slopes * SLOPE_RANGE < slopes * (1 - 1e-9)).any():
            # The measure left out pairs that were too dear at the slopes it was made for.
            kept = self._fitted(kept.marginal, kept.slopes)
        self._offer(kept)

    def _offer(self, kept: Kept | None) -> None:
        if kept is not None and (self.kept is None or kept.value < self.kept.value):
            self.kept = kept

    def _measure(self, marginal: np.ndarray, slopes: np.ndarray) -> Measure:
        blend, factors = self._blend(slopes)
        return measure_of(self.several, blend.geometry, self._blend_slope(slopes, factors), marginal, self.tol)

    def _fitted(self, marginal: np.ndarray, slopes: np.ndarray) -> Kept | None:
        measure = self._measure(marginal, slopes / 2)
        return fit_slopes(measure, slopes, measure(slopes), self.goals, self.tol)

    def _by_cutting_planes(self) -> np.ndarray:
        """The channel of a mixture of marginals needs no more than the mixture of their rates."""
        free = ~self.goals.held
        values = np.array([trial.rate + (self.first * ~free) @ trial.means.values for trial in self.trials])
        misses = np.array([self.goals.misses(trial.means.values)[free] for trial in self.trials])
        most = 2 * max(trial.slopes[free].sum() for trial in self.trials) + 1
        best, shares = cutting_planes(values, misses, most)
        over = most * np.maximum(shares @ misses, 0).max()
        slopes = self.first * ~free
        slopes[free] = best
        mixed = [share * trial.marginal for share, trial in zip(shares, self.trials, strict=True) if share]
        self.mixture = marginal = np.sum(mixed, axis=0)
        if shares @ values + over - self.proof.bound < 2 * self.tol:
            measure = self._measure(marginal, self.proof.slopes)
            self._keep(measure, self.proof.slopes, measure(self.proof.slopes))
        # Alone, the method can creep up on the answer from one side. So every other step goes only half way.
        if len(self.trials) % 2 or not (slopes.any() and self.proof.slopes.any()):
            return slopes
        # Without a held slope only the direction counts.
        size = 1.0 if (self.first * ~free).any() else self.proof.slopes.sum() / slopes.sum()
        return (size * slopes + self.proof.slopes) / 2

    def _keep_any(self) -> None:
        """Without the tolerance there must still be a true upper bound, from a marginal that offers every output."""
        proof = self.proof
        marginal = proof.marginal if self.mixture is None else self.mixture
        for floor in (min(self.tol / 10, 1e-4), 1e-2):
            self._offer(self._fitted((1 - floor) * marginal + floor / len(marginal), proof.slopes))
            if self.kept is not None:
                break
        else:
            raise Conflict(
                f"No channel was found that meets {' and '.join(self.names)} together. They are on or beyond the edge "
                "of what is possible. Raise one of them."
            )

    def _solution(self) -> Solution:
        kept = self.kept
        proof = self.proof
        assert kept is not None
        means = self.floors + self.units * kept.means
        lower = proof.bound - (kept.value - kept.rate)
        leeway = 16 * EPSILON * float(proof.slopes / self.units @ np.abs(means))
        slopes = proof.slopes / self.units
        return Solution(
            **audited_bounds(
                lower, kept.rate, tol=self.tol, otherwise=stop_status(self.exhausted), leeway=leeway
            )._asdict(),
            distortion=float(means[0] if self.goals.held[0] else self.limits[0]),
            slope=float(slopes[0]),
            tol=self.tol,
            marginal=kept.marginal,
            log_phi=proof.log_phi,
            iterations=self.iterations,
            method=self.method,
            device=self.device,
            seconds=0.0,
            problem=self.problem,
            _details=LimitDetails(slopes[1:], distortions=means[1:], channel_slopes=kept.slopes / self.units),
        )
