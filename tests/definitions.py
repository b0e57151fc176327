"""The mathematics, written out densely and slowly, with nothing taken from the package's own kernels."""

import numpy as np
import pytest
from scipy import sparse
from scipy.special import huber, logsumexp, xlogy

import largecommot as lc

METHODS = ["newton", "accelerated", "sinkhorn", "blahut-arimoto"]
COIN = lc.Problem.from_matrix([0.7, 0.3], 1 - np.eye(2))


def binary_entropy(p):
    return -xlogy(p, p) - xlogy(1 - p, 1 - p)


def distortion_matrix(x, y, metric="squared", max_error=None):
    x, y = (np.asarray(points, dtype=float).reshape(len(points), -1) for points in (x, y))
    error = x[:, None] - y[None]
    if period := getattr(metric, "period", None):
        error = (error + period / 2) % period - period / 2
    difference = np.abs(error)
    match metric:
        case lc.metrics.Power(p):
            matrix = (difference**p).sum(axis=2)
        case lc.metrics.Huber(delta):
            matrix = huber(delta, error).sum(axis=2)
        case lc.metrics.Euclidean():
            matrix = np.linalg.norm(error, axis=2)
        case lc.metrics.Quadratic(form):
            matrix = np.einsum("ijk,kl,ijl->ij", error, form, error)
        case lc.metrics.Cosine():
            matrix = 2 * (np.sin(np.pi * error / period) ** 2).sum(axis=2)
        case lc.metrics.ItakuraSaito():
            ratio = x[:, None] / y[None]
            matrix = (ratio - 1 - np.log(ratio)).sum(axis=2)
        case lc.metrics.Difference(function):
            matrix = function(error)
        case "squared":
            matrix = (difference**2).sum(axis=2)
        case _:
            matrix = {"absolute": difference, "hamming": 1.0 * (difference > 0)}[metric].sum(axis=2)
    if max_error is not None:
        matrix[difference.max(axis=2) > max_error] = np.inf
    return matrix


def mesh(axes):
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))


def check_by_definition(solution, weights, matrix, slack=1e-9):
    """Recompute both bounds from the marginal, log_phi and the slope."""
    used = np.ravel(weights) > 0
    p = np.ravel(weights)[used] / np.sum(weights)
    d, slope, target = matrix[used], solution.slope, solution.distortion
    finite, minima = np.where(d < np.inf, d, 0), d.min(axis=1, keepdims=True)
    if slope == np.inf:
        log_kernel, offset = np.where(d <= minima + 1e-14 * np.abs(minima), 0, -np.inf), 0.0
    else:
        log_kernel, offset = np.where(d < np.inf, -slope * finite, -np.inf), slope * target
        slack += 1e-14 * slope * (p @ np.abs(minima[:, 0]))
    assert solution.marginal.min() >= 0
    assert solution.marginal.sum() == pytest.approx(1, abs=1e-12)
    assert np.isfinite(solution.log_phi).all()

    log_phi = solution.log_phi[used]
    lower = -offset + p @ log_phi - logsumexp((np.log(p) + log_phi)[:, None] + log_kernel, axis=0).max()
    assert solution.lower == pytest.approx(lower, abs=slack)

    with np.errstate(divide="ignore"):
        log_joint = np.log(solution.marginal) + log_kernel
    log_partition = logsumexp(log_joint, axis=1)
    channel = np.exp(log_joint - log_partition[:, None])
    achieved = p @ (channel * finite).sum(axis=1)
    assert achieved <= target + 1e-9 * (p @ np.abs(channel * finite).sum(axis=1)) + 1e-15 / max(slope, 1e-300) * (
        slope > 0
    )
    # The entropy bounds every channel's information, and takes the place of a worse bound that missed the tolerance.
    upper = -offset - p @ log_partition
    capped = min(upper, -xlogy(p, p).sum()) if upper - lower > solution.tol else upper
    assert solution.upper == pytest.approx(capped, abs=slack)
    information = p @ xlogy(channel, channel).sum(axis=1) - xlogy(p @ channel, p @ channel).sum()
    assert information <= solution.upper + slack
    assert solution.lower <= solution.upper
    assert not solution.converged or solution.gap <= solution.tol
    return channel


def random_weights(rng, shape):
    weights = rng.random(shape) ** rng.choice([1, 4, 30])
    weights *= rng.random(shape) > rng.choice([0, 0, 0.4])
    weights.flat[rng.integers(weights.size)] = 1
    return weights


def random_problem(rng, kind, size=12):
    """Return a problem, its weights and its dense distortion, at a scale between 1e-4 and 1e4."""
    scale = 10 ** rng.uniform(-4, 4)
    rows, columns = rng.integers(max(1, size // 6), size + 1, 2)
    if kind in ("matrix", "sparse"):
        weights = random_weights(rng, rows)
        matrix = rng.integers(0, 4, (rows, columns)) if rng.random() < 0.3 else rng.random((rows, columns)) ** 2
        matrix = scale * (matrix + rng.choice([0, 0, -3, 5]))
        forbidden = rng.random((rows, columns)) < (0.6 if kind == "sparse" else rng.choice([0, 0, 0.3]))
        forbidden[np.arange(rows), rng.integers(columns, size=rows)] = False
        matrix[forbidden] = np.inf
        if kind == "matrix":
            return lc.Problem.from_matrix(weights, matrix), weights, matrix
        stored = sparse.coo_array((matrix[~forbidden], np.nonzero(~forbidden)), shape=matrix.shape)
        return lc.Problem.from_sparse(weights, stored), weights, matrix

    metric = rng.choice(["squared", "squared", "absolute", "hamming"])
    unit = scale**0.5 if metric == "squared" else scale

    def coordinates(*shape):
        if metric == "hamming":
            return unit * rng.integers(0, max(2, shape[0] // len(shape) ** 3), shape)
        return unit * rng.standard_t(rng.choice([3, 30]), shape)

    shared = rng.random() < 0.5
    if kind == "grid":
        count = rng.integers(2, 4)
        lengths = rng.integers(1, int(1.5 * size ** (1 / count)) + 2, (2, count))
        axes = [coordinates(length) for length in lengths[0]]
        outputs = axes if shared else [coordinates(length) for length in lengths[1]]
        x, y, weights = mesh(axes), mesh(outputs), random_weights(rng, lengths[0])
    else:
        shape = () if kind == "line" else (rng.integers(2, 4),)
        x, weights = coordinates(rows, *shape), random_weights(rng, rows)
        y = x if shared else coordinates(columns, *shape)
    max_error = None
    if rng.random() < 0.25:
        differences = np.abs(x.reshape(len(x), 1, -1) - y.reshape(1, len(y), -1)).max(axis=2)
        max_error = 1.001 * differences.min(axis=1).max() + unit * rng.random()
    options = {"metric": metric, "max_error": max_error}
    if kind == "grid":
        problem = lc.Problem.from_grid(weights, axes, None if shared else outputs, **options)
    else:
        problem = lc.Problem.from_points(weights, x, None if shared else y, **options)
    return problem, weights, distortion_matrix(x, y, metric, max_error)


KINDS = ["matrix", "sparse", "line", "points", "grid"]


def random_distortion(rng, problem, matrix):
    """Return a distortion on the curve, often close to one of its ends."""
    top = problem.max_distortion
    if top == np.inf:
        top = problem.weights @ np.where(matrix < np.inf, matrix, -np.inf).max(axis=1, initial=-1e300)
    share = rng.choice([rng.random(), 10 ** rng.uniform(-6, 0), 1 - 10 ** rng.uniform(-6, 0)], p=[0.5, 0.3, 0.2])
    return problem.min_distortion + share * max(top - problem.min_distortion, 0)
