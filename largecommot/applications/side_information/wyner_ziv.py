"""Side information at the decoder alone (Wyner and Ziv, 1976): the bounds, and the two ends of the curve."""

from __future__ import annotations

import itertools
import math
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, NamedTuple, cast

import numpy as np
from scipy import sparse

from largecommot.applications.side_information.decoder_maps import DecoderMapPath, DecoderMaps
from largecommot.base.bounds import audited_bounds, stop_status
from largecommot.base.errors import InputError
from largecommot.base.progress import report_progress
from largecommot.core.distortions.geometry import ROUNDING
from largecommot.core.solvers.details import Details
from largecommot.core.solvers.ends import require_reachable
from largecommot.core.solvers.options import DEFAULT_TOL, Options
from largecommot.core.solvers.plain import solve_target
from largecommot.core.solvers.progress import Progress
from largecommot.core.solvers.rates import rate_zero_at, through_distortions
from largecommot.core.solvers.solution import Solution
from largecommot.core.sources.problem import Problem, without_question
from largecommot.core.strategies.workspace import Workspace

if TYPE_CHECKING:
    from largecommot.applications.side_information.question import KnownToDecoder

# A safeguard: the path usually ends within forty steps.
_MOST_STEPS = 300


def solve_wyner_ziv(problem: Problem, kind: str, value: float, options: Options) -> Solution:
    if options.method not in ("auto", "newton"):
        raise InputError(f"Only Newton's method solves the Wyner-Ziv problem, not {options.method!r}. Use 'auto'.")
    tol = options.tol or DEFAULT_TOL
    if kind == "rate":
        return through_distortions(partial(solve_wyner_ziv, problem, options=replace(options, tol=tol / 2)), value, tol)
    if kind == "distortion":
        require_reachable(problem, value)
    if (distortion := rate_zero_at(problem, kind, value)) is not None:
        found = solve_target(Workspace(without_question(problem)), "slope", 0.0, replace(options, tol=tol))
        return replace(found, problem=problem, distortion=distortion)
    if kind == "distortion" and value == math.inf:
        kind, value = "slope", 0.0
    return _solved(problem, kind, value, replace(options, tol=tol))


def _solved(problem: Problem, kind: str, value: float, options: Options) -> Solution:
    question = cast("KnownToDecoder", problem.question)
    assert options.tol is not None
    rows = np.flatnonzero(problem.weights)
    minima = problem.geometry.row_minima[rows]
    excess = problem.geometry.excesses(rows).T
    target = problem.excess(value) if kind == "distortion" else None
    steep = value == math.inf if target is None else target <= problem.distortion_rounding
    nearest = excess <= ROUNDING * np.abs(minima) * question.joint.shape[1]
    allowed = nearest if steep else excess < np.inf
    columns = np.flatnonzero(allowed.any(axis=1))
    unit = 1.0 if steep else target or (1 / value if value else 1.0)
    joint = question.joint[rows]
    table = DecoderMaps(
        joint[:, joint.any(axis=0)], np.where(allowed & ~nearest, excess / unit, 0)[columns], allowed[columns]
    )
    path = DecoderMapPath(
        table, None if steep or target is None else 1.0, 0.0 if steep or not (target or value) else 1.0
    )
    exact = nearest[columns] / nearest.sum(axis=0)
    proof, iterations = _follow(path, exact, options, unit)
    slope = math.inf if steep else value if target is None else proof.slope / unit
    log_phi = np.zeros(problem.shape[0])
    log_phi[rows] = proof.log_phi + (0 if steep else slope * minima)
    # A letter without weight goes to its best map.
    channel = np.zeros(problem.shape)
    channel[np.arange(len(channel)), problem.geometry.block(slice(None)).argmin(axis=1)] = problem.weights == 0
    channel[np.ix_(rows, columns)] = proof.channel.T
    otherwise = stop_status(iterations == (options.max_iter or _MOST_STEPS))
    return Solution(
        distortion=value if target is not None else problem.min_distortion + unit * table.distortion(proof.channel),
        slope=slope,
        **audited_bounds(proof.lower, proof.upper, tol=options.tol, otherwise=otherwise)._asdict(),
        tol=options.tol,
        marginal=problem.weights @ channel,
        log_phi=log_phi,
        iterations=iterations,
        method="newton",
        device="cpu",
        seconds=0.0,
        problem=problem,
        _details=Details(listed=sparse.csr_array(channel)),
    )


class _Proof(NamedTuple):
    lower: float
    upper: float
    slope: float
    log_phi: np.ndarray
    channel: np.ndarray

    @property
    def gap(self) -> float:
        return self.upper - self.lower


def _proof(path: DecoderMapPath, exact: np.ndarray) -> _Proof:
    table = path.table
    channel = path.channel / path.channel.sum(axis=0)
    distortion = table.distortion(channel)
    if path.target is not None:
        # The channel that makes no avoidable error takes up what is over the target.
        share = max(1 - path.target / distortion, 0.0) if distortion else 0.0
        channel = (1 - share) * channel + share * exact
        distortion = path.target
    log_phi = table.log_phi(path.channel, path.slope)
    lower = float(table.weights @ log_phi) - path.slope * distortion
    return _Proof(lower, upper=max(table.rate(channel), 0.0), slope=path.slope, log_phi=log_phi, channel=channel)


def _follow(path: DecoderMapPath, exact: np.ndarray, options: Options, unit: float) -> tuple[_Proof, int]:
    best = _proof(path, exact)
    iterations = 0
    steps = itertools.islice(path.steps(), options.max_iter or _MOST_STEPS)
    while not best.gap <= (options.tol or 0) and path.gap > 1e-15 and next(steps, None):
        iterations += 1
        best = min(best, _proof(path, exact), key=lambda proof: proof.gap)
        report_progress(iterations, best.gap)
        if options.callback is not None:
            options.callback(Progress(iterations, path.slope / unit, best.gap))
    return best, iterations
