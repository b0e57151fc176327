"""The work on one tensor of a model: its bounds, its codebook, its formats, and its parts in the allocation."""

import hashlib
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from largecommot.applications.allocation.lagrangian_allocation import PART_TOLERANCE, report_on
from largecommot.applications.codebooks.codebook import codebook
from largecommot.applications.codebooks.entropy_coded import best_partition_found
from largecommot.applications.codebooks.letters import Letters
from largecommot.applications.models.against import Against, Measured
from largecommot.applications.models.formats import Format
from largecommot.applications.models.weights import Weights
from largecommot.base.bounds import CONVERGED
from largecommot.base.errors import InputError
from largecommot.base.tables import NATS_PER_BIT
from largecommot.cluster.jobs import Job, Report
from largecommot.core.distortions.pairs import row_blocks
from largecommot.core.solvers.options import Options
from largecommot.core.solvers.plain import solve_target
from largecommot.core.sources.cautions import find_cautions
from largecommot.core.sources.dependence import find_dependence
from largecommot.core.sources.problem import Problem
from largecommot.core.strategies.workspace import Workspace

SURVEY = "survey"
CONSTANT = "constant"
# A thousandth of a decibel.
MODEL_TOL = 1e-4
# Half a megabyte of float64, so that a block stays in the processor's cache.
_BLOCK_ENTRIES = 1 << 16
# Each class of columns costs a solve in every round of the allocation.
_MOST_CLASSES = 24
# Fewer entries than this are too small a sample for a histogram at the usual rates.
_ENTRIES_PER_CLASS = 2048
# Histograms are kept for the rounds of the allocation up to this many cells in all. The others are read again.
_KEPT_CELLS = 1 << 22


@dataclass
class TensorSolver:
    """A part is named by its class of columns and its tensor, as in "0 layer.weight". See `part_name`.

    importance: by tensor, one number or one for each input column.
    """

    read: Weights
    bits: float
    formats: list[Format]
    importance: Mapping[str, np.ndarray]
    solving: Options
    against: Against | None = None
    _kept: dict[str, Problem] = field(default_factory=dict, init=False)
    _classes: dict[str, np.ndarray] = field(default_factory=dict, init=False)

    @property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        return self.read.shapes

    def format_bits(self, name: str) -> list[float]:
        layout = self.read.layouts[name]
        return [each.bits(math.prod(layout.shape) or 1, layout.row) for each in self.formats]

    def options(self) -> dict[str, Any]:
        digest = hashlib.sha256(repr({name: own.tolist() for name, own in sorted(self.importance.items())}).encode())
        return {
            "bits": self.bits,
            "formats": ",".join(each.name for each in self.formats),
            "importance": digest.hexdigest()[:16] if self.importance else None,
        } | self.solving.stored()

    def compute(self, job: Job) -> tuple[Report, None]:
        if job.kind == SURVEY:
            return self._survey(job), None
        options = replace(self.solving, tol=PART_TOLERANCE * (self.solving.tol or MODEL_TOL))
        solution = solve_target(Workspace(self._part(job.part)), job.kind, job.value, options)
        return report_on(job, solution), None

    def _survey(self, job: Job) -> Report:
        tensor = self.read(job.part)
        entries = tensor.reshape(-1)
        variance = _variance(entries)
        if variance == 0:
            return Report(job, CONSTANT, reason=f"Every entry is {float(entries[0]):g}, so it needs no bits.")
        problem = _histogram(entries)
        rate = self.bits * NATS_PER_BIT
        workspace = Workspace(problem)
        measured = Measured() if self.against is None else self.against.measure(job.part, tensor)
        format_bits = self.format_bits(job.part)
        bounds = {}
        misses = []
        for bits in sorted({self.bits, *format_bits, *[measured.bits] * math.isfinite(measured.error)}):
            if bits * NATS_PER_BIT >= problem.entropy:
                bounds[bits] = 0.0
                continue
            solution = solve_target(workspace, "rate", bits * NATS_PER_BIT, self.solving)
            # The curve lies above its supporting line, whether or not the solve converged.
            beyond = (solution.lower - bits * NATS_PER_BIT) / solution.slope if solution.slope else 0.0
            bounds[bits] = max(solution.distortion + beyond, 0.0)
            misses += [] if solution.converged else [solution]
        figures: dict[str, Any] = {"variance": variance, "bound": bounds[self.bits]}
        fixed = codebook(problem, levels=math.floor(2**self.bits + 1e-9))
        books = [(fixed.points, fixed.thresholds), _entropy_coded(problem, rate)]
        figures["codebook"], figures["entropy-coded"] = _codebook_errors(books, entries)
        figures |= self._format_errors(job.part, tensor)
        figures |= {f"{each.name} bound": bounds[bits] for each, bits in zip(self.formats, format_bits, strict=True)}
        if self.against is not None:
            figures |= {"against bits": measured.bits, "against": measured.error}
            figures["against bound"] = bounds.get(measured.bits, math.nan)
        dependence = find_dependence(tensor, rate)
        figures |= dependence._asdict() | self._describe_parts(job, tensor, problem, variance)
        cautions = find_cautions(problem, [(error, bits * NATS_PER_BIT) for bits, error in bounds.items()])
        notes = [_ADVICE[kind] for kind in dict.fromkeys(caution.kind for caution in cautions) if kind in _ADVICE]
        return Report(
            request=job,
            status=misses[0].status if misses else CONVERGED,
            figures=figures,
            reason=misses[0].reason if misses else "",
            notes=[*filter(None, [measured.note, self._unfit_note(job.part)]), *notes],
        )

    def _unfit_note(self, name: str) -> str:
        row = self.read.layouts[name].row
        unfit = ", ".join(each.name for each in self.formats if not each.fits(row))
        return unfit and f"its rows of {row} are no whole blocks of {unfit}, so it stays in float16 there"

    def _format_errors(self, name: str, tensor: np.ndarray) -> dict[str, float]:
        layout = self.read.layouts[name]
        table = layout.table(tensor) if self.formats else tensor
        importance = self.importance.get(name, np.ones(1))
        by_column = np.repeat(importance, layout.row // importance.size) if importance.size > 1 else None
        figures = {}
        for each in self.formats:
            figures[each.name], weighted = each.errors(table, by_column)
            if by_column is not None:
                figures[f"{each.name} weighted"] = weighted
        return figures

    def _describe_parts(self, job: Job, tensor: np.ndarray, whole: Problem, variance: float) -> dict[str, Any]:
        name = job.part
        importance = self.importance.get(name, np.ones(1))
        if importance.size == 1:
            self._keep(part_name(job, 0), whole)
            return {"shares": np.ones(1), "importance": importance, "variances": np.array([variance])}
        variances = _column_variances(self.read.layouts[name].table(tensor), importance.size)
        classes = self._classes[name] = column_classes(importance, variances, tensor.size)
        sizes = np.bincount(classes)
        means = [np.bincount(classes, values) / sizes for values in (importance, variances)]
        return {"shares": sizes / sizes.sum(), "importance": means[0], "variances": means[1]}

    def _part(self, part: str) -> Problem:
        if part in self._kept:
            return self._kept[part]
        index, name = part.split(" ", 1)
        tensor = self.read(name)
        importance = self.importance.get(name, np.ones(1))
        if importance.size > 1:
            tensor = self.read.layouts[name].table(tensor)
            if name not in self._classes:
                variances = _column_variances(tensor, importance.size)
                self._classes[name] = column_classes(importance, variances, tensor.size)
            tensor = tensor.reshape(len(tensor), importance.size, -1)[
                :, self._classes[name] == int(index.partition("/")[0])
            ]
        return self._keep(part, _histogram(tensor.ravel(order="K")))

    def _keep(self, part: str, problem: Problem) -> Problem:
        if sum(max(kept.shape) for kept in list(self._kept.values())) + max(problem.shape) <= _KEPT_CELLS:
            self._kept[part] = problem
        return problem


def part_name(survey: Job, index: int) -> str:
    """A survey's value is `Weights.reading`, which a part's name must have too."""
    return f"{index}/{survey.value:.0f} {survey.part}" if survey.value else f"{index} {survey.part}"


def _entropy_coded(problem: Problem, rate: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the points and the thresholds. The search of `codebook` would take longer than all the rest."""
    letters = Letters.of(problem)
    cuts = best_partition_found(letters, rate, thorough=False)
    return letters.points(cuts), (letters.places[cuts[1:-1] - 1] + letters.places[cuts[1:-1]]) / 2


def _codebook_errors(books: Sequence[tuple[np.ndarray, np.ndarray]], entries: np.ndarray) -> np.ndarray:
    """Return each codebook's mean squared error on the entries themselves. Sorted, they fall into its cells in runs."""
    totals = np.zeros(len(books))
    for part in row_blocks(len(entries), 1, _BLOCK_ENTRIES):
        block = np.sort(
            entries[part].astype(np.float64 if entries.itemsize > 4 or entries.dtype.kind in "iu" else np.float32)
        ).astype(np.float64)
        for at, (points, thresholds) in enumerate(books):
            lengths = np.diff(np.searchsorted(block, thresholds), prepend=0, append=len(block))
            errors = block - np.repeat(points, lengths)
            totals[at] += errors @ errors
    return totals / len(entries)


_ADVICE = {
    "samples": "it has too few entries for the highest rate asked, where the bound reads high",
    "grid": "its histogram is coarse for the highest rate asked",
    "outlier": "far outliers set its variance, and with it the SNR",
}


def _histogram(entries: np.ndarray) -> Problem:
    problem = Problem.from_samples(entries, grid=True)
    # Cells are fine enough as outputs. Whole numbers are not: a code may send the values between them.
    return problem if any(problem.origin.cell_widths) else Problem.from_samples(entries, outputs="free")


def _blocks(entries: np.ndarray) -> Iterator[np.ndarray]:
    return (entries[part].astype(np.float64) for part in row_blocks(len(entries), 1, _BLOCK_ENTRIES))


def _variance(entries: np.ndarray) -> float:
    origin = float(entries[0])
    first = 0.0
    second = 0.0
    for block in _blocks(entries):
        if not np.isfinite(block).all():
            raise InputError(f"It holds {'NaN' if np.isnan(block).any() else 'infinity'}, so it has no bound.")
        block -= origin
        first = first + float(block.sum())
        second = second + float(block @ block)
    return max(second / len(entries) - (first / len(entries)) ** 2, 0.0)


def _column_variances(tensor: np.ndarray, columns: int) -> np.ndarray:
    """Return each input column's mean squared distance from the tensor's mean."""
    table = tensor.reshape(len(tensor), columns, -1)
    sums = np.zeros((2, columns))
    origin = float(table[0, 0, 0])
    for rows in row_blocks(len(table), table[0].size, _BLOCK_ENTRIES):
        block = table[rows].astype(np.float64) - origin
        sums += block.sum(axis=(0, 2)), (block**2).sum(axis=(0, 2))
    first, second = sums * columns / tensor.size
    return (second - 2 * first.mean() * first + first.mean() ** 2).clip(min=0)


def column_classes(importance: np.ndarray, variances: np.ndarray, count: int) -> np.ndarray:
    """Number the columns' classes from 0. Within one, importance and variance each differ by at most one factor."""
    most = int(np.clip(count // _ENTRIES_PER_CLASS, 2, _MOST_CLASSES))
    # What is a trillion times less than the largest might as well be 0.
    logs = np.log2([np.maximum(each / (each.max() or 1), 1e-12) for each in (importance, variances)])
    # Variances are measured, and scatter: they get wider classes, centred on the typical column.
    logs = (logs - np.median(logs, axis=1, keepdims=True)) / [[1], [2]]
    width = 1.0
    while True:
        kinds, classes = np.unique(np.rint(logs / width).astype(np.int64), axis=1, return_inverse=True)
        if kinds.shape[1] <= most:
            return classes.ravel()
        width *= 1.25
