"""Rate-distortion functions with true lower and upper bounds."""

from largecommot.cautions import Caution
from largecommot.comparison import Comparison, compare
from largecommot.curve import Curve
from largecommot.errors import ConvergenceError, DeviceError, InputError, LargecommotError, TooLargeError
from largecommot.problems.problem import Problem
from largecommot.solution import Progress, Solution
from largecommot.solvers.solve import solve
from largecommot.sweeps.sweep import sweep
from largecommot.version import __version__

__all__ = [
    "Caution",
    "Comparison",
    "ConvergenceError",
    "Curve",
    "DeviceError",
    "InputError",
    "LargecommotError",
    "Problem",
    "Progress",
    "Solution",
    "TooLargeError",
    "__version__",
    "compare",
    "solve",
    "sweep",
]
