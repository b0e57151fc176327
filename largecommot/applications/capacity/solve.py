"""The capacity of a discrete memoryless channel, by column generation over its inputs.

The best input is usually sparse. An interior-point method finds it on an active set of inputs, one product with the
whole channel gives every input's reduced cost, and those that gain join the set. The two bounds are those of Blahut
(1972) and Arimoto (1972), and cover every input. See docs/methods/family.md.
"""

import itertools
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.special import entr, rel_entr

from largecommot.applications.capacity.newton import CapacityPath
from largecommot.applications.capacity.plots import draw_inputs
from largecommot.base.backend import EPSILON, to_host
from largecommot.base.bounds import audited_bounds, stop_status
from largecommot.base.checks import finite_array, first_index, real_number
from largecommot.base.device import Device
from largecommot.base.errors import InputError
from largecommot.base.labels import kept_labels, labelled, matched
from largecommot.base.matrices import nonnegative_matrix
from largecommot.base.progress import report_progress
from largecommot.base.tables import in_unit, nats_per, outcome_columns
from largecommot.base.threads import serial_blas
from largecommot.core.certificate.audit import require_agreement, sampled_places
from largecommot.core.solvers.bounded import Bounded, delivered
from largecommot.core.solvers.options import DEFAULT_TOL, Options
from largecommot.core.strategies.devices import device_for_pairs, on_best_device

# Rows saved with 6 digits, or in float32, sum to 1 no better than this.
_ROUNDED = 1e-5
# The size of the first active set. Empirical: see the benchmark suite `capacity`.
_FIRST_INPUTS = 64
# A safeguard: a solve usually takes tens of steps.
_MOST_STEPS = 2000
# An interior-point method that has not converged by then is stuck, and needs other inputs.
_STEPS_PER_ROUND = 80


@dataclass(frozen=True, eq=False, repr=False)
class Capacity(Bounded, format="capacity-point"):
    """The capacity of a channel, with ``lower <= C <= upper`` in nats for each use.

    Attributes
    ----------
    lower, upper, tol, status, iterations
        As in `Solution`.
    input : ndarray
        The distribution that achieves `lower` within the budget, and `mean_cost` is what it spends.
    output : ndarray
        The distribution that proves `upper`.
    slope : float
        The Lagrange multiplier of the budget, which is about dC/d(budget).
    labels : tuple or None
        The caller's labels for the inputs.
    """

    input: np.ndarray
    output: np.ndarray
    slope: float
    mean_cost: float
    labels: tuple[Any, ...] | None = None

    @property
    def capacity(self) -> float:
        """`lower`: a rate that is achieved."""
        return self.lower

    def _columns(self, unit: str, per_coordinate: bool) -> dict[str, Any]:
        table = in_unit(unit, capacity=[self.lower], lower=[self.lower], upper=[self.upper])
        if self.slope or self.mean_cost:
            table |= in_unit(unit, slope=[self.slope]) | {"mean_cost": [self.mean_cost]}
        return table | outcome_columns([self.status], [self.reason])

    def _draw(self, ax: Any, unit: str, per_coordinate: bool) -> None:
        draw_inputs(ax, {f"{self.lower / nats_per(unit):.4f} {unit}": self.input}, self.labels, "The best input")


class NoisyChannel(NamedTuple):
    """Rows that sum to 1, and their costs."""

    rows: Any
    cost: np.ndarray | None
    labels: tuple[Any, ...] | None

    @classmethod
    def checked(cls, channel: Any, cost: Any) -> "NoisyChannel":
        matrix = labelled("channel", channel)
        given = matched(
            name="cost", given=labelled("cost", cost), axis=0, other_name="channel", other=matrix, other_axis=0
        )
        rows = nonnegative_matrix("channel", matrix.values)
        sums, columns = (np.ravel(rows.sum(axis=axis)) for axis in (1, 0))
        # An empty row is an input that cannot be sent.
        wrong = (np.abs(sums - 1) > _ROUNDED) & (sums > 0)
        if wrong.any() or not sums.any():
            turned = columns.any() and ((np.abs(columns - 1) <= _ROUNDED) | (columns == 0)).all()
            remedy = (
                "Its columns do: rows must be inputs, so transpose it." if turned else "Divide each row by its sum."
            )
            raise InputError(f"channel row {first_index(wrong)} sums to {sums[wrong.argmax()]:.9g}, not to 1. {remedy}")
        if sparse.issparse(rows):
            rows.data /= np.repeat(sums, np.diff(rows.indptr))
        else:
            rows /= np.where(sums > 0, sums, 1)[:, None]
        costs = None if cost is None else finite_array("cost", given.values)
        if costs is not None and costs.shape != sums.shape:
            raise InputError(
                f"cost has shape {costs.shape}, and the channel has {len(sums)} inputs. Give one for each."
            )
        return cls(rows, costs, kept_labels((matrix, 0), (given, 0)))

    @property
    def usable(self) -> np.ndarray:
        return np.flatnonzero(np.ravel(self.rows.sum(axis=1)))

    def checked_budget(self, budget: Any) -> float:
        if (self.cost is None) != (budget is None):
            raise InputError("Give both cost and budget, or neither.")
        if self.cost is None:
            return math.inf
        least = float(self.cost[self.usable].min())
        given = real_number("budget", budget)
        if given < least - 4 * EPSILON * abs(least):
            raise InputError(f"The budget {given:g} is below the least cost, {least:g}. Raise it to at least that.")
        return max(given, least)


def capacity(
    channel: Any,
    *,
    cost: ArrayLike | None = None,
    budget: float | None = None,
    tol: float | None = None,
    max_iter: int | None = None,
    device: str = "auto",
    strict: bool = True,
) -> Capacity:
    """Compute the capacity of a discrete memoryless channel, with bounds.

    Maximises I(X; Y) over input distributions p, subject to ``p @ cost <= budget``.

    Parameters
    ----------
    channel : array_like or sparse array, shape (inputs, outputs)
        Row x is the distribution of the output when x is sent. A row of zeros is an input that cannot be sent.
    cost : array_like, shape (inputs,), optional
        The cost of each input.
    budget : float, optional
        The most that the mean cost may be.
    tol, max_iter, device, strict
        As in `solve`. The default `tol` is 1e-6 nats. Newton's steps run on the CPU, and the passes over a dense
        channel on the device.

    Returns
    -------
    Capacity
        ``lower <= C <= upper``, in nats.

    Examples
    --------
    >>> import largecommot as lc
    >>> round(lc.capacity([[0.9, 0.1], [0.1, 0.9]]).capacity, 4)
    0.3681
    """
    options = Options("auto", tol, max_iter, device)
    checked = NoisyChannel.checked(channel, cost)
    return delivered(solve_capacity(checked, checked.checked_budget(budget), options), strict)


def solve_capacity(channel: NoisyChannel, budget: float, options: Options) -> Capacity:
    allowed = channel.usable
    count = channel.rows.shape[0]
    overrun = np.full(len(allowed), -1.0)
    if channel.cost is not None and budget < channel.cost[allowed].max():
        overrun = channel.cost[allowed] - budget
        if overrun.min() == 0:
            allowed = allowed[overrun == 0]
            overrun = np.full(np.count_nonzero(overrun == 0), -1.0)
    rows = channel.rows if len(allowed) == count else channel.rows[allowed]
    unit = float(np.abs(overrun).max())
    # Each pass is a single product, so a GPU pays only for a very large matrix.
    device = device_for_pairs(0 if sparse.issparse(rows) else rows.size / 10, options.device)
    with serial_blas(rows.size < 1e6):
        search = on_best_device(
            device, options.device, lambda place: _InputSearch(rows, overrun / unit, options, place).run()
        )
    best = np.zeros(count)
    best[allowed] = search.input
    spent = 0.0 if channel.cost is None else float(best @ channel.cost)
    # At the least cost no multiplier is high enough to stand for the budget.
    slope = math.inf if len(allowed) < len(channel.usable) else search.multiplier / unit
    bounds = audited_bounds(
        search.lower,
        search.upper,
        tol=search.tol,
        otherwise=stop_status(search.exhausted),
        leeway=16 * EPSILON * search.multiplier,
    )
    return Capacity(
        **bounds._asdict(),
        tol=search.tol,
        iterations=search.iterations,
        input=best,
        output=search.output,
        slope=slope,
        mean_cost=spent,
        labels=channel.labels,
    )


class _InputSearch:
    """It keeps the best bounds so far. `overrun` is each input's cost less the budget, or -1 without one."""

    def __init__(self, rows: Any, overrun: np.ndarray, options: Options, device: Device) -> None:
        self.rows = rows
        self.overrun = overrun
        self.count = rows.shape[0]
        self.tol = options.tol or DEFAULT_TOL
        self.most = options.max_iter or _MOST_STEPS
        self.iterations = 0
        if sparse.issparse(rows):
            self.entropies = np.add.reduceat(entr(rows.data), rows.indptr[:-1])
            self._times = lambda values: rows @ values
        else:
            self.entropies = entr(rows).sum(axis=1)
            resident = device.upload(rows)
            self._times = lambda values: to_host(resident @ device.upload(values))
        self.everywhere = np.full(self.count, 1 / self.count) @ rows
        self.lower = 0.0
        self.upper = math.inf
        self.multiplier = 0.0
        self.output = self.everywhere
        self.input = 1.0 * (np.arange(self.count) == overrun.argmin())

    @property
    def done(self) -> bool:
        return self.upper - self.lower <= self.tol

    @property
    def exhausted(self) -> bool:
        return self.iterations >= self.most

    def run(self) -> "_InputSearch":
        stride = 1 if sparse.issparse(self.rows) else math.ceil(self.count / _FIRST_INPUTS)
        active = np.union1d(np.arange(0, self.count, stride), [self.count - 1, self.overrun.argmin()])
        share = np.full(len(active), 1 / len(active))
        failures = 0
        while failures < 4:
            gap = self.upper - self.lower
            share, gains = self._round(active, share, min(gap, 1.0))
            wanted = np.setdiff1d(np.flatnonzero(gains > self.tol / 3), active)
            if self.done or self.exhausted or not len(wanted):
                break
            failures = failures + 1 if not self.upper - self.lower < gap else 0
            # Neighbours tend to be alike, so the peaks come first, and then an even choice of the rest.
            padded = np.pad(gains, 1, constant_values=-np.inf)
            room = max(_FIRST_INPUTS // 2, int((share > 1e-5 / len(share)).sum()) // 2)
            peaks = wanted[gains[wanted] >= np.maximum(padded[wanted], padded[wanted + 2])]
            added = np.union1d(peaks[np.argsort(-gains[peaks])[:room]], wanted[:: math.ceil(len(wanted) / room)])
            kept = (
                (gains[active] > -max(gains.max(), 1e-3))
                | (share > 1e-4 / len(share))
                | (active == self.overrun.argmin())
                | bool(failures)
            )
            active = np.append(active[kept], added)
            share = np.append(share[kept], np.zeros(len(added)))
            share = 0.9 * share / share.sum() + 0.1 / len(share)
        return self

    def _round(self, active: np.ndarray, share: np.ndarray, barrier: float) -> tuple[np.ndarray, np.ndarray]:
        """Solve on an active set. Return its input, and how much each input of all would gain."""
        whole = len(active) == self.count and bool((np.diff(active) == 1).all())
        rows = self.rows if whole else self.rows[active]
        overrun = self.overrun[active]
        cheapest = self.overrun.min()
        tax = 0.0
        # Costly inputs start the lighter, as they are on the barrier's path, until the budget is kept with room.
        while overrun @ (start := share / (1 + tax * (overrun - cheapest))) > cheapest / 4 * start.sum():
            tax = 2 * tax + 1
        share = start / start.sum()
        path = CapacityPath(rows, entropies=self.entropies[active], overrun=overrun, start=share, barrier=barrier)
        for step in itertools.chain([0], path.steps()):
            self.iterations += step > 0
            report_progress(self.iterations, self.upper - self.lower)
            last = self.exhausted or step >= _STEPS_PER_ROUND or path.gap <= 1e-4 * self.tol
            if path.gap <= self.tol or last or self.iterations == 0:
                gains = self._certify(active, rows, path.input, path.multiplier)
                if self.done or last or gains[active].max() <= max(self.tol / 2, 0.1 * gains.max()):
                    return path.input, gains
        return path.input, self._certify(active, rows, path.input, path.multiplier)

    def _certify(self, active: np.ndarray, rows: Any, share: np.ndarray, multiplier: float) -> np.ndarray:
        """I(p) <= C <= max over x of KL(W_x, q) - s (cost_x - budget), for any q and any multiplier s >= 0."""
        share = share / share.sum()
        overrun = self.overrun[active]
        if (spent := float(overrun @ share)) > 0:
            share = _towards_cheapest(share, overrun, min(spent / (spent - overrun.min()) + 4 * EPSILON, 1))
        reached = share @ rows
        information = max(float(entr(reached).sum() - share @ self.entropies[active]), 0.0)
        # Outputs that the active set never reaches would make the bound infinite.
        mixed = 1e-3 * min(self.tol, 1)
        output = np.maximum((1 - mixed) * reached + mixed * self.everywhere, 5e-324)
        divergences = -self._times(np.log(output)) - self.entropies
        self._audit(divergences, output)
        mean_divergence = share @ divergences[active] - rel_entr(reached, output).sum()
        require_agreement("figures of the mutual information", information, mean_divergence)
        multiplier = multiplier if self.overrun.max() > 0 else 0.0
        gains = divergences - multiplier * self.overrun
        if information > self.lower:
            self.lower = information
            self.input = np.bincount(active, share, self.count)
        if gains.max() < self.upper:
            self.upper = float(gains.max())
            self.output = output
            self.multiplier = multiplier
        return gains - information

    def _audit(self, divergences: np.ndarray, output: np.ndarray) -> None:
        """Recompute KL(W_x, q) on the host for a few inputs x."""
        inputs = np.append(sampled_places(*self.rows.shape), divergences.argmax())
        rows = self.rows[inputs].toarray() if sparse.issparse(self.rows) else self.rows[inputs]
        require_agreement("divergences of the channel's rows", divergences[inputs], rel_entr(rows, output).sum(axis=1))


def _towards_cheapest(share: np.ndarray, overrun: np.ndarray, portion: float) -> np.ndarray:
    return (1 - portion) * share + portion * (np.arange(len(share)) == overrun.argmin())
