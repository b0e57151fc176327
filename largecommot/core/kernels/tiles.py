"""Kernels made of dense rectangles: a matrix in row blocks, or the band of a line."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from largecommot.base.backend import Array, array_module, to_host
from largecommot.base.resources import require_memory
from largecommot.base.threads import threaded_map
from largecommot.core.distortions.cloud import Cloud
from largecommot.core.distortions.geometry import Geometry
from largecommot.core.distortions.near import Least
from largecommot.core.distortions.pairs import row_blocks
from largecommot.core.kernels import hessians
from largecommot.core.kernels.budget import MUCH, Budget
from largecommot.core.kernels.hessians import NEGLIGIBLE, SymmetricMatrix
from largecommot.core.kernels.kernel import DEEP, FLUSHED, TRUNCATED, Error, Kernel

# Small enough that a tile and its temporaries stay in the processor's cache.
TILE_ENTRIES = 1 << 16
# A few milliseconds of work, for which a thread is worth waking.
_TASK_ENTRIES = 1 << 20
# A tiling of up to this many entries, a few megabytes, is stored at once.
_EAGER_ENTRIES = 500_000
# A larger one on trial keeps nothing for so many passes, which are all that a certificate needs.
_TRIAL_PASSES = 4


class Tile(NamedTuple):
    """Each side is a slice or, where no Newton step is taken, an array of indices."""

    rows: Any
    columns: Any

    @property
    def size(self) -> int:
        return math.prod(side.stop - side.start if isinstance(side, slice) else len(side) for side in self)


def gibbs(distortion: Array, slope: float, largest: float) -> Array:
    """Return exp(-slope * distortion), with zeros for forbidden pairs and below exp(-DEEP)."""
    xp = array_module(distortion)
    if largest * slope < DEEP:
        entries = distortion * -slope
        return xp.exp(entries, out=entries)
    kept = distortion < (DEEP / slope if slope > 0 else math.inf)
    if slope > 0:
        entries = xp.minimum(distortion, DEEP / slope)
        entries *= -slope
        xp.exp(entries, out=entries)
        entries *= kept
        return entries
    return kept.astype(distortion.dtype)


def block_moments(distortion: np.ndarray, values: np.ndarray, slope: float, order: int) -> Iterator[np.ndarray]:
    """Yield the products of the values with K, K * d, ... of one block, from the left."""
    largest = float(distortion.max())
    entries = gibbs(distortion, slope, largest)
    finite = distortion if largest < math.inf else np.where(distortion < math.inf, distortion, 0)
    for power in range(order + 1):
        if power:
            entries *= finite
        yield values @ entries


class Tiling:
    """Tiles, and a function that computes a tile's shifted distortions. Calling it with a slope gives a kernel.

    `keep` is 0 to store nothing, 1 to store each kernel's entries, and 2 to store the distortions too.
    `shortcut` may give a tile's entries at a slope without the distortions, or None.
    """

    def __init__(
        self,
        shape: tuple[int, int],
        tiles: Sequence[Tile],
        compute: Callable[[Tile], Array],
        error: Error,
        keep: int,
        on_trial: bool = False,
        shortcut: Callable[[Tile, float], Array | None] = lambda tile, slope: None,
    ) -> None:
        self.shortcut = shortcut
        # A tiling of the transpose, for adjoint products with batches.
        self.transposed: Tiling | None = None
        self.shape = shape
        self.tiles = tiles
        self.error = error
        self.compute = compute
        sizes = np.cumsum([tile.size for tile in tiles])
        self.visits = int(sizes[-1])
        self.passes = 0 if on_trial and sizes[-1] > _EAGER_ENTRIES else _TRIAL_PASSES + 1
        self._keep = keep
        self._kept: dict[int, tuple[Array, Array, float]] = {}
        starts = np.unique(sizes // _TASK_ENTRIES, return_index=True)[1].tolist()
        self.tasks = [range(start, stop) for start, stop in zip(starts, [*starts[1:], len(tiles)], strict=True)]

    @property
    def keep(self) -> int:
        return self._keep if self.passes > _TRIAL_PASSES else 0

    def distortion(self, index: int) -> tuple[Array, Array, float]:
        """Return a tile's distortions, the same with 0 for forbidden pairs, and the largest of them."""
        found = self._kept.get(index)
        if found is None:
            block = self.compute(self.tiles[index])
            largest = float(block.max())
            finite = block if largest < math.inf else array_module(block).where(block < math.inf, block, 0.0)
            found = block, finite, largest
            if self.keep == 2:
                self._kept[index] = found
        return found

    def __call__(self, slope: float) -> "TileKernel":
        return TileKernel(self, slope)


class TileKernel(Kernel):
    def __init__(self, tiling: Tiling, slope: float) -> None:
        self.tiling = tiling
        self.slope = slope
        self.shape = tiling.shape
        self.error = tiling.error
        self.visits = tiling.visits
        self._kept: dict[int, list[Array]] = {}

    @cached_property
    def _transposed(self) -> "TileKernel":
        assert self.tiling.transposed is not None
        return self.tiling.transposed(self.slope)

    def _blocks(self, index: int, order: int) -> list[Array]:
        """Return a tile of K, K * d, ... up to the order asked for."""
        blocks = self._kept.get(index, [])
        if len(blocks) > order:
            return blocks[: order + 1]
        entries = blocks[0] if blocks else self.tiling.shortcut(self.tiling.tiles[index], self.slope)
        if entries is None or order > 0:
            distortion, finite, largest = self.tiling.distortion(index)
        blocks = list(blocks) or [gibbs(distortion, self.slope, largest) if entries is None else entries]
        while len(blocks) <= order:
            blocks.append(blocks[-1] * finite)
        if self.tiling.keep:
            self._kept[index] = blocks[: self.tiling.keep]
        return blocks

    def _few_columns(self, tile: Tile, values: np.ndarray, order: int) -> list[np.ndarray]:
        return list(block_moments(self.tiling.compute(tile).T, values, self.slope, order))

    def moments(self, values: Array, order: int, adjoint: bool = False) -> list[Array]:
        tiles = self.tiling.tiles
        xp = array_module(values)
        self.tiling.passes += 1
        # Batches come back in Fortran order, which is the order that a grid's next axis wants.
        across = values.T
        if len(tiles) == 1 and isinstance(tiles[0].rows, slice) and tiles[0].size == self.shape[0] * self.shape[1]:
            return [(across @ (block if adjoint else block.T)).T for block in self._blocks(0, order)]

        # Onto far fewer columns, adding up the tiles' small results below is the quicker way.
        if (
            values.ndim == 2
            and self.tiling.transposed is not None
            and not (adjoint and self.shape[0] > 2 * self.shape[1])
        ):
            return self._batch_moments(across, order, adjoint)

        def products(task: range) -> Iterator[tuple[slice, list[Array]]]:
            for index in task:
                target, source = tiles[index][::-1] if adjoint else tiles[index]
                part = across[..., source]
                # Newton's marginals are zero on most columns, and those are not worth computing.
                if (
                    not adjoint
                    and isinstance(source, np.ndarray)
                    and index not in self._kept
                    and 4 * len(used := np.flatnonzero(part)) < len(part)
                ):
                    if len(used):
                        yield target, self._few_columns(Tile(target, source[used]), part[used], order)
                elif self.tiling.keep or xp is not np or part.any():
                    yield target, [part @ (block if adjoint else block.T) for block in self._blocks(index, order)]

        totals = [xp.zeros((*across.shape[:-1], self.shape[adjoint])) for _ in range(order + 1)]
        tasks = self.tiling.tasks
        in_threads = xp is np and len(tasks) > 3
        for pieces in threaded_map(lambda task: list(products(task)), tasks) if in_threads else map(products, tasks):
            for target, piece in pieces:
                for total, term in zip(totals, piece, strict=True):
                    total[..., target] += term
        return [total.T for total in totals]

    def _batch_moments(self, across: np.ndarray, order: int, adjoint: bool) -> list[Array]:
        """Write each product straight into its place. A batch is large, and adding to it would double the time."""
        kernel = self._transposed if adjoint else self
        tiling = kernel.tiling
        tiling.passes = max(tiling.passes, self.tiling.passes)
        covered = sum(rows.stop - rows.start for rows, _ in tiling.tiles) == tiling.shape[0]
        totals = [(np.empty if covered else np.zeros)((len(across), tiling.shape[0])) for _ in range(order + 1)]
        for index, (rows, columns) in enumerate(tiling.tiles):
            for total, block in zip(totals, kernel._blocks(index, order), strict=True):
                np.matmul(across[:, columns], block.T, out=total[:, rows])
        return [total.T for total in totals]

    def newton_solver(
        self, weights: Array, partition: Array, marginal: Array, slack: Array
    ) -> Callable[[Array], Array]:
        """Needs each row to lie in one tile."""
        xp = array_module(marginal)
        tiles = self.tiling.tiles
        size = self.shape[1]
        band = max(tile.columns.stop - tile.columns.start for tile in tiles)
        require_memory(
            SymmetricMatrix.bytes_needed(size, band),
            f"Newton's method on {size:,} outputs",
            "Use method='accelerated' or fewer cells.",
        )
        hessian = SymmetricMatrix(size, band)
        total = hessian.entries if xp is np else xp.zeros((size, size))
        scale = xp.sqrt(weights) / partition
        # A rank update runs at full speed only on many rows, so short tiles of the same columns are joined.
        pending: list[Array] = []
        for index, (rows, columns) in enumerate(tiles):
            block = self._blocks(index, 0)[0] * marginal[columns]
            block *= scale[rows, None]
            block *= block > NEGLIGIBLE
            pending.append(block)
            if len(pending) * len(block) < 512 and index + 1 < len(tiles) and tiles[index + 1].columns == columns:
                continue
            block = pending[0] if len(pending) == 1 else xp.concatenate(pending)
            total[columns, columns] += block.T @ block
            pending = []
        if xp is not np:
            if size >= hessians.DEVICE_SIZE and not hessian.banded:
                return hessians.cholesky_on_device(total, marginal * slack)
            hessian.entries[:] = to_host(total)
        solve = hessian.factor(to_host(marginal * slack))
        return lambda right: xp.asarray(solve(to_host(right)))


def dense_tiling(geometry: Geometry, budget: Budget, most_for_entries: float = MUCH, on_trial: bool = False) -> Tiling:
    """Cover every pair of any geometry. What the budget cannot keep is streamed, a tile at a time."""
    count, width = geometry.shape
    device = budget.device
    size = max(2 * TILE_ENTRIES, min(16 * width, 1 << 21))
    if device.is_gpu:
        # A GPU wants few, large launches. A tile has up to five temporaries of its own size.
        size = int(min(1 << 24, budget.room / 64))
    return Tiling(
        geometry.shape,
        tiles=[Tile(rows, slice(0, width)) for rows in row_blocks(count, width, size)],
        compute=lambda tile: device.upload(geometry.excesses(tile.rows)),
        error=FLUSHED,
        keep=budget.blocks_kept(count * width, MUCH, most_for_entries),
        on_trial=on_trial,
    )


def near_tiling(cloud: Cloud, allowance: float, budget: Budget, least: Least | None = None) -> Tiling:
    """Cover the pairs within `allowance` of their row's least distortion, on the host. See `Cloud.tiles`."""
    minima = cloud.row_minima
    tiles = [Tile(*sides) for sides in cloud.tiles(minima + allowance, least)]
    return Tiling(
        cloud.shape,
        tiles=tiles,
        compute=lambda tile: cloud.select(*tile).block(slice(None)) - minima[tile.rows, None],
        error=TRUNCATED,
        keep=budget.blocks_kept(sum(tile.size for tile in tiles), MUCH, MUCH),
    )
