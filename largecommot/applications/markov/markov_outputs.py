"""An upper bound for a chain, from a reproduction that is itself a Markov chain.

Let F(s) be the limit of -E log sum_y q(y) exp(-s d(X, y)) per letter, for an output process q. A random code drawn from
q achieves the rate max_s F(s) - s D. Each letter's term of F is an average over q's hidden state some letters earlier,
so the worst and the best state bound it. Those two close in exponentially, where blocks gain only 1 / n.
"""

import math
from collections.abc import Callable
from functools import cache

import numpy as np

# The reproduction has at most so many states, and there are at most so many pairs of a state and a source word.
_MOST_STATES = 32
_MOST_PAIRS = 1 << 18
# Every output stays possible after every state.
_FLOOR = 1e-12


def word_probabilities(stationary: np.ndarray, transitions: np.ndarray, length: int) -> np.ndarray:
    """Return the probabilities of all words, with an axis for each letter."""
    words = stationary
    for _ in range(length - 1):
        words = words[..., None] * transitions
    return words


class MarkovOutputs:
    """`marginal` is that of a block's outputs, with an axis for each letter. Distortions are excesses."""

    def __init__(
        self, stationary: np.ndarray, transitions: np.ndarray, excesses: np.ndarray, marginal: np.ndarray
    ) -> None:
        letters, outputs = excesses.shape
        order = min(marginal.ndim - 1, max(1, int(math.log(_MOST_STATES + 0.5, max(outputs, 2)))))
        self.states = outputs**order
        self.length = max(2, int(math.log(_MOST_PAIRS / self.states + 0.5, max(letters, 2))))
        # The middle of a block is most like the process.
        before = (marginal.ndim - order - 1) // 2
        window = marginal.reshape(outputs**before, self.states, outputs, -1).sum(axis=(0, 3)) + _FLOOR
        self.moves = window / window.sum(axis=1, keepdims=True)
        self.words = word_probabilities(stationary, transitions, self.length).reshape(-1, letters)
        self.excesses = excesses
        self.cost = cache(self._cost)

    def _cost(self, slope: float) -> tuple[float, float]:
        """Return bounds on F."""
        letters, outputs = self.excesses.shape
        # The state after an output is the old one without its oldest letter, and with the new.
        after = (np.arange(self.states)[:, None] * outputs + np.arange(outputs)) % self.states
        steps = np.zeros((letters, self.states, self.states))
        steps[:, after, np.arange(self.states)[:, None]] = np.exp(-slope * self.excesses)[:, None] * self.moves
        sums = np.ones((1, self.states))
        for _ in range(self.length):
            shorter = sums
            sums = (shorter @ steps).reshape(-1, self.states)
        ratios = sums.reshape(-1, letters, self.states) / shorter[:, None]
        return -float((self.words * np.log(ratios.max(axis=2))).sum()), -float(
            (self.words * np.log(ratios.min(axis=2))).sum()
        )

    def point(self, kind: str, value: float, slope: float) -> tuple[float, float]:
        """Return an excess distortion near the target, and a rate that achieves it, or inf. `slope` is a guess."""
        if kind == "slope":
            excess = (self.cost(1.001 * slope)[1] - self.cost(0.999 * slope)[1]) / (0.002 * slope)
            return excess, self._rate(excess, slope)
        if kind == "distortion":
            return value, self._rate(value, self._peak(lambda own: self.cost(own)[1] - own * value, slope))
        slope = self._peak(lambda own: (self.cost(own)[1] - value) / own, slope)
        excess = max(self.cost(slope)[1] - value, 0) / slope
        return excess, self._rate(excess, slope)

    @staticmethod
    def _peak(function: Callable[[float], float], slope: float) -> float:
        from scipy import optimize

        found = optimize.minimize_scalar(
            lambda step: -function(slope * math.exp(step)), bounds=(-2, 5), options={"xatol": 1e-4}
        )
        return slope * math.exp(found.x)

    def _rate(self, excess: float, slope: float) -> float:
        """F(s) - s D is concave. If it is lower on both sides of `slope`, its peak lies between, under both chords."""
        low, high = np.array(self.cost(slope)) - slope * excess
        for step in slope * np.geomspace(1e-4, 0.9, 9):
            sides = np.array([np.array(self.cost(own)) - own * excess for own in (slope - step, slope + step)])
            if sides[:, 1].max() < low - 1e-13:
                return float(2 * high - sides[:, 0].min())
        return math.inf
