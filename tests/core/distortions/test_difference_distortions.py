"""The difference distortions: their definitions, their closed forms, and the ways to state them."""

import json
import math
import pickle

import numpy as np
import pytest
from definitions import METHODS, check_by_definition, distortion_matrix, mesh, random_weights
from scipy import integrate, special, stats

import largecommot as lc
from largecommot.core.distortions import geometry
from largecommot.metrics import Cosine, Difference, Euclidean, Huber, ItakuraSaito, Power, Quadratic


def pinball(errors):
    return np.maximum(0.8 * errors, -0.2 * errors).sum(axis=-1)


def random_metric(rng, dimensions):
    root = rng.normal(size=(rng.integers(1, dimensions + 1), dimensions))
    metrics = [
        Power(rng.choice([0.5, 1.5, 4])),
        Huber(rng.uniform(0.1, 2)),
        Euclidean(),
        Quadratic(root.T @ root + 1e-3 * np.eye(dimensions)),
        Cosine(rng.uniform(2, 9)),
        ItakuraSaito(),
        Difference(pinball),
        Difference(lambda e: 3 + np.square(e - 0.3).sum(axis=-1), period=rng.choice([None, 3.7])),
    ]
    return metrics[rng.integers(len(metrics))]


@pytest.mark.parametrize("seed", range(120))
def test_bounds_hold_by_definition_on_random_problems(seed):
    rng = np.random.default_rng(seed)
    dimensions = rng.integers(1, 4)
    metric = random_metric(rng, dimensions)
    size = rng.choice([12, 250, 700])
    if seed % 3:
        axes = [np.linspace(1, rng.uniform(2, 6), round(size ** (1 / dimensions)) + own) for own in range(dimensions)]
        axes = [np.exp(axis) for axis in axes] if metric == ItakuraSaito() else axes
        x = y = mesh(axes)
        weights = random_weights(rng, [len(axis) for axis in axes])
        problem = lc.Problem.from_grid(weights, axes, metric=metric)
    else:
        x = rng.uniform(1, 5, (size, dimensions))
        y = x if seed % 2 else rng.uniform(1, 5, (size + 3, dimensions))
        weights = random_weights(rng, size)
        problem = lc.Problem.from_points(weights, x, y, metric=metric)
    matrix = distortion_matrix(x, y, metric)
    assert problem.min_distortion == pytest.approx(problem.weights @ matrix.min(axis=1), abs=1e-12)
    assert problem.max_distortion == pytest.approx((problem.weights @ matrix).min(), rel=1e-10)
    target = problem.min_distortion + rng.choice([0.02, 0.3, 0.9]) * (problem.max_distortion - problem.min_distortion)
    solution = lc.solve(problem, distortion=target)
    check_by_definition(solution, weights, matrix, slack=1e-7)
    assert solution.gap <= 1e-6


def shannon_bound(entropy, distortion_of, slope, reach):
    """Return the distortion at this slope, and the rate that is exact wherever the source is that noise plus more."""
    mass = integrate.quad(lambda e: math.exp(-slope * distortion_of(e)), -reach, reach, points=[0])[0]
    moment = integrate.quad(lambda e: distortion_of(e) * math.exp(-slope * distortion_of(e)), -reach, reach, points=[0])
    distortion = moment[0] / mass
    return distortion, entropy - math.log(mass) - slope * distortion


@pytest.mark.parametrize(
    ("metric", "distortion_of", "slope"),
    [
        (Huber(0.5), lambda e: special.huber(0.5, e), 30.0),
        ("power:p=1.5", lambda e: abs(e) ** 1.5, 20.0),
        (Difference(pinball), lambda e: max(0.8 * e, -0.2 * e), 40.0),
    ],
)
def test_a_logistic_source_meets_the_shannon_bound(metric, distortion_of, slope, log):
    distortion, rate = shannon_bound(2.0, distortion_of, slope, 8)
    problem = lc.Problem.from_distribution(stats.logistic(), bounds=(-22, 22), cells=65_536, metric=metric)
    solution = lc.solve(problem, distortion=distortion)
    assert solution.rate == pytest.approx(rate, abs=2e-5) and solution.slope == pytest.approx(slope, rel=1e-3)
    assert solution.tol == 1e-6 and solution.iterations < 40 and "TileKernel" not in log.text


def test_a_uniform_angle_has_the_rate_of_von_mises_noise():
    problem = lc.Problem.from_points(np.ones(3600), np.arange(3600) / 10, metric="cosine:period=360")
    resultant = special.i1(4) / special.i0(4)
    rate = 4 * resultant - math.log(special.i0(4))
    solution = lc.solve(problem, distortion=1 - resultant)
    assert solution.lower - 1e-12 <= rate <= solution.upper + 1e-12 and problem.max_distortion == pytest.approx(1)


def test_itakura_saito_is_blind_to_scale_and_meets_its_shannon_bound():
    # The logarithm of the source is logistic.
    distortion, rate = shannon_bound(2.0, lambda t: math.expm1(t) - t, 12.0, 6)
    for scale in (1, 1e-7):
        bounds = scale * np.exp([-20, 20])
        problem = lc.Problem.from_distribution(stats.fisk(1, scale=scale), bounds=bounds, metric="itakura-saito")
        assert np.ptp(np.diff(np.log(problem.source_points()[:, 0]))) < 1e-12
        assert lc.solve(problem, distortion=distortion).rate == pytest.approx(rate, abs=1e-5)


def test_a_quadratic_form_is_reverse_water_filling_after_whitening(log):
    form = np.array([[2, 0.8], [0.8, 1]])
    axis = np.linspace(-5.5, 5.5, 331)
    weights = np.outer(stats.norm.pdf(axis), stats.norm.pdf(axis))
    solution = lc.solve(lc.Problem.from_grid(weights, [axis, axis], metric=Quadratic(form)), distortion=0.8)
    rate = 0.5 * np.log(np.linalg.eigvalsh(form) / 0.4).sum()
    assert solution.lower - 1e-5 <= rate <= solution.upper + 1e-5 and "grid of nodes" in log.text


@pytest.mark.parametrize("method", METHODS)
def test_every_method_runs_on_a_convolution(method, device):
    x = np.linspace(-4, 4, 700)
    weights = stats.norm.pdf(x)
    problem = lc.Problem.from_points(weights, x, metric=Huber(0.5))
    solution = lc.solve(problem, distortion=0.05, method=method, tol=1e-3, device=device.name)
    check_by_definition(solution, weights, distortion_matrix(x, x, Huber(0.5)), slack=1e-6)


def test_special_cases_are_the_named_metrics():
    x = np.linspace(0, 1, 50)
    for metric, name in [(Power(2), "squared"), ("power:p=1", "absolute"), (Euclidean(), "absolute")]:
        problem = lc.Problem.from_points(np.ones(50), x, metric=metric)
        assert problem.fingerprint == lc.Problem.from_points(np.ones(50), x, metric=name).fingerprint
    prints = {lc.Problem.from_points(np.ones(50), x, metric=Huber(delta)).fingerprint for delta in (0.1, 0.2)}
    assert len(prints) == 2


@pytest.mark.parametrize(
    ("metric", "words"),
    [
        ("huber", "delta"),
        ("huber:delta=-1", "delta"),
        ("power:q=2", "q"),
        ("hubert", "Use one of"),
        ("quadratic", "--metric-matrix"),
        (Huber, "Call it"),
        ("itakura-saito", "positive"),
        (Quadratic(np.eye(2)), "1 coordinate"),
        (Difference(lambda e: e.sum()), "shape"),
        (Difference(lambda e: e.sum(axis=-1) * np.nan), "returned nan"),
    ],
)
def test_a_bad_metric_is_refused_with_its_cause(metric, words):
    with pytest.raises(lc.InputError, match=words):
        lc.Problem.from_points([1, 1, 1], [-1, 0, 1], metric=metric)


@pytest.mark.parametrize(
    ("matrix", "words"), [([1, 2], "square"), ([[1, 1], [0, 1]], "symmetric"), ([[1, 2], [2, 1]], "negative")]
)
def test_a_bad_quadratic_form_is_refused(matrix, words):
    with pytest.raises(lc.InputError, match=words):
        Quadratic(matrix)


@pytest.mark.parametrize("metric", [Huber(0.5), Cosine(7), Quadratic([[2, 1], [1, 3]]), Power(0.5), ItakuraSaito()])
@pytest.mark.parametrize("outputs", ["letters", "grid"])
def test_a_saved_solution_can_be_solved_again(metric, outputs, rng, tmp_path):
    problem = lc.Problem.from_samples(rng.integers(1, 9, (40, 2)), metric=metric, outputs=outputs)
    solution = lc.solve(problem, slope=3.0)
    solution.save(tmp_path / "a.json")
    for again in (lc.load(tmp_path / "a.json").problem, pickle.loads(pickle.dumps(problem))):
        assert again.fingerprint == problem.fingerprint
        assert lc.solve(again, slope=3.0).rate == pytest.approx(solution.rate, abs=1e-9)


def test_outputs_on_the_grid_are_every_whole_cell_between_the_extremes():
    samples = np.array([[0, 10, 3], [4, 12, 3], [0, 10, 5], [200, 300, 250]])
    problem = lc.Problem.from_samples(samples, outputs="grid")
    assert (np.count_nonzero(problem.weights), problem.shape[1]) == (4, 201 * 291 * 248)
    assert problem.max_distortion == pytest.approx(np.square(samples - np.rint(samples.mean(axis=0))).sum() / 4)
    with pytest.raises(lc.InputError, match="whole"):
        lc.Problem.from_samples([0.5, 1.25], outputs="grid")


def test_the_command_names_a_metric_or_reads_its_matrix(cli, rng):
    samples = rng.integers(0, 12, (500, 2))
    np.save("a.npy", samples)
    np.savetxt("w.csv", [[2, 0.5], [0.5, 1]], delimiter=",")
    for flags, metric in [
        ("--metric Huber:delta=2", Huber(2)),
        ("--metric-matrix w.csv", Quadratic([[2, 0.5], [0.5, 1]])),
    ]:
        rate = lc.solve(lc.Problem.from_samples(samples, metric=metric), distortion=3).rate_bits
        assert cli(f"solve a.npy {flags} --distortion 3").column("rate_bits") == pytest.approx([rate], abs=1e-5)
    assert "--metric has no meaning" in cli("solve a.npy --metric absolute --metric-matrix w.csv --rate 1", 2).err
    assert "overwritten" in cli("solve a.npy --metric-matrix w.csv --rate 1 --out w.csv", 2).err
    cli("curve a.npy --metric huber:delta=2 --points 4 --out c.json --plot c.png")
    with open("c.json") as file:
        assert json.load(file)["problem"]["metric"] == "huber"


def test_a_coarse_grid_earns_a_caution_under_any_metric():
    def kinds(cells):
        problem = lc.Problem.from_distribution(stats.norm(), cells=cells, metric=Huber(1))
        return [caution.kind for caution in lc.solve(problem, distortion=1e-3).cautions]

    assert "grid" in kinds(50) and kinds(4000) == []


def test_a_solve_that_visits_very_many_pairs_says_so_first(monkeypatch, rng):
    monkeypatch.setattr(geometry, "MANY_PAIRS", 1e5)
    x = rng.random((500, 5))
    with pytest.warns(UserWarning, match="2.5e\\+05 pairs.*metrics.Difference"):
        lc.Problem.from_points(np.ones(500), x[:, 0], metric=lambda x, y: np.abs(x - y.T))
    with pytest.warns(UserWarning, match="pairs.*estimate") as caught:
        warned = []
        lc.solve(lc.Problem.from_points(np.ones(500), x), slope=3, callback=lambda _: warned.append(len(caught)))
    assert warned[0] > 0


def test_one_huge_entry_does_not_put_a_target_at_the_least_distortion():
    problem = lc.Problem.from_matrix([1, 1], [[0, 1, 1e300], [1, 0, 1e300]])
    rate = math.log(2) + 0.1 * math.log(0.1) + 0.9 * math.log(0.9)
    solution = lc.solve(problem, distortion=0.1, strict=False)
    assert solution.lower - 1e-12 <= rate <= solution.upper + 1e-12


@pytest.mark.parametrize("is_sum", [True, False])
def test_a_function_that_is_a_sum_over_the_coordinates_is_solved_as_one(is_sum, rng, log):
    def pinball(errors):
        terms = np.maximum(0.9 * errors, -0.1 * errors)
        # Only the largest errors tell the two apart.
        return terms.sum(axis=-1) + (0 if is_sum else 1e-9 * (np.abs(errors).min(axis=-1) >= 19))

    samples = rng.integers(0, 20, (60, 3))
    samples[:2] = [[0] * 3, [19] * 3]
    problem = lc.Problem.from_samples(samples, metric=lc.metrics.Difference(pinball))
    solution = lc.solve(problem, distortion=1.5)
    matrix = pinball(problem.geometry.source_points()[:, None] - problem.geometry.reproduction_points())
    check_by_definition(solution, problem.weights, matrix)
    assert problem.max_distortion == pytest.approx((problem.weights @ matrix).min(), rel=1e-12)
    assert ("PencilKernel" in log.text) == is_sum
