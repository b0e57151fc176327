"""The method "newton": column generation around an interior-point method.

This module chooses the first active set and computes the last certificate. `column_generation` changes the set, and
`interior_point` solves on it. Tens of steps give a gap of 1e-9, also on straight parts of the curve.
"""

from dataclasses import replace

import numpy as np

from largecommot.base.backend import to_host
from largecommot.core.distortions.pairs import merged
from largecommot.core.solvers.accelerated import accelerated
from largecommot.core.solvers.column_generation import ActiveSet, generate_columns
from largecommot.core.solvers.run import Run
from largecommot.core.strategies.strategy import FEW_COLUMNS


def newton(run: Run) -> None:
    base = run.scaled.strategy.first_columns(run.slope, run.tol)
    columns = _from_first_order(run) if base is None else ActiveSet(base, base, run.slope)
    if run.marginal is not None and base is not None:
        columns = _with_start(run, columns)
    generate_columns(run, columns)
    run.marginal = run.scaled.device.upload(columns.spread(run.scaled.shape[1]))
    run.slope = columns.slope or run.slope
    if run.proves:
        run.certify(run.marginal, columns.slope, repaired=True)


def _from_first_order(run: Run) -> ActiveSet:
    """Sample the columns in proportion to the root of a rough marginal, which covers the tails as well."""
    rough = replace(run, tol=max(run.tol, 1e-3), max_iter=40, iterations=0, best=None, callback=None)
    accelerated(rough)
    shares = np.cumsum(np.sqrt(to_host(run.starting_marginal() if rough.marginal is None else rough.marginal)))
    count = min(FEW_COLUMNS, 4 * run.scaled.shape[0])
    active = np.unique(np.searchsorted(shares, (np.arange(count) + 0.5) * (shares[-1] / count)))
    return ActiveSet(active, np.arange(0), rough.slope)


def _with_start(run: Run, columns: ActiveSet) -> ActiveSet:
    """Add the atoms of a nearby answer, if it is made of atoms."""
    start = to_host(run.marginal)
    used = np.flatnonzero(start > 1e-100)
    if len(used) > 8 * len(columns.base) or (run.start_gap is None and len(columns.base) == len(start)):
        return columns
    if run.start_gap is None:
        padded = np.concatenate([[0], start[used], [0]])
        used = used[start[used] > 0.2 * np.maximum(padded[:-2], padded[2:])]
    active = merged(columns.base, used)
    return replace(columns, active=active, marginal=start[active] / start[active].sum(), gap=run.start_gap or 0.01)
