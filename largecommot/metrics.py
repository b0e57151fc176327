"""Distortions for ``metric=``, beside "squared", "absolute" and "hamming". The error e is x - y."""

from largecommot.geometry.differences import Cosine, Difference, Euclidean, Huber, ItakuraSaito, Power, Quadratic

__all__ = ["Cosine", "Difference", "Euclidean", "Huber", "ItakuraSaito", "Power", "Quadratic"]
