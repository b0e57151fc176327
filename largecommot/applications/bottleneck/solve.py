"""The information bottleneck (Tishby, Pereira and Bialek, 1999), by column generation over its decoders.

With decoders q(y) as outputs and KL(p(y|x), q) as the distortion, the bottleneck is R(D) over a continuum of columns.
Each round solves R(D) on an active set of decoders, moves them by the usual iteration, and looks for new ones with
a negative reduced cost. That last search is not convex, so only with a few labels is it proved complete. See
docs/methods/family.md.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.special import entr

from largecommot.applications.bottleneck.clusters import (
    encoded,
    iterated,
    merged,
    neighbourhoods,
    sharpened,
    without_copies,
)
from largecommot.applications.bottleneck.peaks import MOST_PROVED_LABELS, check_ceiling, climbed, proved_ceiling
from largecommot.applications.bottleneck.plots import draw_encoder
from largecommot.applications.bottleneck.table import JointTable
from largecommot.base.backend import entropy
from largecommot.base.bounds import BEST_FOUND, ITERATION_LIMIT, STALLED, audited_bounds
from largecommot.base.checks import real_number
from largecommot.base.errors import InputError
from largecommot.base.labels import labelled_frame
from largecommot.base.progress import report_progress
from largecommot.base.resources import require_memory
from largecommot.base.tables import NATS_PER_BIT, in_unit, nats_per, outcome_columns
from largecommot.base.threads import serial_blas
from largecommot.core.certificate.audit import require_agreement
from largecommot.core.solvers.bounded import Bounded, delivered
from largecommot.core.solvers.options import DEFAULT_TOL, Options
from largecommot.core.solvers.plain import one_target, solve_target
from largecommot.core.sources.cautions import Caution, caution_lines
from largecommot.core.sources.problem import Problem
from largecommot.core.strategies.devices import device_for_pairs
from largecommot.core.strategies.workspace import Workspace

# A safeguard: column generation usually ends within tens of rounds.
_MOST_ROUNDS = 200
# Rows from which mean shift looks for new decoders. Empirical: see the benchmark suite `bottleneck`.
_MOST_STARTS = 400
# Starts between two rows or two clusters, which find the peaks that no row is near. Empirical: see the benchmark suite
# `bottleneck`.
_MIXED_STARTS = 64
# Above this many, neighbouring decoders are merged more freely. Empirical: see the benchmark suite `bottleneck`.
_MANY_DECODERS = 60
# What rounding can add to I(X;Y).
_ROUNDING = 1e-12


@dataclass(frozen=True, eq=False, repr=False)
class Bottleneck(Bounded, format="bottleneck-point"):
    """A point with ``lower <= R(relevance) <= upper`` in nats, where R is the least I(X;T) with this I(T;Y).

    Attributes
    ----------
    lower, upper, tol, iterations
        As in `Solution`. An iteration is a round of new decoders.
    status : str
        "converged" if the gap is within `tol`. "best_found" if the search finds no better decoder but cannot prove that
        there is none, as is usual with more than three labels. `lower` is then true, and far below.
    relevance, slope : float
        I(T;Y), and the usual beta.
    encoder : ndarray, shape (X, T)
        p(t|x). The likeliest cluster comes first, and clusters with the same decoder are merged.
    decoder : ndarray, shape (T, Y)
        p(y|t).
    x_labels, y_labels : tuple or None
        The caller's labels.
    cautions : list of Caution
        Where the counts may not stand for their source.
    """

    relevance: float
    slope: float
    encoder: np.ndarray
    decoder: np.ndarray
    x_labels: tuple[Any, ...] | None = None
    y_labels: tuple[Any, ...] | None = None
    cautions: list[Caution] = ()  # type: ignore[assignment]

    @property
    def rate(self) -> float:
        """`upper`: the encoder's I(X;T)."""
        return self.upper

    def remarks(self, unit: str = "bits") -> list[str]:
        return caution_lines(self.cautions, unit)

    def channel_frame(self) -> Any:
        """Return the encoder p(t|x) as a pandas DataFrame, with the labels of x and a column for each cluster.

        Examples
        --------
        >>> import largecommot as lc
        >>> joint = lc.Labelled([[9, 1], [1, 9]], labels=(["cloud", "sun"], ["wet", "dry"]))
        >>> list(lc.bottleneck(joint, slope=5).channel_frame().index)
        ['cloud', 'sun']
        """
        return labelled_frame(self.encoder, self.x_labels, None)

    def _columns(self, unit: str, per_coordinate: bool) -> dict[str, Any]:
        table = in_unit(unit, relevance=[self.relevance], rate=[self.upper], lower=[self.lower], upper=[self.upper])
        table |= {"slope": [self.slope], "clusters": [len(self.decoder)]}
        return table | outcome_columns([self.status], [self.reason])

    def _draw(self, ax: Any, unit: str, per_coordinate: bool) -> None:
        verdict = "proved optimal" if self.converged else "not proved optimal"
        scale = nats_per(unit)
        title = f"I(X;T) = {self.upper / scale:.4f} and I(T;Y) = {self.relevance / scale:.4f} {unit}, {verdict}"
        draw_encoder(ax, self.encoder, self.x_labels, title)


def bottleneck(
    joint: Any,
    *,
    relevance: float | None = None,
    rate: float | None = None,
    slope: float | None = None,
    tol: float | None = None,
    max_iter: int | None = None,
    device: str = "auto",
    strict: bool = True,
) -> Bottleneck:
    """Find the summary T of X that best predicts Y. Give exactly one of `relevance`, `rate` and `slope`.

    Minimises I(X;T) over encoders p(t|x), subject to a least I(T;Y).

    Parameters
    ----------
    joint : array_like, shape (X, Y)
        Counts or probabilities, with a row for each x and a column for each label y.
    relevance, rate : float, optional
        I(T;Y) or I(X;T), in nats. A rate that is more than all of I(X;Y) needs gives the end of the curve.
    slope : float, optional
        The usual beta.
    tol, max_iter, device, strict
        As in `solve`. The default `tol` is 1e-6 nats.

    Returns
    -------
    Bottleneck

    Examples
    --------
    >>> import largecommot as lc
    >>> lc.bottleneck([[9, 1], [8, 2], [1, 9]], slope=5).encoder.round(1)
    array([[1., 0.],
           [1., 0.],
           [0., 1.]])
    """
    kind, value = one_target(relevance=relevance, rate=rate, slope=slope)
    options = Options("auto", tol, max_iter, device)
    table = JointTable.checked(joint)
    return delivered(solve_bottleneck(table, kind, checked_bottleneck_target(table, kind, value), options), strict)


def checked_bottleneck_target(table: JointTable, kind: str, given: Any) -> float:
    value = real_number(kind, given, least=0)
    most = table.information
    if kind == "relevance" and value > most + _ROUNDING:
        raise InputError(
            f"A relevance of {value:.7g} nats ({value / NATS_PER_BIT:.7g} bits) is above I(X;Y), which is {most:.7g} "
            f"nats ({most / NATS_PER_BIT:.7g} bits). No summary of X can tell more about Y. Ask for at most that."
        )
    return value


def solve_bottleneck(table: JointTable, kind: str, value: float, options: Options) -> Bottleneck:
    tol = options.tol or DEFAULT_TOL
    count = len(table.rows)
    device_for_pairs(0, options.device)
    if value <= (1 if kind == "slope" else 0) or count == 1:
        return _result(
            table,
            np.ones((count, 1)),
            slope=value if kind == "slope" else 0.0,
            line=_LowerLine(),
            tol=tol,
            otherwise=STALLED,
        )
    if value >= {"relevance": table.information - _ROUNDING, "rate": entropy(table.weights), "slope": math.inf}[kind]:
        # Only a sufficient statistic keeps all of I(X;Y), and the least one names the distinct rows.
        require_memory(
            24 * count * len(table.joint), "An encoder with a cluster for each row", "Ask for less relevance."
        )
        line = _LowerLine(offset=entropy(table.weights))
        return _result(table, np.eye(count), slope=math.inf, line=line, tol=tol, otherwise=STALLED)
    with serial_blas(table.rows.size < 1e6):
        return _DecoderSearch(table, kind, value, replace(options, tol=tol)).run()


class _LowerLine(NamedTuple):
    """The curve lies above offset + slope * relevance."""

    slope: float = 0.0
    offset: float = 0.0


def _result(
    table: JointTable,
    encoder: np.ndarray,
    *,
    slope: float,
    line: _LowerLine,
    tol: float,
    otherwise: str,
    rounds: int = 0,
) -> Bottleneck:
    encoder = encoder[:, np.argsort(-table.weights @ encoder, kind="stable")]
    rate, relevance = table.informations(encoder)
    masses, decoders = table.decoders(encoder)
    decoder = np.zeros((len(masses), table.joint.shape[1]))
    decoder[:, table.labels] = decoders
    # An x that never occurs says nothing.
    encoder = np.vstack([encoder, masses])[table.kinds]
    exact = [_information(encoder * table.joint.sum(axis=1, keepdims=True)), _information(encoder.T @ table.joint)]
    require_agreement("rate and relevance of the encoder", np.array([rate, relevance]), exact)
    # By the data-processing inequality, the rate is at least the relevance.
    lower = max(line.offset + line.slope * relevance, relevance)
    return Bottleneck(
        **audited_bounds(lower, rate, tol=tol, otherwise=otherwise, leeway=1e-13 * line.slope)._asdict(),
        tol=tol,
        iterations=rounds,
        relevance=relevance,
        slope=slope,
        encoder=encoder,
        decoder=decoder,
        x_labels=table.names[0],
        y_labels=table.names[1],
        cautions=table.cautions(),
    )


def _information(joint: np.ndarray) -> float:
    """Return the mutual information of a joint table, by definition."""
    return float(entr(joint.sum(axis=0)).sum() + entr(joint.sum(axis=1)).sum() - entr(joint).sum())


class _Point(NamedTuple):
    """The best use of some decoders, and where on the plane it lies."""

    masses: np.ndarray
    decoders: np.ndarray
    slope: float
    rate: float
    distortion: float


class _DecoderSearch:
    def __init__(self, table: JointTable, kind: str, value: float, options: Options) -> None:
        self.table = table
        self.tol = float(options.tol or 0)
        self.most = options.max_iter or _MOST_ROUNDS
        self.kind, self.value = ("distortion", table.information - value) if kind == "relevance" else (kind, value)
        # Left to choose, a large table would first spend its steps on a method that cannot reach this gap.
        self.solving = Options("newton", max(self.tol / 50, 1e-12), None, options.device)
        self.rng = np.random.default_rng(0)

    def _weighed(self, decoders: np.ndarray) -> _Point | None:
        """R(D) on these decoders alone, if they can meet the target. It crosses straight parts as it does elsewhere."""
        problem = Problem.from_matrix(self.table.weights, self.table.distortions(decoders))
        try:
            found = solve_target(Workspace(problem), self.kind, self.value, self.solving)
        except InputError:
            return None
        if found.slope == math.inf:
            return None
        used = found.marginal > 0
        return _Point(
            masses=found.marginal[used],
            decoders=decoders[used],
            slope=found.slope,
            rate=found.upper,
            distortion=found.distortion,
        )

    def _first(self) -> _Point:
        """Start from rows as decoders: all of them, or as many of the worst served as the target needs."""
        table = self.table
        chosen = np.zeros(0, dtype=np.int64)
        losses = table.distortions(table.prior[None])[:, 0]
        count = min(_MOST_STARTS, 32 * len(table.labels))
        while True:
            chances = table.weights * losses + 1e-300
            chosen = np.union1d(chosen, np.argsort(self.rng.exponential(size=len(chances)) / chances)[:count])
            decoders = np.vstack(
                [table.prior, table.rows[chosen], (table.rows[chosen[:_MIXED_STARTS]] + table.prior) / 2]
            )
            require_memory(60 * len(decoders) * len(table.rows), "The bottleneck's decoders", "Ask for less relevance.")
            if (point := self._weighed(decoders)) is not None:
                return point
            if len(chosen) == len(table.rows):
                return _Point(
                    masses=table.weights, decoders=table.rows, slope=1e12, rate=entropy(table.weights), distortion=0.0
                )
            losses = table.distortions(decoders).min(axis=1)
            count = 2 * count

    def _loss(self, point: _Point, other: _Point) -> float:
        """Return how many nats the other point is worse by, at this one's slope."""
        return other.rate - point.rate + point.slope * (other.distortion - point.distortion)

    def _starts(self, point: _Point) -> np.ndarray:
        """Return rows, rows drawn towards their clusters, and blends of two clusters."""
        table = self.table
        rng = self.rng
        rows = table.rows[rng.permutation(len(table.rows))[:_MOST_STARTS]]
        heavy = point.decoders[point.masses > 1e-3 / len(point.masses)]
        ends = np.vstack([heavy, table.prior])
        blends = ends[rng.integers(len(ends), size=(2, _MIXED_STARTS))].mean(axis=0)
        pairs = table.rows[rng.integers(len(table.rows), size=(2, _MIXED_STARTS))].mean(axis=0)
        near = heavy[(rows @ np.log(np.maximum(heavy, 1e-30)).T).argmax(axis=1)]
        starts = np.vstack(
            [0.99 * rows + 0.01 * table.prior, 0.3 * rows + 0.7 * near, blends, 0.9 * pairs + 0.1 * table.prior]
        )
        # Starts within a small part of the kernel's width would climb to the same peak.
        return starts[np.unique(neighbourhoods(starts, np.zeros(len(starts)), 0.03 / max(point.slope, 1.0)))]

    def run(self) -> Bottleneck:
        table = self.table
        point = self._first()
        status = ITERATION_LIMIT
        provable = len(table.labels) <= MOST_PROVED_LABELS
        line = _LowerLine()
        idle = 0
        thorough = True
        for rounds in range(1, self.most + 1):
            slope = max(point.slope, 1.0)
            log_phi = encoded(table, point.masses, point.decoders, slope)[1]
            log_dual = np.log(table.weights) + log_phi
            heavy = point.masses > 1e-3 * self.tol
            if point.rate - (table.information - point.distortion) <= self.tol / 2:
                status = BEST_FOUND
                break
            starts = np.vstack([point.decoders[heavy], self._starts(point)] if thorough else [point.decoders[heavy]])
            peaks, heights = climbed(table, log_dual, slope, starts, tol=self.tol / 20, steps=100)
            report_progress(rounds, max(heights.max(), 0.0))
            if heights.max() <= self.tol / 4 or idle >= 4:
                if not thorough:
                    thorough = True
                    continue
                missed = None
                if provable:
                    ceiling, missed = proved_ceiling(table, log_dual, slope, max(0.7 * self.tol, 2 * heights.max()))
                    check_ceiling(table, log_dual, slope, point.decoders, ceiling)
                    line = _LowerLine(slope, float(table.weights @ log_phi) - slope * table.information - ceiling)
                if missed is None or idle >= 8:
                    status = BEST_FOUND
                    break
                peaks, heights = climbed(table, log_dual, slope, starts=missed[None], tol=self.tol / 20, steps=100)
            wanted = heights > max(self.tol / 8, heights.max() / 1e3)
            peaks = peaks[wanted]
            heights = heights[wanted]
            peaks = peaks[np.unique(neighbourhoods(peaks, heights, 1e-2 / slope))]
            before = point
            point = self._improved(point, peaks, slope)
            idle = idle + 1 if self._loss(point, before) < 1e-5 * self.tol else 0
            thorough = heights.max(initial=0) > 0.01
        point = self._tidied(point)
        encoder = encoded(table, point.masses, point.decoders, point.slope)[0]
        masses = table.weights @ encoder
        encoder = encoder[:, np.argsort(-masses)[: np.count_nonzero(masses > 1e-40)]]
        relevance = table.informations(encoder)[1]
        encoder = without_copies(table, encoder, self.tol / 20 / max(point.slope, 1.0))
        if self.kind == "distortion":
            encoder = sharpened(table, encoder, min(relevance, table.information - self.value))
        return _result(table, encoder, slope=point.slope, line=line, tol=self.tol, otherwise=status, rounds=rounds)

    def _improved(self, point: _Point, peaks: np.ndarray, slope: float) -> _Point:
        """Let the peaks join, move all decoders together at this slope, and weigh the old and the new again."""
        kept = point.masses > 1e-4 * self.tol
        # A large set of decoders is mostly neighbours that share a cluster's mass. The old ones stay on offer anyway.
        radius = 5e-2 if kept.sum() > _MANY_DECODERS else 1e-4
        masses, decoders = merged(point.masses[kept], point.decoders[kept], radius / slope)
        masses = np.append(masses, np.full(len(peaks), 1e-4 / len(masses)))
        decoders = np.vstack([decoders, peaks])
        masses, decoders = iterated(self.table, masses, decoders, slope, tol=self.tol / 1e4, cycles=40)
        moved = merged(masses, decoders, 1e-8 / slope)[1]
        for old in (point.decoders[kept], point.decoders):
            if (better := self._weighed(np.vstack([moved, peaks, old]))) is not None:
                return better
        return point

    def _tidied(self, point: _Point) -> _Point:
        """Return the fewest clusters that do as well."""
        for radius in (1e-1, 2e-2, 4e-3, 1e-3, 1e-4, 1e-6):
            kept = point.masses > radius / 100 * point.masses.max()
            slope = max(point.slope, 1.0)
            masses, decoders = merged(point.masses[kept], point.decoders[kept], radius / slope)
            for _ in range(3):
                other = self._weighed(iterated(self.table, masses, decoders, slope, tol=self.tol / 1e4, cycles=10)[1])
                if other is None or self._loss(point, other) > 100 * self.tol:
                    break
                if self._loss(point, other) <= self.tol / 10:
                    return other
                # Fewer clusters meet the target at a slightly different slope.
                masses = other.masses
                decoders = other.decoders
                slope = max(other.slope, 1.0)
        return point
