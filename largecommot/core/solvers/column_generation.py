"""Column generation (Lübbecke and Desrosiers, 2005): solve on a few outputs, and add those that would help.

The best marginal usually uses few outputs. The interior-point method solves the restricted problem on an active set of
them. An output's reduced cost is 1 - c, so one with c > 1 would lower the rate, and joins the set. Those that are
clearly unwanted leave it. The largest c of all is also the gap, so the same pass says when to stop.
"""

import itertools
from dataclasses import dataclass, replace

import numpy as np

from largecommot.base.backend import Array, log, to_host
from largecommot.base.device import CPU
from largecommot.base.log import LOG
from largecommot.base.threads import blockwise, serial_blas
from largecommot.core.certificate.certificate import certify
from largecommot.core.certificate.target import Channel, Target
from largecommot.core.distortions.pairs import merged
from largecommot.core.solvers.newton_system import InteriorPoint, warm_up
from largecommot.core.solvers.run import Run
from largecommot.core.strategies.scaled_problem import ScaledProblem
from largecommot.core.strategies.strategy import FEW_COLUMNS, ReducedCosts, RestrictedSolution

# About the gap that the warm-up leaves, and so how far inside the boundary a new path starts.
_COLD_MARGIN = 0.1
# Steps without a better gap before a path is given up. A whole solve seldom takes so many.
_PATIENCE = 30
# A safeguard: each restart of a jammed path begins ten times nearer to the boundary.
_RESTARTS = 3
# Below this many columns, BLAS's threads cost more than they save. Empirical: see the benchmark suite `cores`.
_THREADED_COLUMNS = 500
# A path that stops below this gap has met the limit of float64, and a restart would not help.
_ROUNDING_GAP = 1e-11
# After this many rounds no column is dropped, so the set cannot cycle.
_DROPPING_ROUNDS = 10


@dataclass
class ActiveSet:
    """The columns in use, the part of them that is never dropped, and the last solve's marginal on them."""

    active: np.ndarray
    base: np.ndarray
    slope: float
    marginal: np.ndarray | None = None
    gap: float = 1.0
    # When the slope strays far from this one, the columns are looked at again.
    spaced_for: float = 0.0

    def spread(self, count: int) -> np.ndarray:
        """Return the marginal on all `count` columns."""
        assert self.marginal is not None
        whole = np.zeros(count)
        active = self.active
        marginal = self.marginal

        # The first write to each page of a long vector is slow, so all threads share those.
        def fill(columns: slice) -> None:
            own = slice(*np.searchsorted(active, [columns.start, columns.stop]))
            whole[active[own]] = marginal[own]

        blockwise(fill, whole)
        return whole

    def move_to(self, active: np.ndarray) -> None:
        if self.marginal is not None:
            place = np.searchsorted(self.active, active).clip(max=len(self.active) - 1)
            self.marginal = self.marginal[place] * (self.active[place] == active)
        self.active = active


def _restricted_model(scaled: ScaledProblem, active: np.ndarray) -> ScaledProblem:
    strategy = scaled.strategy
    # Where the whole Newton system is small or banded, its passes over the rows are short too, and stay on the host.
    budget = strategy.budget if strategy.newton_on_device else replace(strategy.budget, device=CPU)
    return ScaledProblem(scaled.host_weights, strategy.on_columns(active, budget), newton=True)


def _covering(scaled: ScaledProblem, target: Target, columns: ActiveSet) -> tuple[ScaledProblem, Target]:
    """Add nearest columns until every row reaches the set, and the set can attain the target."""
    part = _restricted_model(scaled, columns.active)
    slope = columns.slope
    if len(columns.active) == scaled.shape[1]:
        return part, target
    extra = part.geometry.row_minima - scaled.geometry.row_minima
    needy = extra > (20 / slope if slope > 0 else np.finfo(float).max)
    cost = scaled.host_weights * np.where(needy, 0, extra)
    if target.excess is not None and cost.sum() > target.excess / 2:
        order = np.argsort(cost)
        needy[order[np.cumsum(cost[order]) > target.excess / 4]] = True
    if needy.any():
        nearest = scaled.geometry.select(np.flatnonzero(needy), slice(None)).nearest()
        columns.move_to(merged(columns.active, nearest.indices[nearest.indptr[:-1]]))
        part = _restricted_model(scaled, columns.active)
        extra = part.geometry.row_minima - scaled.geometry.row_minima
    return part, target.lowered(float(scaled.host_weights @ extra))


def generate_columns(run: Run, columns: ActiveSet) -> None:
    """Bring the gap below `tol` if that can be done, and leave the last marginal in `columns`."""
    columns.spaced_for = columns.slope
    for number in itertools.count():
        if number >= _DROPPING_ROUNDS:
            columns.base = columns.active
        with serial_blas(not run.scaled.strategy.threaded_blas or len(columns.active) < _THREADED_COLUMNS):
            changed = _solve_round(run, columns, number < _DROPPING_ROUNDS)
        LOG.debug("active set: %d columns, gap %.1e, %d steps", len(columns.active), columns.gap, run.iterations)
        if not changed:
            return


def _exchange(columns: ActiveSet, restricted: RestrictedSolution, wanted: np.ndarray) -> None:
    """Add the columns that gain, and drop those that are clearly unwanted."""
    kept = (restricted.column_sums > 1 - 2 * columns.gap) | (restricted.marginal > 1e-3 * restricted.marginal.max())
    columns.move_to(merged(columns.active[kept | np.isin(columns.active, columns.base)], wanted))


def _respace(run: Run, columns: ActiveSet) -> bool:
    """The band of the Newton system grows with the kernel. Start again if other columns suit it far better."""
    base = run.scaled.strategy.first_columns(columns.slope, run.tol)
    if base is None or not (2 * len(base) < len(columns.base) > FEW_COLUMNS / 4 or len(base) > 1.5 * len(columns.base)):
        return False
    columns.active = base
    columns.base = base
    columns.marginal = None
    columns.gap = 1.0
    return True


def _suits(slope: float, spaced_for: float) -> bool:
    return spaced_for / 6 <= slope <= 3 * spaced_for


def _start_path(part: ScaledProblem, target: Target, columns: ActiveSet) -> InteriorPoint:
    marginal, slope = warm_up(part, target, columns.slope, 3 if columns.marginal is None else 1)
    margin = _COLD_MARGIN
    if columns.marginal is not None:
        # A path that starts close to the last answer jams against the boundary. This far off took the fewest steps.
        margin = min(_COLD_MARGIN, 1e4 * columns.gap)
        slope = max(columns.slope, slope * 1e-3)
        marginal = (part.device.upload(columns.marginal) + marginal) / 2
    return InteriorPoint(part, target, marginal, slope, margin)


def _solve_round(run: Run, columns: ActiveSet, may_respace: bool) -> bool:
    """Solve on the present set, until it is good enough or has to change. Say whether it changed."""
    scaled = run.scaled
    tol = 0.95 * run.tol
    part, target = _covering(scaled, run.target, columns)
    path = _start_path(part, target, columns)
    whole = len(columns.active) == scaled.shape[1]
    run.devices.add(part.device.name)
    goal = tol / 2 if whole else max(tol / 3, min(columns.gap / 100, 1e-3))
    restarts = 0
    # On a smooth source at a high rate, the warm-up is often the answer already.
    ready = columns.marginal is None and not whole and path.miss < tol and not run.exhausted
    ready = (
        ready
        and _reduced_costs(
            scaled, _restricted_solution(scaled, part, path.channel, path.column_sums, columns.active), tol
        ).gap
        < tol / 2
    )
    if ready:
        run.count_step(path.slope, path.gap)
    while True:
        reached = ready or _follow(run, path, goal, None if whole else columns.spaced_for)
        ready = False
        strayed = not whole and not _suits(path.slope, columns.spaced_for)
        if not (reached or strayed or run.exhausted) and path.gap > _ROUNDING_GAP and restarts < _RESTARTS:
            # The path has jammed against the boundary. Its slope is still a far better guess than the first.
            restarts += 1
            marginal = path.marginal / path.marginal.sum() + 0.1**restarts / len(columns.active)
            path = InteriorPoint(
                scaled=part,
                target=target.near(path.excess or 0),
                marginal=marginal,
                slope=path.slope,
                margin=_COLD_MARGIN**restarts,
            )
            continue
        restricted = _restricted_solution(scaled, part, path.channel, path.column_sums, columns.active)
        reduced_costs = _reduced_costs(scaled, restricted, tol)
        miss = path.miss
        if whole or reduced_costs.gap + miss <= tol:
            # Fitting the slope exactly moves c, most of all on a straight segment.
            fitted = certify(part, target, path.marginal, path.slope, tol)
            restricted = _restricted_solution(scaled, part, fitted.channel, fitted.column_sums, columns.active)
            reduced_costs = _reduced_costs(scaled, restricted, tol)
            miss = max(fitted.gap - reduced_costs.inside, 0) if run.proves and whole else 0.0
            miss += max(0 if target.rate is None else abs(fitted.channel.rate - target.rate) - reduced_costs.gap, 0)
        columns.gap = reduced_costs.gap + miss
        columns.marginal = restricted.marginal
        columns.slope = restricted.slope
        run.target = run.target.near((path.excess or 0) + part.floor - scaled.floor)
        if not columns.gap > tol or run.exhausted:
            return False
        if strayed:
            columns.spaced_for = path.slope
            if may_respace and _respace(run, columns):
                return True
        if len(reduced_costs.wanted) and reduced_costs.gap > max(2 * reduced_costs.inside, tol / 2):
            _exchange(columns, restricted, reduced_costs.wanted)
            return True
        if not (reached or strayed) or goal < 1e-15:
            return False
        goal = min(goal, path.gap) / 4 if reached else goal


def _reduced_costs(scaled: ScaledProblem, restricted: RestrictedSolution, tol: float) -> ReducedCosts:
    if len(restricted.active) < scaled.shape[1]:
        return scaled.strategy.reduced_costs(restricted, tol)
    gap = log(restricted.column_sums.max())
    return ReducedCosts(gap, gap, restricted.active[:0])


def _restricted_solution(
    scaled: ScaledProblem, part: ScaledProblem, channel: Channel, column_sums: Array, active: np.ndarray
) -> RestrictedSolution:
    marginal = to_host(channel.marginal)
    slope = channel.slope
    total = marginal.sum()
    rows = scaled.host_weights * total / to_host(channel.partition)

    def everywhere() -> np.ndarray:
        # The set's own row sums serve, once the shift of its rows is undone.
        extra = part.geometry.row_minima - scaled.geometry.row_minima
        dual = scaled.device.upload(rows * np.exp(np.minimum(slope * extra, 200)))
        return to_host(scaled.kernel(slope).apply_adjoint(dual))

    return RestrictedSolution(
        active,
        marginal=marginal / total,
        column_sums=to_host(column_sums) * total,
        slope=slope,
        rows=rows,
        kernel=part.kernel(slope),
        everywhere=everywhere,
    )


def _follow(run: Run, path: InteriorPoint, goal: float, spaced_for: float | None) -> bool:
    """Step until the path's own gap meets the goal, and say whether it did."""
    if run.exhausted:
        return False
    path.tol = goal
    best = path.gap
    last_gain = 0
    for step in path.steps():
        run.count_step(path.slope, path.gap)
        if path.gap <= goal:
            return True
        if path.gap < 0.9 * best:
            best = path.gap
            last_gain = step
        strayed = spaced_for is not None and not _suits(path.slope, spaced_for)
        if strayed or run.exhausted or step - last_gain >= _PATIENCE:
            break
    return False
