"""The answers to many problems of one shape."""

import itertools
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from largecommot.base.bounds import CONVERGED, check_stored_bounds
from largecommot.base.checks import real_array
from largecommot.base.figures import label_axes, mark_misses
from largecommot.base.labels import labelled_frame
from largecommot.base.results import Result
from largecommot.base.tables import NATS_PER_BIT, in_unit, nats_per
from largecommot.core.solvers.channel import dense_channels
from largecommot.core.solvers.gradient import Gradient, centred, times_slope
from largecommot.core.solvers.pullback import Pullback, checked_gradient, stacked_pullback


@dataclass(frozen=True, eq=False, repr=False)
class Batch(Result, format="batch"):
    """The answers to B problems, with ``lower[b] <= R_b(distortion[b]) <= upper[b]`` in nats.

    Attributes
    ----------
    distortion, slope, lower, upper, marginal, log_phi, status, iterations : ndarray
        As in `Solution`, with a leading axis over the problems.
    tol : float
        The gap that was asked for.
    weights, matrices : ndarray
        The problems, with shapes (B, M) and (B, M, N).
    labels : tuple
        The caller's labels for the problems, the letters and the outputs, or None for each that had none.
    """

    distortion: np.ndarray
    slope: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    marginal: np.ndarray
    log_phi: np.ndarray
    status: np.ndarray
    iterations: np.ndarray
    tol: float
    weights: np.ndarray = field(repr=False)
    matrices: np.ndarray = field(repr=False)
    labels: tuple[Any, ...] = (None, None, None)

    def __len__(self) -> int:
        return len(self.upper)

    @property
    def rate(self) -> np.ndarray:
        """`upper`: the rates that are achieved, in nats."""
        return self.upper

    @property
    def rate_bits(self) -> np.ndarray:
        """`rate`, in bits."""
        return self.upper / NATS_PER_BIT

    @property
    def gap(self) -> np.ndarray:
        """``upper - lower``, in nats."""
        return self.upper - self.lower

    @property
    def converged(self) -> bool:
        """Whether every problem's gap is within `tol`."""
        return bool((self.status == CONVERGED).all())

    def channel(self) -> np.ndarray:
        """Return the channels, with shape (B, M, N).

        Examples
        --------
        >>> import numpy as np
        >>> import largecommot as lc
        >>> lc.solve_many([1, 1], 1 - np.eye(2), distortion=[0.1, 0.2]).channel()[:, 0, 1].round(3)
        array([0.1, 0.2])
        """
        return dense_channels(self.matrices, self.marginal, self.slope)[0]

    def channel_frame(self) -> Any:
        """Return the channels as one pandas DataFrame, whose rows are indexed by problem and by letter.

        Examples
        --------
        >>> import numpy as np
        >>> import largecommot as lc
        >>> batch = lc.solve_many([1, 1], 1 - np.eye(2), distortion=[0.1, 0.2])
        >>> batch.channel_frame().loc[1].round(2)
             0    1
        0  0.8  0.2
        1  0.2  0.8
        """
        problems, letters, outputs = (
            own or range(size) for own, size in zip(self.labels, self.matrices.shape, strict=True)
        )
        return labelled_frame(self.channel().reshape(-1, len(outputs)), itertools.product(problems, letters), outputs)

    def _columns(self, unit: str, per_coordinate: bool) -> dict[str, Any]:
        return {
            "problem": list(self.labels[0] or range(len(self))),
            "distortion": self.distortion,
            **in_unit(unit, rate=self.upper, lower=self.lower.clip(min=0), upper=self.upper, slope=self.slope),
            "status": self.status,
        }

    def _draw(self, ax: Any, unit: str, per_coordinate: bool) -> None:
        rates = self.upper / nats_per(unit)
        ax.plot(self.distortion, rates, "o", markersize=3.5, label="one point for each problem")
        mark_misses(ax, self.distortion, rates, self.status)
        label_axes(ax, "Distortion D", f"Rate R ({unit} per sample)", f"{len(self):,} problems")

    @classmethod
    def _from_content(cls, content: Any) -> Self:
        batch = super()._from_content(content)
        check_stored_bounds(batch.lower, batch.upper, batch.status)
        return batch

    def gradient(self) -> Gradient:
        """Return the derivatives of each R at fixed D.

        Their `weights` has shape (B, M), and their `distortion` has shape (B, M, N).

        Examples
        --------
        >>> import numpy as np
        >>> import largecommot as lc
        >>> lc.solve_many([1, 1], 1 - np.eye(2), distortion=[0.1, 0.2]).gradient().distortion.shape
        (2, 2, 2)
        """
        channel, log_phi = dense_channels(self.matrices, self.marginal, self.slope)
        joint = self.weights[:, :, None] * channel
        return Gradient(centred(log_phi, self.weights), times_slope(joint, self.slope[:, None, None]))

    def pullback(self, channel_gradient: Any) -> Pullback:
        """Take the derivative of any loss by `channel()` back to each problem, as `Solution.pullback` does.

        Parameters
        ----------
        channel_gradient : array_like, shape (B, M, N)
            The derivative of the loss by each entry of the channels.

        Returns
        -------
        Pullback
            With shapes (B, M), (B, M, N) and (B,). Sum over the first axis for what the problems share.

        Examples
        --------
        >>> import numpy as np
        >>> import largecommot as lc
        >>> batch = lc.solve_many([1, 1], 1 - np.eye(2), slope=np.log([3, 9]), tol=1e-10)
        >>> batch.pullback([np.eye(2)] * 2).slope.round(3)
        array([0.375, 0.18 ])
        """
        gradient = real_array("channel_gradient", checked_gradient(channel_gradient, self.matrices.shape, self.labels))
        return stacked_pullback(self.weights, self.matrices, self.marginal, self.slope, gradient=gradient)

    def __repr__(self) -> str:
        done = (self.status == CONVERGED).sum()
        _, rows, columns = self.matrices.shape
        return (
            f"Batch({len(self):,} problems of {rows} x {columns}, {done:,} converged, largest gap {self.gap.max():.1e})"
        )
