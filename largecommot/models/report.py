"""The report on a whole model."""

import math
import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import numpy as np

from largecommot.base.bounds import FAILED
from largecommot.base.checks import positive_number
from largecommot.base.documents import array_from_json
from largecommot.base.errors import InputError
from largecommot.base.log import NOTES
from largecommot.base.results import Result
from largecommot.base.storage import PathLike
from largecommot.base.tables import NATS_PER_BIT, nats_per
from largecommot.files.models import ModelFile, ModelMapping, Tensors, read_importance
from largecommot.files.options import file_options
from largecommot.models.formats import Format
from largecommot.models.plots import draw_model, draw_snrs
from largecommot.models.survey import Survey
from largecommot.models.tensors import CONSTANT, MODEL_TOL, TensorSolver
from largecommot.problems.dependence import Dependence
from largecommot.solvers.options import Options
from largecommot.solvers.task import SolvingTask
from largecommot.sweeps.jobs import Report
from largecommot.sweeps.sweep import run_sweep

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
    """

    description: str
    bits: float
    formats: tuple[str, ...]
    names: tuple[str, ...]
    figures: dict[str, np.ndarray]
    status: tuple[str, ...]
    reason: tuple[str, ...]
    notes: tuple[tuple[str, ...], ...]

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
        return table | {"status": list(self.status), "reason": [*reasons, self.reason[-1]]}

    def remarks(self, unit: str = "bits") -> list[str]:
        rows = range(len(self.names))
        lines = [f"{self.names[row]} (constant): {self.reason[row]}" for row in rows if self.status[row] == CONSTANT]
        remarked = sorted((row for row in rows if self._remark(row, unit)), key=lambda row: -max(self._dependence(row)))
        lines = lines[:_MOST_NAMED] + [
            f"Warning: {self.names[row]}: {self._remark(row, unit)}." for row in remarked[:_MOST_NAMED]
        ]
        if len(remarked) > _MOST_NAMED:
            lines.append(f"Warning: {len(remarked) - _MOST_NAMED} more tensors have remarks, in the reason column.")
        return [*lines, *self.notes[-1], _CAVEAT]

    def _draw(self, ax: Any, unit: str, per_coordinate: bool) -> None:
        draw_snrs(ax, self.table(unit), self.bits * NATS_PER_BIT / nats_per(unit), unit)

    def _draw_figure(self, figure: Any, unit: str, per_coordinate: bool) -> None:
        rate = self.bits * NATS_PER_BIT / nats_per(unit)
        draw_model(figure, table=self.table(unit), formats=self.formats, rate=rate, unit=unit, title=self.description)

    @classmethod
    def _from_content(cls, content: Any) -> Self:
        figures = {name: array_from_json(values) for name, values in content["figures"].items()}
        return replace(super()._from_content(content), figures=figures)


def model_report(
    source: PathLike | Mapping[str, Any],
    *,
    bits: float,
    formats: str | Iterable[str] = (),
    keys: str | Iterable[str] | None = None,
    importance: PathLike | Mapping[str, Any] | None = None,
    method: str = "auto",
    client: Any = None,
    checkpoint: PathLike | None = None,
    progress: bool | str = False,
    tol: float | None = None,
    max_iter: int | None = None,
    device: str = "auto",
    **text: Any,
) -> ModelReport:
    """Bound every tensor of a model, share a budget of bits among them, and measure the usual formats.

    Parameters
    ----------
    source : path_like or mapping
        A safetensors file, its shard index or its folder, an ``.npz`` or HDF5 file, or a mapping of arrays such as a
        PyTorch ``state_dict()``. Files are read one tensor at a time. A mapping goes whole to each worker.
    bits : float
        The mean budget for an entry, in bits, up to 12.
    formats : iterable of str
        Formats to measure, such as "int4", "int4/64" and "nf4/64".
    keys : iterable of str, optional
        Globs of the tensors to use. The default is every floating tensor of two or more dimensions.
    importance : path_like or mapping, optional
        What a unit of squared error counts for: by tensor or module, one number or one for each input column.
    client, checkpoint, progress
        As in `sweep`. A tensor that fails keeps its row.
    method, tol, max_iter, device
        As in `solve`. The default `tol` is 1e-4 nats, about 0.001 dB.
    **text
        As in `read`, for a text file of importance.

    Returns
    -------
    ModelReport

    Examples
    --------
    >>> import numpy as np
    >>> import largecommot as lc
    >>> weights = {"layer.weight": np.random.default_rng(0).normal(size=(200, 200))}
    >>> lc.model_report(weights, bits=2).table()["bound_snr_db"].round()
    array([12., 12.])
    """
    if (bits := positive_number("bits", bits)) > 12:
        raise InputError(f"bits is {bits:g}, and a codebook has at most 12. Ask for fewer.")
    written = formats.split(",") if isinstance(formats, str) else map(str, formats)
    measured = list(dict.fromkeys(Format.named(name) for name in written if name.strip()))
    options = Options(method=method, tol=MODEL_TOL if tol is None else tol, max_iter=max_iter, device=device)
    tensors: Tensors
    if isinstance(source, Mapping):
        tensors = ModelMapping(source)
        description = "a model"
    elif isinstance(source, str | os.PathLike):
        tensors = ModelFile(Path(source))
        description = Path(source).resolve().name
    else:
        raise InputError(f"source is a {type(source).__name__}. Give a path, or a mapping such as model.state_dict().")
    shapes = tensors.choose([keys] if isinstance(keys, str) else list(keys or ()))
    NOTES.info("Read %s: %d of its %d tensors are used.", description, len(shapes), len(tensors.entries))
    weights = {} if importance is None else read_importance(importance, tensors, shapes, file_options(text))
    notes = []
    if weights and (missing := [name for name in shapes if name not in weights]):
        notes.append(f"Warning: {len(missing)} tensors have no importance, and get 1. The first is {missing[0]}.")
    solver = TensorSolver(read=tensors, shapes=shapes, bits=bits, formats=measured, importance=weights, solving=options)
    identity = "" if checkpoint is None else tensors.digest(shapes)
    task = SolvingTask(
        kind="model",
        plural="steps",
        compute=solver.compute,
        row=Report,
        subject=lambda: {"description": description, "hash": identity},
        options=solver.options(),
        device=device,
        worker_bytes=4 * max(map(math.prod, shapes.values())) + 2e8,
    )
    survey = Survey(solver)
    return run_sweep(
        task,
        survey.plan,
        lambda _: _report(survey, description, notes),
        client=client,
        checkpoint=checkpoint,
        progress=progress,
    )


def _report(survey: Survey, description: str, notes: list[str]) -> ModelReport:
    solver = survey.solver
    allocation = survey.allocation
    rows = survey.surveys
    left_out = sum(not row.figures for row in rows)
    closing = f"It leaves out {left_out} of the {len(rows)} tensors." if left_out else ""
    if allocation is not None and allocation.rate < solver.bits * NATS_PER_BIT - 4 * allocation.tol:
        notes = [*notes, "The budget is more than the tensors can use: their histograms are sent without error."]
    total = allocation.status if allocation else CONSTANT if all(row.status == CONSTANT for row in rows) else FAILED
    return ModelReport(
        description=description,
        bits=solver.bits,
        formats=tuple(each.name for each in solver.formats),
        names=tuple(solver.shapes),
        figures=survey.figures(),
        status=(*(row.status for row in rows), total),
        reason=(*(row.reason for row in rows), closing or (allocation.reason if allocation else "")),
        notes=(*(tuple(row.notes) for row in rows), tuple(notes)),
    )
