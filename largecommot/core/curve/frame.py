"""The axes of a curve's plot: rate against distortion or, for a picture or a sound, quality against rate."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from largecommot.base.figures import label_axes
from largecommot.base.tables import nats_per, snr_db
from largecommot.core.distortions.naming import metric_named
from largecommot.core.solvers.point import media_columns


@dataclass(frozen=True)
class Frame:
    """`problem` is a result's description of its problem."""

    problem: Mapping[str, Any]
    unit: str
    per_coordinate: bool

    @property
    def is_of_media(self) -> bool:
        return bool(media_columns(self.problem, np.ones(1), np.ones(1))) and bool(self.problem.get("variance"))

    def placed(self, distortion: Any, rate: Any) -> tuple[np.ndarray, np.ndarray]:
        """Take distortions and rates in nats, both per sample. Return the places across and up."""
        distortion = np.asarray(distortion, float)
        rate = np.asarray(rate, float)
        problem = self.problem
        if not self.is_of_media:
            count = problem.get("dimensions", 1) if self.per_coordinate else 1
            return distortion / count, rate / nats_per(self.unit) / count
        if "per_second" in problem:
            across = rate / nats_per(self.unit) * problem["per_second"] / 1000
            up = snr_db(problem["variance"], distortion, problem.get("max_distortion"))
        else:
            across = rate / nats_per(self.unit) / problem["pixels"]
            up = media_columns(problem, distortion, rate)["psnr_db"]
        # A lossless point has no place on a scale of decibels.
        return across, np.where(np.isfinite(up), up, np.nan)

    def fill(self, ax: Any, distortion: np.ndarray, lower: np.ndarray, upper: np.ndarray, **style: Any) -> None:
        """Shade the rates between two bounds."""
        low = self.placed(distortion, lower)
        high = self.placed(distortion, upper)
        if self.is_of_media:
            ax.fill_betweenx(low[1], low[0], high[0], **style)
        else:
            ax.fill_between(low[0], low[1], high[1], **style)

    def label(self, ax: Any, title: str, logarithmic: bool) -> None:
        problem = self.problem
        if not self.is_of_media:
            each = "coordinate" if problem.get("dimensions", 1) > 1 and self.per_coordinate else "sample"
            each = "value" if "achieved_by" in problem else each
            ax.set_xscale("log" if logarithmic else "linear")
            label_axes(ax, distortion_label(problem, each), f"Rate R ({self.unit} per {each})", title)
            return
        if "per_second" in problem:
            label_axes(ax, f"Rate (k{self.unit.removesuffix('s')}/s)", "SNR (dB)", title, from_zero=False)
        else:
            up = f"PSNR (dB, peak {problem['peak']:g})"
            label_axes(ax, f"Rate ({self.unit} per pixel)", up, title, from_zero=False)
        ax.set_xlim(left=0)


def distortion_label(problem: Mapping[str, Any], each: str) -> str:
    several = problem.get("dimensions", 1) > 1
    return f"Distortion D: {metric_named(problem.get('metric')).axis_label}" + (f" per {each}" if several else "")
