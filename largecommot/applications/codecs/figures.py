"""The figures that a user gives for codecs, checked and in the units of a curve."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from largecommot.base.checks import finite_array, positive_number, real_array
from largecommot.base.errors import InputError
from largecommot.base.labels import kept_labels, labelled, matched

# Outputs that are drawn blindly from the source have twice its variance as their error. No codec has more.
_FAR_ABOVE = 2.0


class Codecs(NamedTuple):
    """Rates are in bits. A codec may lack its distortion or its maximum, which is then NaN."""

    names: list[str]
    rates: np.ndarray
    distortions: np.ndarray
    max_errors: np.ndarray


def checked_codecs(
    about: Mapping[str, Any],
    rate_bits: Any,
    qualities: dict[str, Any],
    max_error: Any,
    peak: float | None,
    name: Any,
    per_coordinate: bool,
) -> Codecs:
    """`about` describes the curve's problem. `qualities` has the arguments distortion, psnr and mse of `compare`."""
    given_rates = labelled("rate_bits", rate_bits)

    def in_order(argument: str, given: Any) -> Any:
        own = labelled(argument, given)
        return matched(argument, given=own, axis=0, other_name="rate_bits", other=given_rates, other_axis=0).values

    rates = finite_array("rate_bits", given_rates.values).ravel()
    given = {argument: in_order(argument, values) for argument, values in qualities.items() if values is not None}
    if len(given) > 1 or not (given or max_error is not None):
        raise InputError("Give each codec's distortion or its psnr or mse, and only one of them. Or its max_error.")
    unknown = np.full(len(rates), np.nan)
    maxima = unknown if max_error is None else real_array("max_error", in_order("max_error", max_error)).ravel()
    kind, values = next(iter(given.items()), ("distortion", unknown))
    values = real_array(kind, values).ravel()
    if name is None and (labels := kept_labels((given_rates, 0))):
        name = list(map(str, labels))
    name = in_order("name", name)
    names = [f"codec {row + 1}" for row in range(len(rates))] if name is None else list(map(str, np.atleast_1d(name)))
    if not len(names) == len(rates) == len(values):
        raise InputError(f"There are {len(names)} names, {len(rates)} rates and {len(values)} distortions.")
    if len(maxima) != len(rates):
        raise InputError(f"There are {len(rates)} rates and {len(maxima)} maximum errors.")
    if rates.min() < 0:
        raise InputError(f"The rate of {names[int(rates.argmin())]!r} is negative. Give bits per sample.")
    if (maxima < 0).any():
        raise InputError(f"The max_error of {names[int(np.nanargmin(maxima))]!r} is negative. Give its size.")
    count = about.get("dimensions", 1) if per_coordinate else 1
    is_left_out = np.isnan(values) & ~np.isnan(maxima)
    found = _distortions(about, kind, np.where(is_left_out, 0, values), peak, count)
    scaled = per_coordinate or kind != "distortion"
    _require_like_figures(about, names, np.where(is_left_out, 0, found) * count, scaled)
    return Codecs(names, rates, np.where(is_left_out, np.nan, found), maxima.astype(float))


def _distortions(about: Mapping[str, Any], kind: str, values: np.ndarray, peak: float | None, count: int) -> np.ndarray:
    if kind == "distortion":
        return finite_array(kind, values)
    if about.get("metric", "squared") not in ("squared", "matrix", "function"):
        raise InputError("A psnr or an mse measures squared error, and this curve is not known to. Give distortion.")
    scale = about.get("dimensions", 1) / count
    if kind == "mse":
        return finite_array(kind, values) * scale
    peak = about.get("peak") if peak is None else peak
    if peak is None:
        raise InputError("A psnr needs the signal's peak value. Give peak (--peak 255 for 8-bit images).")
    # A lossless codec's is infinite.
    decibels = finite_array(kind, np.minimum(values, 1e4)).clip(min=-1000)
    return positive_number("peak", peak) ** 2 * 10 ** (-decibels / 10) * scale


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
