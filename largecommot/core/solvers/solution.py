"""One point of R(D), and the vectors that prove its bounds."""

import math
from dataclasses import dataclass, field, fields, replace
from typing import Any, Self

import numpy as np
from scipy import sparse

from largecommot.base.bounds import ANSWERS, ITERATION_LIMIT, only_achieved
from largecommot.base.documents import from_json
from largecommot.base.storage import PathLike
from largecommot.base.tables import NATS_PER_BIT, nats_per
from largecommot.core.distortions.saved import sparse_content, sparse_from_content
from largecommot.core.solvers.details import Details
from largecommot.core.solvers.exports import MOST_JSON_ENTRIES, channel_if_it_fits, save_arrays
from largecommot.core.solvers.point import Point, Request, point_columns, point_notes
from largecommot.core.solvers.vectors import Vectors
from largecommot.core.sources.cautions import (
    Caution,
    caution_lines,
    cautions_from_json,
)
from largecommot.core.sources.grid_effect import grid_effect, grid_note
from largecommot.core.sources.problem import Problem, problem_vectors

_SHARED_WITH_POINT = [each.name for each in fields(Point) if each.name not in ("request", "reason", "cells", "atoms")]


@dataclass(frozen=True, eq=False, repr=False)
class Solution(Vectors, format="solution"):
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
        minima and 0 elsewhere. Both vectors are NaN where no channel of single letters achieves `upper`.
    status : {"converged", "iteration_limit", "stalled", "best_found", "achievable"}
        "converged" means that the gap is within `tol`. Bounds that cannot meet are "best_found". A field's rate is
        "achievable", and its `lower` is 0.
    iterations, method, device, seconds
        What ran. The device "cuda:0+cpu" means that the GPU certified what Newton's steps found on the host.
    problem : Problem
        What was solved. The vectors and the channel belong to its letters and outputs. Where those are a grid that
        stands for a source, they are the best on that grid, and the bounds are the source's. A solve that picks its
        own grid has that one.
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
    # What to do about a missed tolerance, where it is not the method's fault.
    _remedy: str = ""
    _details: Details = field(default_factory=Details)
    _suffixes = (".npz", ".mat", ".json", ".csv")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.problem is not None and self.problem.question and "achieved_by" in self.problem.question.about():
            # A mixture of parts, or a file, may bring a lower bound that holds only for the field's codes.
            vars(self).update(only_achieved(self.upper, self.status)._asdict())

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
        kept = self._details.kept_cautions
        return self._details.cautions(self) if kept is None else list(kept)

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
        return self._details.figures("limit_slopes")

    @property
    def limit_distortions(self) -> np.ndarray:
        """For each further limit, the mean distortion that the channel has."""
        return self._details.figures("limit_distortions")

    @property
    def part_rates(self) -> np.ndarray:
        """For `Problem.from_parts`, each part's rate in nats."""
        return self._details.figures("part_rates")

    @property
    def part_distortions(self) -> np.ndarray:
        """For `Problem.from_parts`, each part's own distortion, without its importance."""
        return self._details.figures("part_distortions")

    @property
    def reason(self) -> str:
        """Why the tolerance was missed, or else the empty string."""
        return self._explain("nats")

    def _explain(self, unit: str) -> str:
        if self.status in ANSWERS:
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
        return point_columns([point_of(self, unit=unit)], about, unit, per_coordinate) | self._details.columns(unit)

    def remarks(self, unit: str = "bits") -> list[str]:
        effect = grid_effect(self.problem, [(self.distortion, self.slope, self.tol)])
        about = {} if self.problem.question is None else self.problem.question.about()
        notes = point_notes([point_of(self)], about, self._options or {}, unit)
        return caution_lines(self.cautions, unit) + grid_note(effect, unit) + notes

    def _draw(self, ax: Any, unit: str, per_coordinate: bool) -> None:
        row = self.table(unit, per_coordinate)
        title = f"R({row['distortion'][0]:.4g}) ≤ {row[f'rate_{unit}'][0]:.4f} {unit}: {self.problem.title}"
        self._details.draw(self, ax, row, unit, title)

    def _arrays(self) -> dict[str, Any]:
        scalars = {name: cells[0] for unit in ("bits", "nats") for name, cells in self.table(unit).items()}
        # A table shows no bound below 0. A file keeps the one that its dual vector proves.
        scalars |= {"lower_nats": self.lower, "lower_bits": self.lower / math.log(2)}
        return scalars | {"marginal": self.marginal, "log_phi": self.log_phi}

    def _save_whole(self, path: PathLike, suffix: str) -> None:
        if suffix == ".json":
            return super()._save_whole(path, suffix)
        save_arrays(path, suffix, self._arrays() | problem_vectors(self.problem), self._saved_channel(math.inf))

    def _saved_channel(self, most: float) -> sparse.csr_array | None:
        return None if self._no_channel else channel_if_it_fits(self.channel, self.problem.shape[0], most)

    def _content(self) -> dict[str, Any]:
        # A channel that cannot be built again is the only proof of its upper bound.
        channel = self._saved_channel(MOST_JSON_ENTRIES if self._builds_channels else math.inf)
        grid_slope = self._details.grid_slope
        return {
            "options": self._options or {},
            "cautions": [caution._asdict() for caution in self.cautions],
            "points": [point_of(self).to_record()],
            **self._arrays(),
            **self.problem._content(),
            "channel": None if channel is None else sparse_content(channel),
            **self._details.content(),
            **({"remedy": self._remedy} if self._remedy and not self.converged else {}),
            **({} if grid_slope is None else {"channel_slope_nats": grid_slope}),
        }

    @classmethod
    def _from_content(cls, content: Any) -> Self:
        point = Point.from_record(content["points"][0])
        problem = Problem._from_content(content)
        vectors: dict[str, Any] = {name: np.array(content[name], float) for name in ("log_phi", "marginal")}
        if tuple(vector.shape for vector in vectors.values()) != tuple((size,) for size in problem.shape):
            raise ValueError("its vectors do not have the problem's shape")
        details = replace(
            (problem.question and problem.question.details_from(content)) or Details(),
            listed=None if content["channel"] is None else sparse_from_content(content["channel"]),
            grid_slope=from_json(content["channel_slope_nats"]) if "channel_slope_nats" in content else None,
            kept_cautions=cautions_from_json(content["cautions"]),
        )
        return cls(
            **{name: getattr(point, name) for name in _SHARED_WITH_POINT},
            **vectors,
            problem=problem,
            _request=point.request,
            _options=dict(content["options"]),
            _remedy=str(content.get("remedy", "")),
            _details=details,
        )

    def __repr__(self) -> str:
        return (
            f"Solution(distortion={self.distortion:.6g}, rate={self.rate:.8g} nats = {self.rate_bits:.8g} bits, "
            f"gap={self.gap:.1e}, slope={self.slope:.5g}, {self.status} after {self.iterations} iterations of "
            f"{self.method} on {self.device} in {self.seconds:.2g} s)"
        )


def point_of(solution: Solution, request: Request | None = None, unit: str = "nats") -> Point:
    """Return the solution's scalars, as a row of a curve."""
    return Point(
        request or solution._request or Request("distortion", solution.distortion),
        reason=solution._explain(unit),
        **{name: getattr(solution, name) for name in _SHARED_WITH_POINT},
    )
