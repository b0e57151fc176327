"""Make the report on a model."""

import math
import os
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from largecommot.applications.models.against import Against
from largecommot.applications.models.formats import GGUF_TYPES, Format
from largecommot.applications.models.importance import read_importance
from largecommot.applications.models.model_files import tensors_of
from largecommot.applications.models.plan import ModelPlan, budget_of
from largecommot.applications.models.report import ModelReport
from largecommot.applications.models.survey import Survey
from largecommot.applications.models.tensors import CONSTANT, MODEL_TOL, TensorSolver
from largecommot.applications.models.weights import Weights, globs
from largecommot.base.bounds import FAILED
from largecommot.base.checks import positive_number
from largecommot.base.errors import InputError
from largecommot.base.extras import optional
from largecommot.base.log import NOTES
from largecommot.base.storage import PathLike
from largecommot.base.tables import NATS_PER_BIT
from largecommot.cluster.jobs import Report, column
from largecommot.cluster.sweep import run_sweep
from largecommot.core.solvers.options import Options
from largecommot.core.solvers.task import SolvingTask
from largecommot.io.options import file_options


def model_report(
    source: PathLike | Mapping[str, Any],
    *,
    bits: float,
    formats: str | Iterable[str] = (),
    keys: str | Iterable[str] | None = None,
    importance: PathLike | Mapping[str, Any] | None = None,
    exclude: str | Iterable[str] | None = None,
    input_axes: Mapping[str, int] | None = None,
    against: PathLike | Mapping[str, Any] | None = None,
    plan: bool | PathLike = False,
    method: str = "auto",
    client: Any = None,
    checkpoint: PathLike | None = None,
    progress: bool | str = False,
    tol: float | None = None,
    max_iter: int | None = None,
    device: str = "auto",
    **text: Any,
) -> ModelReport:
    """Bound every tensor of a model, share a budget of bits among them, measure formats, and plan.

    Parameters
    ----------
    source : path_like or mapping
        A safetensors file, its shard index or its folder, a GGUF, ``.npz`` or HDF5 file, or a mapping of arrays such as
        a PyTorch ``state_dict()``. Files are read one tensor at a time. A mapping goes whole to each worker.
    bits : float
        The mean budget for an entry, in bits, up to 12.
    formats : iterable of str
        Formats to measure, such as "q4_0", "mxfp4", "fp8/row", "uint4/128" and "nf4/64".
    keys : iterable of str, optional
        Globs of the tensors to use. The default is every weight of two or more dimensions, without buffers and
        second copies of tied weights.
    importance : path_like or mapping, optional
        What a unit of squared error counts for: by tensor or module, one number or one for each input. It may
        come from `measure_importance`, or be an imatrix of llama.cpp.
    exclude : iterable of str, optional
        Globs of tensors to leave out.
    input_axes : mapping, optional
        For globs of tensors, the axis that holds their inputs, where names and config.json do not tell.
    against : path_like or mapping, optional
        A quantised copy of the model, whose true bits and SNR are measured.
    plan : bool or path_like
        Add the plan's columns, and refuse a budget that allows no plan. A path also gets the plan, as JSON.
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
    for library in ("gguf", "ml_dtypes"):
        # They describe the formats of weights. A worker would miss them only after a long survey.
        optional(library, "A report on a model")
    if (bits := positive_number("bits", bits)) > 12:
        raise InputError(f"bits is {bits:g}, and a codebook has at most 12. Ask for fewer.")
    written = formats.split(",") if isinstance(formats, str) else map(str, formats)
    measured = list(dict.fromkeys(Format.named(name) for name in written if name.strip()))
    options = Options(method=method, tol=MODEL_TOL if tol is None else tol, max_iter=max_iter, device=device)
    weights = Weights(tensors_of("source", source), globs(keys), globs(exclude), input_axes)
    tensors = weights.tensors
    shapes = weights.shapes
    NOTES.info("Read %s: %d of its %d tensors are used.", tensors.description, len(shapes), len(tensors.entries))
    factors = {} if importance is None else read_importance(importance, weights, file_options(text))
    if plan:
        budget_of(weights, list(shapes), measured, bits)
    plan_path = plan if isinstance(plan, str | os.PathLike) else None
    if plan_path is not None:
        ModelPlan.check_path(plan_path)
    other = None if against is None else Against.of(weights, tensors_of("against", against))
    solver = TensorSolver(read=weights, bits=bits, formats=measured, importance=factors, solving=options, against=other)
    kept = checkpoint is not None
    identity = tensors.digest(weights.listed) if kept else ""
    task = SolvingTask(
        kind="model",
        plural="steps",
        compute=solver.compute,
        row=Report,
        subject=lambda: {"description": tensors.description, "hash": identity},
        options=solver.options() | ({"against": other.digest()} if other and kept else {}),
        device=device,
        worker_bytes=4 * max(map(math.prod, shapes.values())) + 2e8,
    )
    survey = Survey(solver)
    report = run_sweep(
        task,
        survey.plan,
        lambda _: _report(survey, bool(plan)),
        client=client,
        checkpoint=checkpoint,
        progress=progress,
    )
    if plan_path is not None and report.model_plan is not None:
        report.model_plan.save(plan_path)
    return report


def _notes(survey: Survey) -> list[str]:
    """Return what is said of the whole model."""
    solver = survey.solver
    notes = solver.read.left_out_lines()
    if solver.importance and (missing := [name for name in solver.shapes if name not in solver.importance]):
        notes.append(f"Warning: {len(missing)} tensors have no importance, and get 1. The first is {missing[0]}.")
    has_groups = any(each.name in GGUF_TYPES or "/" in each.name for each in solver.formats)
    unknown = [
        (name, layout.axis)
        for name, layout in solver.read.layouts.items()
        if not layout.known and (has_groups or np.size(solver.importance.get(name, 1)) > 1)
    ]
    if unknown:
        notes.append(
            f"Note: The input axis of {len(unknown)} tensors cannot be known, and groups and importance follow it. For "
            f"{unknown[0][0]} it is taken to be axis {unknown[0][1]}. Name it with --input-axis GLOB=AXIS."
        )
    if solver.against is not None:
        errors = column([row for row in survey.surveys if row.figures], "against")
        if missed := int(np.isnan(errors).sum()):
            notes.append(
                f"Warning: {missed} tensors have no against_snr_db, and its total leaves them out. See their reasons."
            )
    allocation = survey.allocation
    if allocation is not None and allocation.rate < solver.bits * NATS_PER_BIT - 4 * allocation.tol:
        notes.append("The budget is more than the tensors can use: their histograms are sent without error.")
    return notes


def _report(survey: Survey, shows_plan: bool) -> ModelReport:
    solver = survey.solver
    allocation = survey.allocation
    rows = survey.surveys
    left_out = sum(not row.figures for row in rows)
    closing = f"It leaves out {left_out} of the {len(rows)} tensors." if left_out else ""
    notes = _notes(survey)
    plan = None
    try:
        # A run that was cut short has not seen all that the budget must serve.
        plan = survey.plan_of() if survey.plan.answer else None
    except InputError as error:
        notes += [f"Warning: {error}"] * shows_plan
    total = allocation.status if allocation else CONSTANT if all(row.status == CONSTANT for row in rows) else FAILED
    report = ModelReport(
        description=solver.read.tensors.description,
        bits=solver.bits,
        formats=tuple(each.name for each in solver.formats),
        names=tuple(solver.shapes),
        figures=survey.figures(plan.plan if plan and shows_plan else {}),
        status=(*(row.status for row in rows), total),
        reason=(*(row.reason for row in rows), closing or (allocation.reason if allocation else "")),
        notes=(*(tuple(row.notes) for row in rows), tuple(notes)),
        left_out=tuple(solver.read.left_out.items()),
        model_plan=plan,
    )
    vars(report)["_weights"] = solver.read
    return report
