"""Where the number of atoms of the best reproduction changes."""

import textwrap
from dataclasses import dataclass
from typing import Any

import numpy as np

from largecommot.base.figures import label_axes
from largecommot.base.results import Result
from largecommot.base.tables import NATS_PER_BIT, in_unit, nats_per
from largecommot.core.curve.atoms import CurveAtoms

# More transitions than this are marked by ticks, as lines across the plot would hide the atoms.
_MOST_LINES = 30
_MARK = {"color": "tab:red", "linewidth": 0.7}


@dataclass(frozen=True, eq=False, repr=False)
class Transitions(Result, format="transitions"):
    """The distortions at which the best reproduction gains or loses atoms. They are located numerically, not proved.

    Attributes
    ----------
    distortion, rate, slope : ndarray
        Each transition, in order of distortion, in nats.
    atoms_above, atoms_below : ndarray
        The numbers of atoms just above and just below that distortion.
    accuracy : float
        What was asked for, as a share of the distortion.
    distortion_range : tuple
        Where transitions were looked for.
    reason : str
        Why there are none in that range or in a part of it, if the best reproduction is no finite set there.
    path : CurveAtoms
        The atoms at close points along the way.
    path_slope : ndarray
        The slope at those points.
    missed : tuple
        A sentence for each part of the range that failed.
    """

    distortion: np.ndarray
    rate: np.ndarray
    slope: np.ndarray
    atoms_above: np.ndarray
    atoms_below: np.ndarray
    accuracy: float
    distortion_range: tuple
    reason: str
    path: CurveAtoms
    path_slope: np.ndarray
    missed: tuple = ()

    def __len__(self) -> int:
        return len(self.distortion)

    @property
    def rate_bits(self) -> np.ndarray:
        """`rate`, in bits."""
        return self.rate / NATS_PER_BIT

    @property
    def _title(self) -> str:
        return f"{len(self)} transitions, located numerically: {self.path.title}"

    def _columns(self, unit: str, per_coordinate: bool) -> dict[str, Any]:
        count = self.path.places.shape[-1] if per_coordinate and len(self) else 1
        figures = {"distortion": self.distortion / count} | in_unit(unit, count, rate=self.rate)
        counts = {"atoms_above": self.atoms_above, "atoms_below": self.atoms_below}
        return figures | in_unit(unit, slope=self.slope) | counts | {"status": ["located_numerically"] * len(self)}

    def failures(self, unit: str = "bits") -> list[str]:
        return list(self.missed)

    def remarks(self, unit: str = "bits") -> list[str]:
        low, high = self.distortion_range
        found = f"{len(self):,} transition{'s' * (len(self) != 1)} from D = {low:.6g} to {high:.6g}"
        how = f", located numerically to {self.accuracy:g} of D, and not proved." if len(self) else "."
        return [found + how + f" {self.reason}" * bool(self.reason)]

    def _mark(self, ax: Any, label: str | None) -> None:
        bottom = 0 if len(self) <= _MOST_LINES else 0.96
        ax.vlines(self.distortion, bottom, 1, transform=ax.get_xaxis_transform(), label=label, alpha=0.7, **_MARK)

    def _draw(self, ax: Any, unit: str, per_coordinate: bool) -> None:
        self.path.plot(ax)
        if len(self):
            self._mark(ax, "transition, located numerically")
            ax.legend(loc="lower right", fontsize=8)
        if not len(self.path.distortion):
            ax.plot(self.distortion_range, [0, 0], alpha=0)
            ax.set_yticks([])
            ax.text(0.5, 0.5, textwrap.fill(self.reason, 60), ha="center", va="center", transform=ax.transAxes)

    def _draw_figure(self, figure: Any, unit: str, per_coordinate: bool) -> None:
        if not len(self.path.distortion):
            return self._draw(figure.subplots(), unit, per_coordinate)
        figure.set_figheight(1.35 * figure.get_figheight())
        above, below = figure.subplots(2, sharex=True, height_ratios=[3, 1])
        self._draw(above, unit, per_coordinate)
        below.plot(self.path.distortion, self.path_slope / nats_per(unit), linewidth=1.2)
        below.plot(self.distortion, self.slope / nats_per(unit), "o", markersize=3 if len(self) < 100 else 1, **_MARK)
        below.set_yscale("log" if self.path_slope.max() > 5 * self.path_slope.min() > 0 else "linear")
        label_axes(below, above.get_xlabel(), f"Slope -dR/dD ({unit})", "", from_zero=False)
        above.set_xlabel("")
