"""Cell masses of `scipy.stats` distributions."""

import itertools
import math
from typing import Any

import numpy as np

from largecommot.base.errors import InputError
from largecommot.base.stored import stored
from largecommot.core.distortions.differences import ItakuraSaito
from largecommot.core.distortions.grid import grid_points
from largecommot.core.distortions.metrics import Metric
from largecommot.core.distortions.pairs import row_blocks
from largecommot.core.sources.discretise import (
    DEFAULT_CELLS,
    MOST_CELLS,
    Origin,
    Refinement,
    Tabulation,
    cell_centres,
    cells_under_max_error,
    checked_bounds,
    checked_cells,
    finer_factors,
    require_cells,
    spread_ratio,
)
from largecommot.core.sources.univariate import (
    Interpolated,
    Univariate,
    distribution_name,
    evaluating,
    has_slow_cdf,
    heavy_tails,
    is_univariate,
)

# Planes and cubes have few cells to an axis and a wider default gap, so their tails are cut sooner.
_TAIL_PER_AXIS = 1e-7


def tabulate_distribution(
    distribution: Any, bounds: Any, cells: Any, max_error: Any, metric: Metric, refinable: bool = False
) -> Tabulation:
    """A `refinable` grid is chosen for the source, and takes neither bounds nor cells."""
    name = distribution_name(distribution)
    with evaluating(name):
        if is_univariate(distribution):
            law = Univariate(distribution, name)
            if not refinable or law.discrete:
                return _univariate(law, bounds, cells, max_error, metric)
            law = Interpolated(law) if has_slow_cdf(distribution) else law
            ends = law.default_bounds_in_logs() if isinstance(metric, ItakuraSaito) else law.tight_bounds()
            table = _univariate(law, None, None, max_error, metric, ends)
            return table._replace(refinement=_FinerDistribution(table, law, max_error, metric, ends))
        if hasattr(distribution, "pdf") and hasattr(distribution, "rvs"):
            table = _multivariate(distribution, name, bounds, cells)
            finer = _FinerDistribution(table, distribution, max_error, metric)
            return table._replace(refinement=finer if refinable else None)
        if hasattr(distribution, "pmf") and hasattr(distribution, "rvs"):
            return _multivariate_counts(distribution, name, bounds, cells)
    raise InputError(f"distribution is a {name}. Give a scipy.stats distribution, such as stats.norm().")


@stored("finer-distribution")
class _FinerDistribution(Refinement):
    """A `Univariate` has the `ends` of its grid. Any other distribution has several coordinates."""

    def __init__(
        self, first: Tabulation, law: Any, max_error: Any, metric: Metric, ends: tuple[float, float] | None = None
    ) -> None:
        self.counts = [len(axis) for axis in first.axes]
        self.law = law
        self.metric = metric
        self.ends = ends
        self.factors = finer_factors(self.counts, MOST_CELLS, max_error)

    def tabulated(self, factor: int, origin: Origin) -> Tabulation:
        cells = [count * factor for count in self.counts]
        with evaluating(origin.name):
            if isinstance(self.law, Univariate):
                return _univariate(self.law, None, cells, None, self.metric, self.ends)
            return _multivariate(self.law, origin.name, None, cells)

    def identity(self) -> list[Any]:
        return []


def _require_mass(weights: np.ndarray, name: str) -> None:
    if not 0 < weights.sum() < math.inf:
        raise InputError(f"{name} has no mass that can be computed within the bounds. Choose bounds around its centre.")


def _univariate(
    source: Univariate, bounds: Any, cells: Any, max_error: Any, metric: Metric, ends: tuple[float, float] | None = None
) -> Tabulation:
    """`bounds` are the user's, and `ends` a range that was chosen for the source."""
    in_logs = isinstance(metric, ItakuraSaito) and not source.discrete
    if bounds is not None:
        low, high = checked_bounds(bounds, 1)[0]
    else:
        low, high = ends or (source.default_bounds_in_logs() if in_logs else source.default_bounds())
    width = 0.0
    if source.discrete:
        values = discrete_values(source, low, high)
        weights = letter_masses(source, values)
        if cells is not None and high > low:
            (count,) = checked_cells(cells, 1)
            weights = np.histogram(values.clip(low, high), count, (low, high), weights=weights)[0]
            values = cell_centres(low, high, count)
            width = (high - low) / count
    elif in_logs:
        ItakuraSaito().check_points(1, [np.array([low, high])])
        (count,) = checked_cells(cells, 1)
        weights = source.masses(np.geomspace(low, high, count + 1))
        values = np.exp(cell_centres(math.log(low), math.log(high), count))
        width = math.log(high / low) / count
    else:
        default = cells_under_max_error(high - low, max_error, DEFAULT_CELLS[1])
        (count,) = checked_cells(default if cells is None else cells, 1)
        weights = source.masses(np.linspace(low, high, count + 1))
        values = cell_centres(low, high, count)
        width = (high - low) / count
    _require_mass(weights, source.name)
    lost = max(0.0, 1 - float(weights.sum()))
    spread = spread_ratio(float(source.variance()), weights, values) if bounds is not None and lost > 1e-12 else 0.0
    return Tabulation(
        weights, [values], Origin(source.name, cell_widths=(width,), samples=None, lost_mass=lost, lost_spread=spread)
    )


def letter_masses(source: Univariate, values: np.ndarray) -> np.ndarray:
    """SciPy's pmf subtracts `loc` and wants exactly a letter. Where that rounds, the distribution function serves."""
    masses = source.distribution.pmf(values)
    if len(values) and (values != np.rint(values)).any() and not masses.all():
        order = np.argsort(values)
        step = np.diff(np.sort(values)).min(initial=1.0)
        edges = np.append(values[order] - step / 2, values.max() + step / 2)
        masses[order] = np.where(masses[order] > 0, masses[order], source.masses(edges))
    return masses


def discrete_values(source: Univariate, low: float, high: float) -> np.ndarray:
    # A bound that is a letter may be off by the rounding of `loc`.
    slack = 4 * math.ulp(max(abs(low), abs(high)))
    low = low - slack
    high = high + slack
    listed = getattr(getattr(source.distribution, "dist", source.distribution), "xk", None)
    if listed is not None:
        values = listed + (source.distribution.support()[0] - listed.min())
        return values[(values >= low) & (values <= high)].astype(np.float64)
    require_cells(high - low + 1)
    # Steps count from the median, because `loc` can move the values off the whole numbers.
    return source.median + np.arange(math.ceil(low - source.median), math.floor(high - source.median) + 1)


def _multivariate(distribution: Any, name: str, bounds: Any, cells: Any) -> Tabulation:
    from scipy import stats

    draws = np.asarray(distribution.rvs(size=4096, random_state=0)).reshape(4096, -1)
    dimensions = draws.shape[1]
    counts = checked_cells(cells, dimensions)
    if bounds is not None:
        limits = checked_bounds(bounds, dimensions)
    elif hasattr(distribution, "cov_object"):
        reach = stats.norm.isf(_TAIL_PER_AXIS) * np.sqrt(np.diag(distribution.cov))
        limits = np.stack([distribution.mean - reach, distribution.mean + reach], axis=1)
    elif getattr(distribution, "df", 0) >= 8 and hasattr(distribution, "shape"):
        reach = stats.t.isf(1e-6, distribution.df) * np.sqrt(np.diag(distribution.shape))
        limits = np.stack([distribution.loc - reach, distribution.loc + reach], axis=1)
    else:
        raise heavy_tails(name)
    axes = [cell_centres(low, high, count) for (low, high), count in zip(limits, counts, strict=True)]
    widths = (limits[:, 1] - limits[:, 0]) / counts
    weights = _integrate_cells(distribution, name, axes, widths, draws.std(axis=0)).reshape(counts)
    _require_mass(weights, name)
    inside = ((draws >= limits[:, 0]) & (draws <= limits[:, 1])).all(axis=1)
    spread = float(np.log(draws.std(axis=0) / draws[inside].std(axis=0)).sum()) if inside.sum() > 1 else 0.0
    return Tabulation(
        weights,
        axes,
        Origin(
            name,
            cell_widths=tuple(map(float, widths)),
            samples=None,
            lost_mass=1 - float(inside.mean()),
            lost_spread=spread,
        ),
    )


def _integrate_cells(
    distribution: Any, name: str, axes: list[np.ndarray], widths: np.ndarray, spreads: np.ndarray
) -> np.ndarray:
    """Integrate the density over each cell by Gauss-Legendre; SciPy's multivariate CDFs are slow and random."""
    total = math.prod(map(len, axes))
    affordable = max(1, int((3e7 / total) ** (1 / len(axes))))
    order = min(affordable, 2 + int(np.clip(8 * (widths / spreads).max(), 0, 14)))
    nodes, shares = np.polynomial.legendre.leggauss(order)
    weights = np.zeros(total)
    for block in row_blocks(total, len(axes)):
        centres = grid_points(axes, block)
        for choice in map(list, itertools.product(range(order), repeat=len(axes))):
            try:
                density = distribution.pdf(centres + nodes[choice] * widths / 2)
            except ValueError as error:
                raise InputError(f"{name} has no density on a box ({error}). Use Problem.from_samples.") from None
            weights[block] += shares[choice].prod() * density
    return weights


def _multivariate_counts(distribution: Any, name: str, bounds: Any, cells: Any) -> Tabulation:
    """Tabulate a distribution of counts with a fixed total, such as the multinomial."""
    draws = np.asarray(distribution.rvs(size=2, random_state=0)).reshape(2, -1)
    if cells is not None or bounds is not None:
        raise InputError(f"{name} keeps its own values. Leave out cells and bounds.")
    total = int(draws[0].sum())
    dimensions = draws.shape[1]
    require_cells(float(total + 1) ** dimensions)
    axes = [np.arange(total + 1.0)] * dimensions
    points = grid_points(axes).astype(np.int64)
    possible = points.sum(axis=1) == total
    weights = np.zeros(len(points))
    weights[possible] = distribution.pmf(points[possible])
    _require_mass(weights, name)
    return Tabulation(weights.reshape([total + 1] * dimensions), axes, Origin(name))
