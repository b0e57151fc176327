"""What a solution knows: atoms, Shannon's bound, the dispersion, and the derivative of its channel."""

import pickle

import numpy as np
import pytest
from definitions import COIN, binary_entropy
from matplotlib.figure import Figure
from scipy import sparse, special, stats

import largecommot as lc


@pytest.mark.parametrize("build", [lc.Problem.from_distribution, lc.Problem.continuous])
def test_the_uniform_sources_atoms(build):
    problem = build(stats.uniform(-0.5, 1))
    for distortion, count in ((0.09, 1), (0.05, 2), (0.02, 3), (0.01, 4)):
        points, probabilities = lc.solve(problem, distortion=distortion).atoms()
        assert points.shape == (count, 1) and probabilities.sum() == pytest.approx(1)
        np.testing.assert_allclose(points, -points[::-1], atol=1e-3)
        # Each output is the mean of what it stands for, so the two variances differ by D.
        assert probabilities @ points[:, 0] ** 2 == pytest.approx(max(1 / 12 - distortion, 0), abs=1e-4)
        few = lc.Problem.from_points(np.ones(4000), (np.arange(4000) + 0.5) / 4000 - 0.5, points)
        assert lc.solve(few, distortion=distortion).rate == pytest.approx(
            lc.solve(problem, distortion=distortion).rate, abs=1e-5
        )


def test_atoms_of_planes_circles_and_letters():
    square = lc.Problem.from_grid(np.ones((96, 96)), [np.arange(96) / 96] * 2)
    assert lc.solve(square, distortion=0.1).atoms().probabilities == pytest.approx([0.25] * 4, abs=0.01)
    angles = np.arange(0.5, 360)
    hump = lc.Problem.from_points(np.exp(3 * np.cos(np.radians(2 * angles))), angles, metric="cosine:period=360")
    points = lc.solve(hump, distortion=0.5).atoms().points.ravel()
    assert sorted(np.cos(np.radians(points))) == pytest.approx([-1, 1], abs=1e-4)
    points, probabilities = lc.solve(COIN, distortion=0.1).atoms()
    assert points.tolist() == [[0], [1]] and probabilities == pytest.approx([0.75, 0.25], abs=1e-3)
    assert len(lc.solve(lc.Problem.from_samples([0, 1, 2]), distortion=0.01).atoms().points) == 3


@pytest.mark.parametrize("build", [lc.Problem.from_distribution, lc.Problem.continuous])
def test_shannons_bound_for_densities(build):
    at = np.array([0.01, 0.3, 5])
    assert build(stats.norm(3)).shannon_lower_bound(at) == pytest.approx(np.maximum(-np.log(at) / 2, 0), abs=1e-6)
    assert build(stats.laplace(), metric="absolute").shannon_lower_bound(0.3) == pytest.approx(-np.log(0.3), abs=1e-5)
    uniform = build(stats.uniform())
    assert uniform.shannon_lower_bound(0.05) == pytest.approx(-np.log(2 * np.pi * np.e * 0.05) / 2, abs=1e-8)
    with pytest.raises(lc.InputError, match="not achievable"):
        uniform.shannon_lower_bound(-1)


def test_shannons_bound_under_other_distortions():
    quartic = lc.Problem.from_distribution(stats.norm(), cells=2000, metric="power:p=4")
    widest = np.log(2 * special.gamma(1.25) * (4 * np.e * 0.01) ** 0.25)
    assert quartic.shannon_lower_bound(0.01) == pytest.approx(stats.norm.entropy() - widest, abs=1e-5)
    circle = lc.Problem.from_points(np.ones(360), np.arange(360), metric="cosine:period=360")
    distortion = 1 - special.i1(2) / special.i0(2)
    assert circle.shannon_lower_bound(distortion) == pytest.approx(np.log(2 * np.pi) - stats.vonmises(2).entropy())
    plane = lc.Problem.from_distribution(
        stats.multivariate_normal([0, 0]), metric=lc.metrics.Quadratic([[2, 1], [1, 2]])
    )
    assert plane.shannon_lower_bound(0.2) == pytest.approx(np.log(3 / 0.1**2) / 2, abs=1e-3)


def test_shannons_bound_for_letters():
    assert COIN.shannon_lower_bound([0, 0.1, 0.5]) == pytest.approx(
        [binary_entropy(0.3), binary_entropy(0.3) - binary_entropy(0.1), 0]
    )
    words = lc.Problem.from_samples(list("aaabbc"), metric="hamming")
    assert words.shannon_lower_bound(0.2) == pytest.approx(words.entropy - binary_entropy(0.2) - 0.2 * np.log(2))
    for problem in (lc.Problem.from_matrix([1, 1], [[0, 1], [3, 0]]), lc.Problem.from_points([1, 1, 1], [0, 1, np.pi])):
        with pytest.raises(lc.InputError, match="needs a density"):
            problem.shannon_lower_bound(0.1)


@pytest.mark.parametrize("metric", ["squared", "absolute", "hamming", "huber:delta=2", "cosine:period=9.5"])
def test_shannons_bound_is_never_above_the_curve(metric, rng):
    for cells in (2, 7, 30):
        curve = lc.sweep(
            problem := lc.Problem.from_points(rng.random(cells), np.arange(cells), metric=metric), points=8
        )
        assert (problem.shannon_lower_bound(curve.distortion) <= curve.upper + 1e-11).all()


def test_dispersion_and_block_length():
    for build in (lc.Problem.from_distribution, lc.Problem.continuous):
        assert lc.solve(build(stats.norm()), distortion=0.2).dispersion == pytest.approx(0.5, abs=1e-3)
    solution = lc.solve(COIN, distortion=0.1, tol=1e-11)
    dispersion = 0.21 * np.log(7 / 3) ** 2
    assert solution.dispersion == pytest.approx(dispersion, abs=1e-6)
    lengths = np.array([100, 1000])
    expected = solution.rate + np.sqrt(dispersion / lengths) * stats.norm.isf(0.01)
    assert solution.blocklength_rate(lengths, 0.01) == pytest.approx(expected, abs=1e-6)
    assert lc.solve(COIN, distortion=0.4).blocklength_rate(10, 0.9) == 0
    for n, excess in ((0, 0.1), (10, 0), (10, 1.5)):
        with pytest.raises(lc.InputError):
            solution.blocklength_rate(n, excess)


@pytest.mark.parametrize("seed", range(12))
def test_the_pullback_against_differences(seed):
    rng = np.random.default_rng(seed)
    shape = rng.integers(2, 8, 2)
    weights = rng.dirichlet(np.ones(shape[0]))
    matrix = np.where(rng.random(shape) < 0.15, np.inf, rng.random(shape))
    matrix[:, 0] = rng.random(shape[0])
    slope = rng.uniform(1, 12)
    gradient = rng.normal(size=shape)
    moves = [weights * rng.normal(size=shape[0]), rng.normal(size=shape), rng.normal()]
    moves[0] -= weights * moves[0].sum()

    def loss(step):
        problem = lc.Problem.from_matrix(weights + step * moves[0], matrix + step * moves[1])
        return (lc.solve(problem, slope=slope + step * moves[2], tol=1e-12, strict=False).channel() * gradient).sum()

    single = lc.solve(lc.Problem.from_matrix(weights, matrix), slope=slope, tol=1e-10).pullback(gradient)
    batch = lc.solve_many(weights, matrix, slope=[slope, 1], tol=1e-10).pullback([gradient] * 2)
    for found in (single, [part[0] for part in batch]):
        derivative = sum(np.sum(part * move) for part, move in zip(found, moves, strict=True))
        assert derivative == pytest.approx((loss(1e-5) - loss(-1e-5)) / 2e-5, rel=1e-4, abs=1e-5)
        assert weights @ found[0] == pytest.approx(0, abs=1e-12)


def test_the_pullback_is_finite_where_outputs_die():
    dying = np.log(7 / 3)
    slopes = [0, 0.1, dying - 1e-6, dying, dying + 1e-6, 700, np.inf]
    # The third output is a copy of the first, and the fourth is useless.
    matrix = [[0, 1, 0, 9], [1, 0, 1, 9]]
    batch = lc.solve_many([0.7, 0.3], matrix, slope=slopes)
    with np.errstate(divide="ignore"):
        gradient = 1 / batch.channel()
    gradient[5] = 1
    assert all(np.isfinite(part).all() for part in batch.pullback(gradient))
    assert np.abs(batch.pullback(gradient).distortion[:2, :, [1, 3]]).max() < 1e-6
    for slope, own in zip(slopes, gradient.clip(max=1e9), strict=True):
        found = lc.solve(lc.Problem.from_matrix([0.7, 0.3], matrix), slope=slope).pullback(own)
        assert all(np.isfinite(part).all() for part in found)
    with pytest.raises(lc.InputError, match="NaN or infinite"):
        batch.pullback(np.full(gradient.shape, np.nan))
    with pytest.raises(lc.InputError, match="has shape"):
        batch.pullback(gradient[0])


def test_the_pullback_of_points_is_that_of_their_matrix(rng):
    x = rng.random(9)
    gradient = rng.normal(size=(9, 9))
    listed = lc.solve(lc.Problem.from_matrix(x, (x[:, None] - x) ** 2), slope=30, tol=1e-11).pullback(gradient)
    found = lc.solve(lc.Problem.from_points(x, x), slope=30, tol=1e-11).pullback(sparse.csr_array(gradient))
    np.testing.assert_allclose(found.distortion.toarray(), listed.distortion, atol=1e-4)
    assert found.slope == pytest.approx(listed.slope, abs=1e-6)


def test_plots_name_the_source_and_show_shannons_bound(tmp_path, cli):
    curve = lc.sweep(lc.Problem.from_distribution(stats.laplace(scale=2.0)), points=5, keep_solutions=True)
    curve.save(tmp_path / "curve.json")
    for each in (curve, lc.load(tmp_path / "curve.json"), pickle.loads(pickle.dumps(curve))):
        ax = each.plot(Figure().subplots(), unit="nats")
        assert ax.get_title() == "Laplacian source (scale = 2), squared error, the source itself"
        at, bound = next(line for line in ax.lines if line.get_label() == "Shannon lower bound").get_data()
        np.testing.assert_allclose(bound, np.maximum(np.log(8 * np.e / (np.pi * at)) / 2, 0), atol=1e-4)
    dots = curve.plot_atoms(Figure().subplots()).collections[0].get_offsets()
    assert [np.sum(dots[:, 0] == at) for at in curve.distortion][-1] == 1 < np.sum(dots[:, 0] == curve.distortion[0])
    with pytest.raises(lc.InputError, match="keep_solutions"):
        lc.sweep(COIN, points=2).plot_atoms()
    cli("curve uniform --points 4 --atoms atoms.pdf")
    assert b"/Type3" not in (tmp_path / "atoms.pdf").read_bytes()
