"""Which lattice a continuous source needs for a tolerance: how fine, and how far into the tails."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from largecommot.applications.continuous.points import Points
from largecommot.applications.continuous.source import NodeRuns
from largecommot.base.errors import TooLargeError
from largecommot.core.sources.discretise import MOST_CELLS

if TYPE_CHECKING:
    from largecommot.applications.continuous.question import Continuous

# The shares of the tolerance for the cells' width, for the tails, and for the solve on the lattice.
_CELL_SHARE = 0.45
_TAIL_SHARE = 0.25
SOLVE_SHARE = 0.25
# A heavy tail has an atom every few sizes of the error, and is followed for at most so many. They take some seconds.
_MOST_ERROR_SIZES = 1 << 16
# Up to this many times its scale a source is body, not tail.
_BODY = 100
# Where those limits would miss the tolerance by far, more than this share of them is not worth its time.
_SHARE_IN_VAIN = 1 / 8
# Across an empty stretch of so many times slope ** -0.5, the kernel falls below 1e-18. It needs no outputs.
_GAP = 6.5
# Uneven cells are about this many times slower, so stretches are left out only if that saves more.
_UNEVEN_COST = 8
# Up to so many values all become nodes under absolute error.
_FEW_VALUES = 1 << 12
# A cell among more values may cost this many times `tol`, by a rough measure. Empirical: see the benchmark `samples`.
_DEAR_CELL = 1.0
# A tail of up to so many sizes of the error takes about a second.
_QUICK_ERROR_SIZES = 1 << 12


class Scale(NamedTuple):
    """About where on the curve the answer lies, and the share of the usual step that has proved necessary there."""

    distortion: float
    slope: float
    fineness: float = 1.0


class Lattice(NamedTuple):
    """Nodes for the `kept` foremost pieces, which should give a gap of about `tol`.

    `least_tol` is what the largest lattice would give, if this one is smaller because even that would not do.
    """

    kept: int
    axes: list[NodeRuns]
    tol: float
    least_tol: float | None = None

    @property
    def cells(self) -> float:
        return math.prod(axis.size for axis in self.axes)


def quantiser_step(question: Continuous, distortion: float) -> float:
    """Return the step of a plain quantiser whose every error is within this distortion."""
    return 2 * max(distortion / question.source.axis_count, 1e-300) ** (1 / question.metric.power)


def lattice_for(question: Continuous, scale: Scale, tol: float) -> Lattice:
    """Return the lattice for `tol`, or else the best that is not too large."""
    source = question.source
    if isinstance(source, Points) and question.metric.power == 1:
        kept = source.fewest_pieces(quantiser_step(question, scale.distortion), _TAIL_SHARE * tol)
        chosen = source.chosen(kept)
        nodes = _thinned(source.lows[chosen, 0], source.masses[chosen], scale.slope, tol * scale.fineness)
        return Lattice(kept, [NodeRuns(0.0, nodes, np.array([len(nodes)]))], tol)
    lattice = _loosened(question, scale, tol, 1.0)
    if lattice.tol <= 8 * tol:
        return lattice
    return _loosened(question, scale, lattice.tol, _SHARE_IN_VAIN)._replace(least_tol=lattice.tol)


def _thinned(values: np.ndarray, masses: np.ndarray, slope: float, tol: float) -> np.ndarray:
    """Under absolute error the values themselves are the best outputs. Where they are crowded, a few of them serve.

    The values inside a cell cost about its width in sizes of the error, times their share of the mass within one size.
    Cells that cost too much are halved.
    """
    if len(values) <= _FEW_VALUES:
        return values
    below = np.append(0, np.cumsum(masses))
    nodes = np.array([0, len(values) - 1])
    starts = nodes[:1]
    ends = nodes[1:]
    while len(starts):
        widths = values[ends] - values[starts]
        middles = values[starts] + widths / 2
        first, last = np.searchsorted(values, [middles - 0.5 / slope, middles + 0.5 / slope])
        inner = below[ends] - below[starts + 1]
        near = np.maximum(below[last] - below[first], inner)
        is_dear = (ends > starts + 1) & (slope * widths * inner >= _DEAR_CELL * tol * near)
        starts = starts[is_dear]
        ends = ends[is_dear]
        cuts = np.searchsorted(values, middles[is_dear]).clip(starts + 1, ends - 1)
        nodes = np.append(nodes, cuts)
        starts, ends = np.append(starts, cuts), np.append(cuts, ends)
    return values[np.sort(nodes)]


def is_quick(question: Continuous, scale: Scale, tol: float) -> bool:
    """Say whether this gap can be reached at all, and without following a heavy tail for long."""
    source = question.source
    if isinstance(source, Points) and question.metric.power == 1 and not source.beyond:
        return True
    lattice = lattice_for(question, scale, tol)
    size = scale.slope ** (-1 / question.metric.power)
    length = lattice.axes[0].size * lattice.axes[0].step
    is_long = length > max(_QUICK_ERROR_SIZES * size, _BODY * source.scale)
    # The distribution function's own noise is paid for by both bounds.
    noise = source.beyond_cost + 4 * math.sqrt(source.blur(lattice.kept)) / size
    return lattice.tol == tol and not is_long and noise < _TAIL_SHARE * tol


def _loosened(question: Continuous, scale: Scale, tol: float, share: float) -> Lattice:
    most = share * MOST_CELLS
    source = question.source
    count = source.axis_count
    squared = question.metric.power == 2
    reach = quantiser_step(question, scale.distortion)
    gap = _GAP / math.sqrt(scale.slope) if squared else 0.0
    # Whatever the tolerance, the cells must leave most of the distortion to the solve.
    widest = reach / 4
    while True:
        # See docs/methods/continuous.md for what a cell costs: 3 L h^2 / 4 along each axis, or about (L h)^2 / 3.
        step = math.sqrt(_CELL_SHARE * tol / (0.75 * count * scale.slope if squared else 0.4))
        step *= scale.fineness if squared else scale.fineness / scale.slope
        steps = np.minimum(min(step, widest), source.widest_steps())
        kept = source.fewest_pieces(reach, _TAIL_SHARE * tol)
        lattice = Lattice(kept, [source.runs(kept, axis, own) for axis, own in enumerate(steps)], tol)
        if lattice.cells > 4096:
            broken = lattice._replace(axes=[source.runs(kept, axis, own, gap) for axis, own in enumerate(steps)])
            lattice = broken if lattice.cells > min(most, _UNEVEN_COST * broken.cells) else lattice
        length = lattice.axes[0].size * lattice.axes[0].step
        size = scale.slope ** (-1 / question.metric.power)
        too_long = length / (math.sqrt(share) * _MOST_ERROR_SIZES * size) if tol < 1 else 0
        over = max(lattice.cells / most, too_long if too_long > 1 and length > _BODY * source.scale else 0)
        if over <= 1:
            return lattice
        growth = min(max(math.sqrt(over), 1.2), 1e3)
        tol *= growth
        widest *= growth if tol > 1 else 1
        if tol > 1e200:
            raise TooLargeError("No lattice of a fair size fits this source. Use samples of it, or put it on a grid.")
