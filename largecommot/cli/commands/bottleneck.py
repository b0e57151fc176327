"""`largecommot bottleneck`."""

from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Annotated

import typer

import largecommot as lc
from largecommot.cli.flags import FILES, OUTPUT, TARGETS, Key, Pairs, flag, number_list
from largecommot.cli.output import Output
from largecommot.cli.placement import Placement
from largecommot.cli.problem_flags import FileFlags
from largecommot.cli.solver_flags import ToleranceFlags

_SOURCE = "A joint table with a row for each x, or two columns of paired labels."


def bottleneck(
    joint: Annotated[Path, typer.Argument(help=_SOURCE, show_default=False)],
    *,
    points: Annotated[int | None, flag(TARGETS, "How many relevances to spread up to I(X;Y). Default: 20.")] = None,
    relevances: Annotated[str | None, flag(TARGETS, "Values of I(T;Y), with commas between.")] = None,
    rates: Annotated[str | None, flag(TARGETS, "Values of I(X;T), with commas between.")] = None,
    slopes: Annotated[str | None, flag(TARGETS, "Values of beta, with commas between.")] = None,
    pairs: Pairs = None,
    key: Key = None,
    columns: Annotated[
        str | None, flag(FILES, "The columns of paired labels, as X,Y: names, or numbers from 0.")
    ] = None,
    weights_column: Annotated[str | None, flag(FILES, "The column that counts each pair.")] = None,
    text: FileFlags,
    solver: ToleranceFlags,
    placement: Placement,
    out: Annotated[Path | None, flag(OUTPUT, "Write the table (.csv), or also encoders and decoders (.json).")] = None,
    encoders: Annotated[Path | None, flag(OUTPUT, "Write each point's p(t|x), by label, to a .csv file.")] = None,
    output: Output,
) -> int:
    """Compute the information bottleneck: the best summaries of X for predicting Y."""
    output.check(lc.BottleneckCurve, out, joint)
    if encoders is not None and encoders.suffix.lower() != ".csv":
        raise lc.InputError(f"Cannot tell which format to write to {encoders}. End its name in .csv.")
    output.check(lc.BottleneckCurve, encoders, joint)
    if out is not None and encoders is not None and out.resolve() == encoders.resolve():
        raise lc.InputError(f"--out and --encoders both name {out}. Choose another name for one.")
    call = partial(
        lc.bottleneck_curve,
        lc.read_joint(joint, pairs=pairs, key=key, columns=columns, weights_column=weights_column, **asdict(text)),
        relevances=number_list("--relevances", relevances, output.scale),
        rates=number_list("--rates", rates, output.scale),
        slopes=number_list("--slopes", slopes),
        points=points,
        name=joint.name,
        **solver.options(output.scale),
    )

    def deliver(result: lc.BottleneckCurve, whole: bool) -> int:
        return output.publish(result, out, writers={encoders: partial(result.save_encoders, unit=output.unit)})

    return output.run(call, placement, out, deliver=deliver)
