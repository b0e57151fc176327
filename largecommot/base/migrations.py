"""Everything that turns what an earlier release stored into what this one reads: JSON, checkpoints and pickles.

Releases up to 0.7.0 pickled each class under the name of its module. An import finder serves those modules, from a
table that is frozen. Later pickles go through `stored`, and need no table.
"""

import sys
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

from largecommot.base.bounds import only_achieved
from largecommot.base.stored import stored_class

State = dict[str, Any]

# The stored name of each class, by the module that it had. The classes of `base` are still where they were.
_FORMER_MODULES = {
    # Release 0.1.0
    "band": {"Band": "envelope"},
    "cautions": {"Caution": "caution"},
    "comparison": {"Comparison": "comparison"},
    "curve": {"Curve": "curve"},
    "errors": {
        "LargecommotError": "error",
        "InputError": "input-error",
        "ConvergenceError": "convergence-error",
        "DeviceError": "device-error",
        "TooLargeError": "too-large-error",
        "InternalError": "internal-error",
    },
    "point": {"Point": "point", "Request": "request"},
    "problems.grid": {"Grid": "grid"},
    "problems.line": {"Line": "line"},
    "problems.matrices": {"DenseMatrix": "dense-matrix", "SparseMatrix": "sparse-matrix"},
    "problems.metrics": {"Metric": "metric"},
    "problems.points": {"Points": "cloud"},
    "solution": {"Progress": "progress", "Residuals": "residuals", "Solution": "solution"},
    # Release 0.3.0
    "coding.sharing": {"Allocation": "allocation"},
    "curves.point": {"Point": "point", "Request": "request"},
    # Release 0.7.0
    "coding.allocation": {"Allocation": "allocation"},
    "coding.codebook": {"Codebook": "codebook"},
    "coding.gaps": {"CodebookGaps": "codebook-gaps"},
    "coding.letters": {"Letters": "codebook-letters"},
    "curves.comparison": {"Comparison": "comparison"},
    "curves.curve": {"Curve": "curve"},
    "curves.envelope": {"Envelope": "envelope"},
    "curves.estimate": {"Estimate": "estimate"},
    "family.bottleneck.solve": {"Bottleneck": "bottleneck-point"},
    "family.capacity.solve": {"Capacity": "capacity-point"},
    "family.curves": {"CapacityCurve": "capacity", "PerceptionCurve": "perception", "BottleneckCurve": "bottleneck"},
    "family.perception.certificate": {"Channel": "perception-channel"},
    "family.perception.solve": {"Perception": "perception-point"},
    "fields.designs": {"Design": "field-design"},
    "fields.survey": {"ValueCells": "field-cells"},
    "geometry.cells": {"Cells": "cells", "Spacing": "spacing"},
    "geometry.cloud": {"Cloud": "cloud"},
    "geometry.differences": {
        "Power": "power",
        "Huber": "huber",
        "Euclidean": "euclidean",
        "Quadratic": "quadratic",
        "Cosine": "cosine",
        "ItakuraSaito": "itakura-saito",
        "Difference": "difference",
    },
    "geometry.grid": {"Grid": "grid"},
    "geometry.joined": {"Joined": "joined"},
    "geometry.line": {"Line": "line"},
    "geometry.matrices": {"DenseMatrix": "dense-matrix", "SparseMatrix": "sparse-matrix"},
    "geometry.merging": {"Atoms": "atoms"},
    "geometry.metrics": {"Squared": "squared", "Absolute": "absolute", "Hamming": "hamming", "OwnMetric": "function"},
    "geometry.saved": {"Unsaved": "unsaved"},
    "models.plan": {"ModelPlan": "model-plan"},
    "models.report": {"ModelReport": "model"},
    "problems.blocks": {"Blocks": "blocks"},
    "problems.cautions": {"Caution": "caution"},
    "problems.chains": {"Chain": "chain"},
    "problems.continuous": {"Continuous": "continuous"},
    "problems.discretise": {"Body": "body", "Origin": "origin"},
    "problems.field": {"Field": "field"},
    "problems.limits": {"Limits": "limits"},
    "problems.parts": {"Parts": "parts"},
    "problems.problem": {"_restore": "problem"},
    "problems.side": {"KnownToBoth": "side-at-both-ends", "KnownToDecoder": "side-at-the-decoder"},
    "problems.sources.ellipse": {"Ellipse": "ellipse"},
    "problems.sources.panels": {"Panels": "panels"},
    "problems.sources.points": {"Points": "points"},
    "questions.limits": {"Conflict": "conflict"},
    "solvers.batch": {"Batch": "batch"},
    "solvers.gradient": {"Gradient": "gradient"},
    "solvers.point": {"Request": "request", "Point": "point"},
    "solvers.pullback": {"Pullback": "pullback"},
    "solvers.sharing": {"Sharing": "time-sharing"},
    "solvers.solution": {
        "Progress": "progress",
        "LimitFigures": "limit-figures",
        "Solution": "solution",
        "Residuals": "residuals",
    },
}
_NAMED_METRICS = ("squared", "absolute", "hamming")


def upgraded_document(document: State) -> State:
    """Return a result's JSON with the entries that earlier releases left out."""
    document = dict(document)
    document.setdefault("format", "solution" if "marginal" in document else "curve")
    about = document.get("problem", {})
    if "field" in document:
        document.setdefault("kept_question", "field")
    if "problem" in document:
        document["problem"] = _upgraded_description(about)
    is_named = about.get("metric") in _NAMED_METRICS and "maximum error" not in about.get("description", "")
    if "weights" in document and "geometry" not in document and is_named:
        # The points and the name of the metric are enough.
        document["geometry"] = {"metric": about["metric"], "max_error": "inf"}
    return _upgraded_allocation(document) if document["format"] == "allocation" else document


def upgraded_manifest(manifest: State) -> State:
    """The first release had checkpoints only for curves."""
    return {"task": "curve"} | manifest


def _upgraded_description(about: State) -> State:
    """Only transform codes had rates that were merely achievable, which a "scope" said."""
    return {"achieved_by": "transform coding"} | _without(about, "scope") if "scope" in about else about


def _without(state: State, *names: str) -> State:
    return {name: value for name, value in state.items() if name not in names}


def _upgraded_allocation(state: State) -> State:
    """With a field among the parts, the lower bound held only for its codes."""
    bounds = only_achieved(float(state["upper"]), state["status"])._asdict() if state.get("scope") else {}
    return _without(state, "scope") | bounds


def _upgraded_curve(state: State) -> State:
    problem = _upgraded_description(state["problem"])
    if "achieved_by" not in problem:
        return state
    # The constructor takes from the points the lower bounds that held only for a field's codes.
    rebuilt = vars(stored_class("curve")(state["points"], problem))
    own = {name: rebuilt[name] for name in ("points", "problem", "lower", "status")}
    return _without(state, "band", "_whole_band") | own


def _upgraded_solution(state: State) -> State:
    """A solution had an attribute for each kind of problem."""
    state = dict(state)
    kept = state.pop("_stored", None) or {}
    limits = state.pop("_limits", None)
    details = state.pop("_sharing", None) or limits or stored_class("details")()
    return state | {"_details": replace(details, listed=kept.get("channel"), kept_cautions=kept.get("cautions"))}


def _upgrading(name: str, upgrade: Callable[[State], State]) -> type:
    """Return a class whose instances upgrade their state as they are unpickled, and then become the true class."""
    kind = stored_class(name)

    def set_state(instance: Any, state: State) -> None:
        object.__setattr__(instance, "__class__", kind)
        instance.__setstate__(upgrade(state))

    return type(kind.__name__, (kind,), {"__setstate__": set_state})


def _from_fields(name: str) -> type:
    """Return what stands for a named tuple that has become a class with the same fields."""
    return type(name, (), {"__new__": lambda _, *fields: stored_class(name)(*fields)})


def _any_metric() -> type:
    """Release 0.1.0 had one class for all metrics. An instance becomes the class that its name stands for."""

    def set_state(metric: Any, state: State) -> None:
        vars(metric).update({name: value for name, value in state.items() if name != "name" and value is not None})
        name = state["name"] if state["name"] in _NAMED_METRICS else "function"
        object.__setattr__(metric, "__class__", stored_class(name))

    return type("Metric", (stored_class("squared"),), {"__setstate__": set_state})


def _problem_of(weights: Any, geometry: Any, origin: Any, question: Any = None) -> Any:
    problem = object.__new__(stored_class("problem"))
    problem.__setstate__({"weights": weights, "geometry": geometry, "origin": origin, "question": question})
    return problem


@cache
def _stand_in(name: str) -> Any:
    """Return what an old pickle gets for a stored name: the class itself, unless its state has changed."""
    changed: dict[str, Callable[[], Any]] = {
        "curve": partial(_upgrading, name, _upgraded_curve),
        "allocation": partial(_upgrading, name, _upgraded_allocation),
        "solution": partial(_upgrading, name, _upgraded_solution),
        "limit-figures": partial(_from_fields, name),
        "time-sharing": partial(_from_fields, name),
        "metric": _any_metric,
        "problem": lambda: _problem_of,
        "residuals": lambda: dict,
    }
    return changed.get(name, partial(stored_class, name))()


class _FormerModules:
    """It comes last among Python's finders, so it never hides a module that exists."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        package, _, own = name.partition(".")
        if package != "largecommot" or not any(f"{module}.".startswith(f"{own}.") for module in _FORMER_MODULES):
            return None
        return ModuleSpec(name, self, is_package=True)  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        names = _FORMER_MODULES.get(module.__name__.partition(".")[2], {})

        def find(name: str) -> Any:
            if name not in names:
                raise AttributeError(name)
            return _stand_in(names[name])

        vars(module)["__getattr__"] = find


def serve_former_modules() -> None:
    sys.meta_path.append(_FormerModules())
