"""Survey the tensors of a model, share the budget among them, and gather the figures."""

import math
from typing import Any

import numpy as np

from largecommot.base.bounds import FAILED
from largecommot.base.tables import NATS_PER_BIT
from largecommot.coding.allocation import Allocation, allocation_of
from largecommot.models.tensors import MODEL_TOL, SURVEY, TensorSolver
from largecommot.problems.dependence import Dependence
from largecommot.questions.common_slope import Claims, PartError, share
from largecommot.sweeps.jobs import Job, Report, Rounds, RoundsPlan, column


class Survey:
    """It can make its table at any time, with NaN for what `plan` has not reached."""

    def __init__(self, solver: TensorSolver) -> None:
        self.solver = solver
        self.allocation: Allocation | None = None
        self._jobs = [Job(SURVEY, part=name) for name in solver.shapes]
        self._dropped: dict[str, Report] = {}
        self.plan = RoundsPlan(self._rounds())

    def _rounds(self) -> Rounds[bool]:
        surveys = yield self._jobs
        while usable := [each for each in surveys if each.figures and each.request.part not in self._dropped]:
            budget = self.solver.bits * NATS_PER_BIT
            tol = self.solver.solving.tol or MODEL_TOL
            try:
                parts = self._parts(usable)
                shared = yield from share(parts, "rate", budget, tol, may_leave_some=True)
                self.allocation = allocation_of(shared, parts.names)
                break
            except PartError as error:
                self._dropped[error.report.request.part.split(" ", 1)[1]] = error.report
        return True

    def _parts(self, surveys: list[Report]) -> Claims:
        names = []
        sizes = []
        spans = []
        for survey in surveys:
            name = survey.request.part
            figures = survey.figures
            names += [f"{index} {name}" for index in range(len(figures["shares"]))]
            sizes.append(figures["shares"] * math.prod(self.solver.shapes[name]))
            # The variance of the Gaussian that has the same distortion at this rate.
            spans.append(figures["variances"] * (figures["bound"] * 4**self.solver.bits / figures["variance"] or 0.1))
        shares = np.concatenate(sizes)
        importance = np.concatenate([each.figures["importance"] for each in surveys])
        return Claims(names, shares / shares.sum(), importance, np.concatenate(spans))

    @property
    def surveys(self) -> list[Report]:
        waiting = "The run stopped before this tensor."
        return [
            Report(job, FAILED, reason=self._dropped[job.part].reason)
            if job.part in self._dropped
            else self.plan.results.get(job.key) or Report(job, FAILED, reason=waiting)
            for job in self._jobs
        ]

    def _allocated(self, survey: Report, places: dict[str, int]) -> list[float]:
        """Return the tensor's rate, its squared error, and that error weighted by importance."""
        if self.allocation is None or not survey.figures:
            return [math.nan] * 3
        shares = survey.figures["shares"]
        first = places[f"0 {survey.request.part}"]
        rates, errors = (
            each[first : first + len(shares)] for each in (self.allocation.rates, self.allocation.distortions)
        )
        return [shares @ rates, shares @ errors, shares @ (survey.figures["importance"] * errors)]

    def figures(self) -> dict[str, np.ndarray]:
        """Return the report's columns of numbers, in bits and dB. Each ends with the total."""
        surveys = self.surveys
        counts = np.array([math.prod(shape) for shape in self.solver.shapes.values()])
        counted = np.array([bool(survey.figures) for survey in surveys])

        def with_mean(values: np.ndarray) -> np.ndarray:
            mean = np.average(values[counted], weights=counts[counted]) if counted.any() else np.nan
            return np.append(np.where(counted, values, np.nan), mean)

        def decibels(signal: np.ndarray, noise: np.ndarray) -> np.ndarray:
            with np.errstate(divide="ignore", invalid="ignore"):
                return 10 * np.log10(with_mean(signal) / with_mean(noise))

        places = {name: place for place, name in enumerate(self.allocation.names if self.allocation else ())}
        rates, errors, weighted = np.array([self._allocated(survey, places) for survey in surveys]).T
        variance = column(surveys, "variance")
        bound = column(surveys, "bound")
        table: dict[str, Any] = {
            "count": np.append(counts, counts[counted].sum()),
            "bound_snr_db": decibels(variance, bound),
            "allocated_bits": with_mean(rates) / NATS_PER_BIT,
            "allocated_snr_db": decibels(variance, errors),
            "codebook_snr_db": decibels(variance, column(surveys, "codebook")),
        }
        for each in self.solver.formats:
            error = column(surveys, each.name)
            table[f"{each.name}_bits"] = with_mean(np.array([each.bits(count or 1) for count in counts]))
            table[f"{each.name}_snr_db"] = decibels(variance, error)
            table[f"{each.name}_gap_db"] = decibels(error, column(surveys, f"{each.name} bound"))
        if self.solver.importance:
            importance, signal = np.array([_weighted(survey) for survey in surveys]).T
            table["bound_weighted_snr_db"] = decibels(signal, importance * bound)
            table["allocated_weighted_snr_db"] = decibels(signal, weighted)
        for name in Dependence._fields:
            table[f"estimated_{name}_saving_bits"] = with_mean(column(surveys, name)) / NATS_PER_BIT
        return table


def _weighted(survey: Report) -> tuple[float, float]:
    """Return the tensor's mean importance, and its variance weighted by importance."""
    if not survey.figures:
        return math.nan, math.nan
    weights = survey.figures["shares"] * survey.figures["importance"]
    return weights.sum(), weights @ survey.figures["variances"]
