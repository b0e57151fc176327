"""What it takes to put a source on equal cells, and the record of how that was done."""

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from largecommot.base.checks import finite_array, real_number, whole_number
from largecommot.base.errors import InputError
from largecommot.base.resources import require_memory
from largecommot.base.stored import stored
from largecommot.core.distortions.cells import on_cells
from largecommot.core.distortions.cloud import Cloud
from largecommot.core.distortions.differences import ItakuraSaito
from largecommot.core.distortions.geometry import Geometry
from largecommot.core.distortions.grid import grid_points
from largecommot.core.distortions.metrics import ErrorMetric, Metric

# Peak use of a solve, measured on lines and grids, with a margin.
BYTES_PER_CELL = 160
# The same for a cell that is only an output, among few letters.
BYTES_PER_OUTPUT = 64
# A stated limit on outputs="grid": eight times the 8-bit colours.
_MOST_WHOLE_OUTPUTS = 1 << 27
DEFAULT_CELLS = {1: 16_384, 2: 256, 3: 64}
# A stated limit on the grids that a solve picks. One of so many cells takes about 2 GB.
MOST_CELLS = 1 << 24


@stored("body")
class Body(NamedTuple):
    """This `share` of the samples lies from `low` to `high`, and all of them from `least` to `most`."""

    low: float
    high: float
    share: float
    least: float
    most: float


@stored("origin")
@dataclass(frozen=True)
class Origin:
    """How a discrete problem was made from a source. Cautions about the answer rest on it.

    cell_widths: one per axis; 0 where the source's own values were kept.
    samples: how many samples were counted, or None for a distribution or given weights.
    lost_mass: the probability outside the bounds.
    lost_spread: log of (standard deviation of the source / that of the part kept), summed over axes.
    bodies: for each column of samples that has far outliers, where the rest lie.
    merged_entropy: the entropy that the cells took from samples with few distinct values; inf for other sources.
    free_outputs: whether outputs lie between the letters too.
    letter_labels, output_labels: the caller's names for the rows and the columns, if there were any.
    pixels, peak: how many pixels a sample is, and the peak value of a PSNR, if it came from a picture.
    per_second: how many samples a second has, if it came from a sound.
    """

    name: str = ""
    cell_widths: tuple[float, ...] = ()
    samples: int | None = None
    lost_mass: float = 0.0
    lost_spread: float = 0.0
    bodies: tuple[Body, ...] = ()
    merged_entropy: float = math.inf
    free_outputs: bool = False
    letter_labels: tuple[Any, ...] | None = None
    output_labels: tuple[Any, ...] | None = None
    pixels: float | None = None
    peak: float | None = None
    per_second: float | None = None

    @property
    def media(self) -> dict[str, float]:
        """What tables and plots need in order to speak of a picture or a sound in its own units."""
        known = {"pixels": self.pixels, "peak": self.peak, "per_second": self.per_second}
        return {name: value for name, value in known.items() if value is not None}

    def advice_on_rate(self, rate: float, highest: float) -> str:
        """Say why a problem cannot use a rate above its highest, and what would help."""
        if highest == 0:
            return "The source is constant, so it needs no rate at all."
        if self.samples and rate > math.log(self.samples) and highest > math.log(self.samples) - 1:
            return f"{self.samples:,} samples cannot show more than the logarithm of their number. Use more samples."
        if self.samples and rate > math.log(self.samples):
            return f"That is more than {self.samples:,} samples can show, too. Ask for less."
        if any(self.cell_widths) and self.merged_entropy > rate - highest:
            return "Ask for less, or use more cells."
        return "That already gives the least distortion. Ask for less."


class Refinement(ABC):
    """What is kept of a source, so that its grid's cells can be split along each axis by any of the `factors`."""

    factors: list[int]

    @abstractmethod
    def tabulated(self, factor: int, origin: Origin) -> "Tabulation":
        """`origin` is that of the first grid."""

    @abstractmethod
    def identity(self) -> list[Any]:
        """Return what the finer grids know and the first one does not, for hashing."""


def finer_factors(counts: Sequence[int], most_cells: int, max_error: Any) -> list[int]:
    """Cells are halved, or under max_error cut in three, which keeps an odd number of them in each window."""
    powers = ((2 if max_error is None else 3) ** exponent for exponent in itertools.count(1))
    return list(itertools.takewhile(lambda factor: math.prod(counts) * factor ** len(counts) <= most_cells, powers))


class Tabulation(NamedTuple):
    """Weights on a grid of axes, or on the rows of `points`."""

    weights: np.ndarray
    axes: list[np.ndarray]
    origin: Origin
    points: np.ndarray | None = None
    refinement: Refinement | None = None


def require_cells(count: float) -> None:
    # A product of many lengths is an integer that no float holds.
    count = min(count, 1e300)
    require_memory(BYTES_PER_CELL * count, f"A problem with {count:.4g} cells", "Use fewer cells per axis.")


def checked_cells(cells: Any, dimensions: int) -> list[int]:
    if cells is None:
        cells = DEFAULT_CELLS.get(dimensions, max(2, int(DEFAULT_CELLS[3] ** (3 / dimensions))))
    counts = list(cells) if np.ndim(cells) == 1 else [cells] * dimensions
    if len(counts) != dimensions:
        raise InputError(f"cells has {len(counts)} entries for {dimensions} axes. Give one number, or one per axis.")
    counts = [whole_number("cells", count) for count in counts]
    require_cells(math.prod(map(float, counts)))
    return counts


def cells_under_max_error(span: float, max_error: Any, otherwise: int) -> int:
    """Return a line's default cells. Under max_error a solve's time grows with the cells that each window holds.

    A window of an odd number of cells is then as wide as the error allows, so the grid costs almost no rate.
    """
    window = 0.0 if max_error is None else 2 * real_number("max_error", max_error, least=0)
    if not 0 < window < math.inf or span <= 0:
        return otherwise
    per_window = 1 + 2 * max(16, math.ceil(256 * min(window / span, 1e6)))
    return math.ceil(min(span * per_window / window, otherwise))


def checked_bounds(bounds: Any, dimensions: int) -> np.ndarray:
    """Return shape (dimensions, 2)."""
    pairs = finite_array("bounds", bounds)
    if pairs.shape not in ((2,), (dimensions, 2)):
        raise InputError(f"bounds has shape {pairs.shape}. Give (low, high), or one such pair for each of the axes.")
    pairs = np.broadcast_to(pairs, (dimensions, 2))
    for low, high in pairs:
        if not low < high:
            raise InputError(f"bounds ({low:g}, {high:g}) hold nothing. Give low first, and below high.")
    return pairs


def cell_centres(low: float, high: float, count: int) -> np.ndarray:
    return low + (np.arange(count) + 0.5) * ((high - low) / count)


def with_outputs_between(axes: list[np.ndarray], metric: Metric) -> list[np.ndarray]:
    """Return each axis with its steps divided, as finely as a grid of about a million cells allows."""
    most = min(256 ** (1 / len(axes)) * 4 ** (len(axes) > 1), (2**20 / math.prod(map(len, axes))) ** (1 / len(axes)))
    # A power of two keeps the letters themselves among the outputs, exactly.
    parts = 1 << max(1, int(math.log2(max(most, 1))))
    shares = np.arange(parts) / parts

    def divided(axis: np.ndarray) -> np.ndarray:
        if isinstance(metric, ItakuraSaito) and axis[0] > 0:
            return axis[:-1, None] * (axis[1:] / axis[:-1])[:, None] ** shares
        return axis[:-1, None] + np.diff(axis)[:, None] * shares

    return [np.append(divided(axis).ravel(), axis[-1]) for axis in axes]


def whole_number_axes(table: Tabulation) -> list[np.ndarray]:
    """Return, for each coordinate, the whole numbers between the letters' extremes."""
    columns = table.axes if table.points is None else list(table.points.T)
    if any(table.origin.cell_widths) or not all((column == np.rint(column)).all() for column in columns):
        raise InputError(
            "outputs='grid' offers every whole number, and these letters are not whole numbers. Every cell is an "
            "output already: leave it out, or use outputs='free' for a finer grid."
        )
    count = math.prod(float(np.ptp(column)) + 1 for column in columns)
    if count > _MOST_WHOLE_OUTPUTS:
        raise InputError(
            f"outputs='grid' would offer {count:.3g} outputs, and the limit is {_MOST_WHOLE_OUTPUTS:,}. Use "
            "outputs='letters', or fewer levels for each column."
        )
    require_memory(BYTES_PER_OUTPUT * count, f"A problem with {count:.4g} outputs", "Use outputs='letters'.")
    return [np.arange(column.min(), column.max() + 1) for column in columns]


def onto_grid(points: Geometry, axes: list[np.ndarray]) -> Geometry:
    """Return the same letters, which lie on the axes, with every cell as an output."""
    x = points.source_points()
    metric = points.metric
    assert x is not None and metric is not None
    places = [np.searchsorted(axis, values) for axis, values in zip(axes, x.T, strict=True)]
    rows = np.ravel_multi_index(places, list(map(len, axes)))
    cells = on_cells(axes, metric, rows, slice(None)) if isinstance(metric, ErrorMetric) else None
    return cells or Cloud(x, grid_points(axes), metric)


def spread_ratio(whole_variance: float, weights: np.ndarray, values: np.ndarray) -> float:
    """Return the log of the factor by which cutting the source shrank its standard deviation."""
    kept = np.average((values - np.average(values, weights=weights)) ** 2, weights=weights)
    return 0.5 * math.log(whole_variance / kept) if kept > 0 and 0 < whole_variance < math.inf else 0.0
