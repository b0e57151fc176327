"""Run methods on a problem's model, in the problem's own scale, and turn the best certificate into a `Solution`."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from largecommot.base.backend import Array, to_host
from largecommot.base.bounds import STALLED, audited_bounds, internal_error, stop_status
from largecommot.base.device import CPU, Device
from largecommot.base.errors import InputError
from largecommot.base.log import LOG
from largecommot.base.threads import blockwise
from largecommot.core.certificate.audit import KernelAudit, certificate_leeway
from largecommot.core.certificate.certificate import repair
from largecommot.core.certificate.target import Target
from largecommot.core.distortions.cells import Cells
from largecommot.core.distortions.pairs import weighted_rows
from largecommot.core.kernels.budget import Budget
from largecommot.core.solvers.methods import Method, choose_methods
from largecommot.core.solvers.options import Options
from largecommot.core.solvers.progress import Progress
from largecommot.core.solvers.run import Run
from largecommot.core.solvers.solution import Solution
from largecommot.core.sources.discretise import BYTES_PER_CELL, BYTES_PER_OUTPUT, require_cells
from largecommot.core.strategies.scaled_problem import ScaledProblem
from largecommot.core.strategies.workspace import Workspace

# An earlier solution's slope still helps within this factor in distortion. Empirical: see the benchmark suite `curves`.
_SLOPE_REACH = 4.0


class _Neighbour(NamedTuple):
    """An earlier answer. It is off by the factor `apart` in distortion."""

    slope: float
    excess: float
    apart: float


class Driver:
    """Solves of one problem that share a budget of iterations."""

    def __init__(self, workspace: Workspace, options: Options, device: Device) -> None:
        self.workspace = workspace
        self.problem = workspace.problem
        self.options = options
        start = options.start
        if start is not None and start.problem.shape != self.problem.shape:
            raise InputError(
                f"start solves a problem of shape {start.problem.shape}, and this one has shape {self.problem.shape}. "
                "Give a solution of the same problem, or none."
            )
        letters, outputs = self.problem.shape
        on_cells = isinstance(self.problem.geometry, Cells)
        require_cells(max(letters, outputs * BYTES_PER_OUTPUT // BYTES_PER_CELL if on_cells else outputs))
        self.methods = choose_methods(workspace.strategy, workspace.weights, options.method, options.tol)
        self.tol = options.tol or self.methods[0].tol
        self.budget = Budget(device, min(self.tol / 1000, 3e-10))
        self.iterations = 0
        self.devices: set[str] = set()

    @cached_property
    def span(self) -> float:
        return self.workspace.reduction.geometry.span or 1.0

    def scaled_for(self, size: float) -> tuple[ScaledProblem, float]:
        """Return the model for distortions of about this size, and the factor by which it scales them."""
        exponent = self.workspace.exponent_for(size)
        self.devices.add(self.budget.device.name)
        return self.workspace.scaled(self.budget, exponent), math.ldexp(1, exponent)

    def rate_zero(self, distortion: float) -> Solution:
        marginal = np.zeros(self.problem.shape[1])
        log_phi = np.zeros(self.problem.shape[0])
        marginal[self.problem.best_output[0]] = 1
        bounds = audited_bounds(0.0, 0.0, tol=self.tol, otherwise=STALLED)
        return Solution(
            distortion=distortion,
            slope=0.0,
            marginal=marginal,
            log_phi=log_phi,
            **bounds._asdict(),
            **self._what_ran(self.methods[0], self.tol),
        )

    def least_distortion(self) -> Solution:
        ties = self.workspace.ties(self.budget)
        target = Target(slope=0.0)
        self.devices.add(self.budget.device.name)
        # Where each letter has one nearest output, sending it is optimal, and one step finds its marginal.
        run = self._run(scaled=ties, target=target, tol=min(self.tol, 1e-10), slope=0.0, start=None, unit=1.0)
        method = self.methods[0]
        if not run.certify(run.starting_marginal(), 0.0).gap <= run.tol:
            methods = choose_methods(ties.strategy, ties.host_weights, "auto", self.tol)
            run = self._run(
                scaled=ties,
                target=target,
                tol=run.tol if methods[0].name == "newton" else self.tol,
                slope=0.0,
                start=None,
                unit=1.0,
            )
            method = self._iterate(run, methods)
        return replace(
            self._solution(run, method, 1.0, self.tol), distortion=self.problem.min_distortion, slope=math.inf
        )

    def first_step_at_slope_zero(self) -> tuple[float, float]:
        """Return a rate that the forbidden pairs surely allow, and the excess distortion that goes with it."""
        scaled, unit = self.scaled_for(self.span)
        run = self._run(scaled, target=Target(slope=0.0), tol=self.tol, slope=0.0, start=None, unit=unit)
        found = run.certify(run.starting_marginal(), 0.0)
        return found.upper, found.excess / unit

    def iterate(self, target: Target, size: float, tol: float | None = None) -> Solution:
        """`size` is about the excess distortion that the target has."""
        scaled, unit = self.scaled_for(size)
        excess = target.excess
        slope = target.slope
        target = Target(None if excess is None else excess * unit, None if slope is None else slope / unit, target.rate)
        target = self._nearer(target, unit)
        guess = target.slope if target.excess is None else scaled.strategy.slope_guess(target.excess)
        assert guess is not None
        neighbour = self._neighbour(target, guess, unit)
        slope = guess
        start = None
        if neighbour is not None:
            start = self._earlier_marginal(scaled) if neighbour.apart < self.methods[0].reach else None
            if target.excess is not None and neighbour.apart < _SLOPE_REACH:
                slope = neighbour.slope * neighbour.excess / target.excess
        run = self._run(scaled, target, tol or self.tol, slope, start, unit)
        if neighbour is not None and start is not None:
            run.apart = neighbour.apart
        method = self._iterate(run, self.methods)
        return self._solution(run, method, unit, self.options.tol or method.tol)

    def _run(
        self, scaled: ScaledProblem, target: Target, tol: float, slope: float, start: Array | None, unit: float
    ) -> Run:
        callback = self.options.callback
        if callback is not None and unit != 1:
            callback = _in_own_units(callback, unit)
        return Run(
            scaled,
            target,
            tol,
            max_iter=0,
            slope=slope,
            marginal=start,
            callback=callback,
            iterations=self.iterations,
            devices=self.devices,
        )

    def _nearer(self, target: Target, unit: float) -> Target:
        """A solution within a step of a rate target places it better than a guess does."""
        start = self.options.start
        if start is None or target.rate is None or not 0 < start.slope < math.inf:
            return target
        excess = start.distortion - self.problem.min_distortion
        steps = (start.rate - target.rate) / (start.slope * excess) if excess > 0 else math.inf
        return target.near(excess * unit * math.exp(steps)) if abs(steps) < 1.5 else target

    def _neighbour(self, target: Target, slope: float, unit: float) -> _Neighbour | None:
        """Return the earlier solution, in these units. A far one is a worse start than none."""
        start = self.options.start
        if start is None or not 0 < start.slope / unit < math.inf:
            return None
        excess = (start.distortion - self.problem.min_distortion) * unit
        ratio = slope * unit / start.slope if target.excess is None else excess / target.excess
        return _Neighbour(start.slope / unit, excess, max(ratio, 1 / ratio)) if ratio > 0 else None

    def _earlier_marginal(self, scaled: ScaledProblem) -> Array | None:
        assert self.options.start is not None
        marginal = self.options.start.marginal[self.workspace.reduction.columns]
        total = marginal.sum()
        return scaled.device.upload(marginal / total) if total > 0 else None

    def _iterate(self, run: Run, methods: list[Method]) -> Method:
        """Run the methods in turn until one converges, and return the last."""
        limit = self.options.max_iter or math.inf
        for method in methods:
            own = run.iterations + method.max_iter
            run.max_iter = int(limit if limit < math.inf and method is methods[-1] else min(limit, own))
            run.overtime = int(min(method.overtime, limit - run.max_iter))
            if self.options.tol is None and method is not methods[0] and method.tol > methods[0].tol:
                # The search for atoms has given up, and its default gap would take momentum far too long.
                run.tol = run.tol / methods[0].tol * method.tol
            if not run.finished:
                LOG.info("method: %s, to a gap of %.1e nats", method.name, run.tol)
                method.iterate(run)
            if run.converged or run.iterations >= limit:
                break
        if run.best is None:
            run.marginal = None
            run.certify(run.starting_marginal(), run.slope)
        if run.best is not None and not run.converged:
            run.consider(repair(run.scaled, run.best, run.tol))
        self.iterations = run.iterations
        return method

    def _what_ran(self, method: Method, tol: float) -> dict[str, Any]:
        device = "+".join(sorted(self.devices, key=lambda name: name == CPU.name)) or CPU.name
        details = {"tol": tol, "iterations": self.iterations, "method": method.name, "device": device}
        return details | {"seconds": 0.0, "problem": self.problem}

    def _solution(self, run: Run, method: Method, unit: float, tol: float) -> Solution:
        """Return to the caller's order, lengths, units and unshifted distortion."""
        certificate = run.best
        problem = self.problem
        _, rows, columns = self.workspace.reduction
        if certificate is None:
            raise internal_error("Every certificate of this solve holds NaN")
        scaled = run.scaled
        own_slope = certificate.channel.slope
        audit = KernelAudit(scaled.geometry, scaled.kernel(own_slope), own_slope, scaled.device)
        audit.check_certificate(scaled.host_weights, certificate)
        slope = certificate.channel.slope * unit
        excess = certificate.excess / unit
        lower = certificate.lower
        upper = certificate.upper
        distortion = problem.min_distortion + excess
        if (run.target.slope, run.target.rate) != (None, None) and slope * problem.distortion_rounding > 1e-11:
            # Beside a large offset, the distortion reported is not quite the one that was certified.
            while problem.excess(distortion) < excess:
                distortion = math.nextafter(distortion + (excess - problem.excess(distortion)), math.inf)
            lower -= slope * (problem.excess(distortion) - excess)
        marginal = _placed(to_host(certificate.channel.marginal), columns, problem.shape[1])
        log_phi = _placed(_negative_log(to_host(certificate.inverse_dual)), rows, problem.shape[0])
        if not isinstance(weighted_rows(run.scaled.host_weights), slice):
            log_phi[problem.weights == 0] = 0
        if problem.geometry.shifted:
            log_phi += slope * np.where(problem.geometry.row_minima < np.inf, problem.geometry.row_minima, 0)
        bounds = audited_bounds(
            lower,
            upper,
            tol=tol,
            otherwise=stop_status(run.exhausted),
            leeway=certificate_leeway(scaled, certificate),
            miss=certificate.miss,
            # No channel tells more about the source than its entropy.
            ceiling=lambda: scaled.entropy,
        )
        return Solution(
            distortion=distortion,
            slope=slope,
            marginal=marginal,
            log_phi=log_phi,
            **bounds._asdict(),
            **self._what_ran(method, tol),
        )


def _in_own_units(callback: Callable[[Progress], object], unit: float) -> Callable[[Progress], object]:
    return lambda progress: callback(progress._replace(slope=progress.slope * unit))


def _negative_log(values: np.ndarray) -> np.ndarray:
    """Overwrite the values: at ten million cells, one more vector counts."""
    blockwise(lambda part: np.subtract(0, np.log(values[part]), out=values[part]).size, values)
    return values


def _placed(values: np.ndarray, places: np.ndarray | slice, count: int) -> np.ndarray:
    if isinstance(places, slice):
        return values
    whole = np.zeros(count)
    whole[places] = values
    return whole
