"""Bounds on R(D, P) from any channel of Gibbs form. docs/methods/family.md derives them."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from largecommot.applications.perception.limits import Limit
from largecommot.base.backend import EPSILON
from largecommot.base.device import CPU, Device
from largecommot.base.stored import stored
from largecommot.core.certificate.audit import KernelAudit
from largecommot.core.certificate.certificate import MOMENT_FACTOR
from largecommot.core.distortions.geometry import Geometry
from largecommot.core.distortions.line import Line
from largecommot.core.distortions.metrics import NamedMetric
from largecommot.core.distortions.pairs import row_blocks, sorting_order
from largecommot.core.kernels.budget import Budget
from largecommot.core.kernels.kernel import KernelFactory
from largecommot.core.sources.problem import Problem
from largecommot.core.strategies.registry import strategy_of

# Up to this many letters every sum is taken by definition, in logarithms. That takes a few milliseconds.
DENSE_LETTERS = 500
# A limit counts as kept if it is passed by no more than this share of its scale.
_ROUNDING = 1e-12
# An output that no letter reaches gets a log c this far down, where exp gives exactly 0.
_DEEPEST = 1000.0


@stored("perception-channel")
class RealisticChannel(NamedTuple):
    """Letter i is copied with chance `copied[i]`, or else goes to j in proportion to scaling[j] exp(-slope d)."""

    rate: float
    marginal: np.ndarray
    log_scaling: np.ndarray
    slope: float
    copied: np.ndarray


class Dual(NamedTuple):
    rate: float
    log_phi: np.ndarray
    slope: float


class Sums(NamedTuple):
    """`values` is at least log c, and `marginal` at most the output's. `doubt` is the mass that may be misplaced."""

    log_phi: np.ndarray
    values: np.ndarray
    marginal: np.ndarray
    distortion: float
    doubt: float
    # Each mass of `marginal` is right to within this share, apart from the `stray` mass.
    relative: float
    stray: float

    def divergence(self, limit: Limit, plan: np.ndarray | None = None) -> float:
        return limit.divergence(self.marginal, plan) + limit.allowance(self.marginal, self.relative, self.stray)


@dataclass
class Alphabet:
    """A problem whose outputs are its letters."""

    problem: Problem

    @property
    def symmetric(self) -> bool:
        """Whether the distortion is symmetric, and 0 for a copy and for nothing else."""
        return isinstance(self.problem.geometry.metric, NamedMetric)

    @property
    def by_kernels(self) -> bool:
        return self.symmetric and self.problem.shape[0] > DENSE_LETTERS

    @cached_property
    def copy_distortion(self) -> float:
        if self.symmetric:
            return 0.0
        used = np.flatnonzero(self.problem.weights)
        geometry = self.problem.geometry
        own = [
            geometry.block(used[part])[np.arange(part.stop - part.start), used[part]]
            for part in row_blocks(len(used), geometry.shape[1])
        ]
        return float(self.problem.weights[used] @ np.concatenate(own))

    @cached_property
    def order(self) -> np.ndarray | slice:
        """The order in which the kernels take the letters."""
        geometry = self.problem.geometry
        return sorting_order(geometry.x) if isinstance(geometry, Line) else slice(None)

    @cached_property
    def sorted_geometry(self) -> Geometry:
        geometry = self.problem.geometry
        if not isinstance(geometry, Line):
            return geometry
        places = geometry.x[self.order]
        return Line.in_order(places, places, geometry.metric)

    def kernels(self, device: Device = CPU) -> KernelFactory:
        return strategy_of(self.sorted_geometry, Budget(device, 1e-11)).kernels()

    @cached_property
    def host_kernels(self) -> KernelFactory:
        return self.kernels()

    def unsorted(self, values: np.ndarray) -> np.ndarray:
        if isinstance(self.order, slice):
            return values[self.order]
        restored = np.empty_like(values)
        restored[self.order] = values
        return restored

    def sums(self, log_scaling: np.ndarray, slope: float) -> Sums:
        return (self._through_kernels if self.by_kernels else self._by_definition)(log_scaling, slope)

    def _by_definition(self, log_scaling: np.ndarray, slope: float) -> Sums:
        weights = self.problem.weights
        count = len(log_scaling)
        used = np.flatnonzero(weights)
        log_phi = np.zeros(count)
        values = np.full(count, -np.inf)
        distortion = 0.0
        for part in row_blocks(len(used), count):
            block = self.problem.geometry.block(used[part])
            allowed = block < np.inf
            block = np.where(allowed, block, 0)
            logs = np.where(allowed, -slope * block, -np.inf)
            log_phi[used[part]] = own = -_log_sum(logs + log_scaling, 1)
            logs += (np.log(weights[used[part]]) + own)[:, None]
            values = np.logaddexp(values, _log_sum(logs, 0))
            distortion += float(np.vdot(np.exp(logs + log_scaling), block))
        marginal = np.exp(values + log_scaling)
        reached = values > -np.inf
        largest = float(np.abs(log_phi).max())
        values[~reached] = values[reached].min() - _DEEPEST
        # Large logarithms have few digits left for the sums.
        return Sums(
            log_phi,
            values,
            marginal,
            distortion,
            doubt=1e-15 * largest * (largest > 1e3),
            relative=1e-15 * (10 + largest),
            stray=0.0,
        )

    def _through_kernels(self, log_scaling: np.ndarray, slope: float) -> Sums:
        kernel = self.host_kernels(slope)
        weights = self.problem.weights[self.order]
        top = log_scaling.max()
        error = kernel.error
        scaling = np.exp(log_scaling[self.order] - top)
        sums, first = kernel.moments(scaling, 1)
        audit = KernelAudit(self.sorted_geometry, kernel, slope, CPU)
        audit.check_symmetric_product(scaling, sums, first)
        sums = np.maximum(sums, scaling) * (1 + error.relative) + (error.shortfall + 1e-200) * scaling.sum()
        dual = weights / sums
        column_sums = kernel.apply_adjoint(dual)
        unsure = (error.shortfall + 1e-200) * dual.sum()
        audit.check_symmetric_product(dual, column_sums)
        marginal = scaling * np.maximum(column_sums * (1 - error.relative) - unsure, dual)
        values = np.log((np.maximum(column_sums, dual) + unsure) / (1 - error.relative)) - top
        doubt = abs(1 - marginal.sum()) + error.relative + MOMENT_FACTOR * unsure * scaling.sum()
        log_phi, values, marginal = map(self.unsorted, (-np.log(sums) - top, values, marginal))
        return Sums(
            log_phi,
            values,
            marginal,
            float(dual @ first),
            doubt=doubt,
            relative=5 * error.relative + 1e-14,
            stray=5 * unsure * float(scaling.sum()),
        )


def _log_sum(logs: np.ndarray, axis: int) -> np.ndarray:
    top = logs.max(axis=axis, keepdims=True).clip(min=-1e300)
    with np.errstate(divide="ignore"):
        return np.log(np.exp(logs - top).sum(axis=axis)) + top.squeeze(axis)


def lower_bound(letters: Alphabet, limit: Limit, target: float, sums: Sums, slope: float, multiplier: float) -> Dual:
    terms = float(letters.problem.weights @ sums.log_phi), -slope * target, -limit.support(sums.values, multiplier)
    return Dual(sum(terms) - 1e-15 * sum(map(abs, terms)), sums.log_phi, slope)


def repaired(
    letters: Alphabet,
    limit: Limit,
    target: float,
    sums: Sums,
    log_scaling: np.ndarray,
    slope: float,
    plan: np.ndarray | None,
) -> RealisticChannel | None:
    """Mix in as much of the identity as keeps both limits, if any does."""
    weights = letters.problem.weights
    copy = letters.copy_distortion
    distortion = sums.distortion + (sums.doubt / slope if sums.doubt else 0)
    divergence = min(sums.divergence(limit, plan), limit.of_any(distortion))
    share = 0.0
    most = 1.0
    least = letters.problem.min_distortion
    size = limit.size or _ROUNDING * min(limit.of_any(abs(target)), 1)
    constraints = (
        (distortion, copy, target, least),
        (divergence, limit.of_identity(copy), size, limit.of_identity(least)),
    )
    for own, copied, allowed, origin in constraints:
        bound = allowed + _ROUNDING * abs(allowed - origin) + EPSILON * abs(allowed)
        if own > bound:
            if copied > bound:
                return None
            share = max(share, 1 - (bound - copied) / (own - copied))
        elif copied > bound:
            most = min(most, (bound - own) / (copied - own))
    if share > most or (share and copy == math.inf):
        return None
    terms = float(weights @ sums.log_phi), -slope * sums.distortion, -float(sums.marginal @ sums.values)
    rate = max(sum(terms), 0.0) + 1e-15 * sum(map(abs, terms)) + sums.doubt * (10 + 2 * float(np.ptp(sums.values)))
    marginal = (1 - share) * sums.marginal / sums.marginal.sum() + share * weights
    return RealisticChannel(
        (1 - share) * rate + share * letters.problem.entropy, marginal, log_scaling, slope, np.full(len(weights), share)
    )
