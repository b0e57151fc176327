"""Draw how a budget is shared."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from largecommot.base.figures import label_axes, label_ticks
from largecommot.base.tables import nats_per


def draw_shares(ax: Any, names: Sequence[Any], rates: np.ndarray, mean: float, unit: str, title: str) -> None:
    ax.bar(np.arange(len(rates)), rates / nats_per(unit), label="each part")
    ax.axhline(mean / nats_per(unit), color="C1", label="mean, weighted by size")
    label_ticks(ax.xaxis, names)
    label_axes(ax, "Part", f"Rate ({unit} per sample)", title)
