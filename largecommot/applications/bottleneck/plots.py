"""Draw the results of the bottleneck."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from largecommot.base.bounds import BEST_FOUND, CONVERGED
from largecommot.base.figures import label_axes, label_ticks, mark_misses

# So many numbers fit along the curve.
_MOST_SPLITS = 12


def draw_encoder(ax: Any, encoder: np.ndarray, labels: Sequence[Any] | None, title: str) -> None:
    image = ax.imshow(encoder, aspect="auto", cmap="Blues", vmin=0, vmax=1, interpolation="nearest")
    ax.figure.colorbar(image, ax=ax, label="p(t|x)")
    label_ticks(ax.xaxis, None)
    label_ticks(ax.yaxis, labels)
    ax.set(xlabel="Cluster t", ylabel="x")
    ax.set_title(title, fontsize=10)


def draw_plane(ax: Any, table: Mapping[str, Any], information: float, unit: str, title: str) -> None:
    """`information` is I(X;Y), in the unit, or 0 where an old file does not say."""
    rates = table[f"rate_{unit}"]
    relevances = table[f"relevance_{unit}"]
    status = np.array(table["status"])
    reach = [0, information or np.nanmax(relevances, initial=0)]
    ax.plot(reach, reach, "--", color="0.4", linewidth=1, label="outer bound: I(T;Y) ≤ I(X;T)")
    if information:
        ax.axhline(information, linestyle=":", color="0.4", linewidth=1, label="outer bound: I(T;Y) ≤ I(X;Y)")
    ax.plot(np.append(0, rates), np.append(0, relevances), "C0-", linewidth=1.2)
    for kind, fill, label in ((CONVERGED, "C0", "proved optimal"), (BEST_FOUND, "white", "best found, not proved")):
        if (status == kind).any():
            ax.plot(
                rates[status == kind],
                relevances[status == kind],
                "C0o",
                markersize=4,
                markerfacecolor=fill,
                label=label,
            )
    mark_misses(ax, rates, relevances, status)
    clusters = np.maximum.accumulate(np.append(1, table["clusters"]))
    splits = np.flatnonzero(np.diff(clusters))
    if len(splits):
        ax.plot(rates[splits], relevances[splits], "C1|", markersize=13, label="clusters have split, to this many")
    for row in splits[:: -(-len(splits) // _MOST_SPLITS) or 1]:
        ax.annotate(
            clusters[row + 1],
            (rates[row], relevances[row]),
            (3, -14),
            textcoords="offset points",
            color="C1",
            fontsize=8,
        )
    ax.set_xlim(left=0)
    label_axes(ax, f"Rate I(X;T) ({unit})", f"Relevance I(T;Y) ({unit})", title)
