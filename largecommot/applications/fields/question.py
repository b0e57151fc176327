"""A signal, picture or volume under squared error. The problem's letters are the histogram of its values."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from largecommot.applications.fields.designs import Design, best_designs, designs_of
from largecommot.applications.fields.layout import layout_of
from largecommot.applications.fields.max_error import MEMORYLESS, MaxErrorCurve
from largecommot.applications.fields.outliers import outlier_cautions
from largecommot.applications.fields.pilot import worthwhile_transforms
from largecommot.applications.fields.solve import achievable_corners, memoryless_curve, solve_field
from largecommot.applications.fields.summary import summarised
from largecommot.applications.fields.survey import VALUES, ValueCells, precision, surveyed
from largecommot.applications.fields.two_stages import FieldData, rates_within
from largecommot.base.errors import InputError
from largecommot.base.log import NOTES
from largecommot.cluster.chunked_arrays import chunked
from largecommot.cluster.reading import Reading
from largecommot.core.distortions.line import Line
from largecommot.core.distortions.metrics import Squared
from largecommot.core.solvers.options import DEFAULT_TOL, Options
from largecommot.core.solvers.solution import Solution
from largecommot.core.sources.cautions import Caution
from largecommot.core.sources.discretise import Origin
from largecommot.core.sources.problem import Problem
from largecommot.core.sources.question import DistortionRange, ProblemData, Question
from largecommot.core.sources.samples import declares_missing

# A field is swept down to 60 dB below its variance, where the codecs of scientific data work.
_FIELD_RANGE = 1e-6


class Field(Question, kind="field"):
    """`counts` is the histogram of the values on `cells`, and `value_bits` what a value takes as it is stored.

    designs: the transform codes that no mixture of others beats, by distortion. The last sends only the mean.
    digest: a hash of the counts of the coefficients.
    data: the values, which a maximum error needs. Files and pickles do not keep them.
    """

    words = "a field under transform coding"
    no_channel = "A field is coded through its transforms, so its solution has no channel of single values."
    data: FieldData | None = None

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

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "data"}

    def about(self) -> dict[str, Any]:
        return {"achieved_by": "transform coding", "value_bits": self.value_bits, "memory": True}

    def within(self, problem: Problem, max_errors: Sequence[float], reading: Reading) -> MaxErrorCurve:
        if self.data is None:
            raise InputError(
                "A maximum error needs the field's values, and a saved or pickled field has only its codes under "
                "squared error. Give the file of the data, or build the problem again."
            )
        data = self.data._replace(array=self.data.array.placed(reading, self.digest))
        errors = sorted(max_errors)
        rates = rates_within(data, self.designs, errors)
        return MaxErrorCurve(
            max_error=np.array(errors, float),
            rate=np.array([own.rate for own in rates]),
            memoryless_rate=np.array([own.memoryless for own in rates]),
            method=[own.code for own in rates],
            problem={
                "description": problem.origin.name,
                "hash": problem.fingerprint,
                "dimensions": 1,
                **problem.origin.media,
                **self.about(),
            },
            cautions=self.cautions(problem, ()),
        )

    def solve(self, problem: Problem, kind: str, value: float, options: Options) -> Solution:
        return solve_field(problem, kind, value, options)

    def default_tol(self, method: str) -> float:
        return DEFAULT_TOL

    def shannon_bound(self, distortions: np.ndarray) -> None:
        raise InputError("The Shannon lower bound of single letters does not hold for a source with memory.")

    def default_range(self, problem: Problem) -> DistortionRange:
        high = self.max_distortion
        # Whole numbers are as good as exact at a twelfth of a unit.
        low = min(1 / 12, high / 100) if self.cells.exact else 0.0
        return DistortionRange(max(low, high * _FIELD_RANGE, self.min_distortion), high, 2)

    def title(self, name: str, measure: Sequence[str]) -> str:
        return f"{name}, a field under squared error: a rate achievable by transform coding"

    def variance_of(self, problem: Problem) -> float:
        return self.max_distortion

    def cautions(self, problem: Problem, points: Sequence[tuple[float, float]]) -> list[Caution]:
        """Few values bias nothing, since its codes are charged for all that they take from the data."""
        return outlier_cautions(self.cells, self.counts)

    def corners(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return achievable_corners(self)

    def reference_lines(self, problem: Problem, distortions: np.ndarray) -> dict[str, np.ndarray]:
        return {MEMORYLESS: memoryless_curve(self, distortions)}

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
    def from_content(cls, content: Any, plain: Problem | None) -> "Field":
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

    def problem_data(self, name: str = "") -> ProblemData:
        letters = self.cells.centres
        origin = Origin(
            name, cell_widths=() if self.cells.exact else (self.cells.width,), samples=int(self.counts.sum())
        )
        return ProblemData(self.counts / self.counts.sum(), Line(letters, letters, Squared()), origin, self)


def field_problem(given: Any, axes: Any, skip_missing: bool, client: Any) -> ProblemData:
    array = chunked("array", given, client)
    skip_missing = skip_missing or declares_missing(given)
    layout = layout_of(array.shape, axes, tuple(getattr(given, "dims", ())))
    summary = summarised(array, layout, array.name, skip_missing)
    total = math.prod(array.shape)
    if summary.size < total:
        NOTES.info(
            "Left out %s of %s values as missing. Their mask is not counted.",
            f"{total - summary.size:,}",
            f"{total:,}",
        )
    tally, digest = surveyed(array, layout, summary, worthwhile_transforms(array, layout, summary), "transforming")
    cells = ValueCells.over(summary)
    counts = np.zeros(cells.size, np.int64)
    counts[tally[VALUES][:, 0].astype(np.intp)] = tally[VALUES][:, 1]
    data = FieldData(array, layout, summary, counts)
    mean, *designs = designs_of(tally, summary, precision(array.array.dtype))
    if summary.whole and designs:
        (lossless,) = rates_within(data, designs, [0.0])
        designs.append(Design(0.0, lossless.rate, lossless.code))
    # A field's last design stands at its variance, also where a few values make it no corner.
    designs = [*(own for own in best_designs([mean, *designs]) if own.distortion < mean.distortion), mean]
    name = " x ".join(f"{array.shape[axis]:,}" for axis in (*layout.stacked, *layout.axes) if array.shape[axis] > 1)
    name = f"{name or 1} values" + f" in {layout.channel_count} channels" * (layout.channel_count > 1)
    field = Field(designs, cells, counts, array.value_bits, digest)
    field.data = data
    return field.problem_data(name)
