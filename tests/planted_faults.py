"""Kernels that lie, for the tests of the audit."""

import numpy as np

from largecommot.core.kernels.kernel import Kernel
from largecommot.core.strategies.scaled_problem import ScaledProblem


def times(products, factor):
    return [factor * product for product in products]


# Each takes the true kernels by slope and the arguments of `moments`.
FAULTS = {
    "adjoint low": lambda at, slope, v, order, adjoint: times(at(slope).moments(v, order, adjoint), 1 - 0.1 * adjoint),
    "adjoint slightly low": lambda at, slope, v, order, adjoint: times(
        at(slope).moments(v, order, adjoint), 1 - 1e-7 * adjoint
    ),
    "product high": lambda at, slope, v, order, adjoint: times(
        at(slope).moments(v, order, adjoint), 1.1 - 0.1 * adjoint
    ),
    "both high": lambda at, slope, v, order, adjoint: times(at(slope).moments(v, order, adjoint), 1.001),
    "wrong slope": lambda at, slope, v, order, adjoint: at(1.01 * slope).moments(v, order, adjoint),
    "distortion low": lambda at, slope, v, order, adjoint: [
        product * 0.99**power for power, product in enumerate(at(slope).moments(v, order, adjoint))
    ],
    "nan": lambda at, slope, v, order, adjoint: times(at(slope).moments(v, order, adjoint), np.nan),
}


def plant(monkeypatch, fault, error=None):
    true_kernel = ScaledProblem.kernel

    class Faulty(Kernel):
        def __init__(self, scaled, slope):
            self.scaled, self.slope, true = scaled, slope, true_kernel(scaled, slope)
            self.shape, self.error = true.shape, error or true.error
            self.newton_solver = getattr(true, "newton_solver", None)

        def moments(self, values, order, adjoint=False):
            return fault(lambda slope: true_kernel(self.scaled, slope), self.slope, values, order, adjoint)

    monkeypatch.setattr(ScaledProblem, "kernel", lambda scaled, slope: Faulty(scaled, slope))
