"""Column generation on a line under squared error, where the best marginal is made of atoms.

The vector c is smooth there. So its values and slopes on the active set show its peaks, by Hermite interpolation, and
the other columns' reduced costs are found without a pass over them.
"""

import math

import numpy as np

from largecommot.core.distortions.line import Line
from largecommot.core.distortions.pairs import expand_ranges, merged, nearest_columns
from largecommot.core.kernels.budget import Budget
from largecommot.core.kernels.kernel import KernelFactory, Rebuilt
from largecommot.core.kernels.stack import Stack
from largecommot.core.strategies.line.strategy import LineStrategy
from largecommot.core.strategies.search import AtomSearch
from largecommot.core.strategies.strategy import ReducedCosts, RestrictedSolution, Strategy

# The spacing of the first columns, in kernel widths. Empirical: see the benchmark suite `baseline`.
_SPACING = 0.6
# Rows this many kernel widths apart leave c no peak between them.
_APART = 5.0
# No entry of the kernel crosses a gap of this many widths.
_CLOSED_GAP = 40.0
# phi is shrunk by this many times the excess of c, since the rows further off are left as they are.
_OVERSHOOT = 1.15
# The rows within this many kernel widths are shrunk. They hold 95% of a column's sum.
_NEAR = 2.0
# New columns around an atom lie this far apart, as a share of the interval that held it. Empirical: see the benchmark
# suite `baseline`.
_BRACKET = 0.15


def kernel_width(line: Line, slope: float) -> float:
    """Return the kernel's standard deviation, or the extent of the columns if that is less."""
    return min((2 * slope) ** -0.5 if slope else math.inf, line.y[-1] - line.y[0] or 1.0)


def spaced_columns(line: Line, width: float) -> np.ndarray:
    """Return columns at even steps across each cluster of rows, and those on either side of each cluster's ends."""
    x = line.x
    y = line.y
    step = _SPACING * width
    breaks = np.flatnonzero(np.diff(x) > _APART * width)
    lows = x[np.append(0, breaks + 1)]
    highs = x[np.append(breaks, -1)]
    # On an even grid, a whole number of cells. A smooth source then needs no correction for uneven steps.
    cell = y[len(y) // 2] - y[len(y) // 2 - 1] if len(y) > 1 else 0.0
    if 0 < cell < step and abs(cell * (len(y) - 1) / (y[-1] - y[0]) - 1) < 1e-6:
        step = (y[-1] - y[0]) / (len(y) - 1) * (step // cell)
    counts = ((highs - lows) / step).astype(np.int64) + 1
    places = np.repeat(y[nearest_columns(y, lows)].clip(lows - step / 2, lows + step / 2), counts)
    places += step * expand_ranges(np.zeros_like(counts), counts)
    inner = nearest_columns(y, places)
    ends = np.concatenate([lows, highs])
    # Where the columns are sparse, both neighbours can be wanted.
    ends = np.concatenate([ends, places[np.abs(y[inner] - places) > step / 2]])
    beside = np.concatenate([np.searchsorted(y, ends), np.searchsorted(y, ends, "right") - 1]).clip(0, len(y) - 1)
    return merged(inner, beside)


def _window_edges(places: np.ndarray, width: float) -> np.ndarray:
    reach = _NEAR * width
    return np.stack([np.searchsorted(places, places - reach), np.searchsorted(places, places + reach, "right")], axis=1)


def envelope(places: np.ndarray, excess: np.ndarray, width: float) -> np.ndarray:
    """Return by how much log phi must fall at each of the sorted places, to take these excesses off log c."""
    return _OVERSHOOT * np.maximum.reduceat(np.append(excess, 0), _window_edges(places, width).ravel())[::2]


class AtomLine(LineStrategy):
    """A coarse problem for column generation on a line.

    Its kernel is truncated to the accuracy `tol`, so its reduced costs only guide the search. The certificate is
    computed on the full problem. With `weighted`, a peak of c counts by the mass near it, as it will once phi is
    repaired. `wanted` are columns that an earlier certificate asked for, and `level` counts such certificates.
    """

    def __init__(
        self, geometry: Line, budget: Budget, tol: float, weighted: bool, wanted: np.ndarray | None, level: int = 0
    ) -> None:
        super().__init__(geometry, budget)
        self.tol = tol
        self.weighted = weighted
        self.wanted = wanted
        self.level = level

    def atom_search(self, weights: np.ndarray, slope: float) -> AtomSearch:
        from largecommot.core.strategies.line.band_search import BandSearch

        return BandSearch(weights, self.geometry, self.tol, self.level)

    def on_columns(self, active: np.ndarray, budget: Budget) -> Strategy:
        line = self.geometry
        return AtomLine(
            geometry=Line.in_order(line.x, line.y[active], line.metric),
            budget=budget,
            tol=self.tol,
            weighted=self.weighted,
            wanted=None,
        )

    def _large_kernels(self, newton: bool, batch: int) -> KernelFactory:
        def build(slope: float) -> tuple[KernelFactory, float, float]:
            cut = min(math.log(1e3 / min(self.tol, 1e-6)), 40)
            return Stack(self.geometry, cut / slope), slope / 1.15, 2 * slope

        return Rebuilt(build)

    def first_columns(self, slope: float, tol: float) -> np.ndarray:
        columns = spaced_columns(self.geometry, kernel_width(self.geometry, slope))
        return columns if self.wanted is None else merged(columns, self.wanted)

    def reduced_costs(self, restricted: RestrictedSolution, tol: float) -> ReducedCosts:
        line = self.geometry
        active = restricted.active
        marginal = restricted.marginal
        column_sums = restricted.column_sums
        y = line.y[active]
        width = kernel_width(line, restricted.slope)
        # Places are counted with the wide gaps closed up, or a far outlier would take all the others' digits.
        steps = np.diff(y)
        own = nearest_columns(y, line.x)
        places = np.append(0, np.cumsum(np.minimum(steps, _CLOSED_GAP * width)))
        slopes = (
            restricted.kernel.apply_adjoint(restricted.rows * (places[own] + (line.x - y[own]))) - places * column_sums
        )
        slopes *= 2 * restricted.slope
        # Hermite's cubic on each interval, and the column nearest to its maximum.
        rise = np.diff(column_sums)
        left = slopes[:-1] * steps
        right = slopes[1:] * steps
        square = 3 * rise - 2 * left - right
        cube = left + right - 2 * rise
        with np.errstate(divide="ignore", invalid="ignore"):
            share = left / (np.sqrt(square * square - 3 * cube * left) - square)
        humps = np.flatnonzero((share > 0) & (share < 1) & (np.diff(active) > 1) & (steps < 2 * width))
        peaks = nearest_columns(line.y, y[humps] + share[humps] * steps[humps]).clip(
            active[humps] + 1, active[humps + 1] - 1
        )
        share = (line.y[peaks] - y[humps]) / steps[humps]
        tops = column_sums.copy()
        tops[humps] = np.maximum(
            column_sums[humps] + share * (left[humps] + share * (square[humps] + share * cube[humps])), tops[humps]
        )

        excesses = [np.log(np.maximum(values, 1)) for values in (tops, column_sums)]
        gap, inside = (self._gap(y, excess, marginal, width, tol) for excess in excesses)
        height = excesses[0][humps]
        chosen = height > np.maximum(np.maximum(excesses[1][humps], excesses[1][humps + 1]), tol / 4)
        if self.weighted:
            # The peaks that together cost least stay as they are.
            mass = np.diff(np.concatenate([[0], np.cumsum(marginal)])[_window_edges(y, width)[humps]]).ravel()
            order = np.argsort(mass * height * chosen)
            chosen[order[np.cumsum((mass * height * chosen)[order]) < tol / 10]] = False
        humps = humps[chosen]
        peaks = peaks[chosen]
        # Two columns that share an atom have the peak midway between them, so peaks alone would only bisect.
        # Their masses say where the atom is, and a narrow bracket around that place leaves it a far lower peak.
        share = marginal[humps + 1] / (marginal[humps] + marginal[humps + 1])
        around = (share[:, None] + [-_BRACKET, 0, _BRACKET]).clip(0, 1)
        wanted = np.append(peaks, nearest_columns(line.y, (y[humps, None] + around * steps[humps, None]).ravel()))
        return ReducedCosts(gap, inside, wanted[~np.isin(wanted, active)])

    def _gap(self, y: np.ndarray, excess: np.ndarray, marginal: np.ndarray, width: float, tol: float) -> float:
        plain = float(excess.max())
        if not self.weighted:
            return plain
        return min(plain, 0.1 * tol + float(marginal @ envelope(y, np.maximum(excess - 0.1 * tol, 0), width)))
