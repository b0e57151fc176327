"""A primal-dual interior-point method on the dual of R(D, P), with Mehrotra's corrector."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from largecommot.family.bounded import step_to_boundary
from largecommot.family.perception.couplings import Coupling
from largecommot.family.perception.interiors import Interior

_WARM_UP, _TO_BOUNDARY = 8, 0.99
# A step is shortened until log c is this near its linear prediction, on average and everywhere.
_MEAN_BEND, _MOST_BEND = 0.2, 3.0
_SLOPE_SHARE = 0.2


class Iterate(NamedTuple):
    """The channel is proportional to exp(log_scaling[j] - slope d[i, j]). `gap` guesses what a certificate will find."""

    log_scaling: np.ndarray
    slope: float
    multiplier: float
    plan: np.ndarray | None
    gap: float


def iterates(coupling: Coupling, interior: Interior, distortion: float, slope: float, tol: float) -> Iterator[Iterate]:
    weights, unknowns = coupling.weights, np.append(np.zeros(len(coupling.weights)), slope)
    for _ in range(_WARM_UP):
        coupling.move(unknowns)
        unknowns[:-1] += np.log(weights / np.maximum(coupling.spread(interior.marginal)[:-1], 1e-30 * weights))
    coupling.move(unknowns)
    # The limit's multipliers answer to `expected`, which is linear in the steps and catches up with log c.
    expected, slack = coupling.values.copy(), _SLOPE_SHARE / slope
    interior.start(expected)
    while True:
        marginal, slope, products = interior.marginal, float(unknowns[-1]), interior.products()
        sent, lag = coupling.spread(marginal), coupling.values - expected
        # In logarithms, a letter that sends far too much or too little is corrected as Sinkhorn's step would.
        ratios = np.log(weights / np.maximum(sent[:-1], 1e-30 * weights))
        errors = np.append(sent[:-1] * (ratios - sent[:-1] @ ratios), -sent[-1] + slack - distortion)
        barrier = float(np.abs(products).sum()) + slope * slack
        wrong = float(np.abs(weights - sent[:-1]).sum() + marginal @ np.abs(lag) + slope * abs(errors[-1]))
        multiplier = float(interior.dual[-1]) if len(interior.dual) else 0.0
        yield Iterate(np.log(marginal) - coupling.values, slope, multiplier, interior.plan, barrier + wrong)
        interior.prepare()
        solve = coupling.solver(interior, slack / slope, 0.02 * min(barrier + wrong, 1))

        def direction(wanted: np.ndarray, on_slope: float) -> tuple[np.ndarray, ...]:
            """Take the wanted changes of the products, and of slope times slack."""
            pull = wanted / interior.dual
            right = errors - coupling.spread(interior.mass(interior.respond(lag, pull)[0]))  # noqa: B023
            right[-1] += on_slope / slope  # noqa: B023
            change = solve(right)  # noqa: B023
            values = lag + coupling.gather(change)  # noqa: B023
            return change, values, *interior.respond(values, pull), (on_slope - slack * change[-1:]) / slope  # noqa: B023

        def reach(change: np.ndarray, _: np.ndarray, *rest: np.ndarray) -> float:
            held = interior.primal, interior.dual, np.array([slack]), unknowns[-1:]  # noqa: B023
            return step_to_boundary(*zip(held, (*rest, change[-1:]), strict=True))

        change, values, primal, dual, loosening = first = direction(-products, -slope * slack)
        # The barrier must not vanish before the errors do, or far below the tolerance while they are large.
        goal = max(barrier * max((1 - min(reach(*first), 1)) ** 2, 0.02), min(barrier, 0.1 * wrong), 1e-4 * tol)
        trust = min(reach(*first), 1) ** 2 if reach(*first) < 0.3 else 1.0
        change, values, primal, dual, loosening = second = direction(
            (1 - _SLOPE_SHARE) * goal * interior.shares - products - trust * primal * dual,
            _SLOPE_SHARE * goal - slope * slack - trust * float(change[-1] * loosening[0]),
        )
        step, before = min(1.0, _TO_BOUNDARY * reach(*second)), coupling.values
        for _ in range(30):
            coupling.move(unknowns + step * change)
            bend = np.abs(coupling.values - before - step * (values - lag))
            swing = step * float(weights @ np.abs(change[:-1] - weights @ change[:-1]))
            if marginal @ bend <= _MEAN_BEND and bend.max() <= _MOST_BEND and swing <= 2 + 0.5 * np.ptp(unknowns[:-1]):
                break
            step /= 2
        unknowns, expected, slack = unknowns + step * change, expected + step * values, slack + step * loosening[0]
        interior.primal, interior.dual = interior.primal + step * primal, interior.dual + step * dual
