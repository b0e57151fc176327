"""Draw curves with Matplotlib, which is imported only here and only when used."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from largecommot.base.bounds import BEST_FOUND, CONVERGED
from largecommot.base.figures import AS_TEXT, label_axes, label_ticks, mark_misses
from largecommot.base.tables import printable
from largecommot.curves.envelope import Envelope
from largecommot.curves.frame import Frame, distortion_label
from largecommot.problems.gaussian import gaussian_rate
from largecommot.solvers.solution import Solution

# An atom with less than this share of the heaviest one is not drawn.
_FAINTEST = 1e-3
# What is less than this share of a plot's height hides behind the curve, and gets no entry in the legend.
_VISIBLE = 0.012
SHANNON = "Shannon lower bound"
GAUSSIAN = "Gaussian of the same covariance"
GAUSSIAN_ON_A_LINE = "Gaussian of the same variance"
MEMORYLESS = "memoryless: the values as if independent"
_DASHED = {"linestyle": "--", "color": "0.4", "linewidth": 1}
_REFERENCE_STYLES = dict.fromkeys((GAUSSIAN, GAUSSIAN_ON_A_LINE, MEMORYLESS), _DASHED)
_REFERENCE_STYLES[SHANNON] = {"linestyle": ":", "color": "black", "linewidth": 1.4}
_FIELD_LABELS = ("achievable by transform coding, not R(D)", "down to a lower bound for those codes only")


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
    is_field = "scope" in frame.problem
    at = np.union1d(places_across(band, 600), band.distortion)
    upper = whole.upper_at(at)
    lower = whole.lower_at(at)
    labels = _FIELD_LABELS if is_field else ("R(D), upper bound", "certified band")
    (line,) = ax.plot(*frame.placed(at, upper), linewidth=1.2, label=labels[0])
    colour = line.get_color()
    band_label = labels[1] if (upper - lower).max() > _VISIBLE * upper.max() else None
    frame.fill(ax, at, lower, upper, alpha=0.3, linewidth=0, color=colour, label=band_label)
    across, up = frame.placed(band.distortion, band.upper_at(band.distortion))
    missed = ~np.isin(status, (CONVERGED, BEST_FOUND))
    ax.plot(across[~missed], up[~missed], "o", markersize=3.5 if len(across) < 60 else 1.5, color=colour)
    mark_misses(ax, across, up, status)
    for label, (distortions, rates) in references.items():
        if rates.max(initial=0) > _VISIBLE * upper.max():
            ax.plot(*frame.placed(distortions, rates), label=label, **_REFERENCE_STYLES[label])
    frame.label(ax, _title(frame.problem), _is_wide(at[0], at[-1]))
    if frame.is_of_media and across.max() > 0:
        # Independent values can need several times the rate, and would leave the curve a corner of the plot.
        ax.set_xlim(right=min(ax.get_xlim()[1], 1.25 * across.max()))


def gaussian_curve(problem: Mapping[str, Any], band: Envelope) -> np.ndarray | None:
    """Return rows of distortions and of the rates of the Gaussian with the source's covariance, if that is known."""
    if problem.get("metric") != "squared" or "scope" in problem or not 0 < (problem.get("variance") or 0) < math.inf:
        return None
    variances = problem.get("variances", [problem["variance"]] if problem.get("dimensions", 1) == 1 else None)
    if variances is None:
        return None
    places = places_across(band, 300)
    places = places[places > 0]
    return np.array([places, [gaussian_rate(np.array(variances), place) for place in places]])


def _title(problem: Mapping[str, Any]) -> str:
    return str(problem.get("title", problem.get("description", "")))


def draw_atoms(ax: Any, solutions: Sequence[Solution], problem: Mapping[str, Any]) -> None:
    """Draw a dot for each atom at each distortion. Its area is its share of the heaviest atom's probability there."""
    dots = []
    for solution in solutions:
        points, probabilities = solution.atoms()
        shares = probabilities / probabilities.max()
        shown = shares > _FAINTEST
        # In square points. Crowded dots are smaller.
        largest = np.clip(1200 / max(len(solutions), int(shown.sum())), 6, 36)
        dots.append(np.c_[np.full(len(shares), solution.distortion), points[:, 0], largest * shares][shown])
    distortions, places, areas = np.concatenate(dots).T
    ax.scatter(distortions, places, np.maximum(areas, 1), linewidths=0, label="atom (area: probability)")
    ax.set_xscale("log" if distortions.max() > 10 * distortions.min() > 0 else "linear")
    listed = solutions[0].problem.geometry.metric is None
    if listed:
        label_ticks(ax.yaxis, solutions[0].problem.origin.output_labels)
    up = "Reproduction" + ", first coordinate" * (problem.get("dimensions", 1) > 1) + " (source units)"
    limits = ax.get_ylim()
    label_axes(ax, distortion_label(problem, "sample"), "Output" if listed else up, _title(problem))
    ax.set_ylim(limits)


def draw_codecs(ax: Any, frame: Frame, names: Sequence[str], distortions: np.ndarray, rates: np.ndarray) -> None:
    """Take distortions and rates in nats, both per sample."""
    across, up = frame.placed(distortions, rates)
    ax.plot(across, up, "s", color="tab:orange", markersize=5, label="codecs" if np.isfinite(up).any() else None)
    for name, place in zip(names[:60], zip(across, up, strict=True), strict=False):
        ax.annotate(printable(name)[:40], place, xytext=(5, 4), textcoords="offset points", fontsize=8, **AS_TEXT)
    make_room(ax, across, up)


def make_room(ax: Any, across: np.ndarray, up: np.ndarray) -> None:
    """Widen a finished plot for further points, and add them to its legend."""
    shown = np.isfinite(across + up)
    if shown.any():
        low, high = ax.get_ylim()
        ax.set_ylim(min(low, 0.95 * up[shown].min()), max(high, 1.08 * up[shown].max()))
        if not ax.get_autoscalex_on():
            ax.set_xlim(right=max(ax.get_xlim()[1], 1.08 * across[shown].max()))
    ax.legend()
