"""From a file or a named distribution to a `Problem`, as the commands go."""

import copy
import os
from collections.abc import Sequence
from dataclasses import fields, replace
from pathlib import Path
from typing import Any, Self

import numpy as np
from scipy import sparse

from largecommot.base.errors import InputError
from largecommot.base.log import NOTES
from largecommot.base.storage import PathLike
from largecommot.cluster.reading import Reading
from largecommot.core.distortions.differences import Quadratic
from largecommot.core.distortions.naming import STORED_METRICS, MetricLike
from largecommot.core.sources.blocks import Block, Blocks
from largecommot.core.sources.problem import Problem
from largecommot.io.fields import parse_axes
from largecommot.io.inputs import Loaded, read_matrix, read_samples
from largecommot.io.joint import read_categories
from largecommot.io.large import in_chunks
from largecommot.io.options import FileOptions, file_options
from largecommot.io.questions.defaults import (
    MOST_COLUMNS,
    field_kind,
    flattens,
    may_be_field,
    refuse_former_default,
    require_unambiguous,
)
from largecommot.io.questions.flags import GRID, MEASURES, NOT_OF_A_FIELD, SourceFlags
from largecommot.io.questions.listed_problems import MatrixFile, from_chain, from_joint, from_matrix
from largecommot.io.questions.sample_problems import from_chunks, from_field, from_loaded
from largecommot.io.questions.sources import names_a_file, parse_distribution
from largecommot.io.reading import Columns, blocks_of, column_text
from largecommot.io.selection import Selection, parse_block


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
    grid: bool = False,
    independent: bool = False,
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

    With no flags, a picture, a sound, an array of three or more axes and a variable with two or more named dimensions
    are fields. Anything else holds independent samples.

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
    grid : bool
        Take the default grid as the problem, and do not refine it.
    independent : bool
        Take the values as independent samples, whatever kind of file holds them.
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
    # The signature names each flag for the reader's sake, and `SourceFlags` holds them.
    named = {name: value for name, value in locals().items() if name != "text"}
    problem = reader_of(**named, **text).read()
    assert isinstance(problem, Problem)
    return problem


def read_source(
    source: PathLike,
    *,
    client: Any = None,
    checkpoint: PathLike | None = None,
    progress: bool | str = False,
    device: str = "cpu",
    **flags: Any,
) -> Problem | Blocks:
    """Return what the command `curve` works on: a problem for `sweep`, or samples for `estimate`.

    The samples are those that no grid can hold: more than 3 columns of real numbers, or blocks of a picture or a sound,
    under squared error.

    Parameters
    ----------
    source, client, checkpoint, progress, device, **flags
        As in `read_problem`.

    Returns
    -------
    Problem or Blocks

    Examples
    --------
    >>> import tempfile
    >>> import numpy as np
    >>> import largecommot as lc
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     np.save(f"{folder}/embeddings.npy", np.random.default_rng(0).normal(size=(100, 8)))
    ...     lc.read_source(f"{folder}/embeddings.npy").samples.shape
    (100, 8)
    """
    reader = reader_of(source, client=client, checkpoint=checkpoint, progress=progress, device=device, **flags)
    return reader.read(may_estimate=True)


def is_field(source: PathLike, **flags: Any) -> bool:
    """Say whether `read_problem` takes this source as a field. Its values are not read.

    Parameters
    ----------
    source, **flags
        As in `read_problem`.

    Examples
    --------
    >>> import largecommot as lc
    >>> lc.is_field("gaussian")
    False
    """
    reader = reader_of(source, **flags)
    return bool(reader.flags.given("field", "axes") or reader.default_field())


def reader_of(source: PathLike, **flags: Any) -> "SourceReader":
    """Take the keywords of `read_problem`."""
    own = {each.name: flags.pop(each.name) for each in fields(SourceFlags) if each.name in flags}
    where = {name: flags.pop(name) for name in ("client", "checkpoint", "progress", "device") if name in flags}
    return SourceReader(source, SourceFlags(**own), file_options(flags), Reading("", **where))


class SourceReader:
    def __init__(self, source: PathLike, flags: SourceFlags, text: FileOptions, reading: Reading) -> None:
        self.source = os.fspath(source)
        self.path = Path(source)
        self.flags = flags
        self.text = text
        self.reading = reading
        self.selection = Selection(
            key=flags.key,
            columns=column_text(flags.columns),
            weights_column=flags.weights_column,
            flatten=flags.flatten,
            block=parse_block(flags.block),
            labels=str(flags.metric).lower() == "hamming",
        )
        self.matrix = MatrixFile(None if flags.matrix is None else Path(flags.matrix), flags.matrix_key, flags.rewards)

    def with_selection(self, **changes: Any) -> Self:
        other = copy.copy(self)
        other.selection = self.selection._replace(**changes)
        return other

    def with_reading(self, reading: Reading) -> Self:
        other = copy.copy(self)
        other.reading = reading
        return other

    def read(self, may_estimate: bool = False) -> Problem | Blocks:
        found = self._without_limits(may_estimate and not self.flags.limits)
        if isinstance(found, Blocks):
            return found
        limits = [(_limit(os.fspath(other), found, self.text), value) for other, value in self.flags.limits or ()]
        return found._with_limits(limits or None)

    def default_field(self) -> str:
        """Return the kind of input, if that alone makes it a field."""
        flags = self.flags
        if flags.given("matrix", "markov") or not may_be_field(flags) or not names_a_file(self.source):
            return ""
        return field_kind(self.path, self.selection, self.text)

    def _without_limits(self, may_estimate: bool) -> Problem | Blocks:
        flags = self.flags
        if flags.matrix is None:
            flags.refuse("without --matrix", "rewards", "matrix_key")
        if flags.given("field", "axes"):
            return self._field()
        if flags.markov:
            own = () if flags.matrix is None and flags.names_metric("hamming") else MEASURES
            flags.refuse("with --markov", *GRID, *own, "outputs", *NOT_OF_A_FIELD, "columns")
            return from_chain(self.path, self.matrix, self.selection.key, self.text)
        if flags.given("observation", "side_information"):
            flags.refuse("with a joint table", *GRID, *MEASURES, "block", "flatten", "continuous")
            flags.refuse("with --side-information", *["observation"] * (flags.side_information is not None))
            return from_joint(
                self.path, self.matrix, self.selection, self.text, pairs=flags.pairs, known_to=flags.side_information
            )
        if flags.pairs is not None:
            raise InputError("--pairs and --table are for a joint table. Add --observation or --side-information.")
        if flags.matrix is not None:
            flags.refuse("with --matrix, which lists the distortions", *GRID, *MEASURES, "block", "continuous")
            return from_matrix(self.path, self.matrix, self.selection, self.text)
        if not names_a_file(self.source):
            return self._distribution()
        if kind := self.default_field():
            refuse_former_default(self.reading.checkpoint, self.path, self.selection, self.text)
            problem = self._field()
            assert problem.question is not None
            # Its letters are the histogram of its values.
            problem.question.has_grid = True
            NOTES.info("The source is %s, so it is coded as a field, through its neighbours.", kind)
            return problem
        return self._samples(may_estimate)

    def _field(self) -> Problem:
        flags = self.flags
        own = () if flags.names_metric("squared") else MEASURES
        if flags.max_error is not None:
            raise InputError(
                "A field keeps either a mean squared error or a maximum. For maxima, use `curve --max-errors` or "
                "`solve --max-error` with no other target: sweep(field, max_errors=...)."
            )
        flags.refuse(
            "for a field, which is coded under squared error",
            *GRID,
            *own,
            "outputs",
            *NOT_OF_A_FIELD,
            "matrix",
            "markov",
        )
        if not names_a_file(self.source):
            raise InputError(
                f"A field needs a file of a signal, picture or volume, and there is no file {self.source!r}."
            )
        return from_field(self.path, self.selection, self.text, parse_axes(flags.axes), self.reading)

    def _settings(self) -> dict[str, Any]:
        flags = self.flags
        if flags.continuous:
            flags.refuse("with --continuous, which picks its own grid", *GRID, "outputs", "grid")
            return {"metric": self._metric()}
        settings = {name: getattr(flags, name) for name in GRID}
        is_fixed = flags.grid or bool(flags.limits)
        return settings | {"metric": self._metric(), "outputs": (flags.outputs or "letters").lower(), "grid": is_fixed}

    def _metric(self) -> MetricLike:
        metric = self.flags.metric
        named = metric.lower() or "squared" if isinstance(metric, str) else metric or "squared"
        if self.flags.metric_matrix is None:
            return named
        self.flags.refuse("with --metric-matrix, which is the metric", *["metric"] * (named != "quadratic"))
        return _quadratic(Path(self.flags.metric_matrix), self.text)

    def _distribution(self) -> Problem:
        settings = self._settings()
        distribution = parse_distribution(self.source)
        self.flags.refuse("for a named distribution", "key", "columns", "weights_column", "flatten", "block")
        build = Problem.continuous if self.flags.continuous else Problem.from_distribution
        return build(distribution, **settings)

    def _samples(self, may_estimate: bool) -> Problem | Blocks:
        flags = self.flags
        settings = self._settings()
        selection = self.selection
        if not selection.flatten and flattens(self.path, selection, self.text):
            selection = selection._replace(flatten=True)
        may_estimate = may_estimate and may_be_field(replace(flags, block=None))
        array = None if flags.continuous else in_chunks(self.path, selection, self.text, self.reading)
        is_wide = array is not None and len(array.shape) == 2 and min(array.shape) > 1 and array.shape[1] > MOST_COLUMNS
        if array is not None and not (may_estimate and is_wide):
            return from_chunks(array, selection, self.text, settings)
        try:
            samples = read_samples(self.path, selection, self.text)
        except InputError:
            words = read_categories(self.path, selection, self.text) if selection.labels else None
            if words is None:
                raise
            return from_loaded(words, settings, flags.continuous)
        require_unambiguous(samples.name, samples.values, flags)
        if may_estimate and _needs_estimate(samples):
            refuse_former_default(self.reading.checkpoint, self.path, selection, self.text)
            NOTES.info("%s", samples.report)
            NOTES.info("No grid holds %d coordinates, so an achievable rate is estimated.", samples.values.shape[1])
            return blocks_of(samples)
        return from_loaded(samples, settings, flags.continuous)


def _needs_estimate(samples: Loaded) -> bool:
    """A table of whole numbers has an alphabet. Those of a picture or a sound are measurements."""
    values = samples.values
    if values.shape[1] <= MOST_COLUMNS:
        return False
    return samples.groups is not None or (values.dtype.kind not in "biuO" and not (values == np.rint(values)).all())


def _limit(other: str, problem: Problem, text: FileOptions) -> Any:
    """A word such as "absolute" is a metric, even if a file has that name."""
    if other.partition(":")[0].strip().lower() in STORED_METRICS or not names_a_file(other):
        return other
    matrix = read_matrix(Path(other), None, text, key_flag="a file of its own")
    NOTES.info("%s", matrix.report)
    by_coordinate = matrix.values.shape == (problem.dimensions,) * 2 != problem.shape
    return Quadratic(matrix.values) if by_coordinate and problem.metric != "matrix" else matrix.labelled


def _quadratic(path: Path, text: FileOptions) -> Quadratic:
    needed = "--metric-matrix needs a square matrix, with a row for each coordinate."
    matrix = read_matrix(path, None, text, needed, key_flag="a file of its own")
    NOTES.info("%s", matrix.report)
    return Quadratic(matrix.values.toarray() if sparse.issparse(matrix.values) else matrix.values)
