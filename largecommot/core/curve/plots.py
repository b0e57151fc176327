"""Draw curves with Matplotlib, which is imported only here and only when used."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from largecommot.base.bounds import ANSWERS
from largecommot.base.figures import mark_misses
from largecommot.core.curve.envelope import Envelope
from largecommot.core.curve.frame import Frame
from largecommot.core.sources.gaussian import gaussian_rate

# What is less than this share of a plot's height hides behind the curve, and gets no entry in the legend.
_VISIBLE = 0.012
SHANNON = "Shannon lower bound"
GAUSSIAN = "Gaussian of the same covariance"
GAUSSIAN_ON_A_LINE = "Gaussian of the same variance"
_DASHED = {"linestyle": "--", "color": "0.4", "linewidth": 1}
_DOTTED = {"linestyle": ":", "color": "black", "linewidth": 1.4}


def _is_wide(low: float, high: float) -> bool:
    return bool(low > 0 and high > 50 * low)


def places_across(band: Envelope, count: int) -> np.ndarray:
    """Return distortions that are evenly spread on the curve's plot."""
    low, high = band.distortion[[0, -1]]
    return (np.geomspace if _is_wide(low, high) else np.linspace)(low, high, count)


def draw_curve(
    ax: Any, frame: Frame, band: Envelope, whole: Envelope, status: np.ndarray, references: dict[str, np.ndarray]
) -> None:
    """`band` has the points. `whole` gives the bounds between them, and may know more.

    references: rows of distortions and of rates, by the label of the line through them.
    """
    at = np.union1d(places_across(band, 600), band.distortion)
    upper = whole.upper_at(at)
    codes = frame.problem.get("achieved_by")
    label = f"achievable by {codes}, not R(D)" if codes else "R(D), upper bound"
    (line,) = ax.plot(*frame.placed(at, upper), linewidth=1.2, label=label)
    colour = line.get_color()
    if not codes:
        lower = whole.lower_at(at)
        band_label = "certified band" if (upper - lower).max() > _VISIBLE * upper.max() else None
        frame.fill(ax, at, lower, upper, alpha=0.3, linewidth=0, color=colour, label=band_label)
    across, up = frame.placed(band.distortion, band.upper_at(band.distortion))
    missed = ~np.isin(status, ANSWERS)
    ax.plot(across[~missed], up[~missed], "o", markersize=3.5 if len(across) < 60 else 1.5, color=colour)
    mark_misses(ax, across, up, status)
    for label, (distortions, rates) in references.items():
        if rates.max(initial=0) > _VISIBLE * upper.max():
            ax.plot(*frame.placed(distortions, rates), label=label, **(_DOTTED if label == SHANNON else _DASHED))
    frame.label(ax, _title(frame.problem), _is_wide(at[0], at[-1]))
    if frame.is_of_media and across.max() > 0:
        # A reference line can need several times the rate, and would leave the curve a corner of the plot.
        ax.set_xlim(right=min(ax.get_xlim()[1], 1.25 * across.max()))


def gaussian_curve(problem: Mapping[str, Any], band: Envelope) -> np.ndarray | None:
    """Return rows of distortions and of the rates of the Gaussian with the source's covariance, if that is known."""
    if (
        problem.get("metric") != "squared"
        or "achieved_by" in problem
        or not 0 < (problem.get("variance") or 0) < math.inf
    ):
        return None
    variances = problem.get("variances", [problem["variance"]] if problem.get("dimensions", 1) == 1 else None)
    if variances is None:
        return None
    places = places_across(band, 300)
    places = places[places > 0]
    return np.array([places, [gaussian_rate(np.array(variances), place) for place in places]])


def _title(problem: Mapping[str, Any]) -> str:
    return str(problem.get("title", problem.get("description", "")))


def make_room(ax: Any, across: np.ndarray, up: np.ndarray) -> None:
    """Widen a finished plot for further points, and add them to its legend."""
    shown = np.isfinite(across + up)
    if shown.any():
        low, high = ax.get_ylim()
        ax.set_ylim(min(low, 0.95 * up[shown].min()), max(high, 1.08 * up[shown].max()))
        if not ax.get_autoscalex_on():
            ax.set_xlim(right=max(ax.get_xlim()[1], 1.08 * across[shown].max()))
    ax.legend()
