"""The work behind a curve: solve points of one problem, each from its nearest neighbour."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from largecommot.base.bounds import FAILED
from largecommot.base.tables import NATS_PER_BIT
from largecommot.core.atoms.counting import counted_atoms
from largecommot.core.curve.envelope import Envelope
from largecommot.core.solvers.options import Options
from largecommot.core.solvers.point import Point, Request
from largecommot.core.solvers.solution import Solution, point_of
from largecommot.core.solvers.solve import with_vectors_of
from largecommot.core.solvers.starts import Starts
from largecommot.core.sources.discretise import BYTES_PER_CELL
from largecommot.core.sources.problem import Problem
from largecommot.core.strategies.workspace import Workspace

# The dashboard has room for about so many points.
_MOST_SHOWN = 400


@dataclass
class PointSolver:
    """`grid` is the fixed one, if kept solutions must have its vectors. `cells` is as in `Point`."""

    problem: Problem
    options: Options
    keep_solutions: bool = False
    grid: Problem | None = None
    cells: int = 0
    atoms: bool = False
    _starts: Starts = field(default_factory=Starts, init=False)

    @cached_property
    def _workspace(self) -> Workspace:
        return Workspace(self.problem)

    def __getstate__(self) -> dict[str, Any]:
        # The first points may have run here, and their kernels must not travel to the workers.
        return {name: value for name, value in vars(self).items() if name != "_workspace"}

    def takes_over(self, stored: Point) -> bool:
        """Say whether a point from a checkpoint serves."""
        is_tight = not stored.tol > (self.options.tol or math.inf)
        return is_tight and stored.cells == self.cells and (stored.atoms is not None or not self.atoms)

    def __call__(self, request: Request) -> tuple[Point, Solution | None]:
        solution = self._starts.solve(self._workspace, *request, self.options)
        own_grid = bool(self.problem.question and self.problem.question.solved_cells)
        point = replace(point_of(solution), lower=max(solution.lower, 0.0), cells=self.cells)
        if self.atoms:
            point = replace(point, atoms=counted_atoms(solution, self._workspace))
        if not self.keep_solutions:
            return point, None
        if self.grid is not None:
            solution = with_vectors_of(self.grid, solution, replace(self.options, start=None))
            own_grid = False
        # The caller has the problem already, though not a grid that the solve picked.
        return point, solution if own_grid else replace(solution, problem=None)  # type: ignore[arg-type]


def worker_bytes(problem: Problem) -> float:
    return 2 * BYTES_PER_CELL * ((problem.question and problem.question.solved_cells) or max(problem.shape))


def curve_picture(results: Sequence[Point]) -> dict[str, Any]:
    solved = sorted((point for point in results if point.status != FAILED), key=lambda point: point.distortion)
    # Any subset of the points gives a true band, and a screen has room for only so many.
    shown = [*solved[: -1 : math.ceil(len(solved) / _MOST_SHOWN) or 1], *solved[-1:]]
    if not shown:
        return {}
    band = Envelope(*np.array([(point.distortion, point.lower, point.upper, point.slope) for point in shown]).T)
    low, high = band.distortion[[0, -1]]
    logarithmic = bool(low > 0 and high > 50 * low)
    at = np.union1d((np.geomspace if logarithmic else np.linspace)(low, high, 300), band.distortion)
    return {
        "points": [[point.distortion, point.upper / NATS_PER_BIT, point.status] for point in shown],
        "logarithmic": logarithmic,
        "band": np.c_[at, band.lower_at(at) / NATS_PER_BIT, band.upper_at(at) / NATS_PER_BIT],
    }
