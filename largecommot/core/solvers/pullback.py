"""The derivative of a loss on the optimal channel, at a fixed slope.

On the outputs in use, the marginal r is the one that its own channel gives back. Differentiating that condition takes
one solve with Newton's matrix, however many parameters there are. See docs/methods/questions.md.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from largecommot.base.checks import as_array, real_array
from largecommot.base.errors import InputError
from largecommot.base.labels import Labelled, labelled, matched
from largecommot.base.resources import require_memory
from largecommot.base.stored import stored
from largecommot.core.distortions.pairs import csr_from_counts
from largecommot.core.solvers.channel import dense_channels
from largecommot.core.solvers.gradient import centred
from largecommot.core.sources.problem import Problem

# An output with less weight than this is left out at once.
_LIGHTEST = 1e-18
# Where outputs in use are exact copies the marginal is not unique. This picks the derivative that is shortest.
_RIDGE = 1e-13


@stored("pullback")
class Pullback(NamedTuple):
    """The derivatives of a loss on the channel. For a `Batch` each has a leading axis over the problems.

    Attributes
    ----------
    weights : ndarray
        By each normalised weight, along the simplex: their mean under the weights is 0.
    distortion : ndarray or sparse array
        By each entry.
    slope : float or ndarray
        By the slope, in nats.
    """

    weights: np.ndarray
    distortion: Any
    slope: Any


def checked_gradient(given: Any, shape: tuple[int, ...], labels: tuple[Any, ...]) -> Any:
    name = "channel_gradient"
    gradient = labelled(name, given)
    for axis in range(len(shape)):
        gradient = matched(
            name, gradient, axis=axis, other_name="the channel", other=Labelled(None, labels), other_axis=axis
        )
    values = gradient.values if sparse.issparse(gradient.values) else as_array(name, gradient.values)
    if values.shape != shape:
        raise InputError(f"{name} has shape {values.shape}, and the channel has shape {shape}. Give one of that shape.")
    return values


def problem_pullback(problem: Problem, marginal: np.ndarray, slope: float, given: Any) -> Pullback:
    gradient = checked_gradient(given, problem.shape, (problem.origin.letter_labels, problem.origin.output_labels))
    rows, columns = problem.shape
    support = np.flatnonzero(marginal > _LIGHTEST)
    require_memory(80.0 * max(rows, len(support)) * len(support), "The pullback", "Use fewer letters or outputs.")
    gradient = sparse.csc_array(gradient)[:, support].toarray() if sparse.issparse(gradient) else gradient[:, support]
    matrix = problem.geometry.select(slice(None), support).block(slice(None))
    stack = matrix[None], marginal[None, support], np.array([slope])
    found = stacked_pullback(problem.weights[None], *stack, gradient=real_array("channel_gradient", gradient)[None])
    if problem.geometry.dense:
        by_entry: Any = np.zeros(problem.shape)
        by_entry[:, support] = found.distortion[0]
    else:
        by_entry = csr_from_counts(
            np.full(rows, len(support)), np.tile(support, rows), found.distortion.ravel(), columns
        )
        by_entry.eliminate_zeros()
    return Pullback(found.weights[0], by_entry, float(found.slope[0]))


def stacked_pullback(
    weights: np.ndarray, matrices: np.ndarray, marginal: np.ndarray, slope: np.ndarray, *, gradient: np.ndarray
) -> Pullback:
    channel, _ = dense_channels(matrices, marginal, slope)
    joint = weights[:, :, None] * channel
    hessian = joint.transpose(0, 2, 1) @ channel
    diagonal = np.einsum("bjj->bj", hessian)
    # The solver leaves a trace of weight on a dead output, and its channel does not give all of that back.
    dying = np.maximum(marginal - joint.sum(axis=1), 0)
    alive = (diagonal > dying) & (marginal > _LIGHTEST)
    counts = alive[:, None] & (channel > 0)
    if not np.isfinite(gradient, where=counts, out=np.ones(gradient.shape, bool)).all():
        raise InputError(
            "channel_gradient is NaN or infinite on a pair that the channel uses. Give finite numbers there."
        )
    by_logits = _through_softmax(channel, np.where(counts, gradient, 0))
    scales = alive / np.sqrt(np.where(alive, diagonal, 1))
    system = scales[:, :, None] * hessian * scales[:, None]
    np.einsum("bjj->bj", system)[...] = 1 + _RIDGE + dying * scales**2
    adjoint = scales * np.linalg.solve(system, (scales * by_logits.sum(axis=1))[:, :, None])[:, :, 0]
    by_logits += weights[:, :, None] * _through_softmax(channel, adjoint[:, None])
    # At an infinite slope the channel no longer moves with the distortions.
    by_logits *= (slope < math.inf)[:, None, None]
    minima = matrices.min(axis=2, keepdims=True)
    excesses = np.subtract(matrices, minima, out=np.zeros(matrices.shape), where=matrices < np.inf)
    return Pullback(
        weights=centred((channel @ adjoint[:, :, None])[:, :, 0], weights),
        distortion=-np.where(slope < math.inf, slope, 0)[:, None, None] * by_logits,
        slope=-np.einsum("bij,bij->b", by_logits, excesses),
    )


def _through_softmax(channel: np.ndarray, gradient: np.ndarray) -> np.ndarray:
    weighted = channel * gradient
    return weighted - channel * weighted.sum(axis=2, keepdims=True)
