"""The Gaussian test channel, by which every class of coefficients is coded.

At the water level `noise`, which is the slope 1 / (2 noise), coefficients that are taken to have the variance t are
reproduced from a Gaussian codebook of variance t - noise. Both the rate and the error of that are linear in their
number and their energy, whatever their distribution. So a histogram of energies gives them exactly.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.special import betaln, gammaln

# The mean of a field or a piece, as a float64, and the name of the code.
MEAN_NATS = 64 * math.log(2) + 12


def gaussian_cost(count: np.ndarray, energy: np.ndarray, variance: np.ndarray, noise: float) -> np.ndarray:
    """Return rate + error / (2 noise), in nats. A variance equal to the noise sends nothing."""
    return 0.5 * (count * np.log(variance / noise) + energy / variance)


def gaussian_error(count: np.ndarray, energy: np.ndarray, variance: np.ndarray, noise: float) -> np.ndarray:
    """Return the summed squared error."""
    lost = noise / variance
    return energy * lost**2 + count * (1 - lost) * noise


def error_factors(variance: np.ndarray, noise: float) -> tuple[np.ndarray, np.ndarray]:
    """A coefficient's error is the first factor times itself, plus the second times a standard normal number."""
    lost = noise / variance
    return lost, np.sqrt(np.maximum(1 - lost, 0) * noise)


class Outcome(NamedTuple):
    """What one code spends on a whole field, in nats, and its summed squared error."""

    rate: float
    error: float

    @classmethod
    def of_cost(cls, cost: float, error: float, noise: float) -> "Outcome":
        return cls(float(cost - error / (2 * noise)), float(error))


def regret(items: Any, symbols: int) -> Any:
    """Return how much more Krichevsky and Trofimov's code can cost than one that knows the symbols' probabilities."""
    return gammaln(items + symbols / 2) - gammaln(items + 0.5) + gammaln(0.5) - gammaln(symbols / 2)


def support_nats(outputs: float, used: int, count: float) -> float:
    """Return the cost of naming the outputs in use, and of not knowing their probabilities."""
    choices = -math.log1p(outputs) - betaln(outputs - used + 1, used + 1)
    return float(math.log(outputs) + choices + regret(count, used))


def sent_nats(information: float) -> float:
    """Return the most that sending so much information can cost in one go (Li and El Gamal, 2018)."""
    return information + math.log1p(max(information, 0) / math.log(2)) + 5 * math.log(2)
