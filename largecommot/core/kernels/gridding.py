"""Scattered points under a wide Gaussian kernel, factored through a grid of nodes as `lattice` factors a line.

A point's entries are a product over the axes. So the points of one box meet its nodes in a single matrix product.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from largecommot.base.backend import Array, array_module, row_dots
from largecommot.base.device import Device
from largecommot.base.threads import threaded_map
from largecommot.core.distortions.cloud import Cloud
from largecommot.core.distortions.pairs import row_blocks
from largecommot.core.kernels.budget import MUCH, Budget
from largecommot.core.kernels.kernel import CUT, TRUNCATED, Kernel
from largecommot.core.kernels.lattice import LatticeKernel, node_spacing, node_weight
from largecommot.core.kernels.tiles import gibbs

# A box's side in nodes, by dimension. Larger boxes mean fewer products, with more entries that do not matter.
_BOX_SIDES = {2: 24, 3: 12}
# The cost of visiting a box, in entries of a dense product. Empirical: see the benchmark suite `baseline`.
_BOX_COST = 20_000
# That of a multiply-add inside a matrix product, in the same unit.
_MULTIPLY_COST = 0.1


class Box(NamedTuple):
    points: Array
    window: tuple[slice, ...]


class Boxes:
    """Points in units of the node spacing, grouped by the nodes that they reach. `shift` lowers their distortions."""

    def __init__(self, places: np.ndarray, shift: np.ndarray, counts: tuple[int, ...], reach: float) -> None:
        self.places = places
        self.shift = shift
        self.counts = counts
        self.boxes = []
        labels = np.ravel_multi_index(tuple((places // _BOX_SIDES[len(counts)]).astype(np.int64).T), counts)
        order = np.argsort(labels, kind="stable")
        # No window reaches further from a point than this, squared.
        self.largest = (_BOX_SIDES[len(counts)] + reach + 1) ** 2
        self.cost = float(math.prod(counts))
        self.entries = 0
        for members in np.split(order, np.flatnonzero(np.diff(labels[order])) + 1):
            first = np.ceil(places[members].min(axis=0) - reach).clip(min=0).astype(int)
            stop = np.minimum(np.floor(places[members].max(axis=0) + reach) + 1, counts).astype(int)
            window = tuple(map(slice, first, stop))
            sides = stop - first
            self.boxes += [Box(members[part], window) for part in row_blocks(len(members), sides[1:].prod())]
            self.cost += _BOX_COST + len(members) * (_MULTIPLY_COST * sides.prod() + 4 * sides[1:].prod())
            self.entries += len(members) * int(sides.sum())

    def upload(self, device: Device) -> None:
        """Move what the products read to the device, box by box."""
        self.boxes = [Box(device.upload(points), window) for points, window in self.boxes]
        self.places = device.upload(self.places)
        self.shift = device.upload(self.shift)

    def distortions(self, box: Box) -> list[Array]:
        """Return each axis's share of the distortions between the box's points and its nodes."""
        xp = array_module(self.places)
        places = self.places[box.points]
        shares = [
            xp.square(places[:, axis, None] - xp.arange(side.start, side.stop)) for axis, side in enumerate(box.window)
        ]
        shares[0] -= self.shift[box.points][:, None]
        return shares


def _moment(first: list[np.ndarray], second: list[np.ndarray], power: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield the pairs of factors whose products add up to a moment of the sum of two distortions."""
    for own in range(power + 1):
        weight = math.comb(power, own)
        yield first[own] if weight == 1 else weight * first[own], second[power - own]


class BoxKernel(Kernel):
    """The kernel between points and nodes."""

    error = TRUNCATED

    def __init__(self, boxes: Boxes, spacing: float, slope: float, keep: bool) -> None:
        self.boxes = boxes
        self.unit = spacing**2
        self.slope = slope
        self.keep = keep
        self.shape = len(boxes.places), math.prod(boxes.counts)
        self._kept: dict[int, list[np.ndarray]] = {}

    def _factors(self, index: int, order: int) -> tuple[list[np.ndarray], list[np.ndarray]]:
        """Return the moments along the first axis, and over the other axes' nodes together."""
        entries = self._kept.get(index)
        shares = self.boxes.distortions(self.boxes.boxes[index]) if order or entries is None else []
        if entries is None:
            entries = [gibbs(share, self.slope * self.unit, self.boxes.largest) for share in shares]
            if self.keep:
                self._kept[index] = entries
        axes = [[entry] for entry in entries]
        for _ in range(order):
            for moments, share in zip(axes, shares, strict=True):
                moments.append(moments[-1] * share)
        if len(axes) == 2:
            return axes[0], axes[1]
        terms = (_moment(axes[1], axes[2], power) for power in range(order + 1))
        planes: Iterator[Array] = (sum(a[:, :, None] * b[:, None] for a, b in pairs) for pairs in terms)
        return axes[0], [plane.reshape(len(entries[0]), -1) for plane in planes]

    def moments(self, values: Array, order: int, adjoint: bool = False) -> list[Array]:
        xp = array_module(values)
        boxes = self.boxes.boxes
        counts = self.boxes.counts
        powers = range(order + 1)

        def products(index: int) -> list[Array]:
            points, window = boxes[index]
            first, rest = self._factors(index, order)
            if adjoint:
                first = [moment * values[points][:, None] for moment in first]
                return [sum(a.T @ b for a, b in _moment(first, rest, power)) for power in powers]
            at_nodes = values.reshape(counts)[window].reshape(first[0].shape[1], -1)
            first = [moment @ at_nodes for moment in first]
            return [sum(row_dots(a, b) for a, b in _moment(first, rest, power)) for power in powers]

        totals = [xp.zeros(counts if adjoint else self.shape[0]) for _ in powers]
        tasks = list(row_blocks(len(boxes), 1, 16))
        done = (threaded_map if xp is np else map)(
            lambda task: [products(index) for index in range(task.start, task.stop)], tasks
        )
        for task, pieces in zip(tasks, done, strict=True):
            for (points, window), piece in zip(boxes[task], pieces, strict=True):
                for total, term in zip(totals, piece, strict=True):
                    if adjoint:
                        total[window] += term.reshape(total[window].shape)
                    else:
                        total[points] = term
        return [total.ravel() * self.unit**power for power, total in enumerate(totals)]


class Gridding:
    """The two factors for a range of slopes. Calling it with a slope gives a kernel."""

    def __init__(self, rows: Boxes, columns: Boxes, spacing: float, budget: Budget) -> None:
        self.rows = rows
        self.columns = columns
        self.spacing = spacing
        self.cost = rows.cost + columns.cost
        self.keep = budget.allows(8 * (rows.entries + columns.entries), MUCH)
        for boxes in (rows, columns):
            boxes.upload(budget.device)

    def __call__(self, slope: float) -> LatticeKernel:
        axes = len(self.rows.counts)
        scale = node_weight(self.spacing, slope)
        rows, columns = (BoxKernel(boxes, self.spacing, 2 * slope, self.keep) for boxes in (self.rows, self.columns))
        return LatticeKernel(rows, columns, scale**axes, slope, axes)


def gridding(points: Cloud, low: float, high: float, most_cost: float, budget: Budget) -> Gridding | None:
    """Return the factors for slopes from `low` to `high`, if a product costs less than `most_cost` dense entries."""
    x = points.x
    y = points.y
    largest = float(points.row_minima.max())
    if x.shape[1] not in _BOX_SIDES:
        return None
    # Shifted by its least distortion, a far row's entries exceed 1, and every window must widen to match.
    if not (low > 0 and high * largest < CUT):
        return None
    spacing = node_spacing(high)
    reach = math.sqrt(CUT / (2 * low) + largest / 2) / spacing
    # A pair's terms fall off twice as fast around its midpoint, which lies among the points.
    margin = reach / math.sqrt(2)
    origin = np.minimum(x.min(axis=0), y.min(axis=0))
    end = np.maximum(x.max(axis=0), y.max(axis=0))
    sides = np.ceil((end - origin) / spacing + 2 * margin) + 1
    least_cost = _MULTIPLY_COST * (len(x) + len(y)) * np.minimum(sides, 2 * reach).prod()
    if least_cost > most_cost or sides.prod() > min(most_cost / 4, 1e6 + 50 * (len(x) + len(y))):
        return None
    counts = tuple(map(int, sides))
    rows = Boxes((x - origin) / spacing + margin, points.row_minima / (2 * spacing**2), counts, reach)
    factors = Gridding(rows, Boxes((y - origin) / spacing + margin, np.zeros(len(y)), counts, reach), spacing, budget)
    return factors if factors.cost < most_cost else None
