"""Tables whose columns are known by name, and the results that were saved as one."""

import copy
import math
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from largecommot.base.bounds import ACHIEVABLE, FAILED
from largecommot.base.errors import InputError
from largecommot.base.stored import stored_class
from largecommot.base.tables import NATS_PER_BIT, nats_per
from largecommot.core.curve.curve import Curve
from largecommot.core.curve.curves import Curves
from largecommot.core.solvers.point import Point, Request
from largecommot.io.formats.arrays import file_format
from largecommot.io.inputs import open_file
from largecommot.io.options import FileOptions
from largecommot.io.selection import Selection
from largecommot.io.tables.sheets import ARROW_KINDS
from largecommot.io.tables.table import Table, cells_of


def plain_name(name: str) -> str:
    return re.sub(r"[\W_]+", "_", name.casefold()).strip("_")


class NamedTable:
    """A table whose columns are known by name."""

    def __init__(self, table: Table) -> None:
        self.table = table
        self.names = [plain_name(name) for name in table.names]

    def first(self, choices: tuple[str, ...]) -> str | None:
        return next((name for name in choices if name in self.names), None)

    def place(self, name: str) -> int:
        if self.names.count(name) != 1:
            raise InputError(f"{self.table.path} has {self.names.count(name)} columns named {name!r}. It needs one.")
        return self.names.index(name)

    def numbers(self, *names: str) -> np.ndarray:
        return self.table.numbers([self.place(name) for name in names], infinite=True).astype(np.float64).T

    def texts(self, name: str) -> list[str]:
        return self.table.texts(self.place(name))

    def with_rows(self, rows: list[int]) -> "NamedTable":
        """Return these rows, without the columns that are empty in all of them."""
        table = copy.copy(self.table)
        cells = [[column[row] for row in rows] for column in table.columns]
        filled = [place for place, column in enumerate(cells) if any(column)]
        table.columns = [cells[place] for place in filled]
        table.names = [table.names[place] for place in filled]
        table.line_numbers = [table.line_numbers[row] for row in rows]
        return NamedTable(table)


def named_table(path: Path, options: FileOptions) -> NamedTable:
    if file_format(path) not in ("text", "workbook", *ARROW_KINDS):
        raise InputError(f"{path} is not a table. Save it as CSV, with a header.")
    table, _ = open_file(
        path, Selection(key_flag="a workbook of its own"), replace(options, expect="columns", dtype=None, shape=None)
    )
    table.columns = list(map(cells_of, table.columns))
    return NamedTable(table)


def _estimate_in(saved: NamedTable, unit: str) -> Any:
    names = "distortion", *(f"{name}_{unit}" for name in ("rate", "standard_error", "gaussian_rate")), "dimensions"
    saved = _solved_rows(saved)
    distortions, *rates, dimensions = saved.numbers(*names)
    count = int(np.clip(dimensions[0], 1, 1e9))
    columns = np.array([distortions, *np.multiply(rates, nats_per(unit))]) * (count if _is_per_coordinate(saved) else 1)
    rows = [dict(zip(("distortion", "rate", "standard_error", "gaussian_rate"), row, strict=True)) for row in columns.T]
    return stored_class("estimate").from_rows(
        rows, {"description": saved.table.path.name, "metric": "squared", "dimensions": count}, {}, ()
    )


def _is_per_coordinate(saved: NamedTable) -> bool:
    words = set(map(plain_name, saved.texts("per")))
    if words not in ({"coordinate"}, {"sample"}):
        raise InputError(f"{saved.table.path}: its column per must say sample or coordinate throughout. Save it again.")
    return words == {"coordinate"}


def _solved_rows(saved: NamedTable) -> NamedTable:
    solved = [row for row, status in enumerate(saved.texts("status")) if status != FAILED]
    if not solved:
        raise InputError(f"No point of {saved.table.path} was solved, so it has no bounds. See its column of reasons.")
    return saved.with_rows(solved)


def read_curve(path: Path, metric: str | None = None, dimensions: int | None = None) -> Any:
    """Read CSV. What it does not say about its problem is None, unless it is given here."""
    saved = named_table(path, FileOptions(flags=()))
    if errors := saved.first(("standard_error_bits", "standard_error_nats")):
        return _estimate_in(saved, errors[-4:])
    unit = "nats" if "upper_nats" in saved.names else "bits"
    if f"upper_{unit}" not in saved.names:
        raise InputError(f"{path} is not a saved curve. Give the curve first, from `largecommot curve --out`.")
    if saved.names[0] == "source":
        return _curves_in(saved, unit)
    return _curve_in(saved, unit, metric, dimensions)


def _curves_in(saved: NamedTable, unit: str) -> Curves:
    rows: dict[str, list[int]] = {}
    for row, name in enumerate(saved.texts("source")):
        rows.setdefault(name, []).append(row)
    statuses = saved.texts("status")
    reasons = saved.texts("reason") if "reason" in saved.names else statuses
    curves = {}
    for name, own in rows.items():
        if any(statuses[row] != FAILED for row in own):
            curves[name] = _curve_in(saved.with_rows(own), unit, None, None)
        else:
            curves[name] = Curve([Point.failed(Request("distortion", math.nan), reasons[own[0]])])
    return Curves(curves)


def _curve_in(saved: NamedTable, unit: str, metric: str | None, dimensions: int | None) -> Curve:
    path = saved.table.path
    saved = _solved_rows(saved)
    is_achieved = "scope" in saved.names or ACHIEVABLE in saved.texts("status")
    lower = f"upper_{unit}" if is_achieved else f"lower_{unit}"
    rows = saved.numbers("distortion", lower, f"upper_{unit}", f"slope_{unit}").T * [1, *[nats_per(unit)] * 3]
    if "dimensions" in saved.names and "per" in saved.names:
        dimensions = int(np.clip(saved.numbers("dimensions")[0, 0], 1, 1e9))
        rows[:, :3] *= dimensions if _is_per_coordinate(saved) else 1
    points = [
        Point(
            request=Request("distortion", distortion),
            distortion=distortion,
            lower=lower,
            upper=upper,
            slope=slope,
            status=status,
        )
        for status, (distortion, lower, upper, slope) in zip(saved.texts("status"), rows.tolist(), strict=True)
    ]
    try:
        for point in points:
            point.check()
    except ValueError as error:
        raise InputError(f"{path} is damaged: {error}. Save the curve again.") from None
    # Only squared error has an SNR.
    problem: dict[str, Any] = {"description": path.name, "metric": "squared" if "snr_db" in saved.names else metric}
    if is_achieved:
        problem |= {"achieved_by": "transform coding", "memory": True}
    if "ratio" in saved.names and rows[:, 2].max() > 0:
        highest = int(rows[:, 2].argmax())
        problem["value_bits"] = round(saved.numbers("ratio")[0, highest] * rows[highest, 2] / NATS_PER_BIT)
    problem |= {} if dimensions is None else {"dimensions": dimensions}
    return Curve(points, problem | _source_in(saved, rows, dimensions or 1))


def _source_in(saved: NamedTable, rows: np.ndarray, dimensions: int) -> dict[str, float]:
    """Return what the further columns tell of the source. `rows` start with the distortion and the bounds."""
    usable = np.flatnonzero((rows[:, 0] > 0) & (rows[:, 2] > 0))
    if not len(usable) or "snr_db" not in saved.names:
        return {}
    row = usable[np.argmax(rows[usable, 2])]
    distortion = rows[row, 0]
    bits = rows[row, 2] / NATS_PER_BIT

    def cell(name: str) -> float:
        try:
            return float(saved.numbers(name)[0, row]) if name in saved.names else math.nan
        except InputError:
            # A source of infinite variance has no SNR.
            return math.nan

    with np.errstate(all="ignore"):
        found = {
            "variance": distortion * np.power(10, cell("snr_db") / 10),
            "pixels": bits / cell("bpp"),
            "peak": np.sqrt(distortion / dimensions * np.power(10, cell("psnr_db") / 10)),
            "per_second": 1000 * cell("kbit_per_second") / bits,
        }
    return {name: float(f"{value:.12g}") for name, value in found.items() if 0 < value < math.inf}
