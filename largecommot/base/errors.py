"""The exceptions that the package raises."""

from typing import Any

from largecommot.base.stored import stored


@stored("error")
class LargecommotError(Exception):
    """Base of every error that the package raises on purpose."""


@stored("input-error")
class InputError(LargecommotError, ValueError):
    """An argument or a file cannot be used. The message names the cause and the remedy."""


@stored("convergence-error")
class ConvergenceError(LargecommotError):
    """A solve missed its tolerance.

    Attributes
    ----------
    solution : Result
        What it reached. The bounds are still true.
    """

    def __init__(self, message: str, solution: Any = None) -> None:
        super().__init__(message)
        self.solution = solution


@stored("device-error")
class DeviceError(LargecommotError):
    """The GPU that was asked for cannot be used."""


@stored("too-large-error")
class TooLargeError(LargecommotError):
    """The job would not fit in the memory that is available."""


@stored("internal-error")
class InternalError(LargecommotError):
    """A result failed one of the package's checks on itself, and is withheld. That is a bug, or faulty hardware."""
