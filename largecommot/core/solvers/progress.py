"""What a solve tells its callback."""

from typing import NamedTuple

from largecommot.base.stored import stored


@stored("progress")
class Progress(NamedTuple):
    """What `callback` gets after each iteration.

    Attributes
    ----------
    iteration : int
        Counted from 1.
    slope, gap : float
        The present slope, and the latest gap in nats.
    residuals : dict or None
        The paper's residuals `psi`, `phi`, `slope` and `eta`. Only "sinkhorn" fills them in.
    objective : float or None
        The value that the paper's algorithm returns, which is no bound. Only "sinkhorn" fills it in.
    """

    iteration: int
    slope: float
    gap: float
    residuals: dict[str, float] | None = None
    objective: float | None = None
