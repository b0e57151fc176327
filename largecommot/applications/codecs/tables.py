"""Codecs' tables, as people publish them."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from largecommot.base.errors import InputError
from largecommot.base.tables import NATS_PER_BIT
from largecommot.io.decoding import json_document
from largecommot.io.entries import readable
from largecommot.io.formats.arrays import file_format
from largecommot.io.inputs import NO_COLUMNS, report
from largecommot.io.options import FileOptions
from largecommot.io.saved_tables import NamedTable, named_table, plain_name
from largecommot.io.tables.layout import MISSING
from largecommot.io.tables.table import Table, cells_of

# Each role's column names, best first, after `plain_name` has been through them.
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
# After the column's own name, the bound that a codec promises comes before the error that was measured.
_MAXIMA = (
    "max_error",
    *("error_bound", "abs_error_bound", "absolute_error_bound", "abs_bound", "abs_eb", "eb", "abs", "bound"),
    *("tolerance", "abs_tolerance", "abs_tol", "maximum_error", "max_abs_error", "max_absolute_error"),
    *("max_err", "max_abs_err", "linf", "l_inf"),
)
_RELATIVE = re.compile("(?:^|_)(?:rel|relative|pwrel)(?:_|$)")
_NAMES = ("name", "codec", "method", "model", "label")
_LOSSLESS = re.compile("lossless|\\+?inf(?:inity)?|\u221e", re.IGNORECASE)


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
        _refuse_bitrates(path, list(map(plain_name, results)))
    if not isinstance(results, dict) or "bpp" not in results:
        raise InputError(
            f'{path} is JSON, but not CompressAI\'s: {{"name": ..., "results": {{"bpp": [...], "psnr-rgb": [...]}}}}. '
            "Give the curve first and the codecs second, in that form or as CSV."
        )
    columns = {name: values if isinstance(values, list) else [values] for name, values in results.items()}
    count = len(columns["bpp"])
    if not count or any(
        len(values) != count for name, values in columns.items() if plain_name(name) in _PSNRS + _LUMA_PSNRS
    ):
        raise InputError(f"{path} has {count} values of bpp. It needs at least one, and a psnr for each.")
    cells = {"name": [str(document.get("name", path.stem))] * count}
    cells |= {name: list(map(str, values)) for name, values in columns.items() if len(values) == count}
    options = FileOptions(decimal=".", flags=())
    return Table(
        path, options, names=list(cells), columns=list(cells.values()), line_numbers=list(range(1, count + 1)), notes=[]
    )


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
    with readable(path):
        is_json = path.is_file() and file_format(path) == "json"
    codecs = NamedTable(_compressai_table(path)) if is_json else named_table(path, replace(options, flags=NO_COLUMNS))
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
    maximum = _maximum(codecs, quality) if units.value_bits or quality is None else None
    if rate is None or (quality or maximum) is None:
        raise InputError(
            f"{path} needs a header with a column rate_bits or bpp, and a column distortion, mse or psnr. A field also "
            "takes ratio and max_error. "
            f"It has {', '.join(table.names) or 'no header'}."
        )
    label = codecs.first(_NAMES) or next(
        (name for place, name in enumerate(codecs.names) if table.is_text(place)), None
    )
    names = None if label is None else table.texts(codecs.names.index(label))
    cells = codecs.texts(quality) if quality else []
    for row, cell in enumerate(cells):
        called_lossless = names is not None and "lossless" in names[row].lower() and not re.search(r"\d", cell)
        if called_lossless or cell.lower() == "lossless" or (quality == psnr and _LOSSLESS.fullmatch(cell)):
            cells[row] = "inf" if quality == psnr else "0"
    used = [name for name in (rate, quality, maximum) if name]
    if quality and maximum:
        # Of two criteria, each codec may give one.
        columns = {rate: codecs.numbers(rate)[0]} | {name: _where_given(codecs, name) for name in (quality, maximum)}
    else:
        columns = dict(zip(used, codecs.numbers(*used), strict=True))
    rates = columns[rate]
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
        "name": names,
    }
    arguments |= {"psnr" if quality == psnr else quality: columns[quality]} if quality else {}
    arguments |= {"max_error": columns[maximum]} if maximum else {}
    keys = (re.sub(r"[\s-]+", "_", name.casefold()) for name in table.names)
    every = zip(keys, codecs.names, map(cells_of, table.columns), strict=True)
    others: dict[str, Any] = {key: column for key, name, column in every if name not in (*used, label)}
    others |= {"psnr": arguments["psnr"]} if "psnr" in arguments else {}
    others |= {"bpp": rates} if per_pixel and pixels != 1 else {}
    told = "used " + ", ".join(repr(table.names[codecs.names.index(name)]) for name in used)
    return (
        arguments,
        others,
        report(str(path), np.nan_to_num([*columns.values()], posinf=np.inf).T, [told, *table.notes]),
    )


def _where_given(codecs: NamedTable, name: str) -> np.ndarray:
    cells = codecs.texts(name)
    rows = [row for row, cell in enumerate(cells) if not MISSING.fullmatch(cell)]
    values = np.full(len(cells), np.nan)
    values[rows] = codecs.with_rows(rows).numbers(name)[0] if rows else []
    return values


def _maximum(codecs: NamedTable, quality: str | None) -> str | None:
    """Return the column of absolute bounds. A relative one means another thing to each codec, so it is refused."""
    maximum = codecs.first(_MAXIMA)
    modes = [name for name in codecs.names if name.endswith("mode")] if maximum and "max" not in maximum else []
    words = [plain_name(word) for name in modes for word in codecs.texts(name)]
    words += [] if maximum or quality else codecs.names
    if relative := next(filter(_RELATIVE.search, words), None):
        raise InputError(
            f"{codecs.table.path} gives relative bounds ({relative!r}). Add a column max_error in the field's own "
            "units: for a share of the range of values, the bound times that range."
        )
    return maximum
