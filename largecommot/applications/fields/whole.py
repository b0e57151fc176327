"""The orthonormal transforms of a whole piece, and the signs that one is worth trying."""

from collections.abc import Collection, Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np

COSINE = "cosine transform"
FOURIER = "Fourier transform"
LEGENDRE = "Legendre transform"
# The signs are read from a corner of the piece with about so many values.
_LOOKED_AT = 1 << 18
# The slopes along two axes are correlated by more than this where features run along a diagonal.
_OBLIQUE = 0.2
# A field is smooth if its neighbours differ by less than this share of its variance.
_SMOOTH = 0.1
# The Legendre transform is a dense matrix along each axis.
LONGEST_LEGENDRE = 1024


class Spectrum(NamedTuple):
    """Squared coefficients, summed over the stack. Frequencies are from 0 to 1, or for Fourier from -1 to 1."""

    transform: str
    energy: np.ndarray
    frequencies: list[np.ndarray]


def spectra_of(stack: np.ndarray, wanted: Collection[str]) -> Iterator[Spectrum]:
    """Take (stack, *axes)."""
    for transform in (COSINE, FOURIER, LEGENDRE):
        if transform in wanted:
            energy = _squared(coefficients_of(stack, transform))
            yield Spectrum(transform, energy, _frequencies(stack.shape[1:], transform))


def coefficients_of(stack: np.ndarray, transform: str) -> np.ndarray:
    from scipy import fft

    axes = range(1, stack.ndim)
    if transform == COSINE:
        return fft.dctn(stack, axes=axes, norm="ortho")
    if transform == LEGENDRE:
        return _along_each_axis(stack, [_legendre(length) for length in stack.shape[1:]])
    paired = _paired(stack.shape[-1])
    half = fft.rfftn(stack, axes=axes, norm="ortho")
    # Hartley's coefficients are real. The columns that do not mirror themselves give two each.
    return np.concatenate([half.real - half.imag, half.real[..., paired] + half.imag[..., paired]], axis=-1)


def values_of(coefficients: np.ndarray, transform: str) -> np.ndarray:
    """The inverse of `coefficients_of`."""
    from scipy import fft

    axes = range(1, coefficients.ndim)
    lengths = coefficients.shape[1:]
    if transform == COSINE:
        return fft.idctn(coefficients, axes=axes, norm="ortho")
    if transform == LEGENDRE:
        return _along_each_axis(coefficients, [_legendre(length).T for length in lengths])
    differences, second = np.split(coefficients, [lengths[-1] // 2 + 1], axis=-1)
    # In a column that mirrors itself, the sum at one frequency is the difference at the opposite one.
    sums = differences.copy()
    for axis in axes[:-1]:
        sums = np.roll(np.flip(sums, axis), 1, axis)
    sums[..., _paired(lengths[-1])] = second
    return fft.irfftn((sums + differences + 1j * (sums - differences)) / 2, lengths, axes=axes, norm="ortho")


def promising(stack: np.ndarray) -> list[str]:
    """Return the transforms that may beat the others on this field."""
    axes = stack.ndim - 1
    corner = stack[0][(slice(round(_LOOKED_AT ** (1 / axes))),) * axes].astype(float)
    if min(corner.shape) < 3:
        return [COSINE]
    slopes = np.reshape(np.gradient(corner), (axes, -1))
    products = slopes @ slopes.T / slopes.shape[1]
    sizes = np.diag(products)
    is_oblique = (np.triu(products, 1) ** 2 > _OBLIQUE**2 * np.outer(sizes, sizes)).any()
    is_smooth = sizes.max() < _SMOOTH * corner.var() and max(stack.shape[1:]) <= LONGEST_LEGENDRE
    return [COSINE, *[FOURIER] * bool(is_oblique or _wraps_round(stack)), *[LEGENDRE] * bool(is_smooth)]


def _wraps_round(stack: np.ndarray) -> bool:
    """Say whether the last slice of each axis is about as near the first as neighbours are, as in a periodic box."""
    for axis in range(1, stack.ndim):
        lines = np.moveaxis(stack, axis, 0)
        near = min(len(lines) // 2, 16)
        steps = np.diff(np.concatenate([lines[len(lines) - near :], lines[:near]]), axis=0)
        squares = (steps.reshape(len(steps), -1) ** 2).sum(axis=1)
        if squares[near - 1] > 8 * squares.mean():
            return False
    return True


def _paired(length: int) -> slice:
    return slice(1, (length + 1) // 2)


def _frequencies(lengths: tuple[int, ...], transform: str) -> list[np.ndarray]:
    if transform != FOURIER:
        return [np.arange(length) / length for length in lengths]
    halves = 2 * np.fft.rfftfreq(lengths[-1])
    return [*(2 * np.fft.fftfreq(length) for length in lengths[:-1]), np.append(halves, halves[_paired(lengths[-1])])]


def _along_each_axis(stack: np.ndarray, matrices: list[np.ndarray]) -> np.ndarray:
    values = stack
    for matrix in matrices:
        # Each product takes the first axis to the end, so they end in their own order.
        values = values.reshape(len(stack), len(matrix), -1).swapaxes(1, 2) @ matrix.astype(stack.dtype)
    return values.reshape(stack.shape)


@lru_cache(maxsize=8)
def _legendre(length: int) -> np.ndarray:
    """Return the discrete Legendre polynomials as columns, by degree. Unlike cosines, they have no kink at an edge.

    They are Slepian's sequences of bandwidth 0, and so the eigenvectors of his tridiagonal matrix.
    """
    from scipy import linalg

    places = np.arange(length)
    vectors = linalg.eigh_tridiagonal(((length - 1) / 2 - places) ** 2, places[1:] * (length - places[1:]) / 2)[1]
    return np.ascontiguousarray(vectors[:, ::-1])


def _squared(coefficients: np.ndarray) -> np.ndarray:
    np.square(coefficients, out=coefficients)
    return coefficients[0] if len(coefficients) == 1 else coefficients.sum(axis=0, dtype=float)
