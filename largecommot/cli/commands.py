"""The commands and their flags. Each returns its exit status."""

import math
from pathlib import Path
from typing import Annotated, Any

import typer

from largecommot.base.display import Display, note
from largecommot.base.errors import InputError
from largecommot.base.storage import atomic_write
from largecommot.base.tables import csv_text, nats_per
from largecommot.cli import doctor as diagnosis
from largecommot.cli import flags as f
from largecommot.cli.output import Output, print_table
from largecommot.cli.problem_flags import ProblemFlags, solver_options
from largecommot.cli.running import check_placement, run_sweep, uninterrupted
from largecommot.curves import comparison
from largecommot.curves.curve import Curve, describe_problem
from largecommot.curves.plots import save_plot
from largecommot.curves.point import Point, Request
from largecommot.files.dialect import TextOptions
from largecommot.files.exports import SOLUTION_SUFFIXES, save_solution
from largecommot.files.inputs import read_codecs, read_curve
from largecommot.problems.problem import Problem
from largecommot.solvers.options import Options
from largecommot.solvers.solution import Progress, Solution
from largecommot.solvers.solve import explain_miss, solve_target
from largecommot.version import __version__

MISSED_TOLERANCE = 3

app = typer.Typer(add_completion=False, pretty_exceptions_enable=False)


@app.callback(invoke_without_command=True)
def root(
    context: typer.Context, version: Annotated[bool, typer.Option("--version", help="Show the version.")] = False
) -> None:
    """Rate-distortion functions with true lower and upper bounds."""
    if version or context.invoked_subcommand is None:
        print(f"largecommot {__version__}" if version else context.get_help())
        raise typer.Exit


@app.command()
def curve(
    source: f.Source,
    cells: f.Cells = None,
    bounds: f.Bounds = None,
    metric: f.Metric = None,
    max_error: f.MaxError = None,
    matrix: f.Matrix = None,
    rewards: f.Rewards = False,
    points: Annotated[
        int | None, f.flag(f.TARGETS, "How many distortions to spread over the range. Default: 25.")
    ] = None,
    limits: Annotated[
        tuple[float, float] | None, f.flag(f.TARGETS, "The range of distortions.", "--range", metavar="LOW HIGH")
    ] = None,
    distortions: Annotated[str | None, f.flag(f.TARGETS, "Distortions, with commas between.")] = None,
    rates: Annotated[str | None, f.flag(f.TARGETS, "Rates, with commas between.")] = None,
    slopes: Annotated[str | None, f.flag(f.TARGETS, "Slopes -dR/dD, with commas between.")] = None,
    accuracy: Annotated[float | None, f.flag(f.TARGETS, "Add points until the whole band is this narrow.")] = None,
    key: f.Key = None,
    matrix_key: f.MatrixKey = None,
    columns: f.Table = None,
    weights_column: f.WeightsColumn = None,
    flatten: f.Flatten = False,
    delimiter: f.Delimiter = None,
    decimal: f.Decimal = None,
    header: f.Header = None,
    skip_rows: f.SkipRows = 0,
    method: f.Method = "auto",
    tol: f.Tol = None,
    max_iter: f.MaxIter = None,
    device: f.Device = "auto",
    workers: f.Workers = None,
    scheduler: f.Scheduler = None,
    dashboard: f.Dashboard = None,
    checkpoint: f.Checkpoint = None,
    unit: f.Unit = "bits",
    per_coordinate: f.PerCoordinate = False,
    out: Annotated[Path | None, f.flag(f.OUTPUT, "Write the curve to a .csv or .json file.")] = None,
    plot: f.Plot = None,
    quiet: f.Quiet = False,
) -> int:
    """Compute many points of R(D)."""
    flags = dict(locals())
    output, scale = Output(unit, per_coordinate, out, plot, quiet), nats_per(unit)
    output.check((".csv", ".json"), source, matrix)
    check_placement(flags)
    arguments: dict[str, Any] = solver_options(flags) | {
        "distortions": f.number_list("--distortions", distortions),
        "rates": f.number_list("--rates", rates, scale),
        "slopes": f.number_list("--slopes", slopes, scale),
        "accuracy": None if accuracy is None else accuracy * scale,
    }
    problem = ProblemFlags.among(flags).build(output.tell)
    result = run_sweep(problem, flags, output, points=points, distortion_range=limits, **arguments)
    return 0 if result.converged else MISSED_TOLERANCE


@app.command()
def solve(
    source: f.Source,
    cells: f.Cells = None,
    bounds: f.Bounds = None,
    metric: f.Metric = None,
    max_error: f.MaxError = None,
    matrix: f.Matrix = None,
    rewards: f.Rewards = False,
    distortion: Annotated[float | None, f.flag(f.TARGETS, "The mean distortion.")] = None,
    rate: Annotated[float | None, f.flag(f.TARGETS, "The rate.")] = None,
    slope: Annotated[
        float | None, f.flag(f.TARGETS, "The slope -dR/dD. At 0: the least rate under --max-error.")
    ] = None,
    key: f.Key = None,
    matrix_key: f.MatrixKey = None,
    columns: f.Table = None,
    weights_column: f.WeightsColumn = None,
    flatten: f.Flatten = False,
    delimiter: f.Delimiter = None,
    decimal: f.Decimal = None,
    header: f.Header = None,
    skip_rows: f.SkipRows = 0,
    method: f.Method = "auto",
    tol: f.Tol = None,
    max_iter: f.MaxIter = None,
    device: f.Device = "auto",
    workers: f.Workers = None,
    scheduler: f.Scheduler = None,
    dashboard: f.Dashboard = None,
    checkpoint: f.Checkpoint = None,
    unit: f.Unit = "bits",
    per_coordinate: f.PerCoordinate = False,
    out: Annotated[
        Path | None, f.flag(f.OUTPUT, "Write the row (.csv), or also the marginal and channel (.npz, .mat, .json).")
    ] = None,
    plot: f.Plot = None,
    quiet: f.Quiet = False,
) -> int:
    """Compute one point of R(D), and the channel that achieves it."""
    flags = dict(locals())
    output, scale = Output(unit, per_coordinate, out, plot, quiet), nats_per(unit)
    output.check(SOLUTION_SUFFIXES, source, matrix)
    check_placement(flags)
    options = solver_options(flags)
    targets = (("distortion", distortion, 1.0), ("rate", rate, scale), ("slope", slope, scale))
    requests = [Request(kind, value * factor) for kind, value, factor in targets if value is not None]
    if not requests and max_error is not None:
        requests = [Request("slope", 0.0)]
    if len(requests) != 1:
        raise InputError("Give exactly one of --distortion, --rate and --slope.")
    vectors = out is not None and out.suffix.lower() != ".csv"
    if vectors and checkpoint is not None:
        raise InputError("A checkpoint keeps no marginal or channel. Leave out --checkpoint, or write a .csv file.")
    problem = ProblemFlags.among(flags).build(output.tell)
    solution: Solution | None
    if workers is None and scheduler is None and checkpoint is None:
        solution, result = _solve_here(problem, requests[0], options, output)
        output.deliver(result, save=not vectors)
    else:
        options[f"{requests[0].kind}s"] = [requests[0].value]
        result = run_sweep(problem, flags, output, save=not vectors, keep_solutions=vectors, **options)
        solution = result.solutions[0] if result.solutions else None
    if vectors and out is not None and solution is not None:
        if omitted := save_solution(out, solution, result):
            note(omitted)
        output.tell(f"Wrote {out}.")
    return 0 if result.converged else MISSED_TOLERANCE


def _solve_here(problem: Problem, request: Request, options: dict[str, Any], output: Output) -> tuple[Solution, Curve]:
    scale = nats_per(output.unit)
    with Display(not output.quiet) as display:

        def show(progress: Progress) -> None:
            gap = f", gap {progress.gap / scale:.1e} {output.unit}" * math.isfinite(progress.gap)
            display.show(f"iteration {progress.iteration}{gap}")

        solution = solve_target(problem, *request, Options(**options, callback=None if output.quiet else show))
    point = Point.solved(request, solution, "" if solution.converged else explain_miss(solution, output.unit, scale))
    return solution, Curve([point], describe_problem(problem), options, solution.cautions)


@app.command()
def compare(
    curve: Annotated[Path, typer.Argument(help="A curve, from `largecommot curve --out`.", show_default=False)],
    codec: Annotated[Path, typer.Argument(help="Rows of name, rate_bits, and distortion or psnr.", show_default=False)],
    peak: Annotated[float | None, f.flag(f.FILES, "The peak value behind a psnr column, such as 255.")] = None,
    delimiter: f.Delimiter = None,
    decimal: f.Decimal = None,
    skip_rows: f.SkipRows = 0,
    unit: f.Unit = "bits",
    per_coordinate: Annotated[
        bool, f.flag(f.OUTPUT, "The codecs' figures are per coordinate, not per sample.", "--per-coordinate")
    ] = False,
    out: Annotated[Path | None, f.flag(f.OUTPUT, "Write the table to a .csv file.")] = None,
    plot: f.Plot = None,
    quiet: f.Quiet = False,
) -> int:
    """Say how far codecs are from a curve, in bits and in dB."""
    output = Output(unit, per_coordinate, out, plot, quiet)
    output.check((".csv",), curve, codec)
    bound = read_curve(curve)
    arguments, others, report = read_codecs(codec, TextOptions(delimiter, decimal, None, skip_rows), peak)
    result = comparison.compare(bound, peak=peak, per_coordinate=per_coordinate, **arguments)
    output.tell(report)
    if bound.problem.get("dimensions", 1) > 1 and not per_coordinate:
        output.tell(f"Figures are per sample of {bound.problem['dimensions']} coordinates; see --per-coordinate.")
    table = result.table(unit)
    table |= {name: cells for name, cells in others.items() if name not in table}
    with uninterrupted():
        print_table(table)
        if out is not None:
            with atomic_write(out) as stream:
                stream.write(csv_text(table).encode())
        if plot is not None:
            save_plot(plot, lambda ax: result.plot(ax, unit=unit))
    return 0


@app.command()
def doctor() -> int:
    """Show versions, threads, memory and GPUs, and what --device auto will use."""
    for line in diagnosis.report():
        print(line, flush=True)
    return 0
