"""Rate-distortion functions with true lower and upper bounds."""

from largecommot.errors import ConvergenceError, DeviceError, InputError, LargecommotError, TooLargeError
from largecommot.problems.problem import Problem
from largecommot.solution import Progress, Solution
from largecommot.solvers.solve import solve
from largecommot.version import __version__
