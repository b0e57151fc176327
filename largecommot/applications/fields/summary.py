"""The first pass over a field: its range, and the means and covariance of its channels."""

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from largecommot.applications.fields.layout import FieldLayout
from largecommot.base.checks import LARGEST_COORDINATE
from largecommot.base.errors import InputError
from largecommot.cluster.chunked_arrays import Chunked, Shape, refuse_missing, unmasked
from largecommot.cluster.tallies import Tally, pass_key, stacked
from largecommot.core.distortions.pairs import row_blocks

# Half a megabyte of float64, so that a block stays in the processor's cache.
_BLOCK_ENTRIES = 1 << 16
# The entries of the channels' rotation are rounded to multiples of one over this.
_ROTATION_STEPS = 256
# What a number's binary exponent and sign cost, in bits.
_EXPONENT_BITS = 10


class Summary(NamedTuple):
    """`size` values are not missing. Their `variance` is about the mean of all channels.

    A code sends the `means`, the `unit` and the `rotation` first, at a cost of `header` nats.
    """

    size: int
    low: float
    high: float
    whole: bool
    variance: float
    means: np.ndarray
    unit: float
    rotation: np.ndarray
    header: float


def summarised(field: Chunked, layout: FieldLayout, name: str, skip_missing: bool) -> Summary:
    tally = field.reduce(
        "measuring",
        partial(_measure, layout, name, skip_missing, declared=field.declares_missing),
        stacked,
        layout.point,
    )
    counts = tally["count"]
    if not counts.any():
        raise InputError(f"Every value of {name} is missing, in one channel or another. Choose another array.")
    means = np.average(tally["mean"], axis=0, weights=counts)
    offsets = tally["mean"] - means
    covariance = (tally["scatter"].sum(axis=0) + (offsets.T * counts) @ offsets) / counts.sum()
    low = float(tally["ends"][:, 0].min())
    high = float(tally["ends"][:, 1].max())
    variance = float(np.diag(covariance).mean() + means.var()) if high > low else 0.0
    # Its last digits depend on the chunks.
    variance = float(f"{variance:.11g}")
    unit = 2.0 ** round(math.log2(variance) / 2) if variance else 1.0
    # A finer mean would cost more to send than it saves.
    step = unit / 2 ** (int(counts.sum()).bit_length() // 2)
    multiples = np.rint(means / step)
    channels = len(means)
    bits = _EXPONENT_BITS + (2 + 2 * np.log2(1 + np.abs(multiples))).sum()
    bits += (channels > 1) * channels**2 * math.log2(2 * _ROTATION_STEPS + 1)
    return Summary(
        size=int(counts.sum()) * channels,
        low=low,
        high=high,
        whole=bool(tally["whole"].all()),
        variance=variance,
        means=multiples * step,
        unit=unit,
        rotation=_rotation(covariance / unit**2),
        header=float(bits) * math.log(2),
    )


def _rotation(covariance: np.ndarray) -> np.ndarray:
    """Return the Karhunen-Loeve transform of the channels, made orthonormal again after it was rounded for sending."""
    # Rounding first keeps the order of the sums from choosing among equal eigenvalues.
    vectors = np.linalg.eigh(covariance.round(8))[1][:, ::-1]
    return np.linalg.qr(np.rint(vectors * _ROTATION_STEPS))[0].T


@pass_key("_measure")
def _measure(layout: FieldLayout, name: str, skip_missing: bool, chunk: Any, corner: Shape, declared: bool) -> Tally:
    skip_missing = skip_missing or declared
    chunk = unmasked(chunk)
    channels = layout.channel_count
    table = layout.arranged(chunk).reshape(channels, -1)
    origin = np.zeros(channels)
    first = np.zeros(channels)
    second = np.zeros((channels, channels))
    count = 0
    ends = [np.inf, -np.inf]
    whole = True
    for columns in row_blocks(table.shape[1], channels, _BLOCK_ENTRIES):
        block = table[:, columns].astype(np.float64)
        if skip_missing and np.isnan(block.min()):
            block = block[:, ~np.isnan(block).any(axis=0)]
        low = block.min(initial=np.inf)
        high = block.max(initial=-np.inf)
        if not (low >= -LARGEST_COORDINATE and high <= LARGEST_COORDINATE):
            raise refuse_missing(name, chunk, corner, skip_missing)
        if not block.size:
            continue
        ends = [min(ends[0], low), max(ends[1], high)]
        whole = whole and bool((block == np.rint(block)).all())
        # Sums about a value of the data keep the digits of data that sit far from zero.
        origin = origin if count else block[:, 0].copy()
        block -= origin[:, None]
        count += block.shape[1]
        first += block.sum(axis=1)
        second += block @ block.T
    mean = first / max(count, 1)
    found = {"count": count, "mean": origin + mean, "scatter": second - np.outer(first, mean), "ends": ends}
    return {name: np.array([value], float) for name, value in (found | {"whole": whole}).items()}
