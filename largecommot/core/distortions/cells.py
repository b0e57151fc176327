"""Letters and outputs that are cells of one product of axes, under a function of the error.

Where the axes are evenly spaced, the distortion is one table of offsets. Only the cells in use need be letters: the
colours of a photograph fill under 1% of their cube.
"""

import math
from collections.abc import Sequence
from functools import cached_property, reduce
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from largecommot.base.backend import EPSILON
from largecommot.base.resources import fits_in_memory, require_memory
from largecommot.base.stored import stored
from largecommot.core.distortions.cloud import Cloud
from largecommot.core.distortions.differences import Difference, DifferenceMetric
from largecommot.core.distortions.geometry import Geometry, Reduction
from largecommot.core.distortions.grid import grid_points, outer_sum
from largecommot.core.distortions.line import Line
from largecommot.core.distortions.matrices import DenseMatrix
from largecommot.core.distortions.metrics import ErrorMetric, NamedMetric
from largecommot.core.distortions.pairs import ascending, csr_from_counts, row_blocks, weighted_rows

Chosen = np.ndarray | slice

# A product of axes with more cells than this is not worth laying under scattered points. It holds all 8-bit colours.
MOST_CELLS = 1 << 25
# Nor is one that has more cells than this share of the pairs, unless the points fill much of it.
_CELLS_PER_PAIR = 1 / 16
# An axis counts as even if no cell is further than this share of a step from its place.
_UNEVENNESS = 1e-5
# Up to this many cells, all the distortions along an axis are listed to find its best output.
_SHORT_AXIS = 1024
# The most cells on which the mean distortion of every output is found by one FFT, in about 500 MB.
_TRANSFORMED_CELLS = 1 << 21
# What that FFT takes for each offset between two cells, with temporaries.
_BYTES_PER_OFFSET = 48


@stored("spacing")
class Spacing(NamedTuple):
    """An axis's mean `step`, and how far any error along it can be from a whole number of steps."""

    step: float
    slack: float

    @classmethod
    def of(cls, places: np.ndarray) -> "Spacing":
        step = float(places[-1] - places[0]) / max(len(places) - 1, 1)
        misses = places - places[0] - step * np.arange(len(places))
        whole = not misses.any() and step % 1 == 0 and places[0] % 1 == 0
        rounding = 0.0 if whole else 2 * EPSILON * float(places[-1] - places[0])
        return cls(step, float(np.ptp(misses)) + rounding)

    @property
    def even(self) -> bool:
        return self.slack <= _UNEVENNESS * self.step


@stored("cells")
class Cells(Geometry):
    """`rows` and `columns` number the letters and the outputs among the cells, in C order.

    The axes ascend. Every letter is an output, and no error costs less than none: `on_cells` makes sure of that.
    Where the metric only stands for a listed distortion, it may be off by the share `inexact`. See `toeplitz`.
    """

    metric: ErrorMetric

    def __init__(
        self,
        axes: Sequence[np.ndarray],
        metric: ErrorMetric,
        rows: Chosen = slice(None),
        columns: Chosen = slice(None),
        *,
        inexact: float = 0.0,
    ) -> None:
        self.inexact = inexact
        self.axes = tuple(axes)
        self.metric = metric
        self.rows = rows
        self.columns = columns
        self.lengths = tuple(map(len, axes))
        self.size = math.prod(self.lengths)

    @property
    def shape(self) -> tuple[int, int]:
        return self._count(self.rows), self._count(self.columns)

    def _count(self, cells: Chosen) -> int:
        return self.size if isinstance(cells, slice) else len(cells)

    @property
    def dimensions(self) -> int:
        return len(self.axes)

    def source_points(self, rows: Chosen = slice(None)) -> np.ndarray:
        return grid_points(self.axes, rows if isinstance(self.rows, slice) else self.rows[rows])

    def reproduction_points(self, columns: Chosen = slice(None)) -> np.ndarray:
        return grid_points(self.axes, columns if isinstance(self.columns, slice) else self.columns[columns])

    def select(self, rows: Chosen, columns: Chosen) -> Cloud:
        return Cloud(self.source_points(rows), self.reproduction_points(columns), self.metric)

    @cached_property
    def places(self) -> list[np.ndarray]:
        """The axes in the coordinates whose differences are the errors."""
        return [self.metric.warped(axis) for axis in self.axes]

    @property
    def extents(self) -> np.ndarray:
        """The largest error along each axis."""
        return np.array([places[-1] - places[0] for places in self.places])

    def block(self, rows: Chosen) -> np.ndarray:
        if not isinstance(self.columns, slice):
            return self.select(rows, slice(None)).block(slice(None))
        letters = self.metric.warped(self.source_points(rows))
        _, *outputs = np.ix_(np.zeros(1), *self.places)
        errors = [own.reshape(-1, *[1] * self.dimensions) - axis for own, axis in zip(letters.T, outputs, strict=True)]
        return self.metric.of_errors(errors).reshape(len(letters), -1)

    def along_axis(self, axis: int) -> np.ndarray:
        """Return the distortions between the cells of one axis, where the other coordinates agree."""
        errors = self.places[axis][:, None] - self.places[axis]
        return self.metric.of_errors([errors if own == axis else np.zeros((1, 1)) for own in range(self.dimensions)])

    @cached_property
    def spacings(self) -> list[Spacing]:
        return [Spacing.of(places) for places in self.places]

    @property
    def even(self) -> bool:
        return all(spacing.even for spacing in self.spacings)

    @cached_property
    def floor(self) -> float:
        """The distortion of no error."""
        return float(self.metric.of_errors(list(np.zeros((self.dimensions, 1))))[0])

    def errors(self, reach: Sequence[int]) -> list[np.ndarray]:
        """Return the errors of an even grid, up to so many cells either way along each axis."""
        steps = (spacing.step for spacing in self.spacings)
        return [step * np.arange(-cells, cells + 1) for step, cells in zip(steps, reach, strict=True)]

    def table(self, errors: Sequence[np.ndarray]) -> np.ndarray:
        """Return the excess distortion of each combination of these errors."""
        require_memory(32 * math.prod(map(len, errors)), "The table of distortions", "Use fewer cells per axis.")
        table = self.metric.of_errors([part.copy() for part in np.ix_(*errors)])
        return table - self.floor if self.floor else table

    @cached_property
    def profiles(self) -> list[np.ndarray]:
        """For each axis of an even grid, and each offset along it, a lower bound on the excess of such errors."""
        if isinstance(self.metric, Difference):
            return self._survey[0]
        errors = self.errors([length - 1 for length in self.lengths])
        axes = range(self.dimensions)
        none = np.zeros(1)
        return [
            self.metric.least([np.abs(errors[own]) if axis == own else none.copy() for axis in axes]) for own in axes
        ]

    @cached_property
    def _survey(self) -> tuple[list[np.ndarray], bool]:
        """One pass over a user's function: its profiles, and whether it is a sum over the axes."""
        errors = self.errors([length - 1 for length in self.lengths])
        axes = range(self.dimensions)
        alone = [self.table([errors[own] if axis == own else np.zeros(1) for axis in axes]) for own in axes]
        is_sum = self.floor == 0
        profiles = [np.full(len(part), np.inf) for part in errors]
        for slab in row_blocks(len(errors[0]), math.prod(map(len, errors[1:]))):
            table = self.table([errors[0][slab], *errors[1:]])
            is_sum = is_sum and np.allclose(table, sum(alone[1:], alone[0][slab]), rtol=4 * EPSILON, atol=0)
            for own, profile in enumerate([profiles[0][slab], *profiles[1:]]):
                np.minimum(profile, table.min(axis=tuple(axis for axis in axes if axis != own)), out=profile)
        return profiles, is_sum

    @property
    def separable(self) -> bool:
        """Whether the distortion is a sum over several axes. The table shows that if it has every error exactly."""
        if self.dimensions == 1 or not isinstance(self.metric, Difference):
            return self.dimensions > 1 and self.metric.separable
        return not any(spacing.slack for spacing in self.spacings) and self._survey[1]

    def reach(self, allowance: float) -> list[int]:
        """Return how many cells apart a pair can be, along each axis of an even grid, with so much excess."""
        # Offsets that are just forbidden or just too dear may not be so between the cells' own coordinates.
        spare = [spacing.slack > 0 for spacing in self.spacings]
        within = (np.flatnonzero((profile <= allowance) & (profile < np.inf)) for profile in self.profiles)
        return [
            min(int(max(length - 1 - offsets[0], offsets[-1] - length + 1)) + extra, length - 1)
            for offsets, length, extra in zip(within, self.lengths, spare, strict=True)
        ]

    @cached_property
    def _least_beyond(self) -> list[np.ndarray]:
        """For each axis and each number of cells, the least excess of errors that are at least so long."""
        bounds: list[np.ndarray] = []
        for profile, errors in zip(self.profiles, self.errors([length - 1 for length in self.lengths]), strict=True):
            if period := self.metric.wraps_at:
                errors = errors - period * np.rint(errors / period)
            cells = (np.abs(errors) / (self.spacings[len(bounds)].step or 1) + 1.5).astype(np.int64)
            least = np.full(cells.max() + 2, np.inf)
            np.minimum.at(least, cells, profile)
            bounds.append(np.minimum.accumulate(least[::-1])[::-1])
        return bounds

    def least(self, gaps: Sequence[np.ndarray]) -> np.ndarray:
        """As the metric's own, but the table gives a bound for a user's function too."""
        if not isinstance(self.metric, Difference):
            return self.metric.least(gaps)
        terms = (
            bounds[np.minimum(gap / (spacing.step or 1), len(bounds) - 1).astype(np.int64)]
            for gap, bounds, spacing in zip(gaps, self._least_beyond, self.spacings, strict=True)
        )
        return reduce(np.maximum, terms) + self.floor

    def rescaled(self, exponent: int) -> "Cells":
        metric, *axes = self.metric.rescaled(exponent, *self.axes)
        return Cells(axes, metric, self.rows, self.columns)

    def reduced(self, weights: np.ndarray) -> Reduction:
        """Sort both sides, and drop rows without weight and repeated columns."""
        rows = weighted_rows(weights)
        if not isinstance(self.rows, slice) and not ascending(self.rows):
            rows = np.arange(len(weights))[rows][np.argsort(self.rows[rows], kind="stable")]
        columns: Chosen = slice(None)
        if not isinstance(self.columns, slice) and not ascending(self.columns, strictly=True):
            columns = np.unique(self.columns, return_index=True)[1]
        letters = rows if isinstance(self.rows, slice) else self.rows[rows]
        outputs = columns if isinstance(self.columns, slice) else self.columns[columns]
        reduced = Cells(self.axes, self.metric, self._or_all(letters), self._or_all(outputs))
        # A pass over a user's function is dear.
        if "_survey" in vars(self):
            reduced._survey = self._survey
        return Reduction(reduced, rows, columns)

    def _or_all(self, cells: Chosen) -> Chosen:
        whole = isinstance(cells, slice) or (len(cells) == self.size and ascending(cells, strictly=True))
        return slice(None) if whole else cells

    def _row_minima(self) -> np.ndarray:
        return np.full(self.shape[0], self.floor)

    def _span(self) -> float:
        extents = np.array([[axis[0] for axis in self.axes], [axis[-1] for axis in self.axes]])
        if not isinstance(self.metric, Difference):
            return self.metric.largest(extents, extents)
        return max(float(profile.max(initial=0, where=profile < np.inf)) for profile in self.profiles)

    def on_grid(self, by_row: np.ndarray) -> np.ndarray:
        """Return the letters' values in their cells, as an array with a dimension for each axis."""
        flat = by_row if isinstance(self.rows, slice) else np.bincount(self.rows, by_row, self.size)
        return flat.reshape(self.lengths)

    def column_costs(self, weights: np.ndarray) -> np.ndarray:
        if isinstance(self.metric, NamedMetric):
            pairs = zip(self.source_points().T, self.axes, strict=True)
            terms = [Line(x, axis, self.metric).column_costs(weights) for x, axis in pairs]
        elif self._has_short_sums:
            table = self.on_grid(weights)
            margins = [
                np.moveaxis(table, axis, 0).reshape(length, -1).sum(axis=1) for axis, length in enumerate(self.lengths)
            ]
            terms = [DenseMatrix(self.along_axis(axis)).column_costs(own) for axis, own in enumerate(margins)]
        else:
            return self.select(slice(None), slice(None)).column_costs(weights)
        return outer_sum(terms)[self.columns]

    @property
    def _has_short_sums(self) -> bool:
        return max(self.lengths) <= _SHORT_AXIS and self.separable

    def best_column(self, weights: np.ndarray) -> tuple[int, float]:
        if isinstance(self.metric, NamedMetric) or self._has_short_sums:
            return super().best_column(weights)
        rows = weighted_rows(weights)
        columns = np.arange(self.shape[1])
        # Branch and bound needs the metric's own bounds, and it is slow where a line's mean is flat over many cells.
        has_no_quicker_way = self.dimensions == 1 or isinstance(self.metric, Difference)
        has_room = fits_in_memory(_BYTES_PER_OFFSET * 2**self.dimensions * self.size)
        if self.even and (self.size <= _TRANSFORMED_CELLS or (has_no_quicker_way and has_room)):
            columns = self._cheap_columns(weights)
        place, distortion = self.select(rows, columns).best_column(weights[rows])
        return int(columns[place]), distortion

    def _cheap_columns(self, weights: np.ndarray) -> np.ndarray:
        """Return the outputs that an FFT cannot tell from the one with the least mean distortion."""
        from scipy import fft

        table = self.table(self.errors([length - 1 for length in self.lengths]))
        sizes = [fft.next_fast_len(length, real=True) for length in table.shape]
        inside = tuple(slice(length - 1, 2 * length - 1) for length in self.lengths)

        def sums(values: np.ndarray, by_offset: np.ndarray) -> np.ndarray:
            spectrum = fft.rfftn(self.on_grid(values), sizes) * fft.rfftn(np.flip(by_offset), sizes)
            return fft.irfftn(spectrum, sizes)[inside].ravel()[self.columns]

        forbidden = table == np.inf
        table[forbidden] = 0
        table /= table.max() or 1.0
        costs = sums(weights, table)
        if forbidden.any():
            costs[sums(1.0 * (weights > 0), 1.0 * forbidden) > 0.5] = np.inf
        noise = 8 * EPSILON * np.linalg.norm(weights) * np.linalg.norm(table)
        # Where even the noise is rounding, as for a uniform source on a circle, any of the ties will do.
        if noise < 1e-13 * costs.min():
            return np.array([np.argmin(costs)])
        return np.flatnonzero(costs <= costs.min() + noise)

    def within(self, ceiling: np.ndarray) -> sparse.csr_array:
        return self.select(slice(None), slice(None)).within(ceiling, self.least)

    def nearest(self) -> sparse.csr_array:
        alone = self.even and all((profile <= 0).sum() == 1 for profile in self.profiles)
        if not alone or not (isinstance(self.columns, slice) or ascending(self.columns, strictly=True)):
            return super().nearest()
        letters = np.arange(self.size) if isinstance(self.rows, slice) else self.rows
        own = letters if isinstance(self.columns, slice) else np.searchsorted(self.columns, letters)
        return csr_from_counts(np.ones(len(own), np.int64), own, self.row_minima.copy(), self.shape[1])

    def identity(self) -> list[Any]:
        chosen = ["all" if isinstance(cells, slice) else cells.astype(np.int64) for cells in (self.rows, self.columns)]
        parameters = self.metric.parameters if isinstance(self.metric, DifferenceMetric) else {}
        defining: list[Any] = ["cells", self.metric.name, parameters, self.metric.limit, *self.axes, *chosen]
        if isinstance(self.metric, Difference):
            # A function has no stable hash, so it is known by some of its values. `sketch` covers the rest.
            with np.errstate(over="ignore"):
                defining += [np.float32(self.floor), *(profile.astype(np.float32) for profile in self.profiles)]
        return defining

    def sketch(self) -> list[float] | None:
        if not isinstance(self.metric, Difference):
            return None
        offsets = grid_points(self.errors([length - 1 for length in self.lengths]))
        return Cloud(offsets, np.zeros((1, self.dimensions)), self.metric).sketch()

    def describe(self) -> str:
        grid = " x ".join(f"{length:,}" for length in self.lengths) + " grid"
        if self.dimensions == 1:
            return f"{self.shape[0]:,} points on a line"
        if isinstance(self.rows, slice):
            return grid
        points = f"{self.shape[0]:,} points with {self.dimensions} coordinates"
        return f"{points}, onto a {grid}" if isinstance(self.columns, slice) else points


def on_cells(axes: Sequence[np.ndarray], metric: ErrorMetric, rows: Chosen, columns: Chosen) -> Cells | None:
    """Return None unless no error costs less than none. For a user's function, only a table can show that."""
    cells = Cells(axes, metric, rows, columns)
    if isinstance(metric, Difference) and not (cells.even and cells.floor < np.inf and cells.profiles[0].min() >= 0):
        return None
    return cells


def filled_axis(values: np.ndarray, metric: ErrorMetric) -> np.ndarray:
    """Return an even axis that holds these sorted values, as whole numbers with some missing have, or else them."""
    places = metric.warped(values)
    steps = np.diff(places)
    if not len(steps) or not steps.min() > 0 or (places[-1] - places[0]) / steps.min() > 64 * len(values):
        return values
    numbers = np.append(0, np.cumsum(np.rint(steps / steps.min()))).astype(np.int64)
    axis = metric.unwarped(np.linspace(places[0], places[-1], numbers[-1] + 1))
    axis[numbers] = values
    return axis if Spacing.of(metric.warped(axis)).even else values


def cells_under_points(x: np.ndarray, y: np.ndarray, metric: ErrorMetric) -> Cells | None:
    """Return the points (n, k) as cells, if every letter is an output and a grid of modest size holds them."""
    axes = [filled_axis(np.unique(values), metric) for values in y.T]
    lengths = list(map(len, axes))
    if len(axes) > 1 and math.prod(lengths) > min(MOST_CELLS, len(y) * max(4, _CELLS_PER_PAIR * len(y))):
        return None
    sides = []
    for points in (x, y):
        places = [np.searchsorted(axis[:-1], values) for axis, values in zip(axes, points.T, strict=True)]
        if not all((axis[at] == values).all() for axis, at, values in zip(axes, places, points.T, strict=True)):
            return None
        sides.append(np.ravel_multi_index(places, lengths))
    return on_cells(axes, metric, *sides) if x is y or np.isin(*sides).all() else None


def cells_of_grid(sources: Sequence[np.ndarray], outputs: Sequence[np.ndarray], metric: ErrorMetric) -> Cells | None:
    """Return a grid as cells, if each axis of its outputs holds that of its letters."""
    if all(x is y and ascending(y, strictly=True) for x, y in zip(sources, outputs, strict=True)):
        axes = [filled_axis(axis, metric) for axis in outputs]
        if all(len(axis) == len(own) for axis, own in zip(axes, outputs, strict=True)):
            return on_cells(outputs, metric, slice(None), slice(None))
    if not all(np.isin(x, y).all() for x, y in zip(sources, outputs, strict=True)):
        return None
    axes = [np.unique(axis) for axis in outputs]
    if math.prod(map(len, filled := [filled_axis(axis, metric) for axis in axes])) <= MOST_CELLS:
        axes = filled

    def numbers(side: Sequence[np.ndarray]) -> np.ndarray:
        places = [np.searchsorted(axis, values) for axis, values in zip(axes, side, strict=True)]
        return np.ravel_multi_index(np.ix_(*places), list(map(len, axes))).ravel()

    return on_cells(axes, metric, numbers(sources), numbers(outputs))
