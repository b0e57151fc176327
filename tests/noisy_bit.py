"""A fair bit seen through a binary symmetric channel, whose curves have closed forms."""

import numpy as np
from definitions import binary_entropy
from scipy import optimize


def crossover(q):
    return np.array([[1 - q, q], [q, 1 - q]]) / 2


def wyner_ziv(q, distortion):
    """The lower convex envelope of h(q * D) - h(D) and the point (q, 0)."""

    def shared(at):
        return (binary_entropy(q * (1 - at) + at * (1 - q)) - binary_entropy(at)) * (q - distortion) / (q - at)

    found = optimize.minimize_scalar(shared, bounds=(0, distortion), method="bounded", options={"xatol": 1e-12})
    return min(found.fun, shared(distortion)) if distortion < q else 0.0
