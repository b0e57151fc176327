"""What all methods share: the iteration count, the best certificate, the callback and the starting point."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from largecommot.base.backend import Array, array_module
from largecommot.kernels.model import Model
from largecommot.solvers.certificate import FLOOR, Certificate, Target, certify, repair
from largecommot.solvers.solution import Progress, Residuals


@dataclass
class Run:
    """One solve at one target. A method iterates until `finished`, and leaves at least one certificate.

    `slope` is the target's own or a guess, and `start` a marginal from an earlier solve.
    """

    model: Model
    target: Target
    tol: float
    max_iter: int
    slope: float
    start: Array | None = None
    callback: Callable[[Progress], object] | None = None
    iterations: int = 0
    best: Certificate | None = None
    gap: float = math.inf

    @property
    def converged(self) -> bool:
        return self.best is not None and self.best.gap <= self.tol

    @property
    def exhausted(self) -> bool:
        return self.iterations >= self.max_iter

    @property
    def finished(self) -> bool:
        return self.converged or self.exhausted

    def certify(self, marginal: Array, slope: float, *, repaired: bool = False) -> Certificate:
        certificate = certify(self.model, self.target, marginal, slope)
        if repaired and certificate.gap > self.tol:
            certificate = repair(self.model, certificate, self.tol)
        if self.best is None or not self.best.gap <= certificate.gap:
            self.best = certificate
        self.gap = certificate.gap
        return certificate

    def report(self, slope: float, residuals: Residuals | None = None, objective: float | None = None) -> None:
        if self.callback is not None:
            self.callback(Progress(self.iterations, slope, self.gap, residuals, objective))

    def starting_marginal(self) -> Array:
        """Return a marginal with no zeros: multiplicative updates could never revive one."""
        model = self.model
        xp, kernel = model.device.xp, model.kernel(self.slope)
        blurred = kernel.apply_adjoint(model.weights / kernel.apply(xp.ones(model.shape[1])))
        blurred /= blurred.sum()
        return xp.maximum(blurred if self.start is None else 0.99 * self.start + 0.01 * blurred, FLOOR)


class Schedule:
    """When to certify next: about when the gap should reach the tolerance, if it goes on falling like a power."""

    def __init__(self, tol: float) -> None:
        self.tol, self.due = tol, 1

    def update(self, iteration: int, gap: float) -> None:
        needed = iteration * ((max(gap, 0) / self.tol) ** (2 / 3) - 1)
        self.due = iteration + int(min(max(needed, 6, iteration / 16), max(min(iteration, 64), iteration / 3, 12)))


def slope_guess(model: Model, excess: float) -> float:
    """Return the slope of the Shannon lower bound, which is right at high rates."""
    metric = model.geometry.metric
    return metric.slope_guess(excess, model.geometry.dimensions, model.shape[1]) if metric else 1 / excess


def normalised(marginal: Array) -> Array:
    marginal = array_module(marginal).maximum(marginal, FLOOR)
    marginal /= marginal.sum()
    return marginal
