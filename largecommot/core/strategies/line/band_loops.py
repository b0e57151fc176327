"""The compiled loops of `band_search`. Letters and outputs are sorted, and the kernel is exp(-slope * offset ** 2)."""

import math

import numpy as np

from largecommot.base.compiling import compiled


@compiled("void(f8[::1], f8[::1], f8, i8[::1], i4[::1], i4[::1], f8[::1], f8[::1])")
def fill_band(
    x: np.ndarray,
    y: np.ndarray,
    slope: float,
    firsts: np.ndarray,
    starts: np.ndarray,
    columns: np.ndarray,
    entries: np.ndarray,
    squares: np.ndarray,
) -> None:
    """Fill in the kernel and the squared offsets as compressed rows. Each row's columns follow from its first."""
    for i in range(len(x)):
        for entry in range(starts[i], starts[i + 1]):
            column = firsts[i] + entry - starts[i]
            columns[entry] = column
            squares[entry] = (x[i] - y[column]) ** 2
            entries[entry] = math.exp(-slope * squares[entry])


@compiled("void(i8[::1], i4[::1], f8[::1], f8[::1], i8[::1], f8[::1])")
def add_gram(
    firsts: np.ndarray,
    starts: np.ndarray,
    entries: np.ndarray,
    weights: np.ndarray,
    origins: np.ndarray,
    gram: np.ndarray,
) -> None:
    """Add up the band's rows times themselves and their weights. Entry (j, k) is at origins[j] + k."""
    for i in range(len(firsts)):
        row = entries[starts[i] : starts[i + 1]]
        for j in range(len(row)):
            factor = weights[i] * row[j]
            first = origins[firsts[i] + j] + firsts[i]
            sums = gram[first : first + len(row)]
            for k in range(len(row)):
                sums[k] += factor * row[k]


@compiled("void(f8[::1], f8[::1], f8, i8, f8[::1], f8[::1])")
def scan(
    places: np.ndarray, dual: np.ndarray, slope: float, reach: int, sums: np.ndarray, derivatives: np.ndarray
) -> None:
    """Add up c and its derivative at the whole numbers. The places are at least `reach` from both ends."""
    bend = math.exp(-2 * slope)
    for i in range(len(places)):
        first = int(places[i]) - reach + 1
        offset = first - places[i]
        # Two products give each value of the Gaussian from the last.
        term = dual[i] * math.exp(-slope * offset**2)
        factor = math.exp(-slope * (2 * offset + 1))
        for node in range(first, first + 2 * reach):
            sums[node] += term
            derivatives[node] -= 2 * slope * offset * term
            term *= factor
            factor *= bend
            offset += 1


@compiled("void(f8[::1], f8[::1], f8, f8[::1], i8[::1], i8[::1], f8[:, ::1])")
def expand(
    x: np.ndarray,
    dual: np.ndarray,
    slope: float,
    y: np.ndarray,
    firsts: np.ndarray,
    stops: np.ndarray,
    taylor: np.ndarray,
) -> None:
    """Set the three rows of `taylor` to c and its first two derivatives at each y, from the letters in its window."""
    for j in range(len(y)):
        total = 0.0
        first_moment = 0.0
        second_moment = 0.0
        for i in range(firsts[j], stops[j]):
            offset = x[i] - y[j]
            term = dual[i] * math.exp(-slope * offset**2)
            total += term
            first_moment += term * offset
            second_moment += term * offset**2
        taylor[0, j] = total
        taylor[1, j] = 2 * slope * first_moment
        taylor[2, j] = 2 * slope * (2 * slope * second_moment - total)
