"""The curves of many sources, as one result."""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import Any, Self

import numpy as np

from largecommot.base.bounds import CONVERGED, FAILED
from largecommot.base.documents import labels_from_json
from largecommot.base.figures import AS_TEXT, label_ticks, mark_misses
from largecommot.base.results import Result
from largecommot.base.tables import printable
from largecommot.core.curve import plots
from largecommot.core.curve.atoms import CurveAtoms, curve_atoms
from largecommot.core.curve.curve import Curve
from largecommot.core.curve.frame import Frame
from largecommot.core.solvers.point import point_notes
from largecommot.core.sources.grid_effect import grid_note

# So many sources are named in one remark.
_MOST_NAMED = 4
# So many curves get a colour and an entry in the legend each. More are told apart by a scale of colours.
_MOST_IN_LEGEND = 10
# These stand at the end of the table, whichever further columns only some of the sources have.
_LAST_COLUMNS = ("status", "reason")


class Curves(Result, Mapping[Any, Curve], format="curves"):
    """A mapping of the names of sources to their `Curve`, in the order in which they were given.

    Its table is a curve's, source after source, with a first column `source`. A source that failed has one row, with
    its reason. Each curve has its own cautions, and `remarks` sums them up.
    """

    def __init__(self, curves: Mapping[Any, Curve]) -> None:
        self._curves = dict(curves)

    def __getitem__(self, name: Any) -> Curve:
        return self._curves[name]

    def __iter__(self) -> Iterator[Any]:
        return iter(self._curves)

    def __len__(self) -> int:
        return len(self._curves)

    @property
    def converged(self) -> bool:
        """Whether every point of every source has a gap within the tolerance."""
        return all(curve.converged for curve in self.values())

    @property
    def atoms(self) -> CurveAtoms | None:
        """As `Curve.atoms`, with each row's source."""
        rows = [(name, point.distortion, point.atoms) for name in self for point in self[name].points if point.atoms]
        if not rows:
            return None
        names, distortions, found = zip(*rows, strict=True)
        return curve_atoms(distortions, found, self._shared_problem | {"title": self._title}, sources=names)

    @property
    def _title(self) -> str:
        done = sum(curve.converged for curve in self.values())
        fields = sum("achieved_by" in curve.problem for curve in self.values())
        return f"Curves of {len(self):,} sources, {done:,} converged" + f", {fields:,} achievable" * bool(fields)

    @property
    def _shared_problem(self) -> dict[str, Any]:
        """What the descriptions of all the sources that were solved agree on."""
        first, *others = [curve.problem for curve in self.values() if curve.problem] or [{}]
        return {key: value for key, value in first.items() if all(own.get(key) == value for own in others)}

    def _columns(self, unit: str, per_coordinate: bool) -> dict[str, Any]:
        tables = [curve.table(unit, per_coordinate) for curve in self.values()]
        names = dict.fromkeys(name for table in tables for name in table)
        columns: dict[str, Any] = {"source": [name for name, curve in self.items() for _ in curve.points]}
        for name in sorted(names, key=lambda name: name in _LAST_COLUMNS and 1 + _LAST_COLUMNS.index(name)):
            example = next(table[name] for table in tables if name in table)
            is_real = isinstance(example, np.ndarray) and example.dtype.kind == "f"
            blank = math.nan if is_real else "" if name == "reason" else None
            parts = [table.get(name, [blank] * len(table["status"])) for table in tables]
            is_array = is_real or name in _LAST_COLUMNS
            columns[name] = np.concatenate(parts) if is_array else [cell for part in parts for cell in list(part)]
        return columns

    def failures(self, unit: str = "bits") -> list[str]:
        return [f"{printable(str(name))}: {line}" for name, curve in self.items() for line in _failures(curve, unit)]

    def remarks(self, unit: str = "bits") -> list[str]:
        # Each kind of warning gets one line: the sources that have it, and the first one's own words.
        by_kind: dict[str, list[tuple[Any, str]]] = defaultdict(list)
        for name, curve in self.items():
            own = {caution.kind: caution.message(unit) for caution in reversed(curve.cautions)}
            for kind, message in own.items():
                by_kind[kind].append((name, f"Warning: {message}"))
            for line in grid_note(curve.grid_effect, unit) + point_notes(
                curve.points, curve.problem, curve.options, unit
            ):
                by_kind["".join(filter(str.isalpha, line))[:24]].append((name, line))
        return [self._summed_up(found) for found in by_kind.values()]

    def _summed_up(self, found: list[tuple[Any, str]]) -> str:
        names = [printable(str(name)) for name, _ in found[:_MOST_NAMED]]
        first = found[0][1]
        if len(found) == len(self) and all(line == first for _, line in found):
            return first
        kind, colon, words = (
            first.partition(": ") if first.startswith(("Warning: ", "Note: ")) else ("Note", ": ", first)
        )
        if len(found) == 1:
            return f"{kind}{colon}Source {names[0]}: {words}"
        listed = ", ".join(names) + ", ..." * (len(found) > _MOST_NAMED)
        return f"{kind}{colon}{len(found):,} of {len(self):,} sources ({listed}). For {names[0]}: {words}"

    def _draw(self, ax: Any, unit: str, per_coordinate: bool) -> None:
        from matplotlib import cm, colors

        drawn = {name: curve for name, curve in self.items() if (curve.status != FAILED).any()}
        frame = Frame(self._shared_problem, unit, per_coordinate)
        has_legend = len(drawn) <= _MOST_IN_LEGEND
        scale = cm.ScalarMappable(colors.Normalize(-0.5, len(drawn) - 0.5), "viridis")
        lines = []
        missed = []
        for number, curve in enumerate(drawn.values()):
            own = (
                frame
                if frame.is_of_media
                else Frame({"dimensions": curve.problem.get("dimensions", 1)}, unit, per_coordinate)
            )
            at = np.union1d(plots.places_across(curve.band, 100), curve.band.distortion)
            lower = curve.band.lower_at(at)
            upper = curve.band.upper_at(at)
            colour = f"C{number}" if has_legend else scale.cmap((number + 0.5) / len(drawn))
            lines += ax.plot(*own.placed(at, upper), color=colour, linewidth=1.3 if has_legend else 0.8)
            if "achieved_by" not in curve.problem:
                own.fill(ax, at, lower, upper, color=colour, alpha=0.25, linewidth=0)
            is_open = curve.status != CONVERGED
            missed.append((*own.placed(curve.distortion[is_open], curve.rate[is_open]), curve.status[is_open]))
        if missed:
            mark_misses(ax, *map(np.concatenate, zip(*missed, strict=True)))
        ends = np.array([curve.band.distortion[[0, -1]] for curve in drawn.values()]).reshape(-1, 2)
        what = (
            "Achievable rates"
            if any("achieved_by" in curve.problem for curve in drawn.values())
            else "R(D), with its certified band,"
        )
        frame.label(ax, f"{what} of {len(drawn):,} sources", bool(len(ends) and 0 < 50 * ends.min() < ends.max()))
        if has_legend and drawn:
            # Matplotlib would skip a name that starts with an underscore.
            for text, name in zip(ax.legend(lines, ["x"] * len(lines), fontsize=8).get_texts(), drawn, strict=True):
                text.set(text=printable(str(name))[:40], **AS_TEXT)
        elif drawn:
            bar = ax.figure.colorbar(scale, cax=ax.inset_axes([1.015, 0, 0.025, 1]), label="Source")
            label_ticks(bar.ax.yaxis, list(drawn), most=16)

    def _content(self) -> dict[str, Any]:
        return {"names": list(self), "curves": [curve._content() for curve in self.values()]}

    @classmethod
    def _from_content(cls, content: Any) -> Self:
        curves = map(Curve._from_content, content["curves"])
        return cls(dict(zip(labels_from_json(content["names"]), curves, strict=True)))


def _failures(curve: Curve, unit: str) -> list[str]:
    return curve.failures(unit) if curve.problem else list(map(str, curve.reason))
