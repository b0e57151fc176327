"""One row of a curve: the scalars of a solution, or the reason why there is none."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from largecommot.base.bounds import ACHIEVABLE, BEST_FOUND, CONVERGED, FAILED, STATUSES
from largecommot.base.documents import from_json, to_json
from largecommot.base.stored import stored
from largecommot.base.tables import NATS_PER_BIT, in_unit, nats_per, outcome_columns, snr_db


@stored("request")
class Request(NamedTuple):
    """`kind` is "distortion", "rate" or "slope"."""

    kind: str
    value: float

    @property
    def key(self) -> str:
        # Another thread count can change the last digits of a range's ends, and a resumed sweep must still match.
        return f"{self.kind} {self.value:.13g}"


@stored("point-atoms")
class PointAtoms(NamedTuple):
    """Places (n, k) and masses. With a reason why they are `uncounted`, they are one good set among many."""

    places: np.ndarray
    masses: np.ndarray
    uncounted: str = ""

    @property
    def number(self) -> int | None:
        return None if self.uncounted else len(self.masses)

    @classmethod
    def from_record(cls, record: Any) -> "PointAtoms":
        masses = np.array(record["masses"], float)
        return cls(np.array(record["places"], float).reshape(len(masses), -1), masses, str(record["uncounted"]))


@stored("point")
@dataclass(frozen=True)
class Point:
    """A failed point has the bounds 0 and inf, which are true and say nothing.

    cells: those of the grid that was refined for its sweep, or else 0.
    atoms: those of the best reproduction, if they were asked for.
    """

    request: Request
    distortion: float
    lower: float = 0.0
    upper: float = math.inf
    slope: float = math.nan
    status: str = FAILED
    reason: str = ""
    tol: float = math.nan
    iterations: int = 0
    method: str = ""
    device: str = ""
    seconds: float = 0.0
    cells: int = 0
    atoms: PointAtoms | None = field(default=None, compare=False)

    @classmethod
    def failed(cls, request: Request, reason: str) -> "Point":
        return cls(request, request.value if request.kind == "distortion" else math.nan, reason=reason)

    @property
    def rate(self) -> float:
        return math.nan if self.status == FAILED else self.upper

    @property
    def support(self) -> float:
        """The height of a line with this slope that lies below the curve: R(D), or else the rates that are achieved."""
        return self.upper if self.status == ACHIEVABLE else self.lower

    def to_record(self) -> dict[str, Any]:
        return to_json(
            {
                "distortion": self.distortion,
                "rate_bits": self.rate / NATS_PER_BIT,
                "rate_nats": self.rate,
                "lower_nats": self.lower,
                "upper_nats": self.upper,
                "slope_nats": self.slope,
                "status": self.status,
                "reason": self.reason,
                "tol_nats": self.tol,
                "iterations": self.iterations,
                "method": self.method,
                "device": self.device,
                "seconds": self.seconds,
                "target": self.request._asdict(),
                **({"cells": self.cells} if self.cells else {}),
                **({"atoms": self.atoms._asdict()} if self.atoms else {}),
            }
        )

    @classmethod
    def from_record(cls, record: Any) -> "Point":
        """Raise KeyError, TypeError or ValueError if the record is not one of ours."""
        values: dict[str, Any] = {
            name: from_json(record[f"{name}_nats"]) for name in ("lower", "upper", "slope", "tol")
        }
        values |= {name: str(record[name]) for name in ("status", "reason", "method", "device")}
        request = Request(str(record["target"]["kind"]), from_json(record["target"]["value"]))
        values |= {"iterations": int(record["iterations"]), "seconds": float(record["seconds"])}
        values["cells"] = int(record.get("cells", 0))
        values["atoms"] = PointAtoms.from_record(record["atoms"]) if "atoms" in record else None
        point = cls(request, from_json(record["distortion"]), **values)
        point.check()
        return point

    def check(self) -> None:
        if self.status not in STATUSES:
            raise ValueError(f"the point at distortion {self.distortion} has the unknown status {self.status[:40]!r}")
        sound = (
            math.isfinite(self.distortion + self.lower + self.upper) and self.lower <= self.upper and self.slope >= 0
        )
        if self.status != FAILED and not sound:
            raise ValueError(f"the point at distortion {self.distortion} has impossible bounds or slope")


def point_columns(
    points: Sequence[Point], problem: Mapping[str, Any], unit: str, per_coordinate: bool
) -> dict[str, Any]:
    """Return the table of a curve, or of one solution."""

    def column(name: str, kind: type = float) -> np.ndarray:
        return np.array([getattr(point, name) for point in points], dtype=kind)

    dimensions = problem.get("dimensions", 1)
    count = dimensions if per_coordinate else 1
    columns: dict[str, Any] = {"distortion": column("distortion") / count}
    columns |= in_unit(unit, count, rate=column("rate"), lower=column("lower").clip(min=0), upper=column("upper"))
    columns |= in_unit(unit, slope=column("slope"))
    columns["status"] = column("status", str)
    if problem.get("metric") == "squared":
        columns["snr_db"] = snr_db(problem.get("variance"), column("distortion"), problem.get("max_distortion"))
    if dimensions > 1:
        columns |= coordinate_columns(len(points), dimensions, per_coordinate)
    if "value_bits" in problem:
        columns["ratio"] = compression_ratio(problem, column("rate") / NATS_PER_BIT)
    if "achieved_by" in problem:
        del columns[f"lower_{unit}"]
    columns |= media_columns(problem, column("distortion"), column("rate"))
    if any(point.atoms for point in points):
        columns["atoms"] = [point.atoms and point.atoms.number for point in points]
    return columns | outcome_columns(columns["status"], column("reason", str))


def compression_ratio(problem: Mapping[str, Any], rate_bits: np.ndarray) -> np.ndarray:
    with np.errstate(divide="ignore"):
        return problem["value_bits"] / rate_bits


def media_columns(problem: Mapping[str, Any], distortion: np.ndarray, rate: np.ndarray) -> dict[str, np.ndarray]:
    """Return the figures in which those who code pictures and sound think. Rates are in nats."""
    if problem.get("metric") != "squared":
        return {}
    if "peak" in problem and "pixels" in problem:
        with np.errstate(divide="ignore"):
            psnr = 10 * np.log10(problem["peak"] ** 2 * problem.get("dimensions", 1) / distortion)
        return {"bpp": rate / NATS_PER_BIT / problem["pixels"], "psnr_db": psnr}
    if "per_second" in problem:
        return {"kbit_per_second": rate / NATS_PER_BIT * problem["per_second"] / 1000}
    return {}


def caveat(achieved_by: str) -> str:
    return (
        f"These rates are achievable by {achieved_by}. They are not the source's R(D), which may be less: nothing "
        "but 0 is proved below them."
    )


def point_notes(
    points: Sequence[Point], problem: Mapping[str, Any], options: Mapping[str, Any], unit: str
) -> list[str]:
    """Say what achievable rates and open gaps do not prove, and where a default gap was widened."""
    notes = [caveat(problem["achieved_by"])] if "achieved_by" in problem else []
    widest = max((point.tol for point in points if point.status == CONVERGED), default=0.0)
    if options.get("tol") is None and widest > problem.get("usual_tol_nats", math.inf):
        notes.append(
            f"Note: The default gap is up to {widest / nats_per(unit):.2g} {unit} here, since a narrower one would be "
            "slow or out of reach. The bounds are true."
        )
    if gaps := [point.upper - point.lower for point in points if point.status == BEST_FOUND]:
        notes.append(
            f"At the longest blocks the bounds are still up to {max(gaps) / nats_per(unit):.2g} {unit} "
            "apart (best_found). Both are true."
        )
    for reason, count in Counter(point.atoms.uncounted for point in points if point.atoms).items():
        if reason:
            notes.append(f"Note: At {count} of {len(points)} points the atoms have no number. {reason}")
    return notes


def coordinate_columns(rows: int, dimensions: int, per_coordinate: bool) -> dict[str, np.ndarray]:
    """Without these, a saved table could not be compared with figures in the other form."""
    return {"dimensions": np.full(rows, dimensions), "per": np.full(rows, "coordinate" if per_coordinate else "sample")}
