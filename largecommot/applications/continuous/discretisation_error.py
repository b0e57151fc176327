"""Carry the bounds of a lattice over to the source that was spread onto it.

X is the source, T the node that it goes to, and Y the output. The encoder can draw T from X, so the lattice's channel
is one for X too, with no more information. Its distortion is found exactly. The other way, any channel for X is one for
T. See docs/methods/continuous.md.
"""

import math
from typing import NamedTuple

import numpy as np

from largecommot.applications.continuous.source import Spread
from largecommot.base.backend import to_host
from largecommot.base.device import Device
from largecommot.core.kernels.kernel import STARVED
from largecommot.core.solvers.driver import Driver
from largecommot.core.solvers.options import Options
from largecommot.core.solvers.solution import Solution
from largecommot.core.strategies.devices import choose_device, on_best_device
from largecommot.core.strategies.workspace import Workspace


class Carried(NamedTuple):
    """For the spread part of the source: `distortion` is achieved, and R(D) >= height - slope * D for every D."""

    distortion: float
    height: float


def inner_shares(spread: Spread) -> np.ndarray:
    """Return each cell's share of the mass times its mean of a (1 - a), where a is a value's place across it."""
    assert spread.inner is not None
    shares = spread.inner / np.diff(spread.axes[0])
    return shares.clip(0, np.minimum(spread.masses[:-1], spread.masses[1:])) / spread.masses.sum()


def absolute_margin(spread: Spread, slope: float) -> float:
    """Return the most by which E|X - Y| exceeds E|T - Y|.

    From a cell's left node to its right one, the odds of an output on the left fall by exp(2 slope h). So its
    probability falls by at most tanh(slope h / 2).
    """
    widths = np.diff(spread.axes[0])
    return 2 * float(inner_shares(spread) @ (widths * np.tanh(slope * widths / 2)))


def carried_absolute(spread: Spread, found: Solution) -> Carried:
    """Within a cell the distance to any node is linear. Only an output inside it gains, and only from its values."""
    widths = np.diff(spread.axes[0])
    weights = found.problem.weights
    slope = found.slope
    inner = inner_shares(spread)
    filled = np.flatnonzero(inner)
    height = found.lower + slope * found.distortion
    log_phi = np.maximum(found.log_phi[filled], found.log_phi[filled + 1]) - (weights @ found.log_phi - height)
    with np.errstate(over="ignore"):
        gains = 4 * np.expm1(slope * widths[filled] / 2) * np.exp(np.log(inner[filled]) + log_phi)
    # The triangle inequality does better beside a point mass.
    loss = min(math.log1p(gains.max(initial=0)), 2 * slope * float(inner @ widths))
    return Carried(min(found.distortion, found.problem.max_distortion) + absolute_margin(spread, slope), height - loss)


def carried_squared(spread: Spread, found: Solution, workspace: Workspace, options: Options) -> Carried:
    """With B the variance that spreading adds, E|X - Y|^2 = E|T - Y|^2 - B + 2 E[(T - X) . Y]."""
    added = spread.variance
    spacings = list(map(_spacing, spread.axes))
    rise = sum(_rise(found.slope, *spacing) for spacing in spacings)
    height = found.lower + found.slope * (found.distortion - added) - rise
    if found.slope == 0 and np.count_nonzero(found.marginal) == 1:
        return Carried(min(found.distortion, found.problem.max_distortion) - added, height)
    device = choose_device(workspace.problem, options.device)

    def on(place: Device) -> float:
        return _correlation(spread, found, Driver(workspace, options, place), spacings)

    correlation = on_best_device(device, options.device, on, lambda: workspace.release(device))
    return Carried(found.distortion - added + 2 * correlation / float(spread.masses.sum()), height)


def _spacing(nodes: np.ndarray) -> tuple[float, np.ndarray]:
    """Return the step, and the widths of the stretches that have no nodes."""
    widths = np.diff(nodes)
    step = float(widths.min())
    return step, widths[widths > step]


def _rise(slope: float, step: float, stretches: np.ndarray) -> float:
    """Return how far log c can be above its values on the nodes, along one axis.

    log c + slope * y^2 is convex. In a wide stretch with no letters, c has fallen by half before the far side counts.
    """
    spans = math.sqrt(slope) * np.append(stretches, step)
    with np.errstate(over="ignore"):
        far = np.exp(-np.square(np.maximum(spans - math.sqrt(math.log(2)), 0)))
        return float(np.minimum(spans**2 / 4, np.log1p(far)).max())


def _correlation(spread: Spread, found: Solution, driver: Driver, spacings: list[tuple[float, np.ndarray]]) -> float:
    """Return an upper bound on E[(T - X) . Y], which pays for the kernel's error and for the closed stretches."""
    scaled, unit = driver.scaled_for(found.distortion)
    _, rows, columns = driver.workspace.reduction
    kernel = scaled.kernel(found.slope / unit)
    marginal = found.marginal[columns]

    def product(values: np.ndarray) -> np.ndarray:
        return to_host(kernel.apply(scaled.device.upload(values)))

    partition = np.maximum(product(marginal), STARVED)
    doubts = np.minimum(3 * (kernel.error.relative + 1e-13 + kernel.error.shortfall / partition), 1)
    total = 0.0
    for axis, (step, stretches) in enumerate(spacings):
        pulls = spread.pulls[axis][rows]
        place = spread.closed_places(axis)
        length = float(place[-1])
        means = np.minimum(product(marginal * place[columns]) / partition, length)
        total += float(pulls @ means) + length * float(np.abs(pulls) @ doubts)
        if len(stretches):
            stretch = float(stretches.min())
            # What an output beyond a stretch adds: by Markov's inequality, or by the fall of the kernel.
            crossing = step * found.distortion / stretch
            if (spent := found.slope * stretch * stretch) > 0.5:
                crossing = min(crossing, stretch * math.exp(-spent) * float(np.abs(pulls) @ (1 / partition)))
            total += crossing
    return total
