"""The optimal channel, built on request from a marginal and a slope."""

import math
from typing import Any

import numpy as np
from scipy import sparse

from largecommot.base.errors import InputError
from largecommot.core.distortions.geometry import ROUNDING, Geometry
from largecommot.core.distortions.pairs import entry_rows, keep_entries, reduce_rows, row_blocks, stack_rows
from largecommot.core.kernels.kernel import CUT


def checked_rows(rows: Any, count: int) -> np.ndarray:
    if rows is None or isinstance(rows, slice):
        return np.arange(*(rows or slice(None)).indices(count))
    chosen = np.atleast_1d(np.asarray(rows))
    if chosen.dtype == bool and chosen.shape == (count,):
        return np.flatnonzero(chosen)
    if chosen.size and (
        chosen.ndim > 1 or chosen.dtype.kind not in "iu" or not -count <= chosen.min() <= chosen.max() < count
    ):
        raise InputError(f"rows must be row numbers from 0 to {count - 1}, a slice or a mask of length {count}.")
    return chosen.astype(np.int64).ravel() % count


def build_channel(geometry: Geometry, marginal: np.ndarray, slope: float, rows: np.ndarray) -> sparse.csr_array:
    """Return the chosen rows of w, without the entries below exp(-CUT) of their row's sum."""
    if len(rows) == 0:
        return sparse.csr_array((0, len(marginal)))
    support = np.flatnonzero(marginal)
    used = geometry.select(rows, support)
    pairs = _rows_of_channel(used, marginal[support], slope)
    channel = sparse.csr_array((pairs.data, support[pairs.indices], pairs.indptr), shape=(len(rows), len(marginal)))
    # A letter without weight may be forbidden every output in use. It goes to its nearest outputs, if it has any.
    stranded = np.diff(channel.indptr) == 0
    if stranded.any():
        nearest = _rows_of_channel(geometry.select(rows[stranded], slice(None)), np.ones(len(marginal)), math.inf)
        order = np.argsort(np.concatenate([np.flatnonzero(~stranded), np.flatnonzero(stranded)]))
        channel = stack_rows([channel[~stranded], nearest])[order]
    channel.sort_indices()
    return channel


def _rows_of_channel(geometry: Geometry, marginal: np.ndarray, slope: float) -> sparse.csr_array:
    minima = geometry.row_minima
    log_marginal = np.log(marginal)

    def log_entries(pairs: sparse.csr_array) -> sparse.csr_array:
        excess = pairs.data - minima[entry_rows(pairs)]
        pairs.data = log_marginal[pairs.indices] - (slope * excess if slope < math.inf else 0)
        return pairs

    if slope == math.inf:
        pairs = log_entries(geometry.nearest())
    elif slope == 0:
        pairs = log_entries(geometry.within(np.full(len(minima), np.inf)))
    else:
        # A far column matters if its marginal outweighs those nearby, so the reach depends on what is near.
        near = reduce_rows(np.maximum, log_entries(geometry.within(minima + 4 / slope)), 0)
        pairs = log_entries(geometry.within(minima + (CUT + log_marginal.max() - near) / slope))
    owners = entry_rows(pairs)
    pairs.data = np.exp(pairs.data - reduce_rows(np.maximum, pairs, 0)[owners])
    pairs.data /= reduce_rows(np.add, pairs, 1)[owners]
    return keep_entries(pairs, pairs.data > math.exp(-CUT))


def log_row_sums(geometry: Geometry, marginal: np.ndarray, slope: float, rows: np.ndarray) -> np.ndarray:
    """Return log z on these rows, by definition and for the unshifted distortion."""
    support = np.flatnonzero(marginal)
    sums = np.empty(len(rows))
    for part in row_blocks(len(rows), len(support)):
        block = geometry.select(rows[part], support).block(slice(None))
        allowed = block < np.inf
        if slope == math.inf:
            minima = geometry.row_minima[rows[part], None]
            allowed &= block <= minima + ROUNDING * np.abs(minima)
        terms = np.log(marginal[support]) - (slope if slope < math.inf else 0) * np.where(allowed, block, 0)
        sums[part] = np.logaddexp.reduce(np.where(allowed, terms, -np.inf), axis=1)
    return sums


def dense_channels(matrices: np.ndarray, marginal: np.ndarray, slopes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For a stack of problems, return w, and -log z for the unshifted distortions."""
    minima = matrices.min(axis=2, keepdims=True)
    minima = np.where(minima < np.inf, minima, 0)
    excesses = matrices - minima
    steep = slopes == np.inf
    slope = np.where(steep, 0, slopes)[:, None, None]
    forbidden = excesses == np.inf
    excesses[forbidden] = 0

    def nearest() -> np.ndarray:
        rounding = np.minimum(ROUNDING * np.abs(minima), 1e-9 * excesses.max(axis=(1, 2), keepdims=True))
        return ~forbidden & (excesses <= rounding)

    with np.errstate(divide="ignore", over="ignore"):
        terms = excesses * -slope
        terms += np.log(marginal)[:, None]
    terms[np.where(steep[:, None, None], ~nearest(), forbidden) if steep.any() else forbidden] = -np.inf
    top = terms.max(axis=2, keepdims=True)
    stranded = top == -np.inf
    terms -= np.where(stranded, 0, top)
    channel = np.exp(terms, out=terms)
    if stranded.any():
        # A letter without weight may be forbidden every output in use. It goes to its nearest, if it has any.
        channel = np.where(stranded, nearest(), channel)
    total = np.maximum(channel.sum(axis=2, keepdims=True), 1)
    channel /= total
    return channel, (slope * minima - top - np.log(total))[:, :, 0]
