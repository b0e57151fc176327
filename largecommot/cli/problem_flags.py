"""The flags that name a source and say how to read it, and the problem that they make."""

from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Annotated, Any

import typer

import largecommot as lc
from largecommot.cli.flags import (
    FILES,
    PROBLEM,
    TARGETS,
    Axes,
    Block,
    Columns,
    Field,
    Flatten,
    Grid,
    Independent,
    Key,
    Pairs,
    flag,
    limit_pair,
    repeated_pair,
)
from largecommot.cli.output import Output
from largecommot.cli.placement import Placement
from largecommot.terminal import heartbeat


@dataclass(frozen=True)
class FileFlags:
    delimiter: Annotated[str | None, flag(FILES, "For ambiguous text: comma, semicolon, tab or space.")] = None
    decimal: Annotated[str | None, flag(FILES, "For ambiguous text: point or comma.")] = None
    header: Annotated[
        bool | None, flag(FILES, "For ambiguous text: is the first row a header?", "--header/--no-header")
    ] = None
    skip_rows: Annotated[int, flag(FILES, "Lines to ignore at the top of a text file.")] = 0
    row_labels: Annotated[
        bool | None,
        flag(FILES, "For an ambiguous table: does the first column label the rows?", "--row-labels/--no-row-labels"),
    ] = None
    hash_labels: Annotated[
        bool | None,
        flag(FILES, "For ambiguous text: do labels start with #, or only comments?", "--hash-labels/--hash-comments"),
    ] = None
    skip_missing: Annotated[
        bool,
        flag(FILES, "Leave out samples with NaN, and count them. Declared fill values always are.", "--skip-missing"),
    ] = False
    dtype: Annotated[str | None, flag(FILES, "For raw numbers with no header: their type, such as float32.")] = None
    shape: Annotated[str | None, flag(FILES, "For raw numbers: their lengths, slowest first, such as 100,500,500.")] = (
        None
    )


_SOURCE = "A file of samples, or a scipy.stats name such as gaussian or t:df=3. With --matrix, a file of weights."
_METRIC = (
    "squared (default), absolute, hamming, euclidean, itakura-saito, power:p=1.5, huber:delta=0.5 or cosine:period=360."
)
_OUTPUTS = (
    "letters (default): whole numbers stay whole. free: a fine grid between them too. grid: every whole-number cell "
    "between the extremes, such as all colours."
)


@dataclass(frozen=True)
class ProblemFlags:
    source: Annotated[str, typer.Argument(help=_SOURCE, show_default=False)]
    cells: Annotated[int | None, flag(PROBLEM, "Cells per axis.")] = None
    bounds: Annotated[
        tuple[float, float] | None, flag(PROBLEM, "The range that the cells cover.", metavar="LOW HIGH")
    ] = None
    metric: Annotated[str | None, flag(PROBLEM, _METRIC)] = None
    metric_matrix: Annotated[Path | None, flag(PROBLEM, "A file with the matrix W of the distortion e'We.")] = None
    max_error: Annotated[float | None, flag(PROBLEM, "Forbid errors larger than this in any coordinate or value.")] = (
        None
    )
    outputs: Annotated[str | None, flag(PROBLEM, _OUTPUTS)] = None
    matrix: Annotated[Path | None, flag(PROBLEM, "A file of distortions: a row per letter, a column per output.")] = (
        None
    )
    rewards: Annotated[
        bool, flag(PROBLEM, "The matrix holds rewards. Distortion is minus the reward.", "--rewards")
    ] = False
    key: Key = None
    matrix_key: Annotated[str | None, flag(FILES, "The same, for --matrix.")] = None
    columns: Columns = None
    weights_column: Annotated[str | None, flag(FILES, "The column of counts or probabilities.")] = None
    flatten: Flatten = False
    block: Block = None
    grid: Grid = False
    independent: Independent = False

    def _keywords(self) -> dict[str, Any]:
        return asdict(self)

    def read(self, text: FileFlags, placement: Placement, output: Output, device: str = "cpu") -> "lc.Problem":
        return self.read_with(lc.read_problem, text, placement, output, device)

    def read_with(
        self, reader: Callable[..., Any], text: FileFlags, placement: Placement, output: Output, device: str
    ) -> Any:
        with heartbeat(lambda: "" if output.quiet else "reading the source and setting up"):
            where = placement.for_reading(output.progress)
            return reader(**self._keywords(), **asdict(text), **where, device=device)

    def read_grid(self, text: FileFlags, placement: Placement, output: Output, device: str) -> "lc.Problem":
        """For what needs independent values on one fixed grid."""
        return replace(self, independent=True).read(text, placement, output, device).on_grid()


_MORE = "Further files or names. Each is a source of its own."
_EACH = "Make a source of every column or channel, or of every array or sheet."


@dataclass(frozen=True)
class ManyFlags:
    more: Annotated[list[str] | None, typer.Argument(help=_MORE, show_default=False, metavar="[MORE]...")] = None
    each: Annotated[str | None, flag(FILES, _EACH, metavar="column|key")] = None

    @property
    def given(self) -> bool:
        return bool(self.more) or self.each is not None

    def reader(self, source: str, **flags: Any) -> Mapping[str, "lc.Problem"]:
        return lc.read_problems([source, *(self.more or ())], each=self.each and self.each.lower(), **flags)


_CONTINUOUS = "Bound the source itself, with any real outputs, also for whole numbers, planes and data in chunks."
_LIMIT = "Also keep the mean of this metric, or of the matrix in this file, at most VALUE. It may repeat."
_OBSERVED = "The source is a joint table of (hidden, observed), and the encoder sees only what is observed."
_MARKOV = "The source is a Markov chain's matrix of transitions. Without --matrix the distortion is Hamming's."
_SIDE = "The source is a joint table of (source, side). The side is known to 'both' ends, or to the 'decoder' alone."


@dataclass(frozen=True)
class QuestionFlags(ProblemFlags):
    continuous: Annotated[bool, flag(PROBLEM, _CONTINUOUS, "--continuous")] = False
    limits: Annotated[list[str] | None, repeated_pair(TARGETS, _LIMIT, "--limit", "METRIC_OR_FILE VALUE")] = None
    observation: Annotated[bool, flag(PROBLEM, _OBSERVED, "--observation")] = False
    side_information: Annotated[str | None, flag(PROBLEM, _SIDE, metavar="both|decoder")] = None
    pairs: Pairs = None
    field: Field = False
    axes: Axes = None
    markov: Annotated[bool, flag(PROBLEM, _MARKOV, "--markov")] = False

    @property
    def files(self) -> list[str | Path | None]:
        """What may be an input file."""
        return [self.source, self.matrix, self.metric_matrix, *(limit_pair(limit)[0] for limit in self.limits or ())]

    def _keywords(self) -> dict[str, Any]:
        return asdict(self) | {"limits": list(map(limit_pair, self.limits or ()))}
