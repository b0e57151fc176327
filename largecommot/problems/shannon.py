"""The Shannon lower bound: R(D) >= H(X) - L D - log sum_e exp(-L d(e)), for every slope L.

It is the certificate's lower bound with phi = 1 / p. The sum runs over the errors: the real numbers for a density, the
lattice for evenly spaced letters, and the alphabet under Hamming distortion.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from largecommot.base.backend import entropy
from largecommot.base.checks import real_array
from largecommot.base.errors import InputError
from largecommot.geometry.cells import Cells, Spacing, filled_axis
from largecommot.geometry.geometry import Geometry
from largecommot.geometry.matrices import DenseMatrix
from largecommot.geometry.metrics import Hamming, NamedMetric, Squared
from largecommot.problems.continuous import Continuous
from largecommot.problems.parts import Parts
from largecommot.problems.question import Question
from largecommot.problems.side import SideInformation
from largecommot.problems.sources.points import Points

# Takes a slope, and returns the logarithm of the sum over the errors.
LogSum = Callable[[float], float]

# A table of errors reaches up to so many times as far as the letters do, so that the grid's ends do not show.
_WIDEST = 8
# It grows to no more entries than this for that.
_MOST_ENTRIES = 1 << 20
# Samples are spread over cells down to this many halvings below the size of the error.
_FINEST_HALVINGS = 9


def shannon_bound(weights: np.ndarray, geometry: Geometry, question: Question | None, distortion: Any) -> Any:
    targets = real_array("distortion", distortion)
    if isinstance(question, SideInformation):
        raise InputError("The Shannon lower bound does not hold with side information. Use the problem without it.")
    if question is not None and question.about().get("memory"):
        raise InputError("The Shannon lower bound of single letters does not hold for a source with memory.")
    if isinstance(question, Parts):
        raise InputError("Parts have no joint Shannon lower bound here. Take that of each part.")
    if isinstance(question, Continuous) and (spread := question.source.differential_entropy()) is not None:
        _require_reachable(targets, 0.0)
        bounds = spread - _largest_differential_entropy(question, targets)
    elif isinstance(question, Continuous) and question.has_grid and isinstance(question.source, Points):
        _require_reachable(targets, 0.0)
        bounds = _bound_for_points(question, question.source, targets)
    elif isinstance(question, Continuous):
        raise InputError("The Shannon lower bound needs a density, and this source has none. Put it on a grid.")
    else:
        least, log_sum = _errors(weights, geometry)
        _require_reachable(targets, least)
        largest = np.vectorize(lambda target: _largest_entropy(log_sum, target - least))
        bounds = entropy(weights) - largest(targets)
    bounds = np.maximum(bounds, 0.0)
    return bounds if targets.ndim else float(bounds)


def _bound_for_points(question: Continuous, source: Points, targets: np.ndarray) -> np.ndarray:
    """Move each value at random within its cell of width h. That gives a density, and cannot need more rate.

    By the triangle inequality, the size of the error grows by at most that of the move.
    """
    power = question.metric.power
    sizes = targets ** (1 / power)
    usable = sizes[(sizes > 0) & (sizes < math.inf)]
    bounds = np.zeros(targets.shape)
    if not usable.size:
        return bounds
    values = source.lows[:, 0]
    for exponent in range(math.floor(math.log2(usable.min())) - _FINEST_HALVINGS, math.ceil(math.log2(usable.max()))):
        step = 2.0**exponent
        cells = np.floor(values / step)
        offsets = values / step - cells
        masses = np.add.reduceat(source.masses, np.append(0, np.flatnonzero(np.diff(cells)) + 1))
        move = step * float(source.masses @ (offsets ** (power + 1) + (1 - offsets) ** (power + 1)) / (power + 1)) ** (
            1 / power
        )
        spread = entropy(masses) + math.log(step)
        bounds = np.maximum(bounds, spread - _largest_differential_entropy(question, (sizes + move) ** power))
    return bounds


def _require_reachable(targets: np.ndarray, least: float) -> None:
    if not targets.min() >= least:
        raise InputError(f"Distortion {float(targets.min())!r} is not achievable. Ask for at least {least!r}.")


def _largest_differential_entropy(question: Continuous, targets: np.ndarray) -> np.ndarray:
    count = question.source.axis_count
    with np.errstate(divide="ignore"):
        if question.metric.power == 1:
            return np.log(2 * math.e * targets)
        return count / 2 * np.log(2 * math.pi * math.e * targets / count)


def _largest_entropy(log_sum: LogSum, excess: float) -> float:
    """Any slope gives a true bound, so the search need not be exact."""
    from scipy import optimize

    if excess == math.inf:
        return math.inf
    if excess < 1e-290:
        return log_sum(1e290)

    def value(log_spent: float) -> float:
        spent = math.exp(log_spent)
        return spent + log_sum(spent / excess)

    # The value is convex, so it has one valley. Far to the left that is level, so look from the right.
    end = 8.0
    while end > -40 and value(end - 4) < value(end - 2):
        end -= 2
    return float(optimize.minimize_scalar(value, bounds=(end - 4, end), method="bounded", options={"xatol": 1e-6}).fun)


def _errors(weights: np.ndarray, geometry: Geometry) -> tuple[float, LogSum]:
    """Return the least distortion of an error, and the sum over the errors with that taken off."""
    metric = geometry.metric
    points = geometry.source_points()
    if isinstance(metric, NamedMetric) and points is not None:
        axes = [np.unique(values[weights > 0] if isinstance(metric, Hamming) else values) for values in points.T]
        if isinstance(metric, Hamming):
            return 0.0, lambda slope: sum(math.log1p((len(axis) - 1) * math.exp(-slope)) for axis in axes)
        steps = [_step(axis) for axis in axes if len(axis) > 1]
        # A maximum error is left out, which can only lower the bound.
        on_axis = _log_squared_sum if metric.power == 2 else _log_absolute_sum
        return 0.0, lambda slope: sum(on_axis(min(slope * step**metric.power, 1e3)) for step in steps)
    if isinstance(geometry, Cells) and geometry.even:
        return geometry.floor, _log_table_sum(_table(geometry))
    if isinstance(geometry, DenseMatrix):
        # Hamming's matrix is the commonest in which every output sees the same errors.
        columns = np.sort(geometry.distortion, axis=0)
        if np.allclose(columns, columns[:, :1], rtol=1e-12, atol=0):
            errors = columns.min(axis=1)
            return float(errors[0]), _log_table_sum(errors - errors[0])
    raise _no_bound()


def _no_bound() -> InputError:
    return InputError(
        "The Shannon lower bound needs a density or evenly spaced letters under a function of the error, or Hamming "
        "distortion. For any other problem, `solve` gives a lower bound."
    )


def _step(axis: np.ndarray) -> float:
    """Letters that are at least a step apart have no larger a sum than the whole lattice."""
    if not Spacing.of(filled_axis(axis, Squared())).even:
        raise _no_bound()
    return float(np.diff(axis).min())


def _log_squared_sum(slope: float) -> float:
    """Sum over the whole numbers, directly or by Poisson's formula, whichever converges faster."""
    squares = np.arange(-4, 5) ** 2
    if slope > math.pi:
        return math.log(np.exp(-slope * squares).sum())
    return math.log(math.sqrt(math.pi / slope) * np.exp(-(math.pi**2) / slope * squares).sum())


def _log_absolute_sum(slope: float) -> float:
    return -math.log(math.tanh(slope / 2))


def _table(cells: Cells) -> np.ndarray:
    """Return the excess of each error once. On a circle they end at a whole turn."""
    period = cells.metric.wraps_at
    turns = [period / spacing.step if period and spacing.step else math.inf for spacing in cells.spacings]
    widening = 1.0 if period else min(max((_MOST_ENTRIES / cells.size) ** (1 / cells.dimensions) / 2, 1), _WIDEST)
    errors = cells.errors([int(widening * (length - 1)) for length in cells.lengths])
    for axis, (turn, length) in enumerate(zip(turns, cells.lengths, strict=True)):
        if length <= turn + 1e-6 < 2 * length - 1:
            whole = abs(turn - round(turn)) < 1e-6
            errors[axis] = errors[axis][: round(turn)] if whole else errors[axis]
    return cells.table(errors)


def _log_table_sum(table: np.ndarray) -> LogSum:
    excesses = np.sort(table[table < np.inf])

    def log_sum(slope: float) -> float:
        # The terms beyond these are below the rounding of the first, which is 1.
        return math.log(np.exp(-slope * excesses[: np.searchsorted(excesses, 60 / slope)]).sum())

    return log_sum
