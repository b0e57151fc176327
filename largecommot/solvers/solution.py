"""One point of R(D), and the vectors that prove its bounds."""

import math
from dataclasses import dataclass, field, fields
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from largecommot.base.bounds import BEST_FOUND, CONVERGED, ITERATION_LIMIT
from largecommot.base.documents import from_json
from largecommot.base.errors import InputError
from largecommot.base.labels import labelled_frame
from largecommot.base.storage import PathLike
from largecommot.base.tables import NATS_PER_BIT, nats_per
from largecommot.geometry.blend import blended
from largecommot.geometry.geometry import Geometry
from largecommot.geometry.joined import Joined
from largecommot.geometry.merging import Atoms, merged_outputs
from largecommot.geometry.pairs import entry_rows
from largecommot.geometry.saved import Unsaved, sparse_content, sparse_from_content
from largecommot.problems.cautions import Caution, caution_lines, cautions_from_json, cautions_of_parts, find_cautions
from largecommot.problems.grid_effect import grid_effect, grid_note
from largecommot.problems.limits import Limits
from largecommot.problems.parts import Parts
from largecommot.problems.problem import Problem, frame_labels, plain_problem, problem_vectors
from largecommot.problems.side import KnownToDecoder
from largecommot.solvers.blocklength import normal_approximation
from largecommot.solvers.bounded import Interval
from largecommot.solvers.channel import build_channel, checked_rows, log_row_sums
from largecommot.solvers.exports import MOST_JSON_ENTRIES, channel_if_it_fits, save_arrays
from largecommot.solvers.gradient import Gradient, centred, times_slope
from largecommot.solvers.plots import draw_bounds, draw_marginal, draw_shares
from largecommot.solvers.point import Point, Request, point_columns, point_notes
from largecommot.solvers.pullback import Pullback, problem_pullback
from largecommot.solvers.sharing import Sharing

_SHARED_WITH_POINT = [each.name for each in fields(Point) if each.name not in ("request", "reason", "cells")]


class Residuals(dict[str, float]):
    """The paper's KKT residuals `psi`, `phi`, `slope` and `eta`, by key or as attributes."""

    def __getattr__(self, name: str) -> float:
        if name not in self:
            raise AttributeError(name)
        return self[name]


class Progress(NamedTuple):
    """What `callback` gets after each iteration.

    Attributes
    ----------
    iteration : int
        Counted from 1.
    slope, gap : float
        The present slope, and the latest gap in nats.
    residuals : dict or None
        The paper's residuals `psi`, `phi`, `slope` and `eta`. Only "sinkhorn" fills them in.
    objective : float or None
        The value that the paper's algorithm returns, which is no bound. Only "sinkhorn" fills it in.
    """

    iteration: int
    slope: float
    gap: float
    residuals: Residuals | None = None
    objective: float | None = None


class LimitFigures(NamedTuple):
    """The channel has slopes of its own, the problem's first, fitted so that it keeps every limit."""

    slopes: np.ndarray
    distortions: np.ndarray
    channel_slopes: np.ndarray


@dataclass(frozen=True, eq=False, repr=False)
class Solution(Interval, format="solution"):
    """One point of R(D), with ``lower <= R(distortion) <= upper`` whatever the status.

    Beside the formats of every `Result`, `save` writes ``.npz`` and ``.mat``, with the vectors and the channel.

    Attributes
    ----------
    distortion, slope : float
        D, and -dR/dD in nats per unit of distortion. The slope is good to about the root of the gap.
    lower, upper, tol : float
        The bounds, and the gap that was asked for, in nats. `upper` is never above the entropy by more than `tol`.
    marginal : ndarray, shape (N,)
        The paper's r. The channel is proportional to ``r[j] * exp(-slope * d[i, j])``, and proves `upper`.
    log_phi : ndarray, shape (M,)
        The dual vector, which proves `lower`. At an infinite slope, ``exp(-slope * d)`` stands for 1 on each row's
        minima and 0 elsewhere. For a chain or a field both vectors are NaN.
    status : {"converged", "iteration_limit", "stalled", "best_found"}
        "converged" means that the gap is within `tol`. The bounds of a chain that cannot meet are "best_found".
    iterations, method, device, seconds
        What ran. The device "cuda:0+cpu" means that the GPU certified what Newton's steps found on the host.
    problem : Problem
        What was solved. The vectors and the channel belong to its letters and outputs. Where those are a grid that
        stands for a source, they are the best on that grid, and the bounds are the source's. For `Problem.continuous`
        the grid is the one that was chosen.
    """

    distortion: float
    slope: float
    lower: float
    upper: float
    tol: float
    marginal: np.ndarray
    log_phi: np.ndarray
    status: str
    iterations: int
    method: str
    device: str
    seconds: float
    problem: Problem = field(repr=False)
    # What was asked for, and the options, as the file records them.
    _request: Request | None = None
    _options: dict[str, Any] | None = None
    # The cautions, and a channel that cannot be built from the marginal: that of Wyner-Ziv, or one from a file.
    _stored: dict[str, Any] | None = None
    _limits: LimitFigures | None = None
    # What to do about a missed tolerance, where it is not the method's fault.
    _remedy: str = ""
    _sharing: Sharing | None = None
    # The slope of the vectors, where they belong to a fixed grid and the bounds to its source.
    _channel_slope: float | None = None
    _suffixes = (".npz", ".mat", ".json", ".csv")
    _writable = True

    @property
    def rate(self) -> float:
        """`upper`: a rate that is achieved, in nats."""
        return self.upper

    @property
    def rate_bits(self) -> float:
        """`rate`, in bits."""
        return self.upper / NATS_PER_BIT

    @property
    def snr_db(self) -> float:
        """The signal-to-noise ratio under squared error, and NaN under any other distortion."""
        return self.problem.snr_db(self.distortion)

    @property
    def cautions(self) -> list[Caution]:
        """Estimates of how the grid, the bounds or the number of samples may bias this point."""
        if self._stored is not None:
            return list(self._stored["cautions"])
        if self._sharing is not None and isinstance(self.problem.question, Parts):
            return cautions_of_parts(self.problem.question, self.part_distortions, self.part_rates)
        return find_cautions(self.problem, [(self.distortion, self.rate)])

    @property
    def distortion_bounds(self) -> tuple[float, float]:
        """(low, high), between which lies the least distortion that `rate` can buy."""
        least = self.problem.min_distortion
        most = min(self.distortion, self.problem.max_distortion)
        if self.upper == 0 and self.problem.max_distortion < math.inf:
            return self.problem.max_distortion, self.problem.max_distortion
        # The curve lies above the line that proves `lower`.
        low = self.distortion - self.gap / self.slope if 0 < self.slope < math.inf and self.lower != 0 else least
        return max(least, min(low, most)), max(least, most)

    @property
    def limit_slopes(self) -> np.ndarray:
        """For each further limit, the nats saved by a unit more of it. It is 0 for a limit that does not bind."""
        return np.zeros(0) if self._limits is None else self._limits.slopes

    @property
    def limit_distortions(self) -> np.ndarray:
        """For each further limit, the mean distortion that the channel has."""
        return np.zeros(0) if self._limits is None else self._limits.distortions

    @property
    def part_rates(self) -> np.ndarray:
        """For `Problem.from_parts`, each part's rate in nats."""
        return np.zeros(0) if self._sharing is None else self._sharing.rates

    @property
    def part_distortions(self) -> np.ndarray:
        """For `Problem.from_parts`, each part's own distortion, without its importance."""
        return np.zeros(0) if self._sharing is None else self._sharing.distortions

    @property
    def _no_channel(self) -> str:
        return "" if self.problem.question is None else self.problem.question.no_channel

    def _require_channel(self) -> None:
        if self._no_channel:
            raise InputError(self._no_channel)

    @property
    def dispersion(self) -> float:
        """The variance of the tilted information, in nats squared. It is an estimate, good to about the gap's root."""
        self._require_channel()
        if isinstance(self.problem.question, KnownToDecoder):
            raise InputError("The dispersion of the Wyner-Ziv problem is not known. That with known_to='both' is.")
        weights = self.problem.weights
        if isinstance(geometry := self.problem.geometry, Joined):
            # Each part has its fixed share of a block, so only the variance within parts counts.
            parts = zip(*(np.split(each, geometry.starts[1:-1, 0]) for each in (self.log_phi, weights)), strict=True)
            return float(sum(own @ centred(logs, own / own.sum()) ** 2 for logs, own in parts if own.any()))
        return float(weights @ centred(self.log_phi, weights) ** 2)

    def blocklength_rate(self, n: ArrayLike, excess: ArrayLike) -> Any:
        """Return the normal approximation to the rate that blocks of n letters need. It is not a bound.

        It is ``rate + sqrt(dispersion / n) * Qinv(excess)`` (Kostina and Verdú, 2012), and leaves out a term of order
        log(n) / n. It is never below 0.

        Parameters
        ----------
        n : int or array_like
            The block length.
        excess : float or array_like
            The probability that a block's mean distortion may exceed `distortion`.

        Returns
        -------
        float or ndarray
            In nats per letter.

        Examples
        --------
        >>> import numpy as np
        >>> import largecommot as lc
        >>> coin = lc.Problem.from_matrix([0.7, 0.3], 1 - np.eye(2))
        >>> round(lc.solve(coin, distortion=0.1).blocklength_rate(1000, 0.01), 3)
        0.314
        """
        return normal_approximation(self.rate, self.dispersion, n, excess)

    def atoms(self) -> Atoms:
        """Return the best reproduction as a few points, with neighbouring cells merged.

        Outputs that the kernel can hardly tell apart become one, at their mean. Where the best reproduction has a
        density, as a Gaussian's does, the atoms are one of many sets that are as good.

        Returns
        -------
        Atoms

        Examples
        --------
        >>> from scipy import stats
        >>> import largecommot as lc
        >>> uniform = lc.Problem.from_distribution(stats.uniform())
        >>> lc.solve(uniform, distortion=0.01).atoms().points.ravel().round(2)
        array([0.15, 0.4 , 0.6 , 0.85])
        """
        self._require_channel()
        if self._sharing is not None:
            raise InputError("Each part has atoms of its own. Solve a part at its entry of `part_distortions`.")
        geometry, slope = self._kernel()
        return merged_outputs(geometry, self.marginal, slope, max(self.gap, 1e-12))

    def _kernel(self) -> tuple[Geometry, float]:
        """Return the distortion and the slope from which the channel is built."""
        question = self.problem.question
        if self._limits is None or not isinstance(question, Limits):
            return self.problem.geometry, self.slope if self._channel_slope is None else self._channel_slope
        slopes = self._limits.channel_slopes
        factors = slopes / slopes.max() if slopes.any() else np.eye(len(slopes))[0]
        return blended([self.problem.geometry, *question.geometries], factors), float(slopes.max())

    def pullback(self, channel_gradient: Any) -> Pullback:
        """Take the derivative of any loss by `channel()` back to the problem, with the slope held as a parameter.

        That is right for a solve at a fixed `slope`, and not for one at a fixed distortion or rate. Outputs that are
        not in use stay so, and their entries of `channel_gradient` do not count. Use a `tol` of 1e-9 or so.

        Parameters
        ----------
        channel_gradient : array_like or sparse array, shape (M, N)
            The derivative of the loss by each entry of the channel.

        Returns
        -------
        Pullback
            Its `distortion` is dense for a problem from `Problem.from_matrix`, and else a sparse array.

        Examples
        --------
        >>> import numpy as np
        >>> import largecommot as lc
        >>> coin = lc.Problem.from_matrix([0.5, 0.5], 1 - np.eye(2))
        >>> round(lc.solve(coin, slope=np.log(3), tol=1e-10).pullback(np.eye(2)).slope, 3)
        0.375
        """
        problem = plain_problem(self.problem, "A derivative")
        return problem_pullback(problem, self.marginal, self._kernel()[1], channel_gradient)

    def gradient(self) -> Gradient:
        """Return the derivatives of R at fixed D, by the weights and by the distortions.

        Returns
        -------
        Gradient
            Its `distortion` is dense for a problem from `Problem.from_matrix`, and else a sparse array.

        Examples
        --------
        >>> import numpy as np
        >>> import largecommot as lc
        >>> coin = lc.Problem.from_matrix([0.7, 0.3], 1 - np.eye(2))
        >>> lc.solve(coin, distortion=0.1, tol=1e-10).gradient().weights.round(3)
        array([-0.254,  0.593])
        """
        problem = plain_problem(self.problem, "A derivative")
        slope = self._kernel()[1]
        log_phi = self.log_phi.copy()
        unused = np.flatnonzero(problem.weights == 0)
        log_phi[unused] = -log_row_sums(problem.geometry, self.marginal, slope, unused)
        pairs = self.channel()
        pairs.data = times_slope(pairs.data * problem.weights[entry_rows(pairs)], slope)
        pairs.eliminate_zeros()
        return Gradient(centred(log_phi, problem.weights), pairs.toarray() if problem.geometry.dense else pairs)

    def channel(self, rows: Any = None) -> sparse.csr_array:
        """Return the channel that achieves `upper`, without its entries below 4e-18.

        Parameters
        ----------
        rows : array_like or slice, optional
            Row numbers, a slice or a mask. On a large grid the whole channel may not fit in memory.

        Returns
        -------
        scipy.sparse.csr_array, shape (M, N)
            Row i is the distribution of the output for the letter i.

        Examples
        --------
        >>> import numpy as np
        >>> import largecommot as lc
        >>> coin = lc.Problem.from_matrix([0.7, 0.3], 1 - np.eye(2))
        >>> lc.solve(coin, distortion=0.1).channel().toarray().round(2)
        array([[0.96, 0.04],
               [0.25, 0.75]])
        """
        self._require_channel()
        chosen = checked_rows(rows, self.problem.shape[0])
        if self._sharing is not None and isinstance(self.problem.geometry, Joined):
            return self._sharing.channel(self.problem.geometry, chosen)
        if not _builds_channels(self.problem) and self._stored and "channel" in self._stored:
            return self._stored["channel"][chosen]
        geometry, slope = self._kernel()
        return build_channel(geometry, self.marginal, slope, chosen)

    def channel_frame(self) -> Any:
        """Return the channel as a dense pandas DataFrame, with a row for each letter and a column for each output.

        The labels are those that the problem was given, or else the coordinates, or else numbers from 0.

        Examples
        --------
        >>> import largecommot as lc
        >>> coin = lc.Problem.from_samples(["heads", "tails"], metric="hamming")
        >>> lc.solve(coin, distortion=0.1).channel_frame().round(2)
               heads  tails
        heads    0.9    0.1
        tails    0.1    0.9
        """
        return labelled_frame(self.channel(), *frame_labels(self.problem))

    @property
    def reason(self) -> str:
        """Why the tolerance was missed, or else the empty string."""
        return self._explain("nats")

    def _explain(self, unit: str) -> str:
        if self.status in (CONVERGED, BEST_FOUND):
            return ""
        if self._remedy:
            remedy = self._remedy
        elif self.status == ITERATION_LIMIT:
            remedy = "Raise max_iter or tol" + ("." if self.method == "newton" else ", or try method 'newton'.")
        elif self.method == "blahut-arimoto":
            remedy = "No slope gives this distortion, so the curve is probably straight here. Use another method."
        else:
            remedy = "The method stalled, probably at the limit of float64. Raise tol."
        what = "The gap" if self.gap > self.tol else "The rate misses its target, and the gap"
        scale = nats_per(unit)
        return (
            f"{what} at distortion {self.distortion:g} is {self.gap / scale:.1e} {unit} after "
            f"{self.iterations} iterations of {self.method}; the tolerance is {self.tol / scale:.1e}. {remedy}"
        )

    @property
    def _title(self) -> str:
        return f"Solution for {self.problem.description}"

    def _columns(self, unit: str, per_coordinate: bool) -> dict[str, Any]:
        # The fingerprint, which the full description has, would cost a pass over the problem.
        about = {name: getattr(self.problem, name) for name in ("metric", "dimensions", "variance", "max_distortion")}
        about |= self.problem.origin.media | ({} if self.problem.question is None else self.problem.question.about())
        columns = point_columns([point_of(self, unit=unit)], about, unit, per_coordinate)
        for number, (mean, slope) in enumerate(zip(self.limit_distortions, self.limit_slopes, strict=True), 1):
            columns[f"limit_{number}_distortion"] = np.array([mean])
            columns[f"limit_{number}_slope_{unit}"] = np.array([slope / nats_per(unit)])
        return columns

    def remarks(self, unit: str = "bits") -> list[str]:
        effect = grid_effect(self.problem, [(self.distortion, self.slope, self.tol)])
        about = {} if self.problem.question is None else self.problem.question.about()
        notes = point_notes([point_of(self)], about, self._options or {}, unit)
        return caution_lines(self.cautions, unit) + grid_note(effect, unit) + notes

    def _draw(self, ax: Any, unit: str, per_coordinate: bool) -> None:
        row = self.table(unit, per_coordinate)
        title = f"R({row['distortion'][0]:.4g}) ≤ {row[f'rate_{unit}'][0]:.4f} {unit}: {self.problem.title}"
        if self._sharing is not None and isinstance(self.problem.question, Parts):
            draw_shares(ax, self.problem.question.names, self.part_rates, self.rate, unit, title)
        elif self._no_channel:
            draw_bounds(ax, row, unit, title)
        else:
            draw_marginal(ax, self.problem, self.marginal, title)

    def _arrays(self) -> dict[str, Any]:
        scalars = {name: cells[0] for unit in ("bits", "nats") for name, cells in self.table(unit).items()}
        return scalars | {"marginal": self.marginal, "log_phi": self.log_phi}

    def _save_whole(self, path: PathLike, suffix: str) -> None:
        if suffix == ".json":
            return super()._save_whole(path, suffix)
        save_arrays(path, suffix, self._arrays() | problem_vectors(self.problem), self._saved_channel(math.inf))

    def _saved_channel(self, most: float) -> sparse.csr_array | None:
        return None if self._no_channel else channel_if_it_fits(self.channel, self.problem.shape[0], most)

    def _content(self) -> dict[str, Any]:
        # Wyner-Ziv's channel is the only proof of its upper bound.
        most = math.inf if isinstance(self.problem.question, KnownToDecoder) else MOST_JSON_ENTRIES
        channel = self._saved_channel(most)
        extras = {"limits": self._limits and self._limits._asdict(), "remedy": not self.converged and self._remedy}
        extras["sharing"] = self._sharing and self._sharing._asdict()
        return {
            "options": self._options or {},
            "cautions": [caution._asdict() for caution in self.cautions],
            "points": [point_of(self).to_record()],
            **self._arrays(),
            **self.problem._content(),
            "channel": None if channel is None else sparse_content(channel),
            **{name: value for name, value in extras.items() if value},
            **({} if self._channel_slope is None else {"channel_slope_nats": self._channel_slope}),
        }

    @classmethod
    def _from_content(cls, content: Any) -> Self:
        point = Point.from_record(content["points"][0])
        problem = Problem._from_content(content)
        vectors: dict[str, Any] = {name: np.array(content[name], float) for name in ("log_phi", "marginal")}
        if tuple(vector.shape for vector in vectors.values()) != tuple((size,) for size in problem.shape):
            raise ValueError("its vectors do not have the problem's shape")
        stored: dict[str, Any] = {"cautions": cautions_from_json(content["cautions"])}
        if content["channel"] is not None and not _builds_channels(problem):
            stored["channel"] = sparse_from_content(content["channel"])
        limits = {name: np.array(values, float) for name, values in content.get("limits", {}).items()}
        sharing = {name: np.array(values, float) for name, values in content.get("sharing", {}).items()}
        return cls(
            **{name: getattr(point, name) for name in _SHARED_WITH_POINT},
            **vectors,
            problem=problem,
            _request=point.request,
            _options=dict(content["options"]),
            _stored=stored,
            _limits=LimitFigures(**limits) if limits else None,
            _sharing=Sharing(**sharing) if sharing else None,
            _remedy=str(content.get("remedy", "")),
            _channel_slope=from_json(content["channel_slope_nats"]) if "channel_slope_nats" in content else None,
        )

    def __repr__(self) -> str:
        return (
            f"Solution(distortion={self.distortion:.6g}, rate={self.rate:.8g} nats = {self.rate_bits:.8g} bits, "
            f"gap={self.gap:.1e}, slope={self.slope:.5g}, {self.status} after {self.iterations} iterations of "
            f"{self.method} on {self.device} in {self.seconds:.2g} s)"
        )


def _builds_channels(problem: Problem) -> bool:
    """Say whether a marginal and the slopes are enough to make a channel of this problem."""
    question = problem.question
    geometries = [problem.geometry, *(question.geometries if isinstance(question, Limits) else ())]
    return not isinstance(question, KnownToDecoder) and not any(isinstance(each, Unsaved) for each in geometries)


def point_of(solution: Solution, request: Request | None = None, unit: str = "nats") -> Point:
    """Return the solution's scalars, as a row of a curve."""
    return Point(
        request or solution._request or Request("distortion", solution.distortion),
        reason=solution._explain(unit),
        **{name: getattr(solution, name) for name in _SHARED_WITH_POINT},
    )
