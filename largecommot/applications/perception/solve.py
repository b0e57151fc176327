"""Solve for one point of R(D, P)."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from largecommot.applications.perception.certificate import Alphabet, RealisticChannel
from largecommot.applications.perception.limits import LIMITS, Limit, TotalVariation, Wasserstein
from largecommot.applications.perception.search import MOST_ROUTED, STORED_PAIRS, Search, tie_distortions
from largecommot.base.bounds import audited_bounds, stop_status
from largecommot.base.checks import real_number
from largecommot.base.device import CPU
from largecommot.base.errors import InputError
from largecommot.base.labels import labelled_frame
from largecommot.base.tables import in_unit, nats_per, outcome_columns
from largecommot.base.threads import serial_blas
from largecommot.core.solvers.bounded import Bounded, delivered
from largecommot.core.solvers.channel import build_channel, checked_rows
from largecommot.core.solvers.methods import choose_methods
from largecommot.core.solvers.options import Options, require_problem
from largecommot.core.solvers.plots import draw_marginal
from largecommot.core.sources.cautions import caution_lines, find_cautions
from largecommot.core.sources.problem import Problem, frame_labels, plain_problem
from largecommot.core.strategies.workspace import Workspace

# Beyond this many letters the last digits of a Wasserstein limit are slow, so the default gap is wider.
FEW_ROUTED = 256


@dataclass(frozen=True, eq=False, repr=False)
class Perception(Bounded, format="perception-point"):
    """A point with ``lower <= R(distortion, limit) <= upper``, in nats. `upper` is inf if no channel was found.

    Attributes
    ----------
    lower, upper, tol, status, iterations
        As in `Solution`.
    distortion, limit, divergence, problem
        What was asked for.
    marginal : ndarray
        The distribution of the output of `channel`.
    log_phi, slope
        They prove `lower`. The slope is about -dR/dD.
    """

    distortion: float
    limit: float
    divergence: str
    marginal: np.ndarray
    log_phi: np.ndarray
    slope: float
    problem: Problem
    _channel: RealisticChannel

    @property
    def rate(self) -> float:
        """`upper`: a rate that is achieved."""
        return self.upper

    def remarks(self, unit: str = "bits") -> list[str]:
        # A rate under a limit may rightly pass the Gaussian's R(D), so it is not shown to the cautions.
        return caution_lines(find_cautions(self.problem, [(self.distortion, 0.0)]), unit)

    def channel(self, rows: Any = None) -> sparse.csr_array:
        """Return the channel, which keeps both limits to rounding. `rows` and the result are as in `Solution.channel`.

        Examples
        --------
        >>> import numpy as np
        >>> import largecommot as lc
        >>> coin = lc.Problem.from_matrix([0.7, 0.3], 1 - np.eye(2))
        >>> (coin.weights @ lc.perception(coin, distortion=0.2, limit=0).channel()).round(3)
        array([0.7, 0.3])
        """
        if self.upper == math.inf:
            raise InputError("No channel that keeps both limits was found. Raise max_iter, or the limits.")
        found = self._channel
        geometry = self.problem.geometry
        chosen = checked_rows(rows, geometry.shape[0])
        logs = found.log_scaling - found.log_scaling.max()
        if logs[logs > -np.inf].min() < -600 and math.prod(geometry.shape) <= STORED_PAIRS:
            # Such scalings are beyond float64, except in logarithms.
            steep = found.slope == math.inf
            logs = logs - (tie_distortions(geometry, chosen) if steep else found.slope * geometry.block(chosen))
            shares = np.exp(logs - logs.max(axis=1, keepdims=True).clip(min=-1e300))
            gibbs = sparse.csr_array(shares / shares.sum(axis=1, keepdims=True).clip(min=1))
        else:
            gibbs = build_channel(geometry, np.exp(logs), found.slope, chosen)
        copied = found.copied[chosen]
        copies = sparse.csr_array((copied, (np.arange(len(chosen)), chosen)), shape=gibbs.shape)
        return sparse.csr_array(gibbs.multiply((1 - copied)[:, None]) + copies)

    def channel_frame(self) -> Any:
        """Return the channel as a dense pandas DataFrame, labelled as `Solution.channel_frame` labels it.

        Examples
        --------
        >>> import largecommot as lc
        >>> coin = lc.Problem.from_samples(["heads", "tails"], metric="hamming")
        >>> float(lc.perception(coin, distortion=0.1, limit=0).channel_frame().loc["heads", "tails"].round(3))
        0.1
        """
        return labelled_frame(self.channel(), *frame_labels(self.problem))

    def _columns(self, unit: str, per_coordinate: bool) -> dict[str, Any]:
        table = {"distortion": [self.distortion], "limit": [self.limit]}
        rates = in_unit(unit, rate=[self.upper], lower=[self.lower], upper=[self.upper], slope=[self.slope])
        return table | rates | outcome_columns([self.status], [self.reason])

    def _draw(self, ax: Any, unit: str, per_coordinate: bool) -> None:
        rate = (
            f"R({self.distortion:.4g}, {self.divergence} ≤ {self.limit:g}) ≤ {self.upper / nats_per(unit):.4f} {unit}"
        )
        draw_marginal(ax, self.problem, self.marginal, f"{rate}: {self.problem.title}")


def perception(
    problem: Problem,
    *,
    distortion: float,
    limit: float,
    divergence: str = "tv",
    tol: float | None = None,
    max_iter: int | None = None,
    device: str = "auto",
    strict: bool = True,
) -> Perception:
    """Compute the rate-distortion-perception function R(D, P) of Blau and Michaeli (2019), with bounds.

    It is the least rate at a mean distortion when the outputs' distribution must also be within a limit of the source.

    Parameters
    ----------
    problem : Problem
        Its outputs must be its letters.
    distortion : float
        The mean distortion D.
    limit : float
        The perception limit P. A limit of 0 is perfect realism.
    divergence : {"tv", "kl", "wasserstein"}
        Half the L1 distance, KL(source, output) in nats, or the least transport cost under the problem's own
        distortion.
    tol : float, optional
        By default that of `solve`, and 1e-4 nats for a Wasserstein limit on more than 256 letters.
    max_iter, device, strict
        As in `solve`. Newton's steps run on the CPU, and perfect realism on the device.

    Returns
    -------
    Perception

    Examples
    --------
    >>> import numpy as np
    >>> import largecommot as lc
    >>> coin = lc.Problem.from_matrix([0.7, 0.3], 1 - np.eye(2))
    >>> round(lc.perception(coin, distortion=0.2, limit=0).rate, 4)
    0.1328
    """
    problem = checked_problem(problem, divergence)
    target = real_number("distortion", distortion)
    size = real_number("limit", limit, least=0)
    options = Options("auto", tol, max_iter, device)
    workspace = Workspace(problem)
    letters = Alphabet(problem)
    bound: Limit = LIMITS[divergence](problem.weights, size, problem.geometry)
    if size == 0 and (divergence != "wasserstein" or letters.symmetric or _only_copies_are_free(problem)):
        bound = TotalVariation(problem.weights, 0.0, problem.geometry)
    routed = isinstance(bound, Wasserstein)
    if routed and size < problem.min_distortion - problem.distortion_rounding:
        raise InputError(
            f"No channel meets the limit {size:g}: no transport costs less than {problem.min_distortion:g}. Raise it."
        )
    if options.tol is None:
        usual = choose_methods(workspace.strategy, workspace.weights, "auto", None)[-1].tol
        options = replace(options, tol=max(usual, 1e-4) if routed and problem.shape[0] > FEW_ROUTED else usual)
    search = Search(letters, bound, target, options)
    with serial_blas(problem.shape[0] <= 500), CPU.active():
        search.run(workspace)
    dual = search.dual
    channel = search.channel
    # The channel keeps its limits only to 1e-12 of their size, which the multipliers turn into nats.
    leeway = 1e-9 + (1e-12 * dual.slope * abs(target) if 0 < dual.slope < math.inf else 0.0)
    bounds = audited_bounds(
        dual.rate, channel.rate, tol=search.tol, otherwise=stop_status(search.exhausted), leeway=leeway
    )
    result = Perception(
        **bounds._asdict(),
        tol=search.tol,
        iterations=search.iterations,
        distortion=target,
        limit=size,
        divergence=divergence,
        marginal=channel.marginal,
        log_phi=dual.log_phi,
        slope=dual.slope,
        problem=problem,
        _channel=channel,
    )
    return delivered(result, strict)


def checked_problem(problem: Problem, divergence: str) -> Problem:
    require_problem(problem)
    problem = plain_problem(problem, "A limit on perception")
    if not isinstance(divergence, str) or divergence not in LIMITS:
        raise InputError(f"divergence is {divergence!r}. Use one of: {', '.join(LIMITS)}.")
    geometry = problem.geometry
    rows, columns = problem.shape
    sources = geometry.source_points()
    outputs = geometry.reproduction_points()
    if rows != columns or not (sources is None or outputs is None or np.array_equal(sources, outputs)):
        raise InputError(
            f"The outputs ({columns}) are not the source's letters ({rows}), so the two cannot be compared. "
            "Give a square matrix, or leave out the reproduction points and free outputs."
        )
    letters = problem.origin.letter_labels
    names = problem.origin.output_labels
    if letters and names and letters != names and set(letters) & set(names):
        raise InputError(
            "The outputs do not have the letters' labels in the letters' order, so the two cannot be compared. "
            "Give the columns of the distortion the order of its rows, as in matrix[matrix.index]."
        )
    return problem


def _only_copies_are_free(problem: Problem) -> bool:
    return problem.shape[0] <= MOST_ROUTED and np.array_equal(
        np.sign(problem.geometry.block(slice(None))), 1 - np.eye(problem.shape[0])
    )
