"""Recognise a matrix, or a function of two points, that depends only on the offset between its row and its column."""

import math
from functools import partial

import numpy as np

from largecommot.base.progress import report_progress
from largecommot.base.threads import threaded_map
from largecommot.core.distortions.cells import Cells
from largecommot.core.distortions.differences import Difference
from largecommot.core.distortions.geometry import Geometry
from largecommot.core.distortions.pairs import row_blocks

# Entries count as equal if they agree to this share. Coordinates round, and a function of them rounds again.
_AGREEMENT = 1e-9
# Only one offset may cost less than this. Differences are divided by the others.
_SMALLEST = 1e-290


def _looked_up(offsets: np.ndarray, table: np.ndarray, errors: np.ndarray) -> np.ndarray:
    return np.interp(errors[..., 0], offsets, table)


def _own_column(row: np.ndarray) -> int:
    return int(np.argmin(row))


def as_cells(geometry: Geometry) -> Cells | None:
    """Return the excess distortions as a function of the error on a line, or None.

    Every pair is compared with the table, and the kernels are charged for the largest difference.
    """
    count, width = geometry.shape
    first, middle, last = geometry.excesses(np.array([0, count // 2, count - 1]))
    lowest = _own_column(first)
    highest = _own_column(last)
    if highest <= lowest or not np.isfinite(first.sum() + last.sum()):
        return None
    # By falling offset, so that each row is a run of it.
    table = np.append(last[:highest], first[lowest:])
    if np.count_nonzero(table < _SMALLEST) > 1:
        return None
    runs = np.lib.stride_tricks.sliding_window_view(table, width)
    scales = np.lib.stride_tricks.sliding_window_view(1 / np.maximum(table, table[table > 0].min()), width)

    def compared(block: np.ndarray) -> tuple[np.ndarray, float]:
        owns = block.argmin(axis=1)
        worst = 0.0
        for row, own in zip(block, owns, strict=True):
            if not lowest <= own <= highest:
                return owns, math.inf
            row -= runs[highest - own]
            row *= scales[highest - own]
            worst = max(worst, row.max(), -row.min())
        return owns, worst

    if not compared(middle[None])[1] <= _AGREEMENT:
        return None
    found = []
    for result in threaded_map(lambda rows: compared(geometry.excesses(rows)), list(row_blocks(count, width))):
        report_progress()
        found.append(result)
    owns, misses = zip(*found, strict=True)
    if not max(misses) <= _AGREEMENT:
        return None
    offsets = np.arange(highest - len(table) + 1, highest + 1.0)
    metric = Difference(partial(_looked_up, offsets, table[::-1]))
    return Cells([np.arange(float(width))], metric, np.concatenate(owns), inexact=float(max(misses)))
