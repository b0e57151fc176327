"""The cautions of parts, passed on to their joint result."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from largecommot.core.sources.cautions import Caution, find_cautions

if TYPE_CHECKING:
    from largecommot.applications.allocation.question import Parts

# The warnings of more parts than this would scroll a table away.
_MOST_PARTS_NAMED = 5


def cautions_of_parts(parts: Parts, distortions: Iterable[float], rates: Iterable[float]) -> list[Caution]:
    """Return those of each part, under its name. Of each kind only the first few are named."""
    found: dict[str, list[Caution]] = {}
    for name, part, *point in zip(parts.names, parts.problems, distortions, rates, strict=True):
        for caution in find_cautions(part, [(point[0], point[1])]):
            found.setdefault(caution.kind, []).append(caution._replace(cause=f"Part {name}: {caution.cause}"))
    cautions = []
    for kind, own in found.items():
        cautions += own[:_MOST_PARTS_NAMED]
        if len(own) > _MOST_PARTS_NAMED:
            cause = f"{len(own) - _MOST_PARTS_NAMED} more parts have a warning about their {kind}."
            cautions.append(Caution(kind, 0.0, cause, own[0].remedy))
    return cautions


def cautions_of_joint_curve(parts: Parts, points: Sequence[tuple[float, float]]) -> list[Caution]:
    """A curve keeps no part's own distortion. Reverse water-filling tells it well enough for a warning."""
    least = min(points, default=(math.inf, 0.0))[0]
    floors = np.array([part.min_distortion for part in parts.problems])
    spans = np.array([part.max_distortion for part in parts.problems]) - floors
    excess = least - parts.min_distortion
    levels = excess * np.geomspace(1, 1e12, 400) if 0 < excess < math.inf else np.array([max(excess, 0.0)])
    with np.errstate(divide="ignore", invalid="ignore"):
        shared = np.fmin(spans, levels[:, None] / parts.importance)
        reached = np.nansum(shared * parts.importance * parts.shares, axis=1) >= excess
    return cautions_of_parts(parts, floors + shared[np.argmax(reached) if reached.any() else -1], np.zeros(len(spans)))
