"""The flags that say which question a source asks, and which of them go together."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from largecommot.base.errors import InputError
from largecommot.base.storage import PathLike
from largecommot.core.distortions.naming import MetricLike
from largecommot.core.sources.blocks import Block
from largecommot.io.reading import Columns

GRID = ("cells", "bounds", "max_error")
MEASURES = ("metric", "metric_matrix", "outputs")
# Each of these has a meaning only for independent samples, or for no samples at all.
NOT_OF_A_FIELD = (
    *("independent", "grid", "continuous", "block", "flatten", "weights_column"),
    *("observation", "side_information", "pairs"),
)


@dataclass(frozen=True, kw_only=True)
class SourceFlags:
    """The keywords of `read_problem`, apart from those for text and for where the reading runs."""

    cells: int | None = None
    bounds: tuple[float, float] | None = None
    metric: MetricLike | None = None
    metric_matrix: PathLike | None = None
    max_error: float | None = None
    outputs: str | None = None
    matrix: PathLike | None = None
    rewards: bool = False
    key: str | None = None
    matrix_key: str | None = None
    columns: Columns = None
    weights_column: str | None = None
    flatten: bool = False
    block: Block | str | None = None
    continuous: bool = False
    grid: bool = False
    independent: bool = False
    limits: Sequence[tuple[PathLike, float]] | None = None
    observation: bool = False
    side_information: str | None = None
    pairs: bool | None = None
    field: bool = False
    axes: Any = None
    markov: bool = False

    def given(self, *names: str) -> list[str]:
        """Return those of these flags that were given."""
        return [name for name in names if getattr(self, name) is not None and getattr(self, name) is not False]

    def refuse(self, reason: str, *names: str) -> None:
        for name in self.given(*names):
            raise InputError(f"--{name.replace('_', '-')} has no meaning {reason}. Leave it out.")

    def names_metric(self, name: str) -> bool:
        """Say whether the metric is this one, or was left out."""
        return self.metric_matrix is None and (not self.metric or str(self.metric).lower() == name)
