"""The compiled loop of `listed_band`."""

import numpy as np

from largecommot.base.compiling import compiled


@compiled("void(i8[::1], i8[::1], f8[::1], i8[::1], f8[::1])")
def add_gram(
    firsts: np.ndarray, counts: np.ndarray, entries: np.ndarray, origins: np.ndarray, gram: np.ndarray
) -> None:
    """Add up the band's rows times themselves. Entry (j, k) of the sum is at origins[j] + k."""
    start = 0
    for i in range(len(firsts)):
        row = entries[start : start + counts[i]]
        start += counts[i]
        for j in range(len(row)):
            factor = row[j]
            first = origins[firsts[i] + j] + firsts[i]
            sums = gram[first : first + len(row)]
            for k in range(len(row)):
                sums[k] += factor * row[k]
