"""How far scalar quantisers are from R(D)."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from largecommot.applications.codebooks.codebook import ENTROPY_CODED, FIXED_RATE, MOST_LEVELS, Codebook, codebook
from largecommot.applications.codecs.comparison import Comparison, compare
from largecommot.base.bounds import FAILED
from largecommot.base.errors import InputError
from largecommot.base.results import Result
from largecommot.base.tables import NATS_PER_BIT, in_unit, snr_db
from largecommot.core.curve.curve import Curve
from largecommot.core.curve.frame import Frame
from largecommot.core.curve.plots import make_room
from largecommot.core.curve.sweep import sweep
from largecommot.core.distortions.line import Line
from largecommot.core.sources.discretise import with_outputs_between
from largecommot.core.sources.problem import Problem

# So many codebooks of each kind draw a smooth line.
_FAMILY_SIZE = 12


@dataclass(frozen=True, eq=False, repr=False)
class CodebookGaps(Result, format="codebook-gaps"):
    """Codebooks beside the curve of their source. The table has a row for each, with its gaps as in `Comparison`.

    Attributes
    ----------
    curve : Curve
        The bound.
    codebooks : list of Codebook
        The quantisers.
    """

    curve: Curve
    codebooks: list[Codebook]

    @property
    def _title(self) -> str:
        return f"Codebooks for {self.curve.problem.get('description')}"

    @cached_property
    def _comparison(self) -> Comparison | None:
        """It may solve further points, so it is made once. There is none if every point of the curve failed."""
        if (self.curve.status == FAILED).all():
            return None
        rates = [book.rate / NATS_PER_BIT for book in self.codebooks]
        return compare(self.curve, rate_bits=rates, distortion=[book.distortion for book in self.codebooks])

    def _content(self) -> dict[str, Any]:
        curve = self.curve if self._comparison is None else self._comparison.curve
        return {"curve": curve.to_document(), "codebooks": [book.to_document() for book in self.codebooks]}

    def _columns(self, unit: str, per_coordinate: bool) -> dict[str, Any]:
        rates, entropies, distortions = np.array([(b.rate, b.entropy, b.distortion) for b in self.codebooks]).T
        about = self.curve.problem
        table = {"levels": [book.levels for book in self.codebooks]}
        columns = table | in_unit(unit, rate=rates, entropy=entropies) | {"distortion": distortions}
        if about.get("metric") == "squared":
            columns["snr_db"] = snr_db(about.get("variance"), distortions, about.get("max_distortion"))
        names = "bound_distortion", f"gap_{unit}", "gap_db"
        gaps = self._comparison
        if gaps is None:
            return columns | dict.fromkeys(names, np.full(len(rates), np.nan))
        assert isinstance(gaps.curve, Curve)
        if len(gaps.curve) == len(rates) == 1:
            bounds = list(gaps.curve.distortion)
        else:
            bounds = [gaps.curve.band.distortions_at(rate)[1] for rate in rates]
        gap_table = gaps.table(unit) | {"bound_distortion": bounds}
        return columns | {name: gap_table[name] for name in names}

    def failures(self, unit: str = "bits") -> list[str]:
        return self.curve.failures(unit)

    def remarks(self, unit: str = "bits") -> list[str]:
        return self.curve.remarks(unit)

    def _draw(self, ax: Any, unit: str, per_coordinate: bool) -> None:
        self.curve.plot(ax, unit=unit)
        for kind, style, label in (
            (FIXED_RATE, "s-", "best fixed-rate codebooks"),
            (ENTROPY_CODED, "^-", "entropy-coded codebooks (best found)"),
        ):
            family = sorted((book.distortion, book.rate) for book in self.codebooks if book.kind == kind)
            if family:
                places = Frame(self.curve.problem, unit, False).placed(*np.transpose(family))
                ax.plot(*places, style, markersize=4, linewidth=0.7, label=label)
                make_room(ax, *places)


def codebook_gaps(curve: Curve, codebooks: Iterable[Codebook] | None = None) -> CodebookGaps:
    """Place scalar quantisers against the curve of their source.

    Parameters
    ----------
    curve : Curve
        The source's curve. If it is fresh from `sweep`, the points that the gaps need are solved. A codebook's
        points are free, so a curve of whole-number outputs is then swept again with free ones.
    codebooks : iterable of Codebook, optional
        By default, codebooks of both kinds are designed across the curve's rates. That needs a fresh curve.

    Returns
    -------
    CodebookGaps

    Examples
    --------
    >>> from scipy import stats
    >>> import largecommot as lc
    >>> gaussian = lc.Problem.from_distribution(stats.norm(), cells=2000)
    >>> gaps = lc.codebook_gaps(lc.sweep(gaussian, points=3), [lc.codebook(gaussian, levels=4)])
    >>> gaps.table()["gap_db"].round(2)
    array([2.74])
    """
    if not isinstance(curve, Curve) or (codebooks is None and (curve.source is None or np.isnan(curve.rate).all())):
        raise InputError("Give a curve that is fresh from sweep and has a solved point, or a curve and its codebooks.")
    if curve.source is not None and (freed := _with_free_outputs(curve.source)) is not curve.source:
        options = {name: curve.options[name] for name in ("method", "tol", "max_iter", "device")}
        curve = sweep(freed, distortions=curve.distortion[curve.status != FAILED], **options)
    if codebooks is None and curve.source is not None:
        low, high = np.clip([np.nanmin(curve.rate), np.nanmax(curve.rate)], 0, math.log(MOST_LEVELS))
        rates = np.unique(np.linspace(low, high, _FAMILY_SIZE))
        fixed = [codebook(curve.source, levels=levels) for levels in np.unique(np.rint(np.exp(rates)))]
        codebooks = fixed + [codebook(curve.source, rate=rate) for rate in rates]
    books = list(codebooks) if isinstance(codebooks, Iterable) else []
    if not books or not all(isinstance(book, Codebook) for book in books):
        raise InputError("codebooks must be a list of one or more Codebook objects, from codebook or load.")
    return CodebookGaps(curve, books)


def _with_free_outputs(problem: Problem) -> Problem:
    """Return a line of whole numbers with outputs between them too. Any other problem is returned as it is."""
    line = problem.geometry
    origin = problem.origin
    has_own_values = bool(origin.samples or origin.cell_widths) and not any(origin.cell_widths)
    if (
        problem.question
        or problem.metric != "squared"
        or not isinstance(line, Line)
        or origin.free_outputs
        or not has_own_values
    ):
        return problem
    (outputs,) = with_outputs_between([line.x], line.metric)
    return Problem(problem.weights, Line(line.x, outputs, line.metric), replace(origin, free_outputs=True))
