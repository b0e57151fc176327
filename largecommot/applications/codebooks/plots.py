"""Draw a codebook over its source."""

import math
from typing import Any

import numpy as np

from largecommot.applications.codebooks.letters import Letters
from largecommot.base.figures import label_axes

# A source of more letters than this is drawn as a density, in about so many bins.
_BINS = 256


def draw_source(ax: Any, letters: Letters, label: str) -> None:
    # The view leaves out tails that hold nothing to see.
    ends = np.searchsorted(np.cumsum(letters.weights), [1e-5, 1 - 1e-5]).clip(max=len(letters) - 1)
    places = letters.places[ends[0] : ends[1] + 1]
    weights = letters.weights[ends[0] : ends[1] + 1]
    extent = float(np.ptp(places))
    if len(places) <= _BINS or not letters.power:
        ax.vlines(places, 0, weights, color="tab:blue", alpha=0.5, linewidth=2, label=label)
        ax.set_ylabel("Probability")
    else:
        # Bins of a whole number of cells, or else some would hold one more than their neighbours.
        cell = float(np.median(np.diff(places)))
        width = cell * math.ceil(extent / cell / _BINS)
        masses, edges = np.histogram(
            places, np.arange(places[0] - cell / 2, places[-1] + width, width), weights=weights
        )
        ax.stairs(masses / width, edges, fill=True, alpha=0.4, label=label)
        ax.set_ylabel("Probability density")
    if extent:
        ax.set_xlim(places[0] - 0.03 * extent, places[-1] + 0.03 * extent)


def draw_levels(ax: Any, points: np.ndarray, thresholds: np.ndarray, title: str) -> None:
    across = ax.get_xaxis_transform()
    if 1 < len(points) <= 64:
        ax.vlines(thresholds, 0, 1, color="0.5", linestyle=":", linewidth=0.7, label="thresholds", transform=across)
    thickness = min(2.4, 80 / len(points) + 0.2)
    ax.vlines(points, 0, 0.12, color="tab:red", linewidth=thickness, label="levels", transform=across)
    label_axes(ax, "Value (source units)", ax.get_ylabel(), title)
    ax.grid(False)
