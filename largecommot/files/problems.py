"""From a file or a named distribution to a `Problem`, as the commands go."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

from scipy import sparse

from largecommot.base.errors import InputError
from largecommot.base.log import NOTES
from largecommot.base.storage import PathLike
from largecommot.base.tables import NATS_PER_BIT
from largecommot.files.dialect import TextOptions, text_options
from largecommot.files.inputs import Selection, parse_block, read_matrix, read_samples, read_weights
from largecommot.files.reading import Columns, column_text
from largecommot.files.sources import names_a_file, parse_distribution
from largecommot.geometry.differences import Quadratic
from largecommot.geometry.naming import MetricLike
from largecommot.problems.dependence import find_dependence
from largecommot.problems.problem import Problem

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
    block: int | tuple[int, int] | str | None = None,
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
    options = text_options(text)
    selection = Selection(
        key=key, columns=column_text(columns), weights_column=weights_column, flatten=flatten, block=parse_block(block)
    )
    grid: dict[str, Any] = {"cells": cells, "bounds": bounds, "max_error": max_error}
    if matrix is not None:
        _refuse(
            "with --matrix, which lists the distortions",
            **grid,
            metric=metric,
            metric_matrix=metric_matrix,
            outputs=outputs,
            block=block,
        )
        return _from_matrix(Path(source), Path(matrix), selection, options, matrix_key=matrix_key, rewards=rewards)
    _refuse("without --matrix", rewards=rewards, matrix_key=matrix_key)
    grid["metric"] = metric.lower() or "squared" if isinstance(metric, str) else metric or "squared"
    if metric_matrix is not None:
        _refuse("with --metric-matrix, which is the metric", metric=None if grid["metric"] == "quadratic" else metric)
        grid["metric"] = _quadratic(Path(metric_matrix), options)
    grid["outputs"] = (outputs or "letters").lower()
    if not names_a_file(os.fspath(source)):
        distribution = parse_distribution(os.fspath(source))
        reason = "for a named distribution"
        _refuse(reason, key=key, columns=columns, weights_column=weights_column, flatten=flatten, block=block)
        return Problem.from_distribution(distribution, **grid)
    samples = read_samples(Path(source), selection, options)
    problem = Problem.from_samples(samples.values, weights=samples.weights, **grid)
    NOTES.info("%s", samples.report)
    if problem.dimensions > 3 and problem.metric == "squared":
        NOTES.info(_MANY_COLUMNS)
    if samples.unflattened is not None and (saving := find_dependence(samples.unflattened, _USUAL_RATE).message()):
        NOTES.info("Note: The bound takes the entries as independent, and a code can beat it: at 3 bits, %s.", saving)
    return _named(problem, f"{samples.name}, {problem.origin.name}")


def _refuse(reason: str, **given: Any) -> None:
    for name, value in given.items():
        if value is not None and value is not False:
            raise InputError(f"--{name.replace('_', '-')} has no meaning {reason}. Leave it out.")


def _quadratic(path: Path, text: TextOptions) -> Quadratic:
    needed = "--metric-matrix needs a square matrix, with a row for each coordinate."
    matrix = read_matrix(path, None, text, needed, key_flag="a file of its own")
    NOTES.info("%s", matrix.report)
    return Quadratic(matrix.values.toarray() if sparse.issparse(matrix.values) else matrix.values)


def _from_matrix(
    source: Path, path: Path, selection: Selection, text: TextOptions, *, matrix_key: str | None, rewards: bool
) -> Problem:
    weights = read_weights(source, selection, text)
    # Unless both arrays come from one file, a lone --key serves whichever file needs it.
    shared = source.resolve() == path.resolve()
    lone_key = selection.key if not shared and not weights.name.endswith("]") else None
    matrix = read_matrix(path, matrix_key or lone_key, text)
    values = -1.0 * matrix.values.astype(float) if rewards else matrix.values
    is_sparse = sparse.issparse(values)
    problem = (Problem.from_sparse if is_sparse else Problem.from_matrix)(weights.values, values)
    NOTES.info("%s", weights.report)
    NOTES.info("%s%s", matrix.report, " Unstored pairs are forbidden." if is_sparse else "")
    return _named(problem, matrix.name)


def _named(problem: Problem, name: str) -> Problem:
    return replace(problem, origin=replace(problem.origin, name=name))
