"""Distortions for ``metric=``, beside "squared", "absolute" and "hamming". The error e is x - y."""

from largecommot.core.distortions.differences import (
    Cosine,
    Difference,
    Euclidean,
    Huber,
    ItakuraSaito,
    Power,
    Quadratic,
)

__all__ = ["Cosine", "Difference", "Euclidean", "Huber", "ItakuraSaito", "Power", "Quadratic"]
