"""Notice a fill value that nobody declared, from a field's histogram."""

import numpy as np

from largecommot.applications.fields.survey import ValueCells
from largecommot.core.sources.cautions import Caution

# No value lies in this share of the range.
_EMPTY = 0.9
# So few values beyond such a gap are outliers, also if they differ.
_FEW = 0.01
# Two values are an ordinary mask, unless one is as large as this.
_HUGE = 1e9


def outlier_cautions(cells: ValueCells, counts: np.ndarray) -> list[Caution]:
    used = np.flatnonzero(counts)
    if len(used) < 2 or np.diff(used).max() < _EMPTY * cells.size:
        return []
    sides = np.split(used, [np.diff(used).argmax() + 1])
    ends = cells.centres[[0, -1]]
    for far, near, end in zip(sides, sides[::-1], ends, strict=True):
        share = counts[far].sum() / counts.sum()
        is_huge = abs(end) > _HUGE and abs(end) == np.abs(ends).max()
        if (len(far) == 1 and is_huge) or (len(near) > 2 and (len(far) == 1 or share < _FEW)):
            cause = (
                f"{100 * share:.2g}% of the values are outliers near {end:.6g}, far from all the others. They set the "
                "variance, and with it the whole curve."
            )
            remedy = "If that is a fill value, declare it in the file, or make it NaN and add --skip-missing."
            return [Caution("outlier", 0.0, cause, remedy)]
    return []
