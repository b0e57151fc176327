"""The flags that name a source and say how to read it, and the problem that they make."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Any

import typer
from scipy import sparse

from largecommot.base.errors import InputError
from largecommot.base.tables import NATS_PER_BIT
from largecommot.cli.flags import FILES, PROBLEM, Block, Columns, Flatten, Key, flag
from largecommot.files.dialect import TextOptions
from largecommot.files.inputs import Selection, parse_block, read_matrix, read_samples, read_weights
from largecommot.files.sources import names_a_file, parse_distribution
from largecommot.problems.dependence import find_dependence
from largecommot.problems.problem import Problem

_USUAL_RATE = 3 * NATS_PER_BIT
_MANY_COLUMNS = (
    "Note: Above 3 columns the only outputs are the samples themselves, which is slow and is not the curve of the "
    "source behind them. For that, use `largecommot estimate`."
)


@dataclass(frozen=True)
class TextFlags:
    delimiter: Annotated[str | None, flag(FILES, "For ambiguous text: comma, semicolon, tab or space.")] = None
    decimal: Annotated[str | None, flag(FILES, "For ambiguous text: point or comma.")] = None
    header: Annotated[
        bool | None, flag(FILES, "For ambiguous text: is the first row a header?", "--header/--no-header")
    ] = None
    skip_rows: Annotated[int, flag(FILES, "Lines to ignore at the top of a text file.")] = 0

    @property
    def options(self) -> TextOptions:
        return TextOptions(self.delimiter, self.decimal, self.header, self.skip_rows)


_SOURCE = "A file of samples, or a scipy.stats name such as gaussian or t:df=3. With --matrix, a file of weights."


@dataclass(frozen=True)
class ProblemFlags:
    source: Annotated[str, typer.Argument(help=_SOURCE, show_default=False)]
    cells: Annotated[int | None, flag(PROBLEM, "Cells per axis.")] = None
    bounds: Annotated[
        tuple[float, float] | None, flag(PROBLEM, "The range that the cells cover.", metavar="LOW HIGH")
    ] = None
    metric: Annotated[str | None, flag(PROBLEM, "squared (default), absolute or hamming.")] = None
    max_error: Annotated[float | None, flag(PROBLEM, "Forbid errors larger than this in any coordinate.")] = None
    outputs: Annotated[
        str | None, flag(PROBLEM, "letters (default): whole numbers stay whole. free: a fine grid between them too.")
    ] = None
    matrix: Annotated[Path | None, flag(PROBLEM, "A file of distortions: a row per letter, a column per output.")] = (
        None
    )
    rewards: Annotated[
        bool, flag(PROBLEM, "The matrix holds rewards. Distortion is minus the reward.", "--rewards")
    ] = False
    key: Key = None
    matrix_key: Annotated[str | None, flag(FILES, "The same, for --matrix.")] = None
    columns: Columns = None
    weights_column: Annotated[str | None, flag(FILES, "The column of counts or probabilities.")] = None
    flatten: Flatten = False
    block: Block = None

    def _refuse(self, reason: str, *names: str) -> None:
        for name in names:
            if getattr(self, name) is not None and getattr(self, name) is not False:
                raise InputError(f"--{name.replace('_', '-')} has no meaning {reason}. Leave it out.")

    def build(self, text: TextOptions, tell: Callable[[str], None]) -> Problem:
        selection = Selection(self.key, self.columns, self.weights_column, self.flatten, block=parse_block(self.block))
        if self.matrix is not None:
            self._refuse(
                "with --matrix, which lists the distortions",
                "cells",
                "bounds",
                "metric",
                "max_error",
                "outputs",
                "block",
            )
            return self._from_matrix(self.matrix, selection, text, tell)
        self._refuse("without --matrix", "rewards", "matrix_key")
        shape: dict[str, Any] = {"cells": self.cells, "bounds": self.bounds, "max_error": self.max_error}
        shape |= {"metric": (self.metric or "squared").lower(), "outputs": (self.outputs or "letters").lower()}
        if not names_a_file(self.source):
            distribution = parse_distribution(self.source)
            self._refuse("for a named distribution", "key", "columns", "weights_column", "flatten", "block")
            return Problem.from_distribution(distribution, **shape)
        samples = read_samples(Path(self.source), selection, text)
        problem = Problem.from_samples(samples.values, weights=samples.weights, **shape)
        tell(samples.report)
        if problem.dimensions > 3 and problem.metric == "squared":
            tell(_MANY_COLUMNS)
        if samples.unflattened is not None and (saving := find_dependence(samples.unflattened, _USUAL_RATE).message()):
            tell(f"Note: The bound takes the entries as independent, and a code can beat it: at 3 bits, {saving}.")
        return _named(problem, f"{samples.name}, {problem.origin.name}")

    def _from_matrix(self, path: Path, selection: Selection, text: TextOptions, tell: Callable[[str], None]) -> Problem:
        weights = read_weights(Path(self.source), selection, text)
        # Unless both arrays come from one file, a lone --key serves whichever file needs it.
        shared = Path(self.source).resolve() == path.resolve()
        lone_key = self.key if not shared and not weights.name.endswith("]") else None
        matrix = read_matrix(path, self.matrix_key or lone_key, text)
        values = -1.0 * matrix.values.astype(float) if self.rewards else matrix.values
        problem = (Problem.from_sparse if sparse.issparse(values) else Problem.from_matrix)(weights.values, values)
        tell(weights.report)
        tell(matrix.report + " Unstored pairs are forbidden." * sparse.issparse(values))
        return _named(problem, matrix.name)


def _named(problem: Problem, name: str) -> Problem:
    return replace(problem, origin=replace(problem.origin, name=name))
