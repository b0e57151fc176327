"""Draw the results of the capacity."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from largecommot.base.figures import label_axes, label_ticks


def draw_inputs(ax: Any, inputs: Mapping[str, np.ndarray], labels: Sequence[Any] | None, title: str) -> None:
    """Draw distributions over a channel's inputs, each with its entry in the legend."""
    for colour, (label, shares) in enumerate(inputs.items()):
        used = np.flatnonzero(shares > 1e-3 * shares.max())
        ax.vlines(used, 0, shares[used], color=f"C{colour}", linewidth=1, alpha=0.6 if len(used) < 100 else 0.1)
        ax.plot(used, shares[used], f"C{colour}o", markersize=4 if len(used) < 100 else 1.5, label=label)
        ax.set_xlim(-0.5 - 0.02 * len(shares), 1.02 * len(shares) - 0.5)
    # The legend would otherwise hide one of the few points that matter.
    ax.set_ylim(top=ax.get_ylim()[1] / (0.96 - 0.06 * len(ax.lines)))
    label_ticks(ax.xaxis, labels)
    label_axes(ax, "Input" if labels else "Input (row of the channel, from 0)", "Probability", title)
