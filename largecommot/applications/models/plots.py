"""Draw a model report."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from largecommot.base.figures import AS_TEXT
from largecommot.base.tables import printable

# So many names fit beside the tallest figure.
_MOST_LABELS = 48


def _series(ax: Any, table: Mapping[str, Any], name: str, marker: str, label: str, digits: int = 1) -> None:
    values = table[name][:-1]
    total = table[name][-1]
    size = 4.5 if len(values) <= 100 else 2.5
    ax.plot(values, np.arange(len(values)), marker, markersize=size, label=f"{label} (all: {total:.{digits}f})")


def _finish(ax: Any, across: str) -> None:
    ax.set_xlabel(across)
    ax.grid(alpha=0.25)
    ax.legend(loc="lower left", bbox_to_anchor=(0, 1), fontsize=8, frameon=False, ncols=1 + (len(ax.lines) > 6))


def draw_snrs(ax: Any, table: Mapping[str, Any], rate: float, unit: str) -> None:
    """Draw a row for each tensor. With many tensors only some are named."""
    _series(ax, table, name="bound_snr_db", marker="o", label=f"bound at {rate:.3g} {unit}")
    _series(ax, table, name="allocated_snr_db", marker="d", label="bound at its share")
    _series(ax, table, name="codebook_snr_db", marker="s", label="best codebook")
    # Reports of earlier releases lack these columns, and others have them only on request.
    extras = {
        "entropy_coded": ("+", "entropy-coded codebook"),
        "against": ("C4x", "your file"),
        "plan": ("C5*", "the plan"),
    }
    for name, (marker, label) in extras.items():
        if f"{name}_snr_db" in table:
            _series(ax, table, name=f"{name}_snr_db", marker=marker, label=label)
    # A tensor of a few values has no finite bound, and its codebook would set the scale.
    bounds = np.append(table["bound_snr_db"], table["allocated_snr_db"])
    if np.isinf(bounds).any() and np.isfinite(table["bound_snr_db"]).any():
        ax.set_xlim(-1, bounds[np.isfinite(bounds)].max() + 1)
    names = table["name"][:-1]
    named = range(0, len(names), math.ceil(len(names) / _MOST_LABELS))
    labels = [printable(names[row]) for row in named]
    ax.set_yticks(named, [text if len(text) <= 50 else "…" + text[-49:] for text in labels], fontsize=7, **AS_TEXT)
    ax.set_ylim(len(names), -1)
    _finish(ax, "SNR of the weights (dB)")


def draw_model(
    figure: Any, table: Mapping[str, Any], formats: Sequence[str], rate: float, unit: str, title: str
) -> None:
    """Draw the SNRs, the shares of the budget and the formats' gaps, side by side."""
    figure.set_size_inches(13, float(np.clip(2.4 + 0.17 * len(table["name"]), 4.5, 11)))
    panels = figure.subplots(1, 3 if formats else 2, sharey=True)
    draw_snrs(panels[0], table, rate, unit)
    _series(ax=panels[1], table=table, name=f"allocated_{unit}", marker="C1d", label="share of the budget", digits=2)
    for name, marker, label in (("against", "C4x", "your file"), ("plan", "C5*", "the plan")):
        if f"{name}_{unit}" in table:
            _series(ax=panels[1], table=table, name=f"{name}_{unit}", marker=marker, label=label, digits=2)
    panels[1].axvline(rate, color="0.5", linewidth=0.8)
    _finish(panels[1], f"Rate ({unit} per entry)")
    for index, name in enumerate(formats):
        _series(
            ax=panels[2],
            table=table,
            name=f"{name}_gap_db",
            marker=f"C{(3 + index) % 10}{'^v<>p'[index % 5]}",
            label=name,
        )
    if formats:
        _finish(panels[2], "Gap to the bound at its own rate (dB)")
    caveat = "Entries are taken as independent draws from each tensor's histogram. SNR is not the model's accuracy."
    figure.suptitle(f"{printable(title)[:120]}\n{caveat}", fontsize=10, **AS_TEXT)
