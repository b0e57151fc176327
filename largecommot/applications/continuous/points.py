"""A source of point masses: raw samples, or a discrete distribution."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from largecommot.applications.continuous.source import Source, Spread
from largecommot.base.stored import stored

# No sample of those that fit in memory weighs less than this.
_SAMPLE_MASS = 1e-9


@stored("points")
class Points(Source):
    """The points (n, k) are distinct and sorted. Their `variance` is known better where some were left out."""

    kind = "points"

    def __init__(self, points: np.ndarray, masses: np.ndarray, beyond: float = 0.0, variance: float = math.nan) -> None:
        self.lows = points
        self.highs = points
        self.masses = masses
        self.beyond = beyond
        self.variance = variance

    def content(self) -> dict[str, Any]:
        return {"points": self.lows, "masses": self.masses, "beyond": self.beyond, "variance": self.variance}

    def centre(self, power: int) -> tuple[np.ndarray, float]:
        median = self.lows[np.searchsorted(np.cumsum(self.masses), self.masses.sum() / 2)]
        offsets = self.lows - median
        shift = self.masses @ offsets if power == 2 else 0.0
        seen = float(self.masses @ (np.abs(offsets - shift) ** power).sum(axis=1))
        return median + shift, whole_moment(seen, self.variance if power == 2 else math.nan, self.beyond < 1e-13)

    def fewest_pieces(self, step: float, cost: float) -> int:
        # The tolerance could pay for only a handful of samples, and finding those takes longer than keeping them.
        return len(self.masses) if self.masses.min() > _SAMPLE_MASS else super().fewest_pieces(step, cost)

    def spread(self, kept: int, axes: Sequence[np.ndarray]) -> Spread:
        chosen = self.chosen(kept)
        lengths = [len(nodes) for nodes in axes]
        size = math.prod(lengths)
        if len(axes) == 1:
            return _on_line(axes[0], self.lows[chosen, 0], self.masses[chosen])
        sides = [_neighbours(nodes, self.lows[chosen, axis]) for axis, nodes in enumerate(axes)]
        masses = np.zeros(size)
        pulls = [np.zeros(size) for _ in axes]
        for corner in itertools.product(*sides):
            places, odds, distances = zip(*corner, strict=True)
            nodes = np.ravel_multi_index(places, lengths)
            shares = math.prod(odds, start=self.masses[chosen])
            masses += np.bincount(nodes, shares, size)
            for pull, distance in zip(pulls, distances, strict=True):
                pull += np.bincount(nodes, shares * distance, size)
        return Spread(axes, masses, pulls)


def _on_line(nodes: np.ndarray, values: np.ndarray, masses: np.ndarray) -> Spread:
    """The values are sorted, so each cell's are a run. For millions of samples that is several times quicker."""
    counts = np.diff(np.searchsorted(values, nodes), append=len(values))
    cells = np.flatnonzero(counts)
    starts = (np.cumsum(counts) - counts)[cells]
    offsets = values - np.repeat(nodes, counts)
    weighted = masses * offsets
    sums = np.zeros((3, len(nodes)))
    sums[:, cells] = [np.add.reduceat(terms, starts) for terms in (masses, weighted, weighted * offsets)]
    total, first, second = sums
    widths = np.diff(nodes, append=np.inf)
    onward = first / widths
    spread = (total - onward).clip(min=0)
    spread[1:] += onward[:-1]
    return Spread.on_line(nodes, spread, first - second / widths)


def _neighbours(nodes: np.ndarray, values: np.ndarray) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Return for the node on either side of each value: its number, its odds, and the node less the value."""
    left = np.searchsorted(nodes, values, side="right") - 1
    right = np.minimum(left + 1, len(nodes) - 1)
    back = nodes[left] - values
    ahead = nodes[right] - values
    onward = np.divide(back, back - ahead, out=np.zeros(len(values)), where=back < 0)
    return [(left, 1 - onward, back), (right, onward, ahead)]


def whole_moment(seen: float, stated: float, settled: bool) -> float:
    """Return a moment of which the pieces hold `seen`. SciPy's own value is NaN or wrong for some distributions."""
    if stated >= seen * (1 - 1e-6):
        return stated if stated > seen * (1 - 1e-9) else seen
    return seen if settled else math.inf
