"""A problem as solvers see it: weights on a device, and a kernel for each slope."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from largecommot.base.backend import Array, entropy
from largecommot.base.device import Device
from largecommot.base.log import LOG
from largecommot.core.distortions.geometry import Geometry, warn_of_many_pairs
from largecommot.core.kernels.kernel import Kernel, KernelFactory
from largecommot.core.strategies.strategy import Strategy


@dataclass(eq=False)
class ScaledProblem:
    """With `newton`, it is an active set, whose kernels solve Newton systems."""

    host_weights: np.ndarray
    strategy: Strategy
    newton: bool = False
    _latest: tuple[float, Kernel] | None = field(default=None, init=False)
    _logged: type | None = field(default=None, init=False)

    @property
    def geometry(self) -> Geometry:
        return self.strategy.geometry

    @property
    def device(self) -> Device:
        return self.strategy.budget.device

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
        return float(self.host_weights @ self.geometry.row_minima) if self.geometry.shifted else 0.0

    @cached_property
    def entropy(self) -> float:
        return entropy(self.host_weights)

    @cached_property
    def _family(self) -> KernelFactory:
        return self.strategy.kernels(newton=self.newton)

    def kernel(self, slope: float) -> Kernel:
        latest = self._latest
        if latest is None or latest[0] != slope:
            latest = self._latest = None
            latest = self._latest = slope, self._family(slope)
            if type(latest[1]) is not self._logged:
                self._logged = type(latest[1])
                say = LOG.debug if self.newton else LOG.info
                warn_of_many_pairs(self.geometry, latest[1].visits)
                say("kernel: %s, %d x %d, on %s", self._logged.__name__, *self.shape, self.device.name)
        return latest[1]
