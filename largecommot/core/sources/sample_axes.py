"""The letters of one column of samples, and the letter that each sample counts for."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from largecommot.base.resources import require_memory
from largecommot.base.stored import stored
from largecommot.cluster.tallies import Tally, pass_key, stacked
from largecommot.core.sources.discretise import Body, cell_centres
from largecommot.core.sources.sample_blocks import SampleBlocks, Samples

# Outliers are far if they stretch the range to this many times the body's. A plane then leaves the body 5 cells.
_FAR = 50
# A sample this many bodies out is an outlier. No Gaussian or Laplacian sample is.
_FENCE = 3


class Axis(ABC):
    """`width` is that of a cell, or 0 where the letters are the samples' own values."""

    letters: np.ndarray
    width: float = 0.0

    @abstractmethod
    def places(self, values: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def pass_key(self) -> tuple[str, dict[str, Any]]:
        """Return the fixed words by which a checkpoint knows the counts on this axis."""

    def split(self, factor: int) -> "Axis":
        """Return the axis whose cells were each cut into so many."""
        return self


class OwnValues(Axis):
    def __init__(self, letters: np.ndarray) -> None:
        self.letters = letters

    def places(self, values: np.ndarray) -> np.ndarray:
        if self.letters[-1] - self.letters[0] == len(self.letters) - 1:
            return (values - self.letters[0]).astype(np.int64)
        return np.searchsorted(self.letters, values)

    def pass_key(self) -> tuple[str, dict[str, Any]]:
        return "OwnValues", {"letters": self.letters}


@stored("equal-cells")
class EqualCells(Axis):
    def __init__(self, low: float, high: float, count: int) -> None:
        count = count if high > low else 1
        self.letters = cell_centres(low, high, count)
        self.edges = np.linspace(low, high, count + 1)
        self.low = low
        self.high = high
        self.width = float(high - low) / count

    def places(self, values: np.ndarray) -> np.ndarray:
        count = len(self.letters)
        place = ((values - self.low) * (count / ((self.high - self.low) or 1))).astype(np.int64).clip(max=count - 1)
        # Rounding can put a sample that lies on an edge in the wrong cell. NumPy's histogram makes the same repair.
        place -= values < self.edges[place]
        place += (values >= self.edges[place + 1]) & (place < count - 1)
        return place

    def pass_key(self) -> tuple[str, dict[str, Any]]:
        ends = {"low": self.low, "high": self.high}
        return "EqualCells", {"letters": self.letters, "edges": self.edges, **ends, "width": self.width}

    def split(self, factor: int) -> "EqualCells":
        return EqualCells(self.low, self.high, len(self.letters) * factor)


@stored("log-cells")
class LogCells(Axis):
    """Cells that are equal in log x. Their `width` is in log x too."""

    def __init__(self, low: float, high: float, count: int) -> None:
        self.cells = EqualCells(math.log(low), math.log(high), count)
        self.letters = np.exp(self.cells.letters)
        self.width = self.cells.width

    def places(self, values: np.ndarray) -> np.ndarray:
        return self.cells.places(np.log(values).clip(self.cells.low, self.cells.high))

    def pass_key(self) -> tuple[str, dict[str, Any]]:
        return "LogCells", {"cells": self.cells, "letters": self.letters, "width": self.width}

    def split(self, factor: int) -> "LogCells":
        return LogCells(math.exp(self.cells.low), math.exp(self.cells.high), len(self.letters) * factor)


@stored("cells-and-outliers")
class CellsAndOutliers(Axis):
    """The cells that the column would have without its outliers, and a letter for each of those, as finely."""

    def __init__(self, cells: EqualCells, outliers: np.ndarray, spare: int) -> None:
        self.cells = cells
        self.outliers = outliers
        self.spare = spare
        self.width = cells.width
        own = np.union1d(cells.letters, self._rounded(outliers))
        # At low rates one output serves several clusters, so the gaps get some too, closer together near the body.
        middle = (cells.low + cells.high) / 2
        extent = (cells.high - cells.low) or cells.width or 1.0
        reach = np.geomspace(extent, max(own[-1] - own[0], extent), spare)
        between = np.concatenate([middle - reach, middle + reach, np.linspace(own[0], own[-1], spare)])
        between = between[(between > own[0]) & (between < own[-1]) & (np.abs(between - middle) >= extent)]
        self.letters = np.union1d(own, between)
        self._first = int(np.searchsorted(self.letters, cells.letters[0]))

    def pass_key(self) -> tuple[str, dict[str, Any]]:
        entries = {"cells": self.cells, "width": self.width, "letters": self.letters, "_first": self._first}
        return "CellsAndOutliers", entries

    def split(self, factor: int) -> "CellsAndOutliers":
        return CellsAndOutliers(self.cells.split(factor), self.outliers, self.spare * factor)

    def _rounded(self, values: np.ndarray) -> np.ndarray:
        if not self.width:
            return values
        centres = self.cells.low + (np.floor((values - self.cells.low) / self.width) + 0.5) * self.width
        return np.where(np.abs(values - self.cells.low) < 2.0**40 * self.width, centres, values)

    def places(self, values: np.ndarray) -> np.ndarray:
        inside = values.clip(self.cells.low, self.cells.high)
        place = self._first + self.cells.places(inside)
        outside = np.flatnonzero(inside != values)
        place[outside] = np.searchsorted(self.letters, self._rounded(values[outside]))
        return place


def cells_of(values: np.ndarray, axes: list[Axis]) -> np.ndarray:
    """Return the number of each sample's cell, in C order."""
    places = [axis.places(column) for axis, column in zip(axes, values.T, strict=True)]
    return places[0] if len(axes) == 1 else np.ravel_multi_index(places, [len(axis.letters) for axis in axes])


def distinct_values(samples: Samples, column: int, low: float = math.inf, high: float = -math.inf) -> np.ndarray:
    """Return the column's distinct values, apart from those from `low` to `high`."""
    return samples.reduce("listing", partial(_distinct_in, column, low, high), _united)["values"]


@pass_key("_distinct_in")
def _distinct_in(column: int, low: float, high: float, blocks: SampleBlocks) -> Tally:
    found = {"values": np.empty(0)}
    pending = []
    for values, _ in blocks:
        own = values[:, column]
        pending.append({"values": np.unique(own[(own < low) | (own > high)])})
        if sum(len(each["values"]) for each in pending) > len(found["values"]) + 1e6:
            found = _united([found, *pending])
            pending = []
    return _united([found, *pending])


def _united(tallies: Sequence[Tally]) -> Tally:
    require_memory(3 * sum(each["values"].nbytes for each in tallies), "Listing the distinct values", "Give cells.")
    return {"values": np.unique(stacked(tallies)["values"])}


def body_of(samples: Samples, column: int) -> Body | None:
    """Return the middle 98% of a column that has far outliers. A value counts once: a fill value can be common."""
    values, shares = samples.subsample
    own = values[:, column]
    distinct = np.unique(own[shares > 0])
    if len(distinct) < 3:
        return None
    trimmed = max(1, len(distinct) // 100)
    low = distinct[trimmed]
    high = distinct[-1 - trimmed]
    if low == high:
        low, high = min(distinct[:2], distinct[1:], key=np.ptp)
    least = samples.lows[column]
    most = samples.highs[column]
    if most - least <= _FAR * (high - low):
        return None
    return Body(*map(float, (low, high, shares @ ((own >= low) & (own <= high)), least, most)))


def fence(samples: Samples, column: int, body: Body) -> tuple[float, float]:
    """Return the range of the samples that are no outliers."""
    ends = samples.reduce("fencing", partial(_fence_in, column, body), stacked)["ends"]
    return ends.min(), ends.max()


@pass_key("_fence_in")
def _fence_in(column: int, body: Body, blocks: SampleBlocks) -> Tally:
    reach = _FENCE * (body.high - body.low)
    low = body.low
    high = body.high
    for values, _ in blocks:
        own = values[:, column]
        near = (own >= body.low - reach) & (own <= body.high + reach)
        low = own.min(initial=low, where=near)
        high = own.max(initial=high, where=near)
    return {"ends": np.array([low, high])}
