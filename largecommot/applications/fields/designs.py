"""From a field's histograms to the points that its transform codes achieve."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from largecommot.applications.fields.codes import MEAN_NATS, Outcome, sent_nats
from largecommot.applications.fields.mixtures import TiledCode
from largecommot.applications.fields.spectra import spectrum_outcome
from largecommot.applications.fields.summary import Summary
from largecommot.applications.fields.survey import VALUES
from largecommot.base.hull import corners
from largecommot.base.progress import report_progress
from largecommot.base.stored import stored
from largecommot.cluster.tallies import Tally

MEAN_ALONE = "the mean alone"
NOTHING = "zero, which needs no code"
# The lowest water level, as a share of the variance. It stays well above the rounding of the transforms.
LOWEST_NOISE: dict[type, float] = {np.float32: 1e-12, np.float64: 1e-20}
# The chord between two water levels, whose logarithms differ by s, lies at most s^2 / 16 nats above the curve. A step
# is this times the root of the rate, if that is above 1 nat. A spectrum's codes are cheap, and get short steps.
_SPECTRUM_STEP = 0.04
_TILING_STEP = 0.3
# A tiling that needs this much more than the best so far takes longer steps, up to the longest.
_BEHIND = 0.04
_LONGEST_STEP = 3.0
# Naming the transform and the water level.
CHOICE_NATS = 12.0


@stored("field-design")
class Design(NamedTuple):
    """An achievable point, per value, in nats, and the code that achieves it."""

    distortion: float
    rate: float
    code: str


def designs_of(tally: Tally, summary: Summary, dtype: type) -> list[Design]:
    designs = [Design(summary.variance, MEAN_NATS / summary.size, MEAN_ALONE)]
    if not summary.variance:
        return designs
    for name in sorted(tally.keys() - {VALUES}):
        if "/" not in name:
            designs += _swept(name, partial(spectrum_outcome, tally[name]), summary, dtype, _SPECTRUM_STEP, [])
    for name in sorted({name.partition("/")[0] for name in tally if "/" in name}):
        code = TiledCode({key.partition("/")[2]: rows for key, rows in tally.items() if key.startswith(f"{name}/")})
        designs += _swept(name, code.outcome, summary, dtype, _TILING_STEP, designs)
    return designs


def _swept(
    name: str, outcome: Callable[[float], Outcome], summary: Summary, dtype: type, step: float, rivals: list[Design]
) -> list[Design]:
    """Raise the water level until nothing is sent."""
    scale = summary.unit**2
    distortions, rates = np.array([rival[:2] for rival in rivals]).reshape(-1, 2).T
    designs: list[Design] = []
    noise = LOWEST_NOISE[dtype]
    while noise < 4 * summary.size * summary.variance / scale:
        nats, error = outcome(noise)
        rate = sent_nats(nats + summary.header + CHOICE_NATS) / summary.size
        designs.append(Design(scale * error / summary.size, rate, name))
        slope = 1 / (2 * noise * scale)
        lag = (rate + slope * designs[-1].distortion - (rates + slope * distortions).min(initial=np.inf)) / rate
        noise *= math.exp(min(step * math.sqrt(max(rate, 1)) * max(1, lag / _BEHIND), _LONGEST_STEP))
        report_progress()
    return designs


def cheapest_code(designs: Sequence[Design], noise: float) -> str:
    """Return the transform code that is best at this water level, or the last one before none is."""
    coded = [design for design in designs if design.distortion and design.code not in (MEAN_ALONE, NOTHING)]
    return min(coded, key=lambda design: design.rate + design.distortion / (2 * noise)).code if coded else ""


def best_designs(designs: Sequence[Design]) -> list[Design]:
    """Return the corners of what mixtures of these achieve, up to the first that needs no rate."""
    places, heights = corners(*np.array([design[:2] for design in designs]).T)
    by_point = {design[:2]: design for design in designs}
    return [by_point[point] for point in zip(places, heights, strict=True) if point in by_point][
        : np.argmin(heights) + 1
    ]
