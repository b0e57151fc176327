"""Problems whose letters or distortions a file lists: a matrix, a Markov chain or a joint table."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import sparse

from largecommot.base.labels import Labelled
from largecommot.base.log import NOTES
from largecommot.base.resources import require_memory
from largecommot.core.sources.problem import Problem, named
from largecommot.io.inputs import Loaded, read_matrix, read_weights
from largecommot.io.joint import joint_table
from largecommot.io.options import FileOptions
from largecommot.io.selection import Selection


class MatrixFile(NamedTuple):
    path: Path | None
    key: str | None
    rewards: bool

    def read(self, key: str | None, text: FileOptions) -> Loaded:
        assert self.path is not None
        matrix = read_matrix(self.path, self.key or key, text)
        return matrix._replace(values=-1.0 * matrix.values.astype(float)) if self.rewards else matrix


def from_chain(source: Path, listed: MatrixFile, key: str | None, text: FileOptions) -> Problem:
    transitions = read_matrix(source, key, text, "--markov needs a square matrix of transitions.", key_flag="--key")
    NOTES.info("%s", transitions.report)
    costs = None if listed.path is None else listed.read(None, text)
    if costs is not None:
        NOTES.info("%s", costs.report)
    rows, columns = transitions.labels or (None, None)
    states = {name.casefold(): name for name in rows or ()}
    columns = columns and tuple(
        states.get(name.casefold(), name) if name not in (rows or ()) else name for name in columns
    )
    # Headings with no name in common, such as "from a" and "to a", are matched by position.
    table = Labelled(transitions.values, (rows or columns, columns if set(rows or ()) & set(columns or ()) else None))
    problem = Problem.from_markov(table, None if costs is None else costs.labelled)
    return named(problem, f"{transitions.name}, {problem.origin.name}")


def from_joint(
    source: Path,
    listed: MatrixFile,
    selection: Selection,
    text: FileOptions,
    *,
    pairs: bool | None,
    known_to: str | None,
) -> Problem:
    joint = joint_table(source, selection, pairs, text)
    NOTES.info("%s", joint.report)
    table = Labelled(joint.counts, (tuple(joint.x_labels), tuple(joint.y_labels)))
    if listed.path is None:
        require_memory(16.0 * len(joint.x_labels) ** 2, "The matrix of Hamming distortions", "Merge rare labels.")
        costs = Labelled(1 - np.eye(len(joint.x_labels)), (table.labels[0], table.labels[0]))
    else:
        matrix = listed.read(None, text)
        NOTES.info("%s", matrix.report)
        costs = matrix.labelled
        # Numbers that only count a table's rows are no labels to match.
        if joint.x_labels == list(map(str, range(len(joint.x_labels)))):
            table = Labelled(joint.counts, (None, table.labels[1]))
    if known_to is None:
        problem = Problem.from_observation(table, costs)
        return named(problem, f"{source.name}, {problem.origin.name}")
    return named(Problem.with_side_information(table, costs, known_to=known_to.lower()), source.name)


def from_matrix(source: Path, listed: MatrixFile, selection: Selection, text: FileOptions) -> Problem:
    weights = read_weights(source, selection, text)
    # Unless both arrays come from one file, a lone --key serves whichever file needs it.
    shared = listed.path is not None and source.resolve() == listed.path.resolve()
    matrix = listed.read(selection.key if not shared and not weights.name.endswith("]") else None, text)
    is_sparse = sparse.issparse(matrix.values)
    problem = (Problem.from_sparse if is_sparse else Problem.from_matrix)(
        weights.labelled.if_named_as(matrix.labelled), matrix.labelled
    )
    NOTES.info("%s", weights.report)
    NOTES.info("%s%s", matrix.report, " Unstored pairs are forbidden." if is_sparse else "")
    return named(problem, matrix.name)
