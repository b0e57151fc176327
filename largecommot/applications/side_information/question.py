"""Problems with a second variable: a noisy observation, or side information."""

import itertools
import math
from typing import Any, Self

import numpy as np
from scipy import sparse

from largecommot.applications.side_information.conditional import solve_conditional
from largecommot.applications.side_information.side_by_side import side_by_side
from largecommot.applications.side_information.wyner_ziv import solve_wyner_ziv
from largecommot.base.checks import finite_array, first_index
from largecommot.base.documents import from_json
from largecommot.base.errors import InputError, TooLargeError
from largecommot.base.labels import Labelled, kept_labels, labelled, matched
from largecommot.base.resources import require_memory
from largecommot.core.distortions.geometry import Geometry
from largecommot.core.distortions.matrices import DenseMatrix, checked_dense
from largecommot.core.solvers.options import DEFAULT_TOL, Options
from largecommot.core.solvers.solution import Solution
from largecommot.core.sources.discretise import Origin
from largecommot.core.sources.problem import Problem
from largecommot.core.sources.question import ProblemData, Question

# Stated limits for Wyner-Ziv, at which a solve takes a few minutes. There are outputs ** sides maps.
MOST_MAPS = 1 << 16
# The same for maps times letters times sides.
MOST_ENTRIES = 1 << 23


class SideInformation(Question):
    """`joint` has the probabilities of (source, side)."""

    def __init__(self, joint: np.ndarray, max_distortion: float) -> None:
        self.joint = joint
        self.max_distortion = max_distortion

    def shannon_bound(self, distortions: np.ndarray) -> None:
        raise InputError("The Shannon lower bound does not hold with side information. Use the problem without it.")

    def identity(self) -> list[Any]:
        return [self.joint]

    def content(self) -> dict[str, Any]:
        return {"joint": self.joint, "max_distortion": self.max_distortion}

    @classmethod
    def from_content(cls, content: Any, plain: Problem) -> Self:
        return cls(np.array(content["joint"], float), from_json(content["max_distortion"]))


class KnownToBoth(SideInformation, kind="side-at-both-ends"):
    """The letters are the pairs (source, side), and the outputs the pairs (output, side), both in C order."""

    words = "side information at both ends"

    def solve(self, problem: Problem, kind: str, value: float, options: Options) -> Solution:
        return solve_conditional(problem, kind, value, options)


class KnownToDecoder(SideInformation, kind="side-at-the-decoder"):
    """The outputs are the maps: each names an output for every value of the side information."""

    words = "side information at the decoder"
    no_dispersion = "The dispersion of the Wyner-Ziv problem is not known. That with known_to='both' is."

    def solve(self, problem: Problem, kind: str, value: float, options: Options) -> Solution:
        return solve_wyner_ziv(problem, kind, value, options)

    def default_tol(self, method: str) -> float:
        return DEFAULT_TOL

    def builds_channels(self, problem: Problem) -> bool:
        return False


def _checked(joint: Any, distortion: Any, rows: str) -> tuple[Labelled, Labelled]:
    """Return probabilities, and a distortion whose rows are in the same order."""
    table = labelled("joint", joint)
    counts = finite_array("joint", table.values.toarray() if sparse.issparse(table.values) else table.values)
    if counts.ndim != 2:
        raise InputError(f"joint has shape {counts.shape}. Give a table with a row for each {rows}.")
    if counts.min() < 0 or not counts.any():
        cause = f"joint[{first_index(counts < 0)}] is negative" if counts.any() else "joint is all zero"
        raise InputError(f"{cause}. Give counts or probabilities.")
    costs = matched(
        name="distortion",
        given=labelled("distortion", distortion),
        axis=0,
        other_name="joint",
        other=table,
        other_axis=0,
    )
    matrix = checked_dense(costs.values).distortion
    if len(matrix) != len(counts):
        raise InputError(
            f"joint has {len(counts)} rows and distortion has {len(matrix)}. Give both a row for each {rows}, and "
            "check for a transposed table."
        )
    counts /= counts.max()
    return Labelled(counts / counts.sum(), table.labels), Labelled(matrix, costs.labels)


def _means(weights: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """Return weights @ matrix, where no weight on a forbidden pair costs nothing."""
    forbidden = matrix == np.inf
    return np.where(weights @ forbidden > 0, np.inf, weights @ np.where(forbidden, 0, matrix))


def _given(joint: np.ndarray) -> np.ndarray:
    """Return each row over its sum."""
    totals = joint.sum(axis=1, keepdims=True)
    return joint / np.where(totals > 0, totals, 1)


def observed_problem(joint: Any, distortion: Any) -> ProblemData:
    table, costs = _checked(joint, distortion, "hidden value")
    require_memory(32.0 * table.values.shape[1] * costs.values.shape[1], "The expected distortions", "Merge values.")
    origin = Origin("a noisy observation", letter_labels=kept_labels((table, 1)), output_labels=kept_labels((costs, 1)))
    return ProblemData(table.values.sum(axis=0), DenseMatrix(_means(_given(table.values.T), costs.values)), origin)


def side_problem(joint: Any, distortion: Any, known_to: Any) -> ProblemData:
    if not isinstance(known_to, str) or known_to not in ("both", "decoder"):
        raise InputError(f"known_to is {known_to!r}. Use 'both', or 'decoder' for the Wyner-Ziv problem.")
    table, costs = _checked(joint, distortion, "letter of the source")
    # With no rate, the decoder sends the best output for each value of the side information.
    most = float(_means(table.values.T, costs.values).min(axis=1).sum())
    letters = kept_labels((table, 0), (costs, 0))
    outputs = kept_labels((costs, 1)) or range(costs.values.shape[1])
    sides = kept_labels((table, 1)) or range(table.values.shape[1])
    name = f"{len(table.values):,} letters"
    if known_to == "decoder":
        geometry = _decoder_maps(table.values, costs.values)
        origin = Origin(name, letter_labels=letters, output_labels=tuple(itertools.product(outputs, repeat=len(sides))))
        return ProblemData(table.values.sum(axis=1), geometry, origin, KnownToDecoder(table.values, most))
    origin = Origin(
        name,
        letter_labels=tuple(itertools.product(letters or range(len(table.values)), sides)),
        output_labels=tuple(itertools.product(outputs, sides)),
    )
    return ProblemData(
        table.values.ravel(), side_by_side(costs.values, len(sides)), origin, KnownToBoth(table.values, most)
    )


def _decoder_maps(joint: np.ndarray, matrix: np.ndarray) -> Geometry:
    letters, sides = joint.shape
    outputs = matrix.shape[1]
    count = math.exp(min(sides * math.log(outputs), 100))
    if round(count) > min(MOST_MAPS, MOST_ENTRIES / (letters * sides)) or max(letters, sides) > 2048:
        raise TooLargeError(
            f"Wyner-Ziv lists all {outputs}^{sides} maps from the side information to an output. The limits are "
            f"{MOST_MAPS:,} maps, {MOST_ENTRIES:,} for maps x letters x values of the side information, and "
            "2,048 letters. Merge values of the side information, or use known_to='both', whose rate is a lower bound."
        )
    means = np.zeros((letters, 1))
    for odds in _given(joint).T:
        terms = odds[:, None] * np.where(odds[:, None] > 0, matrix, 0)
        means = (means[:, :, None] + terms[:, None]).reshape(letters, -1)
    return DenseMatrix(means)
