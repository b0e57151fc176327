"""Bounds for a source itself: against closed forms, at loose tolerances too, where a wrong correction shows."""

import pickle

import numpy as np
import pytest
from definitions import binary_entropy
from scipy import integrate, stats

import largecommot as lc
from largecommot.applications.continuous import lattice as layout
from largecommot.core.sources.gaussian import gaussian_rate

TOLS = [1.0, 0.1, 1e-2, 1e-4, None]
PLACES = [(1.0, 0.0), (3e-7, 1.0), (7e8, -2e9), (0.3, 1e8), (1e-30, 0.0), (1e30, 1e31)]


def holds(solution, exact, converged=True):
    assert solution.lower - 1e-11 <= exact <= solution.upper + 1e-11
    assert solution.converged == converged == (solution.gap <= solution.tol)


def two_points(distortion):
    """R(D) of a fair choice of -1 and 1. The outputs are -a and a, with a^2 = 1 - D."""
    return np.log(2) - binary_entropy(distortion / (2 + 2 * np.sqrt(1 - distortion)))


@pytest.mark.parametrize("tol", TOLS)
@pytest.mark.parametrize(("scale", "offset"), PLACES)
def test_closed_forms_on_a_line(scale, offset, tol):
    gaussian = lc.Problem.continuous(stats.norm(offset, scale))
    laplacian = lc.Problem.continuous(stats.laplace(offset, scale), metric="absolute")
    ends = np.array([offset - scale, offset + scale])
    pair = lc.Problem.continuous(ends)
    for share in (0.98, 0.37, 0.02):
        holds(lc.solve(gaussian, distortion=share * scale**2, tol=tol), -np.log(share) / 2)
        holds(lc.solve(laplacian, distortion=share * scale, tol=tol), -np.log(share))
        holds(lc.solve(pair, distortion=share * (np.ptp(ends) / 2) ** 2, tol=tol), two_points(share))


@pytest.mark.parametrize("tol", [0.3, 1e-2, None])
@pytest.mark.parametrize("target", [{"rate": 0.02}, {"rate": 2.5}, {"slope": 0.7}, {"slope": 40}])
def test_rates_and_slopes(target, tol):
    for source, metric, power in ((stats.Normal(), "squared", 2), (stats.laplace(), "absolute", 1)):
        solution = lc.solve(lc.Problem.continuous(source, metric=metric), **target, tol=tol)
        holds(solution, max(-np.log(solution.distortion) / power, 0))
        assert solution.rate == pytest.approx(target.get("rate", solution.rate), abs=solution.tol)
        assert solution.slope == target.get("slope", solution.slope)


@pytest.mark.parametrize("tol", [1.0, 0.1, None])
@pytest.mark.parametrize("matrix", [[[1, 0], [0, 1]], [[4, -1.9], [-1.9, 1]], [[1, 1], [1, 1]], [[1, 0], [0, 1e-6]]])
@pytest.mark.parametrize(("scale", "offset"), [(1, 0), (1e-5, 3e3)])
def test_gaussian_planes(matrix, scale, offset, tol):
    matrix = scale**2 * np.array(matrix)
    problem = lc.Problem.continuous(stats.multivariate_normal([offset, -offset], matrix, allow_singular=True))
    for share in (0.8, 0.25):
        distortion = share * np.trace(matrix)
        solution = lc.solve(problem, distortion=distortion, tol=tol)
        holds(solution, gaussian_rate(np.linalg.eigvalsh(matrix), distortion))
    letters = solution.problem.source_points()
    np.testing.assert_allclose(
        np.cov(letters.T, aweights=solution.problem.weights, ddof=0), matrix, atol=0.2 * scale**2
    )


def test_a_cube_a_t_and_samples_in_the_plane():
    holds(lc.solve(lc.Problem.continuous(stats.multivariate_normal(np.zeros(3))), distortion=1.5), 1.5 * np.log(2))
    corners = lc.Problem.continuous([[-1, -1], [-1, 1], [1, -1], [1, 1]])
    for tol in (0.1, None):
        holds(lc.solve(corners, distortion=0.6, tol=tol), 2 * two_points(0.3))
    # A t is a mixture of Gaussians that are all wider than this distortion needs, so Shannon's bound is nearly exact.
    student = stats.multivariate_t([1, 2], [[2, 1], [1, 2]], df=9)
    solution = lc.solve(problem := lc.Problem.continuous(student), distortion=0.3, tol=0.01)
    assert problem.shannon_lower_bound(0.3) == pytest.approx(student.entropy() - np.log(0.3 * np.pi * np.e))
    holds(solution, problem.shannon_lower_bound(0.3))


def test_a_source_narrower_than_its_floats_has_true_bounds():
    for scale in (1e-13, 1e-15):
        solution = lc.solve(lc.Problem.continuous(stats.norm(1, scale)), distortion=scale**2 / 4, strict=False)
        holds(solution, np.log(2), converged=False)


def test_the_default_gaps():
    line, absolute = (lc.Problem.continuous(stats.norm(), metric=metric) for metric in ("squared", "absolute"))
    plane = lc.Problem.continuous(stats.multivariate_normal([0, 0]))
    assert [lc.solve(problem, slope=0).tol for problem in (line, absolute, plane)] == [1e-6, 1e-4, 1e-3]


class PointMasses(stats.rv_continuous):
    def _cdf(self, x):
        return 0.5 * (x >= -1) + 0.5 * (x >= 1)


class OnlyDensity(stats.rv_continuous):
    def _pdf(self, x):
        return np.exp(-x * x / 2) / np.sqrt(2 * np.pi)


class Spiked(stats.rv_continuous):
    """What reproduces a Laplacian at D = 1/2 under absolute error: a point mass, and the same density."""

    def _cdf(self, x):
        return 0.25 * (x >= 0) + 0.75 * stats.laplace.cdf(x)


def test_distributions_of_a_users_own():
    pair, normal = map(lc.Problem.continuous, (PointMasses(), OnlyDensity()()))
    bit = lc.Problem.continuous(PointMasses()(loc=0.123), metric="absolute")
    spiked = [lc.Problem.continuous(Spiked()(loc=loc), metric="absolute") for loc in (0, 0.321)]
    for tol in (0.1, None):
        holds(lc.solve(pair, distortion=0.3, tol=tol), two_points(0.3))
        holds(lc.solve(normal, distortion=0.25, tol=tol), np.log(2))
        holds(lc.solve(bit, distortion=0.2, tol=tol), np.log(2) - binary_entropy(0.1))
        one, other = (lc.solve(problem, distortion=0.3, tol=tol) for problem in spiked)
        assert max(one.lower, other.lower) <= min(one.upper, other.upper)


def test_far_apart_parts_cost_only_their_choice():
    for distance in (100, 1e7):
        mixture = stats.Mixture([stats.Normal(mu=0), stats.Normal(mu=distance)], weights=[0.3, 0.7])
        holds(lc.solve(lc.Problem.continuous(mixture), distortion=0.25), np.log(2) + binary_entropy(0.3))
    for far in (1e4, 1e12, 1e30):
        outlier = lc.Problem.continuous([-1, 1, far], weights=[1, 1, 2])
        holds(lc.solve(outlier, distortion=0.15), np.log(2) + two_points(0.3) / 2)
    holds(lc.solve(lc.Problem.continuous([-1, 1]), distortion=1e-12), two_points(1e-12))


@pytest.mark.parametrize("metric", ["squared", "absolute"])
@pytest.mark.parametrize(
    "source",
    [
        stats.beta(0.5, 0.5),
        stats.gamma(0.2, loc=3),
        stats.expon(),
        stats.t(4),
        stats.rv_histogram(([3, 0, 1, 7], [0, 0.3, 0.7, 1.9, 2]), density=False),
        stats.truncate(stats.Normal(), -1, 0.5),
        stats.poisson(3),
        stats.Binomial(n=5, p=0.3) if hasattr(stats, "Binomial") else stats.binom(5, 0.3),
        np.random.default_rng(0).standard_cauchy(300),
    ],
    ids=["poles", "pole", "jump", "tails", "histogram", "truncated", "poisson", "binomial", "samples"],
)
def test_loose_bounds_hold_the_tight_ones(source, metric):
    problem = lc.Problem.continuous(source, metric=metric)
    distortion = 0.2 * min(problem.max_distortion, 1)
    tight = lc.solve(problem, distortion=distortion, tol=2e-5)
    for tol in (0.3, 0.03, 3e-3):
        loose = lc.solve(problem, distortion=distortion, tol=tol)
        assert max(loose.lower, tight.lower) <= min(loose.upper, tight.upper)


@pytest.mark.parametrize(
    "source", [stats.beta(0.5, 2), stats.triang(0.3), stats.lognorm(0.5)], ids=lambda s: s.dist.name
)
def test_the_spread_by_definition(source):
    panels = lc.Problem.continuous(source).question.source
    kept = len(panels.masses)
    nodes = panels.runs(kept, 0, 0.07).nodes()
    spread = panels.spread(kept, [nodes])
    step = nodes[1] - nodes[0]
    for at in range(12):
        node = nodes[at]

        def over_hat(function, node=node):
            def term(x):
                return source.pdf(x) * (1 - abs(x - node) / step) * function(x)

            return sum(
                integrate.quad(term, *sorted((node, end)), points=[0.3], epsabs=1e-13)[0]
                for end in (node - step, node + step)
            )

        assert spread.masses[at] == pytest.approx(over_hat(lambda x: 1), abs=1e-8)
        assert spread.pulls[0][at] == pytest.approx(over_hat(lambda x, node=node: node - x), abs=1e-9)


def test_published_and_prototype_values():
    assert lc.solve(lc.Problem.continuous(stats.t(3)), distortion=0.5).rate == pytest.approx(0.70111, abs=5e-6)
    holds(lc.solve(lc.Problem.continuous(stats.uniform(-0.5, 1)), distortion=0.01), 0.9456808)


def test_tails_that_are_too_heavy_leave_true_bounds(monkeypatch, tmp_path):
    monkeypatch.setattr(layout, "MOST_CELLS", 1 << 17)
    cauchy = lc.Problem.continuous(stats.cauchy())
    assert cauchy.max_distortion == cauchy.variance == np.inf
    with pytest.raises(lc.ConvergenceError, match="tails are too heavy") as caught:
        lc.solve(cauchy, distortion=0.05)
    solution = caught.value.solution
    # A Cauchy is a mixture of Gaussians. All but 1e-5 of them are wider than this distortion.
    assert solution.status == "stalled"
    assert (
        solution.lower
        <= np.log(4 * np.pi) - np.log(2 * np.pi * np.e * 0.05) / 2
        <= solution.upper
        < solution.lower + 0.3
    )
    solution.save(tmp_path / "heavy.json")
    assert lc.load(tmp_path / "heavy.json").reason == solution.reason
    with pytest.raises(lc.InputError, match="no finite distortion has rate 0"):
        lc.solve(cauchy, slope=0)
    for target in ({"distortion": 1e-14}, {"rate": 16}):
        steep = lc.solve(lc.Problem.continuous(stats.norm()), **target, strict=False)
        assert steep.lower <= -np.log(steep.distortion) / 2 <= steep.upper and steep.status == "stalled"


def test_the_ends():
    gaussian = lc.Problem.continuous(stats.norm(5, 2))
    for target in ({"distortion": 4}, {"rate": 0}, {"slope": 0}, {"distortion": np.inf}):
        solution = lc.solve(gaussian, **target)
        assert (solution.lower, solution.upper, solution.distortion) == (0, 0, 4)
        assert solution.atoms().points.item() == pytest.approx(5)
    with pytest.raises(lc.InputError, match="infinite rate"):
        lc.solve(gaussian, distortion=0)
    samples = lc.Problem.continuous([0.5, 0.5, 0.7, 3.1])
    holds(lc.solve(samples, distortion=0), 1.5 * np.log(2))
    with pytest.raises(lc.InputError, match="above the most"):
        lc.solve(samples, rate=2)
    assert lc.sweep(lc.Problem.continuous([2.5, 2.5])).rate.tolist() == [0]


def test_absolute_error_on_samples_is_exact(rng):
    samples = rng.normal(size=200)
    own = lc.solve(lc.Problem.from_points(np.ones(200), samples, metric="absolute"), distortion=0.1, tol=1e-10)
    holds(lc.solve(lc.Problem.continuous(samples, metric="absolute"), distortion=0.1), own.lower)


@pytest.mark.parametrize(
    ("source", "metric", "message"),
    [
        (stats.norm(), "huber:delta=1", "not for Huber.*from_distribution"),
        ([1, 2], "hamming", "not for Hamming"),
        (np.eye(2), "absolute", "in several coordinates"),
        (np.eye(5), "squared", "5 coordinates.*estimate"),
        (stats.dirichlet([1, 2]), "squared", "no distribution function"),
        (stats.pareto(0.001), "squared", "may be infinite"),
        (stats.t, "squared", "Give its parameters"),
        (stats.norm(scale=-1), "squared", "invalid parameters"),
        ([1, np.nan], "squared", "NaN"),
    ],
)
def test_refusals(source, metric, message):
    with pytest.raises(lc.InputError, match=message):
        lc.Problem.continuous(source, metric=metric)


def test_what_needs_a_grid_says_so():
    problem = lc.Problem.continuous(stats.norm())
    for call in (
        lambda: lc.codebook(problem, levels=2),
        lambda: lc.perception(problem, distortion=0.5, limit=0),
        lambda: lc.solve(problem, distortion=0.5, limits=[("absolute", 1)]),
    ):
        with pytest.raises(lc.InputError, match="needs a plain problem.*from_distribution"):
            call()


def test_a_curve_a_comparison_and_an_allocation(tmp_path):
    problem = lc.Problem.continuous(stats.norm())
    with lc.Cluster(workers=2, dashboard=0) as cluster:
        curve = lc.sweep(problem, points=6, tol=1e-3, client=cluster, checkpoint=tmp_path, keep_solutions=True)
    between = np.geomspace(*curve.distortion[[0, -1]], 200)
    lower, upper = curve.bounds(between)
    assert curve.converged and (lower <= -np.log(between) / 2).all() and (-np.log(between) / 2 <= upper + 1e-12).all()
    assert all(len(each.marginal) == each.problem.shape[1] for each in curve.solutions)
    steps = []
    lc.sweep(lc.Problem.continuous(stats.norm()), points=6, tol=1e-3, checkpoint=tmp_path, callback=steps.append)
    assert steps == []
    with pytest.raises(lc.InputError, match="another problem"):
        lc.sweep(lc.Problem.continuous(stats.norm(0, 1.001)), points=6, tol=1e-3, checkpoint=tmp_path)
    assert lc.compare(problem, rate_bits=1.5, distortion=0.25).gap_bits == pytest.approx([0.5], abs=1e-5)
    parts = [problem, lc.Problem.continuous(stats.norm(scale=4))]
    holds(lc.allocate(parts, distortion=0.25, tol=1e-4), np.log(4))


@pytest.mark.parametrize(
    "source", [stats.gamma(2), [0.1, 0.5, 2], stats.multivariate_t([0, 1], [[2, 1], [1, 2]], df=9)]
)
def test_a_saved_solution_holds_its_source(source, tmp_path):
    solution = lc.solve(lc.Problem.continuous(source), distortion=0.6, tol=0.3)
    solution.save(tmp_path / "kept.json")
    for kept in (lc.load(tmp_path / "kept.json"), pickle.loads(pickle.dumps(solution))):
        assert kept.problem.fingerprint == lc.Problem.continuous(source).fingerprint
        assert lc.solve(kept.problem, distortion=0.6, tol=0.3).upper == pytest.approx(solution.upper, abs=1e-12)


def test_on_a_device(device):
    holds(lc.solve(lc.Problem.continuous(stats.norm()), distortion=0.25, tol=1e-3, device=device.name), np.log(2))


def test_the_command_and_its_note(cli, rng):
    on_grid = cli("solve t:df=3 --distortion 0.5 --unit nats --grid")
    assert on_grid.err.splitlines() == [
        "Note: The grid that was asked for moves the rate by about 0.0004 nats (an estimate)."
    ]
    own = cli("solve t:df=3 --distortion 0.5 --unit nats --continuous --tol 1e-5")
    assert own.err == "" and on_grid.column("rate_nats")[0] - own.column("rate_nats")[0] == pytest.approx(
        4.4e-4, rel=0.05
    )
    assert cli("curve t:df=3 --points 3 --grid").err.count("The grid") == 1
    for quiet in ("gaussian", "t:df=3 --tol 0.01", "t:df=3 --metric huber:delta=1", "t:df=3 --quiet"):
        assert "The grid" not in cli(f"solve {quiet} --distortion 0.2 --grid").err
    np.save("pair.npy", rng.permutation([-1.0, 1.0] * 500))
    assert cli("solve pair.npy --continuous --distortion 0.3 --unit nats").column("rate_nats") == pytest.approx(
        [two_points(0.3)], abs=1e-6
    )
    assert "picks its own grid" in cli("solve gaussian --continuous --cells 9 --rate 1", status=2).err
