"""Solve many small problems at once."""

import math
from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from largecommot.applications.batch.result import Batch
from largecommot.applications.batch.stacked import Found, solve_stack
from largecommot.base.backend import to_host
from largecommot.base.bounds import CONVERGED, audited_bounds
from largecommot.base.checks import real_array
from largecommot.base.device import Device
from largecommot.base.errors import ConvergenceError, InputError
from largecommot.base.labels import Labelled, kept_labels, labelled, matched
from largecommot.base.resources import require_memory
from largecommot.base.threads import serial_blas, threaded_map
from largecommot.core.certificate.audit import check_dense_bounds
from largecommot.core.distortions.pairs import row_blocks
from largecommot.core.solvers.options import DEFAULT_TOL, Options
from largecommot.core.solvers.plain import checked_target, one_target, solve_target
from largecommot.core.sources.problem import Problem
from largecommot.core.strategies.devices import device_for_pairs, on_best_device
from largecommot.core.strategies.workspace import Workspace

# Beyond this many operations in a step, one problem keeps a core busy, and `solve` takes fewer steps. Empirical: see
# the benchmark suite `many`.
_STACKED_COST = 300_000
# Half a megabyte of float64, so that a stack stays in the processor's cache.
_STACK_ENTRIES = 1 << 16
# Most problems take about ten. One that needs more than this goes to `solve`.
_STEPS = 40


def solve_many(
    weights: ArrayLike,
    matrices: ArrayLike,
    *,
    distortion: ArrayLike | None = None,
    rate: ArrayLike | None = None,
    slope: ArrayLike | None = None,
    tol: float | None = None,
    max_iter: int | None = None,
    device: str = "auto",
    strict: bool = True,
) -> Batch:
    """Solve B small problems of one shape at once, many times sooner than a loop of `solve`.

    Parameters
    ----------
    weights : array_like, shape (B, M) or (M,)
        Each problem's source, or one for all.
    matrices : array_like, shape (B, M, N) or (M, N)
        Each problem's distortions, or one matrix for all, as `Problem.from_matrix` takes them.
    distortion, rate, slope : float or array_like, shape (B,)
        The targets. Give exactly one of them.
    tol, max_iter, device, strict
        As in `solve`. The default `tol` is 1e-6 nats.

    Returns
    -------
    Batch

    Examples
    --------
    >>> import numpy as np
    >>> import largecommot as lc
    >>> lc.solve_many([[0.5, 0.5], [0.7, 0.3]], 1 - np.eye(2), distortion=0.1).rate_bits.round(3)
    array([0.531, 0.412])
    """
    kind, given = one_target(distortion=distortion, rate=rate, slope=slope)
    options = Options("auto", DEFAULT_TOL if tol is None else tol, max_iter, device)
    assert options.tol is not None
    arrays, labels = _matched(weights, matrices, kind, given)
    shares, matrices, targets = _stacked(*arrays, kind)
    # One matrix may serve many problems, and its label is then none of theirs.
    labels = tuple(own if own and len(own) == size else None for own, size in zip(labels, matrices.shape, strict=True))
    count, rows, columns = matrices.shape
    scalars = {name: np.zeros(count) for name in ("distortion", "slope", "lower", "upper")}
    vectors = {"marginal": np.zeros((count, columns)), "log_phi": np.zeros((count, rows))}
    status = np.full(count, "", dtype="U15")
    iterations = np.zeros(count, dtype=int)
    # A result is frozen, so this stands for it while it is filled.
    batch: Any = SimpleNamespace(
        **scalars,
        **vectors,
        status=status,
        iterations=iterations,
        tol=options.tol,
        weights=shares,
        matrices=matrices,
        labels=labels,
    )
    if count > 1 and (rows + columns) * columns**2 <= _STACKED_COST:
        on_best_device(
            device_for_pairs(matrices.size, device), device, partial(_fill_all, batch, kind, targets, options)
        )
    for index in np.flatnonzero(status == ""):
        try:
            problem = Problem.from_matrix(shares[index], matrices[index])
            solution = solve_target(Workspace(problem), kind, targets[index], options)
        except InputError as error:
            raise InputError(f"Problem {index}: {error}") from None
        for name in (*scalars, *vectors, "status", "iterations"):
            getattr(batch, name)[index] = getattr(solution, name)
    batch = Batch(**vars(batch))
    if strict and not batch.converged:
        missed = np.flatnonzero(status != CONVERGED)
        raise ConvergenceError(
            f"{len(missed)} of {count} problems missed the tolerance of {options.tol:.1e} nats. The first is problem "
            f"{missed[0]}: {status[missed[0]]}, with a gap of {batch.gap[missed[0]]:.1e}. Raise max_iter or tol.",
            batch,
        )
    return batch


def _matched(weights: Any, matrices: Any, kind: str, given: Any) -> tuple[tuple[Any, Any, Any], tuple[Any, ...]]:
    """Return the three arrays in one order, and the labels of the problems, the letters and the outputs."""
    priors = labelled("weights", weights)
    stack = labelled("matrices", matrices)
    targets = labelled(kind, given)
    priors = matched(name="weights", given=priors, axis=-1, other_name="matrices", other=stack, other_axis=-2)
    # Those that have an axis of problems follow the first of them that labels it.
    leader = stack if len(stack.labels) == 3 else Labelled(None)
    if len(priors.labels) == 2:
        priors = matched(name="weights", given=priors, axis=0, other_name="matrices", other=leader, other_axis=0)
        leader = priors if priors.labels[0] is not None else leader
    targets = matched(name=kind, given=targets, axis=0, other_name="the problems", other=leader, other_axis=0)
    labels = kept_labels((leader, 0), (targets, 0)), kept_labels((stack, -2), (priors, -1)), kept_labels((stack, -1))
    arrays = (
        real_array("weights", priors.values),
        real_array("matrices", stack.values),
        real_array(kind, targets.values),
    )
    return arrays, labels


def _stacked(weights: np.ndarray, matrices: np.ndarray, targets: np.ndarray, kind: str) -> tuple[np.ndarray, ...]:
    """Return normalised weights (B, M), matrices (B, M, N) and targets (B,), or name the first bad problem."""
    if weights.ndim not in (1, 2) or matrices.ndim not in (2, 3) or targets.ndim > 1:
        raise InputError(
            f"weights, matrices and {kind} have shapes {weights.shape}, {matrices.shape} and {targets.shape}. "
            "Give (B, M) or (M,), then (B, M, N) or (M, N), then (B,) or a number."
        )
    counts = {*weights.shape[:-1], *matrices.shape[:-2], *targets.shape}
    if len(counts - {1}) > 1 or weights.shape[-1] != matrices.shape[-2]:
        raise InputError(
            f"weights, matrices and {kind} have shapes {weights.shape}, {matrices.shape} and {targets.shape}, which "
            "disagree. Give one row of weights, one matrix and one target per problem, and one weight per matrix row."
        )
    count = max(counts, default=1)
    require_memory(
        48.0 * count * sum(matrices.shape[-2:]), f"The answers to {count:,} problems", "Solve fewer at once."
    )
    for value in (targets.min(), targets.max()):
        checked_target(kind, value)
    largest = weights.max(axis=-1, keepdims=True)
    minima = matrices.min(axis=-1)
    sound = (weights >= -1e-12 * largest) & (largest > 0) & (largest < np.inf)
    sound = np.broadcast_to(
        sound & (minima > -np.inf) & ((minima < np.inf) | (weights <= 0)), (count, weights.shape[-1])
    )
    weights = np.broadcast_to(weights, sound.shape)
    matrices = np.broadcast_to(matrices, (count, *matrices.shape[-2:]))
    for index in np.flatnonzero(~sound.all(axis=1)):
        try:
            Problem.from_matrix(weights[index], matrices[index])
        except InputError as error:
            raise InputError(f"Problem {index}: {error}") from None
    shares = np.maximum(weights, 0) / largest
    return shares / shares.sum(axis=1, keepdims=True), matrices, np.broadcast_to(targets, count)


def _fill_all(batch: SimpleNamespace, kind: str, targets: np.ndarray, options: Options, device: Device) -> None:
    # A stack stays in the processor's cache, or fills a GPU.
    parts = list(row_blocks(len(targets), batch.matrices[0].size, _STACK_ENTRIES * (256 if device.is_gpu else 1)))
    with serial_blas():
        each = map if device.is_gpu else threaded_map
        list(each(lambda part: _fill(batch, part, kind, targets=targets[part], options=options, device=device), parts))


def _fill(
    batch: SimpleNamespace, part: slice, kind: str, targets: np.ndarray, options: Options, device: Device
) -> None:
    """Answer the ordinary problems of one part. The rest, such as those at the least distortion, keep no status."""
    numbers = np.arange(part.start, part.stop)
    weights = batch.weights[part]
    matrices = batch.matrices[part]
    used = weights[:, :, None] > 0
    minima = np.where(used, matrices.min(axis=2, keepdims=True), 0)
    excesses = np.where(used, matrices - minima, 0)
    floor, offset = ((weights * values[:, :, 0]).sum(axis=1) for values in (minima, np.abs(minima)))
    costs = (weights[:, :, None] * excesses).sum(axis=1)
    top = costs.min(axis=1)
    with np.errstate(all="ignore"):
        if kind == "distortion":
            unit = targets - floor
            free = (targets - floor > top + 1e-14 * offset) & (targets < np.inf)
        elif kind == "rate":
            span = np.where(excesses < np.inf, excesses, 0).max(axis=(1, 2))
            unit = np.minimum(top, span) * np.exp(-np.minimum(2 * targets, 20))
            free = np.zeros(len(top), dtype=bool)
        else:
            unit = 1 / targets
            free = np.zeros(len(top), dtype=bool)
    batch.marginal[numbers[free], costs[free].argmin(axis=1)] = 1
    batch.distortion[numbers[free]] = targets[free]
    batch.status[numbers[free]] = CONVERGED
    # Beside a large offset the excess has to be summed exactly, which `solve` does.
    chosen = np.flatnonzero(
        ~free & (unit > 1e-4 * offset + 1e-200) & (unit < math.inf) & ((unit < top) | (kind == "slope"))
    )
    if not len(chosen):
        return
    unit, floor, minima, numbers, targets = (values[chosen] for values in (unit, floor, minima, numbers, targets))
    with np.errstate(over="ignore"):
        shares, scaled = map(device.upload, (weights[chosen], excesses[chosen] / unit[:, None, None]))
        steps = min(options.max_iter or _STEPS, _STEPS)
        found = Found(
            *map(
                to_host,
                solve_stack(
                    weights=shares,
                    excesses=scaled,
                    kind=kind,
                    target=device.upload(targets),
                    tol=batch.tol,
                    steps=steps,
                ),
            )
        )
    # A problem whose arithmetic broke down goes to `solve`, as does one that missed its tolerance.
    # So does one whose slope is so small that the tolerance let it stop beyond the end of its curve.
    is_beyond = (found.excess * unit > top[chosen]) & (kind == "slope")
    sound = np.flatnonzero(np.isfinite(found.lower) & np.isfinite(found.upper) & ~is_beyond)
    if not len(sound):
        return
    found = Found(*(values[sound] for values in found))
    unit, floor, minima, numbers, targets = (values[sound] for values in (unit, floor, minima, numbers, targets))
    slope = targets if kind == "slope" else found.slope / unit
    batch.distortion[numbers] = targets if kind == "distortion" else floor + found.excess * unit
    batch.slope[numbers] = slope
    batch.marginal[numbers] = found.marginal
    batch.log_phi[numbers] = found.log_phi + slope[:, None] * minima[:, :, 0]
    batch.iterations[numbers] = found.iterations
    miss = np.abs(found.upper - targets) if kind == "rate" else 0.0
    bounds = audited_bounds(found.lower, found.upper, tol=batch.tol, otherwise="", miss=miss)
    batch.lower[numbers], batch.upper[numbers], batch.status[numbers] = bounds
    for place in np.flatnonzero(bounds.status == CONVERGED)[:1]:
        check_dense_bounds(
            batch.weights[numbers[place]],
            excesses[chosen[sound[place]]] / unit[place],
            found.marginal[place],
            found.slope[place],
            excess=found.excess[place],
            bounds=(found.lower[place], found.upper[place]),
        )
