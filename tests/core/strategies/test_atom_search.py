"""The search for atoms: its parts against their definitions, and its answers against the dense certificate."""

from types import SimpleNamespace

import numpy as np
import pytest
from definitions import check_by_definition, distortion_matrix, mesh
from emulator import Ledger
from scipy import linalg, optimize, sparse, stats

import largecommot as lc
from largecommot.core.distortions import cells, cloud
from largecommot.core.distortions.toeplitz import as_cells
from largecommot.core.kernels import convolution, hessians
from largecommot.core.kernels.budget import Budget
from largecommot.core.solvers import active_set_sqp, methods
from largecommot.core.solvers.nonnegative_qp import least_nonnegative
from largecommot.core.strategies.line.hat_search import HatSearch
from largecommot.core.strategies.registry import strategy_of
from largecommot.core.strategies.search import ActiveAtoms, Blocking
from largecommot.metrics import Euclidean, Huber, Power


@pytest.mark.parametrize("blocking", [Blocking(400, 96), Blocking(64, 40), Blocking(64, 40, interpreted=1000)])
@pytest.mark.parametrize("size", [60, 900])
def test_the_quadratic_program_comes_near_its_least_value(size, blocking, rng):
    places = np.sort(rng.uniform(0, size, size))
    root = np.exp(-np.square(np.arange(0, size, 0.5)[:, None] - places) / 2)
    root /= np.linalg.norm(root, axis=0)
    hessian = root.T @ root
    border, start, gradient = 0.02 * rng.normal(size=size), rng.random(size), 0.3 * rng.normal(size=size)
    matrix = hessian + np.outer(border, border) + 1e-4 * np.eye(size)
    factor = linalg.cholesky(matrix)
    best = optimize.nnls(factor, linalg.solve_triangular(factor, matrix @ start - gradient, trans="T"))[0]
    found = least_nonnegative(sparse.csr_array(hessian), border, gradient, start, places[None], 1e-4, blocking)
    least, value = ((point - start) @ (gradient + matrix @ (point - start) / 2) for point in (best, found))
    assert found.min() >= 0 and least - 1e-9 <= value <= 0.99 * least


def test_the_rough_hessian_is_the_true_one_where_no_letters_merge(rng):
    x = 3.0 * mesh([np.arange(40), np.arange(30)])
    problem = lc.Problem.from_points(rng.random(1200), x)
    columns = np.sort(rng.choice(1200, 500, replace=False))
    masses = rng.dirichlet(np.ones(500) * 5)
    kernel = strategy_of(problem.geometry, Budget()).atom_search(problem.weights, 0.02).rough_kernel(columns, 0.02, 1)
    found = kernel.curvature(masses, kernel.apply(masses), with_slope=True)
    matrix = distortion_matrix(x, x[columns])
    ratios = np.exp(-0.02 * matrix) / (np.exp(-0.02 * matrix) @ masses)[:, None]
    hessian = ratios.T @ (ratios * problem.weights[:, None])
    centred = matrix - ((ratios * matrix) @ masses)[:, None]
    np.testing.assert_allclose(found.hessian.toarray(), hessian * np.outer(found.scales, found.scales), atol=1e-3)
    np.testing.assert_allclose(found.coupling, problem.weights @ (ratios * centred), atol=0.02)
    assert found.variance == pytest.approx(problem.weights @ (ratios * centred**2) @ masses, rel=1e-3)


def test_hats_are_consistent_with_the_marginal_that_they_stand_for(rng):
    x = np.arange(300.0)
    metric = lc.metrics.Difference(lambda e: np.sqrt(np.abs(e) * (1 + (e > 0))).sum(axis=-1))
    problem = lc.Problem.from_points(np.ones(300), x, metric=metric)
    search = HatSearch(problem.weights, problem.geometry)
    atoms = ActiveAtoms(np.array([0, 1, 2, 40, 41, 150, 299]), rng.dirichlet(np.ones(7)))
    marginal = search.marginal(atoms, 300, Budget().device)
    values = rng.random(300)
    assert marginal.sum() == pytest.approx(1)
    assert search.prices_of(values, atoms.columns) @ atoms.masses == pytest.approx(values @ marginal)
    sums = search.rough_kernel(atoms.columns, 1.0, 100).apply(atoms.masses)
    np.testing.assert_allclose(sums, np.exp(-distortion_matrix(x, x, metric)) @ marginal, rtol=1e-7)


def sampled(kind, rng):
    """Return a problem of a thousand letters or more, and its dense distortion."""
    if kind == "line":
        problem = lc.Problem.from_samples(rng.standard_t(3, 20_000), cells=2500, metric=(metric := Huber(0.7)))
    elif kind == "root":
        problem = lc.Problem.from_samples(rng.laplace(size=3000), cells=1500, metric=(metric := Power(0.5)))
    elif kind == "hats":
        problem = lc.Problem.from_distribution(stats.gamma(2), cells=1500, metric=(metric := Power(0.7)))
    elif kind in ("plane", "Euclidean"):
        metric = "squared" if kind == "plane" else Euclidean()
        problem = lc.Problem.from_samples(rng.normal(size=(3000, 2)) @ [[1, 0.6], [0, 1]], cells=45, metric=metric)
    elif kind == "colours":
        colours = (14 * rng.random((900, 1)) + 4 * rng.random((900, 3))).astype(int)
        problem = lc.Problem.from_samples(colours, metric=(metric := "squared"), outputs="grid")
    else:
        x = rng.normal(size=(1500, 2))
        metric = Power(1.5)
        matrix = distortion_matrix(x, x, metric)
        if kind == "matrix":
            matrix += rng.random((1500, 1))
            matrix[matrix > 9] = np.inf
            return lc.Problem.from_matrix(np.ones(1500), matrix), matrix
        function = (lambda x, y: distortion_matrix(x, y, Power(1.5))) if kind == "function" else metric
        return lc.Problem.from_points(np.ones(1500), x, metric=function), matrix
    return problem, distortion_matrix(problem.source_points(), problem.reproduction_points(), metric)


KINDS = ["line", "root", "hats", "plane", "Euclidean", "colours", "cloud", "matrix", "function"]


@pytest.mark.parametrize("kind", KINDS)
def test_the_search_reaches_every_target_at_the_tight_default(kind, device, rng):
    problem, matrix = sampled(kind, rng)
    first = lc.solve(problem, rate=1.5, device=device.name)
    others = [lc.solve(problem, **{name: getattr(first, name)}, device=device.name) for name in ("distortion", "slope")]
    for solution in (first, *others):
        check_by_definition(solution, problem.weights, matrix, slack=1e-7)
        assert (solution.method, solution.tol) == ("newton", 1e-6) and solution.iterations < 40
    assert first.rate == pytest.approx(1.5, abs=1e-6) and others[0].rate == pytest.approx(1.5, abs=2e-6)


@pytest.mark.parametrize("kind", ["line", "plane", "matrix"])
def test_the_search_reaches_ten_digits(kind, rng):
    problem, matrix = sampled(kind, rng)
    solution = lc.solve(problem, slope=3.0, tol=1e-10)
    check_by_definition(solution, problem.weights, matrix, slack=1e-10)
    assert solution.iterations < 40


def test_a_search_that_gives_up_leaves_momentum_its_own_default(rng, monkeypatch):
    monkeypatch.setattr(active_set_sqp._ActiveSetSearch, "step", lambda *arguments: False)
    problem = lc.Problem.from_samples(rng.normal(size=(5000, 2)), cells=150)
    solution = lc.solve(problem, distortion=0.3)
    assert (solution.method, solution.tol, solution.converged) == ("accelerated", 1e-4, True)
    assert lc.solve(problem, distortion=0.3, tol=2e-5).gap <= 2e-5


def test_only_a_matrix_that_is_toeplitz_in_every_entry_becomes_a_line(log):
    x = np.linspace(-5, 5, 1200)
    weights = stats.norm.pdf(x) * (np.arange(1200) % 50 > 0)
    matrix = distortion_matrix(x, x, Power(1.5)) + x[:, None] ** 2
    solution = lc.solve(lc.Problem.from_matrix(weights, matrix), slope=4)
    check_by_definition(solution, weights, matrix, slack=1e-7)
    assert "SubsetKernel" in log.text
    matrix[777, 333] *= 1 + 1e-7
    assert as_cells(lc.Problem.from_matrix(weights, matrix).geometry) is None


def test_a_line_is_charged_for_what_its_matrix_differs_by(rng):
    x = np.arange(1000.0)
    matrix = np.abs(x[:, None] - x) ** 1.5 * (1 + 2e-10 * rng.random((1000, 1000)))
    kernel = strategy_of(lc.Problem.from_matrix(np.ones(1000), matrix).geometry, Budget(error=3e-10)).kernels()(0.1)
    exact = np.exp(-0.1 * matrix[:, 500])
    miss = np.abs(kernel.apply(1.0 * (x == 500)) - exact)
    assert (miss <= kernel.error.relative * exact + kernel.error.shortfall).all() and miss.max() > 1e-12


@pytest.mark.parametrize("kernel", [convolution.FourierKernel, convolution.DirectKernel])
def test_the_audit_catches_a_convolution_with_a_wrong_table(kernel, monkeypatch):
    plain = convolution._Tabulated.entries
    monkeypatch.setattr(convolution._Tabulated, "entries", lambda table, slope: plain(table, 1.001 * slope))
    problem = lc.Problem.from_distribution(stats.norm(), cells=2000, metric=Huber(1))
    with pytest.raises(lc.InternalError, match=kernel.__name__):
        lc.solve(problem, slope=5 if kernel is convolution.FourierKernel else 500)


def test_pricing_brings_only_the_peaks_from_the_device(fake_cupy, rng):
    problem = lc.Problem.from_samples(rng.normal(size=(9000, 2)), cells=200, metric=Huber(1))
    seen = []
    lc.solve(problem, slope=2, device="cuda", callback=lambda _: seen.append(Ledger.downloaded_bytes))
    assert len(seen) > 5 and np.diff(seen).max() < 8 * problem.shape[1] / 20


def test_momentum_on_a_convolution_moves_no_vectors(fake_cupy):
    problem = lc.Problem.from_grid(np.ones((40, 40)), [np.arange(40)] * 2, metric=Euclidean())
    seen = []

    def note(_):
        seen.append(Ledger.uploaded_bytes + Ledger.downloaded_bytes)

    lc.solve(
        problem, distortion=4, method="accelerated", max_iter=90, tol=1e-6, strict=False, device="cuda", callback=note
    )
    assert seen[-2] - seen[30] < 1000


def test_a_large_dense_system_is_factored_on_the_device(fake_cupy, rng, monkeypatch):
    monkeypatch.setattr(hessians, "DEVICE_SIZE", 100)
    monkeypatch.setattr(hessians, "cholesky", None)
    weights, matrix = rng.random(150), rng.random((150, 120))
    check_by_definition(lc.solve(lc.Problem.from_matrix(weights, matrix), slope=20, device="cuda"), weights, matrix)


@pytest.mark.parametrize("metric", ["squared", Huber(1)])
def test_a_low_rate_is_found_beside_a_fill_value(metric, rng):
    clean = rng.normal(size=(6000, 2))
    problems = (lc.Problem.from_samples(x, metric=metric) for x in (clean, np.r_[clean, [[1e24, 1e24]]]))
    plain, filled = (lc.solve(problem, rate=0.4) for problem in problems)
    # Singling out one sample in 6,000 takes 0.0016 nats.
    assert filled.distortion == pytest.approx(plain.distortion, rel=5e-3)


@pytest.mark.parametrize("metric", [Huber(0.5), Power(1.5)])
def test_a_long_line_is_solved_on_a_short_one_and_certified_on_itself(metric, device, log):
    short, long = (
        lc.solve(
            lc.Problem.from_distribution(stats.uniform(0, 4), cells=cells, metric=metric), slope=3, device=device.name
        )
        for cells in (10_000, 200_000)
    )
    assert "every so many cells" in log.text and long.iterations < 20
    assert long.rate + 3 * long.distortion == pytest.approx(short.rate + 3 * short.distortion, abs=2e-6)


@pytest.mark.parametrize("outputs", ["letters", "grid"])
def test_low_rank_prices_are_the_exact_ones_to_well_within_the_tolerance(outputs, rng):
    colours = rng.integers(0, [60, 70, 80], (3000, 3))
    metric = lc.metrics.Quadratic(np.diag([1, 1, 2]))
    if outputs == "grid":
        problem = lc.Problem.from_samples(colours, metric=metric, outputs="grid")
    else:
        problem = lc.Problem.from_points(np.ones(3000), colours, metric=metric)
    strategy = strategy_of(problem.geometry.reduced(problem.weights).geometry, Budget())
    exact = strategy.kernels()(0.002)
    dual = rng.random(exact.shape[0])
    quick = strategy.atom_search(dual, 0.002).guiding(SimpleNamespace(kernel=lambda slope: exact), 0.002, 1e-6)
    assert quick is not exact
    np.testing.assert_allclose(quick.apply_adjoint(dual), exact.apply_adjoint(dual), rtol=0, atol=1e-8)


def test_momentum_that_is_nearly_there_is_not_replaced(monkeypatch):
    x = np.linspace(-6, 6, 96)
    radii = np.hypot(*np.meshgrid(x, x))
    problem = lc.Problem.from_grid(np.exp(-((radii - 3.2) ** 2) / 0.35), [x, x])
    alone = lc.solve(problem, distortion=0.14, tol=1e-6, method="accelerated")
    monkeypatch.setattr(methods, "_TRIAL_STEPS", alone.iterations - 6)
    found = lc.solve(problem, distortion=0.14, tol=1e-6)
    assert (found.method, found.iterations) == ("accelerated", alone.iterations)


def test_the_best_output_of_a_long_line_comes_from_one_transform(monkeypatch):
    monkeypatch.setattr(cells, "_TRANSFORMED_CELLS", 10)
    monkeypatch.setattr(cloud, "cheapest_point", lambda weights, x, y, *rest: 0 if y.shape[1] < 4 else None)
    problem = lc.Problem.from_distribution(stats.expon(), cells=3000, metric=Huber(1))
    x = problem.geometry.source_points()
    errors = np.abs(x - x.T)
    costs = problem.weights @ np.where(errors < 1, errors**2 / 2, errors - 0.5)
    assert problem.best_output[0] == np.argmin(costs)
