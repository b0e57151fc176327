"""The constructors, and what they make of awkward input."""

import dataclasses
import pickle
import tracemalloc

import numpy as np
import pytest
from definitions import KINDS, random_problem
from scipy import sparse, stats

import largecommot as lc
from largecommot import Problem
from largecommot.base import resources


@pytest.mark.parametrize("kind", KINDS)
def test_the_ends_match_their_definitions(kind, rng):
    for size in [10] * 30 + [500] * 4:
        problem, weights, matrix = random_problem(rng, kind, size)
        used = weights.ravel() > 0
        p, scale = problem.weights[used], np.abs(matrix[matrix < np.inf]).max()
        assert problem.shape == matrix.shape
        assert problem.min_distortion == pytest.approx(p @ matrix[used].min(axis=1), abs=1e-14 * scale)
        assert problem.max_distortion == pytest.approx((p @ matrix[used]).min(), abs=1e-14 * scale)


def test_a_problem_is_immutable_and_owns_its_data():
    weights, x = np.array([3.0, 1.0]), np.array([0.0, 2.0])
    problem = Problem.from_points(weights, x)
    assert weights.tolist() == [3, 1]
    x[1] = 50
    assert problem.max_distortion == 1
    with pytest.raises(dataclasses.FrozenInstanceError):
        problem.weights = weights
    with pytest.raises(ValueError, match="read-only"):
        pickle.loads(pickle.dumps(problem)).weights[0] = 1


def test_a_solved_grid_pickles_no_larger_than_its_inputs():
    problem = Problem.from_grid(np.ones((100, 80)), [np.arange(100), np.arange(80)])
    lc.solve(problem, distortion=3, tol=1e-2)
    copy = pickle.loads(pickled := pickle.dumps(problem))
    assert len(pickled) < 8 * 8000 + 4000
    assert (
        copy.fingerprint
        == problem.fingerprint
        != Problem.from_grid(np.ones((80, 100)), [range(80), range(100)]).fingerprint
    )


@pytest.mark.parametrize("form", ["coo", "csr", "csc", "dia", "lil"])
def test_stored_zeros_are_free_and_unstored_pairs_forbidden(form):
    matrix = sparse.dia_array(([[0, 0, 0], [2, 2, 2]], [0, 1]), shape=(3, 3))
    if form != "dia":
        matrix = sparse.coo_array(([0, 0, 0, 2, 2], ([0, 1, 2, 0, 1], [0, 1, 2, 1, 2]))).asformat(form)
    dense = [[0, 2, np.inf], [np.inf, 0, 2], [np.inf, np.inf, 0]]
    np.testing.assert_array_equal(Problem.from_sparse([1, 1, 1], matrix).geometry.block(slice(None)), dense)


def test_cell_masses_keep_their_digits_in_both_tails():
    weights = Problem.from_distribution(stats.norm(), bounds=(-20, 20), cells=40).weights
    np.testing.assert_allclose(weights, weights[::-1], rtol=1e-12)
    assert weights[0] == pytest.approx(stats.norm.cdf(-19) - stats.norm.cdf(-20), rel=1e-10, abs=0)


@pytest.mark.parametrize(
    ("distribution", "variance"),
    [
        (stats.laplace(5, 2), 8),
        (stats.Normal(mu=1, sigma=3), 9),
        (stats.uniform(), 1 / 12),
        (stats.t(5), 5 / 3),
        (stats.bernoulli(0.3), 0.21),
        (stats.poisson(4, loc=0.5), 4),
        (stats.rv_discrete(values=([0, 0.5, 4], [0.25, 0.5, 0.25])), 2.5625),
        (stats.multivariate_normal([1, 2], [[2, 0.5], [0.5, 1]]), 3),
        (stats.multinomial(4, [0.5, 0.5]), 2),
    ],
)
def test_default_grids_keep_the_variance(distribution, variance):
    assert Problem.from_distribution(distribution).variance == pytest.approx(variance, rel=2e-3)


def test_samples_make_numpys_histogram(rng):
    samples = np.round(rng.normal(size=(5000, 2)), 1).astype(np.float32)
    counts = np.histogramdd(samples.astype(float), bins=(20, 20))[0]
    np.testing.assert_allclose(Problem.from_samples(samples, cells=20).weights, counts.ravel() / 5000)


def test_whole_numbers_keep_their_values():
    problem = Problem.from_samples(np.array([250, 253, 253, 255], dtype=np.uint8))
    assert problem.source_points().ravel().tolist() == [250, 251, 252, 253, 254, 255]
    assert Problem.from_samples([0, 10**15, 0]).weights.tolist() == pytest.approx([2 / 3, 1 / 3])
    assert Problem.from_samples([0, 10], cells=5).shape == (5, 5)


def test_wide_samples_are_their_own_points():
    problem = Problem.from_samples([[0.5, 0, 0, 1]] * 3 + [[1, 1, 1, 1]])
    assert problem.shape == (2, 2) and problem.weights.tolist() == [0.75, 0.25]


def test_constant_samples_need_no_rate():
    assert lc.sweep(Problem.from_samples([1.5, 1.5])).rate.tolist() == [0]


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: Problem.from_matrix([1, 1], sparse.eye_array(2)), "from_sparse"),
        (lambda: Problem.from_sparse([1, 1], np.eye(2)), "from_matrix"),
        (lambda: Problem.from_matrix([1, np.nan], np.eye(2)), r"weights\[1\] is NaN"),
        (lambda: Problem.from_matrix([1, 1], [[0, 1], [-np.inf, 0]]), r"distortion\[1, 0\] is -inf"),
        (lambda: Problem.from_sparse([1, 1], sparse.csr_array([[1, 0], [0, np.nan]])), r"\[1, 1\] is NaN"),
        (lambda: Problem.from_sparse([1, 1], sparse.csr_array([[1, 0], [0, 0]])), "Row 1"),
        (lambda: Problem.from_matrix([0, 0], np.eye(2)), "all zero"),
        (lambda: Problem.from_matrix([1, 1], [[0, 1], [1]]), "rectangular"),
        (lambda: Problem.from_matrix([1, 1j], np.eye(2)), "real numbers"),
        (lambda: Problem.from_points([1, 1], [0, 5], [0], max_error=1), "Row 1"),
        (lambda: Problem.from_points([1, 1], [0, 1], [[0, 0]]), "same number of columns"),
        (lambda: Problem.from_points([1, 1], [0, 1], metric="euclid"), "squared, absolute"),
        (lambda: Problem.from_points([1, 1], [0, 1], metric=lambda x, y: x[:, 0]), "shape"),
        (lambda: Problem.from_points([1, 1], [0, 1], metric=lambda x, y: (x - y.T) * np.nan), "NaN"),
        (lambda: Problem.from_grid(np.ones((2, 3)), [range(3), range(2)]), "transposed"),
        (lambda: Problem.from_grid(np.ones(3), np.arange(3)), r"axes=\[x\]"),
        (lambda: Problem.from_distribution(stats.cauchy(), grid=True), "bounds"),
        (lambda: Problem.from_distribution(stats.norm(0, -1)), "invalid parameters"),
        (lambda: Problem.from_distribution(stats.t), "parameters"),
        (lambda: Problem.from_distribution(stats.norm(), bounds=(1, -1)), "low first"),
        (lambda: Problem.from_distribution(stats.uniform(), bounds=(2, 3)), "no mass"),
        (lambda: Problem.from_samples([]), "empty"),
        (lambda: Problem.from_points([1, 1, 1], np.ma.masked_equal([1, 2, 3], 2)), "masked"),
        (lambda: Problem.from_samples([0.5, 1], cells=0), "at least 1"),
    ],
)
def test_bad_input_names_its_cause(make, words):
    with pytest.raises(lc.InputError, match=words):
        make()


def test_too_many_cells_are_refused_before_allocating():
    tracemalloc.start()
    with pytest.raises(lc.TooLargeError, match="TB of memory.*fewer cells"):
        Problem.from_samples([[0.5, 1], [1, 2]], cells=10**6)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1e6


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        ("0::/job/task", {"job/memory.max": "300000000", "job/memory.stat": "anon 100000000", "job/cpu.max": "50 100"}),
        (
            "4:memory:/job/task\n3:cpu,cpuacct:/job",
            {
                "memory/job/memory.limit_in_bytes": "300000000",
                "memory/job/memory.stat": "total_rss 100000000",
                "cpu,cpuacct/job/cpu.cfs_quota_us": "100",
                "cpu,cpuacct/job/cpu.cfs_period_us": "100",
            },
        ),
    ],
)
def test_limits_of_an_enclosing_cgroup_count(membership, files, tmp_path, monkeypatch):
    for name, text in (files | {"membership": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(resources, "CGROUP_ROOT", tmp_path)
    monkeypatch.setattr(resources, "CGROUP_MEMBERSHIP", tmp_path / "membership")
    assert (resources.available_memory(), resources.available_cores()) == (200_000_000, 1)
    with pytest.raises(lc.TooLargeError, match="200 MB is available"):
        Problem.from_distribution(stats.norm(), cells=10**7)
