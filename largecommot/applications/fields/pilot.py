"""Try all transforms on a few pieces of a large field, so that the rest get only those that pay."""

import numpy as np

from largecommot.applications.fields.designs import designs_of
from largecommot.applications.fields.layout import FieldLayout
from largecommot.applications.fields.summary import Summary
from largecommot.applications.fields.survey import VALUES, precision, surveyed, transforms_of
from largecommot.cluster.chunked_arrays import Chunked, regions

_TRIED = 3
# With fewer pieces than this, the trial would cost about what it saves.
_LEAST_PIECES = 12
# A further transform must save this share of the rate at one of these water levels, as shares of the variance.
_WORTH = 0.03
_NOISES = np.geomspace(1e-8, 0.1, 15)


def worthwhile_transforms(field: Chunked, layout: FieldLayout, summary: Summary) -> tuple[str, ...]:
    every = transforms_of(layout)
    pieces = regions(layout.shape, layout.piece)
    if len(pieces) < _LEAST_PIECES or not summary.variance:
        return every
    whole = [box for box in pieces if all(side.stop <= length for side, length in zip(box, layout.shape, strict=True))]
    # Steps of the golden ratio fall in no pattern of the grid of pieces.
    tried = [whole[int(len(whole) * ((0.5 + 0.618034 * step) % 1))] for step in range(_TRIED)]
    tally = surveyed(field.joined(tried), layout, summary, every, "trying").tally
    if not tally:
        return every
    designs = designs_of(tally, summary._replace(size=int(tally[VALUES][:, 1].sum())), precision(field.array.dtype))[1:]
    distortions, rates = np.array([design[:2] for design in designs]).T
    costs = rates + distortions / (2 * summary.variance * _NOISES[:, None])
    owners = np.array([design.code.partition(",")[0] for design in designs])
    excess = {
        name: (costs[:, owners == name].min(axis=1) - costs.min(axis=1)) / rates[costs.argmin(axis=1)] for name in every
    }
    kept = [min(every, key=lambda name: excess[name].mean())]
    while (left := np.min([excess[name] for name in kept], axis=0)).max() > _WORTH:
        kept.append(min(every, key=lambda name: excess[name][left.argmax()]))
    return tuple(kept)
