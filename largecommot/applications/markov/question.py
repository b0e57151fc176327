"""A stationary Markov chain. The problem's letters are its states."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.special import entr

from largecommot.applications.markov.solve import solve_chain
from largecommot.base.backend import entropy
from largecommot.base.checks import ROW_ROUNDING, finite_array, first_index, normalised_weights
from largecommot.base.documents import from_json
from largecommot.base.errors import InputError, TooLargeError
from largecommot.base.labels import Labelled, kept_labels, labelled, matched
from largecommot.core.distortions.matrices import DenseMatrix, checked_dense, checked_sparse
from largecommot.core.solvers.options import DEFAULT_TOL, Options
from largecommot.core.solvers.solution import Solution
from largecommot.core.sources.discretise import Origin
from largecommot.core.sources.problem import Problem
from largecommot.core.sources.question import ProblemData, Question

# A stated limit. Beyond 256 states no block is longer than one letter anyway.
MOST_STATES = 1024


class Chain(Question, kind="chain"):
    """Row i of `transitions` is the distribution of the letter after i."""

    words = "per letter of the process"
    no_channel = "The bounds of a chain come from codes of many letters, so its solution has no channel of one."

    def __init__(self, transitions: np.ndarray, max_distortion: float) -> None:
        self.transitions = transitions
        self.max_distortion = max_distortion

    def entropy_rate(self, stationary: np.ndarray) -> float:
        return float(stationary @ entr(self.transitions).sum(axis=1))

    def memory(self, stationary: np.ndarray) -> float:
        """Return the information that a letter has about the next."""
        return max(entropy(stationary) - self.entropy_rate(stationary), 0.0)

    def solve(self, problem: Problem, kind: str, value: float, options: Options) -> Solution:
        return solve_chain(problem, kind, value, options)

    def default_tol(self, method: str) -> float:
        return DEFAULT_TOL

    def shannon_bound(self, distortions: np.ndarray) -> None:
        raise InputError("The Shannon lower bound of single letters does not hold for a source with memory.")

    def entropy_of(self, problem: Problem) -> float:
        return self.entropy_rate(problem.weights)

    def about(self) -> dict[str, Any]:
        return {"memory": True}

    def identity(self) -> list[Any]:
        return [self.transitions]

    def content(self) -> dict[str, Any]:
        return {"transitions": self.transitions, "max_distortion": self.max_distortion}

    @classmethod
    def from_content(cls, content: Any, plain: Problem) -> "Chain":
        return cls(np.array(content["transitions"], float), from_json(content["max_distortion"]))


def chain_problem(transitions: Any, distortion: Any, stationary: Any) -> ProblemData:
    table = labelled("transitions", transitions)
    if max(np.shape(table.values) if hasattr(table.values, "shape") else (), default=0) > MOST_STATES:
        raise TooLargeError(f"A chain has at most {MOST_STATES:,} states. Merge rare ones.")
    rows = Labelled(None, table.labels[:1])
    table = matched("the columns of transitions", table, axis=1, other_name="its rows", other=rows, other_axis=0)
    matrix = _probabilities(table.values.toarray() if sparse.issparse(table.values) else table.values)
    costs = matched("distortion", labelled("distortion", distortion), 0, "transitions", rows, 0)
    geometry = _distortion(costs.values, len(matrix))
    given = matched("stationary", labelled("stationary", stationary), 0, "transitions", rows, 0).values
    weights = _stationary(matrix, given)
    letters = kept_labels((rows, 0), (costs, 0))
    origin = Origin(
        f"a Markov chain of {len(matrix):,} states",
        letter_labels=letters,
        output_labels=letters if distortion is None else kept_labels((costs, 1)),
    )
    used = weights > 0
    most = float((weights[used] @ geometry.distortion[used]).min())
    return ProblemData(weights, geometry, origin, Chain(matrix, most))


def _probabilities(values: Any) -> np.ndarray:
    matrix = finite_array("transitions", values)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or len(matrix) > MOST_STATES:
        raise InputError(
            f"transitions has shape {matrix.shape}. Give a square matrix of at most {MOST_STATES:,} states, whose row "
            "i is the distribution of the letter after i."
        )
    if matrix.min() < 0:
        raise InputError(f"transitions[{first_index(matrix < 0)}] is negative. Give probabilities or counts.")
    totals = matrix.sum(axis=1)
    if not totals.all():
        raise InputError(f"Row {first_index(totals == 0)} of transitions is all zero. Say what follows that state.")
    is_whole = (matrix == np.rint(matrix)).all()
    for total in (1, 100):
        # Whole per cent are each rounded by up to a half.
        slack = len(matrix) / 2 if is_whole and total == 100 else total * ROW_ROUNDING
        if np.abs(totals - total).max() <= slack:
            break
        if np.abs(matrix.sum(axis=0) - total).max() <= slack:
            raise InputError(
                f"The rows of transitions do not sum to {total}. Its columns do, so transpose it. If it holds counts "
                "by rows all the same, divide each row by its sum."
            )
    else:
        if not is_whole:
            row = int(np.abs(totals - (1 if np.median(totals) < 10 else 100)).argmax())
            raise InputError(
                f"Row {row} of transitions sums to {totals[row]:g}, and not to 1. Give probabilities, per cent, or "
                "whole counts."
            )
    return matrix / totals[:, None]


def _distortion(values: Any, states: int) -> DenseMatrix:
    if values is None:
        return DenseMatrix(1 - np.eye(states))
    matrix = checked_dense(checked_sparse(values).block(slice(None)) if sparse.issparse(values) else values)
    if matrix.shape[0] != states:
        raise InputError(f"distortion has {matrix.shape[0]} rows, and there are {states} states. Give one for each.")
    return matrix


def _stationary(matrix: np.ndarray, given: Any) -> np.ndarray:
    """Each closed class of states has a stationary distribution of its own. `given` says what share each has."""
    from scipy.sparse import csgraph

    count, classes = csgraph.connected_components(matrix > 0, connection="strong")
    leaves = ((matrix > 0) & (classes[:, None] != classes)).any(axis=1)
    closed = [np.flatnonzero(classes == own) for own in range(count) if not leaves[classes == own].any()]
    if given is None and len(closed) > 1:
        raise InputError(
            f"The chain is reducible: it has {len(closed)} closed classes of states, such as those of {closed[0][0]} "
            f"and {closed[1][0]}, and so many stationary distributions. Give the one you mean as stationary=, or "
            "take one class alone."
        )
    prior = np.ones(len(matrix))
    if given is not None:
        prior = normalised_weights(given, (len(matrix),), f"there are {len(matrix)} states")
    weights = np.zeros(len(matrix))
    for states in closed:
        weights[states] = prior[states].sum() * _balanced(matrix[np.ix_(states, states)])
    if given is not None and np.abs(weights - prior).max() > ROW_ROUNDING:
        raise InputError("stationary changes under the transitions. Give one that does not, or leave it out.")
    return weights / weights.sum()


def _balanced(matrix: np.ndarray) -> np.ndarray:
    """Grassmann, Taksar and Heyman (1985) subtract nothing, so rare moves keep their digits."""
    for last in range(len(matrix) - 1, 0, -1):
        matrix[:last, last] /= matrix[last, :last].sum()
        matrix[:last, :last] += np.outer(matrix[:last, last], matrix[last, :last])
    weights = np.ones(len(matrix))
    for state in range(1, len(matrix)):
        weights[state] = weights[:state] @ matrix[:state, state]
        weights[: state + 1] /= weights[: state + 1].sum()
    return weights
