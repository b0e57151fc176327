"""Compare a file of codecs with a saved result, or with a source."""

import os
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

from largecommot.applications.codecs.comparison import Comparison, compare
from largecommot.applications.codecs.tables import CurveUnits, read_codecs
from largecommot.applications.estimate.result import Estimate
from largecommot.applications.fields.max_error import MaxErrorCurve
from largecommot.base.checks import whole_number
from largecommot.base.errors import InputError
from largecommot.base.log import NOTES
from largecommot.base.storage import PathLike
from largecommot.cluster.reading import Reading
from largecommot.core.curve.curve import Curve
from largecommot.core.curve.curves import Curves
from largecommot.core.distortions.naming import METRIC_STRINGS, STORED_METRICS
from largecommot.core.sources.problem import Problem, describe_problem
from largecommot.io.decoding import json_document
from largecommot.io.entries import readable
from largecommot.io.options import file_options
from largecommot.io.questions.flags import SourceFlags
from largecommot.io.questions.problems import SourceReader
from largecommot.io.questions.sources import holds_text
from largecommot.io.reading import Columns
from largecommot.io.saved_tables import read_curve


def compare_files(
    curve: PathLike,
    codecs: PathLike,
    *,
    peak: float | None = None,
    per_coordinate: bool = False,
    metric: str | None = None,
    dimensions: int | None = None,
    channels: int | None = None,
    cells: int | None = None,
    key: str | None = None,
    columns: Columns = None,
    flatten: bool = False,
    grid: bool = False,
    independent: bool = False,
    field: bool = False,
    axes: Any = None,
    client: Any = None,
    checkpoint: PathLike | None = None,
    progress: bool | str = False,
    **text: Any,
) -> Comparison:
    """Place a table of codecs against a saved curve, a saved estimate or a source.

    Parameters
    ----------
    curve : path_like
        A saved curve or estimate. Or a source, as `read_problem` takes it, and then the points needed are solved.
    codecs : path_like
        A table with a column rate_bits or bpp, and a column distortion, mse or psnr. Or CompressAI's JSON. Against a
        field, a column of compression ratios may stand for the rates, and a column max_error or error_bound for the
        quality. Against a sound, a column kbps may stand for the rates.
    peak, per_coordinate
        As in `compare`.
    metric, dimensions
        What a curve's CSV does not say: its metric, and the number of coordinates of a sample.
    channels : int
        The values in a pixel, for a column of bpp. A curve or estimate that was made from a picture knows them, unless
        it is an estimate's CSV.
    cells, key, columns, flatten, grid, independent, field, axes, client, checkpoint, progress, **text
        For a source, as in `read_problem`.

    Returns
    -------
    Comparison
        Its table ends with the file's other columns.

    Examples
    --------
    >>> import tempfile
    >>> from pathlib import Path
    >>> import largecommot as lc
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     _ = Path(folder, "codec.csv").write_text("name,rate_bits,distortion\\nLloyd-Max,2,0.1175\\n")
    ...     lc.compare_files("gaussian", f"{folder}/codec.csv", cells=500).gap_db.round(1)
    array([2.7])
    """
    name = None if metric is None else str(metric).partition(":")[0]
    if name not in (None, *STORED_METRICS, "matrix"):
        raise InputError(f"--metric is {metric!r}. Use one of {METRIC_STRINGS}, or matrix.")
    given: Curve | Estimate | MaxErrorCurve | Problem
    flags = SourceFlags(
        cells=cells,
        key=key,
        columns=columns,
        flatten=flatten,
        grid=grid,
        independent=independent,
        field=field,
        axes=axes,
    )
    options = file_options(text)
    if flags != SourceFlags() or options.dtype or not holds_text(os.fspath(curve)):
        reading = Reading("", client=client, checkpoint=checkpoint, progress=progress)
        given = _source(SourceReader(curve, replace(flags, metric=metric), options, reading))
    else:
        given = _saved_curve(Path(curve), name, dimensions)
    known = describe_problem(given) if isinstance(given, Problem) else given.problem
    count = known.get("dimensions", 1)
    pixels = known.get("pixels") if channels is None else count / whole_number("--channels", channels)
    units = CurveUnits(
        pixels=pixels and pixels / (count if per_coordinate else 1),
        channels=round(count / pixels) if pixels else 1,
        per_second=known.get("per_second", 0) * (count if per_coordinate else 1) or None,
        value_bits=known.get("value_bits"),
    )
    arguments, others, told = read_codecs(Path(codecs), options, peak, units)
    result = compare(given, peak=peak, per_coordinate=per_coordinate, **arguments)
    NOTES.info("%s", told)
    if pixels is None and count > 1 and re.search("bpp|pixel", told.partition("; used")[2], re.IGNORECASE):
        unit = "coordinate" if per_coordinate else "sample"
        NOTES.info("%s does not say what a pixel is, so each %s is taken as one. See --channels.", curve, unit)
    about = result.curve.problem
    if about.get("dimensions", 1) > 1 and not per_coordinate:
        NOTES.info("Figures are per sample of %d coordinates; see --per-coordinate.", about["dimensions"])
    if "dimensions" not in about and (per_coordinate or "distortion" not in arguments):
        NOTES.info("%s is taken to have one coordinate to a sample. If it has more, add --dimensions.", curve)
    return replace(result, other_columns=others)


def _source(reader: SourceReader) -> Problem:
    """A codec's outputs need not be whole numbers, and so those of its bound must be free."""
    if not reader.flags.given("field", "axes") and not reader.default_field():
        reader.flags = replace(reader.flags, outputs="free")
    problem = reader.read()
    assert isinstance(problem, Problem)
    return problem


def _saved_curve(path: Path, metric: str | None, dimensions: int | None) -> Curve | Estimate | MaxErrorCurve:
    if path.suffix.lower() == ".csv":
        curve = read_curve(path, metric, None if dimensions is None else whole_number("--dimensions", dimensions))
        if isinstance(curve, Curves):
            raise InputError(
                f"{path} holds the curves of many sources. Save one of them: lc.load(path)[name].save(...)."
            )
    else:
        with readable(path):
            document = json_document(path)
        kinds: dict[str, Any] = {own._format: own for own in (Estimate, MaxErrorCurve)}
        curve = kinds.get(str(document.get("format")) if isinstance(document, dict) else "", Curve).load(path)
    for name, given in (("metric", metric), ("dimensions", dimensions)):
        if given not in (None, curve.problem.get(name)):
            raise InputError(f"{path} says that its {name} is {curve.problem.get(name)}. Leave out --{name}.")
    return curve
