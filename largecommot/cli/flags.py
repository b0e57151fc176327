"""The flags that several commands share."""

from pathlib import Path
from typing import Annotated, Any

import typer

from largecommot.base.errors import InputError

PROBLEM, FILES, TARGETS, SOLVER, WHERE, OUTPUT = "Problem", "Files", "Targets", "Solver", "Where it runs", "Output"


def flag(panel: str, text: str, *names: str, metavar: str | None = None) -> Any:
    return typer.Option(*names, help=text, rich_help_panel=panel, metavar=metavar, show_default=False)


Source = Annotated[
    str,
    typer.Argument(
        help="A file of samples, or a scipy.stats name such as gaussian or t:df=3. With --matrix, a file of weights.",
        show_default=False,
    ),
]
Cells = Annotated[int | None, flag(PROBLEM, "Cells per axis.")]
Bounds = Annotated[tuple[float, float] | None, flag(PROBLEM, "The range that the cells cover.", metavar="LOW HIGH")]
Metric = Annotated[str | None, flag(PROBLEM, "squared (default), absolute or hamming.")]
MaxError = Annotated[float | None, flag(PROBLEM, "Forbid errors larger than this in any coordinate.")]
Matrix = Annotated[Path | None, flag(PROBLEM, "A file of distortions: a row per letter, a column per output.")]
Rewards = Annotated[bool, flag(PROBLEM, "The matrix holds rewards. Distortion is minus the reward.", "--rewards")]
Key = Annotated[str | None, flag(FILES, "The array to use, in a file that holds several.")]
MatrixKey = Annotated[str | None, flag(FILES, "The same, for --matrix.")]
Table = Annotated[str | None, flag(FILES, "Table to use: names, or numbers from 0, with commas between.")]
WeightsColumn = Annotated[str | None, flag(FILES, "The column of counts or probabilities.")]
Flatten = Annotated[bool, flag(FILES, "Take every entry of the array as one sample.", "--flatten")]
Delimiter = Annotated[str | None, flag(FILES, "For ambiguous text: comma, semicolon, tab or space.")]
Decimal = Annotated[str | None, flag(FILES, "For ambiguous text: point or comma.")]
Header = Annotated[bool | None, flag(FILES, "For ambiguous text: is the first row a header?", "--header/--no-header")]
SkipRows = Annotated[int, flag(FILES, "Lines to ignore at the top of a text file.")]
Method = Annotated[str, flag(SOLVER, "auto (default), newton, accelerated, sinkhorn or blahut-arimoto.")]
Tol = Annotated[float | None, flag(SOLVER, "Largest gap between the bounds, in --unit. Default: 1e-6 or 1e-4 nats.")]
MaxIter = Annotated[int | None, flag(SOLVER, "Most iterations per point.")]
Device = Annotated[str, flag(SOLVER, "auto (default), cpu, cuda or cuda:N.")]
Workers = Annotated[str | None, flag(WHERE, "Start a local Dask cluster of N workers.", metavar="N|auto")]
Scheduler = Annotated[str | None, flag(WHERE, "Use a running Dask cluster.", metavar="ADDRESS_OR_FILE")]
Dashboard = Annotated[str | None, flag(WHERE, "Where --workers serves it. Default: 127.0.0.1:8787.", metavar="ADDRESS")]
Checkpoint = Annotated[Path | None, flag(WHERE, "Keep each finished point here, and resume from it.", metavar="DIR")]
Unit = Annotated[str, flag(OUTPUT, "bits (default) or nats, for every rate, slope and tolerance.")]
PerCoordinate = Annotated[
    bool, flag(OUTPUT, "Divide the rates and distortions written by the number of coordinates.", "--per-coordinate")
]
Plot = Annotated[Path | None, flag(OUTPUT, "Draw to a .png, .svg or .pdf file.")]
Quiet = Annotated[bool, flag(OUTPUT, "No progress or notes. Errors still show.", "--quiet")]


def number_list(name: str, text: str | None, scale: float = 1.0) -> list[float] | None:
    if text is None:
        return None
    try:
        return [float(item) * scale for item in text.strip(", ").split(",")]
    except ValueError:
        raise InputError(f"{name} is {text!r}. Give numbers with commas between them, such as 0.5,1,2.") from None
