"""One plan for many sources. A source is built when a worker is ready for it, and let go when its curve is done."""

import copy
import hashlib
import itertools
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from largecommot.base.bounds import CONVERGED, FAILED
from largecommot.base.documents import from_json
from largecommot.base.errors import InputError, InternalError, LargecommotError
from largecommot.base.log import without_notes
from largecommot.base.progress import report_progress
from largecommot.cluster.plan import Plan
from largecommot.cluster.task import Parcel
from largecommot.core.curve.curve import Curve
from largecommot.core.curve.point_solver import curve_picture
from largecommot.core.curve.wishes import Wishes
from largecommot.core.solvers.defaults import chosen_grid, meant, meant_with_shape, most_refinements, with_shown
from largecommot.core.solvers.options import Options
from largecommot.core.solvers.point import Point, Request
from largecommot.core.solvers.solution import Solution
from largecommot.core.solvers.solve import probe_here
from largecommot.core.sources.problem import Problem

# The request that chooses the grid of a source that is refined for its targets.
_GRID = "grid"
# Sources are built ahead of the workers, so that an adaptive cluster sees their work, up to so many cells in all.
_CELLS_AHEAD = 1 << 18
# The dashboard has room for so many sources.
_MOST_SHOWN = 256
_CONSTANT = "The source needs no rate even at its least distortion, so it has no curve. Its values may be constant."


class SourceRequest(NamedTuple):
    """`number` is the source's place in this job. A checkpoint knows it by `identity`, so it may move or be renamed."""

    identity: str
    request: Request
    number: int = -1
    parcel: Parcel | None = None

    @property
    def key(self) -> str:
        return f"{self.request.key} {self.number}"


@dataclass(frozen=True)
class SourceRow:
    """The answer to the choice of a grid is a point that has only the `shape` of that grid."""

    request: SourceRequest
    point: Point
    shape: tuple[int, ...] = ()

    @property
    def status(self) -> str:
        return self.point.status

    @property
    def device(self) -> str:
        return self.point.device

    @classmethod
    def failed(cls, request: SourceRequest, reason: str) -> "SourceRow":
        return cls(request._replace(parcel=None), Point.failed(request.request, reason))

    def to_record(self) -> dict[str, Any]:
        source = {"source": self.request.identity, "source_number": self.request.number}
        return self.point.to_record() | source | ({"grid": list(self.shape)} if self.shape else {})

    @classmethod
    def from_record(cls, record: Any) -> "SourceRow":
        point = Point.from_record(record)
        request = SourceRequest(str(record["source"]), point.request, int(record["source_number"]))
        return cls(request, point, tuple(int(from_json(size)) for size in record.get("grid", ())))


def answer(request: SourceRequest) -> tuple[SourceRow, Solution | None]:
    """What a worker does. The parcel holds the source's `PointSolver`, or what the choice of its grid needs."""
    assert request.parcel is not None
    content = request.parcel.content
    bare = request._replace(parcel=None)
    if request.request.kind != _GRID:
        point, solution = content(request.request)
        return SourceRow(bare, point), solution
    problem, requests, device = content
    with without_notes():
        grid = chosen_grid(problem, requests, lambda grid, own: probe_here(Options(device=device), grid, own))
    return SourceRow(bare, Point(request.request, 0.0, upper=0.0, slope=0.0, status=CONVERGED), grid.shape), None


def _identity(problem: Problem) -> str:
    sketch = problem.on_grid()._sketch()
    if sketch is None:
        return problem.fingerprint
    # A function's sketch may differ in its last digits on another machine.
    return hashlib.sha256(repr((problem.fingerprint, [f"{value:.7g}" for value in sketch])).encode()).hexdigest()


class _Source:
    """One whose curve is under way. If its grid has to be chosen, that comes first."""

    def __init__(self, number: int, problem: Problem, wishes: Wishes, stored: Mapping[str, list[SourceRow]]) -> None:
        if problem.max_distortion <= problem.min_distortion:
            raise InputError(_CONSTANT)
        self.number = number
        self.problem = problem
        self.wishes = wishes
        self.requests = wishes.requests_for(problem)
        self.identity = _identity(problem)
        self.stored = stored.get(self.identity, [])
        self.is_choosing = bool(most_refinements(problem))
        if not self.is_choosing:
            self._begin(meant(problem))
            return
        # The grid depends on the targets, and a number stands for those.
        digest = hashlib.sha256(" ".join(request.key for request in self.requests).encode()).hexdigest()
        choice = Request(_GRID, float(int(digest[:10], 16)))
        self.plan = Plan([choice])
        self.parcel = Parcel((problem, self.requests, wishes.options.device))
        for row in [row for row in self.stored if row.point.request == choice][:1]:
            self.record(row)

    def _begin(self, solved: Problem) -> None:
        self.is_choosing = False
        self.shown = with_shown(self.problem, solved).shown
        self.parcel = Parcel(solver := self.wishes.solver(self.problem, solved, self.shown))
        self.plan = self.wishes.plan(self.requests)
        self.plan.resume([row.point for row in self.stored if not row.shape and solver.takes_over(row.point)])

    def take(self, walker: Hashable) -> SourceRequest | None:
        request = self.plan.take(walker)
        return None if request is None else SourceRequest(self.identity, request, self.number, self.parcel)

    def record(self, row: SourceRow) -> None:
        if not self.is_choosing:
            self.plan.record(row.point)
        elif row.status == FAILED:
            raise InputError(row.point.reason)
        else:
            self._begin(meant_with_shape(self.problem, row.shape))

    @property
    def left(self) -> int:
        return self.plan.left + len(self.requests) * self.is_choosing

    def curve(self, solutions: Mapping[str, Solution]) -> Curve:
        rows = self.plan.rows()
        keys = {row.request.key: SourceRequest("", row.request, self.number).key for row in rows}
        own = {key: solutions[whole] for key, whole in keys.items() if whole in solutions}
        # As in a pickle, the copy has only a description of the problem.
        return copy.copy(self.wishes.curve(self.problem, self.shown, self.parcel.content, rows, own))


class ManyPlan(Plan):
    """Each walker stays with a source, and begins the next when that has nothing left. At the end they share them.

    `curves` has those that are done, by their number.
    """

    def __init__(self, problems: Mapping[Any, Problem], wishes: Wishes) -> None:
        super().__init__([])
        self.problems = problems
        self.names = list(problems)
        self.wishes = wishes
        self.open_ended = wishes.accuracy is not None
        self.curves: dict[int, Curve] = {}
        self.notes: dict[str, None] = {}
        self._begun = 0
        self._open: dict[int, _Source] = {}
        self._sources_of_walkers: dict[Hashable, int] = {}
        self._threads = 1
        self._stored: dict[str, list[SourceRow]] = defaultdict(list)

    def resume(self, stored: list[SourceRow]) -> None:
        for row in stored:
            self._stored[row.request.identity].append(row)

    @property
    def _not_begun(self) -> int:
        return (len(self.names) - self._begun) * self.wishes.count

    @property
    def left(self) -> int:
        return self._not_begun + sum(source.left for source in self._open.values())

    @property
    def queued(self) -> int:
        return self._not_begun + sum(source.plan.queued for source in self._open.values())

    def keep_walkers(self, walkers: Mapping[Any, int]) -> None:
        self._threads = sum(walkers.values())
        for walker in self._sources_of_walkers.keys() - walkers:
            del self._sources_of_walkers[walker]
        for source in self._open.values():
            source.plan.keep_walkers(walkers)

    def take(self, walker: Hashable = None) -> SourceRequest | None:
        own = self._open.get(self._sources_of_walkers.get(walker, -1))
        for source in itertools.chain([own], self._other_sources()):
            if source is not None and (request := source.take(walker)) is not None:
                self._sources_of_walkers[walker] = source.number
                self.running[request.key] = request
                return request
            self._close_if_done(source)
        return None

    def _other_sources(self) -> Iterator[_Source | None]:
        """Yield those that nobody is on, then new ones, and then those with the most left for each who is."""
        teams = Counter(self._sources_of_walkers.values())
        yield from [source for number, source in self._open.items() if not teams[number]]
        while self._begun < len(self.names) and self._has_room():
            yield self._begin_next()
        yield from sorted(self._open.values(), key=lambda own: -own.plan.queued / max(teams[own.number], 1))

    def _has_room(self) -> bool:
        cells = sum(max(source.problem.shape) for source in self._open.values())
        return len(self._open) < 2 * self._threads or cells < _CELLS_AHEAD

    def _begin_next(self) -> _Source | None:
        number = self._begun
        report_progress()
        try:
            with without_notes():
                problem = self.problems[self.names[number]]
                source = _Source(number, problem, self.wishes, self._stored)
        except InternalError:
            raise
        except LargecommotError as error:
            self._begun += 1
            self._fail(number, str(error))
            return None
        self._begun += 1
        self._open[number] = source
        self._count_resumed(source)
        if problem.question is not None and (note := problem.question.note()):
            self.notes[note] = None
        return source

    def _count_resumed(self, source: _Source) -> None:
        for point in source.plan.results.values():
            row = SourceRow(SourceRequest(source.identity, point.request, source.number), point)
            self.results[row.request.key] = row
            self.resumed += 1

    def _fail(self, number: int, reason: str) -> None:
        self._open.pop(number, None)
        self.curves[number] = Curve([Point.failed(Request("distortion", float("nan")), reason)])

    def record(self, result: SourceRow) -> None:
        self.running.pop(result.request.key, None)
        source = self._open[result.request.number]
        was_choosing = source.is_choosing
        try:
            source.record(result)
        except LargecommotError as error:
            self._fail(source.number, str(error))
            return
        if was_choosing:
            self._count_resumed(source)
        else:
            self.results[result.request.key] = result
        self._close_if_done(source)

    def _close_if_done(self, source: _Source | None) -> None:
        if source is None or source.number not in self._open or source.plan.running or source.plan.queued:
            return
        if source.plan.take() is not None:
            # An accuracy wants a further point.
            source.plan.put_back()
            return
        self.curves[source.number] = source.curve(self.extras)
        del self._open[source.number]

    def put_back(self) -> None:
        for source in self._open.values():
            source.plan.put_back()
        self.running.clear()
        self._sources_of_walkers.clear()

    def so_far(self) -> dict[Any, Curve]:
        """Return the curves that have any row, in the order of their sources."""
        begun = {number: own.curve(self.extras) for number, own in self._open.items() if own.plan.results}
        return {self.names[number]: curve for number, curve in sorted((self.curves | begun).items())}

    def picture(self) -> dict[str, Any]:
        first = max(min(min(self._open, default=self._begun) - _MOST_SHOWN // 4, len(self.names) - _MOST_SHOWN), 0)
        rows = [
            [str(name), *self._progress(number)] for number, name in enumerate(self.names[first:][:_MOST_SHOWN], first)
        ]
        summary = f"{len(self.curves):,} of {len(self.names):,} sources done"
        latest = next((own for own in self._open.values() if own.plan.results), None)
        drawn = {} if latest is None else curve_picture(list(latest.plan.results.values()))
        named = "" if latest is None else f", and {self.names[latest.number]} is drawn"
        return drawn | {"sources": rows, "summary": summary + named}

    def _progress(self, number: int) -> tuple[int, int, bool]:
        """Return a source's points that are done, all its points, and whether it failed."""
        if (curve := self.curves.get(number)) is not None:
            return len(curve), len(curve), bool((curve.status == FAILED).all())
        if (source := self._open.get(number)) is None or source.is_choosing:
            return 0, self.wishes.count, False
        return len(source.plan.results), len(source.plan.results) + source.left, False
