"""Steps for the slopes of several limits. All is in units that make the distortions of order 1."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from largecommot.applications.constraints.constraint_values import Means, Measure

# A mean may pass its limit by this much, which is rounding. The rate pays for it.
ROUNDING_OVER = 1e-12
# A safeguard: Newton's method takes a few steps, or some tens where a limit is the least that can be met.
_FIT_STEPS = 80


class Goals(NamedTuple):
    """The most that each mean may be. Where `held`, the slope is given instead, and the mean counts at that price."""

    values: np.ndarray
    held: np.ndarray

    def misses(self, means: np.ndarray) -> np.ndarray:
        return np.where(self.held, 0, means - self.values)


class Kept(NamedTuple):
    """A channel that keeps all the limits. `value` is its rate, plus the held slopes times their means."""

    value: float
    rate: float
    slopes: np.ndarray
    means: np.ndarray
    marginal: np.ndarray


def newton_step(slopes: np.ndarray, misses: np.ndarray, curvature: np.ndarray, held: np.ndarray) -> np.ndarray:
    """Return the slopes from 0 up that maximise a quadratic model of the dual, within a few times the present ones."""
    from scipy import optimize

    free = ~held
    values, vectors = np.linalg.eigh(curvature[np.ix_(free, free)])
    roots = np.sqrt(
        np.maximum(values, max(1e-12 * values.max(), 1e-3 * np.abs(misses).max() / (1 + slopes.sum()), 1e-300))
    )
    factor = roots[:, None] * vectors.T
    best = slopes.copy()
    best[free] = optimize.nnls(
        factor / roots.max(), (factor @ slopes[free] + misses[free] @ vectors / roots) / roots.max()
    )[0]
    length = np.abs(best - slopes).sum() / (3 * slopes.sum() + 1)
    return best if length <= 1 else slopes + (best - slopes) / length


def fit_slopes(measure: Measure, slopes: np.ndarray, first: Means, goals: Goals, tol: float) -> Kept | None:
    """Find slopes at which this marginal's channel keeps every limit with about the least rate, if there are any."""

    def dual(at: np.ndarray, means: Means, aims: np.ndarray) -> float:
        return means.cost - float(at @ np.where(goals.held, 0, aims))

    means = first
    best = None
    for step in range(_FIT_STEPS):
        over = np.maximum(goals.misses(means.values + means.errors), 0)
        if over.max() <= ROUNDING_OVER and slopes @ over <= 1e-3 * tol:
            rate = max(means.cost - float(slopes @ (means.values - means.errors)), 0.0) + 2 * float(slopes @ over)
            value = rate + float((slopes * goals.held) @ (means.values + means.errors))
            if best is None or value < best.value:
                best = Kept(value, rate, slopes=slopes, means=means.values + means.errors, marginal=measure.marginal)
            if -slopes @ goals.misses(means.values + means.errors) <= 0.15 * tol:
                break
        # Aiming a little inside the limits saves a step or two. On the edge of what is possible there is no inside.
        margin = np.minimum(0.05 * tol / max(slopes.sum(), 1e-300), 1e-4 * goals.values) * (step < 4)
        aims = goals.values - 1.5 * means.errors - margin
        change = (
            newton_step(slopes, np.where(goals.held, 0, means.values - aims), means.covariance, goals.held) - slopes
        )
        reached = dual(slopes, means, aims)
        for share in 0.25 ** np.arange(8):
            means = measure(slopes + share * change)
            if dual(slopes + share * change, means, aims) >= reached - 1e-13 * (1 + abs(means.cost)) - 1e-2 * tol:
                break
        slopes = slopes + share * change
        if not change.any() or slopes.sum() > 1e15 or (not goals.held.any() and reached > 1000):
            break
    return best


def secant_curvature(covariance: np.ndarray, slopes: Sequence[np.ndarray], means: Sequence[np.ndarray]) -> np.ndarray:
    """The covariance holds the marginal still. The last trials show its response, by the update of BFGS."""
    curvature = covariance
    for step, fall in zip(np.diff(slopes, axis=0), -np.diff(means, axis=0), strict=True):
        expected = curvature @ step
        if step @ fall > step @ expected > 0:
            curvature = (
                curvature + np.outer(fall, fall) / (step @ fall) - np.outer(expected, expected) / (step @ expected)
            )
    return curvature


def cutting_planes(values: np.ndarray, misses: np.ndarray, most: float) -> tuple[np.ndarray, np.ndarray]:
    """Take a step of Kelley's method, which also finds straight parts and corners.

    Each trial bounds the dual by its value plus the slopes times its misses. Return the best slopes under all those
    planes, with a sum of at most `most`, and the mixture of the trials that belongs to them.
    """
    from scipy import optimize

    trials, count = misses.shape
    # The solver's tolerances are absolute.
    scale = max(float(np.abs(misses).max(axis=1).min()), 1e-6)
    found = optimize.linprog(
        np.append(-1, np.zeros(count)),
        A_ub=np.block([[np.ones((trials, 1)), -misses / scale], [0, np.ones(count)]]),
        b_ub=np.append((values - values[-1]) / scale, most),
        bounds=[(None, None)] + [(0, None)] * count,
        options={"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10},
    )
    if not found.success:
        raise ArithmeticError(found.message)
    shares = np.maximum(-found.ineqlin.marginals[:-1], 0)
    return found.x[1:].clip(min=0), shares / shares.sum()
