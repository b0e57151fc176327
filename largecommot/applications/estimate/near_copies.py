"""Find rows that are copies of each other up to rounding or a little noise.

A fit that has seen one copy knows the others by heart, so they must stay on one side of the split. No fixed distance
tells copies from neighbours. But among independent draws the distances to a row's nearest neighbours grow steadily, and
among copies they jump: from the last copy to the first other row. The chance of a jump by a factor t is at most about
1 / t, which it is on a line. A few hundred rows are probed for such jumps, in a random projection and a KD-tree.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from largecommot.core.distortions.pairs import bin_labels, row_blocks

# Random directions keep distances to within a small factor, and a KD-tree is still quick in this many.
_DIRECTIONS = 6
# With so many probes, copies of a few per cent of the rows stand out from chance.
_PROBES = 512
# Larger sets of copies are found after thinning the rows by half this factor.
_NEIGHBOURS = 64
# A jump by this factor marks copies. Chance gives one to 1% of the rows on a line, and to fewer elsewhere.
_SURE_JUMP = 100
# A jump by this factor may be copies or tight clusters, and gets a warning.
_DOUBTFUL_JUMP = 10
# So many rows still show copies among 300,000 distinct draws, which is far more than a fit can learn by heart.
_MOST_SEARCHED = 20_000
# Fewer tight clusters than this are a shape of the source, and too few to split anyway.
_LEAST_SETS = 30


class NearCopies(NamedTuple):
    """`leaders` has the first row of each row's set, or is None. `doubtful` says that looser sets may remain."""

    leaders: np.ndarray | None
    doubtful: bool


def _projected(arrays: Sequence[np.ndarray], rows: np.ndarray) -> np.ndarray:
    """Return these rows, numbered through all the arrays and sorted, in a few random directions."""
    dimensions = arrays[0].shape[1]
    directions = np.random.default_rng(0).normal(size=(dimensions, _DIRECTIONS))
    origin = arrays[0][0].astype(np.float64)
    blocks = []
    for array in arrays:
        own = rows[(rows >= 0) & (rows < len(array))]
        for part in row_blocks(len(own), dimensions):
            block = array[own[part]].astype(np.float64) - origin
            blocks.append(block @ directions if dimensions > _DIRECTIONS else block)
        rows = rows - len(array)
    return np.concatenate(blocks)


def find_near_copies(arrays: Sequence[np.ndarray], rows: np.ndarray) -> NearCopies:
    """Look among these distinct rows, which are numbered through all the arrays and sorted."""
    rng = np.random.default_rng(0)
    searched = np.sort(rng.choice(rows, min(len(rows), _MOST_SEARCHED), replace=False))
    thinned = rng.permutation(_projected(arrays, searched))
    doubtful = False
    while len(thinned) > 2 * _LEAST_SETS:
        tree = KDTree(thinned, leafsize=64, balanced_tree=False, compact_nodes=False)
        distances = tree.query(thinned[:_PROBES], min(_NEIGHBOURS, len(thinned) // _LEAST_SETS + 1) + 1)[0][:, 1:]
        # Rows that differ may meet in the projection, by rounding.
        distances = np.maximum(distances, 1e-15 * distances[:, -1:] + 1e-300)
        jumps = distances[:, 1:] / distances[:, :-1]
        largest = jumps.max(axis=1)
        spread = np.take_along_axis(distances, jumps.argmax(axis=1)[:, None], axis=1)[:, 0]
        for factor in (_SURE_JUMP**2, _SURE_JUMP):
            if _beyond_chance(largest, factor):
                leaders = _linked(_projected(arrays, rows), 3 * float(np.quantile(spread[largest > factor], 0.9)))
                if len(np.unique(leaders)) >= _LEAST_SETS:
                    return NearCopies(leaders, doubtful)
        doubtful = doubtful or _beyond_chance(largest, _DOUBTFUL_JUMP)
        thinned = thinned[: len(thinned) // (_NEIGHBOURS // 2)]
    return NearCopies(None, doubtful)


def _beyond_chance(jumps: np.ndarray, factor: float) -> bool:
    expected = 1.2 * len(jumps) / factor
    return bool((jumps > factor).sum() > expected + 6 * math.sqrt(expected) + 4)


def _linked(points: np.ndarray, radius: float) -> np.ndarray:
    """Return the first row of each row's cluster, by single linkage at about this radius."""
    from scipy.sparse.csgraph import connected_components

    # One row stands for each box of that side, so that a large set of copies does not list all of its pairs.
    _, firsts, boxes = np.unique(bin_labels(np.rint(points / radius)), return_index=True, return_inverse=True)
    pairs = KDTree(points[firsts], balanced_tree=False).query_pairs(2 * radius, output_type="ndarray")
    graph = sparse.coo_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(len(firsts),) * 2)
    clusters = connected_components(graph, directed=False)[1][boxes]
    return np.unique(clusters, return_index=True)[1][clusters]
