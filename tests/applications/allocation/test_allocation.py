import math
import pickle

import numpy as np
import pytest
from scipy import optimize, stats

import largecommot as lc
from largecommot.applications.allocation import allocate as allocation
from largecommot.cluster.connections import local_client

VARIANCES, SIZES, IMPORTANCE = np.array([4, 1, 0.25, 0.01]), np.array([1, 3, 2, 5]), np.array([0.5, 1, 6, 1])
SHARES = SIZES / SIZES.sum()


def gaussians():
    return [
        lc.Problem.from_distribution(stats.norm(scale=v**0.5), bounds=(-8 * v**0.5, 8 * v**0.5), cells=4001)
        for v in VARIANCES
    ]


def water_filling(level):
    distortions = np.minimum(level / IMPORTANCE, VARIANCES)
    return 0.5 * np.log(VARIANCES / distortions), distortions


@pytest.mark.parametrize("kind", ["rate", "distortion"])
@pytest.mark.parametrize("level", [1.7, 0.3, 0.02])
def test_weighted_reverse_water_filling(kind, level):
    rates, distortions = water_filling(level)
    joint = {"rate": SHARES @ rates, "distortion": SHARES @ (IMPORTANCE * distortions)}
    found = lc.allocate(gaussians(), **{kind: joint[kind]}, sizes=SIZES, importance=IMPORTANCE)
    assert found.converged and found.gap <= 1e-6
    assert getattr(found, kind) == pytest.approx(joint[kind], rel=1e-12)
    assert (found.rate, found.distortion) == pytest.approx((joint["rate"], joint["distortion"]), rel=1e-4, abs=1e-5)
    np.testing.assert_allclose(found.rates, rates, atol=2e-3)
    np.testing.assert_allclose(found.distortions, distortions, rtol=4e-3)
    assert found.slope == pytest.approx(0.5 / level, rel=5e-3)


def as_one_problem(problems, shares, importance):
    """Both ends know the part, so the joint rate is that of a block matrix less the entropy of the part."""
    from scipy import sparse

    blocks = [weight * matrix + 1 for (_, matrix), weight in zip(problems, importance, strict=True)]
    weights = np.concatenate([share * own for (own, _), share in zip(problems, shares, strict=True)])
    return lc.Problem.from_sparse(weights, sparse.block_diag(blocks))


@pytest.mark.parametrize("max_iter", [None, 1, 3])
@pytest.mark.parametrize("seed", range(10))
def test_joint_bounds_hold_also_when_cut_short(seed, max_iter):
    rng = np.random.default_rng(seed)
    parts = [(rng.dirichlet(np.ones(m)), rng.random((m, n))) for m, n in rng.integers(1, 7, (3, 2))]
    parts.append((np.array([0.4, 0.2, 0.4]), np.array([[0, 1], [0.5, 0.5], [1, 0]])))
    shares, importance = rng.dirichlet(np.ones(4)), rng.choice([0, 0.3, 1, 5], 4) + np.array([0, 0, 0, 1])
    problems = [lc.Problem.from_matrix(*part) for part in parts]
    ends = np.array([(each.min_distortion, each.max_distortion) for each in problems]).T @ (shares * importance)
    for fraction in (0, rng.random(), 1):
        target = ends[0] + fraction * (ends[1] - ends[0])
        found = lc.allocate(
            problems, distortion=target, sizes=shares, importance=importance, max_iter=max_iter, strict=False
        )
        assert found.converged == (found.gap <= 1e-6) and (found.converged or max_iter)
        assert found.distortion == pytest.approx(target) == shares @ (importance * found.distortions)
        truth = lc.solve(as_one_problem(parts, shares, importance), distortion=found.distortion + 1 + 1e-14, tol=1e-8)
        assert found.lower - 1e-8 <= truth.upper - stats.entropy(shares) <= found.upper + 2e-8


def test_a_part_that_hardly_counts_is_sent_as_its_mean():
    found = lc.allocate(gaussians()[:2], rate=1, importance=[1, 1e-9])
    assert found.rates[1] == 0 and found.distortions[1] == pytest.approx(1, abs=1e-5)


def test_a_straight_part_of_the_curve_is_reached():
    # With an erasure that is cheap enough, the curve is a line from the Hamming curve to rate 0.
    erasure = lc.Problem.from_matrix([1, 1], [[0, 1, 0.2], [1, 0, 0.2]])
    found = lc.allocate([erasure, erasure], rate=0.2)
    assert found.converged
    assert found.distortion == pytest.approx(lc.solve(erasure, rate=0.2).distortion, abs=1e-6)


def test_mappings_keep_the_callers_order_and_results_pickle():
    coins = {
        "fair": lc.Problem.from_matrix([1, 1], 1 - np.eye(2)),
        "bent": lc.Problem.from_matrix([1, 9], 1 - np.eye(2)),
    }
    found = pickle.loads(pickle.dumps(lc.allocate(coins, rate=0.1, sizes={"bent": 1, "fair": 3})))
    error = optimize.brentq(lambda d: 0.75 * (math.log(2) - stats.entropy([d, 1 - d])) - 0.1, 0.1, 0.5)
    assert found.names == ("fair", "bent")
    np.testing.assert_allclose(found.distortions, [error, 0.1], atol=1e-5)


def test_a_checkpoint_resumes_and_workers_agree(tmp_path, monkeypatch):
    with local_client([{}], "0") as client:
        first = lc.allocate(gaussians(), rate=1, client=client, checkpoint=tmp_path)
    monkeypatch.setattr(allocation.Starts, "solve", None)
    again = lc.allocate(gaussians(), rate=1, checkpoint=tmp_path)
    np.testing.assert_array_equal(again.rates, first.rates)
    with pytest.raises(lc.InputError, match="another problem"):
        lc.allocate(gaussians()[::-1], rate=1, checkpoint=tmp_path)


COIN = lc.Problem.from_matrix([1, 1], 2 - np.eye(2))


@pytest.mark.parametrize(
    ("problems", "arguments", "message"),
    [
        ([COIN], {}, "exactly one"),
        ([], {"rate": 1}, "empty"),
        (COIN, {"rate": 1}, "sequence or a mapping"),
        ([COIN, 3], {"rate": 1}, r"problems\[1\]"),
        ([COIN], {"rate": 0.7}, "more than the parts can use: 0.693"),
        ([COIN], {"distortion": 0.9}, "the least for these problems is 1.0"),
        ([COIN], {"rate": 0.1, "sizes": [1, 2]}, "sizes has shape"),
        ([COIN], {"rate": 0.1, "sizes": [0]}, "All sizes are 0"),
        ([COIN], {"rate": 0.1, "importance": [-1]}, "negative"),
        ({"a": COIN}, {"rate": 0.1, "importance": {"b": 1}}, "no entry for the label 'a'"),
    ],
)
def test_bad_input_names_its_cause(problems, arguments, message):
    with pytest.raises(lc.InputError, match=message):
        lc.allocate(problems, **arguments)


def test_a_missed_tolerance_raises_with_true_bounds():
    with pytest.raises(lc.ConvergenceError) as caught:
        lc.allocate(gaussians()[:2], rate=1, max_iter=1, method="blahut-arimoto")
    found = caught.value.solution
    assert found.lower <= 0.25 * math.log(4 / found.distortion**2) <= found.upper


def random_parts(seed):
    rng = np.random.default_rng(seed)
    parts = [(rng.dirichlet(np.ones(m)), rng.random((m, n))) for m, n in rng.integers(2, 6, (3, 2))]
    parts.append((np.array([0.5, 0.5]), np.array([[0, 1, 0.2], [1, 0, 0.2]])))
    shares, importance = rng.dirichlet(np.ones(4)), rng.choice([0, 0.3, 5], 4) + np.array([0, 0, 0, 1])
    joint = lc.Problem.from_parts(
        [lc.Problem.from_matrix(*part) for part in parts], sizes=shares, importance=importance
    )
    return joint, as_one_problem(parts, shares, importance), shares


@pytest.mark.parametrize("seed", range(6))
def test_the_curve_of_parts_holds_the_joint_problems(seed):
    joint, whole, shares = random_parts(seed)
    curve = lc.sweep(joint, points=6)
    assert curve.converged
    for distortion in np.linspace(*curve.distortion[[0, -1]], 14)[1:]:
        truth = lc.solve(whole, distortion=distortion + 1, tol=1e-8).rate - stats.entropy(shares)
        lower, upper = curve.bounds(distortion)
        assert lower - 2e-8 <= truth <= upper + 2e-8


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("target", [{"rate": 0.05}, {"slope": 3}, {"slope": math.inf}])
def test_the_vectors_of_parts_prove_their_bounds(seed, target, tmp_path):
    joint, _, shares = random_parts(seed)
    if target.get("rate", 0) > lc.solve(joint, slope=math.inf).rate:
        target = {"rate": 0}
    lc.solve(joint, **target).save(tmp_path / "point.json")
    found = lc.load(tmp_path / "point.json")
    assert found.problem.fingerprint == joint.fingerprint and shares @ found.part_rates == pytest.approx(found.rate)
    pairs = joint.weights[:, None] * found.channel().toarray()
    matrix = joint.geometry.block(slice(None))
    information = stats.entropy(pairs.sum(axis=0)) + stats.entropy(joint.weights) - stats.entropy(pairs.ravel())
    assert information - stats.entropy(shares) <= found.upper + 1e-9
    assert pairs[pairs > 0] @ matrix[pairs > 0] <= found.distortion + 1e-9
    if 0 < found.slope < math.inf:
        masses = np.repeat(shares, [part.shape[1] for part in joint.question.problems])
        assert ((joint.weights * np.exp(found.log_phi)) @ np.exp(-found.slope * matrix) <= masses * (1 + 1e-9)).all()
        assert found.lower <= joint.weights @ found.log_phi - found.slope * found.distortion + 1e-12


def test_parts_solve_as_allocate_does_and_compare():
    joint = lc.Problem.from_parts(gaussians(), sizes=SIZES, importance=IMPORTANCE)
    shared = lc.allocate(gaussians(), rate=1, sizes=SIZES, importance=IMPORTANCE)
    np.testing.assert_array_equal(lc.solve(joint, rate=1).part_distortions, shared.distortions)
    assert lc.compare(joint, rate_bits=2, distortion=shared.distortion).gap_bits == pytest.approx(
        2 - shared.rate_bits, abs=1e-5
    )
    assert lc.solve(joint, distortion=100).table()["distortion"] == [100]


def test_parts_may_ask_questions_of_their_own():
    parts = [lc.Problem.continuous(stats.norm(scale=scale)) for scale in (2, 1)]
    found = lc.solve(lc.Problem.from_parts(parts), distortion=0.5, tol=1e-4)
    assert found.lower <= 0.25 * math.log(16) <= found.upper
    with pytest.raises(lc.InputError, match="no plain problems"):
        found.channel()
