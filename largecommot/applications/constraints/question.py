"""The question of R(D) while further mean distortions are kept."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from largecommot.applications.constraints.blend import values_at
from largecommot.applications.constraints.details import LimitDetails
from largecommot.applications.constraints.solve import Conflict, solve_limited
from largecommot.base.checks import real_number
from largecommot.base.documents import from_json
from largecommot.base.errors import InputError
from largecommot.base.labels import Labelled, labelled, matched
from largecommot.core.curve.targets import distortion_at, letters_range
from largecommot.core.distortions.building import remeasured
from largecommot.core.distortions.geometry import Geometry
from largecommot.core.distortions.matrices import SparseMatrix, checked_dense, checked_sparse
from largecommot.core.distortions.metrics import Metric
from largecommot.core.distortions.naming import checked_metric, parsed_metric
from largecommot.core.distortions.pairs import with_values
from largecommot.core.distortions.saved import Unsaved, geometry_content, geometry_from_content
from largecommot.core.solvers.options import Options
from largecommot.core.solvers.solution import Solution
from largecommot.core.sources.discretise import Origin
from largecommot.core.sources.problem import Problem, plain_problem, unchecked_problem
from largecommot.core.sources.question import DistortionRange, Question


class Limits(Question, kind="limits"):
    """The mean of the distortion `geometries[k]` is at most `values[k]`."""

    # The limits alone may need some rate.
    max_distortion = math.inf
    is_of_letters = True

    def __init__(self, geometries: Sequence[Geometry], values: Sequence[float], names: Sequence[str]) -> None:
        self.geometries = tuple(geometries)
        self.values = tuple(values)
        self.names = tuple(names)

    @property
    def words(self) -> str:
        return "with " + " and ".join(
            f"{name} at most {value:g}" for name, value in zip(self.names, self.values, strict=True)
        )

    def solve(self, problem: Problem, kind: str, value: float, options: Options) -> Solution:
        return solve_limited(problem, kind, value, options)

    def shannon_bound(self, distortions: np.ndarray) -> None:
        """Limits can only raise the rate, so the bound of the letters holds."""

    def default_range(self, problem: Problem) -> DistortionRange:
        """It starts just above the least distortion that the limits leave."""
        found = letters_range(problem)
        if found.high <= found.low:
            return found
        try:
            solve_limited(problem, "distortion", found.low, Options(device="cpu", tol=0.01))
        except Conflict:
            least = distortion_at(problem, math.inf)
            return found._replace(low=least + float(f"{1e-3 * (found.high - least):.2g}"))
        return found

    def details_from(self, content: Any) -> LimitDetails:
        figures: dict[str, Any] = {name: np.array(values, float) for name, values in content["limits"].items()}
        return LimitDetails(**figures)

    def builds_channels(self, problem: Problem) -> bool:
        return not any(isinstance(each, Unsaved) for each in (problem.geometry, *self.geometries))

    def identity(self) -> list[Any]:
        return [self.values, *(part for geometry in self.geometries for part in geometry.identity())]

    def sketch(self) -> list[float]:
        return [number for geometry in self.geometries for number in geometry.sketch() or ()]

    def content(self) -> dict[str, Any]:
        return {"geometries": list(map(geometry_content, self.geometries)), "values": self.values, "names": self.names}

    @classmethod
    def from_content(cls, content: Any, plain: Problem) -> "Limits":
        geometry = plain.geometry
        x = geometry.source_points()
        y = geometry.reproduction_points()
        geometries = [
            Unsaved(geometry.shape, x, y, "function") if stored is None else geometry_from_content(stored, x, y)
            for stored in content["geometries"]
        ]
        return cls(geometries, list(map(from_json, content["values"])), list(map(str, content["names"])))


def limited_problem(problem: Problem, limits: Any) -> Problem:
    if isinstance(limits, Sequence) and not limits:
        return problem
    problem = plain_problem(problem, "A further limit")
    question = _checked_limits(limits, problem.geometry, problem.origin)
    return unchecked_problem(problem.weights, problem.geometry, problem.origin, question)


def _checked_limits(limits: Any, geometry: Geometry, origin: Origin) -> Limits:
    if not isinstance(limits, Sequence) or not all(
        isinstance(pair, list | tuple) and len(pair) == 2 for pair in limits
    ):
        raise InputError("limits must be a list of pairs (metric or matrix, value), such as [('absolute', 0.3)].")
    geometries = []
    names = []
    values = [real_number(f"The value of limit {number}", value) for number, (_, value) in enumerate(limits, 1)]
    for number, (other, _) in enumerate(limits, 1):
        if isinstance(other, str | Metric) or callable(other):
            geometries.append(_of_metric(other, number, geometry))
            names.append(parsed_metric(other).description)
        else:
            geometries.append(_of_matrix(other, f"The matrix of limit {number}", geometry, origin))
            names.append(f"the mean of matrix {number}")
    return Limits(geometries, values, names)


def _of_metric(metric: Any, number: int, geometry: Geometry) -> Geometry:
    x = geometry.source_points()
    y = geometry.reproduction_points()
    if x is None or y is None:
        raise InputError(
            f"Limit {number} is a metric, and the letters of a matrix have no coordinates. Give the limit as a matrix "
            f"of shape {geometry.shape}."
        )
    return remeasured(geometry, checked_metric(metric, None, geometry.dimensions, x, y))


def _of_matrix(given: Any, name: str, geometry: Geometry, origin: Origin) -> Geometry:
    matrix = labelled(name, given)
    own = Labelled(None, (origin.letter_labels, origin.output_labels))
    for axis in (0, 1):
        matrix = matched(name=name, given=matrix, axis=axis, other_name="the problem", other=own, other_axis=axis)
    if np.shape(matrix.values) != geometry.shape:
        raise InputError(
            f"{name} has shape {np.shape(matrix.values)}, and the problem has shape {geometry.shape}. Give a row for "
            "each letter and a column for each output. For weights on coordinates, use metrics.Quadratic."
        )
    if not sparse.issparse(matrix.values):
        return checked_dense(matrix.values)
    listed = checked_sparse(matrix.values)
    stored = with_values(listed.distortion, np.ones(listed.distortion.nnz))
    # Elsewhere a pair that is not stored is forbidden. Here it is as likely a zero that SciPy dropped.
    if not isinstance(geometry, SparseMatrix) or not values_at(SparseMatrix(stored), geometry.distortion).all():
        raise InputError(
            f"{name} is sparse, and lacks pairs that the problem allows. Store them all, zeros too, or give it dense."
        )
    return listed
