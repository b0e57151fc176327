"""What all methods share: the iteration count, the best certificate, the callback and the starting point."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

from largecommot.base.backend import Array, array_module
from largecommot.base.progress import report_progress
from largecommot.core.certificate.audit import check_consistency
from largecommot.core.certificate.certificate import Certificate, certify, repair
from largecommot.core.certificate.target import FLOOR, Target
from largecommot.core.solvers.progress import Progress
from largecommot.core.strategies.scaled_problem import ScaledProblem


@dataclass
class Run:
    """One solve at one target. A method iterates until `finished`, and leaves its last `marginal` and `slope`.

    slope: at first the target's own, or a guess.
    marginal: at first None, or one from an earlier solve, whose gap is about `start_gap` if that is known.
    proves: False on a coarse problem, whose bounds only say when to stop.
    apart: the factor in distortion by which the earlier solve is off, if the marginal is from one.
    overtime: the further steps that momentum may take once, if it is then near the tolerance.
    devices: where iterations ran.
    """

    scaled: ScaledProblem
    target: Target
    tol: float
    max_iter: int
    slope: float
    marginal: Array | None = None
    callback: Callable[[Progress], object] | None = None
    iterations: int = 0
    start_gap: float | None = None
    proves: bool = True
    apart: float = math.inf
    overtime: int = 0
    best: Certificate | None = None
    gap: float = math.inf
    devices: set[str] = field(default_factory=set)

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
        certificate = certify(self.scaled, self.target, marginal, slope, self.tol)
        if repaired and certificate.gap > self.tol:
            certificate = repair(self.scaled, certificate, self.tol)
        self.consider(certificate)
        return certificate

    def consider(self, certificate: Certificate) -> None:
        """Keep the certificate if it is the best so far. One that holds NaN never is."""
        if self.proves:
            check_consistency(self.scaled, certificate)
        self.gap = certificate.gap
        if certificate.gap < (math.inf if self.best is None else self.best.gap):
            self.best = certificate
            self.marginal = certificate.channel.marginal
            self.slope = certificate.channel.slope or self.slope

    def count_step(self, slope: float, gap: float) -> None:
        self.iterations = self.iterations + 1
        self.gap = gap
        self.report(slope)

    def report(self, slope: float, residuals: dict[str, float] | None = None, objective: float | None = None) -> None:
        report_progress(self.iterations, self.gap)
        if self.callback is not None:
            self.callback(Progress(self.iterations, slope, self.gap, residuals, objective))

    def starting_marginal(self) -> Array:
        """Return a marginal with no zeros: multiplicative updates could never revive one."""
        scaled = self.scaled
        xp = scaled.device.xp
        kernel = scaled.kernel(self.slope)
        blurred = kernel.apply_adjoint(scaled.weights / kernel.apply(xp.ones(scaled.shape[1])))
        blurred /= blurred.sum()
        return xp.maximum(blurred if self.marginal is None else 0.99 * self.marginal + 0.01 * blurred, FLOOR)


class Schedule:
    """When to certify next: about when the gap should reach the tolerance, if it goes on falling like a power."""

    def __init__(self, tol: float) -> None:
        self.tol = tol
        self.due = 1

    def update(self, iteration: int, gap: float) -> None:
        # NaN fails this test too.
        gap = gap if gap < 1e100 else 1e100
        needed = iteration * ((max(gap, 0) / self.tol) ** (2 / 3) - 1)
        self.due = iteration + int(min(max(needed, 6, iteration / 16), max(min(iteration, 64), iteration / 3, 12)))


def normalised(marginal: Array) -> Array:
    marginal = array_module(marginal).maximum(marginal, FLOOR)
    marginal /= marginal.sum()
    return marginal
