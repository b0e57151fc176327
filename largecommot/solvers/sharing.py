"""The channel of parts that share a budget: a mixture of their channels at two slopes."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from largecommot.geometry.joined import Joined
from largecommot.solvers.channel import build_channel


class Sharing(NamedTuple):
    """Each part's rate and distortion, and the two rounds that are mixed. Each part's marginal sums to 1."""

    rates: np.ndarray
    distortions: np.ndarray
    portions: np.ndarray
    slopes: np.ndarray
    marginals: np.ndarray

    def channel(self, geometry: Joined, rows: np.ndarray) -> sparse.csr_array:
        distinct, places = np.unique(rows, return_inverse=True)
        blocks = []
        starts = geometry.starts
        for part, factor, first, end in zip(geometry.parts, geometry.factors, starts, starts[1:], strict=False):
            own = distinct[(distinct >= first[0]) & (distinct < end[0])] - first[0]
            rounds = zip(self.portions, self.slopes, self.marginals[:, first[1] : end[1]], strict=True)
            blocks.append(
                sum(
                    portion * build_channel(part, marginal, slope * factor if factor else 0.0, own)
                    for portion, slope, marginal in rounds
                    if portion
                )
            )
        return sparse.csr_array(sparse.block_diag(blocks, format="csr"))[places]
