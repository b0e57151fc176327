"""Results that `compare` reads: codecs' tables as people publish them, and saved curves."""

import math
import re
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from largecommot.base.bounds import FAILED
from largecommot.base.errors import InputError
from largecommot.base.tables import NATS_PER_BIT, nats_per
from largecommot.curves.curve import Curve
from largecommot.curves.estimate import Estimate
from largecommot.files.arrays import file_format
from largecommot.files.decoding import json_document
from largecommot.files.inputs import NO_COLUMNS, Selection, open_file, readable, report
from largecommot.files.options import FileOptions
from largecommot.files.table import Table, cells_of
from largecommot.problems.field import SCOPE
from largecommot.solvers.point import Point, Request

# Each role's column names, best first, after `_plain` has been through them.
_RATES = (
    "rate_bits",
    "bpp",
    "rate_bpp",
    "bits_per_pixel",
    "bits_per_sample",
    "bits_per_value",
    "bits_per_weight",
    "bpw",
    "bitrate_bpp",
    "bits",
    "rate_nats",
)
_RATIOS = ("ratio", "compression_ratio", "cr")
_PSNRS = ("psnr", "psnr_db", "psnr_rgb", "psnr_rgb_db")
_LUMA_PSNRS = ("psnr_y", "psnr_y_db", "y_psnr")
_KILOBITS = ("kbps", "kbit_s", "kbit_per_second", "bitrate_kbps", "bitrate_kbit_s", "rate_kbps")
_ERRORS = ("distortion", "mse")
_NAMES = ("name", "codec", "method", "model", "label")
_LOSSLESS = re.compile("lossless|\\+?inf(?:inity)?|\u221e", re.IGNORECASE)


def _plain(name: str) -> str:
    return re.sub(r"[\W_]+", "_", name.casefold()).strip("_")


class _Named:
    """A table whose columns are known by name."""

    def __init__(self, table: Table) -> None:
        self.table = table
        self.names = [_plain(name) for name in table.names]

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


def _refuse_bitrates(path: Path, names: list[str]) -> None:
    if timed := next((name for name in names if re.search("bitrate|bit_rate|[km]bps|[km]bit", name)), None):
        raise InputError(
            f"{path} gives {timed!r}, a bitrate per second, and the bound is per sample. Add bpp: the bits per second "
            "over width x height x frames per second."
        )


def _compressai_table(path: Path) -> Table:
    document = json_document(path)
    results = document.get("results") if isinstance(document, dict) else None
    if isinstance(results, dict) and "bpp" not in results:
        _refuse_bitrates(path, list(map(_plain, results)))
    if not isinstance(results, dict) or "bpp" not in results:
        raise InputError(
            f'{path} is JSON, but not CompressAI\'s: {{"name": ..., "results": {{"bpp": [...], "psnr-rgb": [...]}}}}. '
            "Give the curve first and the codecs second, in that form or as CSV."
        )
    columns = {name: values if isinstance(values, list) else [values] for name, values in results.items()}
    count = len(columns["bpp"])
    if not count or any(
        len(values) != count for name, values in columns.items() if _plain(name) in _PSNRS + _LUMA_PSNRS
    ):
        raise InputError(f"{path} has {count} values of bpp. It needs at least one, and a psnr for each.")
    cells = {"name": [str(document.get("name", path.stem))] * count}
    cells |= {name: list(map(str, values)) for name, values in columns.items() if len(values) == count}
    options = FileOptions(decimal=".", flags=())
    return Table(
        path, options, names=list(cells), columns=list(cells.values()), line_numbers=list(range(1, count + 1)), notes=[]
    )


def _table(path: Path, options: FileOptions) -> _Named:
    with readable(path):
        kind = "folder" if path.is_dir() else file_format(path)
        if kind == "json":
            return _Named(_compressai_table(path))
    if kind not in ("text", "workbook", "parquet", "arrow"):
        raise InputError(f"{path} is not a table. Save it as CSV, with a header.")
    table, _ = open_file(
        path, Selection(key_flag="a workbook of its own"), replace(options, expect="columns", dtype=None, shape=None)
    )
    table.columns = list(map(cells_of, table.columns))
    return _Named(table)


class CurveUnits(NamedTuple):
    """What a curve knows of the thing whose rate a codec states: its `pixels`, and how many of it make a second.

    channels: the values in a pixel. value_bits: what a value takes as it is stored, which compression ratios need.
    """

    pixels: float | None = None
    channels: int = 1
    per_second: float | None = None
    value_bits: float | None = None


def read_codecs(
    path: Path, options: FileOptions, peak: float | None, units: CurveUnits
) -> tuple[dict[str, Any], dict[str, Any], str]:
    """Return the arguments of `compare`, the file's other columns, and a report."""
    codecs = _table(path, replace(options, flags=NO_COLUMNS))
    table = codecs.table
    pixels = units.pixels or 1.0
    rate = codecs.first(_RATES + (_RATIOS if units.value_bits else ()) + (_KILOBITS if units.per_second else ()))
    psnr = codecs.first(_PSNRS + (_LUMA_PSNRS if units.channels == 1 else ()))
    error = codecs.first(_ERRORS)
    quality = psnr if psnr and (peak is not None or not error) else error
    if quality is None and (luma := codecs.first(_LUMA_PSNRS)):
        raise InputError(
            f"{path} gives {luma!r}, the PSNR of luma alone, and the curve is of all {units.channels} channels. Add a "
            "column psnr or mse that is over all of them, or take the curve of the picture in grey."
        )
    if rate is None:
        _refuse_bitrates(path, codecs.names)
    if rate is None or quality is None:
        raise InputError(
            f"{path} needs a header with a column rate_bits or bpp, and a column distortion, mse or psnr. "
            f"It has {', '.join(table.names) or 'no header'}."
        )
    label = codecs.first(_NAMES) or next(
        (name for place, name in enumerate(codecs.names) if table.is_text(place)), None
    )
    names = None if label is None else table.texts(codecs.names.index(label))
    cells = codecs.texts(quality)
    for row, cell in enumerate(cells):
        called_lossless = names is not None and "lossless" in names[row].lower() and not re.search(r"\d", cell)
        if called_lossless or cell.lower() == "lossless" or (quality == psnr and _LOSSLESS.fullmatch(cell)):
            cells[row] = "inf" if quality == psnr else "0"
    rates, values = codecs.numbers(rate, quality)
    rates = rates / NATS_PER_BIT if rate == "rate_nats" else rates
    if rate in _RATIOS:
        if not rates.min() > 0:
            raise InputError(f"{path} has the compression ratio {rates.min():g}. Give ratios above 0.")
        rates = units.value_bits / rates
    elif rate in _KILOBITS:
        rates = 1000 * rates / units.per_second
    per_pixel = "bpp" in rate or "pixel" in rate
    arguments: dict[str, Any] = {
        "rate_bits": rates * pixels if per_pixel else rates,
        "psnr" if quality == psnr else quality: values,
        "name": names,
    }
    keys = (re.sub(r"[\s-]+", "_", name.casefold()) for name in table.names)
    columns = zip(keys, codecs.names, map(cells_of, table.columns), strict=True)
    others: dict[str, Any] = {key: column for key, name, column in columns if name not in (rate, quality, label)}
    others |= {"psnr": values} if quality == psnr else {}
    others |= {"bpp": rates} if per_pixel and pixels != 1 else {}
    used = "used " + ", ".join(repr(table.names[codecs.names.index(name)]) for name in (rate, quality))
    return arguments, others, report(str(path), np.c_[rates, values], [used, *table.notes])


def _estimate_in(saved: _Named, unit: str) -> Estimate:
    names = "distortion", *(f"{name}_{unit}" for name in ("rate", "standard_error", "gaussian_rate")), "dimensions"
    _drop_failed(saved)
    distortions, *rates, dimensions = saved.numbers(*names)
    count = int(np.clip(dimensions[0], 1, 1e9))
    columns = np.array([distortions, *np.multiply(rates, nats_per(unit))]) * (count if _is_per_coordinate(saved) else 1)
    rows = [dict(zip(("distortion", "rate", "standard_error", "gaussian_rate"), row, strict=True)) for row in columns.T]
    return Estimate.from_rows(
        rows, {"description": saved.table.path.name, "metric": "squared", "dimensions": count}, {}, ()
    )


def _is_per_coordinate(saved: _Named) -> bool:
    words = set(map(_plain, saved.texts("per")))
    if words not in ({"coordinate"}, {"sample"}):
        raise InputError(f"{saved.table.path}: its column per must say sample or coordinate throughout. Save it again.")
    return words == {"coordinate"}


def _drop_failed(saved: _Named) -> None:
    solved = [row for row, status in enumerate(saved.texts("status")) if status != FAILED]
    if not solved:
        raise InputError(f"No point of {saved.table.path} was solved, so it has no bounds. See its column of reasons.")
    saved.table.columns = [[column[row] for row in solved] for column in map(cells_of, saved.table.columns)]
    saved.table.line_numbers = [saved.table.line_numbers[row] for row in solved]


def read_curve(path: Path, metric: str | None = None, dimensions: int | None = None) -> Curve | Estimate:
    """Read CSV. What it does not say about its problem is None, unless it is given here."""
    saved = _table(path, FileOptions(flags=()))
    if errors := saved.first(("standard_error_bits", "standard_error_nats")):
        return _estimate_in(saved, errors[-4:])
    unit = "nats" if "lower_nats" in saved.names else "bits"
    if f"lower_{unit}" not in saved.names:
        raise InputError(f"{path} is not a saved curve. Give the curve first, from `largecommot curve --out`.")
    _drop_failed(saved)
    rows = saved.numbers("distortion", f"lower_{unit}", f"upper_{unit}", f"slope_{unit}").T * [1, *[nats_per(unit)] * 3]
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
    if "scope" in saved.names:
        problem |= {"scope": SCOPE, "memory": True}
    if "ratio" in saved.names and rows[:, 2].max() > 0:
        highest = int(rows[:, 2].argmax())
        problem["value_bits"] = round(saved.numbers("ratio")[0, highest] * rows[highest, 2] / NATS_PER_BIT)
    problem |= {} if dimensions is None else {"dimensions": dimensions}
    return Curve(points, problem | _source_in(saved, rows, dimensions or 1))


def _source_in(saved: _Named, rows: np.ndarray, dimensions: int) -> dict[str, float]:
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
