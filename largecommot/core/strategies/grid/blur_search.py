"""The search for atoms under squared error on an even plane, where every sum over the letters is a blur.

All that is as long as the cells stays on the problem's device.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from largecommot.base.backend import Array, array_module, to_host
from largecommot.base.device import Device
from largecommot.core.distortions.cells import Spacing
from largecommot.core.distortions.grid import Grid, flat_indices
from largecommot.core.distortions.line import Line
from largecommot.core.kernels.blur import Blur, Plane
from largecommot.core.kernels.hessian_kernel import Curvature, RoughKernel
from largecommot.core.kernels.kernel import Kernel
from largecommot.core.kernels.recursive import scatter
from largecommot.core.kernels.subset import SubsetKernel
from largecommot.core.strategies.points.search import PointSearch
from largecommot.core.strategies.scaled_problem import ScaledProblem
from largecommot.core.strategies.search import EXACT_BLOCKS, ActiveAtoms, Peaks

# A round visits every cell. Beyond so many, merged letters are quicker on a CPU. Empirical: see the benchmark suite
# `curves`.
_MOST_CELLS = 300_000
# Cells count as even if none is further from its place than this share of a cell.
_EVENNESS = 1e-8
# The Hessian leaves out pairs of outputs whose kernels overlap by less than exp(-_PAIR_CUT).
_PAIR_CUT = 12.0
# Merged letters are the quicker from a kernel's width of so many cells on.
_WIDEST = 11.0
# How the distortion answers the masses is computed again when the slope has moved by this share.
_STALE_SLOPE = 0.1
# A blur drops the entries that are below this share of the tolerance.
_NEGLIGIBLE = 1e-5


class EvenCells(NamedTuple):
    """The outputs as an even grid. `rows` numbers the letters among them, or is None if they are all of them."""

    plane: Plane
    rows: Array | None

    def suit(self, slope: float) -> bool:
        """A blur's work grows with the kernel's width."""
        return (2 * slope) ** -0.5 <= _WIDEST * min(self.plane.steps)


def even_cells(axes: Sequence[Line], device: Device) -> EvenCells | None:
    """Return None unless the outputs are evenly spaced and not too many, and each letter is one of them."""
    lengths = [len(axis.y) for axis in axes]
    if len(axes) != 2 or min(lengths) < 2 or any(axis.shifted for axis in axes):
        return None
    spacings = [Spacing.of(axis.y) for axis in axes]
    if any(slack > _EVENNESS * step for step, slack in spacings):
        return None
    if math.prod(lengths) > _MOST_CELLS and not device.is_gpu:
        return None
    rows = flat_indices([slice(None) if axis.aligned else np.searchsorted(axis.y, axis.x) for axis in axes], lengths)
    plane = Plane(lengths, [spacing.step for spacing in spacings], device)
    return EvenCells(plane, None if isinstance(rows, slice) else device.upload(rows))


class BlurSearch(PointSearch):
    blocking = EXACT_BLOCKS

    def __init__(self, weights: np.ndarray, grid: Grid, cells: EvenCells) -> None:
        super().__init__(weights, grid, [axis.y for axis in grid.axes])
        self.plane, self.rows = cells
        self.device_weights = self.weights_on(self.plane.device)
        self._blur: Blur | None = None
        self._answers: _Answers | None = None

    def blur(self, slope: float) -> Blur:
        if self._blur is None or self._blur.slope != slope:
            self._blur = Blur(self.plane, slope)
        return self._blur

    def _kernel(self, slope: float) -> Kernel:
        return SubsetKernel(self.blur(slope), (self.rows, None))

    def guiding(self, scaled: ScaledProblem, slope: float, tol: float) -> Kernel:
        self.plane = self.plane._replace(cut=min(-math.log(_NEGLIGIBLE * min(tol, 1e-6)), 30))
        return self._kernel(slope)

    def fed(self, atoms: ActiveAtoms, partition: Array) -> ActiveAtoms | None:
        starved = array_module(partition).flatnonzero(2 * partition < self.device_weights)
        own = starved if self.rows is None else self.rows[starved]
        return atoms.feeding(to_host(own), self.weights[to_host(starved)])

    def refined(self, atoms: ActiveAtoms, peaks: Peaks, slope: float) -> ActiveAtoms:
        """With the exact Hessian, the outputs between twin atoms save no time."""
        return atoms.joined(peaks.columns)

    def ridge(self, gap: float) -> float:
        return 0.3 * super().ridge(gap)

    def rough_kernel(self, columns: np.ndarray, slope: float, fineness: float) -> "_AmongAtoms":
        return _AmongAtoms(self, columns, slope, fineness)

    def answers(self, atoms: ActiveAtoms, slope: float) -> "_Answers":
        """They only steer the slope, and cost three products, so they serve several rounds."""
        if self._answers is None or abs(slope / self._answers.slope - 1) > _STALE_SLOPE:
            kernel = self._kernel(slope)
            found = kernel.averages(self.marginal(atoms, kernel.shape[1], self.plane.device), self.device_weights)
            dual = self.device_weights / found.partition
            coupling = kernel.moments(dual, 1, adjoint=True)[1] - kernel.apply_adjoint(dual * found.row_means)
            self._answers = _Answers(slope, coupling, max(found.variance, 0.0))
        return self._answers


class _Answers(NamedTuple):
    """How the distortion answers the mass of each output, and the slope. See `Curvature`."""

    slope: float
    coupling: Array
    variance: float


class _AmongAtoms(RoughKernel):
    """The exact kernel between all the letters and the outputs in use."""

    is_exact = True

    def __init__(self, search: BlurSearch, columns: np.ndarray, slope: float, fineness: float) -> None:
        self.search = search
        self.columns = columns
        self.slope = slope
        self.fineness = fineness
        self.weights = search.device_weights
        self.upload = search.plane.device.upload
        self.places = self.upload(columns)
        self.blur = search.blur(slope)
        self.kernel = SubsetKernel(self.blur, (search.rows, self.places))

    def apply(self, masses: np.ndarray) -> Array:
        return self.kernel.apply(self.upload(masses))

    def apply_adjoint(self, values: Array) -> np.ndarray:
        return to_host(self.kernel.apply_adjoint(values))

    def curvature(self, masses: np.ndarray, partition: Array, with_slope: bool) -> Curvature:
        from largecommot.core.kernels.blur_hessian import blurred_hessian

        rows = self.search.rows
        curvatures = self.weights / partition**2
        curvatures = curvatures if rows is None else scatter(rows, curvatures, self.blur.shape[0])
        hessian, scales = blurred_hessian(self.blur, curvatures, self.columns, _PAIR_CUT * self.fineness)
        if not with_slope:
            return Curvature(hessian, scales, np.zeros(len(masses)), 0.0)
        answers = self.search.answers(ActiveAtoms(self.columns, masses), self.slope)
        return Curvature(hessian, scales, to_host(answers.coupling[self.places]), answers.variance)
