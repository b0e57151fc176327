"""Draw the results of perception."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from largecommot.base.figures import label_axes, mark_misses


def draw_perception(ax: Any, table: Mapping[str, Any], divergence: str, unit: str, across: str, title: str) -> None:
    places = table["distortion"]
    lower = table[f"lower_{unit}"]
    upper = table[f"rate_{unit}"]
    for limit in np.unique(table["limit"]):
        own = table["limit"] == limit
        label = "perfect realism" if limit == 0 else f"{divergence} ≤ {limit:g}"
        (line,) = ax.plot(places[own], upper[own], "o-", markersize=3, linewidth=1.2, label=label)
        ax.fill_between(places[own], lower[own], upper[own], color=line.get_color(), alpha=0.3, linewidth=0)
    mark_misses(ax, places, upper, table["status"])
    ax.set_xscale("log" if 0 < 50 * places.min() < places.max() else "linear")
    label_axes(ax, f"Distortion D: {across}", f"Rate R(D, P) ({unit} per sample)", title)
