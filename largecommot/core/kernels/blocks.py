"""A line cut into equal blocks, in each of which a polynomial is known by its values at a few nodes.

`evaluate` takes node values to the line's points. `gather` is its transpose, and takes weights to the nodes.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.polynomial.chebyshev import chebpts1, chebvander
from scipy import sparse

from largecommot.base.backend import Array, array_module
from largecommot.base.device import Device
from largecommot.base.threads import blockwise

# So many terms take the error of interpolation to 2e-18. expansion.py has the bound.
TERMS = 16
_NODES = chebpts1(TERMS)
_FROM_VALUES = np.linalg.inv(chebvander(_NODES, TERMS - 1))
# A long block is handled in pieces of at most this many cells, whose one table stays in the cache.
_PIECE = 256


def _lagrange(places: np.ndarray) -> np.ndarray:
    """Return the share of each node's value in the polynomial at these places, from -1 to 1."""
    return chebvander(places, TERMS - 1) @ _FROM_VALUES


class Blocks(ABC):
    """`count` blocks of this `width`, with nodes at `nodes` from each block's start, over `size` points.

    Work is shared out by pieces: there are `pieces` of them, of `piece` points each.
    """

    size: int
    count: int
    width: float
    nodes: np.ndarray
    pieces: int
    piece: int

    @abstractmethod
    def evaluate(self, at_pieces: Array, pieces: slice) -> Array: ...

    @abstractmethod
    def gather(self, values: Array) -> Array: ...

    def to_pieces(self, at_nodes: Array) -> Array:
        return at_nodes

    def from_pieces(self, at_pieces: Array) -> Array:
        return at_pieces

    def points(self, pieces: slice) -> slice:
        return slice(pieces.start * self.piece, min(pieces.stop * self.piece, self.size))

    def each(self, function: Callable[[slice], Any], like: Array) -> list[Any]:
        """Return the function's results on runs of pieces. `like` says where the data lives."""
        if array_module(like) is not np:
            return [function(slice(0, self.pieces))]
        return blockwise(function, np.broadcast_to(0.0, self.pieces), self.piece)

    def joined(self, gathered: list[Array]) -> Array:
        """Return node weights (count, TERMS) from what `gather` gave for all runs of pieces."""
        return self.from_pieces(array_module(gathered[0]).concatenate(gathered))

    def collect(self, values: Array) -> Array:
        return self.joined(self.each(lambda pieces: self.gather(values[self.points(pieces)]), values))


class EvenBlocks(Blocks):
    """Evenly spaced points, where all blocks share one table and both directions are matrix products."""

    def __init__(self, size: int, spacing: float, widest: float, device: Device) -> None:
        cells = int(min(widest / spacing, max(size / 32, TERMS)))
        self.size = size
        self._table = None
        self._split = None
        if cells <= TERMS:
            # The points are their own nodes.
            cells = self.piece = TERMS
            self.nodes = (np.arange(TERMS) + 0.5) * spacing
        else:
            parts = -(-cells // _PIECE)
            self.piece = cells // parts
            cells = parts * self.piece
            self.nodes = (_NODES + 1) * (cells * spacing / 2)
            self._table = device.upload(_lagrange((2 * np.arange(self.piece) + 1) / self.piece - 1))
            if parts > 1:
                self._split = device.upload(
                    _lagrange(((2 * np.arange(parts)[:, None] + 1 + _NODES) / parts - 1).ravel())
                )
        self.width = cells * spacing
        self.count = -(-size // cells)
        self.pieces = -(-size // self.piece)

    def to_pieces(self, at_nodes: Array) -> Array:
        return at_nodes if self._split is None else (at_nodes @ self._split.T).reshape(-1, TERMS)

    def from_pieces(self, at_pieces: Array) -> Array:
        if self._split is None:
            return at_pieces
        return _padded(at_pieces.ravel(), len(self._split)) @ self._split

    def evaluate(self, at_pieces: Array, pieces: slice) -> Array:
        values = at_pieces[pieces]
        points = self.points(pieces)
        return (values.copy() if self._table is None else values @ self._table.T).ravel()[: points.stop - points.start]

    def gather(self, values: Array) -> Array:
        rows = _padded(values, self.piece)
        return rows if self._table is None else rows @ self._table


def _padded(values: Array, length: int) -> Array:
    """Return the values in rows of this length, with zeros to fill the last."""
    if missing := -len(values) % length:
        xp = array_module(values)
        values = xp.concatenate([values, xp.zeros(missing)])
    return values.reshape(-1, length)


class ScatteredBlocks(Blocks):
    """Any sorted points, on the host. An empty stretch keeps only `apart` of its blocks."""

    BYTES_PER_POINT = 16 * TERMS

    def __init__(self, points: np.ndarray, width: float, apart: int) -> None:
        self.size = self.piece = len(points)
        self.width = width
        self.pieces = 1
        self.nodes = (_NODES + 1) * (width / 2)
        # A remainder is exact, however far out its point lies.
        offsets = np.mod(points, width)
        places = offsets * (2 / width) - 1
        steps = np.rint((np.diff(points) - np.diff(offsets)) / width)
        numbers = np.concatenate([[0], np.cumsum(np.minimum(steps, apart))]).astype(np.int64)
        self.count = int(numbers[-1]) + 1
        shares = np.empty((len(points), TERMS))
        blockwise(lambda part: np.copyto(shares[part], _lagrange(places[part])), places, TERMS // 2)
        columns = ((TERMS * numbers)[:, None].astype(np.int32) + np.arange(TERMS, dtype=np.int32)).ravel()
        pointers = np.arange(0, shares.size + 1, TERMS, dtype=np.int32)
        self._matrix = sparse.csr_array((shares.ravel(), columns, pointers), shape=(len(points), TERMS * self.count))

    def evaluate(self, at_pieces: Array, pieces: slice) -> Array:
        return self._matrix @ at_pieces.ravel()

    def gather(self, values: Array) -> Array:
        return (values @ self._matrix).reshape(-1, TERMS)
