"""Draw one solution: the source, and the distribution of its reproduction."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from largecommot.base.figures import draw_distribution, label_axes, label_ticks
from largecommot.core.sources.problem import Problem

# More names than these would not all be shown.
_MOST_NAMES = 30


def draw_marginal(ax: Any, problem: Problem, marginal: np.ndarray, title: str) -> None:
    letters = problem.geometry.source_points()
    outputs = problem.geometry.reproduction_points()
    if letters is not None and outputs is not None and problem.dimensions > 1:
        _draw_plane(ax, letters, problem.weights, "source", color="0.6", alpha=0.4)
        _draw_plane(ax, outputs, marginal, "reproduction", color="C1", alpha=0.8)
        label_axes(ax, "First coordinate", "Second coordinate", title)
        ax.autoscale()
        return
    names = problem.origin.output_labels
    on_line = letters is not None and outputs is not None and (problem.metric != "hamming" or names is None)
    if on_line or (problem.shape[0] == problem.shape[1] and problem.origin.letter_labels == names):
        places = letters[:, 0] if letters is not None and on_line else np.arange(problem.shape[0])
        draw_distribution(ax, places, masses=problem.weights, label="source", style="C0o")
    elif names is not None and len(names) > _MOST_NAMES:
        # Of many named outputs, few are in use.
        used = np.flatnonzero(marginal > 1e-4 * marginal.max())
        marginal = marginal[used]
        names = tuple(names[column] for column in used)
    places = outputs[:, 0] if outputs is not None and on_line else np.arange(len(marginal))
    draw_distribution(ax, places, masses=marginal, label="reproduction", style="C1D")
    if not on_line:
        label_ticks(ax.xaxis, names)
    label_axes(ax, "Value (source units)" if on_line else "Output", "Probability", title)


def _draw_plane(ax: Any, points: np.ndarray, masses: np.ndarray, label: str, **style: Any) -> None:
    """Sum the masses in a grid of boxes, and draw a dot for each whose area is its mass."""
    shown = masses > 1e-6 * masses.max()
    totals, across, up = np.histogram2d(points[shown, 0], points[shown, 1], bins=64, weights=masses[shown])
    centres = np.meshgrid((across[1:] + across[:-1]) / 2, (up[1:] + up[:-1]) / 2, indexing="ij")
    filled = totals > 1e-3 * totals.max()
    ax.scatter(*(axis[filled] for axis in centres), 60 * totals[filled] / totals.max(), lw=0, label=label, **style)


def draw_bounds(ax: Any, row: Mapping[str, Any], unit: str, title: str) -> None:
    """For a solution that has no marginal to show."""
    sides = [side for side in ("lower", "upper") if f"{side}_{unit}" in row]
    for place, side in enumerate(sides):
        ax.bar(place, row[f"{side}_{unit}"][0], width=0.5, label="lower bound" if side == "lower" else "achievable")
    label_ticks(ax.xaxis, sides)
    ax.set_xlim(-0.75, len(sides) - 0.25)
    label_axes(ax, "Bound", f"Rate ({unit} per sample)", title)
    ax.set_ylim(top=1.25 * ax.get_ylim()[1])
