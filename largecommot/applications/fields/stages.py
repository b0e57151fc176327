"""The first stage of a code under a maximum error: a transform code of one piece, whose error is drawn.

Each coefficient goes through the test channel of its class, and the errors are transformed back. The random numbers
are drawn once, with a fixed seed, and serve every water level.
"""

from abc import ABC, abstractmethod

import numpy as np

from largecommot.applications.fields.codes import Outcome, error_factors
from largecommot.applications.fields.mixtures import Choices, TiledCode
from largecommot.applications.fields.spectra import chosen_variances, classes_of, spectrum_outcome
from largecommot.applications.fields.tiles import TILINGS, Level, Tiling, counted, items_of, levels_of, restored
from largecommot.applications.fields.whole import coefficients_of, values_of


class FirstStage(ABC):
    precision: type

    @abstractmethod
    def drawn(self, noise: float) -> tuple[Outcome, np.ndarray]:
        """Return what the code spends at this water level and errs on average, and one draw of the piece's error."""


def first_stage(piece: np.ndarray, code: str) -> FirstStage:
    """Take (channels, stack, *axes), and the name of a transform code."""
    rng = np.random.default_rng(0x1A6E)
    tiling = next((own for own in TILINGS[piece.ndim - 2] if own.name == code), None)
    return _Whole(piece, code, rng) if tiling is None else _Tiled(piece, tiling, rng)


class _Whole(FirstStage):
    def __init__(self, piece: np.ndarray, code: str, rng: np.random.Generator) -> None:
        self.precision = piece.dtype.type
        self.transform = code.partition(",")[0]
        self.classes = [classes_of(channel, code) for channel in piece]
        self.coefficients = [coefficients_of(channel, self.transform) for channel in piece]
        self.normal = rng.standard_normal(piece.shape, piece.dtype)

    def drawn(self, noise: float) -> tuple[Outcome, np.ndarray]:
        errors = np.empty_like(self.normal)
        for channel, (classes, rows) in enumerate(self.classes):
            lost, spread = np.array(error_factors(chosen_variances(classes, noise), noise), errors.dtype)
            own = lost.take(rows) * self.coefficients[channel] + spread.take(rows) * self.normal[channel]
            errors[channel] = values_of(own, self.transform)
        return spectrum_outcome(np.concatenate([classes for classes, _ in self.classes]), noise), errors


class _Tiled(FirstStage):
    def __init__(self, piece: np.ndarray, tiling: Tiling, rng: np.random.Generator) -> None:
        self.precision = piece.dtype.type
        self.lapped = tiling.lapped
        self.levels = [_DrawnLevel(level, rng) for level in levels_of(piece, tiling)]
        self.code = TiledCode(
            {f"{own.level.name}/{kind}": rows for own in self.levels for kind, rows in own.tally.items()}
        )

    def drawn(self, noise: float) -> tuple[Outcome, np.ndarray]:
        outcome, choices = self.code.designed(noise)
        by_level: dict[str, dict[str, Choices]] = {name: {} for name in self.code.levels}
        tallies = {own.level.name: own.tally for own in self.levels}
        for kind in self.code.tables:
            ends = np.cumsum([len(tallies[name][kind]) for name in by_level])[:-1]
            variances, odds = (np.split(each, ends, axis=1) for each in choices(kind))
            for place, name in enumerate(by_level):
                by_level[name][kind] = Choices(variances[place], odds[place])
        means = None
        for own in reversed(self.levels):
            errors = own.errors(by_level[own.level.name], noise)
            if means is not None:
                errors.reshape(*errors.shape[: means.ndim], -1)[..., 0] = np.moveaxis(means, 0, -1)
            means = restored(errors, own.level.shape, self.lapped)
        assert means is not None
        return outcome, means


class _DrawnLevel:
    """One level of a tiling, with the row that each of its items has in the histograms."""

    def __init__(self, level: Level, rng: np.random.Generator) -> None:
        self.level = level
        kinds, activities = items_of(level)
        self.tally = counted(kinds, activities)
        self.columns = {kind: items.columns for kind, items in kinds.items()}
        self.rows = {}
        self.uniform = {}
        for kind, items in kinds.items():
            keys = self.tally[kind][:, 0].astype(np.intp)
            row_of = np.zeros(keys.max() + 1, np.intp)
            row_of[keys] = np.arange(len(keys))
            # The means get any row. Their errors come from the next level.
            self.rows[kind] = row_of.take(items.keys(activities), mode="clip")
            self.uniform[kind] = rng.random(items.energies.shape, np.float32)
        self.normal = rng.standard_normal(level.coefficients.shape, level.coefficients.dtype)

    def errors(self, choices: dict[str, Choices], noise: float) -> np.ndarray:
        variances = self._picked("single", choices["single"])
        if (choices["single"].variances == 0).any():
            banded = self._picked("banded", choices["banded"])
            is_by_band = banded.shape != variances.shape
            np.maximum(variances, banded[:, self.columns["single"]] if is_by_band else banded, out=variances)
        lost, spread = error_factors(variances.clip(min=noise, out=variances).reshape(self.normal.shape), noise)
        lost *= self.level.coefficients
        spread *= self.normal
        return np.add(lost, spread, out=lost)

    def _picked(self, kind: str, choices: Choices) -> np.ndarray:
        """Return the variance that each item draws."""
        rows = self.rows[kind]
        places = rows * len(choices.odds)
        for passed in np.cumsum(choices.odds[:-1], axis=0, dtype=np.float32):
            places += self.uniform[kind] >= passed.take(rows)
        return choices.variances.T.astype(self.normal.dtype).take(places)
