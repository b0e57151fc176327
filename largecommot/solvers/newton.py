"""Newton's method: which columns to start from, and which smaller problem can stand in for a fine line."""

import math
from dataclasses import replace

import numpy as np

from largecommot.base.backend import to_host
from largecommot.base.resources import require_memory
from largecommot.geometry.line import Line
from largecommot.geometry.matrices import SparseMatrix
from largecommot.geometry.pairs import merged, spaced
from largecommot.kernels.choose import SMALL_PAIRS
from largecommot.kernels.model import Model
from largecommot.kernels.sparse import bandwidth
from largecommot.solvers.accelerated import accelerated
from largecommot.solvers.compression import NODES, compress_rows
from largecommot.solvers.run import Run
from largecommot.solvers.working_set import Columns, SlopeFell, solve_columns

# Up to this many columns, a dense Newton step is cheaper than the rounds of a working set.
_FEW_COLUMNS = 400
_MOST_COLUMNS = 4200
_MANY_COLUMNS = 20_000


def step_cost(model: Model) -> float:
    """Return about how many operations a step takes. Lines count as free: a working set keeps theirs small."""
    rows, columns = model.shape
    if isinstance(model.geometry, Line):
        if not model.geometry.metric.limited:
            return 0.0
        # The edges that max_error cuts make c jagged, and nearly every column joins the working set.
        first, stop = model.geometry.windows(np.full(rows, np.inf))
        band = float((stop - first).max())
        return 3.0 * (rows + columns) * band**2 if band > 64 else 0.0
    size = min(columns, max(_FEW_COLUMNS, 2 * rows))
    # With few columns a step costs no more than some tens of products, however tall the matrix is.
    dense = float(rows * size**2 + size**3 / 3 + 100 * rows * columns) if columns > _FEW_COLUMNS / 2 else 0.0
    if isinstance(model.geometry, SparseMatrix) and 10 * model.geometry.distortion.nnz <= rows * columns:
        pairs = model.geometry.distortion
        counts, band = np.diff(pairs.indptr).astype(float), bandwidth(pairs)
        return 50 * float(counts @ counts) + columns * min(band, columns / 3) * band
    return dense


def newton(run: Run) -> None:
    model = run.model
    rows, count = model.shape
    line = model.geometry if isinstance(model.geometry, Line) else None
    if line is not None and line.metric.name != "squared":
        # On these lines the path's vectors and the banded factors can have an entry for every cell.
        require_memory(280 * max(rows, count), f"Newton's method on {max(rows, count):,} cells", "Use fewer cells.")
    if (
        line is not None
        and line.metric.name != "hamming"
        and not line.metric.limited
        and rows * count > SMALL_PAIRS // 8
    ):
        slope = run.slope
        while True:
            try:
                return _solve_line(run, line, slope)
            except SlopeFell as fall:
                slope = fall.slope
    whole = line is not None or isinstance(model.geometry, SparseMatrix)
    if whole or count <= max(_FEW_COLUMNS, min(2 * rows, _MOST_COLUMNS)):
        columns = Columns(np.arange(count), np.arange(0), run.slope)
    else:
        columns = _columns_from_first_order(run)
    _finish(run, columns)


def _finish(run: Run, columns: Columns, least_slope: float = 0.0) -> None:
    solve_columns(run, run.model, run.target, columns, 0.95 * run.tol, least_slope)
    if not run.converged:
        _certify(run, columns)


def _certify(run: Run, columns: Columns) -> None:
    columns.gap = run.certify(run.model.device.upload(columns.spread(run.model.shape[1])), columns.slope).gap


def _columns_from_first_order(run: Run) -> Columns:
    """Sample the columns in proportion to the root of a rough marginal, which covers the tails as well."""
    rough = replace(run, tol=max(run.tol, 1e-3), max_iter=40, iterations=0, best=None, callback=None)
    accelerated(rough)
    assert rough.best is not None
    shares = np.cumsum(np.sqrt(to_host(rough.best.channel.marginal)))
    count = min(_FEW_COLUMNS, 4 * run.model.shape[0])
    active = np.unique(np.searchsorted(shares, (np.arange(count) + 0.5) * (shares[-1] / count)))
    return Columns(active, np.arange(0), rough.best.channel.slope or run.slope)


def _absolute_columns(line: Line, width: float, tol: float) -> np.ndarray:
    """Under absolute error c is convex between source points, so only their neighbours can be wanted."""
    if line.aligned:
        wanted = np.arange(len(line.y))
    else:
        before = (np.searchsorted(line.y, line.x, side="right") - 1).clip(min=0)
        wanted = merged(before, np.searchsorted(line.y, line.x).clip(max=len(line.y) - 1))
    # Dense columns are thinned, at a gap of about the square of their spacing. Closer ones than 1e-4 widths would
    # make the tridiagonal inverse ill-conditioned.
    density = 1e-4 if len(wanted) < _MANY_COLUMNS else min(max(10 * math.sqrt(tol), 1e-4), 0.1)
    return wanted[spaced(line.y[wanted], density * width)]


def _with_start(columns: Columns, start: np.ndarray) -> Columns:
    """Add the atoms of a nearby answer, if it is made of atoms."""
    used = np.flatnonzero(start)
    if len(used) > 8 * len(columns.base):
        return columns
    padded = np.concatenate([[0], start[used], [0]])
    active = merged(columns.base, used[start[used] > 0.2 * np.maximum(padded[:-2], padded[2:])])
    return replace(columns, active=active, marginal=start[active] / start[active].sum(), gap=0.01)


def _solve_line(run: Run, line: Line, slope: float) -> None:
    def width(at: float) -> float:
        natural = (2 * at) ** -0.5 if line.metric.name == "squared" else 1 / at
        return min(natural, line.y[-1] - line.y[0] or 1.0)

    smooth = line.metric.name == "squared"
    base = spaced(line.y, width(slope) / 2) if smooth else _absolute_columns(line, width(slope), run.tol)
    # The band of the Newton system grows with the kernel. Start again if far fewer columns would do.
    coarser = smooth and 2 * len(spaced(line.y[base], width(slope / 10) / 2)) < len(base) > _FEW_COLUMNS / 4
    least_slope = slope / 10 if coarser else 0.0
    columns, fineness = Columns(base, base, slope), 1.0
    if smooth and run.start is not None:
        columns = _with_start(columns, to_host(run.start))
    while smooth and fineness > 1e-3:
        scale = width(max(slope, columns.slope)) * fineness
        if not _solve_surrogate(run, line, columns, scale, least_slope):
            break
        if run.finished:
            return
        fineness /= 3
    if not smooth and 3 * len(base) < len(line.x):
        # Two points integrate a run this long to about 600 tol^2.
        columns.run_width = width(slope) * min(20 * math.sqrt(run.tol), 0.2)
        _finish(run, columns)
        if run.finished:
            return
        columns.run_width = 0.0
    _finish(run, columns, least_slope)


def _solve_surrogate(run: Run, line: Line, columns: Columns, width: float, least_slope: float) -> bool:
    """Solve with compressed rows and thinned columns, then certify on every cell. Say if that was worth doing."""
    model = run.model
    # Between columns this close, c cannot rise by more than tol / 8.
    pool = merged(spaced(line.y, width * math.sqrt(run.tol)), columns.active)
    weights, x = model.host_weights, line.x
    if 2 * NODES * len(spaced(x, width / 2)) < len(x):
        weights, x = compress_rows(model.weights, model.device.upload(x), width / 2)
    elif 2 * len(pool) > len(line.y):
        return False
    surrogate = Model(weights, Line(x, line.y[pool], line.metric), model.device)
    target = run.target.for_stand_in(surrogate.floor - model.floor, 1 / 4)
    if target is None:
        return False
    inner = replace(columns, active=np.searchsorted(pool, columns.active), base=np.searchsorted(pool, columns.base))
    solve_columns(run, surrogate, target, inner, 0.8 * run.tol, least_slope)
    del surrogate
    columns.active, columns.marginal, columns.slope = pool[inner.active], inner.marginal, inner.slope
    _certify(run, columns)
    return True
