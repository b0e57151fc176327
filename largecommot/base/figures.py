"""What all plots share. Matplotlib is imported only when something is drawn."""

import math
import textwrap
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from largecommot.base.bounds import ANSWERS
from largecommot.base.storage import PathLike, atomic_write, checked_suffix
from largecommot.base.tables import printable

PLOT_SUFFIXES = (".png", ".svg", ".pdf")
# Users' text is drawn as it stands, never as mathtext or TeX.
AS_TEXT = {"parse_math": False, "usetex": False}
# So many labels fit along an axis.
_MOST_TICKS = 30
# So many stems can be told apart across a figure.
_MOST_STEMS = 256


def label_axes(ax: Any, across: str, up: str, title: str, from_zero: bool = True) -> None:
    """Finish a plot. Its vertical axis starts at 0, unless it is in decibels."""
    ax.set_xlabel(across)
    ax.set_ylabel(up)
    ax.set_title("\n".join(textwrap.wrap(printable(title), 90, max_lines=3)), fontsize=10, **AS_TEXT)
    if from_zero:
        ax.set_ylim(bottom=0)
    ax.grid(alpha=0.25)
    if ax.get_legend_handles_labels()[0]:
        ax.legend()


def label_ticks(axis: Any, labels: Sequence[Any] | None, most: int = _MOST_TICKS) -> None:
    """Name the whole-number places of an axis, or as many of them as fit."""
    if labels is None:
        axis.get_major_locator().set_params(integer=True)
        return
    places = range(0, len(labels), math.ceil(len(labels) / most))
    names = [printable(str(labels[place]))[:30] for place in places]
    crammed = axis.axis_name == "x" and sum(map(len, names)) > 60
    axis.set_ticks(places, names, rotation=90 * crammed, **AS_TEXT)


def draw_distribution(ax: Any, places: np.ndarray, masses: np.ndarray, label: str, style: str) -> None:
    """Draw a stem for each place that has mass, or, if there are many, for each of some equal bins."""
    if len(places) > _MOST_STEMS:
        # Bins of a whole number of cells, or else some would hold one more than their neighbours.
        count = len(places) // math.ceil(len(places) / _MOST_STEMS)
        order = np.argsort(places)
        starts = np.arange(count) * (len(places) // count)
        masses = np.add.reduceat(masses[order], starts)
        places = np.add.reduceat(places[order], starts) / np.diff(starts, append=len(order))
    shown = masses > 1e-4 * masses.max()
    (dots,) = ax.plot(places[shown], masses[shown], style, markersize=5 if shown.sum() < 40 else 2.5, label=label)
    ax.vlines(places[shown], 0, masses[shown], color=dots.get_color(), linewidth=1, alpha=0.4)


def save_figure(path: PathLike, draw: Callable[[Any], object]) -> None:
    """Draw on a fresh figure and write the file, without a display."""
    from matplotlib import rc_context
    from matplotlib.figure import Figure

    suffix = checked_suffix(path, PLOT_SUFFIXES)
    figure = Figure(figsize=(7.5, 4.8), dpi=150, layout="constrained")
    draw(figure)
    # Many journals refuse Matplotlib's default Type 3 fonts.
    with atomic_write(path) as stream, warnings.catch_warnings(), rc_context({"pdf.fonttype": 42}):
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(stream, format=suffix[1:])


def mark_misses(ax: Any, across: np.ndarray, up: np.ndarray, status: Any) -> None:
    missed = ~np.isin(status, ANSWERS) & np.isfinite(across + up)
    if missed.any():
        ax.plot(across[missed], up[missed], "x", color="tab:red", label="missed the tolerance")
