"""From a distortion or a slope to a `Solution`: the curve's two ends exactly, and the rest by a method."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from largecommot.base.backend import Array, to_host
from largecommot.base.errors import InputError
from largecommot.geometry.geometry import ROUNDING
from largecommot.kernels.model import Model, model_of
from largecommot.problems.discretise import require_cells
from largecommot.problems.problem import Problem
from largecommot.solvers.certificate import Certificate, Target, certify, repair
from largecommot.solvers.choose import Method, choose_device, choose_methods
from largecommot.solvers.options import Options
from largecommot.solvers.run import Run, slope_guess
from largecommot.solvers.solution import CONVERGED, ITERATION_LIMIT, STALLED, Solution

# How far, as a factor in distortion, an earlier solution's slope and marginal still help. An optimal marginal is
# spiky, and beyond one percent its spikes are in the wrong places and take longer to move than to grow.
_SLOPE_REACH, _MARGINAL_REACH = 4.0, 1.01


class PointSolver:
    """Solves of one problem that share a budget of iterations."""

    def __init__(self, problem: Problem, options: Options) -> None:
        self.problem, self.options, self.start = problem, options, options.start
        if self.start is not None and self.start.problem.shape != problem.shape:
            raise InputError(
                f"start solves a problem of shape {self.start.problem.shape}, and this one has shape {problem.shape}. "
                "Give a solution of the same problem, or none."
            )
        require_cells(max(problem.shape))
        self.device = choose_device(problem, options.device)
        self.model = model_of(problem, self.device)
        self.methods = choose_methods(self.model, options.method, options.tol)
        self.tol = options.tol or self.methods[0].tol
        self.iterations = 0

    def at_distortion(self, distortion: float, tol: float | None = None) -> Solution:
        problem, model = self.problem, self.model
        if distortion == math.inf:
            return self.at_slope(0.0)
        excess = distortion - problem.min_distortion
        rounding = ROUNDING * float(model.host_weights @ np.abs(model.geometry.row_minima))
        if excess < -rounding:
            raise InputError(
                f"Distortion {distortion!r} is not achievable: the minimum for this problem, min_distortion, is "
                f"{problem.min_distortion!r}. Ask for at least that, or add reproduction points."
            )
        if distortion >= problem.max_distortion - (rounding if excess <= rounding else 0):
            return self._rate_zero(distortion)
        # Below 1e-290 the slope would overflow, and the rate is the least distortion's to all its digits.
        if excess <= max(rounding, 1e-290):
            return replace(self.at_slope(math.inf), distortion=distortion)
        if problem.max_distortion == math.inf:
            # Forbidden pairs make the curve flat from some distortion on. No row's mean exceeds its largest entry.
            flat = self._flat_part(distortion, tol)
            if flat is not None:
                return flat
        return replace(self._iterate(model, Target(excess), self.methods, tol), distortion=distortion)

    def _flat_part(self, distortion: float, tol: float | None) -> Solution | None:
        """Return the solution at slope 0 if it is good for this distortion, having first ruled that out cheaply."""
        model, xp = self.model, self.device.xp
        total, first = model.kernel(0.0).moments(xp.ones(model.shape[1]), 1)
        if distortion - model.floor < 0.25 * float(model.weights @ (first / total)):
            return None
        flat = self._iterate(model, Target(slope=0.0), self.methods, tol)
        return replace(flat, distortion=distortion) if flat.distortion <= distortion else None

    def at_slope(self, slope: float) -> Solution:
        if slope == 0 and self.problem.max_distortion < math.inf:
            return self._rate_zero(self.problem.max_distortion)
        if slope < math.inf:
            return self._iterate(self.model, Target(slope=slope), self.methods)
        ties, target = self.model.ties, Target(slope=0.0)
        # Where each letter has one nearest output, sending it is optimal, and one step finds its marginal.
        run = Run(ties, target, min(self.tol, 1e-10), 1, 0.0)
        if run.certify(run.starting_marginal(), 0.0).gap <= run.tol:
            solution = self._solution(run, self.methods[0])
        else:
            methods = choose_methods(ties, "auto", self.tol)
            solution = self._iterate(ties, target, methods, run.tol if methods[0].name == "newton" else None)
        return replace(solution, distortion=self.problem.min_distortion, slope=math.inf)

    def _rate_zero(self, distortion: float) -> Solution:
        marginal = np.zeros(self.problem.shape[1])
        marginal[self.problem.best_output[0]] = 1
        return Solution(
            distortion=distortion,
            slope=0.0,
            lower=0.0,
            upper=0.0,
            marginal=marginal,
            log_phi=np.zeros(self.problem.shape[0]),
            status=CONVERGED,
            **self._what_ran(self.methods[0]),
        )

    def _what_ran(self, method: Method) -> dict[str, Any]:
        details = {"tol": self.tol, "iterations": self.iterations, "method": method.name, "device": self.device.name}
        return details | {"seconds": 0.0, "problem": self.problem}

    def _starting_point(self, model: Model, target: Target) -> tuple[Array | None, float]:
        """Use an earlier solution only if it is near: a far one is a worse start than none."""
        start, slope = self.start, target.slope
        if target.excess is not None:
            slope = slope_guess(model, target.excess)
        assert slope is not None
        if start is None or not 0 < start.slope < math.inf or model is not self.model:
            return None, slope
        ratio = slope / start.slope if target.excess is None else (start.distortion - model.floor) / target.excess
        if target.excess is not None and 1 / _SLOPE_REACH < ratio < _SLOPE_REACH:
            slope = start.slope * ratio
        marginal = start.marginal[model.columns]
        if 1 / _MARGINAL_REACH < ratio < _MARGINAL_REACH and marginal.sum() > 0:
            return self.device.upload(marginal / marginal.sum()), slope
        return None, slope

    def _iterate(self, model: Model, target: Target, methods: list[Method], tol: float | None = None) -> Solution:
        start, slope = self._starting_point(model, target)
        run = Run(model, target, tol or self.tol, 0, slope, start, self.options.callback, self.iterations)
        for method in methods:
            limit = self.options.max_iter or math.inf
            own = run.iterations + method.max_iter
            run.max_iter = int(limit if limit < math.inf and method is methods[-1] else min(limit, own))
            if not run.exhausted:
                method.iterate(run)
            if run.converged or run.iterations >= limit:
                break
        best = run.best or certify(model, target, run.starting_marginal(), slope)
        run.best = best if best.gap <= run.tol else repair(model, best, run.tol)
        self.iterations = run.iterations
        return self._solution(run, method)

    def _solution(self, run: Run, method: Method) -> Solution:
        """Return to the caller's order, lengths and unshifted distortion."""
        assert isinstance(run.best, Certificate)
        certificate, problem, model = run.best, self.problem, self.model
        slope = certificate.channel.slope
        marginal = np.zeros(problem.shape[1])
        marginal[model.columns] = to_host(certificate.channel.marginal)
        log_phi = np.zeros(problem.shape[0])
        log_phi[model.rows] = np.log(to_host(certificate.phi))
        log_phi[problem.weights == 0] = 0
        log_phi += slope * np.where(problem.geometry.row_minima < np.inf, problem.geometry.row_minima, 0)
        return Solution(
            distortion=problem.min_distortion + certificate.excess,
            slope=slope,
            lower=certificate.lower,
            upper=certificate.upper,
            marginal=marginal,
            log_phi=log_phi,
            status=CONVERGED if certificate.gap <= self.tol else ITERATION_LIMIT if run.exhausted else STALLED,
            **self._what_ran(method),
        )
