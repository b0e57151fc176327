"""The Shannon lower bound: R(D) >= H(X) - L D - log sum_e exp(-L d(e)), for every slope L.

It is the certificate's lower bound with phi = 1 / p. The sum runs over the errors: the lattice
for evenly spaced letters, and the alphabet under Hamming distortion.
"""

import math
from collections.abc import Callable

import numpy as np

from largecommot.base.backend import entropy
from largecommot.base.errors import InputError
from largecommot.core.distortions.cells import Cells, Spacing, filled_axis
from largecommot.core.distortions.geometry import Geometry
from largecommot.core.distortions.matrices import DenseMatrix
from largecommot.core.distortions.metrics import Hamming, NamedMetric, Squared

# Takes a slope, and returns the logarithm of the sum over the errors.
LogSum = Callable[[float], float]

# A table of errors reaches up to so many times as far as the letters do, so that the grid's ends do not show.
_WIDEST = 8
# It grows to no more entries than this for that.
_MOST_ENTRIES = 1 << 20


def shannon_bound(weights: np.ndarray, geometry: Geometry, targets: np.ndarray) -> np.ndarray:
    least, log_sum = _errors(weights, geometry)
    require_achievable(targets, least)
    largest = np.vectorize(lambda target: _largest_entropy(log_sum, target - least))
    return np.asarray(entropy(weights) - largest(targets))


def require_achievable(targets: np.ndarray, least: float) -> None:
    if not targets.min() >= least:
        raise InputError(f"Distortion {float(targets.min())!r} is not achievable. Ask for at least {least!r}.")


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
