"""The one way from two computed bounds to a result: audit them, and set the status.

Every kind of problem ends here. No solver clamps a bound or chooses "converged" for itself.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from largecommot.base.errors import InternalError

CONVERGED = "converged"
ITERATION_LIMIT = "iteration_limit"
STALLED = "stalled"
# The search found nothing better, and cannot prove that there is nothing.
BEST_FOUND = "best_found"
# A code has this rate, and nothing but 0 is proved below it.
ACHIEVABLE = "achievable"
# Only a row of a sweep has this status. It has no answer.
FAILED = "failed"
# Nothing was missed where a result has one of these.
ANSWERS = (CONVERGED, BEST_FOUND, ACHIEVABLE)
STATUSES = (*ANSWERS, ITERATION_LIMIT, STALLED, FAILED)

# The share of a sum that millions of float64 terms can lose to rounding.
SUM_ROUNDING = 1e-11


class Bounds(NamedTuple):
    """Numbers for one problem, or arrays for a stack of them."""

    lower: Any
    upper: Any
    status: Any


def internal_error(what: str) -> InternalError:
    return InternalError(f"{what}, so no result is given. This is a bug in largecommot. Please report the problem.")


def require_ordered(lower: Any, upper: Any, leeway: Any = 0.0) -> None:
    """Raise if the bounds cross by more than rounding. `leeway` is rounding that the caller knows of."""
    crossed = lower - upper > SUM_ROUNDING * (1 + abs(upper)) + leeway
    if np.any(crossed):
        first = np.argmax(crossed)
        raise internal_error(f"The bounds cross: {np.ravel(lower)[first]} > {np.ravel(upper)[first]}")


def audited_bounds(
    lower: Any,
    upper: Any,
    *,
    tol: float,
    otherwise: str,
    leeway: Any = 0.0,
    miss: Any = 0.0,
    ceiling: Callable[[], float] | None = None,
) -> Bounds:
    """Return the bounds as a result may show them, with their status.

    Parameters
    ----------
    otherwise : str
        The status if the gap is above `tol`.
    leeway : float
        How much further than plain rounding the bounds may cross.
    miss : float
        How far the answer is from its target, in nats. It too must be within `tol`.
    ceiling : callable, optional
        Returns an upper bound that needs no solve, such as the entropy. It is called only if the gap is above `tol`.
    """
    if np.any(np.isnan(lower) | np.isnan(upper)):
        raise internal_error("A bound is NaN")
    if ceiling is not None and upper - lower > tol:
        upper = min(upper, ceiling())
    require_ordered(lower, upper, leeway)
    # Adding zero turns -0.0 into 0.0.
    lower = np.minimum(lower, upper) + 0.0
    status = np.where(np.maximum(upper - lower, miss) <= tol, CONVERGED, otherwise)
    if status.ndim:
        return Bounds(lower, upper + 0.0, status)
    return Bounds(float(lower), float(upper) + 0.0, str(status))


def only_achieved(upper: float, status: str = CONVERGED) -> Bounds:
    """Return the bounds of a rate that some codes achieve. `status` is that of the search among those codes."""
    return audited_bounds(0.0, upper, tol=-np.inf, otherwise=ACHIEVABLE if status == CONVERGED else status)


def stop_status(exhausted: bool) -> str:
    """Return the status of a method that stopped short of its tolerance."""
    return ITERATION_LIMIT if exhausted else STALLED


def check_stored_bounds(lower: Any, upper: Any, status: Any) -> None:
    """Raise ValueError if a file holds what `audited_bounds` never returns. That is the file's fault, not ours."""
    if unknown := set(np.ravel(status).tolist()) - set(STATUSES):
        raise ValueError(f"it has the unknown status {str(unknown.pop())[:40]!r}")
    # Release 0.3.0 let a capacity's bounds cross by rounding.
    if not np.all(lower <= upper + SUM_ROUNDING):
        raise ValueError("it has impossible bounds")
