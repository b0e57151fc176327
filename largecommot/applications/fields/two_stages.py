"""The pass for a maximum error: code each piece by a transform, and then its error value by value.

Each piece has a code of its own, and takes the water level at which the two stages cost least together. See
docs/methods/memory.md.
"""

import math
from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

from largecommot.applications.fields.codes import MEAN_NATS, sent_nats
from largecommot.applications.fields.designs import CHOICE_NATS, LOWEST_NOISE, Design, cheapest_code
from largecommot.applications.fields.filling import filled, has_kinks, kriged
from largecommot.applications.fields.layout import FieldLayout
from largecommot.applications.fields.remainder import Window, remainder_cost
from largecommot.applications.fields.stages import FirstStage, first_stage
from largecommot.applications.fields.summary import Summary
from largecommot.applications.fields.survey import VALUES, precision, prepared
from largecommot.applications.fields.values import ONE_BY_ONE, THEN_ONE_BY_ONE
from largecommot.base.errors import InputError
from largecommot.base.progress import report_progress
from largecommot.base.tables import NATS_PER_BIT
from largecommot.cluster.chunked_arrays import Chunked, Shape, regions, unmasked
from largecommot.cluster.tallies import Tally, added, pass_key

# The water levels that are tried, as shares of the square of half a window. Tuned on the benchmark suite `fields`.
_LEVELS = (0.22, 0.33, 0.47, 0.7, 1.3, 2.6, 6.0, 16.0)
# Where the search starts, and where it does if no error is allowed.
_FIRST_LEVEL = 2
_FIRST_LOSSLESS_LEVEL = 5
# The search goes on while a step saves this share.
_WORTH = 0.003
# The second stage's cost is that of one draw, so it is raised by so many of its standard errors.
_STANDARD_ERRORS = 3
# Of a whole number's first reproduction, the decoder knows the fraction. It is told apart in so many steps.
_FRACTIONS = 4
# Below this share of the largest value, float64 cannot place a value in its window.
_FINEST = 1e-13
_COSTS = "costs"


class FieldData(NamedTuple):
    """What a further pass over a field needs. `counts` is the histogram that the first ones found."""

    array: Chunked
    layout: FieldLayout
    summary: Summary
    counts: np.ndarray


class Rate(NamedTuple):
    """In nats a value. `memoryless` is that of the values one by one."""

    rate: float
    memoryless: float
    code: str


def rates_within(data: FieldData, designs: Sequence[Design], max_errors: Sequence[float]) -> list[Rate]:
    """Return a rate for each maximum, in rising order. `designs` tell which transform suits it."""
    windows = [_window(data, error) for error in max_errors]
    found = _coded(data, {window: cheapest_code(designs, _noise(window)) for window in windows if window})
    stored = data.array.value_bits * NATS_PER_BIT
    lossless = [Rate(design.rate, stored, design.code) for design in designs if not design.distortion]
    best = min([*lossless, Rate(stored, stored, "the values as they are stored")])
    rates = []
    for window in windows:
        if window:
            # A code that keeps one maximum keeps any larger one.
            own = found[window]
            best = min(best, own)._replace(memoryless=min(best.memoryless, own.memoryless))
        rates.append(best)
    return rates


def _coded(data: FieldData, codes: dict[Window, str]) -> dict[Window, Rate]:
    if not codes:
        return {}
    array, layout, summary, counts = data
    work = partial(_code_chunk, layout, summary, tuple(codes.items()), precision(array.array.dtype))
    tally = array.reduce("coding", work, added, layout.piece)
    if not np.array_equal(tally.get(VALUES, ()), np.c_[np.flatnonzero(counts), counts[counts > 0]]):
        raise _changed()
    rates = (tally[_COSTS][:, 1:] / summary.size).tolist()
    return {
        window: Rate(rate, memoryless, code + THEN_ONE_BY_ONE if rate < memoryless else ONE_BY_ONE)
        for (window, code), (rate, memoryless) in zip(codes.items(), rates, strict=True)
    }


def _window(data: FieldData, max_error: float) -> Window | None:
    """Return None where only the values as they are stored will do."""
    summary = data.summary
    largest = max(abs(summary.low), abs(summary.high))
    if not summary.whole and summary.low * summary.high > 0 and np.dtype(data.array.array.dtype).name == "float32":
        # A decoder that comes this near can round to the very value.
        max_error = max(max_error, 0.49 * float(np.spacing(np.float32(min(abs(summary.low), abs(summary.high))))))
    if summary.low == summary.high:
        return Window(1, 1.0)
    window = Window.of(min(max_error, 2 * largest), summary.whole)
    return window if window.width > _FINEST * largest else None


def _noise(window: Window, level: int | None = None) -> float:
    return _LEVELS[_first_level(window) if level is None else level] * (window.cells * window.width / 2) ** 2


def _first_level(window: Window) -> int:
    return _FIRST_LOSSLESS_LEVEL if window.cells == 1 else _FIRST_LEVEL


def _changed() -> InputError:
    return InputError("The field's values have changed since its problem was built. Build the problem again.")


@pass_key("_code_chunk")
def _code_chunk(
    layout: FieldLayout, summary: Summary, jobs: tuple[tuple[Window, str], ...], dtype: type, chunk: Any, corner: Shape
) -> Tally:
    chunk = unmasked(chunk)
    pieces = (layout.arranged(chunk[box]) for box in regions(chunk.shape, layout.piece))
    return added([_code_piece(raw, summary, jobs, dtype) for raw in pieces])


def _code_piece(raw: np.ndarray, summary: Summary, jobs: Sequence[tuple[Window, str]], dtype: type) -> Tally:
    known = ~np.isnan(raw).any(axis=0, keepdims=True)
    if not known.any():
        return {}
    values = _those_known(raw, known).astype(float)
    if not summary.low <= values.min() <= values.max() <= summary.high:
        raise _changed()
    piece, counts = prepared(raw, summary, dtype)
    if not known.all():
        piece = filled(piece, known)
        piece = kriged(piece, known) if has_kinks(piece, known) else piece
    rows = []
    held = ""
    for place, (window, code) in enumerate(jobs):
        memoryless = _one_by_one(values, window)
        nats = math.inf
        if code:
            if code != held:
                held, stage = code, first_stage(piece, code)
            nats = _least(partial(_both_stages, stage, known, summary, window), _first_level(window))
        rows.append([place, min(nats, memoryless), memoryless])
    return {VALUES: counts, _COSTS: np.array(rows)}


def _those_known(piece: np.ndarray, known: np.ndarray) -> np.ndarray:
    return piece.ravel() if known.all() else piece[:, known[0]].ravel()


def _one_by_one(values: np.ndarray, window: Window) -> float:
    """Cells start at the least value, and are numbered from the mean."""
    low = values.min()
    places = (values - low) / window.width
    if not window.is_whole:
        np.floor(places, out=places)
    places -= round(places.mean())
    return sent_nats(2 * MEAN_NATS + remainder_cost(places, window.cells).nats)


def _both_stages(stage: FirstStage, known: np.ndarray, summary: Summary, window: Window, level: int) -> float:
    outcome, errors = stage.drawn(max(_noise(window, level) / summary.unit**2, LOWEST_NOISE[stage.precision]))
    turn = (summary.rotation.T * (summary.unit / window.width)).astype(errors.dtype)
    places = _those_known(np.tensordot(turn, errors, 1) if len(turn) > 1 else turn.item() * errors, known)
    fractions = None
    if window.cells == 1:
        fractions = ((places - np.rint(places) + 0.5) * _FRACTIONS).astype(np.intp) % _FRACTIONS
    second = remainder_cost(places, window.cells, fractions)
    report_progress()
    allowance = _STANDARD_ERRORS * math.sqrt(second.scatter)
    return sent_nats(outcome.rate + summary.header + CHOICE_NATS) + sent_nats(second.nats + MEAN_NATS) + allowance


def _least(cost_at: Callable[[int], float], start: int) -> float:
    """Walk up the levels, or else down, while that pays."""
    cost = cache(cost_at)
    level = start
    for step in (1, -1):
        while 0 <= level + step < len(_LEVELS) and cost(level + step) < (1 - _WORTH) * cost(level):
            level += step
        if cost(start + 1) < cost(start):
            break
    return min(cost(level), cost(start + 1))
