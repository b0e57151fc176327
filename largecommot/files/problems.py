"""From a file or a named distribution to a `Problem`, as the commands go."""

import math
import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from largecommot.base.errors import InputError
from largecommot.base.labels import Labelled
from largecommot.base.log import NOTES
from largecommot.base.resources import require_memory
from largecommot.base.storage import PathLike
from largecommot.base.tables import NATS_PER_BIT
from largecommot.chunks.arrays import Lazy, chunked
from largecommot.chunks.reading import Reading
from largecommot.files.fields import parse_axes, read_field
from largecommot.files.inputs import Loaded, Selection, parse_block, read_matrix, read_samples, read_weights
from largecommot.files.joint import joint_table
from largecommot.files.large import in_chunks
from largecommot.files.options import FileOptions, file_options
from largecommot.files.reading import Columns, column_text
from largecommot.files.sources import names_a_file, parse_distribution
from largecommot.geometry.differences import Quadratic
from largecommot.geometry.naming import STORED_METRICS, MetricLike
from largecommot.problems.blocks import Block
from largecommot.problems.dependence import Dependence, dependence_in_chunks, dependence_of_neighbours
from largecommot.problems.problem import Problem, with_limits

# The rate at which the note on dependence gives its figure. Weights and pictures are often coded near it.
_USUAL_RATE = 3 * NATS_PER_BIT
_MANY_COLUMNS = (
    "Note: Above 3 columns the only outputs are the samples themselves, which is slow and is not the curve of the "
    "source behind them. For that, use `largecommot estimate`."
)


def read_problem(
    source: PathLike,
    *,
    cells: int | None = None,
    bounds: tuple[float, float] | None = None,
    metric: MetricLike | None = None,
    metric_matrix: PathLike | None = None,
    max_error: float | None = None,
    outputs: str | None = None,
    matrix: PathLike | None = None,
    rewards: bool = False,
    key: str | None = None,
    matrix_key: str | None = None,
    columns: Columns = None,
    weights_column: str | None = None,
    flatten: bool = False,
    block: Block | str | None = None,
    continuous: bool = False,
    limits: Sequence[tuple[PathLike, float]] | None = None,
    observation: bool = False,
    side_information: str | None = None,
    pairs: bool | None = None,
    field: bool = False,
    axes: Any = None,
    markov: bool = False,
    client: Any = None,
    checkpoint: PathLike | None = None,
    progress: bool | str = False,
    device: str = "cpu",
    **text: Any,
) -> Problem:
    """Return the problem that a command would solve for these flags.

    Parameters
    ----------
    source : str or path_like
        A file of samples, or a `scipy.stats` name such as "gaussian" or "t:df=3". With `matrix`, a file of weights.
    cells, bounds, metric, max_error, outputs
        As in `Problem.from_samples`.
    metric_matrix : path_like, optional
        A file with the matrix of `metrics.Quadratic`, which is then the metric.
    matrix : path_like, optional
        A file of distortions, with a row for each letter. `matrix_key` chooses the array in it.
    rewards : bool
        The matrix holds rewards, and distortion is minus the reward.
    weights_column : str, optional
        The column of counts or probabilities.
    continuous : bool
        Take the source as `Problem.continuous` does.
    limits : list of (str or path_like, float), optional
        As in `solve`. Each is a metric, or a file with a matrix of the problem's shape or a row for each coordinate.
    observation, side_information : bool; {"both", "decoder"}
        The source is a joint table, read as by `read_joint` with `pairs`, for `Problem.from_observation` or
        `Problem.with_side_information`. Without `matrix` the distortion is Hamming's.
    field, axes : bool; sequence of int
        The source is a signal, picture or volume, for `Problem.from_field`.
    markov : bool
        The source is a matrix of transitions, for `Problem.from_markov`. `matrix` is then its distortion.
    client, checkpoint, progress
        As in `sweep`, for the reading of a Zarr, netCDF or HDF5 file. The checkpoint keeps the counts, so the same
        call does not read the data again. It is refused if their files have changed in size or time.
    device : str
        The device of the sweep that will follow, for which a `Cluster` starts its workers.
    key, columns, flatten, block, **text
        As in `read`.

    Returns
    -------
    Problem

    Examples
    --------
    >>> import largecommot as lc
    >>> lc.read_problem("laplace:scale=2", cells=1000, metric="absolute")
    Problem(laplace(scale=2.0), 1,000 points on a line, absolute error)
    """
    options = file_options(text)
    selection = Selection(
        key=key, columns=column_text(columns), weights_column=weights_column, flatten=flatten, block=parse_block(block)
    )
    grid: dict[str, Any] = {"cells": cells, "bounds": bounds, "max_error": max_error}
    measures = {"metric": metric, "metric_matrix": metric_matrix, "outputs": outputs}
    listed = _MatrixFile(None if matrix is None else Path(matrix), key=matrix_key, rewards=rewards)
    if matrix is None:
        _refuse("without --matrix", rewards=rewards, matrix_key=matrix_key)
    if not field:
        _refuse("without --field", axes=axes)
    reading = Reading("", client=client, checkpoint=checkpoint, progress=progress, device=device)
    others: dict[str, Any] = {
        "block": block,
        "flatten": flatten,
        "continuous": continuous,
        "weights_column": weights_column,
    }
    others |= {"observation": observation, "side_information": side_information, "pairs": pairs}
    if field:
        measures["metric"] = None if str(metric).lower() == "squared" else metric
        _refuse(
            "with --field, which codes under squared error", **grid, **measures, **others, matrix=matrix, markov=markov
        )
        problem = _from_field(os.fspath(source), selection, options, parse_axes(axes), reading)
    elif markov:
        measures["metric"] = None if matrix is None and str(metric).lower() == "hamming" else metric
        _refuse("with --markov", **grid, **measures, **others, columns=columns)
        problem = _from_chain(Path(source), listed, key, options)
    elif observation or side_information is not None:
        _refuse("with a joint table", **grid, **measures, block=block, flatten=flatten, continuous=continuous)
        _refuse("with --side-information", observation=observation and side_information is not None)
        problem = _from_joint(Path(source), listed, selection, options, pairs=pairs, known_to=side_information)
    elif pairs is not None:
        raise InputError("--pairs and --table are for a joint table. Add --observation or --side-information.")
    elif matrix is not None:
        _refuse("with --matrix, which lists the distortions", **grid, **measures, block=block, continuous=continuous)
        problem = _from_matrix(Path(source), listed, selection, options)
    else:
        if continuous:
            _refuse("with --continuous, which picks its own grid", **grid, outputs=outputs)
        settings = {} if continuous else grid | {"outputs": (outputs or "letters").lower()}
        settings["metric"] = _metric(metric, metric_matrix, options)
        problem = _from_source(os.fspath(source), selection, options, settings, continuous, reading)
    return with_limits(problem, [(_limit(os.fspath(other), problem, options), value) for other, value in limits or ()])


class _MatrixFile(NamedTuple):
    path: Path | None
    key: str | None
    rewards: bool

    def read(self, key: str | None, text: FileOptions) -> Loaded:
        assert self.path is not None
        matrix = read_matrix(self.path, self.key or key, text)
        return matrix._replace(values=-1.0 * matrix.values.astype(float)) if self.rewards else matrix


def _metric(metric: MetricLike | None, matrix: PathLike | None, text: FileOptions) -> MetricLike:
    named = metric.lower() or "squared" if isinstance(metric, str) else metric or "squared"
    if matrix is None:
        return named
    _refuse("with --metric-matrix, which is the metric", metric=None if named == "quadratic" else metric)
    return _quadratic(Path(matrix), text)


def _from_source(
    source: str, selection: Selection, text: FileOptions, settings: dict[str, Any], continuous: bool, reading: Reading
) -> Problem:
    if not names_a_file(source):
        distribution = parse_distribution(source)
        flags = {name: getattr(selection, name) for name in ("key", "columns", "weights_column", "flatten", "block")}
        _refuse("for a named distribution", **flags)
        return (Problem.continuous if continuous else Problem.from_distribution)(distribution, **settings)
    if not continuous and (array := in_chunks(Path(source), selection, text, reading)):
        return _from_chunks(array, selection, text, settings)
    samples = read_samples(Path(source), selection, text)
    problem = (Problem.continuous if continuous else Problem.from_samples)(
        samples.values, weights=samples.weights, **settings
    )
    NOTES.info("%s", samples.report)
    if problem.dimensions > 3 and problem.metric == "squared":
        NOTES.info(_MANY_COLUMNS)
    if samples.unflattened is not None:
        _tell_of(dependence_of_neighbours(samples.unflattened, _USUAL_RATE))
    return _named(problem, f"{samples.name}, {problem.origin.name}", samples.pixels)


def _tell_of(dependence: Dependence) -> None:
    if saving := dependence.message():
        remedy = " Add --field for a rate that uses the neighbours." * dependence.is_correlated
        NOTES.info(
            "Note: The bound takes the entries as independent, and a code can beat it: at 3 bits, %s.%s", saving, remedy
        )


def _from_chunks(array: Lazy, selection: Selection, text: FileOptions, settings: dict[str, Any]) -> Problem:
    name = array.name
    shape = array.shape
    flatten = selection.flatten or (math.prod(shape) == max(shape) and selection.columns is None)
    if len(shape) > 2 and not flatten:
        raise InputError(f"{name} has shape {shape}. Add --field, or --flatten to take each entry as one sample.")
    problem = Problem.from_samples(array, flatten=flatten, skip_missing=text.skip_missing, **settings)
    NOTES.info("Read %s in chunks: shape %s, %s.", name, shape, problem.origin.name)
    if flatten:
        _tell_of(dependence_in_chunks(array, _USUAL_RATE))
    return _named(problem, f"{name}, {problem.origin.name}")


def _from_field(source: str, selection: Selection, text: FileOptions, axes: Any, reading: Reading) -> Problem:
    if not names_a_file(source):
        raise InputError(f"--field needs a file of a signal, picture or volume, and there is no file {source!r}.")
    found = read_field(Path(source), selection, text, reading)
    problem = Problem.from_field(
        chunked(found.name, found.array, None),
        axes=found.axes if axes is None else axes,
        skip_missing=text.skip_missing,
    )
    NOTES.info("Read %s: %s.", found.name, "; ".join([problem.origin.name, *found.notes]))
    return _named(problem, f"{found.name}, {problem.origin.name}", found.pixels)


def _from_chain(source: Path, listed: _MatrixFile, key: str | None, text: FileOptions) -> Problem:
    transitions = read_matrix(source, key, text, "--markov needs a square matrix of transitions.", key_flag="--key")
    NOTES.info("%s", transitions.report)
    costs = None if listed.path is None else listed.read(None, text)
    if costs is not None:
        NOTES.info("%s", costs.report)
    # Only where a file names its rows and its columns alike are they matched by name.
    rows, columns = transitions.labels or (None, None)
    table = Labelled(transitions.values, (rows or columns, columns if set(rows or ()) == set(columns or ()) else None))
    problem = Problem.from_markov(table, None if costs is None else costs.labelled)
    return _named(problem, f"{transitions.name}, {problem.origin.name}")


def _from_joint(
    source: Path,
    listed: _MatrixFile,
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
        return _named(problem, f"{source.name}, {problem.origin.name}")
    return _named(Problem.with_side_information(table, costs, known_to=known_to.lower()), source.name)


def _limit(other: str, problem: Problem, text: FileOptions) -> Any:
    """A word such as "absolute" is a metric, even if a file has that name."""
    if other.partition(":")[0].strip().lower() in STORED_METRICS or not names_a_file(other):
        return other
    matrix = read_matrix(Path(other), None, text, key_flag="a file of its own")
    NOTES.info("%s", matrix.report)
    by_coordinate = matrix.values.shape == (problem.dimensions,) * 2 != problem.shape
    return Quadratic(matrix.values) if by_coordinate and problem.metric != "matrix" else matrix.labelled


def _refuse(reason: str, **given: Any) -> None:
    for name, value in given.items():
        if value is not None and value is not False:
            raise InputError(f"--{name.replace('_', '-')} has no meaning {reason}. Leave it out.")


def _quadratic(path: Path, text: FileOptions) -> Quadratic:
    needed = "--metric-matrix needs a square matrix, with a row for each coordinate."
    matrix = read_matrix(path, None, text, needed, key_flag="a file of its own")
    NOTES.info("%s", matrix.report)
    return Quadratic(matrix.values.toarray() if sparse.issparse(matrix.values) else matrix.values)


def _from_matrix(source: Path, listed: _MatrixFile, selection: Selection, text: FileOptions) -> Problem:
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
    return _named(problem, matrix.name)


def _named(problem: Problem, name: str, pixels: float | None = None) -> Problem:
    return replace(problem, origin=replace(problem.origin, name=name, pixels=pixels))
