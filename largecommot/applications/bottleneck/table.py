"""A joint table as a source of distributions p(y|x), which decoders q(y) reproduce under the distortion KL(p, q)."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.special import entr

from largecommot.base.backend import entropy
from largecommot.base.errors import InputError
from largecommot.base.labels import kept_labels, labelled
from largecommot.base.matrices import nonnegative_matrix
from largecommot.base.resources import require_memory
from largecommot.core.sources.bias import NOTICEABLE_BIAS
from largecommot.core.sources.cautions import Caution

# A decoder gives each label at least this, so that every distortion is finite.
_LEAST = 1e-30
# Whole numbers with a smaller sum are more likely odds than counts.
_LEAST_SAMPLES = 30
# A bias below this share of the information is not worth a message.
_NOTICEABLE_SHARE = 0.25


@dataclass(frozen=True, eq=False)
class JointTable:
    """`rows` are the distinct p(y|x), on the `labels` that occur. x has `rows[kinds[x]]`, or at -1 never occurs."""

    joint: np.ndarray
    weights: np.ndarray
    rows: np.ndarray
    kinds: np.ndarray
    labels: np.ndarray
    # What the caller calls each x and each y.
    names: tuple[Any, Any]
    # How many samples were counted, or 0 for a table of probabilities.
    samples: int = 0

    @classmethod
    def checked(cls, given: Any) -> "JointTable":
        matrix = labelled("joint", given)
        joint = nonnegative_matrix("joint", matrix.values)
        if sparse.issparse(joint):
            require_memory(40.0 * joint.shape[0] * joint.shape[1], "The joint table", "Merge rare labels.")
            joint = joint.toarray()
        if not joint.any():
            raise InputError("joint is all zero. Give counts or probabilities.")
        samples = int(joint.sum()) if joint.max() < 2**53 and (joint == np.rint(joint)).all() else 0
        joint /= joint.max()
        joint /= joint.sum()
        masses = joint.sum(axis=1)
        labels = np.flatnonzero(joint.any(axis=0))
        used = np.flatnonzero(masses)
        rows = joint[used][:, labels] / masses[used, None]
        # Rows in proportion are equal only to rounding, once each is divided by its sum.
        fractions, exponents = np.frexp(rows)
        alike = np.ldexp(np.round(fractions * (2.0**41 + 0.37)) / 2.0**41, exponents)
        _, which = np.unique(alike, axis=0, return_inverse=True)
        kinds = np.full(len(joint), -1)
        weights = np.bincount(which.ravel(), masses[used])
        kinds[used] = which.ravel()
        merged = np.zeros((len(weights), len(labels)))
        np.add.at(merged, kinds[used], joint[used][:, labels])
        return cls(
            joint,
            weights,
            rows=merged / weights[:, None],
            kinds=kinds,
            labels=labels,
            names=(kept_labels((matrix, 0)), kept_labels((matrix, 1))),
            samples=samples,
        )

    def cautions(self) -> list[Caution]:
        """Counts show some information even between independent labels: about Miller and Madow's bias."""
        if self.samples < _LEAST_SAMPLES:
            return []
        seen = int(np.count_nonzero(self.kinds >= 0))
        bias = min((seen - 1) * (len(self.labels) - 1) / (2 * self.samples), self.information)
        if bias <= max(NOTICEABLE_BIAS, _NOTICEABLE_SHARE * self.information):
            return []
        cause = (
            f"{self.samples:,} samples are too few for {seen:,} by {len(self.labels):,} labels: chance alone "
            f"could give {bias / self.information:.0%} of I(X;Y) (an estimate)."
        )
        return [Caution("samples", 0.0, cause, "Put measurements into bins, merge rare labels, or use more samples.")]

    @cached_property
    def prior(self) -> np.ndarray:
        return self.weights @ self.rows

    @cached_property
    def entropies(self) -> np.ndarray:
        return entr(self.rows).sum(axis=1)

    @cached_property
    def information(self) -> float:
        """I(X;Y)."""
        return max(entropy(self.prior) - float(self.weights @ self.entropies), 0.0) if len(self.rows) > 1 else 0.0

    def distortions(self, decoders: np.ndarray) -> np.ndarray:
        return np.maximum(-self.rows @ np.log(np.maximum(decoders, _LEAST)).T - self.entropies[:, None], 0)

    def decoders(self, encoder: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return p(t), and p(y|t), the best decoders for an encoder whose every cluster is used."""
        joint = (encoder * self.weights[:, None]).T @ self.rows
        masses = joint.sum(axis=1)
        return masses, joint / masses[:, None]

    def informations(self, encoder: np.ndarray) -> tuple[float, float]:
        """Return I(X;T) and I(T;Y)."""
        masses, decoders = self.decoders(encoder)
        rate = entropy(masses) - float(self.weights @ entr(encoder).sum(axis=1))
        return max(rate, 0.0), max(entropy(self.prior) - float(masses @ entr(decoders).sum(axis=1)), 0.0)
