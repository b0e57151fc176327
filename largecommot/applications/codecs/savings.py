"""Codecs against rates that are only achievable: what is known to be left to gain, by the criterion that each kept."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from largecommot.applications.fields.max_error import MaxErrorCurve
from largecommot.base.figures import AS_TEXT
from largecommot.base.tables import NATS_PER_BIT, nats_per, printable
from largecommot.core.curve.curve import Curve

# The gap in bits, its uncertainty, and the same two in dB. Then a note.
Gaps = tuple[list[float], str]
# More names than these would hide the plot.
MOST_NAMES = 60
_MOST_COLOURS = 9


def _verdict(rate_bits: float, achievable: float, criterion: str) -> str:
    if rate_bits > achievable:
        return f"at least {math.floor(100 * (1 - achievable / rate_bits))}% of its bits can be saved {criterion}"
    factor = f"{achievable / rate_bits:.3g} times its bits" if rate_bits else "some bits"
    return f"the codec beats the achievable rate, which needs {factor} {criterion}; no saving is known"


def saving_at_mean(curve: Curve, rate_bits: float, distortion: float, max_error: float) -> Gaps:
    """The gaps are to what is achieved. Their uncertainty is how much more the same codes may save."""
    band = curve._whole_band
    places, heights = band.corners
    gaps = [math.nan] * 4
    note = "distortion outside the curve's range"
    if distortion >= places[0]:
        lower, upper = (float(bound(np.array(distortion))) / NATS_PER_BIT for bound in (band.lower_at, band.upper_at))
        gaps[:2] = rate_bits - upper, upper - lower
        note = _verdict(rate_bits, upper, "at its mean squared error")
    least, most = band.distortions_at(rate_bits * NATS_PER_BIT)
    if rate_bits * NATS_PER_BIT >= heights[-1] and min(most, distortion) > 0:
        gaps[2:] = 10 * math.log10(distortion / most), 10 * math.log10(most / least) if least > 0 else math.inf
    if not math.isnan(max_error):
        note = "the gap ignores its maximum error, so it is no saving; give the data in place of the saved curve"
    return gaps, note


def saving_at_maximum(curve: MaxErrorCurve, rate_bits: float, max_error: float) -> Gaps:
    """A code that keeps a smaller maximum keeps the codec's too."""
    kept = curve.rate_bits[curve.max_error <= max_error]
    if not len(kept) or (kept[-1] > rate_bits and max_error not in curve.max_error):
        return [math.nan] * 4, "the saved curve has no maximum near enough to its own; give the data in its place"
    return [rate_bits - kept[-1], *[math.nan] * 3], _verdict(rate_bits, kept[-1], "at its maximum error")


def draw_savings(
    ax: Any, names: Sequence[str], max_errors: np.ndarray, rate_bits: np.ndarray, achievable: np.ndarray, unit: str
) -> None:
    """Join each codec to the achievable rate, and write there by what factor its file could shrink."""
    rates, ends = np.array([rate_bits, achievable]) * NATS_PER_BIT / nats_per(unit)
    # The settings of one codec are mostly its name and a number.
    kinds = np.array([printable(name).split(" ")[0][:30] for name in names])
    kinds = kinds if len(set(kinds)) <= _MOST_COLOURS else np.full(len(names), "codecs")
    handles, labels = ax.get_legend_handles_labels()
    for number, kind in enumerate(dict.fromkeys(kinds.tolist())):
        own = kinds == kind
        colour = f"C{number + 1}"
        handles += ax.plot(max_errors[own], rates[own], "s", color=colour, markersize=5)
        labels.append(kind)
        ax.vlines(max_errors[own], ends[own], rates[own], color=colour, linewidth=0.8, alpha=0.6)
    for error, rate, end in list(zip(max_errors, rates, ends, strict=True))[:MOST_NAMES]:
        if rate > 0 and end > 0:
            words = f"{round(rate / end, 1):g}\u00d7 to gain" if rate > end else f"wins {round(end / rate, 1):g}\u00d7"
            ax.annotate(words, (error, rate), xytext=(5, 1), textcoords="offset points", fontsize=8)
    ax.margins(x=0.2, y=0.08)
    # Matplotlib would skip a name that starts with an underscore.
    for text, label in zip(ax.legend(handles, ["x"] * len(handles), fontsize=9).get_texts(), labels, strict=True):
        text.set(text=label, **AS_TEXT)
