"""Coarse problems for the interior-point method: the same letters, or fewer that stand for them, and some outputs."""

from dataclasses import replace

import numpy as np

from largecommot.base.backend import to_host
from largecommot.core.distortions.pairs import merged
from largecommot.core.kernels.recursive import scatter
from largecommot.core.solvers.accelerated import accelerated
from largecommot.core.solvers.run import Run
from largecommot.core.strategies.search import NO_MASS
from largecommot.core.strategies.strategy import FEW_COLUMNS, Attempt, CoarseProblem

# After this many sets, or one that has not lowered the gap, no output is dropped. So they cannot cycle.
_DROPPING_SETS = 10
# After this many sets in a row that have not lowered the gap, there is no further one.
_PATIENCE = 5


class SomeOutputs:
    """Each set has those of the last that were of use, and the outputs that its certificate shows to be wanted."""

    def __init__(self, run: Run) -> None:
        self.run = run
        self.scaled = run.scaled
        # They are never dropped. Without any, the first set is a sample, and several will follow.
        first = run.scaled.strategy.first_columns(run.slope, run.tol)
        self.base = np.arange(0) if first is None else first
        self.are_all = len(self.base) == run.scaled.shape[1]
        self.may_drop = True

    def __call__(self, attempt: Attempt) -> CoarseProblem | None:
        scaled = self.scaled
        if attempt.idle >= _PATIENCE or (self.are_all and attempt.idle):
            return None
        kept = self.base if self.are_all else self._exchanged(attempt) if attempt.level else self._first()
        is_sample = not len(self.base)
        if is_sample:
            kept = self._covering(kept, attempt.slope)
        fewer = scaled.strategy.merged_rows(scaled.weights, kept, attempt)
        if fewer is None and self.are_all:
            return None
        weights, strategy = fewer or (scaled.host_weights, scaled.strategy.on_columns(kept, scaled.strategy.budget))
        # Where the curve is straight, a rate that is only roughly met leaves the slope far off, and with it the prices.
        is_rough = is_sample and self.may_drop and self.run.target.rate is None
        places = scaled.device.upload(kept)
        return CoarseProblem(
            name="some outputs",
            weights=weights,
            strategy=strategy,
            restrict=lambda marginal: marginal[places],
            lift=lambda marginal: scatter(places, marginal, scaled.shape[1]),
            tol=min(attempt.gap / 100, 1e-3) if is_rough else 0.0,
        )

    def _first(self) -> np.ndarray:
        """Keep the atoms that a search or a nearby answer has left."""
        run = self.run
        used = np.arange(0) if run.marginal is None else np.flatnonzero(to_host(run.marginal) > NO_MASS)
        base = self.base if len(self.base) else self._sample()
        return merged(base, used) if len(used) <= 8 * len(base) else base

    def _sample(self) -> np.ndarray:
        """Sample the outputs in proportion to the root of a rough marginal, which covers the tails as well."""
        run = self.run
        rough = replace(run, tol=max(run.tol, 1e-3), max_iter=40, iterations=0, best=None, callback=None)
        accelerated(rough)
        run.slope = rough.slope
        shares = np.cumsum(np.sqrt(to_host(run.starting_marginal() if rough.marginal is None else rough.marginal)))
        count = min(FEW_COLUMNS, 4 * run.scaled.shape[0])
        return np.unique(np.searchsorted(shares, (np.arange(count) + 0.5) * (shares[-1] / count)))

    def _exchanged(self, attempt: Attempt) -> np.ndarray:
        marginal = to_host(attempt.marginal)
        column_sums = to_host(attempt.column_sums)
        used = np.flatnonzero(marginal > NO_MASS)
        threshold = max(column_sums[used].max(), 1 + attempt.tol / 3)
        wanted = self.scaled.strategy.new_columns(column_sums, threshold, used)
        self.may_drop &= attempt.level < _DROPPING_SETS and not attempt.idle
        if self.may_drop:
            used = used[(column_sums[used] > 1 - 2 * attempt.gap) | (marginal[used] > 1e-3 * marginal.max())]
        return merged(merged(self.base, used), wanted)

    def _covering(self, kept: np.ndarray, slope: float) -> np.ndarray:
        """Add nearest outputs until every letter reaches the set, and the set can attain the target."""
        scaled = self.scaled
        excess = self.run.target.excess
        extra = scaled.geometry.select(slice(None), kept).row_minima - scaled.geometry.row_minima
        needy = extra > (20 / slope if slope > 0 else np.finfo(float).max)
        cost = scaled.host_weights * np.where(needy, 0, extra)
        if excess is not None and cost.sum() > excess / 2:
            order = np.argsort(cost)
            needy[order[np.cumsum(cost[order]) > excess / 4]] = True
        if not needy.any():
            return kept
        nearest = scaled.geometry.select(np.flatnonzero(needy), slice(None)).nearest()
        return merged(kept, nearest.indices[nearest.indptr[:-1]])
