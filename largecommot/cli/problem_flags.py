"""From the flags of `curve` and `solve` to a problem and the solver's options."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any

from scipy import sparse

from largecommot.base.checks import positive_number
from largecommot.base.errors import InputError
from largecommot.base.tables import nats_per
from largecommot.files.dialect import TextOptions
from largecommot.files.inputs import Selection, read_matrix, read_samples, read_weights
from largecommot.files.sources import names_a_file, parse_distribution
from largecommot.problems.problem import Problem
from largecommot.solvers.options import Options


@dataclass(frozen=True)
class ProblemFlags:
    source: str
    cells: int | None
    bounds: tuple[float, float] | None
    metric: str | None
    max_error: float | None
    matrix: Path | None
    rewards: bool
    key: str | None
    matrix_key: str | None
    columns: str | None
    weights_column: str | None
    flatten: bool
    delimiter: str | None
    decimal: str | None
    header: bool | None
    skip_rows: int

    @classmethod
    def among(cls, flags: dict[str, Any]) -> "ProblemFlags":
        return cls(**{field.name: flags[field.name] for field in fields(cls)})

    def _refuse(self, reason: str, *names: str) -> None:
        for name in names:
            if getattr(self, name) is not None and getattr(self, name) is not False:
                raise InputError(f"--{name.replace('_', '-')} has no meaning {reason}. Leave it out.")

    def build(self, tell: Callable[[str], None]) -> Problem:
        selection = Selection(self.key, self.columns, self.weights_column, self.flatten)
        text = TextOptions(self.delimiter, self.decimal, self.header, self.skip_rows)
        if self.matrix is not None:
            self._refuse("with --matrix, which lists the distortions", "cells", "bounds", "metric", "max_error")
            return self._from_matrix(self.matrix, selection, text, tell)
        self._refuse("without --matrix", "rewards", "matrix_key")
        shape: dict[str, Any] = {"cells": self.cells, "bounds": self.bounds, "max_error": self.max_error}
        shape["metric"] = (self.metric or "squared").lower()
        if not names_a_file(self.source):
            distribution = parse_distribution(self.source)
            self._refuse("for a named distribution", "key", "columns", "weights_column", "flatten")
            return Problem.from_distribution(distribution, **shape)
        samples = read_samples(Path(self.source), selection, text)
        problem = Problem.from_samples(samples.values, weights=samples.weights, **shape)
        tell(samples.report)
        return _named(problem, f"{Path(self.source).name}, {problem.origin.name}")

    def _from_matrix(self, path: Path, selection: Selection, text: TextOptions, tell: Callable[[str], None]) -> Problem:
        weights = read_weights(Path(self.source), selection, text)
        # Unless both arrays come from one file, a lone --key serves whichever file needs it.
        shared = Path(self.source).resolve() == path.resolve()
        lone_key = self.key if not shared and f"[{self.key}]" not in weights.report else None
        matrix = read_matrix(path, self.matrix_key or lone_key, text)
        values = -1.0 * matrix.values.astype(float) if self.rewards else matrix.values
        problem = (Problem.from_sparse if sparse.issparse(values) else Problem.from_matrix)(weights.values, values)
        tell(weights.report)
        tell(matrix.report + " Unstored pairs are forbidden." * sparse.issparse(values))
        return _named(problem, path.name)


def _named(problem: Problem, name: str) -> Problem:
    return replace(problem, origin=replace(problem.origin, name=name))


def solver_options(flags: dict[str, Any]) -> dict[str, Any]:
    tol = None if flags["tol"] is None else positive_number("--tol", flags["tol"]) * nats_per(flags["unit"])
    options = {"method": flags["method"].lower(), "tol": tol, "max_iter": flags["max_iter"], "device": flags["device"]}
    Options(**options)
    return options
