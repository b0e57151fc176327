"""Achievable rates with sampling errors: their table, files and plot."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from largecommot.base.documents import load_document, save_document
from largecommot.base.results import Frozen
from largecommot.base.storage import PathLike, checked_suffix, write_text
from largecommot.base.tables import NATS_PER_BIT, csv_text, from_json, nats_per, plain_table
from largecommot.curves.plots import axes_or_new, label_distortion_axes

CAVEAT = (
    "These rates estimate an upper bound on R(D), with a sampling error. They are no proof, and R(D) may be far lower."
)
_FORMAT, _FORMAT_VERSION = "estimate", 1
# Each array, and its name in the JSON.
_KEYS = {"distortion": "distortion"} | {
    name: f"{name}_nats" for name in ("rate", "standard_error", "gaussian_rate", "slope")
}


@dataclass(frozen=True, eq=False, repr=False)
class Estimate(Frozen):
    """Rates in nats that are achievable, up to `standard_error`, sorted by distortion. There is no lower bound.

    gaussian_rate: R(D) of the Gaussian with the samples' covariance, which no source of that covariance exceeds.
    components, slope: the size of each point's mixture, and the slope of its channel.
    reason: empty, or why the point failed. It then has rate NaN.
    problem, options, notes: what was estimated, how, and what may bias it.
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
    ) -> "Estimate":
        """Build one from a mapping of fields for each point. A field that is missing is NaN."""
        rows = [rows[place] for place in np.argsort([row.get("distortion", math.nan) for row in rows], kind="stable")]
        arrays = {name: np.array([row.get(name, math.nan) for row in rows], dtype=float) for name in _KEYS}
        arrays["components"] = np.array([row.get("components", 0) for row in rows], dtype=np.int64)
        arrays["reason"] = np.array([row.get("reason", "") for row in rows], dtype=str)
        return cls(**arrays, problem=dict(problem), options=dict(options), notes=tuple(notes))

    def __len__(self) -> int:
        return len(self.distortion)

    @property
    def rate_bits(self) -> np.ndarray:
        return self.rate / NATS_PER_BIT

    def table(self, unit: str = "bits", per_coordinate: bool = False) -> dict[str, np.ndarray]:
        """Return the CSV's columns by name."""
        count, failed = self.problem["dimensions"] if per_coordinate else 1, self.reason != ""
        columns = {"distortion": self.distortion / count}
        for name in ("rate", "standard_error", "gaussian_rate"):
            columns[f"{name}_{unit}"] = getattr(self, name) / (nats_per(unit) * count)
        columns |= {"components": self.components, "status": np.where(failed, "failed", "estimated_upper_bound")}
        columns["dimensions"] = np.full(len(self), self.problem["dimensions"])
        columns["per"] = np.full(len(self), "coordinate" if per_coordinate else "sample")
        return columns | ({"reason": self.reason} if failed.any() else {})

    def save(self, path: PathLike, *, unit: str = "bits", per_coordinate: bool = False) -> None:
        """Write `.csv` in the unit given, or `.json`, which `load` reads back."""
        if checked_suffix(path, (".csv", ".json")) == ".csv":
            write_text(path, csv_text(self.table(unit, per_coordinate)))
            return
        keys = _KEYS | {"components": "components", "reason": "reason"}
        points = [{key: getattr(self, name)[row].item() for name, key in keys.items()} for row in range(len(self))]
        content = {"meaning": CAVEAT, "problem": self.problem, "options": self.options, "notes": self.notes}
        save_document(path, _FORMAT, _FORMAT_VERSION, content | {"points": points})

    @classmethod
    def load(cls, path: PathLike) -> "Estimate":
        """Read an estimate that was saved as JSON."""

        def build(document: Any) -> "Estimate":
            rows = [
                {name: from_json(point[key]) for name, key in _KEYS.items()}
                | {"components": int(point["components"]), "reason": str(point["reason"])}
                for point in document["points"]
            ]
            problem = dict(document["problem"]) | {"dimensions": max(1, int(document["problem"]["dimensions"]))}
            return cls.from_rows(rows, problem, document["options"], list(map(str, document["notes"])))

        return load_document(path, _FORMAT, _FORMAT_VERSION, build)

    def plot(self, ax: Any = None, *, unit: str = "bits", per_coordinate: bool = False) -> Any:
        """Draw the rates with two standard errors, beside the Gaussian curve, and return the Matplotlib axes."""
        ax, table = axes_or_new(ax), self.table(unit, per_coordinate)
        at, rates, errors, gaussian = (values[self.reason == ""] for values in list(table.values())[:4])
        label = "achievable: an estimated upper bound, ±2 standard errors"
        ax.errorbar(at, rates, 2 * errors, fmt="o-", markersize=3.5, linewidth=1.2, capsize=2, label=label)
        ax.plot(at, gaussian, "x--", color="0.4", markersize=3.5, linewidth=1, label="Gaussian of the same covariance")
        ax.set_xscale("log" if len(at) and at[0] > 0 and at[-1] > 20 * at[0] else "linear")
        label_distortion_axes(ax, self.problem, unit, per_coordinate)
        return ax

    def __repr__(self) -> str:
        return f"Estimate for {self.problem.get('description')}\n{plain_table(self.table())}\n{CAVEAT}"
