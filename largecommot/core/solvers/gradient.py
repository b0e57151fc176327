"""Derivatives of R at fixed D. They are read off the answer, with no need to differentiate the method."""

from typing import Any, NamedTuple

import numpy as np

from largecommot.base.stored import stored


@stored("gradient")
class Gradient(NamedTuple):
    """The derivatives of R at fixed D, in nats. Like the slope, they are good to about the root of the gap.

    Attributes
    ----------
    weights : ndarray
        By each normalised weight, along the simplex: `log_phi` less its mean. At a weight of zero it is one-sided.
    distortion : ndarray or sparse array
        By each entry: ``slope * p[i] * w[i, j]``. At the least distortion, it is inf on the pairs in use.
    """

    weights: np.ndarray
    distortion: Any


def centred(log_phi: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return log_phi - (weights * np.where(weights > 0, log_phi, 0)).sum(axis=-1, keepdims=True)


def times_slope(joint: np.ndarray, slope: Any) -> np.ndarray:
    """A pair that is never used has no effect, even at an infinite slope."""
    return joint * np.where(joint > 0, slope, 0)
