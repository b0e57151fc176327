"""How far codecs are from the bound."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from largecommot.base.checks import finite_array, positive_number, real_array
from largecommot.base.errors import InputError
from largecommot.base.storage import PathLike, checked_suffix, write_text
from largecommot.base.tables import NATS_PER_BIT, csv_text, nats_per, plain_table
from largecommot.curves import plots
from largecommot.curves.curve import Curve
from largecommot.geometry.metrics import metric_named

_BELOW = (
    "below the bound: the bound is for a memoryless source, so a codec that uses memory can beat it, "
    "or else the units differ"
)


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """One entry per codec. The true gap lies within the uncertainty of the gap given; NaN is outside the curve.

    gap_bits: the excess rate at the codec's distortion.
    gap_db: the excess distortion at the codec's rate: 10 log10 of the ratio, or 20 log10 under absolute error.
    """

    curve: Curve
    per_coordinate: bool
    name: list[str]
    rate_bits: np.ndarray
    distortion: np.ndarray
    gap_bits: np.ndarray
    gap_bits_uncertainty: np.ndarray
    gap_db: np.ndarray
    gap_db_uncertainty: np.ndarray
    note: list[str]

    def table(self, unit: str = "bits") -> dict[str, Any]:
        scale = NATS_PER_BIT / nats_per(unit)
        return {
            "name": self.name,
            f"rate_{unit}": self.rate_bits * scale,
            "distortion": self.distortion,
            f"gap_{unit}": self.gap_bits * scale,
            "gap_db": self.gap_db,
            f"gap_{unit}_uncertainty": self.gap_bits_uncertainty * scale,
            "gap_db_uncertainty": self.gap_db_uncertainty,
            "note": self.note,
        }

    def save(self, path: PathLike, *, unit: str = "bits") -> None:
        checked_suffix(path, (".csv",))
        write_text(path, csv_text(self.table(unit)))

    def plot(self, ax: Any = None, *, unit: str = "bits") -> Any:
        ax = self.curve.plot(ax, unit=unit, per_coordinate=self.per_coordinate)
        plots.draw_codecs(ax, self.name, self.distortion, self.table(unit)[f"rate_{unit}"])
        return ax

    def __repr__(self) -> str:
        return plain_table(self.table())


def compare(
    curve: Curve,
    *,
    rate_bits: ArrayLike,
    distortion: ArrayLike | None = None,
    psnr: ArrayLike | None = None,
    mse: ArrayLike | None = None,
    peak: float | None = None,
    name: str | Sequence[str] | None = None,
    per_coordinate: bool = False,
) -> Comparison:
    """Place codecs, each with a rate and a distortion, an MSE or a PSNR in dB, against a curve.

    Figures are per sample, summed over its coordinates, unless `per_coordinate`. An MSE and a PSNR are always per
    coordinate.
    """
    if not isinstance(curve, Curve):
        raise InputError(f"curve is a {type(curve).__name__}. Give a Curve, from sweep or Curve.load.")
    dimensions = curve.problem.get("dimensions", 1)
    count = dimensions if per_coordinate else 1
    rates = finite_array("rate_bits", rate_bits).ravel()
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
    rows = [_gaps(curve, rate * count, error * count) for rate, error in zip(rates, distortions, strict=True)]
    gaps = np.array([row[0] for row in rows]) / [count, count, 1, 1]
    notes = [row[1] for row in rows]
    return Comparison(
        curve, per_coordinate, names, rates, distortions, gaps[:, 0], gaps[:, 1], gaps[:, 2], gaps[:, 3], notes
    )


def _gaps(curve: Curve, rate_bits: float, distortion: float) -> tuple[list[float], str]:
    gaps, notes, rate = [math.nan] * 4, [], rate_bits * NATS_PER_BIT
    places, heights = curve.band.corners
    below = False
    if places[0] <= distortion <= places[-1]:
        lower, upper = curve.bounds(distortion)
        gaps[:2] = (rate - (lower + upper) / 2) / NATS_PER_BIT, (upper - lower) / 2 / NATS_PER_BIT
        below = rate < lower
    else:
        notes.append("distortion outside the curve's range")
    # A curve swept at this very rate has it only to within the tolerance.
    slack = max(
        float((curve.upper - curve.lower)[np.isfinite(curve.upper)].max()),
        *(p.tol for p in curve.points if p.tol > 0),
        0,
    )
    if heights[-1] - slack <= rate <= heights[0] + slack:
        least, most = curve.band.distortions_at(rate)
        below |= distortion < least
        if curve.problem.get("metric", "") is None:
            notes.append("no gap in dB, which needs the curve's metric: add --metric, or save the curve as JSON")
        elif min(least, distortion) > 0:
            per_decade = 20 / (metric_named(curve.problem.get("metric")).power or 2)
            small, large = (per_decade * math.log10(distortion / bound) for bound in (most, least))
            gaps[2:] = (small + large) / 2, (large - small) / 2
        else:
            notes.append("no gap in dB, which needs positive distortions")
    else:
        notes.append("rate outside the curve's range")
    return gaps, "; ".join([_BELOW] * bool(below) + notes)
