"""Checks that a kernel told the truth. Each compares things that mathematics says are equal.

The sums here are taken from the geometry by definition, and share no code with the kernels. They are a sample, so they
show a wrong kernel, not every wrong entry.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from largecommot.base.backend import Array, to_host
from largecommot.base.bounds import SUM_ROUNDING, internal_error, require_ordered
from largecommot.base.device import Device
from largecommot.base.threads import blockwise
from largecommot.core.certificate.certificate import Certificate
from largecommot.core.distortions.geometry import Geometry
from largecommot.core.kernels.kernel import CUT, DEEP, Kernel, allowance
from largecommot.core.strategies.scaled_problem import ScaledProblem

# Sampled sums are held to this share of their size: far above rounding, and a tenth of the default tolerance.
AGREEMENT = 1e-7
# The most rows, and the most columns, that are recomputed.
_SAMPLES = 5
# Beyond this many pairs only one of each is, so that the audit costs about one pass over the letters.
_SAMPLED_PAIRS = 50_000


def check_consistency(scaled: ScaledProblem, certificate: Certificate) -> None:
    """The two checks that are free: the bounds must not cross, and r . c = 1 whatever the marginal r is."""
    channel = certificate.channel
    require_ordered(certificate.lower, certificate.upper, certificate_leeway(scaled, certificate))
    balance = float(
        sum(blockwise(lambda part: channel.marginal[part] @ certificate.column_sums[part], channel.marginal))
    )
    if abs(balance - 1) > 100 * SUM_ROUNDING + certificate.charge + _leeway(scaled.geometry, channel.slope):
        name = type(scaled.kernel(channel.slope)).__name__
        raise internal_error(f"{name} and its adjoint disagree on {scaled.device.name}: r . c is {balance!r}, not 1")


def certificate_leeway(scaled: ScaledProblem, certificate: Certificate) -> float:
    """Return how far rounding can make these bounds cross. They are differences of terms as large as the cost."""
    return SUM_ROUNDING * abs(certificate.channel.cost) + _leeway(scaled.geometry, certificate.channel.slope)


def _leeway(geometry: Geometry, slope: float) -> float:
    """Return how far rounding can move an entry of a row that is far from all columns, as a share of it."""
    return 1e-14 * slope * float(np.abs(geometry.row_minima).max()) if geometry.shifted else 0.0


def _entries(distortions: np.ndarray, minima: np.ndarray, slope: float) -> tuple[np.ndarray, np.ndarray]:
    """Return K and slope * d, by definition."""
    exponents = distortions - minima[:, None]
    if slope and exponents.max() < DEEP / slope:
        exponents *= slope
        return np.exp(-exponents), exponents
    allowed = exponents < (DEEP / slope if slope else math.inf)
    exponents = np.where(allowed, exponents, 0) * slope
    return np.exp(-exponents) * allowed, exponents


def sampled_places(count: int, other: int) -> np.ndarray:
    """Return a few of `count` places, off centre so that no symmetry of the problem can hide a fault."""
    samples = min(max(_SAMPLED_PAIRS // other, 1), _SAMPLES)
    return ((np.arange(samples) + 0.414) * (count / samples)).astype(np.int64)


def _heavy_place(weights: np.ndarray) -> int:
    stride = 1 + len(weights) // 4096
    return int(np.argmax(weights[::stride])) * stride


@dataclass(frozen=True)
class KernelAudit:
    geometry: Geometry
    kernel: Kernel
    slope: float
    device: Device

    def _compare(self, what: str, found: Array, exact: np.ndarray, *, size: np.ndarray, total: float) -> None:
        """`size` is the sum of the terms' magnitudes, and `total` that of the vector that the kernel multiplied."""
        error = self.kernel.error
        share = AGREEMENT + 10 * error.relative + _leeway(self.geometry, self.slope)
        allowed = share * size + 100 * max(error.shortfall, math.exp(-CUT)) * total
        if not (np.abs(to_host(found) - exact) <= allowed).all():
            name = type(self.kernel).__name__
            raise internal_error(f"The {what} of {name} on {self.device.name} differ from their definition")

    def _column_sums(self, columns: np.ndarray, values: Callable[[slice], np.ndarray], order: int) -> np.ndarray:
        """Return the sums of values times K and, at order 1, times K slope d. Only rows in reach are visited."""
        geometry = self.geometry
        near = geometry.rows_near(columns, allowance(self.slope))
        if near.stop <= near.start:
            return np.zeros((order + 1, len(columns)))

        def sums(part: slice) -> list[np.ndarray]:
            part = slice(near.start + part.start, near.start + part.stop)
            entries, exponents = _entries(geometry.strip(part, columns), geometry.row_minima[part], self.slope)
            factors = values(part)
            return [factors @ entries, factors @ (entries * exponents)] if order else [factors @ entries]

        return np.sum(blockwise(sums, geometry.row_minima[near]), axis=0)

    def check_certificate(self, weights: np.ndarray, certificate: Certificate) -> None:
        """Recompute a few row sums, row means and column sums.

        That shows a kernel whose products agree with each other and are wrong alike, or wrong only on unused columns.
        """
        channel = certificate.channel
        geometry = self.geometry
        marginal = to_host(channel.marginal)
        partition = to_host(channel.partition)
        used = np.concatenate(blockwise(lambda part: part.start + np.flatnonzero(marginal[part] != 0), marginal))
        rows = sampled_places(len(weights), len(used))
        rows[0] = _heavy_place(weights)
        if 8 * len(used) > len(marginal):
            block = geometry.block(rows)[:, used]
        else:
            block = geometry.select(rows, used).block(slice(None))
        entries, exponents = _entries(block, geometry.row_minima[rows], self.slope)
        sums = entries @ marginal[used]
        self._compare("row sums", partition[rows], sums, size=sums, total=1.0)

        firsts = (entries * exponents) @ marginal[used]
        means = channel.row_means
        means = means(rows) if callable(means) else means[self.device.upload(rows)]
        found = self.slope * to_host(means) * partition[rows]
        self._compare("distortions", found, firsts, size=firsts + sums, total=1.0)

        columns = sampled_places(len(marginal), len(weights))
        (sums,) = self._column_sums(columns, lambda part: weights[part] / partition[part], order=0)
        found = certificate.column_sums[self.device.upload(columns)]
        self._compare("column sums", found, sums, size=sums, total=certificate.dual_sum)

    def check_symmetric_product(self, values: Array, *moments: Array) -> None:
        """Recompute a few entries of K values and, if it is given too, of (K d) values. K must be symmetric."""
        values = to_host(values)
        total = float(values.sum())
        columns = sampled_places(len(values), len(values))
        columns[0] = _heavy_place(values)
        exact = self._column_sums(columns, values.__getitem__, order=len(moments) - 1)
        found = [moment[self.device.upload(columns)] for moment in moments]
        self._compare("row sums", found[0], exact[0], size=exact[0], total=total)
        if len(moments) > 1:
            self._compare("distortions", self.slope * found[1], exact[1], size=exact.sum(axis=0), total=total)


def require_agreement(what: str, found: Any, exact: Any, size: Any = 1.0) -> None:
    """Raise unless figures that a bound rests on equal their definition."""
    if not np.all(np.abs(found - exact) <= AGREEMENT * size):
        raise internal_error(f"The {what} differ from their definition")


def check_dense_bounds(
    weights: np.ndarray,
    matrix: np.ndarray,
    marginal: np.ndarray,
    slope: float,
    *,
    excess: float,
    bounds: tuple[float, float],
) -> None:
    """Recompute both bounds of one small problem, whose rows all have a least distortion of 0."""
    entries, exponents = _entries(matrix, np.zeros(len(matrix)), slope)
    partition = entries @ marginal
    cost = -weights @ np.log(partition)
    dual = weights / partition
    lower = cost - slope * excess - math.log((dual @ entries).max())
    upper = cost - dual @ (entries * exponents) @ marginal
    require_agreement("bounds of a stacked problem", np.array(bounds), [lower, upper], size=1 + abs(cost))
