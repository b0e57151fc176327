"""Closed forms, the ends of the curve, and the options of `solve`."""

import dataclasses
import pickle
import re

import numpy as np
import pytest
from definitions import COIN, METHODS, binary_entropy, check_by_definition, distortion_matrix, mesh
from scipy import sparse, stats

import largecommot as lc
from largecommot.core.strategies.grid import coarsening


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("tol", [1e-1, 1e-9])
def test_binary_source(method, tol, device):
    solution = lc.solve(COIN, distortion=0.1, method=method, tol=tol, device=device.name)
    assert solution.lower - 1e-14 <= binary_entropy(0.3) - binary_entropy(0.1) <= solution.upper + 1e-14
    assert solution.converged and solution.method == method and solution.gap <= solution.tol == tol


@pytest.mark.parametrize("distortion", [1e-3, 0.1, 0.9])
def test_gaussian_on_a_fine_line(distortion, device):
    problem = lc.Problem.from_distribution(stats.norm(), bounds=(-8, 8), cells=20_001)
    solution = lc.solve(problem, distortion=distortion, device=device.name)
    assert solution.rate == pytest.approx(-0.5 * np.log(distortion), abs=1.1e-6)
    assert solution.method == "newton" and solution.tol == 1e-6


def test_laplacian_under_absolute_error(device):
    problem = lc.Problem.from_distribution(stats.laplace(), bounds=(-20, 20), cells=100_000, metric="absolute")
    assert lc.solve(problem, distortion=0.3, device=device.name).rate == pytest.approx(-np.log(0.3), abs=2e-6)


def test_uniform_letters_under_hamming_distortion(device):
    count = 200_000
    problem = lc.Problem.from_points(np.ones(count), np.arange(count), metric="hamming")
    exact = np.log(count) - binary_entropy(0.2) - 0.2 * np.log(count - 1)
    assert lc.solve(problem, distortion=0.2, device=device.name).rate == pytest.approx(exact, abs=1e-6)


@pytest.mark.parametrize(("distortion", "levels"), [(0.6, [0.2, 0.2, 0.2]), (1.45, [0.6, 0.6, 0.25])])
def test_reverse_water_filling_in_a_cube(distortion, levels, device):
    variances = np.array([4, 1, 0.25])
    axes = [np.linspace(-6, 6, size) * deviation for size, deviation in zip((45, 33, 29), variances**0.5, strict=True)]
    weights = np.einsum("i,j,k", *(stats.norm.pdf(axis / axis[-1] * 6) for axis in axes))
    solution = lc.solve(lc.Problem.from_grid(weights, axes), distortion=distortion, device=device.name)
    assert solution.rate == pytest.approx(0.5 * np.log(variances / levels).sum(), abs=3e-4)
    assert solution.method == "accelerated" and solution.tol == 1e-4


@pytest.mark.parametrize("metric", ["squared", "absolute"])
@pytest.mark.parametrize("outputs", ["same", "coarse", "narrow"])
def test_compressed_lines_are_certified_on_every_cell(metric, outputs, rng, log):
    x = rng.standard_t(3, 2500)
    y = {"same": x, "coarse": np.linspace(-4, 4, 23), "narrow": np.linspace(-1, 1, 1500)}[outputs]
    problem = lc.Problem.from_points(weights := rng.random(2500), x, y, metric=metric)
    for share in (0.02, 0.6):
        target = problem.min_distortion + share * (problem.max_distortion - problem.min_distortion)
        check_by_definition(lc.solve(problem, distortion=target, tol=1e-8), weights, distortion_matrix(x, y, metric))
    assert metric == "absolute" or ("some outputs" if outputs == "coarse" else "quadrature rows") in log.text


@pytest.mark.parametrize("target", [{"distortion": 0.5}, {"slope": 3.0}])
def test_absolute_error_with_many_rows_between_columns(target, rng, log):
    x, y, weights = rng.laplace(size=30_000).clip(-4, 4), np.linspace(-3, 3, 37), rng.random(30_000)
    solution = lc.solve(lc.Problem.from_points(weights, x, y, metric="absolute"), **target)
    check_by_definition(solution, weights, distortion_matrix(x, y, "absolute"))
    assert int(re.search(r"coarse problem: some outputs, (\d+) x 37", log.text)[1]) < 3000


@pytest.mark.parametrize("outputs", ["same", "wide", "one column"])
def test_coarsened_grids_are_certified_on_every_cell(outputs, rng, monkeypatch, log):
    monkeypatch.setattr(coarsening, "_LEAST_CELLS", 0)
    axes = [np.linspace(-1, 1, 61), np.sort(rng.uniform(-1, 1, 47))]
    columns = {"same": axes, "wide": [np.linspace(-3, 2, 90), axes[1][::3]], "one column": [axes[0], [0.3]]}[outputs]
    weights = rng.poisson(2, (61, 47)) * (np.hypot(*mesh(axes).T) < 1).reshape(61, 47)
    problem = lc.Problem.from_grid(weights, axes, columns)
    target = problem.min_distortion + 0.5 * (problem.max_distortion - problem.min_distortion)
    matrix, start = distortion_matrix(mesh(axes), mesh(columns)), None
    for options in ({}, {"max_iter": 2, "strict": False}):
        start = lc.solve(problem, distortion=target, method="accelerated", start=start, **options)
        check_by_definition(start, weights, matrix)
    assert "coarse problem: coarse grid" in log.text


def test_a_coarse_grid_keeps_the_moments_of_the_source(rng):
    axes = [np.linspace(0, 1, 300), np.sort(rng.uniform(0, 2, 200))]
    problem = lc.Problem.from_grid(rng.random((300, 200)), axes)
    coarse = coarsening.coarse_grid(problem.geometry, 20.0, 1e-4, problem.weights)
    nodes = mesh([axis.x for axis in coarse.grid.axes])
    assert 10 * len(nodes) < problem.shape[0]
    for powers in [(0, 0), (1, 2), (5, 5)]:
        exact = problem.weights @ (mesh(axes) ** powers).prod(axis=1)
        assert coarse.weights(problem.weights) @ (nodes**powers).prod(axis=1) == pytest.approx(exact, rel=1e-12)


@pytest.mark.parametrize("shape", [(20, 3000), (3000, 20)])
def test_wide_and_tall_matrices(shape, rng):
    problem = lc.Problem.from_matrix(weights := rng.random(shape[0]), matrix := rng.random(shape))
    check_by_definition(lc.solve(problem, distortion=0.15, tol=1e-9), weights, matrix)


def test_scattered_points_and_a_metric_function_agree(rng):
    x = rng.random((2200, 2))
    named = lc.solve(lc.Problem.from_points(np.ones(2200), x), distortion=2e-4)
    check_by_definition(named, np.ones(2200), distortion_matrix(x, x))
    own = lc.Problem.from_points(np.ones(2200), x, metric=distortion_matrix, max_error=0.1)
    assert lc.solve(own, distortion=2e-4).rate == pytest.approx(named.rate, abs=1e-4)


def test_a_crowd_under_a_wide_kernel(rng, log):
    x, weights = rng.normal(size=(3000, 2)), rng.random(3000)
    problem = lc.Problem.from_points(weights, x)
    solution = lc.solve(problem, distortion=1.0, tol=1e-3, device="cpu")
    assert "kernel: LatticeKernel" in log.text
    check_by_definition(solution, weights, distortion_matrix(x, x))


def test_tight_tolerance_on_a_grid(rng):
    axis = np.linspace(-3, 3, 46)
    problem = lc.Problem.from_grid(np.outer(*[stats.laplace.pdf(axis)] * 2), [axis, axis])
    line = lc.solve(lc.Problem.from_points(stats.laplace.pdf(axis), axis), distortion=0.5, tol=1e-10)
    assert lc.solve(problem, distortion=1.0, tol=1e-7).rate == pytest.approx(2 * line.rate, abs=1e-7)


@pytest.mark.parametrize("method", METHODS)
def test_both_ends_are_exact(method):
    least = lc.solve(COIN, distortion=0, method=method)
    assert least.slope == np.inf and least.rate == pytest.approx(binary_entropy(0.3), abs=1e-15)
    np.testing.assert_array_equal(least.channel().toarray(), np.eye(2))
    for target in ({"distortion": 0.3}, {"distortion": 5}, {"rate": 0}, {"slope": 0}):
        free = lc.solve(COIN, method=method, **target)
        assert (free.rate, free.lower, free.slope) == (0, 0, 0)
        np.testing.assert_array_equal(free.channel().toarray(), [[1, 0], [1, 0]])


@pytest.mark.parametrize("target", [{"slope": 0}, {"distortion": np.inf}, {"distortion": 0.9}])
def test_least_rate_under_a_maximum_error(target):
    problem = lc.Problem.from_points(np.ones(30), 0.1 * np.arange(30), max_error=0.1)
    assert problem.max_distortion == np.inf
    assert lc.solve(problem, **target).rate == pytest.approx(np.log(10), abs=1e-6)


def test_huge_entries_leave_a_flat_part():
    matrix = np.kron(1 - np.eye(2), np.full((2, 2), 1e30)) + np.kron(np.eye(2), 1 - np.eye(2))
    solution = lc.solve(lc.Problem.from_matrix(np.ones(4), matrix), distortion=0.8, tol=1e-8)
    assert solution.rate == pytest.approx(np.log(2), abs=1e-8)


def test_a_long_sparse_ring():
    rows = np.repeat(np.arange(30_000), 3)
    ring = sparse.coo_array((np.zeros(90_000), (rows, (rows + np.tile([-1, 0, 1], 30_000)) % 30_000)))
    solution = lc.solve(lc.Problem.from_sparse(np.ones(30_000), ring), distortion=0)
    assert solution.rate == pytest.approx(np.log(10_000), abs=1e-9)
    assert solution.channel([5]).indices.tolist() == [4, 5, 6]


@pytest.mark.parametrize("method", METHODS)
def test_a_start_revives_a_dead_output(method):
    problem = lc.Problem.from_points([0.46, 0.08, 0.46], [0, 1, 2], metric="absolute")
    start = dataclasses.replace(lc.solve(problem, distortion=0.84), marginal=np.array([0.5, 0, 0.5]))
    solution = lc.solve(problem, distortion=0.85, start=start, method=method)
    assert solution.lower - 1e-9 <= 0.012018817279 <= solution.upper + 1e-9


def test_a_near_start_saves_steps_and_changes_no_answer():
    problem = lc.Problem.from_distribution(stats.uniform(), cells=20_000)
    cold = lc.solve(problem, distortion=1e-3)
    warm = lc.solve(problem, distortion=1e-3, start=lc.solve(problem, distortion=1.002e-3))
    assert warm.rate == pytest.approx(cold.rate, abs=1e-6) and warm.iterations < cold.iterations


def test_strict_raises_with_the_solution_attached():
    problem = lc.Problem.from_distribution(stats.uniform(), cells=500)
    with pytest.raises(lc.ConvergenceError, match="max_iter") as caught:
        lc.solve(problem, distortion=0.001, max_iter=2)
    partial = pickle.loads(pickle.dumps(caught.value)).solution
    assert partial.status == "iteration_limit"
    assert partial.lower <= lc.solve(problem, distortion=0.001).rate <= partial.upper


@pytest.mark.parametrize("method", METHODS)
def test_callback_sees_every_iteration(method):
    seen = []
    solution = lc.solve(COIN, distortion=0.2, method=method, callback=seen.append)
    assert [progress.iteration for progress in seen] == list(range(1, solution.iterations + 1))
    assert all(progress.slope > 0 and np.isfinite(progress.gap) for progress in seen)


def test_channel_rows_of_a_large_problem():
    problem = lc.Problem.from_distribution(stats.norm(), bounds=(-8, 8), cells=300_000)
    solution, x = lc.solve(problem, distortion=0.1, device="cpu"), problem.source_points()[:, 0]
    rows = [0, 150_000, -1]
    joint = solution.marginal * np.exp(-solution.slope * (x[rows, None] - x) ** 2)
    np.testing.assert_allclose(solution.channel(rows).toarray(), joint / joint.sum(axis=1, keepdims=True), atol=1e-12)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({}, "exactly one"),
        ({"distortion": 0.1, "rate": 0.1}, "exactly one"),
        ({"distortion": np.nan}, "must be a number"),
        ({"distortion": -0.1}, "min_distortion"),
        ({"rate": 0.7}, "above the most"),
        ({"slope": -1}, "at least 0"),
        ({"slope": 1, "method": "simplex"}, "Use one of"),
        ({"slope": 1, "tol": 0}, "positive"),
        ({"slope": 1, "max_iter": 2.5}, "whole"),
        ({"slope": 1, "device": "tpu"}, "cuda:N"),
        ({"slope": 1, "start": np.ones(2)}, "Solution"),
    ],
)
def test_bad_arguments(arguments, words):
    with pytest.raises(lc.InputError, match=words):
        lc.solve(COIN, **arguments)
