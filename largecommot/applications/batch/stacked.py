"""Newton's system for a stack of small dense problems, which all step together.

It is that of `interior_point` with a leading axis, so that one NumPy call serves thousands of problems. On a 10 x 10
matrix the calls cost far more than the arithmetic, and that is what this saves.
"""

from dataclasses import dataclass, fields, replace
from typing import NamedTuple

import numpy as np

from largecommot.base.backend import Array, array_module, row_dots
from largecommot.core.kernels.kernel import DEEP
from largecommot.core.solvers.newton_system import LIGHTEST, SLOPE_SHARE
from largecommot.core.solvers.primal_dual import TO_BOUNDARY, Forecast, PrimalDual

# Blahut-Arimoto steps before the first Newton step. Empirical: see the benchmark suite `many`.
_WARM_UP = 2
# The slope starts right to about `tol`, and each of Newton's steps squares its error.
_FIT_STEPS = 3


class Found(NamedTuple):
    """Each problem's marginal, slope and -log z, and the excess distortion at which they prove these bounds."""

    marginal: Array
    slope: Array
    log_phi: Array
    excess: Array
    lower: Array
    upper: Array
    iterations: Array


@dataclass
class _State:
    """Every field has one row for each problem that is still running."""

    number: Array
    weights: Array
    excesses: Array
    allowed: Array
    target: Array
    target_excess: Array
    marginal: Array
    slope: Array
    slack: Array = None
    barrier: Array = None
    unused: Array = None

    def only(self, kept: Array) -> "_State":
        return _State(*(getattr(self, field.name)[kept] for field in fields(self)))


def _times(matrices: Array, vectors: Array) -> Array:
    return (matrices @ vectors[:, :, None])[:, :, 0]


def _before(vectors: Array, matrices: Array) -> Array:
    return (vectors[:, None] @ matrices)[:, 0]


class _Channels:
    def __init__(self, state: _State) -> None:
        xp = array_module(state.slope)
        weights = state.weights
        exponents = state.excesses * -state.slope[:, None, None]
        kept = state.allowed & (exponents > -DEEP)
        self.kernel = xp.exp(xp.maximum(exponents, -DEEP, out=exponents), out=exponents)
        self.kernel *= kept
        self.spent = self.kernel * state.excesses
        self.partition = _times(self.kernel, state.marginal)
        self.dual = weights / self.partition
        self.means = _times(self.spent, state.marginal) / self.partition
        self.column_sums = _before(self.dual, self.kernel)
        self.distortion = row_dots(weights, self.means)
        second = row_dots(self.dual, _times(self.spent * state.excesses, state.marginal))
        self.variance = xp.maximum(second - row_dots(weights, self.means * self.means), 1e-300)
        total = state.marginal.sum(axis=1)
        self.cost = xp.log(total) - row_dots(weights, xp.log(self.partition))
        self.gap = xp.log(self.column_sums.max(axis=1) * total)

    def fitted(self, slope: Array, target_excess: Array) -> Array:
        """Return the slopes after one Newton step for log distortion against log slope."""
        xp = array_module(slope)
        step = xp.log(xp.maximum(self.distortion, 1e-300) / target_excess) * xp.maximum(self.distortion, 1e-300)
        return slope * xp.exp(xp.clip(step / (self.variance * slope), -1.5, 1.5))


def _next_excess(state: _State, now: _Channels) -> Array:
    """The same as `Target.next_excess`."""
    xp = array_module(state.slope)
    spent = xp.maximum(state.slope * now.distortion, 1e-300)

    def step(surplus: Array) -> Array:
        return (spent * xp.exp(xp.clip(surplus / spent, -2, 0)) + xp.maximum(surplus, 0)) / state.slope

    surplus = now.cost - spent - state.target
    return xp.minimum(xp.maximum(state.target_excess, step(surplus - now.gap)), step(surplus))


def _reach(change: Array, other: Array) -> Array:
    """Return the step length at which some unknown would reach zero."""
    xp = array_module(change)
    return 1 / xp.maximum(xp.maximum(-change.min(axis=1), -other), 1e-9)


class _Direction(NamedTuple):
    """Relative changes of the unknowns."""

    marginal: Array
    slack: Array
    slope: Array
    unused: Array


class _StackedPath(PrimalDual[_Direction]):
    """A problem leaves `state` once it has converged. `whole` keeps the last point of each."""

    def __init__(self, whole: _State, kind: str, tol: float) -> None:
        self.xp = array_module(whole.slope)
        self.whole = whole
        self.kind = kind
        self.tol = tol
        self.fits = kind != "slope"
        self.state = replace(whole)
        self.iterations = self.xp.zeros(len(whole.slope))
        self._evaluate()

    def _evaluate(self) -> None:
        state = self.state
        now = self.now = _Channels(state)
        if self.kind == "rate":
            state.target_excess = _next_excess(state, now)
        going = now.gap + self.fits * abs(now.distortion - state.target_excess) * state.slope > self.tol / 8
        self.whole.marginal[state.number] = state.marginal
        self.whole.slope[state.number] = state.slope
        # The number of problems that are left stands for the gap of the stack.
        self.gap = float(going.sum())
        if 0 < self.gap < len(going):
            self.state = state.only(going)
            vars(now).update({name: value[going] for name, value in vars(now).items()})

    def predictor(self) -> _Direction:
        xp = self.xp
        state = self.state
        now = self.now
        root = now.kernel * (xp.sqrt(state.weights) / now.partition)[:, :, None]
        root *= state.marginal[:, None]
        hessian = root.transpose(0, 2, 1) @ root
        self.products = state.marginal * state.slack
        hessian.reshape(len(hessian), -1)[:, :: hessian.shape[1] + 1] += self.products
        self.residual = state.marginal * (now.column_sums - 1)
        self.coupling = state.marginal * (_before(now.dual, now.spent) - _before(now.dual * now.means, now.kernel))
        # NumPy keeps no factors of a stack, so all right-hand sides are solved at once.
        self.solved = xp.linalg.solve(hessian, xp.stack([self.residual, state.barrier, self.coupling], axis=2))
        self.stiffness = now.variance + state.unused / state.slope + row_dots(self.coupling, self.solved[:, :, 2])
        spent = now.distortion + state.unused
        self.overspent = spent * xp.log(spent / state.target_excess) - state.unused
        return self._towards(0 * state.slope)

    def _towards(self, barrier: Array) -> _Direction:
        state = self.state
        change = self.solved[:, :, 0] + barrier[:, None] * self.solved[:, :, 1]
        miss = self.overspent + barrier * SLOPE_SHARE / state.slope + row_dots(self.coupling, change)
        slope_change = miss / self.stiffness * self.fits
        change -= self.solved[:, :, 2] * slope_change[:, None]
        return _Direction(
            marginal=change,
            slack=barrier[:, None] * state.barrier / self.products - 1 - change,
            slope=slope_change / state.slope,
            unused=((barrier * SLOPE_SHARE / state.unused - slope_change) / state.slope - 1) * self.fits,
        )

    def forecast(self, predictor: _Direction) -> Forecast:
        xp = self.xp
        primal = xp.minimum(_reach(predictor.marginal, predictor.slope), 1)[:, None]
        dual = xp.minimum(_reach(predictor.slack, predictor.unused), 1)[:, None]
        barrier = self.products.sum(axis=1)
        predicted = row_dots(self.products, (1 + primal * predictor.marginal) * (1 + dual * predictor.slack))
        return Forecast(
            barrier=barrier,
            shrink=xp.clip(predicted / barrier, 0.03, 1) ** 2,
            error=abs(self.residual + self.products).sum(axis=1),
            floor=xp.maximum(barrier / 2 * (abs(predictor.slope) > 0.5), self.tol / 30),
        )

    def corrector(self, barrier: Array, predictor: _Direction) -> _Direction:
        return self._towards(barrier)

    def move(self, direction: _Direction) -> None:
        xp = self.xp
        state = self.state
        primal = TO_BOUNDARY * _reach(direction.marginal, 0 * direction.slope)
        primal = xp.minimum(primal, 0.6 / xp.maximum(abs(direction.slope), 0.6))
        dual = xp.minimum(TO_BOUNDARY * _reach(direction.slack, direction.unused), 1)
        self.state = replace(
            state,
            marginal=xp.maximum(state.marginal * (1 + primal[:, None] * direction.marginal), 1e-100),
            slack=state.slack * (1 + dual[:, None] * direction.slack),
            slope=state.slope * (1 + primal * direction.slope),
            unused=state.unused * (1 + dual * direction.unused),
        )
        self.iterations[state.number] += 1
        self._evaluate()


def _start(state: _State, fits: bool) -> None:
    xp = array_module(state.slope)
    for _ in range(_WARM_UP):
        now = _Channels(state)
        state.marginal = xp.maximum(state.marginal * now.column_sums, LIGHTEST)
        state.slope = now.fitted(state.slope, state.target_excess) if fits else state.slope
    state.slack = xp.maximum(1 - _Channels(state).column_sums, 0) + 0.1
    products = state.marginal * state.slack
    state.barrier = products**0.6
    state.barrier /= state.barrier.sum(axis=1, keepdims=True)
    state.unused = SLOPE_SHARE * products.sum(axis=1) / state.slope


def solve_stack(weights: Array, excesses: Array, kind: str, target: Array, tol: float, steps: int) -> Found:
    """Take weights (B, M), and distortions (B, M, N) less their rows' least. `target` matters only for rates.

    The units are such that the target distortion or slope, or a guess at the distortion, is 1.
    The bounds are by definition. One that is not finite, or a gap above `tol`, marks a problem for `solve`.
    """
    xp = array_module(weights)
    count, _, size = excesses.shape
    allowed = excesses < np.inf
    whole = _State(
        number=xp.arange(count),
        weights=weights,
        excesses=xp.where(allowed, excesses, 0.0),
        allowed=allowed,
        target=target,
        target_excess=xp.ones(count),
        marginal=xp.full((count, size), 1 / size),
        slope=xp.ones(count),
    )
    with np.errstate(all="ignore"):
        _start(whole, fits=kind != "slope")
        path = _StackedPath(whole, kind, tol)
        # One singular system stops them all. Each then has the bounds of where it stands.
        for step in path.steps() if path.gap else ():
            if not path.gap or step == steps:
                break
        return _certified(whole, kind, path.iterations)


def _certified(state: _State, kind: str, iterations: Array) -> Found:
    xp = array_module(state.slope)
    state.marginal /= state.marginal.sum(axis=1, keepdims=True)
    now = _Channels(state)
    for _ in range(_FIT_STEPS * (kind == "distortion")):
        # Aiming a hair low leaves the channel within its target, whichever way the last step rounds.
        state.slope = now.fitted(state.slope, state.target_excess * (1 - 1e-13))
        now = _Channels(state)
    excess = state.target_excess if kind == "distortion" else now.distortion
    upper = xp.where(now.distortion <= excess, xp.maximum(now.cost - state.slope * now.distortion, 0), np.inf)
    largest = now.column_sums.max(axis=1) + np.exp(-DEEP) * now.dual.sum(axis=1)
    lower = now.cost - state.slope * excess - xp.log(largest)
    return Found(
        state.marginal,
        state.slope,
        log_phi=-xp.log(now.partition),
        excess=excess,
        lower=lower,
        upper=upper,
        iterations=iterations,
    )
