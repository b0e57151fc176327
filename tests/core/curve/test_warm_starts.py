"""A point that starts from its neighbour has its own proof, and the answer that it would have had alone."""

import dataclasses

import numpy as np
import pytest
from definitions import check_by_definition, distortion_matrix, mesh
from scipy import stats

import largecommot as lc
from largecommot.base.backend import to_host
from largecommot.core.distortions.cells import Cells
from largecommot.core.distortions.line import Line
from largecommot.core.distortions.metrics import Squared
from largecommot.core.kernels import sparse_separable
from largecommot.core.kernels.blur import Blur, Plane
from largecommot.core.kernels.blur_hessian import blurred_hessian
from largecommot.core.kernels.budget import Budget
from largecommot.core.kernels.low_rank import LowRankPricing
from largecommot.core.strategies.line.band_search import BandSearch
from largecommot.core.strategies.registry import strategy_of
from largecommot.core.strategies.scaled_problem import ScaledProblem
from largecommot.core.strategies.strategy import Attempt


def line(outlier=()):
    x = np.append(np.linspace(-8, 8, 2500), outlier)
    counts = np.random.default_rng(1).poisson(6 * np.exp(-np.abs(x))) + (np.abs(x) > 9)
    return lc.Problem.from_points(counts, x), counts, distortion_matrix(x[:, None], x[:, None])


def plane():
    axes = [np.arange(44.0), 0.75 * np.arange(40)]
    x = mesh(axes)
    counts = np.random.default_rng(2).poisson(3 * np.exp(-((x - 18) ** 2).sum(axis=1) / 90)).reshape(44, 40)
    return lc.Problem.from_grid(counts, axes), counts, distortion_matrix(x, x)


CASES = {"line": (line, 0.02), "line with an outlier": (lambda: line([1e7]), 0.02), "plane": (plane, 4.0)}


@pytest.mark.parametrize("kind", ["distortion", "rate", "slope"])
@pytest.mark.parametrize("name", CASES)
def test_a_warm_point_proves_its_bounds_in_fewer_steps(name, kind):
    build, distortion = CASES[name]
    problem, weights, matrix = build()
    first = lc.solve(problem, distortion=distortion)
    target = {kind: 1.01 * getattr(first, kind)}
    warm = lc.solve(problem, **target, start=first)
    cold = lc.solve(problem, **target)
    check_by_definition(warm, weights, matrix)
    assert warm.rate + cold.slope * warm.distortion == pytest.approx(cold.rate + cold.slope * cold.distortion, abs=2e-6)
    assert warm.iterations < 0.8 * cold.iterations


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("marginal", ["one atom", "every output", "reversed"])
def test_a_bad_start_costs_only_time(name, marginal):
    build, distortion = CASES[name]
    problem, weights, matrix = build()
    first = lc.solve(problem, distortion=distortion)
    count = problem.shape[1]
    bad = {"one atom": np.eye(1, count)[0], "every output": np.full(count, 1 / count), "reversed": first.marginal[::-1]}
    found = lc.solve(problem, distortion=distortion, start=dataclasses.replace(first, marginal=bad[marginal].copy()))
    check_by_definition(found, weights, matrix)
    assert found.rate == pytest.approx(first.rate, abs=1e-6)


def test_a_dense_curve_of_a_continuous_source_starts_warm_across_lattices():
    source = lc.Problem.continuous(stats.uniform())
    curve = lc.sweep(source, distortions=0.005 * 1.01 ** np.arange(4))
    alone = lc.solve(source, distortion=curve.distortion[-1])
    assert curve.converged and max(alone.lower, curve.lower[-1]) <= min(alone.upper, curve.upper[-1])
    assert max(point.iterations for point in curve.points[1:]) < curve.points[0].iterations


@pytest.mark.parametrize("slope", [3, 0.2, 0.004])
@pytest.mark.parametrize("refine", [1, 2])
def test_a_blur_is_the_dense_product(slope, refine, device, rng):
    lengths, steps = [37, 21], [0.5, 0.8]
    cells = mesh([step * np.arange(length) for length, step in zip(lengths, steps, strict=True)])
    finer = mesh([step / refine * np.arange(refine * length) for length, step in zip(lengths, steps, strict=True)])
    matrix = distortion_matrix(finer, cells)
    values = rng.random(len(cells))
    for power, found in enumerate(Blur(Plane(lengths, steps, device), slope, refine).moments(device.upload(values), 2)):
        np.testing.assert_allclose(to_host(found), (np.exp(-slope * matrix) * matrix**power) @ values, rtol=1e-9)


def scaled_hessian(entries, curvatures):
    hessian = entries.T @ (entries * curvatures[:, None])
    return hessian / np.sqrt(np.outer(np.diag(hessian), np.diag(hessian)))


def test_the_hessian_of_a_plane_is_one_blur(device, rng):
    cells = mesh([0.5 * np.arange(30), 0.8 * np.arange(25)])
    atoms = np.sort(rng.choice(750, 200, replace=False))
    curvatures = rng.random(750)
    hessian, _ = blurred_hessian(Blur(Plane([30, 25], [0.5, 0.8], device), 0.7), device.upload(curvatures), atoms, 20)
    exact = scaled_hessian(np.exp(-0.7 * distortion_matrix(cells, cells[atoms])), curvatures)
    np.testing.assert_allclose(hessian.toarray(), exact, atol=1e-8)


@pytest.mark.parametrize("apart", [1.01, np.inf], ids=["compiled", "interpreted"])
def test_the_band_of_a_line_has_the_true_hessian_and_peaks(apart, rng):
    x = np.sort(np.append(rng.normal(size=150), 40 + rng.normal(size=50)))
    y = np.linspace(-5, 45, 20_000)
    weights = rng.dirichlet(np.ones(200))
    line = Line(x, y, Squared())
    search = BandSearch(weights, line, Attempt(9.0, 1e-9, apart=apart), smooth=False)
    search.blocking = search.blocking._replace(whole=0)
    atoms = search.first_atoms(9.0)
    entries = np.exp(-9.0 * ((x[:, None] - y) ** 2 - line.row_minima[:, None]))
    partition = entries[:, atoms.columns] @ atoms.masses
    found = search.rough_kernel(atoms.columns, 9.0, 1).curvature(atoms.masses, partition, False)
    exact = scaled_hessian(entries[:, atoms.columns], weights / partition**2)
    np.testing.assert_allclose(found.hessian.toarray(), exact, atol=1e-9)

    prices = (weights / partition) @ entries
    peaks = 1 + np.flatnonzero((prices[1:-1] > prices[:-2]) & (prices[1:-1] > prices[2:]) & (prices[1:-1] > 1))
    _, summits, heights = search.sums(None, atoms, 9.0, 1e-9, free_slope=False).prices
    np.testing.assert_allclose(heights[heights > 1], prices[peaks], atol=1e-6)
    np.testing.assert_allclose(heights, prices[summits], atol=1e-6)


def test_the_points_that_an_accuracy_adds_start_from_their_neighbours():
    problem = line()[0]
    curve = lc.sweep(problem, accuracy=2e-5, distortion_range=(0.02, 0.03))
    added = curve.points[1::2]
    cold = [lc.solve(problem, distortion=point.distortion).iterations for point in added[::4]]
    assert len(curve.points) > 20 and np.mean([point.iterations for point in added]) < 0.75 * np.mean(cold)


def test_later_rounds_of_an_allocation_start_from_the_earlier():
    problem = line()[0]
    steps = []
    options = {"callback": lambda progress: steps.append(progress.iteration)}
    found = lc.solve(lc.Problem.from_parts([problem, problem], importance=[1, 2]), rate=2, **options)
    counts = np.diff(np.flatnonzero(np.append(steps, 1) == 1))
    assert found.iterations > 2 and counts[-2:].sum() < 0.75 * counts[:2].sum()


def test_a_cube_gives_the_same_sums_from_its_atoms_as_by_definition(rng, monkeypatch):
    monkeypatch.setattr(sparse_separable, "_FEW_LETTERS", 0)
    lengths = (60, 90, 130)
    rows = np.unique(
        np.ravel_multi_index(rng.normal(np.divide(lengths, 2), [4, 8, 12], (300, 3)).astype(int).T, lengths)
    )
    cells = Cells([np.arange(float(length)) for length in lengths], Squared(), rows)
    scaled = ScaledProblem(rng.dirichlet(np.ones(len(rows))), strategy_of(cells, Budget()))
    search = scaled.strategy.atom_search(scaled.host_weights, 0.004)
    atoms = search.first_atoms(0.04)
    letters = scaled.geometry.source_points()
    matrix = distortion_matrix(letters, scaled.geometry.reproduction_points(atoms.columns))
    entries = np.exp(-0.004 * matrix)
    partition = entries @ atoms.masses
    axes = [np.exp(-0.004 * (x[:, None] - y) ** 2) for x, y in zip(letters.T, scaled.geometry.axes, strict=True)]
    prices = np.stack([(axes[1].T * along) @ axes[2] for along in axes[0].T * scaled.host_weights / partition]).ravel()
    found = search.sums(scaled, atoms, 0.004, 1e-6, free_slope=True)
    assert isinstance(search.guiding(scaled, 0.004, 1e-6), LowRankPricing)
    np.testing.assert_allclose(found.partition, partition, rtol=1e-10)
    np.testing.assert_allclose(found.prices[prices > 0.9], prices[prices > 0.9], atol=1e-8)
    means = (entries * matrix) @ atoms.masses / partition
    assert found.distortion == pytest.approx(scaled.host_weights @ means, rel=1e-10)
