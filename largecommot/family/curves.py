"""The results of the family's sweeps."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from largecommot.base.bounds import BEST_FOUND, CONVERGED, check_stored_bounds
from largecommot.base.documents import from_json, labels_from_json
from largecommot.base.figures import label_axes, mark_misses
from largecommot.base.results import Result
from largecommot.base.storage import PathLike, checked_suffix, write_text
from largecommot.base.tables import csv_text, in_unit, nats_per, outcome_columns
from largecommot.family.plots import draw_inputs, draw_perception, draw_plane
from largecommot.geometry.naming import metric_named
from largecommot.problems.cautions import Caution, caution_lines, cautions_from_json
from largecommot.problems.problem import description_from_json

# The entries of a point that are arrays, and so no column of the table.
_VECTORS = ("input", "encoder", "decoder")
# So many input distributions can be told apart in one panel.
_MOST_INPUTS = 6
# Smaller entries of an encoder are the rounding of zero.
_LEAST_SAVED = 1e-12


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


class CapacityCurve(FamilyCurve, format="capacity"):
    """The capacity at each budget, with its best input. See `FamilyCurve`."""

    def _draw(self, ax: Any, unit: str, per_coordinate: bool) -> None:
        if len(self) == 1:
            return self._draw_inputs(ax, unit, self.problem["description"])
        table = self.table(unit)
        ax.plot(table["budget"], table[f"capacity_{unit}"], "o-", markersize=3.5, label="capacity, achieved")
        mark_misses(ax, table["budget"], table[f"capacity_{unit}"], table["status"])
        label_axes(ax, "Budget (units of the cost)", f"Capacity ({unit} per use)", self.problem["description"])

    def _draw_figure(self, figure: Any, unit: str, per_coordinate: bool) -> None:
        if len(self) == 1:
            return super()._draw_figure(figure, unit, per_coordinate)
        figure.set_size_inches(12, 4.8)
        left, right = figure.subplots(1, 2)
        self._draw(left, unit, per_coordinate)
        self._draw_inputs(right, unit, "The best input")

    def _draw_inputs(self, ax: Any, unit: str, title: str) -> None:
        solved = [point for point in self.points if "input" in point]
        inputs = {}
        for place in np.unique(np.linspace(0, len(solved) - 1, min(len(solved), _MOST_INPUTS)).round().astype(int)):
            point = solved[place]
            name = f"budget {point['budget']:.4g}" if "budget" in point else "best input"
            inputs[f"{name}: {point['lower_nats'] / nats_per(unit):.4f} {unit}"] = point["input"]
        draw_inputs(ax, inputs, self.x_labels, title)


class PerceptionCurve(FamilyCurve, format="perception"):
    """R(D, P) at each distortion and limit. See `FamilyCurve`."""

    def _draw(self, ax: Any, unit: str, per_coordinate: bool) -> None:
        across = metric_named(self.problem["metric"]).axis_label
        draw_perception(
            ax,
            table=self.table(unit),
            divergence=self.options["divergence"],
            unit=unit,
            across=across,
            title=self.problem["description"],
        )


class BottleneckCurve(FamilyCurve, format="bottleneck"):
    """Points of the information plane, with their encoders and decoders. See `FamilyCurve`."""

    def remarks(self, unit: str = "bits") -> list[str]:
        count = int((self.status == BEST_FOUND).sum())
        remark = f"{count} points are the best found, and are not proved optimal. Their lower bounds are still true."
        return super().remarks(unit) + [remark] * bool(count)

    def _draw(self, ax: Any, unit: str, per_coordinate: bool) -> None:
        information = self.problem.get("information_nats", 0) / nats_per(unit)
        draw_plane(ax, table=self.table(unit), information=information, unit=unit, title=self.problem["description"])

    def save_encoders(self, path: PathLike, *, unit: str = "bits") -> None:
        """Write each point's p(t|x) as CSV, with a row for each x and cluster that go together.

        Examples
        --------
        >>> import tempfile
        >>> import largecommot as lc
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     lc.bottleneck_curve([[9, 1], [1, 9]], points=2).save_encoders(f"{folder}/encoders.csv")
        ...     lc.read(f"{folder}/encoders.csv", columns="probability").max().round(3)
        np.float64(1.0)
        """
        checked_suffix(path, (".csv",))
        names = "point", f"relevance_{unit}", "x", "cluster", "probability"
        rows = [
            (
                number,
                point["relevance_nats"] / nats_per(unit),
                (self.x_labels or range(x + 1))[x],
                t,
                point["encoder"][x, t],
            )
            for number, point in enumerate(self.points)
            if "encoder" in point
            for x, t in np.argwhere(point["encoder"] > _LEAST_SAVED).tolist()
        ]
        write_text(path, csv_text({name: [row[place] for row in rows] for place, name in enumerate(names)}))
