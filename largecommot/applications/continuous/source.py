"""A source in pieces, and its spread onto a lattice.

A lattice covers the heavier pieces. Each value there goes at random to a corner of its cell, with the odds that keep
its mean. The other pieces are the tails, which a plain quantiser sends. See docs/methods/continuous.md.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np

from largecommot.base.backend import entropy
from largecommot.core.distortions.geometry import Geometry
from largecommot.core.distortions.grid import Grid
from largecommot.core.distortions.line import Line
from largecommot.core.distortions.metrics import NamedMetric
from largecommot.core.distortions.pairs import ascending, expand_ranges, sorting_order

# A source is followed into its tails until this much mass is left. That costs less than the rounding of the bounds.
UNSEEN = 1e-15
# The nats that name any cell of any width, anywhere in float64's range.
_ANY_FLOAT = 1420.0


@dataclass(frozen=True)
class Spread:
    """A lattice, and for each node t its share of the mass and, along each axis, of E[t - X]. Both are in C order.

    inner: on a line, each cell's mass times its width times its mean of a (1 - a), for the place a across it.
    """

    axes: Sequence[np.ndarray]
    masses: np.ndarray
    pulls: list[np.ndarray]
    inner: np.ndarray | None = None

    @classmethod
    def on_line(cls, nodes: np.ndarray, masses: np.ndarray, inner: np.ndarray) -> "Spread":
        """`inner` has an entry for each node, and is about the cell to its right."""
        return cls([nodes], masses, [-np.diff(inner, prepend=0)], inner[:-1])

    def closed_places(self, axis: int) -> np.ndarray:
        """Return each node's coordinate from 0, with the empty stretches closed. That keeps the digits of sums."""
        nodes = self.axes[axis]
        places = np.arange(len(nodes)) * float(np.diff(nodes).min())
        along = [-1 if own == axis else 1 for own in range(len(self.axes))]
        return np.broadcast_to(places.reshape(along), [len(each) for each in self.axes]).ravel()

    @cached_property
    def variance(self) -> float:
        """The variance that spreading adds."""
        added = sum(float(pulls @ self.closed_places(axis)) for axis, pulls in enumerate(self.pulls))
        return added / float(self.masses.sum())


class NodeRuns(NamedTuple):
    """The stretches of one axis that have nodes. `first` is in steps from 0, or with no step is the nodes."""

    step: float
    first: np.ndarray
    counts: np.ndarray

    @property
    def size(self) -> float:
        return float(self.counts.sum())

    def nodes(self) -> np.ndarray:
        if not self.step:
            return self.first
        counts = self.counts.astype(np.int64)
        if len(counts) == 1:
            nodes = (self.first[0] + np.arange(counts[0])) * self.step
        else:
            nodes = (np.repeat(self.first, counts) + expand_ranges(0 * counts, counts)) * self.step
        # Far from zero, neighbouring nodes can be the same float.
        if ascending(nodes, strictly=True):
            return nodes
        return np.unique(np.append(nodes, np.nextafter(nodes[-1], math.inf)))


class Source(ABC):
    """Piece i has the probability `masses[i]`, and lies in the box from `lows[i]` to `highs[i]`.

    The pieces are in order of `lows[:, 0]`. `beyond` is the probability that is in none of them.
    """

    kind: ClassVar[str]
    masses: np.ndarray
    lows: np.ndarray
    highs: np.ndarray
    beyond: float

    @property
    def axis_count(self) -> int:
        return self.lows.shape[1]

    @abstractmethod
    def spread(self, kept: int, axes: Sequence[np.ndarray]) -> Spread:
        """Spread the `kept` foremost pieces onto a lattice that covers them."""

    @abstractmethod
    def centre(self, power: int) -> tuple[np.ndarray, float]:
        """Return the one best output under error to this power, and its mean distortion, which may be inf."""

    @abstractmethod
    def content(self) -> dict[str, Any]:
        """Return the arguments that make the source again."""

    def identity(self) -> list[Any]:
        return list(self.content().values())

    def differential_entropy(self) -> float | None:
        """Return None if there is no density."""
        return None

    def blur(self, kept: int) -> float:
        """Return a bound on the mean squared distance between these pieces and the part of the source they describe."""
        return 0.0

    def widest_steps(self) -> np.ndarray:
        """Return the largest step along each axis for which `spread` is accurate."""
        return np.full(self.axis_count, np.inf)

    def geometry(self, axes: Sequence[np.ndarray], metric: NamedMetric) -> Geometry:
        """Return a lattice in the source's own coordinates."""
        return lattice_geometry(axes, metric)

    def _priorities(self) -> np.ndarray:
        """The pieces with the least priority are the first to be left to the quantiser."""
        return self.masses

    @cached_property
    def _order(self) -> np.ndarray:
        return np.argsort(-self._priorities(), kind="stable")

    def chosen(self, kept: int) -> np.ndarray | slice:
        return slice(None) if kept == len(self.masses) else np.sort(self._order[:kept])

    @cached_property
    def scale(self) -> float:
        """About the width of the source's body."""
        middles = self.lows / 2 + self.highs / 2
        quartiles = np.quantile(middles, [0.25, 0.75], axis=0, weights=self.masses, method="inverted_cdf")
        body = np.ptp(quartiles, axis=0).max()
        return float(body or np.max(self.highs[self._order[0]] - self.lows[self._order[0]]) or np.ptp(middles) or 1)

    def _costs(self, pieces: np.ndarray, step: float) -> np.ndarray:
        """Return what it costs to name each piece, and then a cell of this width within it."""
        masses = self.masses[pieces]
        cells = np.log(self.highs[pieces] - self.lows[pieces] + step) - math.log(step)
        return masses * (cells.sum(axis=1) - np.log(masses))

    @property
    def beyond_cost(self) -> float:
        return self.beyond * self.axis_count * _ANY_FLOAT + entropy(np.array([self.beyond]))

    def tail_cost(self, kept: int, step: float) -> float:
        """Return the nats that a quantiser with this step spends on all but the `kept` foremost pieces."""
        tail = self._order[kept:] if kept < len(self.masses) else np.arange(0)
        # Every other value must say that it is not in the tails.
        flag = -math.log1p(-min(self.masses[tail].sum() + self.beyond, 1 - 1e-16)) if kept else 0.0
        return float(self._costs(tail, step).sum()) + self.beyond_cost + flag

    def fewest_pieces(self, step: float, cost: float) -> int:
        """Return how many pieces must be kept for the tails to cost no more than this."""
        # A piece costs more than its mass, so the heavy ones need no look.
        if self.masses.min() > cost:
            return len(self.masses)
        lightest = self._order[:0:-1]
        lightest = lightest[: np.searchsorted(np.cumsum(self.masses[lightest]), min(cost, 0.1))]
        costs = np.cumsum(self._costs(lightest, step) + self.masses[lightest])
        return len(self.masses) - int(np.searchsorted(costs, cost - min(self.beyond_cost, cost / 2)))

    def runs(self, kept: int, axis: int, step: float, gap: float = math.inf) -> NodeRuns:
        """Return nodes at most about a step apart around the pieces. Empty stretches wider than `gap` get none."""
        chosen = self.chosen(kept)
        lows = self.lows[chosen, axis]
        highs = self.highs[chosen, axis]
        reach = max(-lows.min(), highs.max())
        # Cells that hold a density must all be equally wide, however far from zero they are.
        step = _exact_step(max(step, 4 * math.ulp(reach) * bool((highs > lows).any())), reach)
        if gap == math.inf:
            starts = lows.min(keepdims=True)
            ends = highs.max(keepdims=True)
        else:
            order = sorting_order(lows)
            lows = lows[order]
            reached = np.maximum.accumulate(highs[order])
            breaks = np.flatnonzero(lows[1:] - reached[:-1] > gap + 3 * step)
            starts = lows[np.append(0, breaks + 1)]
            ends = reached[np.append(breaks, -1)]
        first = np.floor(starts / step)
        return NodeRuns(step, first, np.floor(ends / step) - first + 2)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_order"}


def _exact_step(step: float, reach: float) -> float:
    """Round down to so few binary digits that every multiple up to `reach` is exact."""
    fraction, exponent = math.frexp(max(step, reach * 1e-200))
    digits = 4 if reach < step * 2.0**44 else 1
    return math.ldexp(math.floor(fraction * 2**digits), exponent - digits)


def lattice_geometry(axes: Sequence[np.ndarray], metric: NamedMetric) -> Geometry:
    lines = [Line.in_order(nodes, nodes, metric) for nodes in axes]
    return lines[0] if len(lines) == 1 else Grid(lines)
