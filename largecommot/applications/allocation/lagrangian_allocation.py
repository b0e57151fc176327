"""Lagrangian bit allocation (Shoham and Gersho, 1988): independent parts are best coded at one common slope.

Each round solves every part at one slope, times its importance. The sums are a point of the joint curve, with its
supporting line. The answer mixes the two rounds on either side of the budget, which time sharing achieves. The first
slope comes from reverse water-filling, so a few rounds usually do. See docs/methods/coding.md.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from largecommot.base.backend import EPSILON
from largecommot.base.bounds import ACHIEVABLE, BEST_FOUND, CONVERGED, FAILED, STALLED, Bounds, audited_bounds
from largecommot.base.errors import InputError, LargecommotError
from largecommot.base.hull import supporting_line
from largecommot.base.tables import NATS_PER_BIT
from largecommot.cluster.jobs import Job, Report, Rounds, column
from largecommot.core.solvers.solution import Solution

# Each part is solved to this share of the tolerance, and the mixing may use the rest.
PART_TOLERANCE = 0.5
# A safeguard: the search usually ends within ten rounds.
_MOST_ROUNDS = 60
# If so many growing steps have not passed the budget, it is probably beyond the end of the curve.
_ROUNDS_BEFORE_AN_END = 4


class PartSummary(NamedTuple):
    """`shares` sum to 1. `spans` guides the first slope: the variances of Gaussians that are like the parts.

    `least` is the least joint distortion.
    """

    names: Sequence[str]
    shares: np.ndarray
    importance: np.ndarray
    spans: np.ndarray
    least: float = 0.0


class PartError(LargecommotError):
    def __init__(self, report: Report) -> None:
        super().__init__(f"Part {report.request.part} could not be solved: {report.reason}")
        self.report = report


class Round(NamedTuple):
    slope: float
    distortion: float
    lower: float
    upper: float
    status: str
    rates: np.ndarray
    distortions: np.ndarray

    def line_at(self, distortion: float) -> float:
        return supporting_line(self.distortion, self.lower, self.slope, distortion)


class Shared(NamedTuple):
    """The joint curve at `distortion`: a `portion` of the round `steeper`, and the rest of `flatter`.

    slope: the joint curve's own. That of `support`, the round whose line proves `lower`, is near it.
    """

    bounds: Bounds
    tol: float
    rounds: int
    distortion: float
    slope: float
    rates: np.ndarray
    distortions: np.ndarray
    flatter: Round
    steeper: Round
    portion: float
    support: Round

    @property
    def gap(self) -> float:
        return self.bounds.upper - self.bounds.lower


def report_on(job: Job, solution: Solution) -> Report:
    figures = {name: getattr(solution, name) for name in ("distortion", "lower", "upper", "slope")}
    if solution.status == ACHIEVABLE:
        # The search is among a field's codes, and none of those does better.
        return Report(job, CONVERGED, figures | {"lower": solution.upper}, "")
    saved = solution.problem.max_distortion - solution.distortion
    if 0 < solution.slope < math.inf and solution.slope * saved <= solution.upper:
        # Sending nothing is as good. The tolerance alone would leave a part that hardly counts almost anywhere.
        figures |= {"distortion": solution.problem.max_distortion, "upper": 0.0}
        figures["lower"] -= solution.slope * saved
    return Report(job, solution.status, figures, solution.reason)


def share(parts: PartSummary, kind: str, budget: float, tol: float, *, may_leave_some: bool = False) -> Rounds[Shared]:
    """`kind` is "rate", "distortion" or "slope". A rate that cannot all be spent is an error, unless allowed."""
    if kind == "slope":
        only = yield from _solve_round(parts, budget)
        return _mixed(parts, [only], flatter=only, steeper=only, portion=0.0, tol=tol)

    def surplus(found: Round) -> float:
        """It rises with the slope."""
        return found.upper - budget if kind == "rate" else budget - found.distortion

    rounds: list[Round] = []
    slope = first_slope(parts, kind, budget)
    last_gap = math.inf
    while True:
        rounds.append((yield from _solve_round(parts, slope)))
        flatter = max((each for each in rounds if surplus(each) <= 0), key=surplus, default=None)
        steeper = min((each for each in rounds if surplus(each) >= 0), key=surplus, default=None)
        if flatter is None or steeper is None:
            if slope == (0 if flatter is None else math.inf):
                _require_reachable(rounds[-1], kind, budget, tol, may_leave_some)
                return _mixed(parts, rounds, flatter=rounds[-1], steeper=rounds[-1], portion=0.0, tol=tol)
            slope = _further(rounds, kind, budget, flatter is not None)
            continue
        portion = -surplus(flatter) / (surplus(steeper) - surplus(flatter) or 1)
        answer = _mixed(parts, rounds, flatter, steeper=steeper, portion=portion, tol=tol)
        # What the parts left open, no further round can close.
        inherent = max(each.upper - each.lower for each in (flatter, steeper))
        if answer.gap <= max(tol, 1.5 * inherent) or len(rounds) >= _MOST_ROUNDS:
            return answer
        if 0 < flatter.slope < steeper.slope < math.inf and answer.gap < last_gap / 5:
            slope = flatter.slope ** (1 - portion) * steeper.slope**portion
        else:
            # The slope of the chord never fails, and finds a straight part of the curve at once.
            slope = max((steeper.upper - flatter.upper) / (flatter.distortion - steeper.distortion or math.inf), 0.0)
        if any(each.slope == slope for each in rounds):
            return answer
        last_gap = answer.gap


def jobs_at(parts: PartSummary, slope: float) -> list[Job]:
    """Return the round at a common slope: one job for each part."""
    slopes = [slope * weight if weight else 0.0 for weight in parts.importance.tolist()]
    return [Job("slope", own, name) for name, own in zip(parts.names, slopes, strict=True)]


def _solve_round(parts: PartSummary, slope: float) -> Rounds[Round]:
    reports = yield jobs_at(parts, slope)
    for report in reports:
        if report.status == FAILED:
            raise PartError(report)
    distortions = column(reports, "distortion")
    rates = column(reports, "upper")
    missed = [report.status for report in reports if report.status != CONVERGED]
    status = min(missed, key=lambda status: status == BEST_FOUND, default=CONVERGED)
    sums = [float(parts.shares @ each) for each in (parts.importance * distortions, column(reports, "lower"), rates)]
    # A steep line magnifies the rounding of the place where it stands.
    blur = 4 * EPSILON * slope * float(parts.shares @ np.abs(parts.importance * distortions)) if slope < math.inf else 0
    return Round(
        slope,
        distortion=sums[0],
        lower=sums[1] - blur,
        upper=sums[2],
        status=status,
        rates=rates,
        distortions=distortions,
    )


def first_slope(parts: PartSummary, kind: str, budget: float) -> float:
    """Return the slope that reverse water-filling gives."""
    from scipy import optimize

    variances = parts.importance * parts.spans
    top = float(variances.max())
    if top == 0 or budget == math.inf or (kind == "rate" and budget == 0):
        return math.inf if kind == "rate" and budget > 0 else 0.0

    def surplus(log_level: float) -> float:
        level = math.exp(log_level)
        if kind == "rate":
            return float(parts.shares @ np.log(np.maximum(variances / top / level, 1))) / 2 - budget
        return (budget - parts.least) / top - float(parts.shares @ np.minimum(variances / top, level))

    if surplus(0) >= 0 or surplus(-20) <= 0:
        return 0.5 / top if surplus(0) >= 0 else math.inf
    # Rounded, so that a resumed run asks for the same slope on any machine.
    return float(f"{0.5 / top / math.exp(optimize.brentq(surplus, -20, 0)):.6g}")


def _further(rounds: list[Round], kind: str, budget: float, steeper: bool) -> float:
    """Aim a little past the budget, so that two close rounds enclose it."""
    last = rounds[-1]
    if len(rounds) >= _ROUNDS_BEFORE_AN_END or last.slope in (0, math.inf):
        return math.inf if steeper else 0.0
    short = budget - last.upper if kind == "rate" else last.slope * (last.distortion - budget)
    step = min((2.6 * abs(short) + 1e-4) * 3 ** (len(rounds) - 1), 3.0)
    return last.slope * math.exp(step if steeper else -step)


def _require_reachable(end: Round, kind: str, budget: float, tol: float, may_leave_some: bool) -> None:
    if kind == "distortion" or end.status != CONVERGED or abs(end.upper - budget) <= tol:
        return
    if end.slope == 0 or not may_leave_some:
        where = "below the least that the forbidden pairs allow" if end.slope == 0 else "more than the parts can use"
        raise InputError(
            f"A mean rate of {budget:.7g} nats is {where}: {end.upper:.7g} nats ({end.upper / NATS_PER_BIT:.7g} bits). "
            f"Ask for {'more' if end.slope == 0 else 'less'}."
        )


def _mixed(
    parts: PartSummary, rounds: list[Round], flatter: Round, steeper: Round, portion: float, tol: float
) -> Shared:
    rates = (1 - portion) * flatter.rates + portion * steeper.rates
    distortions = (1 - portion) * flatter.distortions + portion * steeper.distortions
    distortion = (1 - portion) * flatter.distortion + portion * steeper.distortion
    upper = float(parts.shares @ rates)
    slopes = np.array([each.slope for each in rounds])
    support = max(rounds, key=lambda each: each.line_at(distortion))
    if steeper.slope < math.inf:
        slope = flatter.slope + portion * (steeper.slope - flatter.slope)
    else:
        run = flatter.distortion - steeper.distortion
        slope = (steeper.upper - flatter.upper) / run if run > 0 and portion < 1 else math.inf
    missed = next((each.status for each in (flatter, steeper) if each.status != CONVERGED), STALLED)
    # Mixing two rounds rounds the distortion, and a steep supporting line magnifies that.
    leeway = 16 * EPSILON * abs(distortion) * slopes[slopes < math.inf].max(initial=0)
    lower = max(support.line_at(distortion), 0.0)
    return Shared(
        bounds=audited_bounds(lower, upper, tol=tol, otherwise=missed, leeway=leeway),
        tol=tol,
        rounds=len(rounds),
        distortion=distortion,
        slope=slope,
        rates=rates,
        distortions=distortions,
        flatter=flatter,
        steeper=steeper,
        portion=portion,
        support=support,
    )
