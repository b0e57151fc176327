"""Newton's method on a subset of the columns: solve, price every column, add those that gain, repeat."""

import contextlib
import itertools
import math
from dataclasses import dataclass

import numpy as np

from largecommot.base.backend import to_host
from largecommot.base.device import CPU
from largecommot.base.resources import blas_libraries
from largecommot.geometry.line import Line
from largecommot.geometry.matrices import DenseMatrix
from largecommot.geometry.pairs import merged, spaced
from largecommot.kernels.model import Model
from largecommot.solvers.certificate import Certificate, Target, certify
from largecommot.solvers.compression import compress_rows
from largecommot.solvers.interior_point import InteriorPoint, warm_up
from largecommot.solvers.run import Run

_COLD_MARGIN = 0.1
# Steps without a better gap before a path is given up.
_PATIENCE = 30
_RESTARTS = 3
_THREADED_COLUMNS = 500
# A path that stops below this gap has met the limit of float64, and a restart would not help.
_ROUNDING_GAP = 1e-11
# After this many rounds no column is dropped, so the set cannot cycle.
_DROPPING_ROUNDS = 10


class SlopeFell(Exception):
    """The kernel turned out far wider than the columns were spaced for."""

    def __init__(self, slope: float) -> None:
        self.slope = slope


@dataclass
class Columns:
    """The working set, the part of it that is never dropped, and the last solve's marginal on it.

    With a `run_width`, the steps see the rows of the run's own line compressed over that width.
    """

    active: np.ndarray
    base: np.ndarray
    slope: float
    marginal: np.ndarray | None = None
    gap: float = 1.0
    run_width: float = 0.0

    def spread(self, count: int) -> np.ndarray:
        """Return the marginal on all `count` columns."""
        marginal = np.zeros(count)
        marginal[self.active] = self.marginal
        return marginal


def restricted(model: Model, active: np.ndarray) -> Model:
    geometry = model.geometry
    if len(active) < model.shape[1]:
        geometry = geometry.select(slice(None), active)
    # Where the whole Newton system is small or banded, its passes over the rows are short too, and stay on the host.
    recursive = isinstance(geometry, Line) and not geometry.metric.limited and geometry.metric.name != "squared"
    device = model.device if recursive or isinstance(geometry, DenseMatrix) else CPU
    return Model(model.host_weights, geometry, device, newton=True)


def covering(model: Model, target: Target, active: np.ndarray, slope: float) -> tuple[np.ndarray, Model, Target]:
    """Add nearest columns until every row reaches the set, and the set can attain the target."""
    part = restricted(model, active)
    if len(active) == model.shape[1]:
        return active, part, target
    extra = part.geometry.row_minima - model.geometry.row_minima
    needy = extra > (20 / slope if slope > 0 else np.finfo(float).max)
    cost = model.host_weights * np.where(needy, 0, extra)
    if target.excess is not None and cost.sum() > target.excess / 2:
        order = np.argsort(cost)
        needy[order[np.cumsum(cost[order]) > target.excess / 4]] = True
    if needy.any():
        nearest = model.geometry.select(np.flatnonzero(needy), slice(None)).nearest()
        active = merged(active, nearest.indices[nearest.indptr[:-1]])
        part = restricted(model, active)
        extra = part.geometry.row_minima - model.geometry.row_minima
    return active, part, target.lowered(float(model.host_weights @ extra))


def _condensed(part: Model, target: Target, width: float) -> tuple[Model, Target]:
    """Under absolute error a row's channel is smooth between two columns, so two rows can stand for all of those."""
    line, upload = part.geometry, part.device.upload
    if not width or not isinstance(line, Line) or 3 * (len(spaced(line.x, width)) + len(line.y)) > len(line.x):
        return part, target
    weights, x = compress_rows(part.weights, upload(line.x), width, 2, upload(line.y))
    condensed = Model(weights, Line(x, line.y, line.metric), part.device, newton=True)
    lowered = target.for_stand_in(condensed.floor - part.floor, 1 / 2)
    return (part, target) if lowered is None else (condensed, lowered)


def solve_columns(run: Run, model: Model, target: Target, columns: Columns, tol: float, least_slope: float = 0) -> None:
    """Bring the gap on `model` below `tol` if that can be done, and leave the last marginal in `columns`."""
    for number in itertools.count():
        if number >= _DROPPING_ROUNDS:
            columns.base = columns.active
        growth = _solve_round(run, model, target, columns, tol, least_slope)
        if growth is None:
            return
        _exchange(model, columns, growth, max(float(growth[columns.active].max()), 1 + tol / 3))


def _solve_round(
    run: Run, model: Model, target: Target, columns: Columns, tol: float, least_slope: float
) -> np.ndarray | None:
    """Solve on the present set. Return c on all columns if some outside the set must join it."""
    active, part, part_target = covering(model, target, columns.active, columns.slope)
    stepped, stepped_target = _condensed(part, part_target, columns.run_width)
    marginal, slope = warm_up(stepped, stepped_target, columns.slope, 3 if columns.marginal is None else 1)
    margin = _COLD_MARGIN
    if columns.marginal is not None:
        margin, slope = min(_COLD_MARGIN, 10 * columns.gap), max(columns.slope, slope * 1e-3)
        share = max(0.1, margin**0.5)
        marginal = (1 - share) * part.device.upload(columns.spread(model.shape[1])[active]) + share * marginal
    path = InteriorPoint(stepped, stepped_target, marginal, slope, margin)
    whole = len(active) == model.shape[1]
    goal, restarts = tol / 2 if whole else max(tol / 3, min(columns.gap / 100, 1e-4)), 0
    while True:
        # On a band or a small matrix, BLAS threads spend more time waking each other than they save.
        narrow = isinstance(part.geometry, Line) or len(active) < _THREADED_COLUMNS
        with blas_libraries().limit(limits=1) if narrow else contextlib.nullcontext():
            reached = _follow(run, path, goal, least_slope)
        if not reached and not run.exhausted and path.gap > _ROUNDING_GAP and restarts < _RESTARTS:
            # The path has jammed against the boundary. Its slope is still a far better guess than the first.
            restarts += 1
            marginal = path.marginal / path.marginal.sum() + 0.1**restarts / len(active)
            path = InteriorPoint(stepped, stepped_target, marginal, path.slope, _COLD_MARGIN**restarts)
            continue
        inner = certify(stepped, stepped_target, path.marginal, path.slope)
        columns.active, columns.marginal = active, to_host(inner.channel.marginal)
        if stepped is not part:
            inner = run.certify(model.device.upload(columns.spread(model.shape[1])), inner.channel.slope)
        growth = to_host(inner.growth) if whole or stepped is not part else _price(model, part, inner)
        columns.slope, columns.gap = inner.channel.slope, max(inner.gap, math.log(growth.max()))
        if columns.gap <= tol or run.exhausted:
            return None
        if math.log(growth.max()) > max(2 * math.log(growth[active].max()), tol / 2):
            return growth
        if not reached or goal < 1e-15:
            return None
        goal = min(goal, path.gap) / 4


def _price(model: Model, part: Model, inner: Certificate) -> np.ndarray:
    """Return c on every column. The set's own row sums serve, so this takes one pass."""
    slope = inner.channel.slope
    extra = part.geometry.row_minima - model.geometry.row_minima
    dual = model.host_weights * to_host(inner.phi) * np.exp(np.minimum(slope * extra, 200))
    return to_host(model.kernel(slope).apply_adjoint(model.device.upload(dual)))


def _follow(run: Run, path: InteriorPoint, goal: float, least_slope: float) -> bool:
    """Step until the path's own gap meets the goal, and say whether it did."""
    best, waited = path.gap, 0
    while not run.exhausted and waited < _PATIENCE:
        before = dict(vars(path))
        with np.errstate(all="ignore"), contextlib.suppress(np.linalg.LinAlgError, ArithmeticError, ValueError):
            path.gap = np.nan
            path.step(goal)
        run.iterations += 1
        broke = not np.isfinite(path.gap)
        if broke:
            vars(path).update(before)
        del before
        run.gap = path.gap
        run.report(path.slope)
        if broke:
            break
        if path.gap <= goal:
            return True
        if path.slope < least_slope:
            raise SlopeFell(path.slope)
        best, waited = (path.gap, 0) if path.gap < 0.9 * best else (best, waited + 1)
    return False


def _exchange(model: Model, columns: Columns, growth: np.ndarray, threshold: float) -> None:
    """Add columns whose growth exceeds the threshold, and drop those that are clearly unwanted."""
    assert columns.marginal is not None
    active = columns.active
    if isinstance(model.geometry, Line):
        added = _around_peaks(growth, threshold, active, columns.marginal, model.geometry.metric.name == "squared")
    else:
        wanted = np.setdiff1d(np.flatnonzero(growth > threshold), active)
        count = max(32, len(active) // 3)
        # The best columns tend to be each other's neighbours, so half the places go to a spread of the rest.
        ranked = wanted[np.argsort(-growth[wanted])]
        added = np.concatenate([ranked[: count // 2], wanted[:: max(1, 2 * len(wanted) // count)]])
    kept = (growth[active] > 1 - 10 * columns.gap) | (columns.marginal > 1e-3 * columns.marginal.max())
    kept |= np.isin(active, columns.base)
    marginal = columns.spread(len(growth))
    columns.active = merged(active[kept], added)
    columns.marginal = marginal[columns.active]


def _around_peaks(
    growth: np.ndarray, threshold: float, active: np.ndarray, marginal: np.ndarray, smooth: bool
) -> np.ndarray:
    """Return the highest column of each gap in the working set where growth is wanted."""
    padded = np.concatenate([[0], growth, [0]])
    peaks = np.flatnonzero((growth > threshold) & (growth >= padded[:-2]) & (growth >= padded[2:]))
    peaks = peaks[np.argsort(-growth[peaks], kind="stable")]
    after, highest = np.unique(np.searchsorted(active, peaks), return_index=True)
    if not smooth:
        return peaks[highest]
    # Two columns that share an atom have the peak midway between them, so peaks alone would only bisect.
    # Their masses say where the atom is.
    left, right = (after - 1).clip(min=0), after.clip(max=len(active) - 1)
    share = marginal[right] / (marginal[left] + marginal[right])
    centroids = np.rint(active[left] + share * (active[right] - active[left])).astype(np.int64)
    return np.concatenate([peaks[highest], centroids[np.abs(share - 0.5) < 0.45]])
