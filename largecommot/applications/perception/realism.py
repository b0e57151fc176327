"""Perfect realism under a symmetric distortion, by the symmetric Sinkhorn iteration (Feydy and others, 2019).

With the output's distribution fixed to the source's, R(D, 0) is entropic optimal transport from the source to itself.
Its plan is v K v for a single scaling v. A step is one product, so this runs on every kernel that `solve` has.
"""

import math
from collections.abc import Iterator

import numpy as np

from largecommot.applications.perception.certificate import Alphabet, Dual, RealisticChannel
from largecommot.base.backend import Array, array_module, scalars, to_host
from largecommot.base.device import Device
from largecommot.base.progress import report_progress
from largecommot.core.certificate.audit import AGREEMENT, KernelAudit, require_agreement
from largecommot.core.certificate.certificate import MOMENT_FACTOR
from largecommot.core.distortions.line import Line
from largecommot.core.distortions.metrics import Squared
from largecommot.core.kernels.budget import Budget
from largecommot.core.kernels.kernel import KernelFactory
from largecommot.core.strategies.registry import strategy_of

# A long line starts from one of about this many cells, on which a step is mostly overhead.
_COARSE_CELLS = 8192
# A floor that keeps quotients and logarithms finite.
_TINY = 1e-200


def _steps(
    kernels: KernelFactory, weights: Array, scaling: Array, slope: float, target: float
) -> Iterator[tuple[Array, Array, float, float]]:
    """Yield the scaling, its row sums, the slope, and about how much mass is out of place."""
    xp = array_module(weights)
    while True:
        found = kernels(slope).averages(scaling, weights)
        sums = xp.maximum(found.partition, scaling, out=found.partition)
        wanted = weights / sums
        wrong = scalars(xp.abs(wanted - scaling) @ sums)[0]
        miss = math.log(max(found.distortion, _TINY) / target)
        yield scaling, sums, slope, wrong + abs(miss)
        # Newton's step for the slope, as if the scaling stayed.
        step = miss * found.distortion / max(slope * found.variance, _TINY) if found.distortion > _TINY else -1.0
        step = min(max(step, -1.0), 1.0)
        # The geometric mean with the last scaling converges far faster than the plain step (Feydy and others, 2019).
        wanted *= scaling
        scaling = xp.sqrt(wanted, out=wanted)
        scaling *= math.exp(slope * math.expm1(step) * found.distortion * math.exp(-step / 2) / 2)
        slope *= math.exp(step)


def _start(letters: Alphabet, weights: np.ndarray, target: float) -> tuple[np.ndarray, float]:
    """A fine line starts from a coarse one, since the row sums are smooth."""
    line = letters.problem.geometry
    assert line.metric is not None
    slope = line.metric.slope_guess(target, line.dimensions, len(weights))
    scaling = np.sqrt(weights)
    run = len(weights) // _COARSE_CELLS
    if not isinstance(line, Line) or line.metric != Squared() or run < 4:
        return scaling / math.sqrt(float(scaling.sum())), slope
    places = line.x[letters.order]
    firsts = np.arange(0, len(weights), run)
    masses = np.add.reduceat(weights, firsts)
    centres = np.add.reduceat(places, firsts) / np.diff(firsts, append=len(weights))
    if np.median(np.diff(centres)) ** 2 > target / 30:
        return scaling / math.sqrt(float(scaling.sum())), slope
    kernels = strategy_of(Line.in_order(centres, centres, line.metric), Budget()).kernels()
    steps = enumerate(_steps(kernels, weights=masses, scaling=np.sqrt(masses) / 10, slope=slope, target=target))
    _, sums, slope, _ = next(step for count, step in steps if step[-1] < 1e-8 or count == 200)
    return weights / np.interp(places, centres, sums), slope


def realistic(
    letters: Alphabet, target: float, tol: float, most: int, device: Device
) -> tuple[Dual, RealisticChannel, int]:
    """Return the bounds, and the iterations that they took. The target lies strictly between the curve's ends."""
    kernels = letters.kernels(device)
    weights = np.ascontiguousarray(letters.problem.weights[letters.order])
    start, first_slope = _start(letters, weights, target)
    weights = device.upload(weights)
    wanted = tol / (2 + 2 * letters.problem.entropy)
    steps = _steps(kernels, weights, scaling=device.upload(start), slope=first_slope, target=target)
    for count, (scaling, sums, slope, wrong) in enumerate(steps, 1):
        report_progress(count, wrong)
        if wrong <= wanted or count >= most:
            audit = KernelAudit(letters.sorted_geometry, kernels(slope), slope, device)
            dual, channel = _certified(letters, audit, weights, scaling=scaling, sums=sums, target=target)
            if channel.rate - dual.rate <= tol or count >= most or wrong < 1e-13:
                break
            wanted = wrong / 3
    return dual, channel, count


def _certified(
    letters: Alphabet, audit: KernelAudit, weights: Array, scaling: Array, sums: Array, target: float
) -> tuple[Dual, RealisticChannel]:
    """Shrink the scaling v until no row of v K v passes its weight. Copying the rest gives exactly the source."""
    kernel = audit.kernel
    slope = audit.slope
    xp = array_module(weights)
    error = kernel.error
    unsure = (error.shortfall + _TINY) * scalars(scaling.sum())[0]
    scaling = xp.minimum(scaling, weights / ((sums + unsure) * (1 + error.relative)))
    sums, first = kernel.moments(scaling, 1)
    audit.check_symmetric_product(scaling, sums, first)
    xp.maximum(sums, scaling, out=sums)
    safe = xp.maximum(weights, 1e-300)
    log_phi = xp.log(xp.maximum(scaling, 1e-300) / safe)
    sent = scaling * sums
    rest = xp.maximum(weights - sent, 0)
    total, distortion, mass, cost, dual_cost, log_growth = scalars(
        scaling.sum(), scaling @ first, sent.sum(), sent @ log_phi, weights @ log_phi, weights @ xp.log(sums + unsure)
    )
    doubt = error.relative + MOMENT_FACTOR * error.shortfall * total**2
    # The row sums that shrank the scaling came from another product. If they were low, some row sends too much.
    require_agreement(
        "masses that a realistic channel sends", mass + scalars(rest.sum())[0], 1.0, 1 + doubt / AGREEMENT
    )
    lower = dual_cost - slope * target - log_growth - 2 * error.relative
    # The divergence from the product of the marginals is convex, so the two parts may be charged apart.
    left = max(1 - mass, _TINY)
    copying = scalars(rest @ (xp.log(xp.maximum(rest, 1e-300)) - 2 * xp.log(safe)))[0] - left * math.log(left)
    rate = 2 * cost - slope * distortion - mass * math.log(max(mass, _TINY)) + copying
    rate += 4 * error.relative * (2 + letters.problem.entropy + math.log1p(total) + slope * distortion) + 100 * (
        doubt - error.relative
    )
    share = max(1 - target / (distortion * (1 + error.relative) + doubt / slope), 0.0)
    rate = (1 - share) * max(rate, 0.0) + share * letters.problem.entropy
    with np.errstate(divide="ignore"):
        log_scaling = np.log(letters.unsorted(to_host(scaling)))
    copied = letters.unsorted(to_host(xp.where(weights > 0, share + (1 - share) * rest / safe, 1.0)))
    return Dual(lower, letters.unsorted(to_host(log_phi)), slope), RealisticChannel(
        rate, letters.problem.weights, log_scaling, slope, copied
    )
