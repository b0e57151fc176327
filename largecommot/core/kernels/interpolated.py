"""A kernel whose rows are the nodes of a grid, and whose columns reach those nodes by interpolation."""

from typing import Protocol

from largecommot.base.backend import Array, array_module
from largecommot.core.kernels.kernel import Error, Kernel


class Interpolation(Protocol):
    """A matrix from nodes to points, and its transpose."""

    shape: tuple[int, int]

    def to_points(self, values: Array) -> Array: ...

    def to_nodes(self, values: Array) -> Array: ...


class InterpolatedKernel(Kernel):
    """Its error is that of the interpolation, which only a coarse problem can bear. No bound rests on it."""

    error = Error()

    def __init__(self, on_grid: Kernel, columns: Interpolation) -> None:
        self.on_grid = on_grid
        self.columns = columns
        self.shape = columns.shape[::-1]

    def moments(self, values: Array, order: int, adjoint: bool = False) -> list[Array]:
        if adjoint:
            return [self.columns.to_points(moment) for moment in self.on_grid.moments(values, order, True)]
        moments = self.on_grid.moments(self.columns.to_nodes(values), order)
        # Far from all mass the interpolation's negative shares can win.
        moments[0] = array_module(values).maximum(moments[0], 1e-100)
        return moments
