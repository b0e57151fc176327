"""Achievable rates with sampling errors: their table, files and plot."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from largecommot.base.bounds import FAILED
from largecommot.base.documents import from_json
from largecommot.base.results import Result
from largecommot.base.tables import NATS_PER_BIT, in_unit, outcome_columns
from largecommot.core.curve.frame import Frame
from largecommot.core.curve.plots import GAUSSIAN
from largecommot.core.solvers.point import coordinate_columns
from largecommot.core.sources.problem import description_from_json

CAVEAT = (
    "These rates estimate an upper bound on R(D), with a sampling error. They are no proof, and R(D) may be far lower."
)
# Each array, and its name in the JSON.
_KEYS = {"distortion": "distortion"} | {
    name: f"{name}_nats" for name in ("rate", "standard_error", "gaussian_rate", "slope")
}


@dataclass(frozen=True, eq=False, repr=False)
class Estimate(Result, format="estimate"):
    """Rates that are achievable up to a sampling error, in order of distortion. There is no lower bound.

    Attributes
    ----------
    distortion, rate, standard_error : ndarray
        The points, in nats.
    gaussian_rate : ndarray
        R(D) of the Gaussian with the samples' covariance, which no source of that covariance exceeds.
    slope, components : ndarray
        The slope of each point's channel, and the size of its mixture.
    reason : ndarray
        Empty, or why the point failed. Its rate is then NaN.
    problem, options, notes
        What was estimated, how, and what may bias it.
    """

    distortion: np.ndarray
    rate: np.ndarray
    standard_error: np.ndarray
    gaussian_rate: np.ndarray
    slope: np.ndarray
    components: np.ndarray
    reason: np.ndarray
    problem: dict[str, Any]
    options: dict[str, Any]
    notes: tuple[str, ...]

    @classmethod
    def from_rows(
        cls,
        rows: Sequence[Mapping[str, Any]],
        problem: Mapping[str, Any],
        options: Mapping[str, Any],
        notes: Sequence[str],
    ) -> Self:
        """Build one from a mapping of attributes for each point. An attribute that is missing is NaN.

        Examples
        --------
        >>> import largecommot as lc
        >>> lc.Estimate.from_rows([{"distortion": 1, "rate": 2}], {"dimensions": 1}, {}, ()).rate
        array([2.])
        """
        rows = [rows[place] for place in np.argsort([row.get("distortion", math.nan) for row in rows], kind="stable")]
        arrays = {name: np.array([row.get(name, math.nan) for row in rows], dtype=float) for name in _KEYS}
        arrays["components"] = np.array([row.get("components", 0) for row in rows], dtype=np.int64)
        arrays["reason"] = np.array([row.get("reason", "") for row in rows], dtype=str)
        return cls(**arrays, problem=dict(problem), options=dict(options), notes=tuple(notes))

    def __len__(self) -> int:
        return len(self.distortion)

    @property
    def rate_bits(self) -> np.ndarray:
        """`rate`, in bits."""
        return self.rate / NATS_PER_BIT

    @property
    def _title(self) -> str:
        return f"Estimate for {self.problem.get('description')}"

    def _columns(self, unit: str, per_coordinate: bool) -> dict[str, Any]:
        dimensions = self.problem["dimensions"]
        count = dimensions if per_coordinate else 1
        status = np.where(self.reason != "", FAILED, "estimated_upper_bound")
        return {
            "distortion": self.distortion / count,
            **in_unit(
                unit, count, rate=self.rate, standard_error=self.standard_error, gaussian_rate=self.gaussian_rate
            ),
            "components": self.components,
            "status": status,
            **coordinate_columns(len(self), dimensions, per_coordinate),
        } | outcome_columns(status, self.reason)

    def remarks(self, unit: str = "bits") -> list[str]:
        about = self.problem
        split = (
            f"Fitted on {about['fitted']:,} samples and tested on {about['judged']:,}. " if "fitted" in about else ""
        )
        return [*(f"Warning: {note}" for note in self.notes), split + CAVEAT]

    def _content(self) -> dict[str, Any]:
        keys = _KEYS | {"components": "components", "reason": "reason"}
        points = [{key: getattr(self, name)[row] for name, key in keys.items()} for row in range(len(self))]
        return {
            "meaning": CAVEAT,
            "problem": self.problem,
            "options": self.options,
            "notes": self.notes,
            "points": points,
        }

    @classmethod
    def _from_content(cls, content: Any) -> Self:
        rows = [
            {name: from_json(point[key]) for name, key in _KEYS.items()}
            | {"components": int(point["components"]), "reason": str(point["reason"])}
            for point in content["points"]
        ]
        problem = description_from_json(content["problem"]) | {
            "dimensions": max(1, int(content["problem"]["dimensions"]))
        }
        return cls.from_rows(rows, problem, content["options"], list(map(str, content["notes"])))

    def _draw(self, ax: Any, unit: str, per_coordinate: bool) -> None:
        """Draw the rates with two standard errors, beside the Gaussian curve."""
        frame = Frame(self.problem, unit, per_coordinate)
        solved = self.reason == ""
        at = self.distortion[solved]
        errors = np.subtract(frame.placed(at, 2 * self.standard_error[solved]), frame.placed(at, 0 * at))
        ax.errorbar(
            *frame.placed(at, self.rate[solved]),
            **({"xerr": errors[0]} if frame.is_of_media else {"yerr": errors[1]}),
            fmt="o-",
            markersize=3.5,
            linewidth=1.2,
            capsize=2,
            label="achievable: an estimated upper bound, ±2 standard errors",
        )
        gaussian = frame.placed(at, self.gaussian_rate[solved])
        ax.plot(*gaussian, "x--", color="0.4", markersize=3.5, linewidth=1, label=GAUSSIAN)
        title = f"{self.problem.get('description')}, taken as independent: an estimate of an achievable rate"
        frame.label(ax, title, logarithmic=bool(len(at) and at[0] > 0 and at[-1] > 20 * at[0]))

    def __repr__(self) -> str:
        return f"{super().__repr__()}\n{CAVEAT}"
