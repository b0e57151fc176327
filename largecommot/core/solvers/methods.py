"""The four methods, and which of them `auto` means."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from largecommot.core.solvers.accelerated import accelerated
from largecommot.core.solvers.active_set_sqp import active_set_sqp
from largecommot.core.solvers.blahut_arimoto import blahut_arimoto
from largecommot.core.solvers.interior_point import newton
from largecommot.core.solvers.multigrid import through_coarse_problems
from largecommot.core.solvers.run import Run
from largecommot.core.solvers.sinkhorn import sinkhorn
from largecommot.core.strategies.scaled_problem import ScaledProblem
from largecommot.core.strategies.strategy import Neighbour, Strategy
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
        Method("newton", partial(through_coarse_problems, iterate=newton, newton=True), 1e-6, 1000),
        Method("accelerated", partial(through_coarse_problems, iterate=accelerated, newton=False), 1e-4, 50_000),
        Method("sinkhorn", sinkhorn, 1e-4, 100_000),
        Method("blahut-arimoto", blahut_arimoto, 1e-4, 200_000),
    )
}

# Newton's method again, for a strategy that offers a search for atoms.
_ACTIVE_SET_SQP = Method(
    "newton", partial(through_coarse_problems, iterate=active_set_sqp, newton=True), 1e-6, 200, reach=2.0
)
# The same with few steps, for a strategy that searches only from a nearby answer.
_FROM_NEIGHBOUR = _ACTIVE_SET_SQP._replace(max_iter=60)

# Up to this many pairs, the interior-point method is the quicker of the two. Empirical: see the benchmark suite
# `distortions`.
_FEW_PAIRS = 200_000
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
        strategy.support_kind(weights) if math.prod(strategy.geometry.shape) > _FEW_PAIRS else SupportKind.UNKNOWN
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


def methods_from(neighbour: Neighbour, methods: list[Method], scaled: ScaledProblem) -> list[Method]:
    """Return the methods to run from an earlier answer. Those for a cold start follow, in case it is a bad one."""
    is_near = methods[0].name == _FROM_NEIGHBOUR.name and neighbour.apart < _FROM_NEIGHBOUR.reach
    if is_near and scaled.strategy.searches_from_neighbour(scaled.host_weights, neighbour):
        return [_FROM_NEIGHBOUR, *methods]
    return methods


def _without_search(strategy: Strategy, tol: float | None) -> list[Method]:
    cost = strategy.step_cost()
    if cost <= _CHEAP_STEP:
        return [METHODS["newton"]]
    if tol is not None and tol < METHODS["accelerated"].tol and cost <= _BEARABLE_STEP:
        return [METHODS["accelerated"]._replace(max_iter=2000), METHODS["newton"]]
    return [METHODS["accelerated"]]
