"""Rate-distortion functions with true lower and upper bounds.

Build a `Problem`, then `solve` one point of R(D) or `sweep` many. Every result has a table, a file and a plot: see
`Result`. Rates are in nats.
"""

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
from largecommot.coding.allocation import allocate
from largecommot.coding.codebook import Codebook, codebook
from largecommot.coding.common_slope import Allocation
from largecommot.coding.gaps import CodebookGaps, codebook_gaps
from largecommot.curves.comparison import Comparison, compare
from largecommot.curves.curve import Curve
from largecommot.curves.estimate import Estimate
from largecommot.diagnostics.report import doctor
from largecommot.estimation.estimate import estimate
from largecommot.family.bottleneck.solve import Bottleneck, bottleneck
from largecommot.family.capacity.solve import Capacity, capacity
from largecommot.family.curves import BottleneckCurve, CapacityCurve, FamilyCurve, PerceptionCurve
from largecommot.family.perception.solve import Perception, perception
from largecommot.family.sweeps import bottleneck_curve, capacity_curve, perception_curve
from largecommot.files.loading import compare_files, load
from largecommot.files.problems import read_problem
from largecommot.files.reading import read, read_blocks, read_joint
from largecommot.models.report import ModelReport, model_report
from largecommot.moved import keep_old_names
from largecommot.problems.blocks import Blocks, cut_blocks
from largecommot.problems.cautions import Caution
from largecommot.problems.problem import Problem
from largecommot.solvers.batch import Batch
from largecommot.solvers.gradient import Gradient
from largecommot.solvers.many import solve_many
from largecommot.solvers.solution import Progress, Solution
from largecommot.solvers.solve import solve
from largecommot.sweeps.cluster import Cluster
from largecommot.sweeps.curve_sweep import sweep
from largecommot.version import __version__

keep_old_names()

__all__ = [
    "Allocation",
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
    "ModelReport",
    "Perception",
    "PerceptionCurve",
    "Problem",
    "Progress",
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
    "metrics",
    "model_report",
    "perception",
    "perception_curve",
    "read",
    "read_blocks",
    "read_joint",
    "read_problem",
    "solve",
    "solve_many",
    "sweep",
]
