"""Planted faults, awkward units and offsets: none may give a converged point whose bounds are false."""

import dataclasses
import gc
import json
import shutil
import tracemalloc

import numpy as np
import pytest
import released
from definitions import (
    COIN,
    KINDS,
    METHODS,
    binary_entropy,
    check_by_definition,
    distortion_matrix,
    mesh,
    random_distortion,
    random_problem,
)
from planted_faults import FAULTS, plant, times
from scipy import sparse, stats

import largecommot as lc
from largecommot.core.kernels.kernel import Error
from largecommot.core.kernels.tiles import TileKernel
from largecommot.core.solvers import run

AXIS = np.linspace(-2, 2, 20)
PROBLEMS = {
    "matrix": (COIN, 0.1),
    "line": (lc.Problem.from_distribution(stats.uniform(), cells=3000), 0.01),
    "absolute": (lc.Problem.from_distribution(stats.norm(), cells=1000, metric="absolute"), 0.4),
    "grid": (lc.Problem.from_grid(np.ones((20, 20)), [AXIS, AXIS]), 0.8),
}


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize(
    ("name", "method"), [*((name, "auto") for name in PROBLEMS), *(("matrix", m) for m in METHODS[1:])]
)
def test_a_wrong_kernel_never_yields_a_point(fault, name, method, monkeypatch):
    problem, distortion = PROBLEMS[name]
    plant(monkeypatch, FAULTS[fault])
    with pytest.raises(lc.InternalError):
        lc.solve(problem, distortion=distortion, method=method, max_iter=40, strict=False)


def test_a_wrong_kernel_fails_its_row_and_its_command(monkeypatch, cli):
    plant(monkeypatch, FAULTS["adjoint low"])
    curve = lc.sweep(COIN, distortions=[0.1])
    assert curve.status.tolist() == ["failed"] and "bounds cross" in curve.reason[0]
    assert "bug" in cli("solve gaussian --cells 50 --distortion 0.1", status=1).err


def test_a_kernel_that_hides_unused_columns_is_caught(monkeypatch):
    problem, distortion = PROBLEMS["line"]
    used = lc.solve(problem, distortion=distortion).marginal > 0

    def hiding(at, slope, values, order, adjoint):
        products = at(slope).moments(values, order, adjoint)
        return times(products, used) if adjoint and len(products[0]) == len(used) else products

    plant(monkeypatch, hiding)
    with pytest.raises(lc.InternalError, match="column sums"):
        lc.solve(problem, distortion=distortion)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("error", [Error(relative=1e-4), Error(absolute=1e-6)])
def test_both_bounds_pay_for_a_declared_error(error, sign, monkeypatch):
    def off(at, slope, values, order, adjoint):
        products = times(at(slope).moments(values, order, adjoint), 1 + sign * error.relative)
        products[0] += sign * error.absolute * values.sum()
        return products

    plant(monkeypatch, off, error)
    solution = lc.solve(COIN, distortion=0.1, tol=1e-9, strict=False)
    assert solution.lower <= binary_entropy(0.3) - binary_entropy(0.1) <= solution.upper < solution.lower + 1e-3
    assert not solution.converged


def test_a_bug_in_a_newton_step_is_not_called_rounding(monkeypatch):
    monkeypatch.setattr(TileKernel, "newton_solver", lambda *_: lambda right: right + np.ones(17))
    with pytest.raises(ValueError, match="broadcast"):
        lc.solve(COIN, distortion=0.1)


def test_a_singular_newton_system_stalls_with_true_bounds(monkeypatch):
    monkeypatch.setattr(TileKernel, "newton_solver", lambda *_: np.linalg.cholesky(-np.eye(2)))
    solution = lc.solve(COIN, distortion=0.1, strict=False)
    assert solution.status == "stalled"
    check_by_definition(solution, COIN.weights, 1 - np.eye(2))


@pytest.mark.parametrize("field", ["lower", "upper"])
def test_a_nan_certificate_never_replaces_a_good_one(field, monkeypatch):
    true_certify, seen = run.certify, []

    def certify(*arguments):
        seen.append(true_certify(*arguments))
        return seen[-1] if len(seen) == 1 else dataclasses.replace(seen[-1], **{field: np.nan})

    monkeypatch.setattr(run, "certify", certify)
    solution = lc.solve(COIN, distortion=0.1, method="sinkhorn", tol=1e-12, max_iter=30, strict=False)
    assert len(seen) > 1 and solution.upper == seen[0].upper


def in_units(kind, unit):
    """Return a problem whose distortions are `unit` times those at 1."""
    x, root = np.linspace(0, 1, 300) ** 1.5, unit**0.5
    weights, matrix = 1 + x, unit * np.abs(x[:9, None] - x[::40])
    return {
        "matrix": lambda: lc.Problem.from_matrix(weights[:9], matrix),
        "sparse": lambda: lc.Problem.from_sparse(weights[:9], sparse.csr_array(np.triu(matrix + unit, -3))),
        "line": lambda: lc.Problem.from_points(weights, root * x),
        "absolute": lambda: lc.Problem.from_points(weights, unit * x, metric="absolute"),
        "limited": lambda: lc.Problem.from_points(weights[::5], root * x[::5], max_error=0.2 * root),
        "grid": lambda: lc.Problem.from_grid(weights[:60].reshape(10, 6), [root * x[::30], root * x[::50]]),
        "cloud": lambda: lc.Problem.from_points(weights[:50], root * np.c_[x[::6], x[:50] * 9 % 0.3]),
        "function": lambda: lc.Problem.from_points(weights[::9], x[::9], metric=lambda a, b: unit * abs(a - b.T) ** 3),
    }[kind]()


@pytest.mark.parametrize("kind", ["matrix", "sparse", "line", "absolute", "limited", "grid", "cloud", "function"])
@pytest.mark.parametrize("unit", [1e-250, 1e-30, 1e-17, 1e17, 1e60, 1e250])
def test_units_never_matter(kind, unit):
    if unit > 1e70 and kind not in ("matrix", "sparse", "function"):
        with pytest.raises(lc.InputError, match="rescale"):
            in_units(kind, unit)
        return
    plain, problem = in_units(kind, 1.0), in_units(kind, unit)
    ends = lc.sweep(plain, slopes=[0, np.inf])
    point = lc.solve(plain, rate=ends.rate.mean())
    for target in ({"distortion": point.distortion * unit}, {"rate": point.rate}, {"slope": point.slope / unit}):
        slopes = []
        found = lc.solve(problem, callback=lambda progress, seen=slopes: seen.append(progress.slope), **target)
        assert found.rate == pytest.approx(
            point.rate - point.slope * (found.distortion / unit - point.distortion), abs=3e-6
        )
        assert np.array([found.slope, *slopes[-1:]]) * unit == pytest.approx(point.slope, rel=0.02)
    assert lc.sweep(problem, slopes=[0, np.inf]).rate == pytest.approx(ends.rate, abs=2e-6)


def test_squares_that_float64_cannot_hold_are_refused():
    with pytest.raises(lc.InputError, match="Rescale"):
        lc.Problem.from_points([1, 1], [0, 1e-170])


@pytest.mark.parametrize("offsets", [[1e9, 1e9], [2.0**50, 2.0**50], [2.0**30, -(2.0**30)]])
@pytest.mark.parametrize(
    "listed", [lc.Problem.from_matrix, lambda p, d: lc.Problem.from_sparse(p, sparse.csr_array(d))]
)
def test_bounds_are_true_beside_a_large_offset(offsets, listed):
    problem = listed([3, 1], np.array(offsets)[:, None] + 4 - 4 * np.eye(2))
    least = 0.75 * offsets[0] + 0.25 * offsets[1]
    targets = [{"distortion": least + excess} for excess in (0, 1e-6, 0.25, 1 - 1e-6)] + [{"slope": 0.6}, {"rate": 0.2}]
    for target in targets:
        solution = lc.solve(problem, strict=False, **target)
        exact = binary_entropy(0.25) - binary_entropy(min((solution.distortion - least) / 4, 0.25))
        assert solution.lower - 1e-12 <= exact <= solution.upper + 1e-12
        assert solution.converged or ("distortion" not in target and offsets[0] > 1e12)


def test_a_target_that_rounds_past_the_end_of_the_curve():
    weights = [7.664903224363433e-14, 7.040285838910249e-266, 2.0253019564028353e-08]
    matrix = 1e75 * np.array(
        [[1.0532405, 1.0532349, 1.0532383], [1.6948688, 1.6948748, 1.694869], [1.1189933, 1.1189843, 1.1189822]]
    )
    problem = lc.Problem.from_matrix(weights, matrix)
    for share in 1 - np.geomspace(1e-6, 1e-3, 12):
        solution = lc.solve(
            problem, distortion=problem.min_distortion + share * (problem.max_distortion - problem.min_distortion)
        )
        assert 0 <= solution.upper < 2e-6


def test_a_rate_far_below_the_tolerance_with_forbidden_pairs():
    weights, matrix = [3.3e-07, 5.9e-06, 1], np.full((3, 5), np.inf)
    matrix[0, 1], matrix[1, 2], matrix[2, 1:] = 0.949, 0.628, [0.732, 0.617, 0.709, 0.605]
    flat = lc.solve(problem := lc.Problem.from_matrix(weights, matrix), slope=0, tol=1e-12).rate
    for rate in flat + np.array([-9e-7, 0, 3e-8, 6e-7, 3e-6]):
        solution = lc.solve(problem, rate=rate)
        assert solution.rate == pytest.approx(rate, abs=1e-6)
        check_by_definition(solution, weights, matrix)
    # No channel comes within tol of this one, and the answer is the limit, not a stall.
    with pytest.raises(lc.InputError, match="below the least.*1.29"):
        lc.solve(problem, rate=3e-8)


@pytest.mark.parametrize(("unit", "offset", "change"), [(1, 0, 0.5), (1, 0, 1e-6), (1e-200, 0, 0.5), (1, 1e6, 0.5)])
def test_metric_functions_that_differ_in_two_pairs_share_no_checkpoint(unit, offset, change, tmp_path):
    def problem(size):
        def metric(a, b):
            return unit * (offset + abs(a - b.T) + size * (b.T == 2) * ((a == 1) * 1.0 - (a == 3)))

        return lc.Problem.from_points(np.ones(64), np.arange(64), metric=metric)

    lc.sweep(problem(0), points=1, checkpoint=tmp_path)
    assert lc.sweep(problem(0), points=1, checkpoint=tmp_path).converged
    with pytest.raises(lc.InputError, match="another problem"):
        lc.sweep(problem(change), points=1, checkpoint=tmp_path)


def test_an_old_checkpoint_of_a_function_gains_its_sketch(tmp_path):
    folder = shutil.copytree(released.DATA / "release-0.1.0" / "function", tmp_path / "old")
    lc.sweep(released.problems()["function"], points=3, checkpoint=folder)
    assert len(json.loads((folder / "manifest.json").read_text())["sketch"]) == 4


def test_a_kept_solution_holds_no_kernel(rng):
    problem = lc.Problem.from_points(np.ones(1000), rng.random((1000, 4)))
    tracemalloc.start()
    solution = lc.solve(problem, distortion=0.1, method="accelerated")
    gc.collect()
    held, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert solution.converged and held < 1e6 < 8e6 < peak


@pytest.mark.parametrize("kind", KINDS)
def test_bounds_by_definition_on_random_problems_of_thousands_of_cells(kind, rng):
    for _ in range(2):
        problem, weights, matrix = random_problem(rng, kind, 2200 if kind == "line" else 1300)
        for options in ({"max_iter": 3}, {"max_iter": 300}):
            solution = lc.solve(problem, distortion=random_distortion(rng, problem, matrix), strict=False, **options)
            check_by_definition(solution, weights, matrix)


@pytest.mark.parametrize("source", ["smooth", "flat", "samples", "outliers", "uneven", "absolute", "plane"])
def test_bounds_by_definition_where_fast_kernels_and_stand_ins_engage(source, rng, log, monkeypatch):
    monkeypatch.setattr("largecommot.core.strategies.grid.coarsening._LEAST_CELLS", 0)
    x = np.sort(rng.standard_t(3, 2500)) if source == "uneven" else np.linspace(-6, 6, 2500)
    samples = {"samples": rng.standard_t(3, 3000), "outliers": np.append(rng.normal(0, 0.1, 3000), [-5, 5.9])}
    weights = np.histogram(samples[source], 2500, (-6, 6))[0] if source in samples else np.ones(2500)
    weights = stats.norm.pdf(x) if source == "smooth" else weights
    y, metric = (x[::100], "absolute") if source == "absolute" else (x, "squared")
    if source == "plane":
        axes = [np.linspace(-1, 1, 50)] * 2
        x = y = mesh(axes)
    problem = (
        lc.Problem.from_grid(weights.reshape(50, 50), axes)
        if source == "plane"
        else lc.Problem.from_points(weights, x, y, metric=metric)
    )
    matrix = distortion_matrix(x, y, metric)
    for share in rng.uniform(0.5, 0.9), 10 ** rng.uniform(-3, -1):
        solution = lc.solve(
            problem, distortion=problem.min_distortion + share * (problem.max_distortion - problem.min_distortion)
        )
        check_by_definition(solution, weights, matrix)
        check_by_definition(again := lc.solve(problem, rate=solution.rate, tol=solution.tol), weights, matrix)
        assert (again.distortion - solution.distortion) * solution.slope == pytest.approx(0, abs=3 * solution.tol)
    kernel = {"absolute": "RecursiveKernel", "plane": "SeparableKernel"}.get(source, "ExpansionKernel")
    assert "coarse problem: " in log.text and f"kernel: {kernel}" in log.text
