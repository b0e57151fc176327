"""A signal, picture or volume under squared error. The problem's letters are the histogram of its values."""

import hashlib
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from largecommot.base.hull import corners
from largecommot.base.log import NOTES
from largecommot.chunks.arrays import Chunked
from largecommot.fields.designs import Design, designs_of
from largecommot.fields.layout import layout_of
from largecommot.fields.pilot import worthwhile_transforms
from largecommot.fields.summary import summarised
from largecommot.fields.survey import VALUES, ValueCells, precision, surveyed
from largecommot.geometry.geometry import Geometry
from largecommot.geometry.line import Line
from largecommot.geometry.metrics import Squared
from largecommot.problems.discretise import Origin
from largecommot.problems.question import Makings, Question

# What each row of a table says.
SCOPE = "achievable (lower holds for transform codes only)"
CAVEAT = (
    "These rates are achievable by transform coding. They are not the field's R(D), which may be less: the lower bound "
    "holds only for the transform codes that were designed."
)


class Field(Question):
    """`counts` is the histogram of the values on `cells`, and `value_bits` what a value takes as it is stored.

    designs: the transform codes that no mixture of others beats, by distortion. The last sends nothing.
    digest: a hash of the counts of the coefficients.
    """

    kind = "field"
    words = "a field under transform coding"
    no_channel = "A field is coded through its transforms, so its solution has no channel of single values."

    def __init__(
        self, designs: Sequence[Design], cells: ValueCells, counts: np.ndarray, value_bits: int, digest: str
    ) -> None:
        self.designs = list(designs)
        self.cells = cells
        self.counts = counts
        self.value_bits = value_bits
        self.digest = digest
        self.max_distortion = designs[-1].distortion
        self.min_distortion: float = 0.0 if cells.exact else designs[0].distortion
        # With the codes of the values themselves, which need a solver and so are added by the first solve.
        self.all_designs: list[Design] = []

    def about(self) -> dict[str, Any]:
        return {"scope": SCOPE, "value_bits": self.value_bits, "memory": True}

    def identity(self) -> list[Any]:
        return [self.digest]

    def content(self) -> dict[str, Any]:
        return {
            "designs": [design._asdict() for design in self.designs],
            "cells": self.cells._asdict(),
            "counts": self.counts,
            "value_bits": self.value_bits,
            "digest": self.digest,
            "has_grid": self.has_grid,
        }

    @classmethod
    def from_content(cls, content: Any, geometry: Geometry | None = None) -> "Field":
        field = cls(
            designs=[
                Design(float(own["distortion"]), float(own["rate"]), str(own["code"])) for own in content["designs"]
            ],
            cells=ValueCells(**content["cells"]),
            counts=np.array(content["counts"], np.int64).reshape(content["cells"]["size"]),
            value_bits=int(content["value_bits"]),
            digest=str(content["digest"]),
        )
        field.has_grid = bool(content.get("has_grid"))
        return field

    def makings(self, name: str) -> Makings:
        letters = self.cells.centres
        origin = Origin(
            name, cell_widths=() if self.cells.exact else (self.cells.width,), samples=int(self.counts.sum())
        )
        return Makings(self.counts / self.counts.sum(), Line(letters, letters, Squared()), origin, self)


def best_designs(designs: Sequence[Design]) -> list[Design]:
    """Return the corners of what mixtures of these achieve, up to the first that needs no rate."""
    places, heights = corners(*np.array([design[:2] for design in designs]).T)
    by_point = {design[:2]: design for design in designs}
    return [by_point[point] for point in zip(places, heights, strict=True) if point in by_point][
        : np.argmin(heights) + 1
    ]


def field_makings(array: Chunked, axes: Any, dims: tuple[Any, ...], skip_missing: bool) -> Makings:
    layout = layout_of(array.shape, axes, dims)
    summary = summarised(array, layout, array.name, skip_missing)
    total = math.prod(array.shape)
    if summary.size < total:
        NOTES.info(
            "Left out %s of %s values as missing. Their mask is not counted.",
            f"{total - summary.size:,}",
            f"{total:,}",
        )
    tally = surveyed(array, layout, summary, worthwhile_transforms(array, layout, summary), "transforming")
    cells = ValueCells.over(summary)
    counts = np.zeros(cells.size, np.int64)
    counts[tally[VALUES][:, 0].astype(np.intp)] = tally[VALUES][:, 1]
    # Unlike sums of energies, counts do not depend on the order in which pieces were added up.
    digest = hashlib.sha256(b"".join(tally[name][:, :2].tobytes() for name in sorted(tally))).hexdigest()
    designs = best_designs(designs_of(tally, summary, precision(array.array.dtype)))
    name = " x ".join(f"{array.shape[axis]:,}" for axis in (*layout.stacked, *layout.axes) if array.shape[axis] > 1)
    name = f"{name or 1} values" + f" in {layout.channel_count} channels" * (layout.channel_count > 1)
    return Field(designs, cells, counts, 8 * array.array.dtype.itemsize, digest).makings(name)
