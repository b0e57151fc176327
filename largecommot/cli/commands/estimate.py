"""`largecommot estimate`."""

from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer

import largecommot as lc
from largecommot.cli.flags import (
    FILES,
    OUTPUT,
    SOLVER,
    TARGETS,
    Block,
    Columns,
    Device,
    Flatten,
    Key,
    chosen_by,
    file_name,
    flag,
    number_list,
)
from largecommot.cli.output import Output
from largecommot.cli.placement import Placement
from largecommot.cli.problem_flags import FileFlags

_SOURCE = "A file with a sample in each row, a picture, a folder of pictures or a sound."


def estimate(
    source: Annotated[Path, typer.Argument(help=_SOURCE, show_default=False)],
    *,
    test: Annotated[Path | None, flag(FILES, "Separate samples to test on. Default: a fifth is set aside.")] = None,
    block: Block = None,
    key: Key = None,
    test_key: Annotated[str | None, flag(FILES, "The same, for --test. Default: --key.")] = None,
    columns: Columns = None,
    flatten: Flatten = False,
    text: FileFlags,
    points: Annotated[int | None, flag(TARGETS, "How many distortions to spread over the range. Default: 12.")] = None,
    distortions: Annotated[str | None, flag(TARGETS, "Distortions, with commas between.")] = None,
    rates: Annotated[str | None, flag(TARGETS, "Rates, with commas between.")] = None,
    components: Annotated[int | None, flag(SOLVER, "The size of the mixture. Default: chosen by validation.")] = None,
    seed: Annotated[int, flag(SOLVER, "The same seed gives the same answer. Default: 0.")] = 0,
    device: Device = "auto",
    placement: Placement,
    out: Annotated[Path | None, flag(OUTPUT, "Write the estimate to a .csv or .json file.")] = None,
    per_coordinate: Annotated[
        bool, flag(OUTPUT, "Targets, and the rates and distortions written, are per coordinate.", "--per-coordinate")
    ] = False,
    output: Output,
) -> int:
    """Estimate an achievable rate for samples of many dimensions, such as patches and embeddings."""
    output.check(lc.Estimate, out, source, test)
    reading: dict[str, Any] = {"block": block, "columns": columns, "flatten": flatten} | asdict(text)
    blocks = lc.read_blocks(source, key=key, **reading)
    samples, groups = blocks
    with chosen_by("--test-key"):
        test_samples, test_groups = (
            (None, None) if test is None else lc.read_blocks(test, key=test_key or key, **reading)
        )
    count = samples.shape[1] if per_coordinate else 1
    call = partial(
        lc.estimate,
        samples,
        groups=groups,
        pixels=blocks.pixels,
        peak=blocks.peak,
        per_second=blocks.per_second,
        test=test_samples,
        test_groups=test_groups,
        distortions=number_list("--distortions", distortions, count),
        rates=number_list("--rates", rates, count * output.scale),
        points=points,
        components=components,
        seed=seed,
        device=device,
        name=file_name(source, key),
        strict=False,
    )
    return output.run(call, placement, out, per_coordinate=per_coordinate)
