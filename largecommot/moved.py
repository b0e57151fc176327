"""Where the classes in earlier releases' pickles live now. Pickle looks a class up by its module's name."""

import sys
from functools import partial
from importlib import import_module
from types import ModuleType

_ERRORS = ("LargecommotError", "InputError", "TooLargeError", "DeviceError", "ConvergenceError", "InternalError")
_POINTS = {"Point": "solvers.point.Point", "Request": "solvers.point.Request"}
_MOVED = {
    "coding.sharing": {"Allocation": "coding.allocation.Allocation"},
    "coding.common_slope": {"Allocation": "coding.allocation.Allocation"},
    "curves.point": _POINTS,
    "band": {"Band": "curves.envelope.Envelope"},
    "cautions": {"Caution": "problems.cautions.Caution"},
    "comparison": {"Comparison": "curves.comparison.Comparison"},
    "curve": {"Curve": "curves.curve.Curve"},
    "errors": {name: f"base.errors.{name}" for name in _ERRORS},
    "point": _POINTS,
    "solution": {name: f"solvers.solution.{name}" for name in ("Progress", "Residuals", "Solution")},
    "problems.grid": {"Grid": "geometry.grid.Grid"},
    "problems.line": {"Line": "geometry.line.Line"},
    "problems.matrices": {name: f"geometry.matrices.{name}" for name in ("DenseMatrix", "SparseMatrix")},
    "problems.metrics": {"Metric": "geometry.old_metric.MetricOfAnyName"},
    "problems.points": {"Points": "geometry.cloud.Cloud"},
}


def _moved_class(places: dict[str, str], name: str) -> type:
    if name not in places:
        raise AttributeError(name)
    module, _, new_name = places[name].rpartition(".")
    return getattr(import_module(f"largecommot.{module}"), new_name)


def keep_old_names() -> None:
    for name, places in _MOVED.items():
        module = ModuleType(f"largecommot.{name}")
        vars(module).update(__getattr__=partial(_moved_class, places), __all__=list(places))
        sys.modules[module.__name__] = module
