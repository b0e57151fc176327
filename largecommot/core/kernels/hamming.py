"""Hamming distortion on a line: a constant, plus one entry per row."""

import math
from collections.abc import Callable

import numpy as np

from largecommot.base.backend import Array, array_module
from largecommot.base.device import Device
from largecommot.core.distortions.line import Line
from largecommot.core.kernels.kernel import Error, Kernel
from largecommot.core.kernels.recursive import along, scatter


class Matches:
    """The column, if any, that equals each row. Calling it with a slope gives a kernel."""

    def __init__(self, line: Line, device: Device) -> None:
        place = np.searchsorted(line.y, line.x).clip(max=len(line.y) - 1)
        self.shape = line.shape
        self.aligned = line.aligned
        self.place = device.upload(place)
        self.matched = device.upload((line.y[place] == line.x).astype(np.float64))

    def __call__(self, slope: float) -> "HammingKernel":
        return HammingKernel(self, slope)


def _others(values: Array) -> Array:
    """Return the sum of all the other rows. Subtracting from the total would lose the digits of a small remainder."""
    xp = array_module(values)
    others = xp.zeros_like(values)
    others[1:] = xp.cumsum(values[:-1], axis=0)
    others[:-1] += xp.cumsum(values[:0:-1], axis=0)[::-1]
    return others


class HammingKernel(Kernel):
    """A row without a match is equally far from every column, so after the shift its entries are all 1."""

    error = Error()

    def __init__(self, matches: Matches, slope: float) -> None:
        self.matches = matches
        self.shape = matches.shape
        self.miss = math.exp(-slope)
        self.extra = -math.expm1(-slope)

    def _column_moments(self, values: Array, order: int) -> list[Array]:
        """Apply the kernel between the columns and themselves."""
        total = self.extra * values
        total += self.miss * values.sum(axis=0)
        if order == 0:
            return [total]
        missed = self.miss * _others(values)
        return [total, *(missed.copy() for _ in range(order))]

    def moments(self, values: Array, order: int, adjoint: bool = False) -> list[Array]:
        if self.matches.aligned:
            return self._column_moments(values, order)
        place = self.matches.place
        matched = along(self.matches.matched, values)
        if adjoint:
            moments = self._column_moments(scatter(place, values * matched, self.shape[1]), order)
            moments[0] += (values * (1 - matched)).sum(axis=0)
        else:
            moments = [moment[place] * matched for moment in self._column_moments(values, order)]
            moments[0] += values.sum(axis=0) * (1 - matched)
        return moments

    def newton_solver(
        self, weights: Array, partition: Array, marginal: Array, slack: Array
    ) -> Callable[[Array], Array]:
        """The matrix is diagonal plus rank two: Woodbury's identity, with the 2 x 2 system written out."""
        matched = self.matches.matched
        curvature = weights / partition**2
        own = scatter(self.matches.place, curvature * matched, self.shape[1]) * marginal
        diagonal = marginal * (self.extra**2 * own + slack)
        cross = self.miss * self.extra * own
        constant = (curvature * (1 - matched + matched * self.miss**2)).sum()
        # The matrix is diag + r v' + v r', where v takes half of the constant term.
        mixed = cross + 0.5 * constant * marginal
        scaled_marginal = marginal / diagonal
        scaled_mixed = mixed / diagonal
        first = marginal @ scaled_marginal
        both = 1 + marginal @ scaled_mixed
        second = mixed @ scaled_mixed
        determinant = both * both - first * second

        def solve(right: Array) -> Array:
            on_marginal = scaled_marginal @ right
            on_mixed = scaled_mixed @ right
            along_marginal = (both * on_marginal - first * on_mixed) / determinant
            along_mixed = (both * on_mixed - second * on_marginal) / determinant
            return right / diagonal - scaled_marginal * along_mixed - scaled_mixed * along_marginal

        return solve
