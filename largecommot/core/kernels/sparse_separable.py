"""A separable kernel on a cube in which few cells are in use, such as the colours of a photograph.

A product still goes one axis at a time, but only through the pencils that hold a cell in use. A pencil is a line of
cells along the last axis. That axis is cut into slabs, which stay in the processor's cache and share the threads.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from largecommot.base.threads import threaded_map
from largecommot.core.distortions.cells import Cells
from largecommot.core.distortions.pairs import row_blocks
from largecommot.core.kernels.kernel import CUT, TRUNCATED, Kernel

# The most cells of the last axis in a slab. Empirical: see the benchmark suite `distortions`.
_THICKNESS = 64
# The planes of a whole cube that one matrix product fills. Its kernel is cut to their reach.
_PLANES = 32
# Beyond this many atoms, a product through the pencils is quicker than a visit to the pairs.
_MOST_ATOMS = 6000
# That visit leaves out the atoms whose entry along the first axis is below this.
_FAINT = 1e-14
# With fewer letters than this, it saves less than its compiled loop takes to load.
_FEW_LETTERS = 10_000

Product = Callable[[np.ndarray, np.ndarray], np.ndarray]


def runs_of(values: np.ndarray) -> list[tuple[int, slice]]:
    """Return each distinct value of a sorted array, and where it stands."""
    edges = [0, *(np.flatnonzero(np.diff(values)) + 1).tolist(), len(values)] if len(values) else []
    return [(int(values[start]), slice(start, stop)) for start, stop in itertools.pairwise(edges)]


def _reached(entries: np.ndarray) -> slice:
    """Return the range of columns in which these rows of an axis's kernel have entries."""
    columns = np.flatnonzero(entries.any(axis=0))
    return slice(columns[0], columns[-1] + 1)


class Sources:
    """Values in cells, as a sparse matrix with a row for each pencil that holds one. Pencils go by their first axis."""

    def __init__(self, cells: np.ndarray, values: np.ndarray, lengths: Sequence[int]) -> None:
        pencils, heights = np.divmod(cells, lengths[2])
        pencils, rows = np.unique(pencils, return_inverse=True)
        self.first, self.second = np.divmod(pencils, lengths[1])
        self.matrix = sparse.csr_array((values, (rows, heights)), shape=(len(pencils), lengths[2]))


class _Targets:
    """The cells of one slab that are wanted, by pencil. Pencils go by their second axis."""

    def __init__(self, cells: np.ndarray, slab: slice, lengths: Sequence[int]) -> None:
        first, second, heights = np.unravel_index(cells, lengths)
        self.own = np.flatnonzero((heights >= slab.start) & (heights < slab.stop))
        pencils, rows = np.unique(second[self.own] * lengths[0] + first[self.own], return_inverse=True)
        self.places = rows * (slab.stop - slab.start) + heights[self.own] - slab.start
        self.first = pencils % lengths[0]
        self.runs = runs_of(pencils // lengths[0])


class Pencils:
    """Calling it with a slope gives a kernel. The metric is symmetric or not, but is 0 for no error."""

    def __init__(self, cells: Cells) -> None:
        self.cells = cells
        self.distortions = [cells.along_axis(axis) for axis in range(3)]
        length = cells.lengths[2]
        self.slabs = list(row_blocks(length, 1, min(_THICKNESS, -(-length // 4))))

    @cached_property
    def letters(self) -> np.ndarray:
        """The places (M, 3) of the rows along the axes."""
        cells = self.cells
        rows = np.arange(cells.size) if isinstance(cells.rows, slice) else cells.rows
        return np.stack(np.unravel_index(rows, cells.lengths), axis=1)

    @cached_property
    def targets(self) -> list[list[_Targets] | None]:
        """For the rows and for the columns, or None where those are all the cells."""
        cells = self.cells
        return [
            None if isinstance(side, slice) else [_Targets(side, slab, cells.lengths) for slab in self.slabs]
            for side in (cells.rows, cells.columns)
        ]

    def __call__(self, slope: float) -> "PencilKernel":
        return PencilKernel(self, slope)


def _continued(kernels: np.ndarray, terms: Sequence[np.ndarray], product: Product) -> list[np.ndarray]:
    """Take moments through one more axis, whose distortion adds to that so far. `kernels` are K, K d and so on."""
    totals = [product(kernels[0], term) for term in terms]
    for order, total in enumerate(totals):
        for own in range(1, order + 1):
            term = product(kernels[own], terms[order - own])
            total += term if own == order else math.comb(order, own) * term
    return totals


class PencilKernel(Kernel):
    error = TRUNCATED

    def __init__(self, pencils: Pencils, slope: float) -> None:
        self.pencils = pencils
        self.shape = pencils.cells.shape
        self.axes = []
        for distortion in pencils.distortions:
            kept = distortion < (CUT / slope if slope else math.inf)
            finite = np.where(kept, distortion, 0)
            entries = np.exp(-slope * finite) * kept
            self.axes.append(np.stack([entries, entries * finite, entries * finite**2]))

    def moments_of_atoms(self, columns: np.ndarray, masses: np.ndarray) -> list[np.ndarray] | None:
        """Return z and its first two moments from the pairs within reach, or None if `moments` is quicker."""
        if len(columns) > _MOST_ATOMS or self.shape[0] < _FEW_LETTERS:
            return None
        from largecommot.core.kernels.cube_loops import add_moments

        pencils = self.pencils
        cells = pencils.cells
        atoms = np.unravel_index(columns if isinstance(cells.columns, slice) else cells.columns[columns], cells.lengths)
        entries, distortions = np.zeros((2, 3, max(cells.lengths), len(columns)))
        for axis, (length, places) in enumerate(zip(cells.lengths, atoms, strict=True)):
            entries[axis, :length] = self.axes[axis][0][:, places]
            distortions[axis, :length] = np.minimum(pencils.distortions[axis][:, places], 1e100)
        reached = entries[0] > _FAINT
        windows = np.stack([reached.argmax(axis=1), len(columns) - reached[:, ::-1].argmax(axis=1)], axis=1)
        entries[0] *= masses
        sums = np.empty((3, cells.shape[0]))
        add_moments(pencils.letters, windows, entries, distortions, sums)
        return list(sums)

    def moments(self, values: np.ndarray, order: int, adjoint: bool = False) -> list[np.ndarray]:
        pencils = self.pencils
        cells = pencils.cells
        side = cells.rows if adjoint else cells.columns
        used = np.flatnonzero(values != 0)
        sources = Sources(used if isinstance(side, slice) else side[used], values[used], cells.lengths)
        # Each axis's kernel takes sources, in its columns, to targets.
        axes = [np.ascontiguousarray(axis.transpose(0, 2, 1)) if adjoint else axis for axis in self.axes]
        axes = [axis[: order + 1] for axis in axes]
        targets = pencils.targets[adjoint]
        sums = [np.zeros(self.shape[adjoint]) for _ in range(order + 1)]

        def fill(index: int) -> None:
            _fill_slab(sums, axes, sources, pencils.slabs[index], None if targets is None else targets[index])

        list(threaded_map(fill, range(len(pencils.slabs))))
        return sums


def _fill_slab(
    sums: list[np.ndarray], axes: list[np.ndarray], sources: Sources, slab: slice, targets: _Targets | None
) -> None:
    first_axis, second_axis, last_axis = axes
    if targets is not None and not targets.runs:
        return
    by_pencil = [sources.matrix @ np.ascontiguousarray(kernel[slab].T) for kernel in last_axis]
    live = np.flatnonzero(by_pencil[0].any(axis=1))
    if not len(live):
        return
    by_pencil = [term[live] for term in by_pencil]
    second = sources.second[live]
    planes = runs_of(sources.first[live])
    wanted = slice(0, second_axis.shape[1]) if targets is None else slice(targets.runs[0][0], targets.runs[-1][0] + 1)
    thickness = slab.stop - slab.start

    # Across each plane that holds sources, along the second axis.
    across = np.empty((len(sums), len(planes), wanted.stop - wanted.start, thickness))
    transposed = np.ascontiguousarray(second_axis[:, wanted].transpose(0, 2, 1))
    for place, (_, run) in enumerate(planes):
        terms = [term[run] for term in by_pencil]
        across[:, place] = _continued(transposed[:, second[run]], terms, lambda kernel, term: kernel.T @ term)

    # Between those planes, along the first axis.
    between = first_axis[:, :, [number for number, _ in planes]]
    if targets is None:
        lengths = [axis.shape[1] for axis in axes]
        for start in range(0, lengths[0], _PLANES):
            rows = slice(start, start + _PLANES)
            if between[0, rows].any():
                near = _reached(between[0, rows])
                terms = [term[near].reshape(near.stop - near.start, -1) for term in across]
                for total, term in zip(sums, _continued(between[:, rows, near], terms, np.matmul), strict=True):
                    total.reshape(lengths)[rows, :, slab] = term.reshape(-1, lengths[1], thickness)
        return
    found = np.empty((len(sums), len(targets.first), thickness))
    for number, run in targets.runs:
        found[:, run] = _continued(between[:, targets.first[run]], list(across[:, :, number - wanted.start]), np.matmul)
    for total, term in zip(sums, found, strict=True):
        total[targets.own] = term.ravel()[targets.places]
