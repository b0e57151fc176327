"""Checks that a certificate's kernel told the truth. Each compares things that mathematics says are equal."""

import math

import numpy as np

from largecommot.base.backend import Array, to_host
from largecommot.base.errors import InternalError
from largecommot.base.threads import blockwise
from largecommot.kernels.kernel import CUT, DEEP, allowance
from largecommot.solvers.certificate import Certificate
from largecommot.structures.model import Model

# What sums of millions of float64 terms can lose, and what the samples below are held to.
_ROUNDING, _AGREEMENT = 1e-11, 1e-7
# Up to this many rows and as many columns are recomputed, but only one of each beyond this many pairs.
_SAMPLES, _SAMPLED_PAIRS = 5, 50_000


def _fault(model: Model, slope: float, what: str) -> InternalError:
    return InternalError(
        f"{what}, with {type(model.kernel(slope)).__name__} on {model.device.name}, so no result is given. This is a "
        f"bug in largecommot{' or a fault of the GPU; try the CPU' * model.device.is_gpu}. Please report the problem."
    )


def check_consistency(model: Model, certificate: Certificate) -> None:
    """The two checks that are free: the bounds must not cross, and r . c = 1 whatever the marginal r is."""
    channel, leeway = certificate.channel, _leeway(model, certificate.channel.slope)
    if certificate.lower - certificate.upper > _ROUNDING * (1 + abs(channel.cost)) + leeway:
        raise _fault(model, channel.slope, f"The bounds cross: {certificate.lower!r} > {certificate.upper!r}")
    balance = float(sum(blockwise(lambda part: channel.marginal[part] @ certificate.growth[part], channel.marginal)))
    if abs(balance - 1) > 100 * _ROUNDING + certificate.charge + leeway:
        raise _fault(model, channel.slope, f"The kernel and its adjoint disagree: r . c is {balance!r}, not 1")


def _leeway(model: Model, slope: float) -> float:
    """Return how far rounding can move an entry of a row that is far from all columns, as a share of it."""
    return 1e-14 * slope * float(np.abs(model.geometry.row_minima).max()) if model.geometry.shifted else 0.0


def _entries(distortions: np.ndarray, minima: np.ndarray, slope: float) -> tuple[np.ndarray, np.ndarray]:
    """Return K and slope * d, by definition."""
    exponents = distortions - minima[:, None]
    if slope and exponents.max() < DEEP / slope:
        exponents *= slope
        return np.exp(-exponents), exponents
    allowed = exponents < (DEEP / slope if slope else math.inf)
    exponents = np.where(allowed, exponents, 0) * slope
    return np.exp(-exponents) * allowed, exponents


def _spread(count: int, other: int) -> np.ndarray:
    """Return a few of `count` places, off centre so that no symmetry of the problem can hide a fault."""
    samples = min(max(_SAMPLED_PAIRS // other, 1), _SAMPLES)
    return ((np.arange(samples) + 0.414) * (count / samples)).astype(np.int64)


def check_samples(model: Model, certificate: Certificate) -> None:
    """Recompute a few row sums, row means and column sums from the geometry, with no kernel.

    That shows a kernel whose products agree with each other and are wrong alike, or wrong only on unused columns.
    """
    channel, geometry, weights = certificate.channel, model.geometry, model.host_weights
    slope, minima, error = channel.slope, geometry.row_minima, model.kernel(channel.slope).error
    share = _AGREEMENT + 10 * error.relative + _leeway(model, slope)

    def compare(what: str, found: Array, exact: np.ndarray, size: np.ndarray, total: float) -> None:
        allowed = share * size + 100 * max(error.shortfall, math.exp(-CUT)) * total
        if not (np.abs(to_host(found) - exact) <= allowed).all():
            raise _fault(model, slope, f"The kernel's {what} differ from their definition")

    marginal, partition = to_host(channel.marginal), to_host(channel.partition)
    used = np.concatenate(blockwise(lambda part: part.start + np.flatnonzero(marginal[part] != 0), marginal))
    rows = _spread(len(weights), len(used))
    rows[0] = np.argmax(weights[:: 1 + len(weights) // 4096]) * (1 + len(weights) // 4096)
    block = (
        geometry.block(rows)[:, used]
        if 8 * len(used) > len(marginal)
        else geometry.select(rows, used).block(slice(None))
    )
    entries, exponents = _entries(block, minima[rows], slope)
    sums, firsts = entries @ marginal[used], (entries * exponents) @ marginal[used]
    compare("row sums", partition[rows], sums, sums, 1.0)
    means = channel.row_means
    means = means(rows) if callable(means) else means[model.device.upload(rows)]
    compare("distortions", slope * to_host(means) * partition[rows], firsts, firsts + sums, 1.0)

    columns = _spread(len(marginal), len(weights))
    near = geometry.rows_near(columns, allowance(slope))

    def column_sums(part: slice) -> np.ndarray:
        part = slice(near.start + part.start, near.start + part.stop)
        return (weights[part] / partition[part]) @ _entries(geometry.strip(part, columns), minima[part], slope)[0]

    sums = np.sum(blockwise(column_sums, weights[near]), axis=0) if near.stop > near.start else np.zeros(len(columns))
    compare("column sums", certificate.growth[model.device.upload(columns)], sums, sums, certificate.dual_sum)
