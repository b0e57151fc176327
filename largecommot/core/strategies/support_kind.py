"""What the best marginal of a source is likely to be made of. That picks the method."""

from enum import Enum, auto

import numpy as np


class SupportKind(Enum):
    """What a strategy expects of the best marginal."""

    # It offers no search for atoms.
    UNKNOWN = auto()
    # Few atoms or knots, as on real samples and on every line.
    ATOMS = auto()
    # A density, which momentum finds in a few steps. If further digits come slowly, there are atoms after all.
    DENSITY = auto()


def is_rough(table: np.ndarray) -> bool:
    """Say whether the weights on a grid vary from cell to cell as counts do, and not as a density does."""
    lines = np.moveaxis(table, np.argmax(table.shape), -1).reshape(-1, max(table.shape))
    lines = lines[:: 1 + table.size // (1 << 18)]
    # A density's fourth differences are large only at a few edges and peaks. Those of counts are everywhere.
    noisy = np.abs(np.diff(lines, 4)) > 0.05 * lines[:, 2:-2]
    return bool((lines[:, 2:-2] * noisy).sum() > 0.3 * lines.sum())


def outlook_on_grid(table: np.ndarray) -> SupportKind:
    if is_rough(table):
        return SupportKind.ATOMS
    # A smooth cube's tails alone would take thousands of atoms.
    return SupportKind.DENSITY if table.ndim == 2 else SupportKind.UNKNOWN
