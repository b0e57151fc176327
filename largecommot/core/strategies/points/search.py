"""The search for atoms among points with up to three coordinates, under a function of the error."""

import math
from functools import cached_property, lru_cache, partial
from typing import Any, NamedTuple

import numpy as np

from largecommot.base.backend import Array, array_module, to_host
from largecommot.base.device import Device
from largecommot.base.threads import blockwise
from largecommot.core.distortions.geometry import Geometry
from largecommot.core.distortions.grid import grid_points
from largecommot.core.distortions.metrics import ErrorMetric
from largecommot.core.distortions.near import Least, near_tiles
from largecommot.core.distortions.pairs import bin_labels, merged, nearest_columns, sorting_order, spaced, weighted_rows
from largecommot.core.distortions.trees import kd_tree
from largecommot.core.kernels.hessian_kernel import Piece, RoughKernel, TiledKernel, affordable
from largecommot.core.kernels.kernel import Kernel
from largecommot.core.kernels.low_rank import LowRankPricing, Pricer
from largecommot.core.kernels.sparse_separable import PencilKernel
from largecommot.core.strategies.scaled_problem import ScaledProblem
from largecommot.core.strategies.search import ROUGH_CUT, ActiveAtoms, AtomSearch, Peaks
from largecommot.core.strategies.widths import kernel_widths

# The side of a bin of letters that are merged for the Hessian, in kernel widths, on a line, a plane and a cube.
# Empirical, as are the next two: see the benchmark suite `distortions`.
_BIN_SIDES = (0.2, 0.33, 0.5)
# The same for the bins that each get one of the first atoms.
_FIRST_SIDES = (1.0, 1.6, 2.0)
# Atoms within this many widths stand for one between them.
_TWINS = 0.5
# The pairs in a tile of the rough kernel. Adding a tile's Hessian to the whole costs less where it is tall.
_TILE_PAIRS = 1 << 16


class _Merged(NamedTuple):
    """The weights of groups of letters, and their centres (k, n)."""

    weights: np.ndarray
    centres: np.ndarray


class PointSearch(AtomSearch):
    """The outputs are points (N, k) or, as a list, the ascending axes of a grid. `least` replaces the metric's own."""

    def __init__(
        self,
        weights: np.ndarray,
        geometry: Geometry,
        outputs: np.ndarray | list[np.ndarray],
        least: Least | None = None,
    ) -> None:
        metric = geometry.metric
        points = geometry.source_points()
        assert isinstance(metric, ErrorMetric) and points is not None
        rows = weighted_rows(weights)
        letters = metric.warped(points[rows])
        order = sorting_order(letters[:, 0]) if letters.shape[1] == 1 else slice(None)
        super().__init__(weights)
        # The weights of the letters that have any, in the order of `letters`.
        self.masses = weights[rows][order]
        self.metric = metric
        self.cheap_products = letters.shape[1] < 3
        self.least = least or metric.least
        self.letters = np.ascontiguousarray(letters[order].T)
        self.extents = np.ptp(self.letters, axis=1)
        self.outputs = list(map(metric.warped, outputs)) if isinstance(outputs, list) else metric.warped(outputs)
        self.floor = float(geometry.row_minima.min())
        self._widths = lru_cache(maxsize=1)(partial(kernel_widths, metric, self.extents))
        self._pricer: Pricer | None = None
        self._latest: tuple[np.ndarray, _Merged] | None = None

    def guiding(self, scaled: ScaledProblem, slope: float, tol: float) -> Kernel:
        kernel = scaled.kernel(slope)
        if not isinstance(kernel, PencilKernel):
            return kernel
        self._pricer = self._pricer or Pricer(kernel.shape[1])
        return self._pricer(kernel, tol)

    def row_sums(self, kernel: Kernel, atoms: ActiveAtoms, device: Device, free_slope: bool) -> list[Array]:
        sums = kernel.moments_of_atoms(*atoms) if isinstance(kernel, LowRankPricing | PencilKernel) else None
        return sums or super().row_sums(kernel, atoms, device, free_slope)

    def _points(self, columns: np.ndarray) -> np.ndarray:
        return grid_points(self.outputs, columns) if isinstance(self.outputs, list) else self.outputs[columns]

    def places(self, columns: np.ndarray, slope: float) -> np.ndarray:
        return np.ascontiguousarray((self._points(columns) / self._widths(slope)).T)

    @cached_property
    def _tree(self) -> Any:
        return kd_tree(self.outputs, balanced_tree=False)

    def _snapped(self, points: np.ndarray) -> np.ndarray:
        """Return the nearest output of each point (k, n)."""
        if not isinstance(self.outputs, list):
            return self._tree.query(points.T)[1]
        places = [nearest_columns(axis, own) for axis, own in zip(self.outputs, points, strict=True)]
        return np.ravel_multi_index(places, list(map(len, self.outputs)))

    @cached_property
    def _moments(self) -> np.ndarray:
        return self.letters * self.masses

    def _binned(self, sides: np.ndarray, cuts: np.ndarray | None = None) -> _Merged:
        """Merge the letters in each bin. On a line, bins also end at the `cuts`."""
        if len(sides) == 1:
            (line,) = self.letters
            starts = spaced(line, sides[0])
            if cuts is not None:
                starts = merged(starts, np.append(np.searchsorted(line, cuts), np.searchsorted(line, cuts, "right")))
                starts = starts[starts < len(line)]
            weights = np.add.reduceat(self.masses, starts)
            return _Merged(weights, np.add.reduceat(self._moments, starts, axis=1) / weights)
        labels = bin_labels(np.floor((self.letters.T - self.letters[:, np.argmax(self.masses)]) / sides))
        weights = np.bincount(labels, self.masses)
        return _Merged(weights, np.stack([np.bincount(labels, moment) for moment in self._moments]) / weights)

    def first_atoms(self, slope: float) -> ActiveAtoms:
        bins = self._binned(_FIRST_SIDES[len(self.letters) - 1] * self._widths(slope))
        return ActiveAtoms.gathered(self._snapped(bins.centres), bins.weights)

    def _summits(self, prices: Array, threshold: float) -> Array:
        """Return the outputs above the threshold. On a grid, only those that are no lower than their neighbours."""
        xp = array_module(prices)
        if not isinstance(self.outputs, list):
            return xp.flatnonzero(prices > threshold)
        lengths = list(map(len, self.outputs))
        table = prices.reshape(-1, lengths[-1])

        live = self._pricer.table.live if self._pricer and prices is self._pricer.table.values else None

        def along_last_axis(rows: slice) -> Array:
            part = table[rows if live is None else live[rows]]
            high = part > threshold
            if high.any():
                high[:, 1:] &= part[:, 1:] >= part[:, :-1]
                high[:, :-1] &= part[:, :-1] >= part[:, 1:]
            return xp.flatnonzero(high) + rows.start * lengths[-1]

        summits = xp.concatenate(blockwise(along_last_axis, table if live is None else live, lengths[-1]))
        if live is not None:
            summits = live[summits // lengths[-1]] * lengths[-1] + summits % lengths[-1]
        for axis, length in enumerate(lengths[:-1]):
            stride = math.prod(lengths[axis + 1 :])
            place = summits // stride % length
            beside = xp.maximum(prices[summits - stride * (place > 0)], prices[summits + stride * (place < length - 1)])
            summits = summits[prices[summits] >= beside]
        return summits

    def peaks(self, prices: Array, threshold: float, atoms: ActiveAtoms, slope: float) -> Peaks:
        summits = self._summits(prices, threshold)
        heights = to_host(prices[summits])
        summits = to_host(summits)
        own = self.places(atoms.columns, slope)
        wanted = self.places(summits, slope)
        if len(own) == 1:
            order = np.argsort(own[0])
            owners = order[nearest_columns(own[0, order], wanted[0])]
        else:
            owners = kd_tree(own.T).query(wanted.T, eps=0.3)[1]
        return Peaks.among(summits, owners, heights)

    def refined(self, atoms: ActiveAtoms, peaks: Peaks, slope: float) -> ActiveAtoms:
        return atoms.joined(np.append(peaks.columns, self._between_twins(atoms, slope)))

    def _between_twins(self, atoms: ActiveAtoms, slope: float) -> np.ndarray:
        """Return the outputs at the centres of atoms that are so close that they stand for one."""
        places = self.places(atoms.columns, slope)
        distances, others = kd_tree(places.T).query(places.T, k=len(places) + 2, distance_upper_bound=_TWINS)
        near = distances < np.inf
        twinned = near[:, 1]
        others = np.where(near, others, 0)[twinned]
        masses = atoms.masses[others] * near[twinned]
        centres = (places[:, others] * masses).sum(axis=2) / masses.sum(axis=1)
        return self._snapped(centres * self._widths(slope)[:, None])

    def _merged_rows(self, outputs: np.ndarray, slope: float, fineness: float) -> _Merged:
        sides = _BIN_SIDES[len(outputs) - 1] / fineness * self._widths(slope)
        if len(outputs) == 1:
            return self._binned(sides, outputs[0])
        if self._latest is None or np.abs(np.log(self._latest[0] / sides)).max() > 0.1:
            self._latest = sides, self._binned(sides)
        return self._latest[1]

    def rough_kernel(self, columns: np.ndarray, slope: float, fineness: float) -> RoughKernel | None:
        outputs = np.ascontiguousarray(self._points(columns).T)
        weights, centres = self._merged_rows(outputs, slope, fineness)
        # A light tail can be served by heavy atoms from further off.
        cuts = np.maximum(min(ROUGH_CUT, 4 + 4 * self.metric.order), 3 + np.log(weights.max() / weights))
        ceiling = self.floor + cuts / slope
        tiles = list(
            near_tiles(
                centres,
                outputs,
                self.least,
                ceiling,
                entries=_TILE_PAIRS,
                period=self.metric.wraps_at,
                scales=self._widths(slope),
                tall=True,
            )
        )
        if not affordable([(len(rows), len(near)) for rows, near in tiles]):
            return None

        def piece(rows: np.ndarray, near: np.ndarray) -> Piece:
            errors = [x[rows, None] - y[near] for x, y in zip(centres, outputs, strict=True)]
            return Piece.of_distortions(rows, near, self.metric.of_errors(errors), slope)

        return TiledKernel(weights, len(columns), tiles, piece)
