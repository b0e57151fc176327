"""Survey the tensors of a model, share the budget among them, and gather the figures."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from largecommot.applications.allocation.allocate import Allocation, allocation_of
from largecommot.applications.allocation.lagrangian_allocation import PartError, PartSummary, share
from largecommot.applications.models.knapsack import best_choice
from largecommot.applications.models.plan import ModelPlan, budget_of, format_sizes, quantize_arguments
from largecommot.applications.models.tensors import CONSTANT, MODEL_TOL, SURVEY, TensorSolver, part_name
from largecommot.base.bounds import FAILED
from largecommot.base.errors import InputError
from largecommot.base.tables import NATS_PER_BIT
from largecommot.cluster.jobs import Job, Report, Rounds, RoundsPlan, column
from largecommot.core.sources.dependence import Dependence


class Survey:
    """It can make its table at any time, with NaN for what `plan` has not reached."""

    def __init__(self, solver: TensorSolver) -> None:
        self.solver = solver
        self.allocation: Allocation | None = None
        self._jobs = [Job(SURVEY, solver.read.reading(name), name) for name in solver.shapes]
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

    def _parts(self, surveys: list[Report]) -> PartSummary:
        names = []
        sizes = []
        spans = []
        for survey in surveys:
            name = survey.request.part
            figures = survey.figures
            names += [part_name(survey.request, index) for index in range(len(figures["shares"]))]
            sizes.append(figures["shares"] * math.prod(self.solver.shapes[name]))
            # The variance of the Gaussian that has the same distortion at this rate.
            spans.append(figures["variances"] * (figures["bound"] * 4**self.solver.bits / figures["variance"] or 0.1))
        shares = np.concatenate(sizes)
        importance = np.concatenate([each.figures["importance"] for each in surveys])
        return PartSummary(names, shares / shares.sum(), importance, np.concatenate(spans))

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
        first = places[part_name(survey.request, 0)]
        rates, errors = (
            each[first : first + len(shares)] for each in (self.allocation.rates, self.allocation.distortions)
        )
        return [shares @ rates, shares @ errors, shares @ (survey.figures["importance"] * errors)]

    def plan_of(self) -> ModelPlan:
        """Choose among the formats, for the tensors that were surveyed. A constant one gets the smallest."""
        solver = self.solver
        weights = solver.read
        surveys = [survey for survey in self.surveys if survey.figures]
        names = [survey.request.part for survey in surveys]
        if not names:
            raise InputError("No tensor was surveyed, so there is nothing to plan. See the column of reasons.")
        budget = budget_of(weights, names, solver.formats, solver.bits)
        sizes = format_sizes(weights, names, solver.formats)
        counts = np.array([math.prod(solver.shapes[name]) for name in names])
        errors = np.array([[_weighted_error(survey, each.name) for each in solver.formats] for survey in surveys])
        # A format that overflows is never the best.
        errors = np.nan_to_num(errors * counts[:, None] / counts.sum(), nan=1e300, posinf=1e300)
        choice = best_choice(sizes, errors, budget)
        columns = dict(zip(names, choice.columns.tolist(), strict=True))
        constants = [survey.request.part for survey in self.surveys if survey.status == CONSTANT]
        columns |= {name: int(np.argmin(solver.format_bits(name))) for name in constants}
        plan = {name: solver.formats[columns[name]].name for name in solver.shapes if name in columns}
        arguments, unnamed = quantize_arguments(weights, plan)
        return ModelPlan(
            description=weights.tensors.description,
            plan=plan,
            budget_bits=solver.bits,
            mean_bits=float(sizes[np.arange(len(names)), choice.columns].sum() / counts.sum()),
            bits=np.array([solver.format_bits(name)[columns[name]] for name in plan]),
            error=choice.error,
            least_error=choice.least,
            bound_error=self.allocation.distortion if self.allocation else math.nan,
            has_importance=bool(solver.importance),
            llama_quantize=arguments,
            unnamed=unnamed,
        )

    def figures(self, plan: Mapping[str, str]) -> dict[str, np.ndarray]:
        """Return the report's columns of numbers, in bits and dB. Each ends with the total."""
        surveys = self.surveys
        counts = np.array([math.prod(shape) for shape in self.solver.shapes.values()])
        counted = np.array([bool(survey.figures) for survey in surveys])

        def with_mean(values: np.ndarray, counted: np.ndarray = counted) -> np.ndarray:
            mean = np.average(values[counted], weights=counts[counted]) if counted.any() else np.nan
            return np.append(np.where(counted, values, np.nan), mean)

        def decibels(signal: np.ndarray, noise: np.ndarray, counted: np.ndarray = counted) -> np.ndarray:
            with np.errstate(divide="ignore", invalid="ignore"):
                return 10 * np.log10(with_mean(signal, counted) / with_mean(noise, counted))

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
        format_bits = np.array([self.solver.format_bits(name) for name in self.solver.shapes]).T
        for each, bits in zip(self.solver.formats, format_bits, strict=True):
            error = column(surveys, each.name)
            table[f"{each.name}_bits"] = with_mean(bits)
            table[f"{each.name}_snr_db"] = decibels(variance, error)
            table[f"{each.name}_gap_db"] = decibels(error, column(surveys, f"{each.name} bound"))
        if self.solver.importance:
            importance, signal = np.array([_weighted(survey) for survey in surveys]).T
            table["bound_weighted_snr_db"] = decibels(signal, importance * bound)
            table["allocated_weighted_snr_db"] = decibels(signal, weighted)
        for name in Dependence._fields:
            table[f"estimated_{name}_saving_bits"] = with_mean(column(surveys, name)) / NATS_PER_BIT
        table["entropy_coded_snr_db"] = decibels(variance, column(surveys, "entropy-coded"))
        if self.solver.against is not None:
            bits = column(surveys, "against bits")
            error = column(surveys, "against")
            measured = np.isfinite(error)
            table["against_bits"] = np.append(bits, with_mean(bits, measured)[-1])
            table["against_snr_db"] = decibels(variance, error, measured)
            table["against_gap_db"] = decibels(error, column(surveys, "against bound"), measured)
        if plan:
            chosen = [(survey, plan.get(survey.request.part, "")) for survey in surveys]
            rows = [table[f"{name}_bits"][row] if name else math.nan for row, (_, name) in enumerate(chosen)]
            table["plan_bits"] = with_mean(np.array(rows))
            table["plan_snr_db"] = decibels(
                variance, np.array([own.figures.get(name, math.nan) for own, name in chosen])
            )
            if self.solver.importance:
                table["plan_weighted_snr_db"] = decibels(signal, np.array([_weighted_error(*each) for each in chosen]))
        return table


def _weighted_error(survey: Report, name: str) -> float:
    """Return a format's mean squared error, weighted by importance."""
    figures = survey.figures
    return figures.get(f"{name} weighted", _weighted(survey)[0] * figures.get(name, math.nan))


def _weighted(survey: Report) -> tuple[float, float]:
    """Return the tensor's mean importance, and its variance weighted by importance."""
    if not survey.figures:
        return math.nan, math.nan
    weights = survey.figures["shares"] * survey.figures["importance"]
    return weights.sum(), weights @ survey.figures["variances"]
