"""The report on a whole model."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from largecommot.applications.models.formats import Format
from largecommot.applications.models.plan import NO_ADVICE, ModelPlan, budget_of
from largecommot.applications.models.plots import draw_model, draw_snrs
from largecommot.applications.models.tensors import CONSTANT
from largecommot.applications.models.weights import Weights
from largecommot.base.documents import array_from_json
from largecommot.base.errors import InputError
from largecommot.base.results import Result
from largecommot.base.tables import NATS_PER_BIT, nats_per
from largecommot.core.sources.dependence import Dependence

_CAVEAT = (
    "The bounds take each tensor's entries as independent draws from its histogram: a code that uses scales or "
    "correlation can beat them. SNR is that of the weights, and is not the model's accuracy."
)
# A large model has hundreds of tensors with remarks. So many are printed, and the table has the rest.
_MOST_NAMED = 5


@dataclass(frozen=True, eq=False, repr=False)
class ModelReport(Result, format="model"):
    """Each tensor's bound, share of the budget and gaps. The table has a row for each, and a last one for the total.

    Attributes
    ----------
    description : str
        The model's name.
    bits : float
        The mean budget, in bits for each entry.
    formats, names : tuple of str
        The formats and the tensors.
    figures : dict
        The table's columns of numbers, in bits and dB.
    status, reason, notes : tuple
        Each row's status, why it failed or was left out, and what may bias it.
    left_out : tuple of (str, str)
        Each tensor or file that is not used, and why.
    model_plan : ModelPlan or None
        The plan with its figures, if the formats allow one within the budget.
    """

    description: str
    bits: float
    formats: tuple[str, ...]
    names: tuple[str, ...]
    figures: dict[str, np.ndarray]
    status: tuple[str, ...]
    reason: tuple[str, ...]
    notes: tuple[tuple[str, ...], ...]
    left_out: tuple[tuple[str, str], ...] = ()
    model_plan: ModelPlan | None = None
    # The tensors, while the report is as `model_report` returned it.
    _weights = None

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_weights"}

    @property
    def plan(self) -> dict[str, str]:
        """The format of each tensor, within a mean of `bits`. It is empty if the formats allow no plan."""
        return {} if self.model_plan is None else dict(self.model_plan.plan)

    def quantised(self) -> Iterator[tuple[str, np.ndarray]]:
        """Yield each name of the plan, with the values that its format keeps, one tensor at a time.

        They have the tensor's own shape, as float32 unless it is float64. A tied weight comes once.

        Examples
        --------
        >>> import numpy as np
        >>> import largecommot as lc
        >>> weights = {"layer.weight": np.random.default_rng(0).normal(size=(64, 64))}
        >>> kept = dict(lc.model_report(weights, bits=3, formats=["int2", "int8"]).quantised())
        >>> len(np.unique(kept["layer.weight"]))
        3
        """
        weights: Weights | None = self._weights
        if weights is None:
            raise InputError("A report that was saved has no tensors. Make it again with model_report.")
        if self.model_plan is None:
            budget_of(weights, self.names, list(map(Format.named, self.formats)), self.bits)
            raise InputError("This report has no plan. See its column of reasons.")
        layouts = weights.layouts
        return (
            (name, layouts[name].restored(Format.named(own).quantised(layouts[name].table(weights(name)))))
            for name, own in self.plan.items()
        )

    @property
    def converged(self) -> bool:
        """Whether every solve met its tolerance."""
        return not self.failures()

    @property
    def _title(self) -> str:
        return f"{self.description} at {self.bits:g} bits"

    def _dependence(self, row: int) -> Dependence:
        savings = (self.figures[f"estimated_{name}_saving_bits"][row] for name in Dependence._fields)
        return Dependence(*(saving * NATS_PER_BIT for saving in savings))

    def _remark(self, row: int, unit: str) -> str:
        return "; ".join(filter(None, [self._dependence(row).message(unit), *self.notes[row]]))

    def _columns(self, unit: str, per_coordinate: bool) -> dict[str, Any]:
        table: dict[str, Any] = {"name": [*self.names, "total"]}
        for name, values in self.figures.items():
            if name.endswith("_bits"):
                table[name.removesuffix("bits") + unit] = values * (NATS_PER_BIT / nats_per(unit))
            else:
                table[name] = values
        reasons = [self.reason[row] or self._remark(row, unit) for row in range(len(self.names))]
        # Later releases' columns come last, so that the first release's keep their places.
        later = {name: table.pop(name) for name in list(table) if name.startswith(("entropy_", "against_", "plan_"))}
        table |= {"status": list(self.status), "reason": [*reasons, self.reason[-1]]} | later
        if "plan_bits" in self.figures:
            plan = self.plan
            table["plan_format"] = [*(plan.get(name, "") for name in self.names), ""]
        return table

    def remarks(self, unit: str = "bits") -> list[str]:
        rows = range(len(self.names))
        lines = [f"{self.names[row]} (constant): {self.reason[row]}" for row in rows if self.status[row] == CONSTANT]
        remarked = sorted((row for row in rows if self._remark(row, unit)), key=lambda row: -max(self._dependence(row)))
        lines = lines[:_MOST_NAMED] + [
            f"Warning: {self.names[row]}: {self._remark(row, unit)}." for row in remarked[:_MOST_NAMED]
        ]
        if len(remarked) > _MOST_NAMED:
            lines.append(f"Warning: {len(remarked) - _MOST_NAMED} more tensors have remarks, in the reason column.")
        lines += self.notes[-1]
        if self.model_plan is not None and "plan_bits" in self.figures:
            lines += self.model_plan.remarks(unit)
        elif "bound_weighted_snr_db" not in self.figures:
            lines.append(NO_ADVICE)
        return [*lines, _CAVEAT]

    def _draw(self, ax: Any, unit: str, per_coordinate: bool) -> None:
        draw_snrs(ax, self.table(unit), self.bits * NATS_PER_BIT / nats_per(unit), unit)

    def _draw_figure(self, figure: Any, unit: str, per_coordinate: bool) -> None:
        rate = self.bits * NATS_PER_BIT / nats_per(unit)
        draw_model(figure, table=self.table(unit), formats=self.formats, rate=rate, unit=unit, title=self.description)

    @classmethod
    def _from_content(cls, content: Any) -> Self:
        figures = {name: array_from_json(values) for name, values in content["figures"].items()}
        return replace(super()._from_content(content), figures=figures)
