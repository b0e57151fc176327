"""A plan: one format for each tensor of a model, within a mean number of bits."""

import math
import re
import shlex
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from largecommot.applications.models.formats import GGUF_TYPES, Format
from largecommot.applications.models.names import gguf_names
from largecommot.applications.models.weights import Weights
from largecommot.base.errors import InputError
from largecommot.base.figures import label_axes, label_ticks
from largecommot.base.results import Result
from largecommot.base.tables import NATS_PER_BIT, in_unit, nats_per

NO_ADVICE = (
    "Without importance every error counts alike, so neither a plan nor allocated_bits is advice about accuracy: "
    "following them can make the model worse. See measure_importance."
)


@dataclass(frozen=True, eq=False, repr=False)
class ModelPlan(Result, format="model-plan"):
    """One format for each tensor. Errors are means over all entries, weighted by importance.

    Attributes
    ----------
    description : str
        The model's name.
    plan : dict
        The format of each tensor, by name.
    budget_bits, mean_bits : float
        What an entry may take on average, and what it does, scales included.
    bits : ndarray
        What an entry of each tensor takes.
    error, least_error, bound_error : float
        The plan's error; what no choice of these formats within the budget can beat; and about what no code of the
        tensors' histograms can.
    has_importance : bool
        Without it the plan is no advice about the model's accuracy.
    llama_quantize : tuple of str
        The arguments that make ``llama-quantize`` follow the plan. It is empty unless all formats are GGUF's.
    unnamed : tuple of str
        The tensors that those arguments leave out, as their names in GGUF are not known.
    """

    description: str
    plan: dict[str, str]
    budget_bits: float
    mean_bits: float
    bits: np.ndarray
    error: float
    least_error: float
    bound_error: float
    has_importance: bool
    llama_quantize: tuple[str, ...]
    unnamed: tuple[str, ...]

    @property
    def _title(self) -> str:
        return f"A plan for {self.description} at {self.budget_bits:g} bits"

    def _columns(self, unit: str, per_coordinate: bool) -> dict[str, Any]:
        columns = {"name": list(self.plan), "plan_format": list(self.plan.values())}
        return columns | in_unit(unit, plan=self.bits * NATS_PER_BIT)

    def remarks(self, unit: str = "bits") -> list[str]:
        counts = ", ".join(f"{count} as {name}" for name, count in Counter(self.plan.values()).most_common())
        lines = [f"The plan spends {self.mean_bits:.4f} of {self.budget_bits:g} bits an entry: {counts}."]
        if min(self.least_error, self.error) > 0:
            above = math.ceil(1e4 * (self.error / self.least_error - 1)) / 100
            lines[0] += f" Its weighted error is at most {above:g}% above the least for these formats"
            bounded = self.bound_error > 0
            lines[0] += (
                f", and {10 * math.log10(self.error / self.bound_error):.2f} dB above the bound." if bounded else "."
            )
        if self.llama_quantize:
            # Older versions ignore a tensor's type if it is the file's, and then mix by rules. Q8_0 has no such rules.
            lines.append(
                f"To pack it: llama-quantize {shlex.join(self.llama_quantize)} model-f16.gguf planned.gguf Q8_0"
            )
        if self.unnamed:
            lines.append(
                f"Warning: {len(self.unnamed)} tensors, such as {self.unnamed[0]}, have no known name of their own "
                "in GGUF, and so no --tensor-type. Plan from the GGUF file itself."
            )
        return lines + [NO_ADVICE] * (not self.has_importance)

    def _draw(self, ax: Any, unit: str, per_coordinate: bool) -> None:
        scale = NATS_PER_BIT / nats_per(unit)
        formats = np.array(list(self.plan.values()))
        for name in dict.fromkeys(formats):
            ax.bar(np.flatnonzero(formats == name), scale * self.bits[formats == name], label=name)
        ax.axhline(scale * self.budget_bits, color="0.3", linewidth=1, label="budget")
        label_ticks(ax.xaxis, list(self.plan))
        label_axes(ax, "Tensor", f"Rate ({unit} per entry)", self._title)


def format_sizes(weights: Weights, names: Sequence[str], formats: Sequence[Format]) -> np.ndarray:
    """Return the bits of each tensor in each format."""
    layouts = [weights.layouts[name] for name in names]
    return np.array([[each.size(math.prod(own.shape), own.row) for each in formats] for own in layouts], np.int64)


def budget_of(weights: Weights, names: Sequence[str], formats: Sequence[Format], bits: float) -> int:
    """Return the bits that these tensors may take in all, or refuse a plan that cannot be made."""
    if not formats:
        raise InputError("A plan chooses among formats, and none were given. Add --formats, such as q4_0,q5_0,q8_0.")
    count = sum(math.prod(weights.shapes[name]) for name in names)
    # A budget such as 4.1 is a hair less as a float.
    budget = math.floor(bits * count * (1 + 1e-14))
    least = int(format_sizes(weights, names, formats).min(axis=1).sum())
    if least > budget:
        raise InputError(
            f"No plan keeps within {bits:g} bits: the smallest of these formats take "
            f"{math.ceil(1e4 * least / count) / 1e4:g}, scales included. Raise --bits, or add a smaller format."
        )
    return budget


def quantize_arguments(weights: Weights, plan: Mapping[str, str]) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """Return the arguments of llama-quantize, and the tensors that they leave out.

    It reads up to the first = as a regular expression in lower case, and searches each tensor's name for that.
    """
    if not set(plan.values()) <= set(GGUF_TYPES):
        return (), ()
    # A converter may write out both copies of a tied weight.
    plan = {**plan, **{name: plan[kept] for name, kept in weights.copies.items() if kept in plan}}
    names = {
        name: own.name
        for name, own in gguf_names(weights.tensors, plan).items()
        if own.expert is None and re.fullmatch(r"[a-z0-9_.]+", own.name)
    }
    types = {own: plan[name] for name, own in names.items()}
    arguments = [word for own, kind in types.items() for word in ("--tensor-type", f"^{re.escape(own)}$={kind}")]
    return tuple(arguments), tuple(name for name in plan if name not in names and name in weights.shapes)
