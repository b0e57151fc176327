"""Rate-distortion functions with true lower and upper bounds.

Build a `Problem`, then `solve` one point of R(D) or `sweep` many. Every result has a table, a file and a plot: see
`Result`. Rates are in nats.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from largecommot.moved import keep_old_names
from largecommot.version import __version__

if TYPE_CHECKING:
    from largecommot import metrics
    from largecommot.base.errors import (
        ConvergenceError,
        DeviceError,
        InputError,
        InternalError,
        LargecommotError,
        TooLargeError,
    )
    from largecommot.base.labels import Labelled
    from largecommot.base.results import Result
    from largecommot.coding.allocation import Allocation, allocate
    from largecommot.coding.codebook import Codebook, codebook
    from largecommot.coding.gaps import CodebookGaps, codebook_gaps
    from largecommot.curves.comparison import Comparison, compare
    from largecommot.curves.curve import Curve
    from largecommot.curves.curve_sweep import sweep
    from largecommot.curves.estimate import Estimate
    from largecommot.diagnostics.report import doctor
    from largecommot.estimation.estimate import estimate
    from largecommot.family.bottleneck.solve import Bottleneck, bottleneck
    from largecommot.family.capacity.solve import Capacity, capacity
    from largecommot.family.curves import BottleneckCurve, CapacityCurve, FamilyCurve, PerceptionCurve
    from largecommot.family.perception.solve import Perception, perception
    from largecommot.family.sweeps import bottleneck_curve, capacity_curve, perception_curve
    from largecommot.files.loading import compare_files, load
    from largecommot.files.problems import read_problem, read_source
    from largecommot.files.reading import read, read_blocks, read_joint
    from largecommot.geometry.merging import Atoms
    from largecommot.models.importance import measure_importance
    from largecommot.models.plan import ModelPlan
    from largecommot.models.report import ModelReport
    from largecommot.models.run import model_report
    from largecommot.problems.blocks import Blocks, cut_blocks
    from largecommot.problems.cautions import Caution
    from largecommot.problems.problem import Problem
    from largecommot.questions.solve import solve
    from largecommot.solvers.batch import Batch
    from largecommot.solvers.gradient import Gradient
    from largecommot.solvers.many import solve_many
    from largecommot.solvers.pullback import Pullback
    from largecommot.solvers.solution import Progress, Solution
    from largecommot.sweeps.cluster import Cluster

# Where each public name lives. It is imported on first use, as a small job needs only a few of them.
_HOMES = {
    "base.errors": (
        "ConvergenceError",
        "DeviceError",
        "InputError",
        "InternalError",
        "LargecommotError",
        "TooLargeError",
    ),
    "base.labels": ("Labelled",),
    "base.results": ("Result",),
    "coding.allocation": ("Allocation", "allocate"),
    "coding.codebook": ("Codebook", "codebook"),
    "coding.gaps": ("CodebookGaps", "codebook_gaps"),
    "curves.comparison": ("Comparison", "compare"),
    "curves.curve": ("Curve",),
    "curves.curve_sweep": ("sweep",),
    "curves.estimate": ("Estimate",),
    "diagnostics.report": ("doctor",),
    "estimation.estimate": ("estimate",),
    "family.bottleneck.solve": ("Bottleneck", "bottleneck"),
    "family.capacity.solve": ("Capacity", "capacity"),
    "family.curves": ("BottleneckCurve", "CapacityCurve", "FamilyCurve", "PerceptionCurve"),
    "family.perception.solve": ("Perception", "perception"),
    "family.sweeps": ("bottleneck_curve", "capacity_curve", "perception_curve"),
    "files.loading": ("compare_files", "load"),
    "files.problems": ("read_problem", "read_source"),
    "files.reading": ("read", "read_blocks", "read_joint"),
    "geometry.merging": ("Atoms",),
    "models.importance": ("measure_importance",),
    "models.plan": ("ModelPlan",),
    "models.report": ("ModelReport",),
    "models.run": ("model_report",),
    "problems.blocks": ("Blocks", "cut_blocks"),
    "problems.cautions": ("Caution",),
    "problems.problem": ("Problem",),
    "questions.solve": ("solve",),
    "solvers.batch": ("Batch",),
    "solvers.gradient": ("Gradient",),
    "solvers.many": ("solve_many",),
    "solvers.pullback": ("Pullback",),
    "solvers.solution": ("Progress", "Solution"),
    "sweeps.cluster": ("Cluster",),
}


def __getattr__(name: str) -> Any:
    if name == "metrics":
        return import_module("largecommot.metrics")
    if name in ("load", "Result"):
        # They open a file of any kind of result, and a kind is known once its class exists.
        for home in _HOMES:
            import_module(f"largecommot.{home}")
    for home, names in _HOMES.items():
        if name in names:
            return globals().setdefault(name, getattr(import_module(f"largecommot.{home}"), name))
    raise AttributeError(f"module 'largecommot' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


keep_old_names()

__all__ = [
    "Allocation",
    "Atoms",
    "Batch",
    "Blocks",
    "Bottleneck",
    "BottleneckCurve",
    "Capacity",
    "CapacityCurve",
    "Caution",
    "Cluster",
    "Codebook",
    "CodebookGaps",
    "Comparison",
    "ConvergenceError",
    "Curve",
    "DeviceError",
    "Estimate",
    "FamilyCurve",
    "Gradient",
    "InputError",
    "InternalError",
    "Labelled",
    "LargecommotError",
    "ModelPlan",
    "ModelReport",
    "Perception",
    "PerceptionCurve",
    "Problem",
    "Progress",
    "Pullback",
    "Result",
    "Solution",
    "TooLargeError",
    "__version__",
    "allocate",
    "bottleneck",
    "bottleneck_curve",
    "capacity",
    "capacity_curve",
    "codebook",
    "codebook_gaps",
    "compare",
    "compare_files",
    "cut_blocks",
    "doctor",
    "estimate",
    "load",
    "measure_importance",
    "metrics",
    "model_report",
    "perception",
    "perception_curve",
    "read",
    "read_blocks",
    "read_joint",
    "read_problem",
    "read_source",
    "solve",
    "solve_many",
    "sweep",
]
