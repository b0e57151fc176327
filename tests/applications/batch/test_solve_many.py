"""Batches, gradients and bounds on the distortion."""

import pickle
import types

import numpy as np
import pytest
from definitions import COIN, binary_entropy, check_by_definition
from scipy import optimize, sparse

import largecommot as lc
from largecommot.applications.batch import solve as many


def member(batch, index):
    names = ("distortion", "slope", "lower", "upper", "gap", "marginal", "log_phi")
    own = {name: getattr(batch, name)[index] for name in names}
    return types.SimpleNamespace(**own, tol=batch.tol, converged=batch.status[index] == "converged")


def awkward(rng, count=40):
    weights = rng.random((count, 6)) ** rng.choice([1, 8], (count, 1)) * (rng.random((count, 6)) > 0.15)
    matrices = rng.random((count, 6, 7)) + rng.choice([0, -3, 1e7], (count, 1, 1), p=[0.7, 0.2, 0.1])
    matrices *= 10.0 ** rng.integers(-30, 30, (count, 1, 1))
    matrices[:, :, 1:][rng.random((count, 6, 6)) < 0.15] = np.inf
    weights[:, 0] += 0.01
    return weights, matrices, [lc.Problem.from_matrix(*pair) for pair in zip(weights, matrices, strict=True)]


@pytest.mark.parametrize("kind", ["distortion", "rate", "slope"])
def test_a_batch_agrees_with_a_loop_and_proves_its_bounds(kind, device, rng):
    weights, matrices, problems = awkward(rng)
    shares = np.r_[0, 1, 2, rng.random(37)]
    loop = [
        lc.solve(problem, distortion=problem.min_distortion + share * (problem.max_distortion - problem.min_distortion))
        for problem, share in zip(problems, shares, strict=True)
    ]
    batch = lc.solve_many(weights, matrices, device=device.name, **{kind: [getattr(point, kind) for point in loop]})
    channels = pickle.loads(pickle.dumps(batch)).channel()
    np.testing.assert_allclose(channels.sum(axis=2), 1)
    for index, point in enumerate(loop):
        found = member(batch, index)
        if np.abs(matrices[index, 0, 0]) < 1e3 * np.ptp(matrices[index, :, 0]):
            channel = check_by_definition(found, weights[index], matrices[index])
            np.testing.assert_allclose(channels[index][weights[index] > 0], channel, atol=1e-9)
        moved = point.slope * (found.distortion - point.distortion) if point.slope < np.inf else 0
        assert found.upper == pytest.approx(point.rate - moved, abs=3e-6)


@pytest.mark.parametrize("target", [{"distortion": 0.2}, {"rate": 0.3}, {"slope": 8}])
def test_ordinary_problems_need_no_loop(target, rng, monkeypatch):
    looped, solve = [], many.solve_target
    monkeypatch.setattr(many, "solve_target", lambda *arguments: looped.append(1) or solve(*arguments))
    assert lc.solve_many(
        rng.dirichlet(np.full(10, 3), 500), rng.random((500, 10, 10)) * (1 - np.eye(10)), **target
    ).converged
    assert len(looped) <= 5


def test_one_problem_at_many_targets_and_one_matrix_for_many_sources():
    distortions, heads = np.linspace(0, 0.4, 9), np.linspace(0.2, 0.8, 5)
    exact = binary_entropy(0.3) - binary_entropy(np.minimum(distortions, 0.3))
    assert lc.solve_many([7, 3], 1 - np.eye(2), distortion=distortions).rate == pytest.approx(exact, abs=1e-6)
    batch = lc.solve_many(np.c_[heads, 1 - heads], 1 - np.eye(2), distortion=0.1, tol=1e-10)
    assert batch.rate == pytest.approx(binary_entropy(heads) - binary_entropy(0.1), abs=1e-10)
    assert len(lc.solve_many([7, 3], 1 - np.eye(2), rate=0.1)) == 1


def test_a_batch_that_is_cut_short_keeps_true_bounds(rng):
    weights, matrices = rng.random((8, 9)), rng.random((8, 9, 9))
    with pytest.raises(lc.ConvergenceError, match="8 of 8 problems") as caught:
        lc.solve_many(weights, matrices, slope=9, max_iter=1)
    for index in range(8):
        check_by_definition(member(caught.value.solution, index), weights[index], matrices[index])
    assert set(caught.value.solution.status) == {"iteration_limit"}


@pytest.mark.parametrize(
    ("weights", "matrices", "target", "words"),
    [
        (np.ones((3, 2)), np.ones((4, 2, 2)), {"slope": 1}, "disagree"),
        (np.ones(3), np.ones((4, 2, 2)), {"slope": 1}, "disagree"),
        (np.ones(2), np.ones(2), {"slope": 1}, "Give .B, M."),
        ([[1, 1], [1, -1]], 1 - np.eye(2), {"slope": 1}, r"Problem 1: weights\[1\] is negative"),
        ([[1, 1], [0, 0]], 1 - np.eye(2), {"slope": 1}, "Problem 1: weights are all zero"),
        ([1, 1], [np.eye(2), [[0, 1], [np.nan, 0]]], {"slope": 1}, r"Problem 1: distortion\[1, 0\] is NaN"),
        ([1, 1], [np.eye(2), [[0, 1], [np.inf, np.inf]]], {"slope": 1}, "Problem 1: Row 1"),
        ([1, 1], 1 - np.eye(2), {"distortion": [0.1, -0.1]}, "Problem 1: .*min_distortion"),
        ([1, 1], 1 - np.eye(2), {"rate": [0.1, 5]}, "Problem 1: .*above the most"),
        ([1, 1], 1 - np.eye(2), {"rate": [0.1, np.nan]}, "must be a number"),
        ([1, 1], 1 - np.eye(2), {}, "exactly one"),
    ],
)
def test_bad_batches_are_named(weights, matrices, target, words):
    with pytest.raises(lc.InputError, match=words):
        lc.solve_many(weights, matrices, **target)


def test_gradients_match_differences(rng):
    weights, matrix = np.r_[rng.dirichlet(np.full(5, 5)), 0], rng.random((6, 7))

    def solve(weights, matrix):
        return lc.solve(lc.Problem.from_matrix(weights, matrix), distortion=0.25, tol=1e-13)

    point, step = solve(weights, matrix), 1e-6
    gradient = point.gradient()
    for row in range(6):
        moved = solve(weights + step * (np.arange(6) == row), matrix)
        assert gradient.weights[row] == pytest.approx((moved.rate - point.rate) / step, abs=1e-4)
    change = rng.normal(size=matrix.shape)
    moved = solve(weights, matrix + step * change)
    assert (gradient.distortion * change).sum() == pytest.approx((moved.rate - point.rate) / step, abs=1e-4)
    stacked = lc.solve_many(weights, matrix, distortion=[0.25, 0.25], tol=1e-12).gradient()
    np.testing.assert_allclose(stacked.weights[1], gradient.weights, atol=1e-5)
    np.testing.assert_allclose(stacked.distortion[1], gradient.distortion, atol=1e-5)


def test_gradients_of_other_geometries_and_of_the_ends():
    x = np.linspace(0, 1, 30)
    on_line = lc.solve(lc.Problem.from_points(1 + x, x), distortion=0.01, tol=1e-11).gradient()
    listed = lc.solve(lc.Problem.from_matrix(1 + x, (x[:, None] - x) ** 2), distortion=0.01, tol=1e-11).gradient()
    assert isinstance(on_line.distortion, sparse.csr_array) and isinstance(listed.distortion, np.ndarray)
    np.testing.assert_allclose(on_line.distortion.toarray(), listed.distortion, atol=1e-4)
    np.testing.assert_array_equal(lc.solve(COIN, distortion=0).gradient().distortion, [[np.inf, 0], [0, np.inf]])
    assert not any(part.any() for part in lc.solve(COIN, distortion=1).gradient())


def test_the_gradient_finds_the_source_with_the_highest_rate():
    def negative_rate(heads):
        point = lc.solve(lc.Problem.from_matrix([heads[0], 1 - heads[0]], 1 - np.eye(2)), distortion=0.1, tol=1e-11)
        return -point.rate, np.diff(point.gradient().weights)

    assert optimize.minimize(negative_rate, [0.2], jac=True, bounds=[(0.15, 0.85)]).x == pytest.approx(0.5, abs=1e-4)


@pytest.mark.parametrize("options", [{"tol": 1e-9}, {"max_iter": 1, "method": "sinkhorn"}, {"tol": 0.05}])
@pytest.mark.parametrize("target", [{"distortion": 0}, {"distortion": 0.1}, {"rate": 0.05}, {"distortion": 7}])
def test_distortion_bounds_hold_the_inverse_of_the_closed_form(target, options):
    solution = lc.solve(COIN, strict=False, **target, **options)
    wanted = max(binary_entropy(0.3) - solution.rate, 0)
    low, high = solution.distortion_bounds
    assert low - 1e-12 <= optimize.brentq(lambda d: binary_entropy(d) - wanted, 0, 0.31, xtol=1e-15) <= high + 1e-12
    assert high - low <= 1e-9 or options != {"tol": 1e-9}
