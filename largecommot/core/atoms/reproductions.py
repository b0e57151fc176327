"""The best reproduction at one point of a curve, as atoms that can be counted and followed to the next point."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import numpy as np

from largecommot.base.errors import LargecommotError
from largecommot.core.atoms.free import FreeAtoms
from largecommot.core.distortions.merging import Atoms
from largecommot.core.kernels.budget import Budget
from largecommot.core.solvers.options import Options
from largecommot.core.solvers.plain import solve_target
from largecommot.core.solvers.solution import Solution
from largecommot.core.strategies.workspace import Workspace

# At this gap, an output's mass and its reduced cost show which of them is zero to about a millionth in D.
_TIGHT_TOL = 1e-12
# A solve that ends further off than this cannot tell.
_WIDEST_GAP = 1e-9
# Newton's method needs tens of steps for that. Momentum would need millions.
_MOST_STEPS = 200
# The slope is corrected until the distortion is within this share of its target, but no more often than the next.
_AIM = 1e-6
_MOST_AIMS = 12

TOO_CLOSE = "The atoms are too close together to be told from a density in float64."


class UncountedError(LargecommotError):
    """The best reproduction is no finite set, or none that can be resolved."""


class Reproduction(ABC):
    """Along the curve it has a `position`, which grows as the distortion falls.

    `speed` is about how fast the logarithm of the `excess` distortion then falls.
    """

    atoms: Atoms
    excess: float
    rate: float
    slope: float
    position: float
    speed: float

    @abstractmethod
    def held_at(self, position: float) -> "Reproduction | float":
        """Return the reproduction there, if it has these same atoms. Otherwise return the strain: see `Wanted`."""

    @abstractmethod
    def best_at(self, position: float) -> "Reproduction":
        """Return the reproduction there, whatever its atoms."""


@dataclass(frozen=True)
class Free(Reproduction):
    """The atoms may lie anywhere. Its position is the logarithm of the slope."""

    state: FreeAtoms
    speed: float = 1.0

    def __post_init__(self) -> None:
        state = self.state
        figures = {"excess": state.distortion, "rate": state.rate, "slope": state.slope}
        vars(self).update(figures, atoms=state.atoms, position=math.log(state.slope))

    @classmethod
    def near(cls, state: FreeAtoms) -> "Free":
        best = state.best()
        if best is None or best.is_flat():
            raise UncountedError(TOO_CLOSE)
        return cls(best)

    def _followed_by(self, state: FreeAtoms) -> "Free":
        step = math.log(state.slope / self.slope)
        if abs(step) < 1e-9 or not self.excess * state.distortion > 0:
            return Free(state, self.speed)
        # With one atom the distortion does not move at all.
        return Free(state, max(math.log(self.excess / state.distortion) / step, 0.2))

    def held_at(self, position: float) -> "Free | float":
        held = self.state.at_slope(math.exp(position)).held()
        return held if isinstance(held, float) else self._followed_by(held)

    def best_at(self, position: float) -> "Free":
        return self._followed_by(Free.near(self.state.at_slope(math.exp(position))).state)

    def aimed_at(self, distortion: float) -> "Free":
        """A solve gives the slope only to about the root of its gap."""
        found = self
        for _ in range(_MOST_AIMS):
            if not found.excess > 0 or abs(miss := math.log(found.excess / distortion)) < _AIM:
                break
            if miss < 0 and len(found.atoms.points) == 1:
                break
            found = found.best_at(found.position + float(np.clip(miss / found.speed, -0.1, 0.1)))
        return found


class Listed(Reproduction):
    """The atoms are outputs of the problem. Its position is minus the logarithm of the excess distortion."""

    speed = 1.0

    def __init__(self, workspace: Workspace, distortion: float, start: Solution | None = None) -> None:
        problem = workspace.problem
        options = Options(tol=_TIGHT_TOL, max_iter=_MOST_STEPS, device="cpu", start=start)
        self.workspace = workspace
        self.solution = solution = solve_target(workspace, "distortion", distortion, options)
        if solution.gap > _WIDEST_GAP:
            raise UncountedError(
                f"No solve came near enough to tell which outputs are used: the gap is {solution.gap:.0e}."
            )
        self.excess = problem.excess(distortion)
        self.position = -math.log(self.excess) if self.excess > 0 else math.inf
        self.rate = solution.upper
        self.slope = solution.slope
        self.used = _in_use(workspace, solution)
        outputs = problem.geometry.select(slice(0, 1), self.used).reproduction_points()
        points = self.used[:, None].astype(float) if outputs is None else outputs
        order = np.lexsort(points.T[::-1])
        self.atoms = Atoms(points[order], solution.marginal[self.used][order] / solution.marginal[self.used].sum())

    def best_at(self, position: float) -> "Listed":
        start = replace(self.solution, log_phi=np.zeros(0))
        return Listed(self.workspace, self.workspace.problem.min_distortion + math.exp(-position), start)

    def held_at(self, position: float) -> "Listed | float":
        found = self.best_at(position)
        return found if np.array_equal(found.used, self.used) else math.nan


def _in_use(workspace: Workspace, solution: Solution) -> np.ndarray:
    """At the optimum each output has either no mass or no reduced cost. Near it, the smaller of the two is that one."""
    if solution.slope == math.inf or solution.upper == 0:
        return np.flatnonzero(
            solution.marginal
            > math.sqrt(_TIGHT_TOL) * solution.problem.weights.min(where=solution.problem.weights > 0, initial=1)
        )
    columns = np.arange(len(solution.marginal))[workspace.reduction.columns]
    marginal = solution.marginal[columns]
    exponent = workspace.exponent_for(1 / solution.slope if solution.slope else 1.0)
    kernel = workspace.scaled(Budget(), exponent).kernel(math.ldexp(solution.slope, -exponent))
    prices = kernel.column_sums(workspace.weights, np.maximum(kernel.apply(marginal), 1e-200))[0]
    return np.sort(columns[marginal > np.maximum(1 - prices, 1e-30)])
