"""How far codecs are from the bound."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from largecommot.applications.estimate.result import Estimate
from largecommot.base.bounds import FAILED
from largecommot.base.checks import finite_array, positive_number, real_array
from largecommot.base.errors import InputError
from largecommot.base.figures import AS_TEXT
from largecommot.base.labels import kept_labels, labelled, matched
from largecommot.base.results import Result
from largecommot.base.tables import NATS_PER_BIT, in_unit, nats_per, printable
from largecommot.core.curve.curve import Curve
from largecommot.core.curve.frame import Frame
from largecommot.core.curve.plots import make_room
from largecommot.core.distortions.naming import metric_named
from largecommot.core.solvers.defaults import meant, meant_with_shape, settled
from largecommot.core.solvers.options import Options, require_problem
from largecommot.core.solvers.point import Request, caveat, compression_ratio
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
# Outputs that are drawn blindly from the source have twice its variance as their error. No codec has more.
_FAR_ABOVE = 2.0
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
    curve : Curve or Estimate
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
    """

    curve: Curve | Estimate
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

    @property
    def _title(self) -> str:
        return f"Codecs against {self.curve.problem.get('description', 'a curve')}"

    def _columns(self, unit: str, per_coordinate: bool) -> dict[str, Any]:
        scale = NATS_PER_BIT / nats_per(unit)
        table = {
            "name": self.name,
            f"rate_{unit}": self.rate_bits * scale,
            "distortion": self.distortion,
            f"gap_{unit}": self.gap_bits * scale,
            "gap_db": self.gap_db,
            f"gap_{unit}_uncertainty": self.gap_bits_uncertainty * scale,
            "gap_db_uncertainty": self.gap_db_uncertainty,
            "note": self.note,
        }
        if "scope" in self.curve.problem:
            table |= self._savings(unit)
        return table | {name: cells for name, cells in (self.other_columns or {}).items() if name not in table}

    def _savings(self, unit: str) -> dict[str, Any]:
        problem = self.curve.problem
        achievable = np.maximum(self.rate_bits - self.gap_bits, 0)
        columns = in_unit(unit, achievable=achievable * NATS_PER_BIT)
        if "value_bits" in problem:
            columns["ratio"] = compression_ratio(problem, self.rate_bits)
            columns["achievable_ratio"] = compression_ratio(problem, achievable)
        return columns | {"scope": [problem["scope"]] * len(self.name)}

    def remarks(self, unit: str = "bits") -> list[str]:
        if "scope" in self.curve.problem:
            return [f"Each gap says that at least this much can be saved. {caveat(self.curve.problem['achieved_by'])}"]
        if isinstance(self.curve, Estimate):
            own = "The gaps are to an estimated upper bound. A codec may beat it, and its gap to R(D) may be larger."
            return [*(f"Warning: {note}" for note in self.curve.notes), own]
        remarks = self.curve.remarks(unit)
        if self.curve.source is None and any("outside" in note for note in self.note):
            remarks.append(
                "Some codecs are outside the curve. Give the source in its place, and their points are solved."
            )
        return remarks

    def _draw(self, ax: Any, unit: str, per_coordinate: bool) -> None:
        self.curve.plot(ax, unit=unit, per_coordinate=self.per_coordinate)
        count = self.curve.problem.get("dimensions", 1) if self.per_coordinate else 1
        frame = Frame(self.curve.problem, unit, self.per_coordinate)
        _draw_codecs(ax, frame, self.name, self.distortion * count, self.rate_bits * NATS_PER_BIT * count)


def compare(
    curve: Curve | Estimate | Problem,
    *,
    rate_bits: ArrayLike,
    distortion: ArrayLike | None = None,
    psnr: ArrayLike | None = None,
    mse: ArrayLike | None = None,
    peak: float | None = None,
    name: str | Sequence[str] | None = None,
    per_coordinate: bool = False,
    problem: Problem | None = None,
) -> Comparison:
    """Place codecs against a curve, an estimate or a problem.

    Where the problem is at hand, as it is for a curve fresh from `sweep`, the points that the codecs need are solved.

    Parameters
    ----------
    curve : Curve, Estimate or Problem
        The bound.
    rate_bits : array_like
        Each codec's rate, in bits.
    distortion, psnr, mse : array_like, optional
        Each codec's quality. Give exactly one. An MSE, and a PSNR in dB, are always per coordinate.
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
    if not isinstance(curve, Curve | Estimate):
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
    peak = curve.problem.get("peak") if peak is None else peak
    dimensions = curve.problem.get("dimensions", 1)
    count = dimensions if per_coordinate else 1
    codec_rates = labelled("rate_bits", rate_bits)
    distortion, psnr, mse = (
        matched(
            name=argument,
            given=labelled(argument, given),
            axis=0,
            other_name="rate_bits",
            other=codec_rates,
            other_axis=0,
        ).values
        for argument, given in {"distortion": distortion, "psnr": psnr, "mse": mse}.items()
    )
    if name is None and (labels := kept_labels((codec_rates, 0))):
        name = list(map(str, labels))
    name = matched(
        name="name", given=labelled("name", name), axis=0, other_name="rate_bits", other=codec_rates, other_axis=0
    ).values
    rates = finite_array("rate_bits", codec_rates.values).ravel()
    if sum(given is not None for given in (distortion, psnr, mse)) != 1:
        raise InputError("Give each codec's distortion or its psnr or mse, and only one of them.")
    if distortion is not None:
        distortions = finite_array("distortion", distortion).ravel()
    elif curve.problem.get("metric", "squared") not in ("squared", "matrix", "function"):
        raise InputError("A psnr or an mse measures squared error, and this curve is not known to. Give distortion.")
    elif mse is not None:
        distortions = finite_array("mse", mse).ravel() * dimensions / count
    elif peak is None:
        raise InputError("A psnr needs the signal's peak value. Give peak (--peak 255 for 8-bit images).")
    else:
        # A lossless codec's is infinite.
        decibels = finite_array("psnr", np.minimum(real_array("psnr", psnr), 1e4)).ravel().clip(min=-1000)
        distortions = positive_number("peak", peak) ** 2 * 10 ** (-decibels / 10) * dimensions / count
    names = [f"codec {row + 1}" for row in range(len(rates))] if name is None else list(map(str, np.atleast_1d(name)))
    if not len(names) == len(rates) == len(distortions):
        raise InputError(f"There are {len(names)} names, {len(rates)} rates and {len(distortions)} distortions.")
    if rates.min() < 0:
        raise InputError(f"The rate of {names[int(rates.argmin())]!r} is negative. Give bits per sample.")
    codecs = list(zip(rates * count, distortions * count, strict=True))
    _require_like_figures(curve.problem, names, distortions * count, per_coordinate or distortion is None)
    if isinstance(curve, Estimate):
        rows = [_gaps_to_estimate(curve, *codec) for codec in codecs]
    else:
        known = curve.source
        if problem is not None and len(curve):
            known = meant_with_shape(problem, curve.problem.get("shape", problem.shape))
        elif problem is not None:
            requests = [Request("distortion", distortion) for _, distortion in codecs]
            known = settled(problem, requests, partial(probe_here, Options())).solved
            curve = Curve([], describe_problem(known) | {"hash": problem.fingerprint})
        curve = curve if known is None else _completed(curve, known, codecs)
        rows = [(_least_saving if "scope" in curve.problem else _gaps)(curve, *codec) for codec in codecs]
    gaps = np.array([row[0] for row in rows]) / [count, count, 1, 1]
    notes = [row[1] for row in rows]
    return Comparison(
        curve=curve,
        per_coordinate=per_coordinate,
        name=names,
        rate_bits=rates,
        distortion=distortions,
        gap_bits=gaps[:, 0],
        gap_bits_uncertainty=gaps[:, 1],
        gap_db=gaps[:, 2],
        gap_db_uncertainty=gaps[:, 3],
        note=notes,
    )


def _require_like_figures(about: Mapping[str, Any], names: list[str], distortions: np.ndarray, scaled: bool) -> None:
    """Sending the mean gives the variance, at rate 0. A codec that is far worse than that was measured in other units.

    `scaled` says whether the distortions were given for one coordinate, and have been multiplied.
    """
    variance = about.get("variance") or math.inf
    worst = int(distortions.argmax())
    if about.get("metric") != "squared" or distortions[worst] <= _FAR_ABOVE * variance:
        return
    dimensions = about.get("dimensions", 1)
    count = dimensions if scaled else 1
    if scaled and distortions[worst] / dimensions <= _FAR_ABOVE * variance:
        cause = (
            f"It is probably summed over a sample's {dimensions} coordinates, and was read as that of one. Call the "
            "column distortion, and leave out --per-coordinate."
        )
    else:
        cause = (
            "It is probably in other units than the source, or summed over many samples, or a PSNR has another peak."
        )
    raise InputError(
        f"The distortion of {names[worst]!r}, {distortions[worst] / count:.4g}, is far above the source's variance, "
        f"{variance / count:.4g}, which needs no rate at all. {cause}"
    )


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


def _least_saving(curve: Curve, rate_bits: float, distortion: float) -> tuple[list[float], str]:
    """The gaps are to what is achieved. Their uncertainty is how much more the same codes may save."""
    band = curve._whole_band.extended(*_ends(curve))
    places, heights = band.corners
    gaps = [math.nan] * 4
    note = "distortion outside the curve's range"
    if distortion >= places[0]:
        lower, upper = (float(bound(np.array(distortion))) / NATS_PER_BIT for bound in (band.lower_at, band.upper_at))
        gaps[:2] = rate_bits - upper, upper - lower
        note = "beats the achievable rate, which is no lower bound"
        if rate_bits > upper:
            note = f"at least {math.floor(100 * (1 - upper / rate_bits))}% of its bits can be saved"
    least, most = band.distortions_at(rate_bits * NATS_PER_BIT)
    if rate_bits * NATS_PER_BIT >= heights[-1] and min(most, distortion) > 0:
        gaps[2:] = 10 * math.log10(distortion / most), 10 * math.log10(most / least) if least > 0 else math.inf
    return gaps, note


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
    ends = (
        [(problem["min_distortion"], math.log(min(problem["shape"])))]
        if "shape" in problem and "scope" not in problem
        else []
    )
    ends += [(problem["max_distortion"], 0.0)] if problem.get("max_distortion", math.inf) < math.inf else []
    places, rates = np.array(ends).reshape(-1, 2).T
    return places, rates


def _draw_codecs(ax: Any, frame: Frame, names: Sequence[str], distortions: np.ndarray, rates: np.ndarray) -> None:
    """Take distortions and rates in nats, both per sample."""
    across, up = frame.placed(distortions, rates)
    ax.plot(across, up, "s", color="tab:orange", markersize=5, label="codecs" if np.isfinite(up).any() else None)
    for name, place in zip(names[:60], zip(across, up, strict=True), strict=False):
        ax.annotate(printable(name)[:40], place, xytext=(5, 4), textcoords="offset points", fontsize=8, **AS_TEXT)
    make_room(ax, across, up)
