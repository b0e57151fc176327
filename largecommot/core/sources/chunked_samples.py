"""Samples that Dask reads. They give the same problem as those in memory, whatever their chunks."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from largecommot.base.checks import is_lazy, require_points
from largecommot.base.errors import InputError
from largecommot.base.log import NOTES
from largecommot.cluster.chunked_arrays import CHUNK_ENTRIES, Lazy, Shape, grown, refuse_missing, unmasked
from largecommot.cluster.tallies import Merge, Tally, pass_key, stacked
from largecommot.core.sources.sample_blocks import SUBSAMPLE, SampleBlocks, Samples

# An array up to this size is cut anew into runs of consecutive entries. For a larger one that could cost many reads.
_MOST_RECUT = 1 << 26


class _Form(NamedTuple):
    """How chunks become samples. If they are `weighted`, the weights are the last column."""

    name: str
    shape: Shape
    flatten: bool
    weighted: bool
    skip_missing: bool
    limits: np.ndarray | None

    def skipping(self, declared: bool) -> "_Form":
        """See `Reading.declares_missing`."""
        return self._replace(skip_missing=self.skip_missing or declared)

    def rows(self, chunk: np.ndarray) -> np.ndarray:
        return chunk.reshape(-1, 1) if self.flatten else chunk.reshape(len(chunk), -1)

    def blocks(self, rows: np.ndarray) -> SampleBlocks:
        if self.skip_missing and rows.size and np.isnan(rows.min()):
            rows = rows[rows[:, 0] == rows[:, 0]] if rows.shape[1] == 1 else rows[(rows == rows).all(axis=1)]
        return (
            SampleBlocks(rows[:, :-1], rows[:, -1], self.limits)
            if self.weighted
            else SampleBlocks(rows, None, self.limits)
        )


@pass_key("_reduce_chunk")
def _reduce_chunk(
    form: _Form, work: Callable[[SampleBlocks], Tally], chunk: Any, corner: Shape, declared: bool
) -> Tally:
    form = form.skipping(declared)
    return work(form.blocks(form.rows(unmasked(chunk))))


@pass_key("_measure_chunk")
def _measure_chunk(form: _Form, step: int, chunk: Any, corner: Shape, declared: bool) -> Tally:
    """Also take the samples whose number, in C order, is a multiple of `step`."""
    form = form.skipping(declared)
    chunk = unmasked(chunk)
    blocks = form.blocks(form.rows(chunk))
    try:
        tally = blocks.measured()
    except InputError:
        raise refuse_missing(form.name, chunk, corner, form.skip_missing) from None
    if blocks.weights is not None:
        if not (np.isfinite(blocks.weights) & (blocks.weights >= 0)).all():
            raise InputError("weights has a negative, missing or infinite entry. Give counts or probabilities.")
        tally["weights"] = np.array([[blocks.weights.sum(), (blocks.weights != np.rint(blocks.weights)).any()]])
    numbers, places = _multiples(form.shape if form.flatten else form.shape[:1], chunk.shape, corner, step)
    picked = chunk[places].reshape(len(numbers), 1 if form.flatten else math.prod(chunk.shape[1:]))
    return tally | {"corner": np.array([corner]), "numbers": numbers, "picked": picked.astype(float)}


def _multiples(shape: Shape, sides: Shape, corner: Shape, step: int) -> tuple[np.ndarray, tuple[np.ndarray, ...]]:
    """Return the multiples of `step` among the numbers of a chunk's entries, and their places in the chunk."""
    sides = sides[: len(shape)]
    leading = [np.arange(first, first + side) for first, side in zip(corner, sides[:-1], strict=False)]
    starts = np.ravel(np.ravel_multi_index((*np.ix_(*leading), corner[len(shape) - 1]), shape))
    skipped = -starts % step
    counts = (sides[-1] - skipped + step - 1) // step
    rows = np.repeat(np.arange(len(starts)), counts)
    along = skipped[rows] + step * (np.arange(len(rows)) - np.repeat(np.cumsum(counts) - counts, counts))
    return starts[rows] + along, np.unravel_index(rows * sides[-1] + along, sides)


@pass_key("_rank_chunk")
def _rank_chunk(form: _Form, step: int, seen: dict[Shape, int], chunk: Any, corner: Shape, declared: bool) -> Tally:
    form = form.skipping(declared)
    return {"every": form.blocks(form.rows(unmasked(chunk))).every(step, seen[corner])}


class ChunkedSamples(Samples):
    """`effective` is as `Origin.samples`."""

    def __init__(
        self, source: Lazy, weights: Any, limits: np.ndarray | None, flatten: bool, skip_missing: bool
    ) -> None:
        shape = source.shape
        if not flatten:
            require_points("samples", source.array)
        # Ranks among the samples that are kept can be told only if each chunk is a run of consecutive samples.
        self._in_runs = not flatten or len(shape) == 1 or math.prod(shape) <= _MOST_RECUT
        if weights is not None:
            source = source.with_array(_with_weights(source.as_dask(), weights, flatten))
            flatten = False
        self._unit = None
        if len(source.shape) > 1 and self._in_runs:
            row = (1, *source.shape[1:])
            self._unit = grown(source.shape, row, CHUNK_ENTRIES) if flatten else row
        self._source = source
        self._form = _Form(source.reading.name, source.shape, flatten, weights is not None, skip_missing, limits)
        self._total = math.prod(source.shape) if flatten else source.shape[0]
        work = partial(_measure_chunk, self._form, max(1, self._total // SUBSAMPLE), declared=source.declares_missing)
        self._measured = source.reduce("measuring", work, stacked, self._unit)
        if not self._measured["given"].any():
            raise InputError("Every sample has a missing value. Choose another array, or other columns.")
        super().__init__(self._measured)
        if self.given < self._total:
            NOTES.info(
                "Left out %s of %s samples with missing values.", f"{self._total - self.given:,}", f"{self._total:,}"
            )
        self.effective: int | None = self.given
        if weights is not None:
            total, fractions = self._measured["weights"].sum(axis=0)
            self.effective = None if fractions else int(total)

    def reduce(self, label: str, work: Callable[[SampleBlocks], Tally], merge: Merge) -> Tally:
        work_on_chunk = partial(_reduce_chunk, self._form, work, declared=self._source.declares_missing)
        return self._source.reduce(label, work_on_chunk, merge, self._unit)

    def _every(self, step: int) -> np.ndarray:
        measured = self._measured
        picked = (
            self._form.skipping(self._source.declares_missing)
            .blocks(measured["picked"][np.argsort(measured["numbers"])])
            .every(1)
        )
        if self.count == self._total or (not self._in_runs and len(picked) >= SUBSAMPLE / 100):
            return picked
        before = np.cumsum(measured["count"]) - measured["count"]
        seen = dict(zip(map(tuple, measured["corner"].tolist()), map(int, before), strict=True))
        work = partial(_rank_chunk, self._form, step, seen, declared=self._source.declares_missing)
        return self._source.reduce("sampling", work, stacked, self._unit)["every"]


def _with_weights(samples: Any, weights: Any, flatten: bool) -> Any:
    import dask.array

    column = dask.array.asarray(weights if is_lazy(weights) else np.asarray(weights))
    wanted = samples.shape if flatten else samples.shape[:1]
    if column.shape != wanted:
        raise InputError(f"weights has shape {column.shape}, but the samples need shape {wanted}. Give one for each.")
    rows = samples.reshape(-1, 1) if flatten or samples.ndim == 1 else samples
    return dask.array.concatenate([rows.astype(float), column.reshape(-1, 1).astype(float)], axis=1)
