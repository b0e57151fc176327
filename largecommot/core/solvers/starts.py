"""Earlier solutions, kept so that later solves can start from the nearest."""

import threading
from collections import deque
from collections.abc import Hashable
from dataclasses import replace

from largecommot.core.solvers.options import Options
from largecommot.core.solvers.solution import Solution
from largecommot.core.solvers.solve import solve_point
from largecommot.core.strategies.workspace import Workspace

# The oldest solutions go when all have more outputs than this, which is some tens of megabytes. The last always stays.
_MOST_OUTPUTS = 1 << 21
# Each counts for at least so many, which keeps the search among them short.
_LEAST_OUTPUTS = 1 << 12


class Starts:
    """Solutions of several problems are told apart by a name. A worker's threads share them, and none is pickled."""

    def __init__(self) -> None:
        self._kept: deque[tuple[Hashable, Solution]] = deque()
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[type, tuple]:
        return type(self), ()

    def solve(self, workspace: Workspace, kind: str, value: float, options: Options, name: Hashable = None) -> Solution:
        """As `solve_point`, from the solution whose distortion, rate or slope is nearest to the target."""
        with self._lock:
            known = [solution for own, solution in reversed(self._kept) if own == name]
        start = min(known, key=lambda solution: abs(getattr(solution, kind) - value), default=options.start)
        del known
        solution = solve_point(workspace, kind, value, replace(options, start=start))
        if solution.converged and 0 < solution.slope < float("inf"):
            # A start needs only the marginal.
            self._keep(name, replace(solution, log_phi=solution.log_phi[:0].copy()))
        return solution

    def _keep(self, name: Hashable, solution: Solution) -> None:
        with self._lock:
            self._kept.append((name, solution))
            sizes = [max(len(kept.marginal), _LEAST_OUTPUTS) for _, kept in self._kept]
            total = sum(sizes)
            for size in sizes[:-1]:
                if total <= _MOST_OUTPUTS:
                    break
                self._kept.popleft()
                total -= size
