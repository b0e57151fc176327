"""Histograms of measured samples."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from largecommot.base.backend import entropy
from largecommot.base.checks import as_array, finite_array, normalised_weights, require_points
from largecommot.base.errors import InputError
from largecommot.base.log import NOTES
from largecommot.base.resources import require_memory
from largecommot.cluster.chunked_arrays import Lazy
from largecommot.cluster.tallies import Tally, added, filled_rows, pass_key, stacked
from largecommot.core.distortions.differences import ItakuraSaito
from largecommot.core.distortions.grid import grid_points
from largecommot.core.distortions.metrics import ErrorMetric, Hamming
from largecommot.core.distortions.naming import parsed_metric, require_plausible_angles
from largecommot.core.sources.chunked_samples import ChunkedSamples
from largecommot.core.sources.discretise import (
    DEFAULT_CELLS,
    MOST_CELLS,
    Body,
    Origin,
    Tabulation,
    cells_under_max_error,
    checked_bounds,
    checked_cells,
    finer_factors,
    require_cells,
)
from largecommot.core.sources.finer_samples import FinerSamples
from largecommot.core.sources.integers import recoded
from largecommot.core.sources.sample_axes import (
    Axis,
    CellsAndOutliers,
    EqualCells,
    LogCells,
    OwnValues,
    body_of,
    cells_of,
    distinct_values,
    fence,
)
from largecommot.core.sources.sample_blocks import HeldSamples, SampleBlocks, Samples

# Whole numbers keep a full grid of their own values up to this many cells. A solve on those needs 670 MB.
_MOST_WHOLE_CELLS = 1 << 22
# A default line keeps this many cells across the middle 98% of the data, enough for about 7 bits.
_CELLS_IN_BODY = 1024
# The limit on that, at which a solve still takes under a second.
_MOST_DEFAULT_CELLS = 1 << 20
# If equal cells would leave the body fewer than this on a line, the outliers get letters of their own.
_LEAST_CELLS_IN_BODY = 256
# A stated limit. Up to so many samples are kept as they are. More are counted, as those in chunks are.
MOST_KEPT = 1 << 24
# Samples that are not kept are counted once, on the finest grid. Each chunk has its own counts, which limits the cells.
_MOST_COUNTED_CELLS = {1: 1 << 18, 2: 1 << 20, 3: 1 << 21}


def declares_missing(array: Any) -> bool:
    """Say whether an array has a mask, or comes through xarray from a variable that names a fill value."""
    encoding = array.encoding if hasattr(type(array), "isel") else {}
    held = array._meta if hasattr(type(array), "__dask_graph__") and not hasattr(type(array), "isel") else array
    return np.ma.isMaskedArray(held) or any(encoding.get(name) is not None for name in ("_FillValue", "missing_value"))


def without_missing(samples: Any, weights: Any) -> tuple[Any, Any]:
    import pandas

    values = np.asarray(samples)
    missing = pandas.isna(values) | (np.ma.getmaskarray(samples) if np.ma.isMaskedArray(samples) else False)
    require_points("samples", values)
    kept = ~missing.reshape(len(values), -1).any(axis=1)
    if not kept.any():
        raise InputError("Every sample has a missing value. Leave out the column that has none.")
    if kept.all():
        return np.ma.getdata(samples) if np.ma.isMaskedArray(samples) else samples, weights
    NOTES.info("Left out %s of %s samples with missing values.", f"{np.count_nonzero(~kept):,}", f"{len(kept):,}")
    return values[kept], weights if weights is None or np.shape(weights) != kept.shape else np.asarray(weights)[kept]


def tabulate_samples(
    samples: Any, bounds: Any, cells: Any, metric: Any, max_error: Any, weights: Any, refinable: bool = False
) -> Tabulation:
    array = as_array("samples", samples)
    require_points("samples", array)
    (array,), offsets, note = recoded("samples", [array], metric, max_error, binned=cells is not None)
    count = len(array)
    dimensions = array.size // len(array)
    effective = count
    if weights is not None:
        given = finite_array("weights", weights)
        weights = normalised_weights(given, (count,), f"there are {count} samples")
        # Whole weights are counts of repeated samples. Others are probabilities, with no sample size.
        effective = int(given.sum()) if (given == np.rint(given)).all() else 0
    _require_grid(dimensions, cells)
    limits = None if bounds is None else _shifted_bounds(bounds, dimensions, offsets, note)
    origin = Origin(name=", ".join(filter(None, [f"{count:,} samples", note])), samples=effective or None)
    return _tabulated(
        HeldSamples(SampleBlocks(array, weights, limits)), origin, limits, cells, metric, max_error, refinable
    )


def tabulate_chunks(
    source: Lazy,
    bounds: Any,
    cells: Any,
    *,
    metric: Any,
    max_error: Any,
    weights: Any,
    flatten: bool,
    skip_missing: bool,
    refinable: bool,
) -> Tabulation:
    dimensions = 1 if flatten or len(source.shape) != 2 else source.shape[1]
    _require_grid(dimensions, cells)
    # What is wrong with the arguments must not wait for a pass.
    parsed_metric(metric)
    if cells is not None:
        checked_cells(cells, dimensions)
    if dimensions > 3:
        require_memory(32.0 * math.prod(source.shape), "Finding the distinct samples", "Flatten them, or use a part.")
    limits = None if bounds is None else checked_bounds(bounds, dimensions)
    samples = ChunkedSamples(source, weights, limits, flatten, skip_missing)
    if source.array.dtype.kind in "iu" and np.abs([samples.lows, samples.highs]).max() >= 2**53:
        # float64 may merge these, and shifting or ranking them takes them all.
        whole = as_array("samples", source.as_dask())
        return tabulate_samples(
            whole.ravel() if flatten else whole,
            bounds,
            cells,
            metric,
            max_error,
            weights if weights is None else np.ravel(weights),
        )
    origin = Origin(name=f"{samples.given:,} samples", samples=samples.effective)
    return _tabulated(samples, origin, limits, cells, metric, max_error, refinable)


def _require_grid(dimensions: int, cells: Any) -> None:
    if dimensions > 3 and cells is not None:
        raise InputError(
            f"The samples have {dimensions} columns, and above 3 the distinct samples are the points. "
            "Leave out cells, choose fewer columns, or flatten the data."
        )


def _tabulated(
    blocks: Samples, origin: Origin, limits: np.ndarray | None, cells: Any, metric: Any, max_error: Any, refinable: bool
) -> Tabulation:
    dimensions = blocks.dimensions
    require_plausible_angles(metric, blocks.lows, blocks.highs)
    metric = parsed_metric(metric)
    # Under Hamming distortion the cells say what counts as equal, so finer ones would ask another question.
    refinable = refinable and not isinstance(metric, Hamming)
    bodies: list[Body | None] = []
    axes: list[Axis] | None = None
    if dimensions <= 3 and isinstance(metric, ItakuraSaito) and (cells is not None or not blocks.whole):
        ranges = _ranges(blocks, limits)
        metric.check_points(dimensions, [ranges])
        axes = [
            LogCells(low, high, own) for (low, high), own in zip(ranges, checked_cells(cells, dimensions), strict=True)
        ]
    elif dimensions <= 3:
        bodies = [body_of(blocks, column) for column in range(dimensions)]
        period = metric.wraps_at if isinstance(metric, ErrorMetric) else None
        axes = _axes(blocks, limits, cells, max_error, bodies, period)
    widths = tuple(axis.width for axis in axes or ())
    origin = replace(
        origin,
        cell_widths=widths if any(widths) or not blocks.whole or cells is not None else (),
        lost_mass=blocks.lost_mass,
        lost_spread=blocks.lost_spread,
        bodies=tuple(filter(None, bodies)),
        merged_entropy=_merged_entropy(blocks, axes) if axes and any(widths) else math.inf,
    )
    if axes is None:
        distinct = blocks.reduce("counting", _distinct_samples, _merged_samples)
        return Tabulation(distinct["weights"], [], origin, distinct["points"])
    lengths = [len(axis.letters) for axis in axes]
    require_cells(math.prod(lengths))
    letters = [axis.letters for axis in axes]
    if refinable and any(widths):
        finer = _finer_samples(blocks, axes, max_error)
        return Tabulation(finer.counts_on(axes), letters, origin, refinement=finer)
    cells, counts = blocks.reduce("counting", partial(_count_cells, axes), added)["cells"].T
    table = np.zeros(lengths)
    table.ravel()[cells.astype(np.int64)] = counts
    return Tabulation(table, letters, origin)


def _finer_samples(blocks: Samples, axes: list[Axis], max_error: Any) -> FinerSamples:
    lengths = [len(axis.letters) for axis in axes]
    if isinstance(blocks, HeldSamples) and blocks.count <= MOST_KEPT:
        kept = blocks.kept()
        return FinerSamples(axes, kept[:, :-1], kept[:, -1], finer_factors(lengths, MOST_CELLS, max_error))
    factors = finer_factors(lengths, _MOST_COUNTED_CELLS[len(axes)], max_error)
    finest = [axis.split(max(factors, default=1)) for axis in axes]
    cells, counts = blocks.reduce("counting", partial(_count_cells, finest), added)["cells"].T
    return FinerSamples(axes, grid_points([axis.letters for axis in finest], cells.astype(np.int64)), counts, factors)


@pass_key("_count_cells")
def _count_cells(axes: list[Axis], blocks: SampleBlocks) -> Tally:
    table = np.zeros(math.prod(len(axis.letters) for axis in axes))
    for block, own in blocks:
        np.add.at(table, cells_of(block, axes), 1.0 if own is None else own)
    return {"cells": filled_rows(table)}


@pass_key("_distinct_samples")
def _distinct_samples(blocks: SampleBlocks) -> Tally:
    require_memory(32 * blocks.samples.size, "Finding the distinct samples", "Use fewer samples or columns.")
    table = blocks.every(1)
    return _merged_samples([{"points": table[:, :-1], "weights": table[:, -1]}])


def _merged_samples(tallies: Sequence[Tally]) -> Tally:
    size = 4 * sum(tally["points"].nbytes for tally in tallies)
    require_memory(size, "Finding the distinct samples", "Use fewer samples or columns.")
    joined = stacked(tallies)
    points, place = np.unique(joined["points"], axis=0, return_inverse=True)
    return {"points": points, "weights": np.bincount(place.ravel(), joined["weights"])}


def _shifted_bounds(bounds: Any, dimensions: int, offsets: list[int], note: str) -> np.ndarray:
    if "ranked" in note:
        raise InputError("These integers are too far apart for float64, and were ranked. Leave out bounds.")
    pairs = as_array("bounds", bounds)
    if note and pairs.shape in ((2,), (dimensions, 2)):
        pairs = pairs.astype(object) - np.array(offsets, dtype=object)[:, None]
    return checked_bounds(pairs, dimensions)


def _ranges(samples: Samples, limits: np.ndarray | None, period: float | None = None) -> np.ndarray:
    """Angles that go over half way round get the whole circle, as their best outputs can lie across the gap."""
    if limits is not None:
        return limits
    highs = samples.highs
    if period is not None:
        highs = np.where(highs - samples.lows > period / 2, np.maximum(highs, samples.lows + period), highs)
    return np.stack([samples.lows, highs], axis=1)


def _axes(
    samples: Samples,
    limits: np.ndarray | None,
    cells: Any,
    max_error: Any,
    bodies: list[Body | None],
    period: float | None,
) -> list[Axis] | None:
    """Return None if no grid can hold the samples' own values."""
    if cells is None and samples.whole:
        return _whole_axes(samples, period)
    ranges = _ranges(samples, limits, period)
    asked = _default_cells(samples, float(np.ptp(ranges[0])), max_error) if cells is None else cells
    counts = checked_cells(asked, samples.dimensions)
    axes: list[Axis] = [EqualCells(low, high, count) for (low, high), count in zip(ranges, counts, strict=True)]
    for column, body in enumerate(bodies):
        line = samples.dimensions == 1
        if cells is not None or body is None or (line and body.high - body.low >= _LEAST_CELLS_IN_BODY * axes[0].width):
            continue
        low, high = fence(samples, column, body)
        count = cells_under_max_error(high - low, max_error, DEFAULT_CELLS[1]) if line else counts[column]
        spared = CellsAndOutliers(
            EqualCells(low, high, count), distinct_values(samples, column, low, high), count // 32
        )
        # On a plane every outlier adds a whole row and a whole column of cells.
        if line or len(spared.letters) <= 2 * count:
            axes[column] = spared
    return axes


def _default_cells(samples: Samples, span: float, max_error: Any) -> int | None:
    if samples.dimensions > 1:
        return None
    low, high = np.quantile(samples.subsample[0][:, 0], [0.01, 0.99], method="nearest")
    wanted = _CELLS_IN_BODY * span / (high - low) if high > low else 0
    return cells_under_max_error(span, max_error, int(np.clip(wanted, DEFAULT_CELLS[1], _MOST_DEFAULT_CELLS)))


def _whole_axes(samples: Samples, period: float | None) -> list[Axis] | None:
    """Return every whole number in the range or, failing that, those that occur; None if both grids are too large."""
    lows = samples.lows
    # A full turn from the lowest angle is that angle again.
    highs = np.maximum(samples.highs, np.ceil(_ranges(samples, None, period)[:, 1] - 1))
    if np.prod(highs - lows + 1) <= _MOST_WHOLE_CELLS and np.abs([lows, highs]).max() < 2**53:
        return [OwnValues(np.arange(low, high + 1)) for low, high in zip(lows, highs, strict=True)]
    axes: list[Axis] = [OwnValues(distinct_values(samples, column)) for column in range(samples.dimensions)]
    return axes if len(axes) == 1 or math.prod(len(axis.letters) for axis in axes) <= _MOST_WHOLE_CELLS else None


def _merged_entropy(samples: Samples, axes: list[Axis]) -> float:
    """Return what the cells take from the entropy, if the samples repeat enough to show that."""
    values, shares = samples.subsample
    mixed = values[:, 0] if len(axes) == 1 else np.ascontiguousarray(values).view(f"V{8 * len(axes)}").ravel()
    entropies = []
    for labels in (mixed, cells_of(values, axes)):
        counts = np.unique(labels, return_counts=True)[1]
        if (counts == 1).sum() > 0.02 * len(values):
            return math.inf
        # The places of the samples take a far slower sort, and only uneven weights need them.
        masses = (
            np.bincount(np.unique(labels, return_inverse=True)[1], shares) if np.ptp(shares) else counts / len(values)
        )
        entropies.append(entropy(masses))
    return max(entropies[0] - entropies[1], 0.0)
