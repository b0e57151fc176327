"""The rates at which no value of a field errs by more than some maxima."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from largecommot.base.bounds import ACHIEVABLE
from largecommot.base.figures import label_axes
from largecommot.base.results import Result
from largecommot.base.tables import NATS_PER_BIT, in_unit, nats_per
from largecommot.core.solvers.point import caveat, compression_ratio
from largecommot.core.sources.cautions import Caution, caution_lines

MEMORYLESS = "memoryless: the values one by one"


@dataclass(frozen=True, eq=False, repr=False)
class MaxErrorCurve(Result, format="max-error-curve"):
    """Rates at which no value of a field errs by more than a maximum. They are achievable, and the least may be less.

    Attributes
    ----------
    max_error : ndarray
        The maxima, in rising order.
    rate, memoryless_rate : ndarray
        In nats a value. The second is that of the values one by one, and is never the smaller.
    method : list of str
        The code that achieves each rate.
    problem : dict
        What was solved.
    cautions : list of Caution
        As in `Curve`.
    """

    max_error: np.ndarray
    rate: np.ndarray
    memoryless_rate: np.ndarray
    method: list[str]
    problem: dict[str, Any]
    cautions: list[Caution]

    def __len__(self) -> int:
        return len(self.rate)

    @property
    def rate_bits(self) -> np.ndarray:
        """`rate`, in bits."""
        return self.rate / NATS_PER_BIT

    @property
    def lower(self) -> np.ndarray:
        """What is proved below each rate: 0."""
        return np.zeros(len(self))

    @property
    def upper(self) -> np.ndarray:
        """`rate`."""
        return self.rate

    @property
    def status(self) -> np.ndarray:
        """It is "achievable" in every row."""
        return np.full(len(self), ACHIEVABLE)

    @property
    def _title(self) -> str:
        return f"{self.problem['description']}, a field under a maximum error"

    def _columns(self, unit: str, per_coordinate: bool) -> dict[str, Any]:
        columns = {"max_error": self.max_error, **in_unit(unit, rate=self.rate)}
        columns["ratio"] = compression_ratio(self.problem, self.rate_bits)
        if "pixels" in self.problem:
            columns["bpp"] = self.rate_bits / self.problem["pixels"]
        return columns | in_unit(unit, memoryless=self.memoryless_rate) | {"status": self.status}

    def remarks(self, unit: str = "bits") -> list[str]:
        return [*caution_lines(self.cautions, unit), caveat(self.problem["achieved_by"])]

    def _draw(self, ax: Any, unit: str, per_coordinate: bool) -> None:
        shown = np.isfinite(self.max_error)
        errors = self.max_error[shown]
        scale = nats_per(unit)
        ax.plot(
            errors, self.rate[shown] / scale, "o-", markersize=4, label=f"achievable by {self.problem['achieved_by']}"
        )
        ax.plot(errors, self.memoryless_rate[shown] / scale, ".--", color="0.4", linewidth=1, label=MEMORYLESS)
        if errors.all():
            ax.set_xscale("log")
        else:
            ax.set_xscale("symlog", linthresh=errors[errors > 0].min(initial=max(errors.max(), 1)), linscale=0.5)
        # On this scale, equal heights are equal factors in size.
        ax.set_yscale("log")
        label_axes(ax, "Largest error of any value", f"Rate ({unit} per value)", self._title, from_zero=False)
        stored = self.problem["value_bits"] * NATS_PER_BIT / scale

        def swapped(values: np.ndarray) -> np.ndarray:
            return stored / np.where(values > 0, values, math.nan)

        ratios = ax.secondary_yaxis("right", functions=(swapped, swapped))
        ratios.set_ylabel(f"Compression ratio, from {self.problem['value_bits']} bits")
        for axis in (ax.yaxis, ratios.yaxis):
            _plain_ticks(axis)


def _plain_ticks(axis: Any) -> None:
    from matplotlib import ticker

    axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
    axis.set_major_formatter("{x:g}")
    axis.set_minor_formatter(ticker.NullFormatter())
