"""The code of a tiling at one water level, from its histograms.

A class is not sent, or is sent from one Gaussian codebook, or from a mixture of a few, whose variance each coefficient
or each band of a tile chooses for itself. Whichever costs least is taken, with the cost of describing it. A few steps
of expectation-maximisation fit the mixtures. They need not converge: any mixture gives a code.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from largecommot.applications.fields.codes import Outcome, gaussian_cost, gaussian_error, regret
from largecommot.applications.fields.tiles import ACTIVITIES, BINS, BINS_PER_ACTIVITY, energy_bins
from largecommot.cluster.tallies import Tally

_KINDS = ("single", "banded")
# Tuned on the benchmark suite `fields`, as are the next three.
_COMPONENTS = 3
_STEPS = 3
# Tiles whose mean energy is below this share of the water level are not told apart.
_QUIET = 0.25
# Nor are energies below this share of it.
_FAINT = 0.5
# A variance is one of a ladder that rises from the water level, with so many rungs in an octave.
_RUNGS = 4
# Dirichlet's weight for each activity after its neighbours.
_PRIOR = 0.25


class _Rows(NamedTuple):
    """Bins in order of their classes, which begin at `starts`."""

    starts: np.ndarray
    items: np.ndarray
    counts: np.ndarray
    energies: np.ndarray

    def total(self, values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(values, self.starts, axis=-1)


class _Mixture(NamedTuple):
    """Each class's cost and error. For each bin, the variances (components, bins) and the odds of choosing them."""

    cost: np.ndarray
    error: np.ndarray
    variances: np.ndarray
    odds: np.ndarray


class Choices(NamedTuple):
    """The variances (components, rows) among which the items of each row of a histogram choose, and their odds.

    A row whose class is coded by the other kind of item has the variances 0.
    """

    variances: np.ndarray
    odds: np.ndarray


class TiledCode:
    """`tally` has the histograms of one tiling, by "level/kind". Their rows are joined in the order of `levels`."""

    def __init__(self, tally: Tally) -> None:
        self.levels = sorted({name.partition("/")[0] for name in tally})
        self.activities = [tally.get(f"{level}/activities") for level in self.levels]
        self.tables = {}
        for kind in _KINDS:
            parts = [tally[f"{level}/{kind}"] for level in self.levels]
            level = np.repeat(np.arange(len(parts)), list(map(len, parts)))
            keys, *sums = np.concatenate(parts).T
            band, rest = np.divmod(keys.astype(np.int64), ACTIVITIES * BINS)
            self.tables[kind] = band * len(parts) + level, *np.divmod(rest, BINS), sums
        self.energy = float(sums[2].sum())

    def outcome(self, noise: float) -> Outcome:
        return self.designed(noise)[0]

    def designed(self, noise: float) -> tuple[Outcome, Callable[[str], Choices]]:
        """Return the outcome, and a function that gives the choices of either kind of item."""
        faint, quiet = energy_bins(np.array([_FAINT, _QUIET]) * noise)
        floor = max(int(quiet) // BINS_PER_ACTIVITY, 1)
        variance_nats = math.log(_RUNGS * math.log2(max(self.energy / noise, 2)) + 2)
        mixtures = {}
        places = {}
        for kind, (band, activity, own, sums) in self.tables.items():
            classes = band * ACTIVITIES + np.where(activity > 0, np.maximum(activity, floor), 0)
            keys, bins = np.unique(classes * BINS + np.maximum(own, faint), return_inverse=True)
            names, starts, owners = np.unique(keys // BINS, return_index=True, return_inverse=True)
            rows = _Rows(starts, *(np.bincount(bins, column) for column in sums))
            mixtures[kind] = _mixture(rows, noise, variance_nats)
            places[kind] = bins, owners
        energies = rows.total(rows.energies)
        counts = rows.total(rows.counts)
        variances = _on_ladder(energies / counts, noise)
        single = gaussian_cost(counts, energies, variances, noise) + variance_nats
        options = [(mixture.cost, mixture.error) for mixture in mixtures.values()]
        options += [(single, gaussian_error(counts, energies, variances, noise)), (energies / (2 * noise), energies)]
        costs, errors = np.swapaxes(options, 0, 1)
        choice = costs.argmin(axis=0)
        cost = costs.min(axis=0).sum() + _adaptive_nats(np.bincount(choice, minlength=len(options))[None])
        cost += sum(_activity_nats(table, floor) for table in self.activities if table is not None)

        def choices(kind: str) -> Choices:
            bins, owners = places[kind]
            unmixed = np.choose(choice, [0, 0, variances, noise])
            own = np.where(choice[owners] == _KINDS.index(kind), mixtures[kind].variances, unmixed[owners])
            return Choices(own[:, bins], mixtures[kind].odds[:, bins])

        return Outcome.of_cost(cost, errors[choice, np.arange(len(names))].sum(), noise), choices


def _on_ladder(variances: np.ndarray, noise: float) -> np.ndarray:
    return noise * 2 ** (np.rint(_RUNGS * np.log2(np.maximum(variances / noise, 1))) / _RUNGS)


def _mixture(rows: _Rows, noise: float, variance_nats: float) -> _Mixture:
    """All the items of a bin choose among the variances with the same odds."""
    items = rows.total(rows.items)
    means = rows.total(rows.energies) / rows.total(rows.counts)
    tops = np.maximum.reduceat(rows.energies / rows.counts, rows.starts)
    variances = np.geomspace(np.maximum(means / 4, noise), np.maximum(np.sqrt(means * tops), 4 * noise), _COMPONENTS)
    weights = np.full(variances.shape, 1 / _COMPONENTS)
    lengths = np.diff(rows.starts, append=len(rows.items))
    count = rows.counts / rows.items
    energy = rows.energies / rows.items
    for step in range(_STEPS + 1):
        if step == _STEPS:
            variances = _on_ladder(variances, noise)
        spread, prior = (np.repeat(each, lengths, axis=1) for each in (variances, np.log(weights)))
        costs = gaussian_cost(count, energy, spread, noise) - prior
        least = costs.min(axis=0)
        odds = np.exp(np.maximum(least - costs, -200))
        sums = odds.sum(axis=0)
        odds /= sums
        if step < _STEPS:
            weights = rows.total(odds * rows.items) / items
            variances = np.maximum(rows.total(odds * rows.energies) / rows.total(odds * rows.counts), noise)
    cost = rows.total(rows.items * (least - np.log(sums))) + regret(items, _COMPONENTS) + _COMPONENTS * variance_nats
    error = rows.total((odds * gaussian_error(rows.counts, rows.energies, spread, noise)).sum(axis=0))
    return _Mixture(cost, error, spread, odds)


def _adaptive_nats(counts: np.ndarray) -> float:
    """Return the length of an adaptive arithmetic code, for counts (contexts, symbols)."""
    prior = _PRIOR * counts.shape[1]
    return float(
        (gammaln(counts.sum(axis=1) + prior) - gammaln(prior)).sum()
        - (gammaln(counts + _PRIOR) - gammaln(_PRIOR)).sum()
    )


def _activity_nats(table: np.ndarray, floor: int) -> float:
    """Each activity is coded after the sum of two neighbours'. Their range is sent first."""
    left, other, own = np.maximum(np.unravel_index(table[:, 0].astype(np.intp), (ACTIVITIES,) * 3), floor)
    counts = np.zeros((2 * ACTIVITIES, np.ptp(own) + 1))
    np.add.at(counts, (left + other, own - own.min()), table[:, 1])
    return _adaptive_nats(counts) + 2 * math.log(ACTIVITIES)
