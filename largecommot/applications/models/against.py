"""The error of the user's own quantised file, after undoing what its converter did to the order of the entries."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from largecommot.applications.models.model_files import Tensors
from largecommot.applications.models.names import Counterpart, counterparts
from largecommot.applications.models.weights import Weights
from largecommot.base.errors import InputError
from largecommot.core.distortions.pairs import row_blocks

# Half a megabyte of float64, so that a block stays in the processor's cache.
_BLOCK_ENTRIES = 1 << 16
# So many rows and columns choose among the orders.
_SAMPLED = 64
_LONGEST_HEAD = 512
# Shorter rows and columns can be unlike by chance.
_SHORTEST_LINE = 16
# A line of like size, whose cosine with ours is below this, is some other line.
_UNLIKE = 0.3
# The tensor is taken to be reordered if such lines hold this share of its error.
_MISPLACED = 0.2
# It is taken to be rescaled if a factor for each line would leave only this share of its error.
_RESCALED = 0.25


class Measured(NamedTuple):
    """The mean squared error is NaN where the note says why none can be given."""

    bits: float = math.nan
    error: float = math.nan
    note: str = ""


@dataclass(frozen=True)
class Against:
    other: Weights
    matches: dict[str, Counterpart]

    @classmethod
    def of(cls, weights: Weights, other: Tensors) -> "Against":
        found = counterparts(weights.tensors, [*weights.shapes, *weights.copies], other)
        # The other file may keep a tied weight under the name that we dropped.
        matches = {weights.copies[name]: own for name, own in found.items() if name in weights.copies}
        matches |= {name: own for name, own in found.items() if name in weights.shapes}
        theirs = Weights(other)
        if not matches:
            raise InputError(
                f"{other.path} has none of the model's tensors, under their own names or those of GGUF. It has "
                f"{next(iter(theirs.shapes))!r}, and the model has {next(iter(weights.shapes))!r}. "
                "Give a file of the same model."
            )
        return cls(theirs, matches)

    def digest(self) -> str:
        names = [own.name for own in self.matches.values()]
        scales = [own for name in names if name in self.other.scaled for own in self.other.scaled[name].names]
        return self.other.tensors.digest(dict.fromkeys(names + scales))[:16]

    def measure(self, name: str, tensor: np.ndarray) -> Measured:
        if name not in self.matches:
            return Measured(note="the other file has no tensor that is known to be this one")
        own, expert = self.matches[name]
        try:
            theirs = self.other(own)
        except InputError as refusal:
            return Measured(note=str(refusal).rstrip("."))
        if theirs.dtype.kind in "iu" and tensor.dtype.kind not in "iu":
            return Measured(note=f"{own} in the other file is whole numbers without a scale")
        theirs = theirs[expert] if expert is not None and theirs.ndim > tensor.ndim and expert < len(theirs) else theirs
        bits = self.other.stored_bits(own)
        ours = _rows(tensor)
        orders = list(_orders(tensor.shape, theirs))
        if not orders:
            return Measured(note=f"{own} in the other file has shape {theirs.shape}, so no SNR is given")
        rows, columns = (np.unique(np.random.default_rng(0).integers(size, size=_SAMPLED)) for size in ours.shape)
        sample = ours[np.ix_(rows, columns)].astype(float)
        done, take = min(orders, key=lambda order: np.square(order[1](rows)[:, columns].astype(float) - sample).sum())
        error, fault = _checked_error(ours, take)
        if fault:
            return Measured(bits, note=f"{own} in the other file {fault}, so no SNR is given")
        return Measured(bits, error, f"it is {done} in the other file, which was undone" if done else "")


def _rows(tensor: np.ndarray) -> np.ndarray:
    """Stacked experts have their rows one after another. A convolution has one for each output."""
    return tensor.reshape(-1, tensor.shape[-1]) if tensor.ndim != 4 else tensor.reshape(len(tensor), -1)


Take = Callable[[np.ndarray], np.ndarray]


def _orders(shape: tuple[int, ...], theirs: np.ndarray) -> Iterator[tuple[str, Take]]:
    """Yield what a converter may have done, each with a function that returns their rows for ours."""
    lengths = [length for length in shape if length > 1]
    theirs = theirs.squeeze()
    if theirs.ndim == 2 and list(theirs.shape) == lengths == list(shape):
        table = theirs
        yield "", table.__getitem__
        # For rotary embeddings llama.cpp interleaves the two halves of each head.
        for head in range(4, min(len(table), _LONGEST_HEAD) + 1, 2):
            for split in ((2, head // 2), (head // 2, 2)) if len(table) % head == 0 else ():
                order = np.arange(len(table)).reshape(-1, *split).swapaxes(1, 2).ravel()
                yield "permuted for rotary embeddings", partial(_permuted, table, order)
    elif list(theirs.shape) == lengths:
        yield "", _rows(theirs.reshape(shape)).__getitem__
    if theirs.ndim > 1 and list(theirs.swapaxes(-1, -2).shape) == lengths:
        yield "transposed", _rows(theirs.swapaxes(-1, -2).reshape(shape)).__getitem__


def _permuted(table: np.ndarray, order: np.ndarray, rows: np.ndarray) -> np.ndarray:
    return table[order[rows]]


def _checked_error(ours: np.ndarray, take: Take) -> tuple[float, str]:
    """Return the mean squared error, and what shows that it is not a quantiser's, if anything does."""
    by_row = np.zeros((3, len(ours)))
    by_column = np.zeros((3, ours.shape[1]))
    for rows in row_blocks(len(ours), ours.shape[1], _BLOCK_ENTRIES):
        values = ours[rows].astype(np.float64)
        errors = take(np.arange(*rows.indices(len(ours)))).astype(np.float64) - values
        for kind, product in enumerate((values * values, values * errors, errors * errors)):
            by_row[kind, rows] = product.sum(axis=1)
            by_column[kind] += product.sum(axis=0)
    energy, _, error = by_row.sum(axis=1)
    if not math.isfinite(error):
        return math.nan, "holds NaN or infinity"
    reordered = "is other weights, or is reordered in a way that is not known"
    for length, (own, cross, errors) in ((ours.shape[1], by_row), (len(ours), by_column)):
        if length < _SHORTEST_LINE or not error:
            continue
        theirs = own + 2 * cross + errors
        unlike = (own + cross < _UNLIKE * np.sqrt(own * theirs.clip(min=0))) & (theirs > own / 4) & (theirs < 4 * own)
        if errors[unlike].sum() > _MISPLACED * error:
            return math.nan, reordered
        # A line that was rounded to zero is explained by the factor 0, and that is no rescaling.
        explained = np.divide(cross**2, own, out=np.zeros_like(own), where=(own > 0) & (theirs > 1e-9 * own))
        if error - explained.sum() < _RESCALED * error:
            return math.nan, "is rescaled"
    return (math.nan, reordered) if error > 1.2 * energy else (error / ours.size, "")
