"""Try the ways to R(D, P) from the cheapest on, until the bounds meet.

Independent outputs need no rate. Perfect realism needs only Sinkhorn's iteration. R(D) itself is the answer if its
channel keeps the limit. Only otherwise does the interior-point method run.
"""

import contextlib
import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from largecommot.applications.perception.certificate import Alphabet, Dual, RealisticChannel, lower_bound, repaired
from largecommot.applications.perception.couplings import Coupling, DenseCoupling, KernelCoupling
from largecommot.applications.perception.interiors import interior_of
from largecommot.applications.perception.limits import Limit, TotalVariation, Wasserstein
from largecommot.applications.perception.newton import PerceptionPath
from largecommot.applications.perception.realism import realistic
from largecommot.base.errors import InputError, TooLargeError
from largecommot.base.log import LOG
from largecommot.base.progress import report_progress
from largecommot.base.resources import require_memory
from largecommot.core.distortions.geometry import Geometry
from largecommot.core.distortions.line import Line
from largecommot.core.distortions.matrices import DenseMatrix, SparseMatrix
from largecommot.core.distortions.metrics import Squared
from largecommot.core.distortions.pairs import with_values
from largecommot.core.solvers.options import Options
from largecommot.core.solvers.plain import solve_target
from largecommot.core.solvers.solution import Solution
from largecommot.core.sources.problem import Problem
from largecommot.core.strategies.devices import choose_device, on_best_device
from largecommot.core.strategies.line.quadrature import compress_rows
from largecommot.core.strategies.workspace import Workspace

# A stated limit: a transport plan on so many letters needs 2.2 GB.
MOST_ROUTED = 4096
# A safeguard: twice the most seen on histograms with many empty cells.
_NEWTON_STEPS = 300
# A safeguard: the symmetric iteration usually takes tens of steps.
_SINKHORN_STEPS = 5000
# Dense steps need 60 bytes a pair, so this is 1.8 GB.
STORED_PAIRS = 3e7
# Peak use under perfect realism, measured on a line of 400,000 cells, with a margin.
_BYTES_PER_LETTER = 170
# The same under total variation, which needs more than KL.
_NEWTON_BYTES_PER_LETTER = 900
# A path is given up after this many certificates that should have passed and gained nothing.
_MOST_FAILURES = 6
# Up to this many multiplications, a dense step is quicker than conjugate gradients that run to their limit.
_CHEAP_DENSE_STEP = 1e10


def require_routable(problem: Problem) -> None:
    count = problem.shape[0]
    if count > MOST_ROUTED:
        raise TooLargeError(
            f"A Wasserstein limit takes at most {MOST_ROUTED:,} letters, not {count:,}. Use fewer cells."
        )
    require_memory(130 * count**2, "A Wasserstein limit", "Use fewer cells.")


def independent_distortion(problem: Problem) -> float:
    """Return the mean distortion between two independent draws from the source."""
    if problem.max_distortion == math.inf:
        return math.inf
    # These are known only up to a constant, and the least of them is the curve's end.
    used = problem.weights > 0
    costs = problem.geometry.column_costs(problem.weights)
    return problem.max_distortion + float(problem.weights[used] @ (costs[used] - costs.min()))


def tie_distortions(geometry: Geometry, rows: np.ndarray | slice) -> np.ndarray:
    """Return 0 for the pairs that attain their row's least distortion, and inf for the others."""
    pairs = geometry.select(rows, slice(None)).nearest()
    return SparseMatrix(with_values(pairs, np.zeros(pairs.nnz))).block(slice(None))


class Search:
    """It keeps the best bounds so far, and they are true whenever it stops."""

    def __init__(self, letters: Alphabet, limit: Limit, target: float, options: Options) -> None:
        self.letters = letters
        self.limit = limit
        self.target = target
        self.options = options
        self.tol = float(options.tol or 0)
        self.iterations = 0
        self.exhausted = False
        weights = letters.problem.weights
        copy = letters.copy_distortion
        zeros = np.zeros(len(weights))
        can_copy = copy <= target and copy < math.inf and limit.of_identity(copy) <= limit.size
        self.dual = Dual(0.0, zeros, 0.0)
        self.channel = RealisticChannel(
            letters.problem.entropy if can_copy else math.inf, weights, zeros, math.inf, zeros + 1
        )

    @property
    def done(self) -> bool:
        return self.channel.rate - max(self.dual.rate, 0.0) <= self.tol

    def _offer(self, dual: Dual | None, channel: RealisticChannel | None) -> None:
        self.dual = dual if dual is not None and dual.rate > self.dual.rate else self.dual
        self.channel = channel if channel is not None and channel.rate < self.channel.rate else self.channel
        if self.dual.rate > self.letters.problem.entropy + 1e-6:
            raise self._infeasible()

    def _infeasible(self) -> InputError:
        return InputError(
            f"No channel has distortion {self.target:g} and keeps the limit {self.limit.size:g}. Raise one of them."
        )

    def run(self, workspace: Workspace) -> None:
        letters = self.letters
        problem = self.letters.problem
        options = self.options
        device = choose_device(problem, options.device)
        require_memory(_BYTES_PER_LETTER * problem.shape[0], "Perception", "Use fewer cells.")
        perfect = isinstance(self.limit, TotalVariation) and not self.limit.size
        if self.target >= problem.max_distortion:
            self._try_independence()
        if not self.done and perfect and letters.symmetric and self.target > 0:
            dual, channel, self.iterations = on_best_device(
                device,
                options.device,
                lambda place: realistic(letters, self.target, self.tol, most=self._most(_SINKHORN_STEPS), device=place),
            )
            self._offer(dual, channel)
            self.exhausted = self.iterations >= self._most(_SINKHORN_STEPS)
            if letters.by_kernels or options.max_iter:
                return
        at_the_end = abs(self.target - problem.min_distortion) <= problem.distortion_rounding
        listed = not letters.symmetric and math.prod(problem.shape) <= STORED_PAIRS
        if not self.done and at_the_end and listed and not isinstance(self.limit, Wasserstein):
            self._run_on_ties()
            return
        if not self.done and self.limit.size and self.limit.worth < self.tol / 10:
            self._try_perfect_realism(workspace)
        if self.done:
            return
        free = solve_target(workspace, "distortion", self.target, replace(options, tol=self.tol))
        self._try_unlimited(free)
        excess = max(self.target - problem.min_distortion, 1e-6 * problem.geometry.span, 1e-300)
        slope = free.slope if 0 < free.slope < math.inf else 0.3 / min(excess, problem.geometry.span or 1.0)
        for coupling in self._couplings(slope):
            self._follow(coupling, slope)

    def _try_perfect_realism(self, workspace: Workspace) -> None:
        """Under a limit that is worth less than the tolerance, the channel of perfect realism will do."""
        problem = self.letters.problem
        perfect = TotalVariation(problem.weights, 0.0, problem.geometry)
        inner = Search(self.letters, perfect, self.target, replace(self.options, tol=self.tol / 10))
        with contextlib.suppress(InputError):
            inner.run(workspace)
        self.iterations += inner.iterations
        channel = inner.channel
        self._offer(None, channel)
        if 0 < channel.slope < math.inf:
            sums = self.letters.sums(channel.log_scaling, channel.slope)
            self._offer(
                lower_bound(self.letters, self.limit, self.target, sums=sums, slope=channel.slope, multiplier=0.0), None
            )

    def _run_on_ties(self) -> None:
        """At the least distortion the slope is infinite, which no path reaches. Allow only the best pairs."""
        problem = self.letters.problem
        require_memory(60 * math.prod(problem.shape), "Newton's method", "Use fewer letters.")
        ties = Problem(problem.weights, DenseMatrix(tie_distortions(problem.geometry, slice(None))))
        # All the pairs that are left cost nothing, so any positive distortion is slack.
        inner = Search(Alphabet(ties), self.limit, 1.0, self.options)
        try:
            inner.run(Workspace(ties))
        except InputError:
            raise self._infeasible() from None
        self.iterations = inner.iterations
        self.exhausted = inner.exhausted
        self._offer(inner.dual._replace(slope=math.inf), inner.channel._replace(slope=math.inf))

    def _most(self, default: int) -> int:
        return self.options.max_iter or default

    def _try_independence(self) -> None:
        """Outputs drawn from the source itself keep any limit, and need no rate."""
        weights = self.letters.problem.weights
        mean = independent_distortion(self.letters.problem)
        transport = self.limit.of_identity(min(self.letters.copy_distortion, mean))
        if mean <= self.target and mean < math.inf and transport <= self.limit.size:
            with np.errstate(divide="ignore"):
                self._offer(None, RealisticChannel(0.0, weights, np.log(weights), 0.0, 0 * weights))

    def _try_unlimited(self, free: Solution) -> None:
        """R(D) is a lower bound, and the answer if its channel keeps the limit."""
        weights = self.letters.problem.weights
        with np.errstate(divide="ignore"):
            log_scaling = np.log(free.marginal)
        if 0 < free.slope < math.inf:
            sums = self.letters.sums(log_scaling, free.slope)
            # A solve that is cut short may have met its distortion only by time sharing, with another marginal.
            usable = free.slope * (sums.distortion - self.target) <= 1e-9
            marginal = sums.marginal
            divergence = sums.divergence(self.limit)
        else:
            usable = True
            marginal = free.marginal if free.upper == 0 else weights @ free.channel()
            divergence = self.limit.divergence(marginal, None)
        usable = usable and min(divergence, self.limit.of_any(self.target)) <= self.limit.size
        channel = RealisticChannel(free.upper, marginal / marginal.sum(), log_scaling, free.slope, 0 * weights)
        self._offer(Dual(free.lower, free.log_phi, free.slope), channel if usable else None)
        self.iterations += free.iterations if usable else 0

    def _couplings(self, slope: float) -> Iterator[Coupling]:
        """Yield couplings, the quickest first, while the bounds are apart."""
        letters = self.letters
        weights = self.letters.problem.weights
        line = self.letters.problem.geometry
        count = len(weights)
        used = np.flatnonzero(weights > 1e-25)
        routed = isinstance(self.limit, Wasserstein)
        storable = len(used) * count <= STORED_PAIRS
        if self.done:
            return
        if routed:
            require_routable(letters.problem)
        elif letters.by_kernels:
            require_memory(_NEWTON_BYTES_PER_LETTER * count, "Newton's method under a limit", "Use fewer cells.")
            yield KernelCoupling(
                np.maximum(weights, 1e-30), letters, patient=not storable or len(used) ** 2 * count > _CHEAP_DENSE_STEP
            )
            if self.done or self.exhausted:
                return
        for level in range(3 * (isinstance(line, Line) and line.metric == Squared())):
            assert isinstance(line, Line)
            slope = max(slope, self.dual.slope if self.dual.slope < math.inf else 0)
            width = min((2 * slope) ** -0.5, float(np.ptp(line.x)) / 12 or 1.0) / 2**level
            masses, places = compress_rows(weights[letters.order], line.x[letters.order], width, 6)
            if 1.3 * len(places) > len(used) or len(places) * count > 3 * STORED_PAIRS or len(places) > 3000:
                break
            LOG.info("perception: %d quadrature rows stand in for %d letters", len(places), count)
            require_memory(40 * len(places) * count, "Newton's method", "Use fewer cells.")
            yield DenseCoupling(masses[masses > 1e-25], (places[masses > 1e-25, None] - line.x) ** 2)
            if self.done or self.exhausted:
                return
        if storable or not letters.by_kernels:
            require_memory(60 * len(used) * count, "Newton's method", "Use fewer letters.")
            yield DenseCoupling(weights[used], line.block(used))

    def _follow(self, coupling: Coupling, slope: float) -> None:
        # A step that overflows gives bounds of NaN, which are no better than any others.
        with np.errstate(all="ignore"):
            path = PerceptionPath(
                coupling, interior=interior_of(self.limit), distortion=self.target, slope=slope, tol=self.tol
            )
            failures = 0
            best = np.full(2, np.inf)
            for _ in path.steps():
                self.iterations += 1
                self.exhausted = self.iterations >= self._most(_NEWTON_STEPS)
                report_progress(self.iterations, path.gap)
                if path.gap <= 1.5 * self.tol or self.exhausted or self.iterations % 10 == 0:
                    self._certify(path)
                    left = np.array([self.channel.rate - self.dual.rate, path.wrong])
                    failures += path.gap < self.tol and not (left < 0.7 * best).any()
                    best = np.fmin(best, left)
                    if self.done or self.exhausted or failures > _MOST_FAILURES:
                        return
            LOG.info("perception: Newton's method is stuck after %d steps", self.iterations)
            self._certify(path)

    def _certify(self, path: PerceptionPath) -> None:
        about = (self.letters, self.limit, self.target)
        log_scaling = path.log_scaling
        slope = path.slope
        if np.isfinite(log_scaling).all() and math.isfinite(slope):
            sums = self.letters.sums(log_scaling, slope)
            dual = lower_bound(*about, sums, slope, path.interior.multiplier)
            self._offer(dual, repaired(*about, sums, log_scaling, slope, path.interior.plan))
