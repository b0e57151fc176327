"""The atoms of the best reproduction along a curve: their table and their picture."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from largecommot.base.figures import label_axes, label_ticks
from largecommot.base.results import Result
from largecommot.core.curve.frame import distortion_label
from largecommot.core.solvers.point import PointAtoms

# Atoms that are lighter than this are drawn as faintly as this one.
_FAINTEST = 1e-6
# From so many dots on, a vector file holds them as a picture.
_MANY_DOTS = 5000


@dataclass(frozen=True, eq=False, repr=False)
class CurveAtoms(Result, format="curve-atoms"):
    """The place and the mass of each atom at each point of a curve. They are found numerically, and not proved.

    The table has a row for each atom. A point whose best reproduction is no finite set has one row, with empty cells.

    Attributes
    ----------
    distortion, counted : ndarray, shape (points,)
        Each point's distortion, and whether its atoms could be counted. If not, they are one set of many.
    point : ndarray, shape (n,)
        The number of the point that each atom belongs to.
    places, masses : ndarray, shape (n, k) and (n,)
        Where the distortions were listed, the places are the outputs' numbers.
    sources : tuple
        In a job of many sources, the name of each point's.
    """

    distortion: np.ndarray
    counted: np.ndarray
    point: np.ndarray
    places: np.ndarray
    masses: np.ndarray
    title: str = ""
    metric: str = "squared"
    labels: tuple = ()
    sources: tuple = ()

    @property
    def _title(self) -> str:
        return f"Atoms at {len(self.distortion)} points: {self.title}"

    def _columns(self, unit: str, per_coordinate: bool) -> dict[str, Any]:
        if not len(self.point):
            return {"distortion": [], "place": [], "mass": []}
        is_first = np.diff(self.point, prepend=-1) > 0
        rows = np.flatnonzero(self.counted[self.point] | is_first)
        points = self.point[rows]

        def cells(values: Sequence[Any]) -> list[Any]:
            return [value if counted else None for value, counted in zip(values, self.counted[points], strict=True)]

        columns: dict[str, Any] = {"source": [self.sources[point] for point in points]} if self.sources else {}
        count = self.places.shape[1]
        columns["distortion"] = self.distortion[points] / (count if per_coordinate else 1)
        for axis, places in enumerate(self.places[rows].T):
            whole = places.astype(np.int64) if self.metric == "matrix" else places
            columns["place" if count == 1 else f"place_{axis}"] = cells(whole.tolist())
        if self.labels:
            columns["output"] = cells([self.labels[int(place)] for place in self.places[rows, 0]])
        return columns | {"mass": cells(self.masses[rows].tolist())}

    def _draw(self, ax: Any, unit: str, per_coordinate: bool) -> None:
        """A dot's shade is its mass, on a scale of logarithms, so that the light tails show too."""
        from matplotlib import colormaps, colors, ticker

        places = self.places.reshape(len(self.masses), -1) if len(self.masses) else np.zeros((0, 1))
        points = self.point.astype(np.int64)
        most = np.bincount(points).max(initial=1)
        # In square points. Crowded dots are smaller.
        area = float(np.clip(min(4e4 / most**2, max(6e4 / max(len(self.distortion), 1) ** 2, 5)), 1.0, 30))
        shades = colors.LogNorm(min(max(self.masses.min(initial=1), _FAINTEST), 0.05), 1, clip=True)
        blues = colors.ListedColormap(colormaps["Blues"](np.linspace(0.35, 1, 64)))
        style = {"s": area, "linewidths": 0, "rasterized": len(points) > _MANY_DOTS, "zorder": 3}
        counted = self.counted[points].astype(bool)
        across = self.distortion[points]
        if counted.any():
            dots = ax.scatter(
                across[counted], places[counted, 0], c=self.masses[counted], norm=shades, cmap=blues, **style
            )
            ax.figure.colorbar(dots, cax=ax.inset_axes([1.015, 0, 0.02, 1]), label="Mass of the atom")
        if not counted.all():
            heaviest = np.zeros(len(self.distortion))
            np.maximum.at(heaviest, points, self.masses)
            style["s"] = np.maximum(area * self.masses / heaviest[points], 0.5)[~counted]
            label = "atom of one good reproduction (area: mass)"
            ax.scatter(across[~counted], places[~counted, 0], color="0.35", label=label, **style)
        if self.metric not in ("matrix", "hamming") and across.max(initial=0) > 5 * across.min(initial=np.inf) > 0:
            ax.set_xscale("log")
            ax.xaxis.set_major_formatter("{x:g}")
            ax.xaxis.set_minor_formatter(ticker.LogFormatter(minor_thresholds=(1.5, 0.4)))
        if self.metric == "matrix":
            label_ticks(ax.yaxis, self.labels or None)
        up = "Reproduction" + ", first coordinate" * (places.shape[1] > 1) + " (source units)"
        problem = {"metric": self.metric, "dimensions": places.shape[1]}
        label_axes(
            ax, distortion_label(problem, "sample"), "Output" if self.metric == "matrix" else up, self.title, False
        )


def curve_atoms(
    distortions: Sequence[float],
    found: Sequence[PointAtoms],
    problem: Mapping[str, Any],
    labels: Sequence[Any] | None = None,
    sources: Sequence[Any] = (),
) -> CurveAtoms:
    sizes = [len(atoms.masses) for atoms in found]
    places = np.full((sum(sizes), max((atoms.places.shape[1] for atoms in found), default=1)), np.nan)
    for atoms, end in zip(found, np.cumsum(sizes), strict=True):
        places[end - len(atoms.masses) : end, : atoms.places.shape[1]] = atoms.places
    return CurveAtoms(
        distortion=np.array(distortions, float),
        counted=np.array([not atoms.uncounted for atoms in found], bool),
        point=np.repeat(np.arange(len(found)), sizes),
        places=places,
        masses=np.concatenate([np.zeros(0), *(atoms.masses for atoms in found)]),
        title=str(problem.get("title", problem.get("description", ""))),
        metric=str(problem.get("metric") or "matrix"),
        labels=tuple(labels or ()),
        sources=tuple(sources),
    )
