"""Samples in blocks of float64, so that a mapped file of any type is never copied whole."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np

from largecommot.base.checks import coordinates
from largecommot.base.errors import InputError
from largecommot.cluster.tallies import Merge, Tally
from largecommot.core.distortions.pairs import row_blocks

# Half a megabyte of float64, so that a block stays in the processor's cache.
_BLOCK_ENTRIES = 1 << 16
# So many samples leave a thousand beyond each quantile that is asked for.
SUBSAMPLE = 100_000

_Block = tuple[np.ndarray, np.ndarray | None]


class SampleBlocks:
    """Yields the samples (n,) or (n, k) that lie within `limits` (k, 2), with their weights."""

    def __init__(self, samples: np.ndarray, weights: np.ndarray | None, limits: np.ndarray | None) -> None:
        self.samples = samples
        self.weights = weights
        self.limits = limits
        self.dimensions = math.prod(samples.shape[1:])

    def __iter__(self) -> Iterator[_Block]:
        return (self._inside(*block) for block in self._blocks())

    def _blocks(self) -> Iterator[_Block]:
        for rows in row_blocks(len(self.samples), self.dimensions, _BLOCK_ENTRIES) if len(self.samples) else ():
            values = coordinates("samples", self.samples[rows], rows.start)
            yield values, None if self.weights is None else self.weights[rows]

    def _inside(self, values: np.ndarray, shares: np.ndarray | None) -> _Block:
        if self.limits is None:
            return values, shares
        inside = ((values >= self.limits[:, 0]) & (values <= self.limits[:, 1])).all(axis=1)
        return values[inside], None if shares is None else shares[inside]

    def measured(self) -> Tally:
        """Return the first pass's tally. Each array has one row, so that those of chunks can be stacked."""
        count = 0
        whole = True
        ends = np.outer([np.inf, -np.inf], np.ones(self.dimensions))
        everything = _Moments(self.dimensions)
        kept = _Moments(self.dimensions)
        for values, shares in self._blocks():
            if self.limits is not None:
                everything.add(values, shares)
                values, shares = self._inside(values, shares)
                if not len(values):
                    continue
                kept.add(values, shares)
            count += len(values)
            ends[0] = np.minimum(ends[0], values.min(axis=0))
            ends[1] = np.maximum(ends[1], values.max(axis=0))
            whole = whole and bool((values == np.rint(values)).all())
        extent = [self.samples.min(), self.samples.max()] if len(self.samples) > count == 0 else [np.inf, -np.inf]
        found = {"given": len(self.samples), "count": count, "whole": whole, "ends": ends, "extent": extent}
        found |= {"everything": everything.summary(), "kept": kept.summary()}
        return {name: np.array([value], float) for name, value in found.items()}

    def every(self, step: int, seen: int = 0) -> np.ndarray:
        """Return the samples whose rank, after `seen` others, is a multiple of `step`, and last their weights."""
        parts = [np.empty((0, self.dimensions + 1))]
        for block, own in self:
            taken = slice(-seen % step, None, step)
            parts.append(np.c_[block[taken], np.ones(len(block[taken])) if own is None else own[taken]])
            seen += len(block)
        return np.concatenate(parts)


class _Moments:
    """Weighted sums about the first value seen, which keeps the digits of data that sit far from zero."""

    def __init__(self, dimensions: int) -> None:
        self.origin: np.ndarray | None = None
        self.sums = np.zeros((3, dimensions))

    def add(self, values: np.ndarray, weights: np.ndarray | None) -> None:
        self.origin = values[0] if self.origin is None else self.origin
        shares = np.ones(len(values)) if weights is None else weights
        offsets = values - self.origin
        self.sums += [shares @ offsets**power for power in range(3)]

    def summary(self) -> np.ndarray:
        """Return rows of the mass, the mean and the variance."""
        mass, first, second = self.sums
        if self.origin is None or not mass[0]:
            return np.zeros_like(self.sums)
        return np.array([mass, self.origin + first / mass, second / mass - (first / mass) ** 2])


def _pooled_variance(summaries: np.ndarray) -> np.ndarray:
    masses, means, variances = summaries.swapaxes(0, 1)
    mean = np.average(means, axis=0, weights=masses)
    return np.average(variances + (means - mean) ** 2, axis=0, weights=masses)


class Samples(ABC):
    """What one pass has measured of the samples within the limits, and the way to make further passes.

    given, count: how many samples there are, and how many lie within the limits.
    lost_mass, lost_spread: as in `Origin`.
    """

    def __init__(self, measured: Tally) -> None:
        self.given = int(measured["given"].sum())
        self.count = int(measured["count"].sum())
        self.whole = bool(measured["whole"].all())
        self.lows = measured["ends"][:, 0].min(axis=0)
        self.highs = measured["ends"][:, 1].max(axis=0)
        self.dimensions = len(self.lows)
        self.lost_mass = 0.0
        self.lost_spread = 0.0
        if self.count < self.given:
            everything = measured["everything"]
            kept = measured["kept"]
            if not kept[:, 0, 0].sum() > 0:
                extent = f"{measured['extent'][:, 0].min():g} to {measured['extent'][:, 1].max():g}"
                raise InputError(f"No sample lies within the bounds. The data run from {extent}.")
            self.lost_mass = max(float(1 - kept[:, 0, 0].sum() / everything[:, 0, 0].sum()), 0.0)
            ratios = zip(_pooled_variance(everything), _pooled_variance(kept), strict=True)
            self.lost_spread = sum(0.5 * math.log(before / after) for before, after in ratios if min(before, after) > 0)

    @abstractmethod
    def reduce(self, label: str, work: Callable[[SampleBlocks], Tally], merge: Merge) -> Tally:
        """Make a pass, and return its tally."""

    @abstractmethod
    def _every(self, step: int) -> np.ndarray:
        """As `SampleBlocks.every`."""

    @cached_property
    def subsample(self) -> tuple[np.ndarray, np.ndarray]:
        """Every so many of the samples, 100,000 to 200,000 of them if there are as many, and weights that sum to 1."""
        table = self._every(max(1, self.count // SUBSAMPLE))
        shares = table[:, -1]
        return table[:, :-1], shares / shares.sum() if shares.any() else np.full(len(shares), 1 / len(shares))


class HeldSamples(Samples):
    """Samples in memory, or in a mapped file."""

    def __init__(self, blocks: SampleBlocks) -> None:
        super().__init__(blocks.measured())
        self._blocks = blocks

    def reduce(self, label: str, work: Callable[[SampleBlocks], Tally], merge: Merge) -> Tally:
        return work(self._blocks)

    def kept(self) -> np.ndarray:
        """Return a copy of the samples, with their weights as a last column."""
        return self._blocks.every(1)

    def _every(self, step: int) -> np.ndarray:
        blocks = self._blocks
        if self.count < self.given:
            return blocks.every(step)
        weights = None if blocks.weights is None else blocks.weights[::step]
        return SampleBlocks(blocks.samples[::step], weights, None).every(1)
