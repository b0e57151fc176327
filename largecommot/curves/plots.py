"""Draw curves with Matplotlib, which is imported only here and only when used."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from largecommot.base.bounds import CONVERGED
from largecommot.base.figures import AS_TEXT, label_axes
from largecommot.base.tables import nats_per, printable
from largecommot.curves.envelope import Envelope
from largecommot.geometry.naming import metric_named


def draw_curve(
    ax: Any, band: Envelope, status: np.ndarray, problem: Mapping[str, Any], unit: str, per_coordinate: bool
) -> None:
    dimensions = problem.get("dimensions", 1)
    count = dimensions if per_coordinate else 1
    scale = nats_per(unit) * count
    low, high = band.distortion[[0, -1]]
    logarithmic = low > 0 and high > 50 * low
    at = np.union1d((np.geomspace if logarithmic else np.linspace)(low, high, 600), band.distortion)
    upper = band.upper_at(at) / scale
    (line,) = ax.plot(at / count, upper, linewidth=1.2, label="R(D), upper bound")
    style = {"color": line.get_color()}
    ax.fill_between(at / count, band.lower_at(at) / scale, upper, alpha=0.3, lw=0, label="certified band", **style)
    places = band.distortion / count
    rates = band.upper_at(band.distortion) / scale
    missed = status != CONVERGED
    ax.plot(places[~missed], rates[~missed], "o", markersize=3.5 if len(places) < 60 else 1.5, **style)
    if missed.any():
        ax.plot(places[missed], rates[missed], "x", color="tab:red", label="missed the tolerance")
    if problem.get("metric") == "squared" and problem.get("variance"):
        positive = at[at > 0]
        gaussian = 0.5 * dimensions * np.log(np.maximum(problem["variance"] / positive, 1)) / scale
        ax.plot(positive / count, gaussian, "--", color="0.4", linewidth=1, label="Gaussian of the same variance")
    ax.set_xscale("log" if logarithmic else "linear")
    label_distortion_axes(ax, problem, unit, per_coordinate)


def label_distortion_axes(ax: Any, problem: Mapping[str, Any], unit: str, per_coordinate: bool) -> None:
    several = problem.get("dimensions", 1) > 1
    each = "coordinate" if several and per_coordinate else "sample"
    across = f"Distortion D: {metric_named(problem.get('metric')).axis_label}" + (f" per {each}" if several else "")
    label_axes(ax, across, f"Rate R ({unit} per {each})", str(problem.get("description", "")))


def draw_codecs(ax: Any, names: Sequence[str], distortions: np.ndarray, rates: np.ndarray) -> None:
    ax.plot(distortions, rates, "s", color="tab:orange", markersize=5, label="codecs")
    for name, place in zip(names[:60], zip(distortions, rates, strict=True), strict=False):
        ax.annotate(printable(name)[:40], place, xytext=(5, 4), textcoords="offset points", fontsize=8, **AS_TEXT)
    ax.set_ylim(0, max(ax.get_ylim()[1], 1.08 * max(filter(math.isfinite, rates), default=0)))
    ax.legend()
