"""Absolute error on a line, where a product is two first-order recursive filters.

The kernel exp(-slope |x - y|) factors across any point between x and y. So the sum over all points to the left is the
previous sum, decayed, plus one term, and the same holds from the right. The cost is linear in the cells, nothing is
truncated, and Newton's system is banded.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.linalg import lapack

from largecommot.base.backend import Array, array_module, to_host
from largecommot.base.device import Device
from largecommot.core.distortions.line import Line
from largecommot.core.kernels.kernel import DEEP, FLUSHED, Kernel


class HostScan:
    """out[k] = values[k] + decay[k - 1] * out[k - 1], or its mirror image, as a bidiagonal solve."""

    def __init__(self, decay: np.ndarray) -> None:
        self.matrix = np.ones((2, len(decay) + 1), order="F")
        np.negative(decay, out=self.matrix[1, :-1])

    def __call__(self, values: np.ndarray, backward: bool) -> np.ndarray:
        return lapack.dtbtrs(self.matrix, values, uplo="L", trans="T" if backward else "N", diag="U")[0]


def along(vector: Array, values: Array) -> Array:
    """Shape a vector to multiply each column of `values`."""
    return vector if values.ndim == 1 else vector[:, None]


def scatter(places: Array, values: Array, size: int) -> Array:
    """Add the rows of `values` into the places given."""
    xp = array_module(values)
    if xp is np and values.ndim == 1:
        return np.bincount(places, values, size)
    total = xp.zeros((size, *values.shape[1:]))
    xp.add.at(total, places, values)
    return total


def _moved(moments: list[Array], distance: Array, decay: Array) -> list[Array]:
    """Return the moments of the same mass, seen from `distance` further away."""
    distance = along(distance, moments[0])
    decay = along(decay, moments[0])
    moved = [moment * decay for moment in moments]
    if len(moved) > 2:
        moved[2] += distance * (2 * moved[1] + distance * moved[0])
    if len(moved) > 1:
        moved[1] += distance * moved[0]
    return moved


def _decay(distance: Array, slope: float) -> Array:
    xp = array_module(distance)
    return xp.exp(-slope * distance) * (distance * slope < DEEP)


class Recursion:
    """Each row's two neighbours among the sorted columns. Calling it with a slope gives a kernel."""

    def __init__(self, line: Line, device: Device, scan: Callable[[Array], Any] = HostScan) -> None:
        self.shape = line.shape
        self.scan = scan
        self.gaps = device.upload(np.diff(line.y))
        self.aligned = line.aligned
        self.places = []
        self.distances = []
        self.present = []
        if not self.aligned:
            after = np.searchsorted(line.y, line.x, side="right")
            for neighbour in (after - 1, after):
                place = neighbour.clip(0, len(line.y) - 1)
                self.places.append(device.upload(place))
                self.distances.append(device.upload(np.abs(line.x - line.y[place]) - line.row_minima))
                self.present.append(device.upload(place == neighbour))

    def __call__(self, slope: float) -> "RecursiveKernel":
        return RecursiveKernel(self, slope)


class RecursiveKernel(Kernel):
    error = FLUSHED

    def __init__(self, recursion: Recursion, slope: float) -> None:
        self.recursion = recursion
        self.shape = recursion.shape
        self.slope = slope
        self.decay = _decay(recursion.gaps, slope)
        self.scan = recursion.scan(self.decay)
        sides = zip(recursion.distances, recursion.present, strict=True)
        self.reach = [_decay(distance, slope) * present for distance, present in sides]

    def _sweep(self, inputs: list[Array], order: int, backward: bool) -> list[Array]:
        """Return, at each column, the moments of all the inputs at it or on one side of it."""
        xp = array_module(inputs[0])
        source, target = (slice(1, None), slice(-1)) if backward else (slice(-1), slice(1, None))
        gaps = along(self.recursion.gaps, inputs[0])
        swept = [self.scan(inputs[0], backward)]
        for power in range(1, order + 1):
            carried = swept[0][source] if power == 1 else 2 * swept[1][source] + gaps * swept[0][source]
            fresh = inputs[power].copy() if power < len(inputs) else xp.zeros_like(swept[0])
            fresh[target] += carried * (gaps * along(self.decay, carried))
            swept.append(self.scan(fresh, backward))
        return swept

    def _column_moments(self, values: Array, order: int) -> list[Array]:
        """Apply the kernel between the columns and themselves."""
        total = self._sweep([values], order, backward=False)
        for moment, other in zip(total, self._sweep([values], order, backward=True), strict=True):
            moment += other
        total[0] -= values
        return total

    def moments(self, values: Array, order: int, adjoint: bool = False) -> list[Array]:
        recursion = self.recursion
        if recursion.aligned:
            return self._column_moments(values, order)
        sides = []
        for right, (place, distance) in enumerate(zip(recursion.places, recursion.distances, strict=True)):
            if adjoint:
                inputs = [values * along(self.reach[right], values)]
                inputs += [inputs[0] * along(distance, values) ** power for power in range(1, order + 1)]
                sides.append(self._sweep([scatter(place, term, self.shape[1]) for term in inputs], order, not right))
            else:
                swept = self._sweep([values], order, bool(right))
                sides.append(_moved([moment[place] for moment in swept], distance, self.reach[right]))
        return [left + right for left, right in zip(*sides, strict=True)]

    def _curvature(self, weights: Array, partition: Array, at_columns: Array) -> tuple[Array, Array]:
        """Return the two diagonals of sum_i weights[i] s_i s_i', where s_i splits row i between its neighbours."""
        recursion = self.recursion
        size = self.shape[1]
        xp = array_module(weights)
        inside = recursion.present[0] & recursion.present[1]
        whole = xp.concatenate([recursion.gaps, xp.ones(1)])[recursion.places[0]]
        diagonal = xp.zeros(size)
        shares = []
        for side, place in enumerate(recursion.places):
            # Between two columns, z is their sinh interpolant. Beyond the last it follows that column alone.
            to_other = (whole - recursion.distances[side] + recursion.distances[1 - side]) / 2
            blend = xp.expm1(-2 * self.slope * xp.where(inside, to_other, whole)) / xp.expm1(-2 * self.slope * whole)
            shares.append(self.reach[side] * blend * at_columns[place] / partition)
            diagonal += scatter(place, weights * shares[side] ** 2, size)
        return diagonal, scatter(recursion.places[0], weights * shares[0] * shares[1], size)[:-1]

    def newton_solver(
        self, weights: Array, partition: Array, marginal: Array, slack: Array
    ) -> Callable[[Array], Array]:
        """Solve for y = K dr / z and t = K' V y together, interleaved.

        K between the columns has a tridiagonal inverse T. Squaring T would lose every digit, so both stay unknowns.
        """
        xp = array_module(marginal)
        size = self.shape[1]
        aligned = self.recursion.aligned
        at_columns = partition if aligned else self._column_moments(marginal, 0)[0]
        diagonal, beside = (weights, None) if aligned else self._curvature(weights, partition, at_columns)
        z = to_host(at_columns)
        decay = to_host(self.decay)
        off = decay / np.expm1(-2 * self.slope * to_host(self.recursion.gaps))
        main = np.ones(size)
        main[1:] -= off * decay
        main[:-1] -= off * decay
        # Even rows: (T z y + marginal t / slack) / z = b / (slack z). Odd rows: T t - V y / z = 0.
        below = 2 if beside is None else 3
        middle = below + 2
        band = np.zeros((2 * below + 3, 2 * size), order="F")
        band[middle, 0::2] = band[middle, 1::2] = main
        band[middle - 2, 2::2] = off * z[1:] / z[:-1]
        band[middle + 2, 0:-2:2] = off * z[:-1] / z[1:]
        band[middle - 2, 3::2] = band[middle + 2, 1:-2:2] = off
        band[middle - 1, 1::2] = to_host(marginal / slack) / z
        band[middle + 1, 0::2] = -to_host(diagonal) / z
        if beside is not None:
            coupling = to_host(beside)
            band[middle - 1, 2::2] = -coupling / z[:-1]
            band[middle + 3, 0:-2:2] = -coupling / z[1:]
        factors, pivots, singular = lapack.dgbtrf(band, below, 2, overwrite_ab=True)
        if singular:
            raise np.linalg.LinAlgError("the Newton system is singular")

        def solve(right: Array) -> Array:
            interleaved = np.zeros(2 * size)
            interleaved[0::2] = to_host(right / slack) / z
            column_sums = lapack.dgbtrs(factors, below, 2, interleaved, pivots, overwrite_b=True)[0][1::2]
            return (right / marginal - xp.asarray(column_sums)) / slack

        return solve
