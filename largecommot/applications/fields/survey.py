"""The second pass over a field: transform each piece in every way, and count the coefficients and the values."""

import hashlib
import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from largecommot.applications.fields.filling import filled, has_kinks, kriged
from largecommot.applications.fields.layout import FieldLayout
from largecommot.applications.fields.spectra import spectrum_tallies
from largecommot.applications.fields.summary import Summary
from largecommot.applications.fields.tiles import TILINGS, tile_tallies
from largecommot.applications.fields.whole import COSINE, FOURIER, LEGENDRE, LONGEST_LEGENDRE, promising
from largecommot.base.progress import report_progress
from largecommot.base.stored import stored
from largecommot.cluster.chunked_arrays import Chunked, Shape, regions, unmasked
from largecommot.cluster.tallies import Tally, added, filled_rows, pass_key
from largecommot.core.distortions.pairs import row_blocks

VALUES = "values"
# A piece that is kriged is counted under both fills. The names of its tallies start with these.
_HARMONIC = "harmonic:"
_KRIGED = "kriged:"
# The values are counted on so many cells, as samples on a line are.
_CELLS = 16_384
# Whole numbers keep their own values up to this many: those of 16 bits.
_MOST_WHOLE = 1 << 16
# Half a megabyte of float64, so that a block stays in the processor's cache.
_BLOCK_ENTRIES = 1 << 16


@stored("field-cells")
class ValueCells(NamedTuple):
    """Equal cells whose centres run from the least value to the largest. If they are `exact`, values lie on those."""

    low: float
    width: float
    size: int
    exact: bool

    @classmethod
    def over(cls, summary: Summary) -> "ValueCells":
        span = summary.high - summary.low
        if not span or (summary.whole and span < _MOST_WHOLE):
            return cls(summary.low, 1.0, int(span) + 1, exact=True)
        return cls(summary.low, span / (_CELLS - 1), _CELLS, exact=False)

    @property
    def centres(self) -> np.ndarray:
        return self.low + self.width * np.arange(self.size)


def precision(dtype: Any) -> type:
    """Return the type in which a field is transformed: float32, if that holds its values."""
    return np.float32 if np.dtype(dtype).itemsize <= 2 or np.dtype(dtype).name == "float32" else np.float64


def transforms_of(layout: FieldLayout) -> tuple[str, ...]:
    is_short = max(layout.piece[axis] for axis in layout.axes) <= LONGEST_LEGENDRE
    return COSINE, FOURIER, *[LEGENDRE] * is_short, *(tiling.name for tiling in TILINGS[len(layout.axes)])


class Survey(NamedTuple):
    """`digest` is a hash of the counts, by which checkpoints know the field."""

    tally: Tally
    digest: str


def surveyed(field: Chunked, layout: FieldLayout, summary: Summary, transforms: tuple[str, ...], label: str) -> Survey:
    work = partial(_survey_chunk, layout, summary, transforms, precision(field.array.dtype))
    found = field.reduce(label, work, added, layout.piece)

    def with_fill(prefix: str) -> Tally:
        own = {name.removeprefix(prefix): rows for name, rows in found.items() if name.startswith(prefix)}
        return added([own, {name: rows for name, rows in found.items() if ":" not in name}])

    # Unlike sums of energies and kriging, these counts do not depend on the order in which numbers were added up.
    counts = with_fill(_HARMONIC)
    digest = hashlib.sha256(b"".join(counts[name][:, :2].tobytes() for name in sorted(counts))).hexdigest()
    return Survey(with_fill(_KRIGED), digest)


@pass_key("_survey_chunk")
def _survey_chunk(
    layout: FieldLayout, summary: Summary, transforms: tuple[str, ...], dtype: type, chunk: Any, corner: Shape
) -> Tally:
    chunk = unmasked(chunk)
    tallies = []
    for box in regions(chunk.shape, layout.piece):
        piece, values = prepared(layout.arranged(chunk[box]), summary, dtype)
        if not len(values):
            continue
        tallies.append({VALUES: values})
        fills = {"": piece}
        if summary.size < math.prod(layout.shape):
            known = ~np.isnan(piece[:1])
            piece = filled(piece, known)
            fills = {_HARMONIC: piece, _KRIGED: kriged(piece, known)} if has_kinks(piece, known) else {"": piece}
        for prefix, own in fills.items():
            tallies.append({prefix + name: rows for name, rows in _transformed(own, layout, transforms).items()})
    return added(tallies)


def _transformed(piece: np.ndarray, layout: FieldLayout, transforms: tuple[str, ...]) -> Tally:
    # The pieces of one field must all get the same transforms.
    tally = spectrum_tallies(piece, promising(piece[0]) if layout.piece == layout.shape else transforms)
    for tiling in TILINGS[len(layout.axes)]:
        report_progress()
        if tiling.name in transforms:
            tally |= tile_tallies(piece, tiling)
    return tally


def prepared(raw: np.ndarray, summary: Summary, dtype: type) -> tuple[np.ndarray, np.ndarray]:
    """Return the piece less its means, in the field's unit and with its channels rotated, and its values' histogram."""
    cells = ValueCells.over(summary)
    table = raw.reshape(len(raw), -1)
    piece: np.ndarray = np.empty(table.shape, dtype)
    counts = np.zeros(cells.size)
    rotation = summary.rotation / summary.unit
    for columns in row_blocks(table.shape[1], len(table), _BLOCK_ENTRIES):
        block = table[:, columns].astype(np.float64)
        centred = block - summary.means[:, None]
        piece[:, columns] = rotation @ centred if len(table) > 1 else rotation * centred
        if np.isnan(block.min()):
            known = ~np.isnan(block).any(axis=0)
            piece[:, columns][:, ~known] = np.nan
            block = block[:, known]
        block -= cells.low
        block /= cells.width
        counts += np.bincount(np.rint(block, out=block).astype(np.intp).ravel(), minlength=cells.size)
    return piece.reshape(raw.shape), filled_rows(counts)
