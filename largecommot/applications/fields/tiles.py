"""Transforms of small tiles, for fields that differ from place to place, such as photographs and speech.

Each tile gets a cosine transform, which may lap over its neighbours (Tran, Liang and Tu, 2003). Its coefficients are
classed by their band of frequencies and by the tile's activity. The tiles' means make a smaller field, which is treated
in the same way, down to one value. See docs/methods/memory.md.
"""

import math
from collections.abc import Iterator
from functools import cache, reduce
from typing import NamedTuple

import numpy as np

from largecommot.cluster.tallies import Tally, filled_rows, histogram
from largecommot.core.distortions.pairs import row_blocks

# Energies are counted in half octaves, from 2^-80 of the field's variance.
BINS = 256
LOWEST_OCTAVE = -80
# A tile's activity is its mean energy, in steps of a factor of 4.
BINS_PER_ACTIVITY = 4
ACTIVITIES = BINS // BINS_PER_ACTIVITY
# With fewer tiles than this, naming their activities costs more than it saves.
_LEAST_TILES = 200
# Four megabytes of float32, which is more than the table that a block is counted into.
_BLOCK_ENTRIES = 1 << 20


class Tiling(NamedTuple):
    """`sides` are those of the first level's tiles, and of the further levels'."""

    sides: tuple[int, int]
    lapped: bool

    @property
    def name(self) -> str:
        return f"{'lapped' if self.lapped else 'plain'} tiles of {self.sides[0]}"


# Haar's wavelet, for steps and spikes.
_HAAR = Tiling((2, 2), lapped=False)
# By the number of axes. Tuned on the benchmark suite `fields`. Plain tiles of 8 suit what JPEG has coded before.
TILINGS = {
    1: (Tiling((32, 16), True), Tiling((256, 16), True), Tiling((1024, 16), True), _HAAR),
    2: (Tiling((8, 4), True), Tiling((16, 4), True), Tiling((8, 4), False), _HAAR),
    3: (Tiling((8, 4), True), _HAAR),
    4: (Tiling((4, 4), True), _HAAR),
}


class Level(NamedTuple):
    """The coefficients (stack, *tiles, channels, *frequencies) of values that had this `shape`, and their bands."""

    name: str
    shape: tuple[int, ...]
    coefficients: np.ndarray
    bands: np.ndarray


class Items(NamedTuple):
    """The energies (tiles, columns) of single coefficients, or of whole bands, and the band of each column.

    Bands are counted from 0 there. `names` has their own numbers, and `sizes` the coefficients in an item of each.
    """

    energies: np.ndarray
    columns: np.ndarray
    names: np.ndarray
    sizes: np.ndarray

    def bins(self, tiles: slice = slice(None)) -> np.ndarray:
        block = self.energies[tiles]
        return energy_bins(block if self.sizes.max() == 1 else block / self.sizes[self.columns])

    def keys(self, activities: np.ndarray) -> np.ndarray:
        """Return the key of each item's row in the histogram. Those of the means are negative."""
        return self.bins() + (self.names[self.columns] * ACTIVITIES * BINS) + (activities.reshape(-1, 1) * BINS)


def levels_of(piece: np.ndarray, tiling: Tiling) -> Iterator[Level]:
    """Take (channels, stack, *axes)."""
    axes = piece.ndim - 2
    for level in range(64):
        nominal = tiling.sides[min(level, 1)]
        shape = piece.shape
        sides = [_side(length, nominal) for length in shape[2:]]
        is_last = max(sides) == 1
        coefficients = transformed(piece, sides, tiling.lapped)
        piece = np.moveaxis(coefficients.reshape(*coefficients.shape[: axes + 2], -1)[..., 0], -1, 0).copy()
        bands = _bands(len(piece), sides, nominal, with_means=is_last)
        yield Level("means" if is_last else str(level), shape, coefficients, bands)
        if is_last:
            return


def tile_tallies(piece: np.ndarray, tiling: Tiling) -> Tally:
    """Return histograms that are named "tiling/level/kind".

    The kinds "single" and "banded" count the energies of coefficients, and of whole bands of a tile. Their columns are
    the items, the coefficients and their energy. The kind "activities" counts each tile's with two neighbours'.
    """
    return {
        f"{tiling.name}/{level.name}/{kind}": rows
        for level in levels_of(piece, tiling)
        for kind, rows in counted(*items_of(level)).items()
    }


def _side(length: int, nominal: int) -> int:
    """Return the even side near the nominal one that needs the least padding, unless that is little anyway."""
    if length <= 1.25 * nominal:
        return length
    if -length % nominal <= length / 64:
        return nominal
    near = range(max(2, 3 * nominal // 8 * 2), 3 * nominal // 2 + 1, 2)
    return min(near, key=lambda side: (-length % side, abs(side - nominal)))


@cache
def _matrices(side: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the cosine transform, and the orthogonal filter across a border that makes it a lapped one."""
    from scipy import fft

    same = np.eye(max(side // 2, 1))
    flip = same[::-1]
    turn = flip @ fft.dct(same, 2, axis=0, norm="ortho").T @ fft.dct(same, 4, axis=0, norm="ortho") @ flip
    butterfly = np.block([[same, flip], [flip, -same]])
    lap = butterfly @ np.block([[same, 0 * same], [0 * same, turn]]) @ butterfly / 2
    return fft.dct(np.eye(side), axis=0, norm="ortho"), lap


def _times(matrix: np.ndarray, tiles: np.ndarray) -> np.ndarray:
    """Apply a matrix to the third axis of (before, tiles, side, after)."""
    matrix = matrix.astype(tiles.dtype)
    return (tiles[..., 0] @ matrix.T)[..., None] if tiles.shape[3] == 1 else matrix @ tiles


def transformed(piece: np.ndarray, sides: list[int], lapped: bool) -> np.ndarray:
    """Return (stack, *tiles, channels, *frequencies). The piece is mirrored up to whole tiles, all coded."""
    padding = [(0, -length % side) for length, side in zip(piece.shape[2:], sides, strict=True)]
    values = np.pad(piece, [(0, 0), (0, 0), *padding], "symmetric")
    shape = values.shape
    for axis, side in enumerate(sides, 2):
        cosines, lap = _matrices(side)
        lines = values.reshape(math.prod(shape[:axis]), shape[axis], -1)
        count = shape[axis] // side
        if lapped and count > 1:
            inner = lines[:, side // 2 : -side // 2]
            inner[:] = _times(lap, inner.reshape(len(lines), count - 1, side, -1)).reshape(inner.shape)
        values = _times(cosines, lines.reshape(len(lines), count, side, -1))
    pairs = [size for length, side in zip(shape[2:], sides, strict=True) for size in (length // side, side)]
    split = values.reshape(*shape[:2], *pairs)
    return np.ascontiguousarray(split.transpose(1, *range(2, split.ndim, 2), 0, *range(3, split.ndim, 2)))


def restored(coefficients: np.ndarray, shape: tuple[int, ...], lapped: bool) -> np.ndarray:
    """The inverse of `transformed`, for a piece of this shape."""
    axes = len(shape) - 2
    counts = coefficients.shape[1 : 1 + axes]
    sides = coefficients.shape[2 + axes :]
    padded = (*shape[:2], *np.multiply(counts, sides))
    values = coefficients.transpose(1 + axes, 0, *(place for own in range(axes) for place in (1 + own, 2 + axes + own)))
    for axis, (count, side) in enumerate(zip(counts, sides, strict=True), 2):
        cosines, lap = _matrices(side)
        before = math.prod(padded[:axis])
        values = _times(cosines.T, values.reshape(before, count, side, -1)).reshape(before, count * side, -1)
        if lapped and count > 1:
            inner = values[:, side // 2 : -side // 2]
            inner[:] = _times(lap.T, inner.reshape(before, count - 1, side, -1)).reshape(inner.shape)
    return values.reshape(padded)[tuple(map(slice, shape))]


def _bands(channels: int, sides: list[int], nominal: int, with_means: bool) -> np.ndarray:
    """Return the band of each coefficient of a tile. The means, which go to the next level, get -1."""
    # More axes have fewer bands along each, so that a tile has a few dozen.
    per_octave = {1: 2.0, 2: 1.0, 3: 0.6, 4: 0.4}[len(sides)]

    def along(side: int) -> np.ndarray:
        frequencies = np.maximum(np.arange(side) * nominal / side, 1)
        return np.where(np.arange(side) > 0, 1 + np.floor(per_octave * np.log2(frequencies)), 0).astype(np.intp)

    count = int(along(4 * nominal).max()) + 1
    within = reduce(lambda left, right: np.add.outer(left * count, right), map(along, sides)).ravel()
    bands = np.add.outer(np.arange(channels) * count ** len(sides), within)
    if not with_means:
        bands[:, 0] = -1
    return bands.ravel()


def energy_bins(energies: np.ndarray) -> np.ndarray:
    """The exponent of a float32 and the first bit of its fraction count about half octaves."""
    bins = energies.astype(np.float32, copy=False).view(np.int32) >> 22
    bins -= 2 * (127 + LOWEST_OCTAVE)
    return bins.clip(0, BINS - 1, out=bins)


def items_of(level: Level) -> tuple[dict[str, Items], np.ndarray]:
    """Return the items of both kinds, and the activity of each tile (stack, *tiles), which is 0 if there is none."""
    energies = np.square(level.coefficients).reshape(-1, len(level.bands))
    names, places = np.unique(level.bands, return_inverse=True)
    sizes = np.bincount(places)
    used = names >= 0
    in_bands = energies @ np.eye(len(names), dtype=energies.dtype)[places]
    activities = np.zeros(len(energies), np.intp)
    if len(energies) >= _LEAST_TILES:
        activities += np.maximum(energy_bins(in_bands[:, used].sum(axis=1) / sizes[used].sum()) // BINS_PER_ACTIVITY, 1)
    single = Items(energies, places, names, np.ones(len(names)))
    # Each band of Haar's wavelet is one coefficient.
    banded = single if sizes[used].max() == 1 else Items(in_bands, np.arange(len(names)), names, sizes)
    return {"single": single, "banded": banded}, activities.reshape(level.coefficients.shape[: len(level.shape) - 1])


def counted(kinds: dict[str, Items], activities: np.ndarray) -> Tally:
    single = _histogram(kinds["single"], activities.ravel())
    banded = single if kinds["banded"] is kinds["single"] else _histogram(kinds["banded"], activities.ravel())
    tally = {"activities": _with_neighbours(activities)} if activities.any() else {}
    return tally | {"single": single, "banded": banded}


def _histogram(items: Items, activities: np.ndarray) -> np.ndarray:
    """Count items by band, activity and bin of their mean energy."""
    stride = len(items.names) * BINS
    least = int(activities.min())
    length = (int(activities.max()) - least + 1) * stride
    sums = np.zeros((2, length))
    for tiles in row_blocks(len(activities), len(items.columns), _BLOCK_ENTRIES):
        keys = items.bins(tiles) + items.columns * BINS
        keys += ((activities[tiles] - least) * stride)[:, None]
        sums[0] += np.bincount(keys.ravel(), minlength=length)
        sums[1] += np.bincount(keys.ravel(), items.energies[tiles].ravel(), length)
    places, counts, energies = filled_rows(*sums).T
    activity, band, own = np.unravel_index(
        places.astype(np.intp) + least * stride, (ACTIVITIES, len(items.names), BINS)
    )
    rows = np.c_[(items.names[band] * ACTIVITIES + activity) * BINS + own, counts, counts * items.sizes[band], energies]
    return rows[items.names[band] >= 0]


def _with_neighbours(activities: np.ndarray) -> np.ndarray:
    """Count each activity with those before it along the last two axes, or with the two before it on a line."""
    padded = np.pad(activities, [(0, 0)] * (activities.ndim - 2) + [(1, 0), (2, 0)])
    left = padded[..., 1:, 1:-1]
    other = padded[..., 1:, :-2] if activities.ndim == 2 else padded[..., :-1, 2:]
    keys = np.ravel_multi_index((left, other, activities), (ACTIVITIES,) * 3).ravel()
    return histogram(keys, np.ones(len(keys)))
