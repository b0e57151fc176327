"""A problem as solvers see it: weights on a device, and a kernel for each slope."""

import weakref
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from largecommot.base.backend import Array
from largecommot.base.device import CPU, Device
from largecommot.geometry.geometry import Geometry
from largecommot.geometry.matrices import SparseMatrix
from largecommot.kernels.choose import kernel_family
from largecommot.kernels.kernel import Family, Kernel
from largecommot.problems.problem import Problem


@dataclass(eq=False)
class Model:
    """`geometry` is reduced. `rows` and `columns` place it in the problem or model that it came from."""

    host_weights: np.ndarray
    geometry: Geometry
    device: Device = CPU
    newton: bool = False
    rows: np.ndarray | slice = field(default_factory=lambda: slice(None))
    columns: np.ndarray | slice = field(default_factory=lambda: slice(None))
    _latest: tuple[float, Kernel] | None = field(default=None, init=False)

    @property
    def shape(self) -> tuple[int, int]:
        return self.geometry.shape

    @cached_property
    def weights(self) -> Array:
        return self.device.upload(self.host_weights)

    @cached_property
    def row_minima(self) -> Array:
        return self.device.upload(self.geometry.row_minima)

    @cached_property
    def floor(self) -> float:
        """The least distortion. Solvers work with the excess over it."""
        return float(self.host_weights @ self.geometry.row_minima)

    @cached_property
    def entropy(self) -> float:
        used = self.host_weights[self.host_weights > 0]
        return float(-used @ np.log(used))

    @cached_property
    def _family(self) -> Family:
        return kernel_family(self.geometry, self.device, newton=self.newton)

    def kernel(self, slope: float) -> Kernel:
        latest = self._latest
        if latest is None or latest[0] != slope:
            latest = self._latest = None
            latest = self._latest = slope, self._family(slope)
        return latest[1]

    @cached_property
    def ties(self) -> "Model":
        """The pairs that attain the least distortion, all free. Its rate at slope 0 is this model's highest."""
        pairs = self.geometry.nearest()
        pairs.data = np.zeros(pairs.nnz)
        return Model(self.host_weights, SparseMatrix(pairs), self.device)


# A problem's data is sorted and uploaded once, and released with the problem.
_MODELS: weakref.WeakKeyDictionary[Problem, dict[Device, Model]] = weakref.WeakKeyDictionary()


def model_of(problem: Problem, device: Device) -> Model:
    models = _MODELS.setdefault(problem, {})
    if device not in models:
        geometry, rows, columns = problem.geometry.reduced(problem.weights)
        models[device] = Model(problem.weights[rows], geometry, device, rows=rows, columns=columns)
    return models[device]
