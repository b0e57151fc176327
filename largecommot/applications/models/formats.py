"""The formats of weights, and the values that each keeps. docs/reference/model-report.md defines them."""

import math
import re
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from scipy.special import ndtri

from largecommot.base.errors import InputError

GGUF_TYPES = ("q4_0", "q4_1", "q5_0", "q5_1", "q8_0", "mxfp4", "f16")
# Each of these has blocks of so many entries, apart from f16.
_GGUF_BLOCK = 32
# Half a megabyte of float64, so that a block stays in the processor's cache.
_BLOCK_ENTRIES = 1 << 16

# Consecutive entries as float64, and what a format keeps of them.
_Pairs = Iterator[tuple[np.ndarray, np.ndarray]]


@dataclass(frozen=True)
class Format(ABC):
    """It takes a table with a row for each output."""

    name: str

    @staticmethod
    def named(written: str) -> "Format":
        name = written.strip().lower()
        if name in GGUF_TYPES:
            return GgufType(name)
        found = re.fullmatch(r"(?:(u?int)([2-8])|(nf4|fp8))(?:/([1-9][0-9]{0,11}|row))?", name)
        if found is None:
            raise InputError(
                f"{written!r} is not a format. Use {', '.join(GGUF_TYPES)}; or int2 to int8, uint2 to uint8, nf4 or "
                "fp8, with a group if you like, as in int4/64 and fp8/row. K-quants can be measured with --against."
            )
        kind: Any = {"int": Symmetric, "uint": ZeroPoint, "nf4": NormalFloat, "fp8": Float8}[found[1] or found[3]]
        group = int(found[4]) if found[4] not in (None, "row") else None
        return kind(name, width=int(found[2] or found[3][-1]), group=group, by_row=found[4] == "row")

    @abstractmethod
    def size(self, count: int, row: int) -> int:
        """Return the bits of a tensor of `count` entries, scales included."""

    @abstractmethod
    def _blocks(self, table: np.ndarray) -> _Pairs: ...

    def fits(self, row: int) -> bool:
        return True

    def bits(self, count: int, row: int | None = None) -> float:
        return self.size(count, row or count) / count

    def error(self, table: np.ndarray) -> float:
        return self.errors(np.atleast_2d(table), None)[0]

    def errors(self, table: np.ndarray, importance: np.ndarray | None) -> tuple[float, float]:
        """Return the mean squared error, and its mean with a weight for each column if those are given."""
        plain = 0.0
        weighted = 0.0
        start = 0
        repeated = None if importance is None else np.resize(importance, len(importance) + _BLOCK_ENTRIES)
        for values, kept in self._blocks(table):
            kept -= values
            plain += float(kept @ kept)
            if repeated is not None:
                weighted += float(kept**2 @ repeated[start : start + len(kept)])
                start = (start + len(kept)) % table.shape[1]
        return plain / table.size, weighted / table.size

    def quantised(self, table: np.ndarray) -> np.ndarray:
        result = np.empty(table.size, np.float64 if table.dtype == np.float64 else np.float32)
        start = 0
        for _, kept in self._blocks(table):
            result[start : start + len(kept)] = kept
            start += len(kept)
        return result.reshape(table.shape)


class GgufType(Format):
    """Rows that are no whole number of blocks stay in float16, as llama-quantize leaves them."""

    def fits(self, row: int) -> bool:
        return row % _GGUF_BLOCK == 0 or self.name == "f16"

    def _kind(self, row: int) -> Any:
        import gguf

        return gguf.GGMLQuantizationType[self.name.upper() if self.fits(row) else "F16"]

    def size(self, count: int, row: int) -> int:
        import gguf

        block, size = gguf.GGML_QUANT_SIZES[self._kind(row)]
        return 8 * size * count // block

    def _blocks(self, table: np.ndarray) -> _Pairs:
        import gguf

        kind = self._kind(table.shape[1])
        entries = table.reshape(-1)
        for start in range(0, len(entries), _BLOCK_ENTRIES):
            values = entries[start : start + _BLOCK_ENTRIES].astype(np.float64)
            with np.errstate(all="ignore"):
                kept = gguf.dequantize(gguf.quantize(values.astype(np.float32)[None], kind), kind)
            yield values, kept[0].astype(np.float64)


@dataclass(frozen=True)
class Grouped(Format):
    """A row, or `group` consecutive entries, or else the whole tensor, share one scale."""

    width: int
    group: int | None
    by_row: bool

    @property
    def _bits_of_a_group(self) -> int:
        return 16

    @abstractmethod
    def _kept(self, values: np.ndarray, ends: np.ndarray) -> np.ndarray:
        """Take groups as rows, and what `_ends` found for each."""

    def _ends(self, values: np.ndarray) -> np.ndarray:
        """Return columns of what sets the scales. Those of a long group are the largest of its parts'."""
        return _row_maxima(np.abs(values))

    def _group(self, count: int, row: int) -> int:
        return row if self.by_row else min(self.group or count, count)

    def size(self, count: int, row: int) -> int:
        return self.width * count + self._bits_of_a_group * math.ceil(count / self._group(count, row))

    def _blocks(self, table: np.ndarray) -> _Pairs:
        entries = table.reshape(-1)
        group = self._group(table.size, table.shape[1])
        stride = max(_BLOCK_ENTRIES // group, 1) * group
        for start in range(0, len(entries), stride):
            stretch = entries[start : start + stride]
            if group > _BLOCK_ENTRIES:
                parts = [stretch[None, at : at + _BLOCK_ENTRIES] for at in range(0, len(stretch), _BLOCK_ENTRIES)]
                ends = np.max([self._ends(part.astype(np.float64)) for part in parts], axis=0)
                for part in parts:
                    values = part.astype(np.float64)
                    yield values[0], self._kept(values, ends)[0]
            else:
                # Zeros fill up the last group. Every format has a level at 0, so they change nothing.
                groups = np.zeros((math.ceil(len(stretch) / group), group))
                groups.ravel()[: len(stretch)] = stretch
                yield groups.ravel()[: len(stretch)], self._kept(groups, self._ends(groups)).ravel()[: len(stretch)]


def _row_maxima(values: np.ndarray) -> np.ndarray:
    """Of numbers from 0 up. Their bits are in the same order, and NumPy reduces short rows of integers far sooner."""
    starts = np.arange(0, values.size, values.shape[1])
    return np.maximum.reduceat(values.ravel().view(np.int64), starts).view(np.float64)[:, None]


def _half_precision(scales: np.ndarray) -> np.ndarray:
    """Round to float16's 11 significant bits, without its limits on the exponent."""
    fractions, exponents = np.frexp(scales)
    return np.ldexp(np.rint(fractions * 2048) / 2048, exponents)


def _over(values: np.ndarray, scales: np.ndarray) -> np.ndarray:
    return values / np.where(scales > 0, scales, 1)


class Symmetric(Grouped):
    def _kept(self, values: np.ndarray, ends: np.ndarray) -> np.ndarray:
        top = 2 ** (self.width - 1) - 1
        scales = _half_precision(ends / top)
        levels = _over(values, scales)
        np.rint(levels, out=levels).clip(-top, top, out=levels)
        levels *= scales
        return levels


class ZeroPoint(Grouped):
    """As in GPTQ and AWQ, the range takes in 0, and the zero point is one of the levels."""

    @property
    def _bits_of_a_group(self) -> int:
        return 16 + self.width

    def _ends(self, values: np.ndarray) -> np.ndarray:
        return np.hstack([_row_maxima(np.abs(side.clip(min=0))) for side in (-values, values)])

    def _kept(self, values: np.ndarray, ends: np.ndarray) -> np.ndarray:
        top = 2**self.width - 1
        scales = _half_precision(ends.sum(axis=1, keepdims=True) / top)
        zeros = np.rint(_over(ends[:, :1], scales)).clip(0, top)
        return np.rint(_over(values, scales)).clip(-zeros, top - zeros) * scales


class NormalFloat(Grouped):
    def _kept(self, values: np.ndarray, ends: np.ndarray) -> np.ndarray:
        levels = normal_float_levels()
        scales = _half_precision(ends)
        scaled = _over(values, scales)
        indices = np.zeros(values.shape, dtype=np.uint8)
        for threshold in (levels[:-1] + levels[1:]) / 2:
            indices += (scaled > threshold).view(np.uint8)
        return levels.take(indices) * scales


class Float8(Grouped):
    """E4M3, with a scale of float32, in whose arithmetic it is computed."""

    @property
    def _bits_of_a_group(self) -> int:
        return 32

    def _kept(self, values: np.ndarray, ends: np.ndarray) -> np.ndarray:
        import ml_dtypes

        top = np.float32(ml_dtypes.finfo(ml_dtypes.float8_e4m3fn).max)
        scales = ends.astype(np.float32) / top
        levels = _over(values.astype(np.float32), scales).clip(-top, top).astype(ml_dtypes.float8_e4m3fn)
        return (levels.astype(np.float32) * scales).astype(np.float64)


@cache
def normal_float_levels() -> np.ndarray:
    """Return the 16 levels of Dettmers, Pagnoni, Holtzman and Zettlemoyer (QLoRA, 2023): quantiles of a Gaussian."""
    outermost = 1 - (1 / 32 + 1 / 30) / 2
    levels = np.concatenate([-ndtri(np.linspace(outermost, 0.5, 8))[:-1], ndtri(np.linspace(0.5, outermost, 9))])
    return levels / levels[-1]
