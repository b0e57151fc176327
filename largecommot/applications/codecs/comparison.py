"""How far codecs are from the bound."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import compress
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from largecommot.applications.codecs.figures import Codecs, checked_codecs
from largecommot.applications.codecs.savings import MOST_NAMES, Gaps, draw_savings, saving_at_maximum, saving_at_mean
from largecommot.applications.estimate.result import Estimate
from largecommot.applications.fields.max_error import MaxErrorCurve
from largecommot.applications.fields.question import Field
from largecommot.base.bounds import FAILED
from largecommot.base.errors import InputError
from largecommot.base.figures import AS_TEXT
from largecommot.base.results import Result
from largecommot.base.tables import NATS_PER_BIT, in_unit, nats_per, printable
from largecommot.core.curve.curve import Curve
from largecommot.core.curve.frame import Frame
from largecommot.core.curve.plots import make_room
from largecommot.core.curve.sweep import sweep
from largecommot.core.distortions.naming import metric_named
from largecommot.core.solvers.defaults import meant, meant_with_shape, settled
from largecommot.core.solvers.options import Options, require_problem
from largecommot.core.solvers.point import Request, compression_ratio
from largecommot.core.solvers.solution import point_of
from largecommot.core.solvers.solve import probe_here, solve_point
from largecommot.core.solvers.starts import Starts
from largecommot.core.sources.cautions import find_cautions
from largecommot.core.sources.problem import Problem, describe_problem
from largecommot.core.strategies.workspace import Workspace

# A band this narrow, in bits or in dB on either side, is not worth another solve.
_NARROW = {"distortion": 1e-4, "rate": 1e-3}
# Outside a curve convexity still gives bounds. They are reported while within this many bits either way.
_NEAR_BITS = 0.5
# The same for distortions, as the ratio of the two bounds: 3 dB either way.
_NEAR_RATIO = 4.0
_OUTSIDE = {
    True: "just outside the curve's range, so the uncertainty is large",
    False: "outside the curve's range",
}
# By whether the bound knows of the source's memory.
_BELOW = {
    False: "below the bound: the bound is for a memoryless source, so a codec that uses memory can beat it, or "
    "else the units differ",
    True: "below the bound: the data are not from this chain, or else the units differ",
}


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Result, format="comparison"):
    """How far codecs are from a bound.

    Each array has an entry for each codec, and NaN where it is far outside the curve.

    Attributes
    ----------
    curve : Curve, Estimate or MaxErrorCurve
        The bound, with any points that were solved for the codecs.
    name, rate_bits, distortion, per_coordinate
        The codecs, and whether their figures are for one coordinate.
    gap_bits : ndarray
        The excess rate at the codec's distortion. Against a field, at least so much can be saved.
    gap_db : ndarray
        The excess distortion at the codec's rate: 10 log10 of the ratio, or 20 log10 under absolute error.
    gap_bits_uncertainty, gap_db_uncertainty : ndarray
        The true gap is within this of the gap given. Against an `Estimate` it is two standard errors, and the gap to
        R(D) itself may be larger.
    note : list of str
        What is unusual about each codec.
    other_columns : dict or None
        The further columns of a file of codecs.
    max_error : ndarray or None
        The largest error of each codec that states one, and NaN for the others.
    within : MaxErrorCurve or None
        A field's rates at those maxima. The `gap_bits` of such a codec is then at its maximum.
    """

    curve: Curve | Estimate | MaxErrorCurve
    per_coordinate: bool
    name: list[str]
    rate_bits: np.ndarray
    distortion: np.ndarray
    gap_bits: np.ndarray
    gap_bits_uncertainty: np.ndarray
    gap_db: np.ndarray
    gap_db_uncertainty: np.ndarray
    note: list[str]
    other_columns: dict[str, Any] | None = None
    max_error: np.ndarray | None = None
    within: MaxErrorCurve | None = None

    @property
    def _title(self) -> str:
        return f"Codecs against {self.curve.problem.get('description', 'a curve')}"

    def _columns(self, unit: str, per_coordinate: bool) -> dict[str, Any]:
        scale = NATS_PER_BIT / nats_per(unit)
        table = {
            "name": self.name,
            f"rate_{unit}": self.rate_bits * scale,
            "distortion": self.distortion,
            **({} if self.max_error is None else {"max_error": self.max_error}),
            f"gap_{unit}": self.gap_bits * scale,
            "gap_db": self.gap_db,
            f"gap_{unit}_uncertainty": self.gap_bits_uncertainty * scale,
            "gap_db_uncertainty": self.gap_db_uncertainty,
            "note": self.note,
        }
        if "achieved_by" in self.curve.problem:
            table |= self._savings(unit)
        if isinstance(self.curve, MaxErrorCurve):
            unknown = ["distortion"] * bool(np.isnan(self.distortion).all())
            for name in ("gap_db", f"gap_{unit}_uncertainty", "gap_db_uncertainty", *unknown):
                del table[name]
            table["note"] = table.pop("note")
        return table | {name: cells for name, cells in (self.other_columns or {}).items() if name not in table}

    def _savings(self, unit: str) -> dict[str, Any]:
        problem = self.curve.problem
        achievable = np.maximum(self.rate_bits - self.gap_bits, 0)
        columns = in_unit(unit, achievable=achievable * NATS_PER_BIT)
        if "value_bits" in problem:
            columns["ratio"] = compression_ratio(problem, self.rate_bits)
            columns["achievable_ratio"] = compression_ratio(problem, achievable)
        return columns

    def remarks(self, unit: str = "bits") -> list[str]:
        if isinstance(self.curve, MaxErrorCurve) or "achieved_by" in self.curve.problem:
            return [*self.curve.remarks(unit), "A positive gap is the least that can be saved."]
        if isinstance(self.curve, Estimate):
            own = "The gaps are to an estimated upper bound. A codec may beat it, and its gap to R(D) may be larger."
            return [*(f"Warning: {note}" for note in self.curve.notes), own]
        remarks = self.curve.remarks(unit)
        if self.curve.source is None and any("outside" in note for note in self.note):
            remarks.append(
                "Some codecs are outside the curve. Give the source in its place, and their points are solved."
            )
        return remarks

    @property
    def _at_maximum(self) -> np.ndarray:
        if self.within is None or self.max_error is None:
            return np.zeros(len(self.name), bool)
        return ~np.isnan(self.max_error)

    def _draw(self, ax: Any, unit: str, per_coordinate: bool) -> None:
        if self.within is None or self.max_error is None:
            self._draw_means(ax, unit)
            return
        rows = self._at_maximum
        self.within.plot(ax, unit=unit)
        rates = self.rate_bits[rows]
        names = list(compress(self.name, rows))
        draw_savings(ax, names, self.max_error[rows], rates, rates - self.gap_bits[rows], unit)

    def _draw_means(self, ax: Any, unit: str) -> None:
        self.curve.plot(ax, unit=unit, per_coordinate=self.per_coordinate)
        count = self.curve.problem.get("dimensions", 1) if self.per_coordinate else 1
        frame = Frame(self.curve.problem, unit, self.per_coordinate)
        rows = ~self._at_maximum
        names = list(compress(self.name, rows))
        _draw_codecs(ax, frame, names, self.distortion[rows] * count, self.rate_bits[rows] * NATS_PER_BIT * count)

    def _draw_figure(self, figure: Any, unit: str, per_coordinate: bool) -> None:
        if len(set(self._at_maximum)) == 1:
            self._draw(figure.subplots(), unit, per_coordinate)
            return
        figure.set_figheight(2 * figure.get_figheight())
        above, below = figure.subplots(2)
        self._draw(above, unit, per_coordinate)
        self._draw_means(below, unit)


def compare(
    curve: Curve | Estimate | Problem | MaxErrorCurve,
    *,
    rate_bits: ArrayLike,
    distortion: ArrayLike | None = None,
    psnr: ArrayLike | None = None,
    mse: ArrayLike | None = None,
    max_error: ArrayLike | None = None,
    peak: float | None = None,
    name: str | Sequence[str] | None = None,
    per_coordinate: bool = False,
    problem: Problem | None = None,
) -> Comparison:
    """Place codecs against a curve, an estimate or a problem.

    Where the problem is at hand, as it is for a curve fresh from `sweep`, the points that the codecs need are solved.

    Parameters
    ----------
    curve : Curve, Estimate, MaxErrorCurve or Problem
        The bound.
    rate_bits : array_like
        Each codec's rate, in bits.
    distortion, psnr, mse : array_like, optional
        Each codec's quality. Give exactly one. An MSE, and a PSNR in dB, are always per coordinate.
    max_error : array_like, optional
        The bound that each codec kept on every value's error, or NaN. Against a field such a codec is matched at that
        maximum, and needs no other quality.
    peak : float, optional
        The peak value behind `psnr`, such as 255. By default it is that of the curve's picture.
    name : str or sequence of str, optional
        The codecs' names. By default they are the labels of `rate_bits`.
    per_coordinate : bool
        Whether rates and distortions are for one coordinate, and not for a whole sample.
    problem : Problem, optional
        The problem of a curve that was loaded.

    Returns
    -------
    Comparison

    Examples
    --------
    >>> import numpy as np
    >>> import largecommot as lc
    >>> coin = lc.Problem.from_matrix([0.7, 0.3], 1 - np.eye(2))
    >>> lc.compare(coin, rate_bits=0.5, distortion=0.1).gap_bits.round(3)
    array([0.088])
    """
    if isinstance(curve, Problem):
        problem = curve
        curve = Curve([], describe_problem(problem))
    if not isinstance(curve, Curve | Estimate | MaxErrorCurve):
        raise InputError(
            f"curve is a {type(curve).__name__}. Give a Curve, from sweep or Curve.load, an Estimate or a Problem."
        )
    if problem is not None:
        require_problem(problem)
        if curve.problem.get("hash", problem.fingerprint) != problem.fingerprint:
            raise InputError(
                f"The curve is of another problem ({curve.problem.get('description')}) than the one given "
                f"({problem.description}). Build it from the same data, with the same options."
            )
    qualities = {"distortion": distortion, "psnr": psnr, "mse": mse}
    codecs = checked_codecs(curve.problem, rate_bits, qualities, max_error, peak, name, per_coordinate)
    count = curve.problem.get("dimensions", 1) if per_coordinate else 1
    within = _within(curve, problem, codecs.max_errors)
    at_mean = np.isnan(codecs.max_errors) | (within is None)
    _require_means(curve, codecs, at_mean)
    rows: dict[int, Gaps] = {}
    if within is not None:
        rows = {
            row: saving_at_maximum(within, codecs.rates[row], codecs.max_errors[row])
            for row in np.flatnonzero(~at_mean).tolist()
        }
    if at_mean.any() and not isinstance(curve, MaxErrorCurve):
        figures = np.c_[codecs.rates * count, codecs.distortions * count, codecs.max_errors][at_mean]
        curve, found = _at_means(curve, problem, figures.tolist())
        rows |= dict(zip(np.flatnonzero(at_mean).tolist(), found, strict=True))
    elif within is not None:
        curve = within
    gaps = np.array([rows[row][0] for row in sorted(rows)]) / [count, count, 1, 1]
    return Comparison(
        curve=curve,
        per_coordinate=per_coordinate,
        name=codecs.names,
        rate_bits=codecs.rates,
        distortion=codecs.distortions,
        gap_bits=gaps[:, 0],
        gap_bits_uncertainty=gaps[:, 1],
        gap_db=gaps[:, 2],
        gap_db_uncertainty=gaps[:, 3],
        note=[rows[row][1] for row in sorted(rows)],
        max_error=None if max_error is None else codecs.max_errors,
        within=within,
    )


def _within(
    curve: Curve | Estimate | MaxErrorCurve, problem: Problem | None, max_errors: np.ndarray
) -> MaxErrorCurve | None:
    """Return a field's rates at the codecs' maxima, if they can be had."""
    if isinstance(curve, MaxErrorCurve):
        return curve
    source = problem or getattr(curve, "source", None)
    maxima = np.unique(max_errors[~np.isnan(max_errors)])
    if not len(maxima) or source is None or not isinstance(source.question, Field) or source.question.data is None:
        return None
    return sweep(source, max_errors=maxima)


def _require_means(curve: Curve | Estimate | MaxErrorCurve, codecs: Codecs, at_mean: np.ndarray) -> None:
    is_within = isinstance(curve, MaxErrorCurve)
    for name in compress(codecs.names, at_mean & (is_within | np.isnan(codecs.distortions))):
        if is_within:
            raise InputError(
                f"The curve is under maximum errors, and {name!r} has no max_error. Give the data instead."
            )
        remedy = "Give the file of the data" if "achieved_by" in curve.problem else "Give a field (--field)"
        raise InputError(
            f"{name!r} has only a maximum error, and this curve is of a mean distortion. {remedy} in its place, or add "
            "a column mse."
        )


def _at_means(
    curve: Curve | Estimate, problem: Problem | None, figures: list[list[float]]
) -> tuple[Curve | Estimate, list[Gaps]]:
    """Take rows of a rate, a distortion and a maximum. Return the curve with the points they need, and the gaps."""
    codecs = [(rate, distortion) for rate, distortion, _ in figures]
    if isinstance(curve, Estimate):
        return curve, [_gaps_to_estimate(curve, *codec) for codec in codecs]
    known = curve.source
    if problem is not None and len(curve):
        known = meant_with_shape(problem, curve.problem.get("shape", problem.shape))
    elif problem is not None:
        requests = [Request("distortion", distortion) for _, distortion in codecs]
        known = settled(problem, requests, partial(probe_here, Options())).solved
        curve = Curve([], describe_problem(known) | {"hash": problem.fingerprint})
    curve = curve if known is None else _completed(curve, known, codecs)
    if "achieved_by" in curve.problem:
        return curve, [saving_at_mean(curve, *row) for row in figures]
    return curve, [_gaps(curve, *codec) for codec in codecs]


def _completed(curve: Curve, problem: Problem, codecs: list[tuple[float, float]]) -> Curve:
    """Return the curve with a point at each codec's distortion and rate, unless its band is narrow there already."""
    given = curve
    solved = meant(problem)
    workspace = Workspace(solved)
    options = Options(
        **{name: curve.options[name] for name in ("method", "tol", "max_iter", "device") if name in curve.options}
    )
    if problem.question is not None and problem.question.corners() is not None:
        # All its gaps are known. These points only make the plot reach from the codecs to the curve's end.
        ends = max(min(distortion for _, distortion in codecs) / 2, problem.min_distortion), problem.max_distortion
        further = [
            end for end in ends if not curve.distortion.min(initial=math.inf) <= end <= curve.distortion.max(initial=0)
        ]
        points = [point_of(solve_point(workspace, "distortion", end, options)) for end in further]
        curve = Curve([*curve.points, *points], curve.problem, curve.options)
        codecs = []
    starts = Starts()
    for rate_bits, distortion in codecs:
        for request, place in (Request("distortion", distortion), 1), (Request("rate", rate_bits * NATS_PER_BIT), 3):
            if (curve.status != FAILED).any() and _gaps(curve, rate_bits, distortion)[0][place] < _NARROW[request.kind]:
                continue
            try:
                solution = starts.solve(workspace, *request, options)
            except InputError:
                # The codec is beyond an end of the curve, and that end is what can be known.
                solution = solve_point(workspace, "slope", math.inf if place == 1 or rate_bits else 0.0, options)
            point = point_of(solution, request)
            curve = Curve(
                [*curve.points, point], curve.problem, curve.options, curve.cautions, grid_effect=curve.grid_effect
            )
    if curve is not given:
        places = [(point.distortion, point.rate) for point in curve.points if point.status != FAILED]
        curve.cautions = find_cautions(solved, places)
    curve.source = problem
    return curve


def _gaps(curve: Curve, rate_bits: float, distortion: float) -> tuple[list[float], str]:
    gaps = [math.nan] * 4
    notes = []
    rate = rate_bits * NATS_PER_BIT
    band = curve.band.extended(*_ends(curve))
    places, heights = curve.band.corners
    lower, upper = (float(bound(np.array(distortion))) for bound in (band.lower_at, band.upper_at))
    inside = places[0] <= distortion <= (places[-1] if heights[-1] else math.inf)
    known = distortion >= band.corners[0][0] and (inside or upper - lower <= 2 * _NEAR_BITS * NATS_PER_BIT)
    below = rate < lower
    if known:
        gaps[:2] = (rate - (lower + upper) / 2) / NATS_PER_BIT, (upper - lower) / 2 / NATS_PER_BIT
    if not inside:
        notes.append(f"distortion {_OUTSIDE[known]}")
    # A curve swept at this very rate has it only to within the tolerance.
    slack = max(
        float((curve.upper - curve.lower)[np.isfinite(curve.upper)].max()),
        *(p.tol for p in curve.points if p.tol > 0),
        0,
    )
    inside = heights[-1] - slack <= rate <= heights[0] + slack
    least, most = band.distortions_at(rate)
    below |= distortion < least
    known = inside or (rate >= band.corners[1][-1] and least > 0 and most <= _NEAR_RATIO * least)
    if not inside:
        notes.append(f"rate {_OUTSIDE[known]}")
    if known and curve.problem.get("metric", "") is None:
        notes.append("no gap in dB, which needs the curve's metric: add --metric, or save the curve as JSON")
    elif known and min(least, distortion) > 0:
        per_decade = 20 / (metric_named(curve.problem.get("metric")).power or 2)
        small, large = (per_decade * math.log10(distortion / bound) for bound in (most, least))
        gaps[2:] = (small + large) / 2, (large - small) / 2
    elif known:
        notes.append("no gap in dB, which needs positive distortions")
    return gaps, "; ".join([_BELOW[bool(curve.problem.get("memory"))]] * bool(below) + notes)


def _gaps_to_estimate(estimate: Estimate, rate_bits: float, distortion: float) -> tuple[list[float], str]:
    """Between its points the rate is taken as linear in log D, as it is for a Gaussian."""
    used = np.isfinite(estimate.rate) & (estimate.distortion > 0)
    if not used.any():
        raise InputError("No point of this estimate has a rate at a distortion above 0. See its `reason`.")
    levels = 10 * np.log10(estimate.distortion[used])
    errors = 2 * estimate.standard_error[used] / NATS_PER_BIT
    # What is achievable at one distortion is so at any larger one.
    rates = np.minimum.accumulate(estimate.rate_bits[used])
    level = 10 * math.log10(distortion) if distortion > 0 else -math.inf
    gaps = [math.nan] * 4
    notes = []
    if levels[0] - 1e-6 <= level <= levels[-1] + 1e-6:
        gaps[:2] = rate_bits - np.interp(level, levels, rates), np.interp(level, levels, errors)
    else:
        notes.append("distortion outside the estimate's range")
    if rates[-1] - 1e-6 <= rate_bits <= rates[0] + 1e-6 and distortion > 0:
        own = np.interp(-rate_bits, -rates, levels)
        # One axis gains 6 dB a bit, and several gain less. That stands in where neighbours give no slope.
        steepness = (
            np.interp(own, levels, -np.gradient(rates, levels)) if len(np.unique(levels)) == len(levels) > 1 else 0
        )
        gaps[2:] = level - own, np.interp(own, levels, errors) / max(steepness, 1 / 6.02)
    else:
        notes.append("rate outside the estimate's range")
    beaten = gaps[0] < 0 or gaps[2] < 0
    return gaps, "; ".join(
        [("beats" if beaten else "against") + " an estimated upper bound, which a codec may beat", *notes]
    )


def _ends(curve: Curve) -> tuple[np.ndarray, np.ndarray]:
    """Return the distortions and rates that any problem of this description achieves."""
    problem = curve.problem
    ends = [(problem["min_distortion"], math.log(min(problem["shape"])))] if "shape" in problem else []
    ends += [(problem["max_distortion"], 0.0)] if problem.get("max_distortion", math.inf) < math.inf else []
    places, rates = np.array(ends).reshape(-1, 2).T
    return places, rates


def _draw_codecs(ax: Any, frame: Frame, names: Sequence[str], distortions: np.ndarray, rates: np.ndarray) -> None:
    """Take distortions and rates in nats, both per sample."""
    across, up = frame.placed(distortions, rates)
    ax.plot(across, up, "s", color="tab:orange", markersize=5, label="codecs" if np.isfinite(up).any() else None)
    for name, place in zip(names[:MOST_NAMES], zip(across, up, strict=True), strict=False):
        ax.annotate(printable(name)[:40], place, xytext=(5, 4), textcoords="offset points", fontsize=8, **AS_TEXT)
    make_room(ax, across, up)
