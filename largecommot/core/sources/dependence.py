"""What a code could save because an array's entries are not independent draws from one histogram.

These are estimates from a patch of the array, and no part of any certificate.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from largecommot.base.backend import entropy
from largecommot.base.tables import NATS_PER_BIT, nats_per
from largecommot.cluster.chunked_arrays import Lazy
from largecommot.cluster.tallies import Tally, pass_key, stacked
from largecommot.core.sources.gaussian import gaussian_rate

# Stretches of this length show all but the longest correlations.
_PATCH_SIDE = 1024
# So many entries give a saving to about 0.01 bits, in milliseconds.
_PATCH_ENTRIES = 1 << 17
# Shorter lines have no scale or spectrum to speak of.
_LEAST_SIDE = 8
# Classes of scale. With more, the counts of the joint histogram would be thin.
_CLASSES = 8
# Bands of the spectrum, each a quarter wider than the last.
_BANDS = 32
# A saving below 0.6 dB is not worth a message.
_NOTICEABLE = 0.1 * NATS_PER_BIT


class Dependence(NamedTuple):
    """The nats per entry that a code could save by knowing the scales of rows or columns, and by a fixed transform."""

    scale: float = 0.0
    correlation: float = 0.0

    def message(self, unit: str = "bits") -> str:
        causes = {"its rows or columns differ in scale": self.scale, "its neighbours are correlated": self.correlation}
        return "; ".join(
            f"{cause}, which could save about {saving / nats_per(unit):.2g} {unit} an entry (an estimate)"
            for cause, saving in causes.items()
            if saving > _NOTICEABLE
        )


def find_dependence(array: np.ndarray, rate: float) -> Dependence:
    """Estimate the savings of a code of about `rate` nats. The array's first axis gives the rows."""
    if array.ndim < 2:
        return Dependence()
    # Either order has rows and columns, and the array's own needs no copy.
    table = array.reshape(len(array), -1, order="F" if np.isfortran(array) else "C")
    found = []
    for lines in (table, table.T):
        length = min(lines.shape[1], _PATCH_SIDE)
        # Stretches of neighbours, from lines all over the array.
        start = (lines.shape[1] - length) // 2
        step = math.ceil(len(lines) * length / _PATCH_ENTRIES)
        patch = lines[::step, start : start + length].astype(np.float64)
        if length >= _LEAST_SIDE and patch.size >= 256 and np.ptp(patch) > 0:
            patch = _standardised(patch)
            found.append((_scale_saving(patch, rate), _transform_saving(patch, rate)))
    return Dependence(*(min(max(savings), rate) for savings in zip(*found, strict=True)))


def dependence_of_neighbours(array: np.ndarray, rate: float) -> Dependence:
    """As `find_dependence`, also for a signal, whose stretches are taken as rows."""
    if array.size == max(array.shape):
        stretches = array.size // _PATCH_SIDE
        if stretches < _LEAST_SIDE // 2:
            return Dependence()
        rows = array.reshape(-1)[: stretches * _PATCH_SIDE].reshape(stretches, -1)
        patch = rows[:: math.ceil(rows.size / _PATCH_ENTRIES)].astype(np.float64)
        return Dependence(correlation=_transform_saving(_standardised(patch), rate) if np.ptp(patch) > 0 else 0.0)
    return find_dependence(array, rate)


def dependence_in_chunks(source: Lazy, rate: float) -> Dependence:
    """As `dependence_of_neighbours`, from the middle chunk. It is a pass, so that a checkpoint keeps it."""
    array = source.as_dask()
    middle = source.with_array(array.blocks[tuple(count // 2 for count in array.numblocks)])
    return Dependence(*middle.reduce("correlating", partial(_in_chunk, rate), stacked)["savings"])


@pass_key("_in_chunk")
def _in_chunk(rate: float, chunk: np.ndarray, corner: tuple[int, ...]) -> Tally:
    values = np.atleast_1d(chunk.squeeze())
    missing = np.isnan(values)
    if missing.any():
        values = values[~missing]
    return {"savings": np.array(dependence_of_neighbours(values, rate))}


def _standardised(patch: np.ndarray) -> np.ndarray:
    patch -= patch.mean()
    patch /= np.abs(patch).max()
    return patch


def _scale_saving(lines: np.ndarray, rate: float) -> float:
    """Return the information that a line's scale has about a quantised entry. The histogram knows the rest already."""
    # Entries that chose their own class would seem to depend on it.
    seen = lines[:, ::2]
    tested = lines[:, 1::2]
    spreads = np.abs(seen).mean(axis=1)
    classes = np.searchsorted(np.quantile(spreads, np.arange(1, _CLASSES) / _CLASSES), spreads)
    step = 5 * float(np.abs(lines).mean()) * math.exp(-min(max(rate, 1.0), 2.5))
    cells = np.rint(np.abs(tested) / step).clip(max=63).astype(np.int64)
    joint = np.bincount((classes[:, None] * 64 + cells).ravel(), minlength=64 * _CLASSES).reshape(-1, 64) / cells.size
    tables = joint.sum(axis=0), joint.sum(axis=1), joint.ravel()
    # Miller and Madow's correction of each entropy.
    first, second, both = (entropy(table) + (np.count_nonzero(table) - 1) / (2 * cells.size) for table in tables)
    return max(float(first + second - both), 0.0)


def _transform_saving(lines: np.ndarray, rate: float) -> float:
    """Return what a cosine transform along the lines saves on a Gaussian source of their spectrum."""
    from scipy import fft

    power = (fft.dct(lines, norm="ortho") ** 2).mean(axis=0)
    edges = np.unique(np.geomspace(1, len(power) + 1, _BANDS).astype(np.int64)) - 1
    # A band needs enough coefficients for its power to be more than noise.
    edges = edges[edges < len(power)] if len(lines) >= 32 else np.arange(0, len(power), math.ceil(64 / len(lines)))
    widths = np.diff(edges, append=len(power))
    spectrum = np.repeat(np.add.reduceat(power, edges) / widths, widths)
    return max(rate - gaussian_rate(spectrum, float(power.sum()) * math.exp(-2 * min(rate, 20))) / len(power), 0.0)
