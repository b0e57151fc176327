"""Alternating Sinkhorn against a literal transcription, and the paper's baseline."""

import numpy as np
import pytest
from definitions import distortion_matrix
from scipy import optimize, stats

import largecommot as lc

STRAIGHT = lc.Problem.from_matrix([0.4, 0.6], [[1, 0, 0.3], [0, 1, 0.3]])
GAUSSIAN = lc.Problem.from_distribution(stats.norm(0, 2), bounds=(-8, 8), cells=32)
LAPLACIAN = lc.Problem.from_distribution(stats.laplace(0, 2), bounds=(-14, 14), cells=140, metric="absolute")


def algorithm_one(p, d, target, iterations):
    """Yield the slope, the objective and the four residuals after each iteration, in the paper's symbols."""
    phi, psi, lam, r = np.ones(len(p)), np.ones(d.shape[1]), 1.0, np.full(d.shape[1], 1 / d.shape[1])

    def root(function, low, high, *arguments):
        return optimize.brentq(function, low, high, arguments, xtol=1e-15, rtol=1e-15)

    def g(lam, phi, psi, r):
        return (phi * p) @ (d * np.exp(-lam * d)) @ (psi * r) - target

    for _ in range(iterations):
        kernel = np.exp(-lam * d)
        psi = 1 / (kernel.T @ (phi * p))
        phi = 1 / (kernel @ (psi * r))
        lam = root(g, 0, 100, phi, psi, r)
        kernel = np.exp(-lam * d)
        masses = p @ (phi[:, None] * kernel * psi * r)
        beta = -np.log(psi) - 0.5
        eta = root(lambda eta, q, b: (q / (eta - b)).sum() - 1, beta.max() + 1e-14, beta.max() + 10, masses, beta)
        r = masses / (eta - beta)
        ratio = phi[:, None] * kernel * psi
        residuals = [np.abs(p @ ratio - 1).sum(), np.abs(ratio @ r - 1).sum(), abs(lam * g(lam, phi, psi, r))]
        yield lam, p @ (ratio * np.log(ratio)) @ r, [*residuals, abs(r.sum() - 1)]


def listed(problem):
    x = problem.source_points()
    return problem, distortion_matrix(x, x, problem.metric)


def offset_matrix():
    matrix = np.random.default_rng(0).random((6, 9)) + 0.2
    return lc.Problem.from_matrix(np.arange(1, 7), matrix), matrix


@pytest.mark.parametrize(
    ("problem", "matrix", "target"),
    [(*listed(GAUSSIAN), 0.5), (*listed(LAPLACIAN), 0.5), (*listed(LAPLACIAN), 1.0), (*offset_matrix(), 0.45)],
)
def test_first_iterates_are_the_papers(problem, matrix, target, device):
    seen = []
    options = {"max_iter": 20, "tol": 1e-12, "strict": False, "device": device.name}
    lc.solve(problem, distortion=target, method="sinkhorn", callback=seen.append, **options)
    for progress, (slope, objective, residuals) in zip(
        seen, algorithm_one(problem.weights, matrix, target, 20), strict=True
    ):
        assert progress.slope == pytest.approx(slope, rel=1e-9)
        assert progress.objective == pytest.approx(objective, abs=1e-7)
        assert [progress.residuals[name] for name in ("psi", "phi", "slope", "eta")] == pytest.approx(
            residuals, abs=1e-6
        )


def test_the_objective_is_no_bound_but_the_rate_is():
    seen = []
    cut = lc.solve(LAPLACIAN, distortion=0.5, method="sinkhorn", max_iter=100, strict=False, callback=seen.append)
    assert seen[-1].objective == pytest.approx(1.36386, abs=1e-5)
    assert cut.lower <= 1.366655509967 <= cut.rate


@pytest.mark.parametrize(
    ("problem", "distortion", "slope"),
    [(GAUSSIAN, 0.5, 1.0), (GAUSSIAN, 1.0, 0.5), (LAPLACIAN, 0.5, 1.9499), (LAPLACIAN, 1.0, 0.9931)],
)
def test_slopes_of_table_one(problem, distortion, slope):
    solution = lc.solve(problem, distortion=distortion, method="sinkhorn", max_iter=1000, tol=1e-12, strict=False)
    assert solution.slope == pytest.approx(slope, abs=2e-4)


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_sinkhorn_starts_from_a_scaled_slope(scale):
    scaled = lc.Problem.from_matrix([0.4, 0.6], scale * np.array([[1, 0, 0.3], [0, 1, 0.3]]))
    assert lc.solve(scaled, distortion=0.2 * scale, method="sinkhorn").rate == pytest.approx(0.159971664, abs=1e-4)


@pytest.mark.parametrize("method", ["sinkhorn", "accelerated"])
def test_straight_segments_are_crossed(method):
    assert lc.solve(STRAIGHT, distortion=0.2, method=method, tol=1e-7).rate == pytest.approx(0.159971664, abs=1e-7)


def test_blahut_arimoto_is_truthful_on_a_straight_segment():
    solution = lc.solve(STRAIGHT, distortion=0.2, method="blahut-arimoto", tol=1e-9, max_iter=20_000, strict=False)
    assert solution.lower - 1e-9 <= 0.159971663988 <= solution.upper + 1e-9
    assert solution.converged == (solution.gap <= 1e-9)


def test_blahut_arimoto_at_a_fixed_slope():
    solution = lc.solve(lc.Problem.from_matrix([1, 1], 1 - np.eye(2)), slope=np.log(9), method="blahut-arimoto")
    assert (solution.distortion, solution.rate) == pytest.approx((0.1, 0.368064207168))
