"""Draw codebooks and model reports."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from largecommot.base.tables import nats_per, printable
from largecommot.coding.codebook import MOST_LEVELS, Codebook, codebook
from largecommot.coding.letters import Letters
from largecommot.curves.plots import AS_TEXT, label_axes
from largecommot.problems.problem import Problem

_BINS, _MOST_LABELS, _FAMILY_SIZE = 256, 48, 12


def draw_codebook(ax: Any, quantiser: Codebook, letters: Letters) -> None:
    # The view leaves out tails that hold nothing to see.
    ends = letters.places[np.searchsorted(np.cumsum(letters.weights), [1e-5, 1 - 1e-5]).clip(max=len(letters) - 1)]
    likely = quantiser.points[quantiser.probabilities > 1e-5]
    low, high = min(ends[0], likely[0]), max(ends[1], likely[-1])
    shown = (letters.places >= low) & (letters.places <= high)
    places, weights = letters.places[shown], letters.weights[shown]
    if len(places) <= _BINS:
        ax.vlines(places, 0, weights, color="tab:blue", alpha=0.5, linewidth=2, label="source")
    else:
        # Bins of a whole number of cells, or else some would hold one more than their neighbours.
        cell = float(np.median(np.diff(places)))
        width = cell * math.ceil((high - low) / cell / _BINS)
        masses, edges = np.histogram(places, np.arange(places[0] - cell / 2, high + width, width), weights=weights)
        ax.stairs(masses / width, edges, fill=True, alpha=0.4, label="source")
    thin, across = min(1.2, 40 / quantiser.levels + 0.1), {"transform": ax.get_xaxis_transform()}
    if 1 < quantiser.levels <= 64:
        ax.vlines(quantiser.thresholds, 0, 1, color="0.5", linestyle=":", linewidth=0.7, label="thresholds", **across)
    ax.vlines(quantiser.points, 0, 0.12, color="tab:red", linewidth=2 * thin, label="levels", **across)
    if high > low:
        ax.set_xlim(low - 0.03 * (high - low), high + 0.03 * (high - low))
    title = f"{quantiser.levels} levels, {quantiser.kind}, for {quantiser.description}"
    label_axes(ax, "Value (source units)", "Probability" + " density" * (len(places) > _BINS), title)
    ax.grid(False)


def draw_families(ax: Any, problem: Problem, rates: np.ndarray, unit: str) -> None:
    """Design and draw codebooks of both kinds across the range of these rates."""
    low, high = np.clip([np.nanmin(rates), np.nanmax(rates)], 0, math.log(MOST_LEVELS))
    spread = np.unique(np.linspace(low, high, _FAMILY_SIZE))
    fixed = [codebook(problem, levels=levels) for levels in np.unique(np.rint(np.exp(spread)))]
    coded = [codebook(problem, rate=rate) for rate in spread]
    for family, style, label in (
        (fixed, "s-", "best fixed-rate codebooks"),
        (coded, "^-", "entropy-coded codebooks (best found)"),
    ):
        spent = [each.rate / nats_per(unit) for each in family]
        ax.plot([each.distortion for each in family], spent, style, markersize=4, linewidth=0.7, label=label)
    ax.set_ylim(0, max(ax.get_ylim()[1], *(1.05 * each.rate / nats_per(unit) for each in [*fixed, *coded])))
    ax.legend()


def draw_model(ax: Any, table: Mapping[str, Any], formats: Sequence[str], rate: float, unit: str, title: str) -> None:
    """Draw a row per tensor in three panels. With many tensors only some are named, and the height stays the same."""
    figure, names = ax.figure, table["name"][:-1]
    ax.remove()
    figure.set_size_inches(13, float(np.clip(2.6 + 0.17 * len(names), 4.5, 11)))
    panels = figure.subplots(1, 2 + bool(formats), sharey=True)
    rows, size = np.arange(len(names)), 4.5 if len(names) <= 100 else 2.5

    def series(panel: Any, name: str, marker: str, label: str, digits: int = 1) -> None:
        panel.plot(
            table[name][:-1], rows, marker, markersize=size, label=f"{label} (all: {table[name][-1]:.{digits}f})"
        )

    series(panels[0], "bound_snr_db", "o", f"bound at {rate:.3g} {unit}")
    series(panels[0], "allocated_snr_db", "d", "bound at its share")
    series(panels[0], "codebook_snr_db", "s", "best codebook")
    # A tensor of a few values has no finite bound, and its codebook would set the scale.
    bounds = np.append(table["bound_snr_db"], table["allocated_snr_db"])
    if np.isinf(bounds).any() and np.isfinite(table["bound_snr_db"]).any():
        panels[0].set_xlim(-1, bounds[np.isfinite(bounds)].max() + 1)
    panels[0].set_xlabel("SNR of the weights (dB)")
    series(panels[1], f"allocated_{unit}", "C1d", "share of the budget", 2)
    panels[1].axvline(rate, color="0.5", linewidth=0.8)
    panels[1].set_xlabel(f"Rate ({unit} per entry)")
    for index, name in enumerate(formats):
        series(panels[2], f"{name}_gap_db", f"C{(3 + index) % 10}{'^v<>p'[index % 5]}", name)
        panels[2].set_xlabel("Gap to the bound at the format's own rate (dB)")
    for panel in panels:
        panel.grid(alpha=0.25)
        panel.legend(loc="lower left", bbox_to_anchor=(0, 1), fontsize=8, frameon=False, ncols=1 + (len(formats) > 4))
    named = rows[:: math.ceil(len(names) / _MOST_LABELS)]
    labels = [printable(names[row]) for row in named]
    panels[0].set_yticks(
        named, [text if len(text) <= 50 else "…" + text[-49:] for text in labels], fontsize=7, **AS_TEXT
    )
    panels[0].set_ylim(len(names), -1)
    caveat = "Entries are taken as independent draws from each tensor's histogram. SNR is not the model's accuracy."
    figure.suptitle(f"{printable(title)[:120]}\n{caveat}", fontsize=10, **AS_TEXT)
