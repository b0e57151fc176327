"""The kernel between some cells of a grid, through that of the whole grid."""

from largecommot.base.backend import Array
from largecommot.core.kernels.kernel import Error, Kernel
from largecommot.core.kernels.recursive import scatter


class SubsetKernel(Kernel):
    """`cells` numbers the rows and the columns in the grid, or is None for all."""

    def __init__(self, whole: Kernel, cells: tuple[Array | None, Array | None]) -> None:
        self.whole = whole
        self.cells = cells
        rows, columns = (whole.shape[0] if own is None else len(own) for own in cells)
        self.shape = rows, columns

    @property
    def error(self) -> Error:  # type: ignore[override]
        # Adding up repeated cells can raise a vector's Euclidean length, but never above its sum, which is what the
        # lower bound is charged for. The columns of a reduced problem do not repeat.
        return self.whole.error

    def moments(self, values: Array, order: int, adjoint: bool = False) -> list[Array]:
        targets, sources = self.cells[::-1] if adjoint else self.cells
        if sources is not None:
            values = scatter(sources, values, self.whole.shape[0])
        sums = self.whole.moments(values, order, adjoint)
        return sums if targets is None else [term[targets] for term in sums]
