"""Which kind of atoms a problem has, and the atoms of one solution."""

import math
from dataclasses import replace

import numpy as np

from largecommot.base.backend import entropy
from largecommot.core.atoms.free import FreeAtoms
from largecommot.core.atoms.letters import Letters
from largecommot.core.atoms.reproductions import Free, Listed, Reproduction, UncountedError
from largecommot.core.distortions.cells import Cells
from largecommot.core.distortions.grid import Grid
from largecommot.core.distortions.line import Line
from largecommot.core.distortions.merging import Atoms
from largecommot.core.distortions.metrics import Squared
from largecommot.core.distortions.pairs import nearest_columns
from largecommot.core.solvers.options import Options
from largecommot.core.solvers.plain import solve_target
from largecommot.core.solvers.point import PointAtoms
from largecommot.core.solvers.solution import Solution
from largecommot.core.sources.problem import Problem, without_question
from largecommot.core.strategies.workspace import Workspace

# Outputs stand for any point between them if the kernel is so many of their steps wide, and an axis has so many.
_STEPS_IN_WIDTH = 2.0
_MANY_OUTPUTS = 64
# On a line, free atoms start from a solve to this gap, which costs less than Newton's steps from further off.
_FIRST_TOL = 1e-9
# Letters are summed finely enough for slopes this many times that of the first point.
_STEEPER = 2.0
# Where the slope is within this share of that of Shannon's lower bound, the bound is tight.
_TIGHT = 1e-6
# Of a reproduction that cannot be counted, at most so many points are kept for its picture.
_MOST_DRAWN = 2000

DENSITY = "The best reproduction is a density here: R(D) meets Shannon's lower bound."
FILLS_CELLS = "The best reproduction fills whole stretches of the grid, as a density does."


def why_uncounted(problem: Problem) -> str:
    """Return why no point of this problem has atoms that can be counted, or else the empty string."""
    return "" if problem.question is None else problem.question.no_atoms


def _lines_of(workspace: Workspace) -> list[tuple[np.ndarray, np.ndarray]]:
    """Return the letters and the outputs along each axis, if the problem is squared error on a grid."""
    geometry = workspace.reduction.geometry
    if geometry.metric != Squared() or geometry.dimensions > 3:
        return []
    if isinstance(geometry, Cells):
        return [(axis, axis) for axis in geometry.axes] if isinstance(geometry.columns, slice) else []
    lines = geometry.axes if isinstance(geometry, Grid) else [geometry] if isinstance(geometry, Line) else []
    return [(line.x, line.y) for line in lines]


def steepest_free(solution: Solution, workspace: Workspace) -> float:
    """Return the slope up to which the outputs stand for any point, which is 0 if they are only themselves."""
    lines = _lines_of(workspace)
    if lines and solution.problem.question is not None:
        return math.inf
    steps = []
    for x, y in lines:
        if len(y) <= _MANY_OUTPUTS:
            return 0.0
        # A few outliers may lie far apart.
        steps.append(float(np.quantile(np.diff(y)[nearest_columns(y, x).clip(max=len(y) - 2)], 0.9)))
        if x[0] < y[0] - steps[-1] or x[-1] > y[-1] + steps[-1]:
            return 0.0
    return 0.5 / (_STEPS_IN_WIDTH * max(steps)) ** 2 if steps else 0.0


def has_cells(solution: Solution) -> bool:
    """Say whether the letters stand for other values around them."""
    problem = solution.problem
    if problem.question is None:
        return any(problem.origin.cell_widths)
    return not math.isclose(problem.entropy, entropy(problem.weights), rel_tol=1e-9)


def reproduction_of(solution: Solution, workspace: Workspace, free: bool) -> Reproduction:
    """`workspace` is that of the solution's own letters and outputs. Raise `UncountedError` if there is none."""
    if not free:
        return Listed(workspace, solution.distortion, solution)
    distortion = solution.distortion
    count = workspace.problem.dimensions
    if count == 1:
        solution = solve_target(
            workspace, "distortion", distortion, Options(tol=_FIRST_TOL, device="cpu", start=solution)
        )
    if abs(2 * solution.slope * distortion / count - 1) < (_TIGHT if count == 1 else solution.gap + _TIGHT):
        raise UncountedError(DENSITY)
    geometry = workspace.reduction.geometry
    axes = [x for x, _ in _lines_of(workspace)]
    table = geometry.on_grid(workspace.weights) if isinstance(geometry, Cells) else workspace.weights
    slope = solution.slope or count / (2 * distortion)
    letters = Letters(axes, table.reshape(list(map(len, axes))), (2 * _STEEPER * slope) ** -0.5)
    places, masses = solution.atoms()
    return Free.near(FreeAtoms(letters, slope, places - letters.origin, masses)).aimed_at(distortion)


def own_workspace(solution: Solution, workspace: Workspace) -> Workspace:
    """A source itself is solved on letters that each solve picks."""
    return workspace if solution.problem.question is None else Workspace(without_question(solution.problem))


def counted_atoms(solution: Solution, workspace: Workspace) -> PointAtoms:
    """Return the atoms of a point of the workspace's problem, found as exactly as their number needs."""
    try:
        return PointAtoms(*_exact_atoms(solution, workspace))
    except UncountedError as error:
        places, masses = solution.atoms()
        heaviest = np.sort(np.argsort(-masses)[:_MOST_DRAWN])
        return PointAtoms(places[heaviest], masses[heaviest], str(error))


def _exact_atoms(solution: Solution, workspace: Workspace) -> Atoms:
    if solution.upper == 0 and len((atoms := solution.atoms()).points) == 1:
        return atoms
    if reason := why_uncounted(workspace.problem):
        raise UncountedError(reason)
    workspace = own_workspace(solution, workspace)
    is_free = solution.slope < steepest_free(solution, workspace)
    found = reproduction_of(solution, workspace, is_free)
    if not isinstance(found, Listed) or not has_cells(solution) or workspace.problem.metric == "hamming":
        return found.atoms
    # An atom between cells is shared by those around it, so it takes no three in a row.
    if (found.used[2:] - found.used[:-2] == 2).any():
        raise UncountedError(FILLS_CELLS)
    marginal = np.zeros(len(solution.marginal))
    marginal[found.used] = found.solution.marginal[found.used]
    return replace(found.solution, marginal=marginal).atoms()
