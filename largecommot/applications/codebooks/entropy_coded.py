"""Entropy-constrained scalar quantisation: the least distortion whose entropy is within a budget.

With a Lagrange multiplier on entropy it is a shortest path (Muresan and Effros, 2002). These costs break the quadrangle
inequality, so cuts are tried only at some nodes, and a cell spans only so many of them. The result is the best found,
except on a few letters, where nothing is left out.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import entr

from largecommot.applications.codebooks.letters import Letters, Runs
from largecommot.base.progress import report_progress
from largecommot.base.search import Bracket

# Up to this many letters every cut is tried, at a cost of their number squared.
_ALL_NODES = 320
# A limit on time: the shortest path is a Python loop over the nodes.
_MOST_NODES = 6000
# Cuts tried within one step of the uniform quantiser. Empirical: test_codebooks.py holds the result to 0.03%.
_NODES_PER_STEP = 16
# A safeguard: chords close in on the budget within a few trials.
_MOST_MULTIPLIERS = 12
# Each makes the nodes four times finer, so four reach 1/4,000 of a step.
_MOST_REFINEMENTS = 4
# Nodes put across the four intervals around a cut, which divides each by four.
_CLOSER = 17
# The ways to reach one node that are always kept. More find better designs off the hull, slowly.
_LEAST_LABELS = 12
# The ways that are kept for all nodes together, which limits time and memory.
_ALL_LABELS = 30_000
# Where no cell has this much of the mass, the uniform quantiser is within a few hundredths of a decibel of the best.
_HIGH_RATE_MASS = 0.3
# Sums in another order may differ by this many nats.
_ROUNDING = 1e-13


class _Design(NamedTuple):
    distortion: float
    entropy: float
    cuts: np.ndarray


def best_partition_found(letters: Letters, rate: float, thorough: bool = True) -> np.ndarray:
    """Unless it is `thorough`, take the uniform quantiser or one on the first nodes' hull, far sooner."""
    count = len(letters)
    if letters.entropy(np.arange(count + 1)) <= rate + _ROUNDING:
        return np.arange(count + 1)
    if rate == 0:
        return np.array([0, count])
    step = _uniform_step(letters, rate)
    best = _design(letters, _lattice(letters, step))
    if not thorough and letters.masses(best.cuts).max() < _HIGH_RATE_MASS:
        return best.cuts
    multiplier = letters.power * best.distortion
    if count <= _ALL_NODES:
        return _Graph(letters, np.arange(count + 1), count, best).search(rate, multiplier)[0].cuts
    per_step = int(np.clip(_MOST_NODES // len(best.cuts), 1, max(_NODES_PER_STEP, _ALL_NODES // len(best.cuts))))
    nodes = np.union1d(_lattice(letters, step / per_step, step / 2), best.cuts)
    # At low rates a step is wider than the source, and only its quantiles give enough nodes.
    if len(nodes) < _ALL_NODES // 2:
        nodes = np.union1d(nodes, np.searchsorted(np.cumsum(letters.weights), np.linspace(0, 1, _ALL_NODES // 2)[:-1]))
    reach = len(nodes) if len(nodes) < 2 * _ALL_NODES else 4 * per_step
    if not thorough:
        return _Graph(letters, nodes, reach, best).on_the_hull(rate, multiplier)[0].cuts
    for _ in range(1 + _MOST_REFINEMENTS):
        best, nearest, multiplier = _Graph(letters, nodes, reach, best).search(rate, multiplier)
        # Look more closely around the cuts. Those of `best` may be off their places, only to use up the budget.
        at = np.searchsorted(nodes, nearest.cuts[1:-1])
        around = np.linspace(nodes[(at - 2).clip(min=0)], nodes[(at + 2).clip(max=len(nodes) - 1)], _CLOSER)
        finer = np.union1d(around.round().astype(np.int64), best.cuts)
        if len(finer) > _MOST_NODES or np.isin(finer, nodes).all():
            break
        nodes = finer
        reach = 2 * _CLOSER + 4
    return best.cuts


def _design(letters: Letters, cuts: np.ndarray) -> _Design:
    return _Design(letters.distortion(cuts), letters.entropy(cuts), cuts)


def _lattice(letters: Letters, step: float, shift: float | None = None) -> np.ndarray:
    """Return the cuts of equal steps. Without a `shift`, one cell is centred on the median."""
    cells = np.floor((letters.places - letters.places[letters.median] + (step / 2 if shift is None else shift)) / step)
    return np.concatenate([[0], np.flatnonzero(cells[1:] != cells[:-1]) + 1, [len(letters)]])


def _uniform_step(letters: Letters, rate: float) -> float:
    """Return the step of the finest uniform quantiser whose entropy is within the rate."""
    extent = float(np.ptp(letters.places))
    bracket: Bracket[None] = Bracket()
    bracket.record(max(float(np.diff(letters.places).min()) / 2, extent * 1e-200), -1)
    bracket.record(3 * extent, 1)
    while bracket.high > 1.0001 * bracket.low:
        fits = letters.entropy(_lattice(letters, bracket.middle)) <= rate
        bracket.record(bracket.middle, 1 if fits else -1)
    return bracket.high


class _Graph:
    """Entry [j, k] of `distortions` and `entropies` is for the cell from node j - reach + k to node j."""

    def __init__(self, letters: Letters, nodes: np.ndarray, reach: int, incumbent: _Design) -> None:
        self.letters = letters
        self.nodes = nodes
        self.incumbent = incumbent
        self.reach = min(reach, len(nodes) - 1)
        runs = Runs(letters, incumbent.distortion)
        starts = np.arange(len(nodes))[:, None] + np.arange(-self.reach, 0)
        first = nodes[starts.clip(min=0)]
        last = nodes[:, None]
        self.distortions = np.where(starts < 0, np.inf, runs.cost(first, last).clip(min=0))
        self.entropies = entr((runs.mass[last] - runs.mass[first]).clip(0, 1))

    def _cheapest(self, multiplier: float) -> tuple[_Design, np.ndarray]:
        """Return the path with the least distortion plus `multiplier` times entropy, and that total up to each node."""
        costs = self.distortions + multiplier * self.entropies
        reach = self.reach
        totals = np.zeros(reach + len(self.nodes))
        previous = [0]
        for node in range(1, len(self.nodes)):
            through = totals[node : node + reach] + costs[node]
            chosen = int(through.argmin())
            totals[reach + node] = through[chosen]
            previous.append(node - reach + chosen)
        path = [len(self.nodes) - 1]
        while path[-1]:
            path.append(previous[path[-1]])
        report_progress()
        return _design(self.letters, self.nodes[path[::-1]]), totals[reach:]

    def search(self, rate: float, multiplier: float) -> tuple[_Design, _Design, float]:
        """Return the best design found, the one on the hull nearest to the budget, and the last multiplier."""
        best, nearest, multiplier, totals = self.on_the_hull(rate, multiplier)
        return self._off_the_hull(rate, multiplier, totals, best), nearest, multiplier

    def on_the_hull(self, rate: float, multiplier: float) -> tuple[_Design, _Design, float, np.ndarray]:
        """As `search`, among the designs that a multiplier selects, and last the totals of `_cheapest`."""
        best = self.incumbent
        bracket: Bracket[_Design] = Bracket()
        step_size = 1.0
        for attempt in range(_MOST_MULTIPLIERS):
            design, totals = self._cheapest(multiplier)
            room = rate + _ROUNDING - design.entropy
            if room > 0 and design.distortion < best.distortion:
                best = design
            settled = bracket.below and bracket.above and room in (bracket.below.value, bracket.above.value)
            bracket.record(multiplier, room, design)
            if settled or attempt == _MOST_MULTIPLIERS - 1:
                break
            if bracket.below and bracket.above:
                fine = bracket.below.outcome
                coarse = bracket.above.outcome
                multiplier = max((coarse.distortion - fine.distortion) / (fine.entropy - coarse.entropy), 0.0)
            else:
                miss = math.copysign(max(abs(room), 1e-3), -room)
                multiplier *= math.exp(np.clip(step_size * self.letters.power * miss, -5, 5))
                step_size *= 3
        nearest = min(filter(None, (bracket.below, bracket.above)), key=lambda trial: abs(trial.value)).outcome
        return best, nearest, multiplier, totals

    def _off_the_hull(self, rate: float, multiplier: float, totals: np.ndarray, best: _Design) -> _Design:
        """No multiplier selects a design above the convex hull. Follow backwards all paths that could still win."""
        count = len(self.nodes)
        width = max(_LEAST_LABELS, _ALL_LABELS // count)
        # For each node, the ways on from it: their distortion and entropy, and the node and way that come next.
        distortions = np.full((count, width), np.inf)
        entropies = np.zeros((count, width))
        following = np.zeros((count, width), dtype=np.int64)
        kept = np.zeros(count, dtype=np.int64)
        distortions[-1, 0] = 0.0
        kept[-1] = 1
        cheapest_on = np.where(np.arange(count) == count - 1, 0.0, np.inf)
        ceiling = best.distortion * (1 + 1e-12) + multiplier * rate
        for node in range(count - 2, -1, -1):
            stops = np.arange(node + 1, min(node + self.reach, count - 1) + 1)
            cells = stops, node + self.reach - stops
            distortion = self.distortions[cells]
            entropy = self.entropies[cells]
            room = ceiling - totals[node]
            hopeful = np.flatnonzero(distortion + multiplier * entropy + cheapest_on[stops] <= room)
            if not len(hopeful):
                continue
            stops = stops[hopeful]
            ways = int(kept[stops].max())
            distortion = (distortions[stops, :ways] + distortion[hopeful, None]).ravel()
            entropy = (entropies[stops, :ways] + entropy[hopeful, None]).ravel()
            total = distortion + multiplier * entropy
            alive = np.flatnonzero((total <= room) & (entropy <= rate + _ROUNDING))
            if not len(alive):
                continue
            alive = alive[np.argsort(entropy[alive])]
            alive = alive[distortion[alive] <= np.minimum.accumulate(distortion[alive])]
            if len(alive) > width and node:
                alive = alive[_spread(entropy[alive], total[alive], width)]
            alive = alive[-width:]
            kept[node] = len(alive)
            cheapest_on[node] = total[alive].min()
            distortions[node, : len(alive)] = distortion[alive]
            entropies[node, : len(alive)] = entropy[alive]
            following[node, : len(alive)] = stops[alive // ways] * width + alive % ways
        for way in np.argsort(distortions[0, : kept[0]]):
            path = [0]
            while path[-1] < count - 1:
                node, way = divmod(int(following[path[-1], way]), width)
                path.append(node)
            design = _design(self.letters, self.nodes[path])
            if design.entropy <= rate + _ROUNDING:
                return design if design.distortion < best.distortion else best
        return best


def _spread(entropies: np.ndarray, totals: np.ndarray, count: int) -> np.ndarray:
    """Of ways in order of entropy, return the cheapest in each of `count` equal ranges."""
    ranges = ((entropies - entropies[0]) / (entropies[-1] - entropies[0] or 1) * (count - 0.5)).astype(np.int64)
    order = np.lexsort((totals, ranges))
    return order[np.flatnonzero(np.diff(ranges, prepend=-1))]
