"""A distribution on a line, as a polynomial density on each of many panels. `fitting` finds them."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.polynomial import legendre, polynomial

from largecommot.applications.continuous.points import whole_moment
from largecommot.applications.continuous.source import Source, Spread
from largecommot.base.stored import stored
from largecommot.core.distortions.pairs import row_blocks

# The degree of each panel's density.
DEGREE = 7
# This rule is exact for such a density times a quadratic.
_NODES, _WEIGHTS = legendre.leggauss(5)
# The powers of so many cells stay in the processor's cache.
_BLOCK_CELLS = 8192


def _cell_shares(places: np.ndarray) -> np.ndarray:
    """For places from 0 to 1 across a cell, return the odds of its left node, of its right one, and their product."""
    return np.stack([1 - places, places, places * (1 - places)])


@stored("panels")
class Panels(Source):
    """A panel runs from -1 to 1 in its own coordinate. There `shapes` has the coefficients of a density of mass 1.

    errors: for each panel, a bound on how far the source's values must move to have that density.
    median: an edge of the panels. `variance` is the one that SciPy states.
    digest: a hash of values of the distribution function, which unlike the fit do not depend on LAPACK.
    """

    kind = "panels"

    def __init__(
        self,
        *,
        lows: np.ndarray,
        highs: np.ndarray,
        masses: np.ndarray,
        shapes: np.ndarray,
        errors: np.ndarray,
        beyond: float,
        median: float,
        variance: float,
        digest: str,
    ) -> None:
        self.lows = lows.reshape(-1, 1)
        self.highs = highs.reshape(-1, 1)
        self.masses = masses
        self.shapes = shapes
        self.errors = errors
        self.beyond = beyond
        self.median = median
        self.variance = variance
        self.digest = digest

    def content(self) -> dict[str, Any]:
        names = ("lows", "highs", "masses", "shapes", "errors", "beyond", "median", "variance", "digest")
        return {name: getattr(self, name) for name in names}

    def identity(self) -> list[Any]:
        return [self.digest]

    @property
    def _widths(self) -> np.ndarray:
        return (self.highs - self.lows)[:, 0]

    def _priorities(self) -> np.ndarray:
        # A very narrow panel takes one cell like any other.
        return self.masses / np.maximum(self._widths, 1e-6 * self._widths[np.argmax(self.masses)])

    def blur(self, kept: int) -> float:
        chosen = self.chosen(kept)
        return float(np.average(self.errors[chosen] ** 2, weights=self.masses[chosen]))

    def centre(self, power: int) -> tuple[np.ndarray, float]:
        offsets = self.lows - self.median + self._widths[:, None] * (1 + _NODES) / 2
        masses = self.masses[:, None] * _WEIGHTS * polynomial.polyval(_NODES, self.shapes.T)
        with np.errstate(over="ignore", invalid="ignore"):
            shift = float((masses * offsets).sum()) if power == 2 else 0.0
            parts = (masses * np.abs(offsets - shift) ** power).sum(axis=1)
        # If the last thousandfold of the tails' odds still adds to the moment, it has no end.
        outermost = np.minimum(np.cumsum(self.masses), np.cumsum(self.masses[::-1])[::-1]) < 1e-12
        settled = self.beyond < 1e-13 and parts[outermost].sum() < 0.01 * parts.sum()
        moment = whole_moment(float(parts.sum()), self.variance if power == 2 else math.nan, settled)
        return np.array([self.median + shift]), moment

    def differential_entropy(self) -> float:
        nodes, weights = legendre.leggauss(24)
        densities = polynomial.polyval(nodes, self.shapes.T)
        within = -(densities * np.log(densities)) @ weights + np.log(self._widths / 2)
        return float(self.masses @ (within - np.log(self.masses)))

    def spread(self, kept: int, axes: Sequence[np.ndarray]) -> Spread:
        (nodes,) = axes
        panels = np.arange(len(self.masses))[self.chosen(kept)]
        lows = self.lows[panels, 0]
        highs = self.highs[panels, 0]
        first = np.searchsorted(nodes, lows)
        last = np.searchsorted(nodes, highs, side="right") - 1
        # Column j belongs to the cell to the right of node j.
        sums = np.zeros((3, len(nodes)))
        for panel, start, stop in zip(*(part[last > first] for part in (panels, first, last)), strict=True):
            self._whole_cells(panel, nodes[start : stop + 1], sums[:, start:stop])
        head = np.minimum(highs, nodes[first])
        self._add_parts(sums, nodes, panels, cells=first - 1, starts=lows, ends=head)
        self._add_parts(sums, nodes, panels, cells=last, starts=np.maximum(head, nodes[last]), ends=highs)
        sums[0, 1:] += sums[1, :-1]
        sums[2, :-1] *= np.diff(nodes)
        return Spread.on_line(nodes, sums[0].clip(min=0), sums[2])

    def _whole_cells(self, panel: int, nodes: np.ndarray, out: np.ndarray) -> None:
        """A cell's three sums are polynomials in its place, so each costs a few multiplications."""
        low = self.lows[panel, 0]
        width = self.highs[panel, 0] - low
        half = (nodes[1] - nodes[0]) / width
        # Row n of `taylor` is the density's n-th derivative over n!, and row n of `moments` integrates its term.
        taylor = _BINOMIALS * np.append(self.shapes[panel], np.zeros(DEGREE))[_ORDERS[:, None] + _ORDERS]
        moments = (_WEIGHTS * (half * _NODES) ** _ORDERS[:, None]) @ _cell_shares((1 + _NODES) / 2).T
        coefficients = self.masses[panel] * half * moments.T @ taylor
        for cells in row_blocks(len(nodes) - 1, 1, _BLOCK_CELLS):
            centres = (nodes[cells] - low) * (2 / width) + (half - 1)
            out[:, cells] = coefficients @ polynomial.polyvander(centres, DEGREE).T

    def _add_parts(
        self,
        sums: np.ndarray,
        nodes: np.ndarray,
        panels: np.ndarray,
        *,
        cells: np.ndarray,
        starts: np.ndarray,
        ends: np.ndarray,
    ) -> None:
        """Add the parts of panels that fill only part of a cell."""
        panels, cells, starts, ends = (each[ends > starts] for each in (panels, cells, starts, ends))
        lengths = ends - starts
        widths = self._widths[panels]
        onward = lengths * (1 + _NODES[:, None]) / 2
        places = (starts - self.lows[panels, 0] + onward) * (2 / widths) - 1
        densities = polynomial.polyval(places, self.shapes[panels].T, tensor=False)
        masses = _WEIGHTS[:, None] * densities * (self.masses[panels] * lengths / widths)
        shares = _cell_shares((starts - nodes[cells] + onward) / (nodes[cells + 1] - nodes[cells]))
        np.add.at(sums.T, cells, (shares * masses).sum(axis=1).T)


_ORDERS = np.arange(DEGREE + 1)
_BINOMIALS = np.array([[math.comb(power + order, order) for power in _ORDERS] for order in _ORDERS])
