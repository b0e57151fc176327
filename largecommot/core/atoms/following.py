"""Follow the best reproduction along a stretch of the curve, and locate each change in the number of its atoms."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

from largecommot.core.atoms.reproductions import Reproduction, UncountedError
from largecommot.core.distortions.merging import Atoms

# The longest step, in the logarithm of the distortion. An atom that comes and goes within one can be missed.
_STEP = 0.02
# Of the reproductions on the way, those so far apart are kept for the picture.
_SHOWN = 0.012
# A safeguard on the steps of one stretch.
_MOST_STEPS = 100_000


class Transition(NamedTuple):
    excess: float
    rate: float
    slope: float
    above: int
    below: int


class Shown(NamedTuple):
    excess: float
    slope: float
    atoms: Atoms


class _Refusal(NamedTuple):
    """A position at which the present atoms are no longer the best, and their strain there."""

    position: float
    strain: float


@dataclass
class Stretch:
    """What was found down to the excess distortion `reached`. `ended` says why it stopped early, if it did."""

    transitions: list[Transition] = field(default_factory=list)
    shown: list[Shown] = field(default_factory=list)
    reached: float = math.inf
    ended: str = ""


def _next_trial(position: float, refusals: list[_Refusal], fine: float) -> float:
    """Aim just short of where the last two strains extrapolate to zero, or else halve the bracket."""
    near = refusals[-1]
    middle = (position + near.position) / 2
    if len(refusals) < 2 or not (far := refusals[-2]).strain > near.strain:
        return middle
    root = near.position - near.strain * (far.position - near.position) / (far.strain - near.strain)
    if not position - fine < root < near.position:
        return middle
    return max(min(root - 0.4 * fine, near.position - 0.9 * fine), position + 0.9 * fine)


def followed(here: Reproduction, low: float, accuracy: float) -> Stretch:
    """Go from `here` to an excess distortion below `low`."""
    stretch = Stretch(shown=[Shown(here.excess, here.slope, here.atoms)])
    refusals: list[_Refusal] = []
    step = _STEP
    try:
        for _ in range(_MOST_STEPS):
            stretch.reached = here.excess
            if here.excess < stretch.shown[-1].excess * math.exp(-_SHOWN):
                stretch.shown.append(Shown(here.excess, here.slope, here.atoms))
            if here.excess < low:
                return stretch
            fine = accuracy / 2 / here.speed
            if refusals and refusals[-1].position - here.position <= fine:
                here = _across(here, refusals[-1].position, stretch)
                refusals = []
                # Atoms that have just split move as the root of the distance, so the steps start small.
                step = min(16 * accuracy, _STEP)
                continue
            rest = math.log(here.excess / low) + accuracy
            ahead = here.position + min(step, rest) / here.speed
            position = _next_trial(here.position, refusals, fine) if refusals else ahead
            held = here.held_at(position)
            if isinstance(held, float):
                refusals.append(_Refusal(position, held))
            else:
                here = held
                step = min(4 * step, _STEP)
        stretch.ended = "The atoms changed too often to be followed."
    except UncountedError as error:
        stretch.ended = str(error)
    return stretch


def _across(here: Reproduction, position: float, stretch: Stretch) -> Reproduction:
    there = here.best_at(position)
    above = len(here.atoms.points)
    below = len(there.atoms.points)
    if above != below:
        middle = [(getattr(here, name) + getattr(there, name)) / 2 for name in ("excess", "rate", "slope")]
        stretch.transitions.append(Transition(middle[0], middle[1], middle[2], above, below))
    return there
