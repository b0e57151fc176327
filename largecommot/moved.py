"""Where the classes in release 0.1.0's pickles live now. Pickle looks a class up by its module's name."""

import sys
from types import ModuleType
from typing import Any

from largecommot.base import errors
from largecommot.curves.comparison import Comparison
from largecommot.curves.curve import Curve
from largecommot.curves.envelope import Envelope
from largecommot.curves.point import Point, Request
from largecommot.geometry.cloud import Cloud
from largecommot.geometry.grid import Grid
from largecommot.geometry.line import Line
from largecommot.geometry.matrices import DenseMatrix, SparseMatrix
from largecommot.geometry.metrics import Metric
from largecommot.problems.cautions import Caution
from largecommot.solvers.solution import Progress, Residuals, Solution

_MOVED: dict[str, dict[str, Any]] = {
    "band": {"Band": Envelope},
    "cautions": {"Caution": Caution},
    "comparison": {"Comparison": Comparison},
    "curve": {"Curve": Curve},
    "errors": {name: item for name, item in vars(errors).items() if name.endswith("Error")},
    "point": {"Point": Point, "Request": Request},
    "solution": {"Progress": Progress, "Residuals": Residuals, "Solution": Solution},
    "problems.grid": {"Grid": Grid},
    "problems.line": {"Line": Line},
    "problems.matrices": {"DenseMatrix": DenseMatrix, "SparseMatrix": SparseMatrix},
    "problems.metrics": {"Metric": Metric},
    "problems.points": {"Points": Cloud},
}


def keep_old_names() -> None:
    for name, classes in _MOVED.items():
        module = ModuleType(f"largecommot.{name}")
        vars(module).update(classes)
        sys.modules[module.__name__] = module
