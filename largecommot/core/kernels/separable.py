"""The kernel of a grid, as a Kronecker product.

A distortion that is a sum over the axes makes K a product over them, so it is applied one axis at a time.
"""

import math
from collections.abc import Sequence

from largecommot.base.backend import Array
from largecommot.core.kernels.kernel import Error, Kernel, compose
from largecommot.core.kernels.lattice import LatticeKernel


class SeparableKernel(Kernel):
    def __init__(self, axes: Sequence[Kernel]) -> None:
        self.axes = axes
        self.shape = math.prod(axis.shape[0] for axis in axes), math.prod(axis.shape[1] for axis in axes)
        # No entry of any axis exceeds 1, so the errors add.
        self.error = Error(*map(sum, zip(*(axis.error for axis in axes), strict=True)))

    def moments(self, values: Array, order: int, adjoint: bool = False) -> list[Array]:
        terms = [values]
        for index, axis in enumerate(self.axes):
            batches = [term.reshape(axis.shape[not adjoint], -1) for term in terms]
            done = axis.moments(batches[0], order, adjoint) if index == 0 else compose(axis, batches, adjoint)
            # The finished axis moves to the back, so after the last one all are in order again.
            terms = [term.T for term in done]
        return [term.ravel() for term in terms]


def grid_kernel(axes: Sequence[Kernel]) -> Kernel:
    """Where every axis is factored, shrink all of them to their nodes before any grows back."""
    factored = [axis for axis in axes if isinstance(axis, LatticeKernel)]
    if len(factored) < len(axes):
        return SeparableKernel(axes)
    return LatticeKernel(
        rows=SeparableKernel([axis.rows for axis in factored]),
        columns=SeparableKernel([axis.columns for axis in factored]),
        scale=math.prod(axis.scale for axis in factored),
        slope=factored[0].slope,
        axes=len(factored),
    )
