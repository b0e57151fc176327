"""The best fixed-rate scalar quantiser, by dynamic programming.

A partition of the line is a shortest path with one edge for each cell, and the edges' costs obey the quadrangle
inequality. The least distortion is then convex in the number of cells, so a Lagrange multiplier on that number selects
it (Aggarwal, Schieber and Tokuyama, 1994). Each trial multiplier takes about linear time.
"""

import math
from typing import NamedTuple

import numpy as np

from largecommot.applications.codebooks.letters import Letters, Runs
from largecommot.base.progress import report_progress

# A table of this many costs is quicker to fill than to search. Empirical: see the benchmark suite `codebooks`.
_SMALL_TABLE = 8192
# Every so many stops are searched first, to fence in the others. Empirical: see the benchmark suite `codebooks`.
_STRIDE = 8


class _Path(NamedTuple):
    cuts: np.ndarray
    distortion: float
    multiplier: float

    @property
    def cells(self) -> int:
        return len(self.cuts) - 1


def best_partition(letters: Letters, levels: int) -> np.ndarray:
    count = len(letters)
    if levels >= count or levels == 1:
        return np.arange(count + 1) if levels > 1 else np.array([0, count])
    whole = np.array([0, count])
    few = _Path(whole, letters.distortion(whole), math.inf)
    many = _Path(np.arange(count + 1), 0.0, 0.0)
    multiplier = letters.power * letters.distortion(_companded(letters, levels)) / levels
    step_size = 1.0
    on_chord = False
    while multiplier > 0:
        cuts = _cheapest(Runs(letters, multiplier), count, multiplier)
        path = _Path(cuts, letters.distortion(cuts), multiplier)
        report_progress()
        if path.cells == levels:
            return cuts
        is_new = few.cells < path.cells < many.cells
        if on_chord and not is_new:
            break
        if few.cells <= path.cells < levels:
            few = path
        elif levels < path.cells <= many.cells:
            many = path
        bracketed = few.multiplier < math.inf and many.multiplier > 0
        on_chord = (bracketed and not is_new) or step_size > 1e4
        if on_chord:
            multiplier = (few.distortion - many.distortion) / (many.cells - few.cells)
        elif bracketed:
            share = math.log(levels / few.cells) / math.log(many.cells / few.cells)
            multiplier = few.multiplier ** (1 - share) * many.multiplier**share
        else:
            # At high rates the distortion falls as the number of cells to the power.
            factor = math.exp(min(max(step_size * (letters.power + 1) * math.log(path.cells / levels), -7), 7))
            multiplier = min(multiplier * factor, few.distortion / (levels - few.cells))
            step_size = 1.5 * step_size
    return _spliced(few.cuts, many.cuts, levels)


def _companded(letters: Letters, levels: int) -> np.ndarray:
    """Return a fair partition into at most `levels` cells, with the density of points of Panter and Dite."""
    exponent = 1 / (letters.power + 1)
    shares = letters.weights**exponent * np.gradient(letters.places) ** (1 - exponent)
    for _ in range(30):
        # No letter can use more than one level, however far out it lies.
        shares = np.minimum(shares, shares.sum() / levels)
    running = np.cumsum(shares)
    inner = np.searchsorted(running - shares / 2, running[-1] * np.arange(1, levels) / levels)
    return np.unique([0, *inner, len(letters)])


def _cheapest(runs: Runs, count: int, multiplier: float) -> np.ndarray:
    """Return the partition with the least distortion plus `multiplier` for each cell (after Wilber, 1988)."""
    totals = np.zeros(count + 1)
    previous = np.zeros(count + 1, dtype=np.int64)
    done = 0
    ahead = 16
    while done < count:
        stops = np.arange(done + 1, min(done + ahead, count) + 1)
        best, previous[stops] = _best_starts(runs, totals, low=int(previous[done]), high=done, stops=stops)
        totals[stops] = best + multiplier
        # The best start never moves back. So if no new start helps one stop, none helps the stops before it.
        last = int(stops[-1])
        while last > done + 1:
            starts = stops[: last - done - 1]
            if (totals[starts] + runs.cost(starts, last)).min() + multiplier >= totals[last]:
                break
            last = done + max(1, 3 * (last - done) // 4)
        done = last
        ahead = max(1, int(0.9 * (last - previous[last])))
    cuts = [count]
    while cuts[-1]:
        cuts.append(previous[cuts[-1]])
    return np.array(cuts[::-1])


def _best_starts(
    runs: Runs, totals: np.ndarray, low: int, high: int, stops: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return, for each stop, the least total through a start from `low` to `high`, and that start."""
    if (high - low + 1) * len(stops) <= _SMALL_TABLE or len(stops) <= 2:
        table = runs.cost(np.arange(low, high + 1), stops[:, None])
        table += totals[low : high + 1]
        chosen = table.argmin(axis=1)
        return table[np.arange(len(stops)), chosen], low + chosen
    # The best starts of every few stops fence in those of the stops between them.
    fences = _best_starts(runs, totals, low, high, np.append(stops[:-1:_STRIDE], stops[-1]))[1]
    fences = np.maximum.accumulate(np.append(fences, fences[-1]))
    group = np.arange(len(stops)) // _STRIDE
    sizes = fences[group + 1] - fences[group] + 1
    offsets = np.cumsum(sizes) - sizes
    starts = np.arange(sizes.sum()) + np.repeat(fences[group] - offsets, sizes)
    values = totals[starts] + runs.cost(starts, np.repeat(stops, sizes))
    least = np.minimum.reduceat(values, offsets)
    hits = np.flatnonzero(values == np.repeat(least, sizes))
    return least, starts[hits[np.searchsorted(hits, offsets)]]


def _spliced(few: np.ndarray, many: np.ndarray, levels: int) -> np.ndarray:
    """Two partitions are best at one multiplier. Cross from one to the other where a cell lies within a cell."""
    shift = levels - (len(few) - 1)
    cell = int(np.argmax(many[shift + 1 : shift + len(few)] <= few[1:]))
    return np.concatenate([many[: cell + shift + 1], few[cell + 1 :]])
