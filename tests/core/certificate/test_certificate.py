"""lower <= R(D) <= upper on every path, recomputed by definition on random problems."""

import numpy as np
import pytest
from definitions import KINDS, METHODS, check_by_definition, random_distortion, random_problem

import largecommot as lc


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("size", "count"), [(12, 60), (350, 6)])
def test_newton_converges_and_proves_it(kind, size, count, rng):
    for _ in range(count):
        problem, weights, matrix = random_problem(rng, kind, size)
        solution = lc.solve(problem, distortion=random_distortion(rng, problem, matrix), method="newton", tol=1e-8)
        channel = check_by_definition(solution, weights, matrix)
        np.testing.assert_allclose(solution.channel().toarray()[problem.weights > 0], channel, atol=1e-6)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("method", METHODS)
def test_bounds_hold_when_a_solve_is_cut_short(kind, method, device, rng):
    for size, max_iter in [(12, 1), (12, 2), (12, 25), (300, 2), (300, 14)]:
        problem, weights, matrix = random_problem(rng, kind, size)
        target = random_distortion(rng, problem, matrix)
        options = {"method": method, "max_iter": max_iter, "device": device.name}
        solution = lc.solve(problem, distortion=target, strict=False, **options)
        check_by_definition(solution, weights, matrix)
        assert solution.iterations <= max_iter
        assert solution.device.startswith(device.name) or solution.iterations == 0
        assert type(solution.marginal) is np.ndarray


@pytest.mark.parametrize("kind", KINDS)
def test_the_three_targets_name_the_same_point(kind, rng):
    for _ in range(8):
        problem, weights, matrix = random_problem(rng, kind)
        first = lc.solve(problem, distortion=random_distortion(rng, problem, matrix), tol=1e-9)
        by_rate = lc.solve(problem, rate=first.rate, tol=1e-8)
        check_by_definition(by_rate, weights, matrix)
        assert by_rate.rate == pytest.approx(first.rate, abs=1e-8)
        if first.slope < np.inf:
            by_slope = lc.solve(problem, slope=first.slope, tol=1e-9)
            check_by_definition(by_slope, weights, matrix)
            tangent = first.rate - first.slope * (by_slope.distortion - first.distortion)
            assert by_slope.rate == pytest.approx(tangent, abs=1e-7)


def test_a_dual_that_is_repaired_twice_is_still_a_proof():
    rng = np.random.default_rng(3)
    problem = lc.Problem.from_matrix(weights := rng.random(30) ** 30, matrix := rng.random((30, 30)))
    for max_iter in (3, 12, 40):
        solution = lc.solve(problem, slope=20, method="accelerated", tol=1e-9, max_iter=max_iter, strict=False)
        assert solution.status == "iteration_limit"
        check_by_definition(solution, weights, matrix)


def test_rate_respects_relabelling_shift_and_scale(rng):
    weights, matrix = rng.random(9), rng.random((9, 13))
    before = lc.solve(lc.Problem.from_matrix(weights, matrix), distortion=0.2, tol=1e-9)
    rows, columns = rng.permutation(9), rng.permutation(13)
    for scale in (1e-4, 1e4):
        changed = lc.Problem.from_matrix(7 * weights[rows], scale * (matrix[rows][:, columns] - 3))
        after = lc.solve(changed, distortion=scale * (0.2 - 3), tol=1e-9)
        assert after.rate == pytest.approx(before.rate, abs=1e-9)
        assert after.slope * scale == pytest.approx(before.slope, rel=1e-3)
