"""The four methods, and which of them `auto` means."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from largecommot.core.solvers.accelerated import accelerated
from largecommot.core.solvers.active_set_sqp import active_set_sqp
from largecommot.core.solvers.blahut_arimoto import blahut_arimoto
from largecommot.core.solvers.interior_point import interior_point
from largecommot.core.solvers.multigrid import momentum_from_coarse, search_from_coarse
from largecommot.core.solvers.run import Run
from largecommot.core.solvers.sinkhorn import sinkhorn
from largecommot.core.strategies.strategy import Strategy
from largecommot.core.strategies.support_kind import SupportKind


class Method(NamedTuple):
    name: str
    iterate: Callable[[Run], None]
    tol: float
    max_iter: int
    # An earlier marginal helps within this factor in distortion. An optimal marginal is spiky, and under most methods
    # its spikes take longer to move than to grow. Empirical: see the benchmark suite `curves`.
    reach: float = 1.01
    overtime: int = 0


METHODS = {
    method.name: method
    for method in (
        Method("newton", interior_point, 1e-6, 1000),
        Method("accelerated", partial(momentum_from_coarse, iterate=accelerated), 1e-4, 50_000),
        Method("sinkhorn", sinkhorn, 1e-4, 100_000),
        Method("blahut-arimoto", blahut_arimoto, 1e-4, 200_000),
    )
}

# Newton's method again, for a strategy that offers a search for atoms.
_ACTIVE_SET_SQP = Method("newton", partial(search_from_coarse, iterate=active_set_sqp), 1e-6, 200, reach=2.0)

# Up to this many operations in a step, under a second, Newton's is the quicker method.
_CHEAP_STEP = 1e10
# Up to this many, some seconds, it can still finish.
_BEARABLE_STEP = 3e11
# The steps after which momentum has shown whether a density is quick.
_TRIAL_STEPS = 150
# If it is not, momentum is still the quicker where the search would start from more atoms than this.
_MOST_ATOMS = 4000


def choose_methods(strategy: Strategy, weights: np.ndarray, name: str, tol: float | None) -> list[Method]:
    """Return the methods to run in turn, until one converges. Without `tol`, each aims at its own."""
    support_kind = (
        strategy.support_kind(weights)
        if math.prod(strategy.geometry.shape) > strategy.few_pairs
        else SupportKind.UNKNOWN
    )
    momentum = METHODS["accelerated"]
    if name == "newton" and support_kind != SupportKind.UNKNOWN:
        return [_ACTIVE_SET_SQP, METHODS[name]]
    if name != "auto":
        return [METHODS[name]]
    if support_kind == SupportKind.ATOMS:
        return [_ACTIVE_SET_SQP, *_without_search(strategy, tol)]
    if support_kind == SupportKind.DENSITY and tol is not None and tol < momentum.tol / 10:
        search = _ACTIVE_SET_SQP._replace(iterate=partial(active_set_sqp, most_atoms=_MOST_ATOMS))
        return [
            momentum._replace(max_iter=_TRIAL_STEPS, overtime=3 * _TRIAL_STEPS),
            search,
            *_without_search(strategy, tol),
        ]
    return _without_search(strategy, tol)


def _without_search(strategy: Strategy, tol: float | None) -> list[Method]:
    cost = strategy.step_cost()
    if cost <= _CHEAP_STEP:
        return [METHODS["newton"]]
    if tol is not None and tol < METHODS["accelerated"].tol and cost <= _BEARABLE_STEP:
        return [METHODS["accelerated"]._replace(max_iter=2000), METHODS["newton"]]
    return [METHODS["accelerated"]]
