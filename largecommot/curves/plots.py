"""Draw curves with Matplotlib, which is imported only here and only when used."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from largecommot.base.bounds import BEST_FOUND, CONVERGED
from largecommot.base.figures import AS_TEXT, label_axes, label_ticks
from largecommot.base.tables import nats_per, printable
from largecommot.curves.envelope import Envelope
from largecommot.geometry.naming import metric_named
from largecommot.solvers.solution import Solution

# An atom with less than this share of the heaviest one is not drawn.
_FAINTEST = 1e-3
_FIELD_LABELS = ("achievable by transform coding, not R(D)", "down to a lower bound for those codes only")


def _is_wide(low: float, high: float) -> bool:
    return bool(low > 0 and high > 50 * low)


def places_across(band: Envelope, count: int) -> np.ndarray:
    """Return distortions that are evenly spread on the curve's plot."""
    low, high = band.distortion[[0, -1]]
    return (np.geomspace if _is_wide(low, high) else np.linspace)(low, high, count)


def draw_curve(
    ax: Any,
    band: Envelope,
    whole: Envelope,
    status: np.ndarray,
    problem: Mapping[str, Any],
    unit: str,
    per_coordinate: bool,
    shannon: np.ndarray | None,
) -> None:
    """`band` has the points. `whole` gives the bounds between them, and may know more."""
    dimensions = problem.get("dimensions", 1)
    count = dimensions if per_coordinate else 1
    scale = nats_per(unit) * count
    at = np.union1d(places_across(band, 600), band.distortion)
    upper = whole.upper_at(at) / scale
    labels = _FIELD_LABELS if "scope" in problem else ("R(D), upper bound", "certified band")
    (line,) = ax.plot(at / count, upper, linewidth=1.2, color="C0" if "scope" in problem else None, label=labels[0])
    style = {"color": line.get_color()}
    ax.fill_between(at / count, whole.lower_at(at) / scale, upper, alpha=0.3, lw=0, label=labels[1], **style)
    places = band.distortion / count
    rates = band.upper_at(band.distortion) / scale
    missed = ~np.isin(status, (CONVERGED, BEST_FOUND))
    ax.plot(places[~missed], rates[~missed], "o", markersize=3.5 if len(places) < 60 else 1.5, **style)
    if missed.any():
        ax.plot(places[missed], rates[missed], "x", color="tab:red", label="missed the tolerance")
    if shannon is not None and shannon[1].any():
        ax.plot(shannon[0] / count, shannon[1] / scale, ":", color="black", linewidth=1.4, label="Shannon lower bound")
    if problem.get("metric") == "squared" and "scope" not in problem and 0 < (problem.get("variance") or 0) < math.inf:
        positive = at[at > 0]
        gaussian = 0.5 * dimensions * np.log(np.maximum(problem["variance"] / positive, 1)) / scale
        ax.plot(positive / count, gaussian, "--", color="0.4", linewidth=1, label="Gaussian of the same variance")
    ax.set_xscale("log" if _is_wide(at[0], at[-1]) else "linear")
    label_distortion_axes(ax, problem, unit, per_coordinate)


def label_distortion_axes(ax: Any, problem: Mapping[str, Any], unit: str, per_coordinate: bool) -> None:
    each = "coordinate" if problem.get("dimensions", 1) > 1 and per_coordinate else "sample"
    each = "value" if "scope" in problem else each
    label_axes(ax, _distortion_label(problem, each), f"Rate R ({unit} per {each})", _title(problem))


def _distortion_label(problem: Mapping[str, Any], each: str) -> str:
    several = problem.get("dimensions", 1) > 1
    return f"Distortion D: {metric_named(problem.get('metric')).axis_label}" + (f" per {each}" if several else "")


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
    label_axes(ax, _distortion_label(problem, "sample"), "Output" if listed else up, _title(problem))
    ax.set_ylim(limits)


def draw_codecs(ax: Any, names: Sequence[str], distortions: np.ndarray, rates: np.ndarray) -> None:
    ax.plot(distortions, rates, "s", color="tab:orange", markersize=5, label="codecs")
    for name, place in zip(names[:60], zip(distortions, rates, strict=True), strict=False):
        ax.annotate(printable(name)[:40], place, xytext=(5, 4), textcoords="offset points", fontsize=8, **AS_TEXT)
    ax.set_ylim(0, max(ax.get_ylim()[1], 1.08 * max(filter(math.isfinite, rates), default=0)))
    ax.legend()
