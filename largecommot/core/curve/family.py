"""Many points of a relative of R(D), as a table with a few vectors."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from largecommot.base.bounds import CONVERGED, check_stored_bounds
from largecommot.base.documents import from_json, labels_from_json
from largecommot.base.results import Result
from largecommot.base.tables import in_unit, outcome_columns
from largecommot.core.sources.cautions import Caution, caution_lines, cautions_from_json
from largecommot.core.sources.problem import description_from_json

# The entries of a point that are arrays, and so no column of the table.
_VECTORS = ("input", "encoder", "decoder")


@dataclass(frozen=True, eq=False, repr=False)
class FamilyCurve(Result):
    """Many points of a relative of R(D). The table has the command's columns.

    Attributes
    ----------
    points : tuple of dict
        Each point's row of the table, in nats, and its vectors: `input`, or `encoder` and `decoder`. A point that
        failed has no vectors, and the bounds 0 and inf.
    problem, options : dict
        What was solved, and how.
    x_labels, y_labels : tuple or None
        The caller's labels for the rows and the columns of the channel or the joint table.
    cautions : list of Caution
        Where the discrete problem may not stand for its source.
    """

    points: tuple[dict[str, Any], ...]
    problem: dict[str, Any]
    options: dict[str, Any]
    x_labels: tuple[Any, ...] | None = None
    y_labels: tuple[Any, ...] | None = None
    cautions: Sequence[Caution] = ()

    def __len__(self) -> int:
        return len(self.points)

    def _column(self, name: str) -> np.ndarray:
        return np.array([point.get(name, "") for point in self.points])

    @property
    def lower(self) -> np.ndarray:
        """Each point's lower bound, in nats."""
        return self._column("lower_nats")

    @property
    def upper(self) -> np.ndarray:
        """Each point's upper bound, in nats."""
        return self._column("upper_nats")

    @property
    def status(self) -> np.ndarray:
        """Each point's status."""
        return self._column("status")

    @property
    def converged(self) -> bool:
        """Whether every point's gap is within the tolerance."""
        return bool((self.status == CONVERGED).all())

    @property
    def _title(self) -> str:
        return f"{self._format.capitalize()} of {self.problem.get('description')}"

    def _columns(self, unit: str, per_coordinate: bool) -> dict[str, Any]:
        table: dict[str, Any] = {}
        for name in (name for name in self.points[0] if name not in (*_VECTORS, "status", "reason")):
            plain = name.removesuffix("_nats")
            table |= {name: self._column(name)} if plain == name else in_unit(unit, 1, **{plain: self._column(name)})
        return table | outcome_columns(self.status, self._column("reason"))

    def remarks(self, unit: str = "bits") -> list[str]:
        return caution_lines(self.cautions, unit)

    def _content(self) -> dict[str, Any]:
        return vars(self) | {"cautions": [caution._asdict() for caution in self.cautions]}

    @classmethod
    def _from_content(cls, content: Any) -> Self:
        def restored(name: str, value: Any) -> Any:
            if name in _VECTORS:
                return np.array(value, dtype=float)
            return (
                str(value) if name in ("status", "reason") else int(value) if name == "clusters" else from_json(value)
            )

        curve = cls(
            points=tuple({name: restored(name, value) for name, value in row.items()} for row in content["points"]),
            problem=description_from_json(content["problem"]),
            options=dict(content["options"]),
            x_labels=labels_from_json(content.get("x_labels")),
            y_labels=labels_from_json(content.get("y_labels")),
            cautions=cautions_from_json(content.get("cautions", ())),
        )
        check_stored_bounds(curve.lower, curve.upper, curve.status)
        # This raises if a column is missing.
        curve.table()
        return curve
