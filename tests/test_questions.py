"""Several limits, a noisy observation and side information: against closed forms, and against Clarabel."""

import itertools
import pickle
from pathlib import Path

import cvxpy
import numpy as np
import pandas as pd
import pytest
from definitions import COIN, KINDS, binary_entropy, distortion_matrix, random_problem
from scipy import optimize, sparse, stats
from scipy.special import logsumexp, xlogy

import largecommot as lc
from largecommot.questions import limits as search
from largecommot.questions import means, pilot

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
HAMMING = 1 - np.eye(2)
FIRST = lc.metrics.Quadratic([[1, 0], [0, 0]])
SECOND = lc.metrics.Quadratic([[0, 0], [0, 1]])


def near(solution, rate, slack=1e-11):
    assert solution.converged and solution.lower - slack <= rate <= solution.upper + slack


def least(objective, constraints):
    return cvxpy.Problem(cvxpy.Minimize(objective), constraints).solve(solver="CLARABEL")


def information(weights, channel):
    """Return the mutual information, as an expression of the channel."""
    joint = cvxpy.multiply(weights[:, None], channel)
    return cvxpy.sum(cvxpy.rel_entr(joint, weights[:, None] @ cvxpy.sum(joint, axis=0, keepdims=True)))


def check_limits(solution, weights, matrices, limits):
    """Recompute the lower bound from the dual vector, and the upper one from the channel."""
    used = weights > 0
    p = weights[used]
    matrices = np.array(matrices)[:, used]
    allowed = (matrices < np.inf).all(axis=0)
    matrices = np.where(allowed, matrices, 0)
    limits = np.array([solution.distortion, *limits])
    slopes = np.append(solution.slope, solution.limit_slopes)
    log_phi = solution.log_phi[used]
    terms = np.where(allowed, (np.log(p) + log_phi)[:, None] - np.tensordot(slopes, matrices, 1), -np.inf)
    assert solution.lower == pytest.approx(
        p @ log_phi - slopes @ limits - logsumexp(terms, axis=0).max(), abs=solution.tol / 5
    )
    assert solution.lower <= p @ log_phi - slopes @ limits - logsumexp(terms, axis=0).max() + 1e-9
    channel = solution.channel().toarray()[used]
    achieved = (channel * matrices).sum(axis=2) @ p
    assert not channel[~allowed].any() and (achieved <= limits + 1e-10 * np.abs(matrices).max(axis=(1, 2))).all()
    np.testing.assert_allclose(solution.limit_distortions, achieved[1:], rtol=1e-6, atol=1e-12)
    assert p @ xlogy(channel, channel).sum(axis=1) - xlogy(p @ channel, p @ channel).sum() <= solution.upper + 1e-9


@pytest.fixture(params=["one path", "plain solves"])
def route(request, monkeypatch):
    if request.param == "plain solves":
        monkeypatch.setattr(search, "_FEW_PAIRS", 0)


@pytest.mark.parametrize("seed", range(25))
def test_limits_against_clarabel(seed, route):
    rng = np.random.default_rng(seed)
    shape = rng.integers(2, 9, 2)
    weights = rng.dirichlet(np.ones(shape[0]))
    matrices = rng.random((rng.integers(2, 4), *shape))
    some = np.exp(-rng.uniform(0, 12) * matrices.sum(axis=0))
    limits = (matrices * some / some.sum(axis=1, keepdims=True)).sum(axis=2) @ weights * rng.uniform(0.9, 1.05)
    channel = cvxpy.Variable(shape, nonneg=True)
    kept = [
        weights @ cvxpy.sum(cvxpy.multiply(channel, d), axis=1) <= most
        for d, most in zip(matrices, limits, strict=True)
    ]
    rate = least(information(weights, channel), [cvxpy.sum(channel, axis=1) == 1, *kept])
    problem = lc.Problem.from_matrix(weights, matrices[0])
    arguments = {"distortion": limits[0], "limits": list(zip(matrices[1:], limits[1:], strict=True))}
    if rate == np.inf:
        with pytest.raises(lc.InputError, match="No channel can meet|not achievable"):
            lc.solve(problem, **arguments)
    else:
        near(solution := lc.solve(problem, **arguments), rate, 1e-6)
        check_limits(solution, weights, matrices, limits[1:])


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("seed", range(5))
def test_limits_on_every_kind_of_problem(kind, seed, route):
    rng = np.random.default_rng(seed)
    problem, _, matrix = random_problem(rng, kind, size=20)
    other = rng.random(matrix.shape)
    if kind not in ("matrix", "sparse") and seed:
        metric = ["absolute", "hamming", lc.metrics.Power(3), "squared"][seed - 1]
        other = distortion_matrix(problem.source_points(), problem.reproduction_points(), metric)
    else:
        metric = other
    used = problem.weights > 0
    own, second = matrix[used], other[used]
    excess = own - own.min(axis=1, keepdims=True)
    some = np.exp(-4 * excess / (excess[excess < np.inf].max() or 1) - 6 * second / (second.max() or 1))
    joint = problem.weights[used, None] * some / some.sum(axis=1, keepdims=True)
    distortion, limit = ((joint * np.where(joint > 0, each, 0)).sum() for each in (own, second))
    solution = lc.solve(problem, distortion=distortion, limits=[(metric, limit)])
    check_limits(solution, problem.weights, [matrix, other], [limit])


@pytest.mark.parametrize(
    ("own", "other", "distortion", "limit"),
    [
        ("squared", "absolute", 0.1, 0.235),
        ("absolute", lc.metrics.Huber(0.3), 0.25, 0.035),
        ("squared", lc.metrics.Cosine(2), 0.2, 0.3),
        ("squared", lc.metrics.Difference(lambda e: np.maximum(e, 0).sum(axis=-1)), 0.1, 0.08),
        ("squared", lambda x, y: np.abs(x - y.T) * (x > 0), 0.1, 0.08),
    ],
)
@pytest.mark.parametrize("convolved", [False, True])
def test_limits_on_a_long_line(own, other, distortion, limit, convolved, monkeypatch):
    monkeypatch.setattr(means, "_FEW_PAIRS", 0 if convolved else np.inf)
    problem = lc.Problem.from_distribution(stats.norm(), cells=700, metric=own)
    x = problem.source_points()
    solution = lc.solve(problem, distortion=distortion, limits=[(other, limit)])
    assert solution.limit_slopes[0] > 0
    second = other(x, x) if callable(other) else distortion_matrix(x, x, other)
    check_limits(solution, problem.weights, [distortion_matrix(x, x, own), second], [limit])


def xiao_and_luo(correlation, first, second):
    """R(D1, D2) of two unit Gaussians with a limit on each (Xiao and Luo, 2005)."""
    first, second = sorted((first, second))
    if correlation**2 >= (1 - second) / (1 - first):
        return -np.log(first) / 2
    shared = max(correlation - np.sqrt((1 - first) * (1 - second)), 0)
    return np.log((1 - correlation**2) / (first * second - shared**2)) / 2


@pytest.mark.parametrize("limits", [(0.1, 0.2), (0.3, 0.5), (0.2, 0.9)])
def test_a_limit_on_each_coordinate(limits, device, monkeypatch):
    monkeypatch.setitem(pilot._CELLS, 2, 1000)
    source = stats.multivariate_normal([0, 0], [[1, 0.7], [0.7, 1]])
    axis = np.linspace(-5.5, 5.5, 96)
    problem = lc.Problem.from_grid(source.pdf(np.dstack(np.meshgrid(axis, axis))), [axis, axis], metric=FIRST)
    solution = lc.solve(problem, distortion=limits[0], limits=[(SECOND, limits[1])], tol=1e-3, device=device.name)
    near(solution, xiao_and_luo(0.7, *limits), 1e-5)
    assert solution.limit_distortions[0] <= limits[1]


def bits_in_turn():
    """Two fair bits, with the errors in each."""
    first, second = np.kron(HAMMING, np.ones((2, 2))), np.kron(np.ones((2, 2)), HAMMING)
    return lc.Problem.from_matrix(np.ones(4), first), second


def test_targets_and_sweeps_hold_the_limits(route, tmp_path):
    problem, second = bits_in_turn()
    limits = [(second, 0.2)]

    def exact(distortion):
        return 2 * np.log(2) - binary_entropy(np.minimum(distortion, 0.5)) - binary_entropy(0.2)

    for target in (
        {"distortion": 0},
        {"distortion": 0.7},
        {"rate": 0.5},
        {"slope": 2},
        {"slope": 0},
        {"slope": np.inf},
    ):
        solution = lc.solve(problem, **target, limits=limits)
        near(solution, exact(solution.distortion), 1e-9)
        assert solution.limit_slopes == pytest.approx([np.log(4)], abs=0.01)
        assert solution.rate == pytest.approx(target.get("rate", solution.rate), abs=1e-6)
    near(lc.solve(problem, distortion=0.2, limits=[(second, 0), (second, np.inf)]), exact(0), 1e-9)
    curve = lc.sweep(problem, points=7, limits=limits, checkpoint=tmp_path)
    between = np.linspace(0, curve.distortion[-1], 50)
    lower, upper = curve.bounds(between)
    assert curve.converged and (lower - 1e-9 <= exact(between)).all() and (exact(between) <= upper + 1e-9).all()
    with pytest.raises(lc.InputError, match="another problem"):
        lc.sweep(problem, points=7, limits=[(second, 0.3)], checkpoint=tmp_path)
    with pytest.raises(lc.InputError, match="below the least"):
        lc.solve(problem, rate=0.1, limits=limits)


def test_conflicts_are_named(route):
    # The second limit wants errors, and the first hardly matters.
    limits = [(np.ones((2, 2)), 5), (np.eye(2), 0.6)]
    with pytest.raises(lc.InputError, match=r"meet the distortion at 0.1 and limit 2 \(.*\) at 0.6 together"):
        lc.solve(COIN, distortion=0.1, limits=limits)
    with pytest.raises(lc.InputError, match="meet limit 1 .* the least is 1.0"):
        lc.solve(COIN, distortion=0.1, limits=[(np.ones((2, 2)), 0.5)])
    with pytest.raises(lc.InputError, match="limit 1 .* and limit 2 .* together"):
        lc.solve(COIN, slope=1, limits=[(HAMMING, 0.1), (np.eye(2), 0.6)])
    skewed = lc.sweep(
        lc.Problem.from_matrix([1, 1], [[0, 1, 0.2], [1, 0, 0.2]]), points=4, limits=[([[1, 1, 0], [1, 1, 0]], 0.5)]
    )
    assert skewed.converged and skewed.distortion[0] == pytest.approx(0.1, abs=1e-3)


@pytest.mark.parametrize(
    ("limits", "message"),
    [
        (("absolute", 1), "list of pairs"),
        ([("absolute", 1)], "no coordinates"),
        ([(np.eye(3), 1)], r"shape \(3, 3\)"),
        ([(HAMMING, np.nan)], "must be a number"),
        ([(sparse.csr_array(HAMMING), 1)], "lacks pairs"),
    ],
)
def test_bad_limits(limits, message):
    with pytest.raises(lc.InputError, match=message):
        lc.solve(COIN, distortion=0.1, limits=limits)


def test_a_limit_that_runs_out_of_iterations_has_true_bounds(route):
    problem, second = bits_in_turn()
    solution = lc.solve(problem, distortion=0.1, limits=[(second, 0.2)], max_iter=1, tol=1e-12, strict=False)
    assert solution.lower - 1e-11 <= 2 * np.log(2) - binary_entropy(0.1) - binary_entropy(0.2) <= solution.upper + 1e-11


def crossover(q):
    return np.array([[1 - q, q], [q, 1 - q]]) / 2


def wyner_ziv(q, distortion):
    """The lower convex envelope of h(q * D) - h(D) and the point (q, 0)."""

    def shared(at):
        return (binary_entropy(q * (1 - at) + at * (1 - q)) - binary_entropy(at)) * (q - distortion) / (q - at)

    found = optimize.minimize_scalar(shared, bounds=(0, distortion), method="bounded", options={"xatol": 1e-12})
    return min(found.fun, shared(distortion)) if distortion < q else 0.0


@pytest.mark.parametrize("q", [0.05, 0.25, 0.4])
@pytest.mark.parametrize("share", [0, 0.1, 0.6, 0.99, 1])
def test_a_bit_seen_through_a_crossover(q, share):
    both, decoder = (
        lc.Problem.with_side_information(crossover(q), HAMMING, known_to=who) for who in ("both", "decoder")
    )
    near(lc.solve(both, distortion=share * q), binary_entropy(q) - binary_entropy(share * q))
    near(lc.solve(decoder, distortion=share * q, tol=1e-9), wyner_ziv(q, share * q))
    noisy = lc.Problem.from_observation(crossover(q), HAMMING)
    near(lc.solve(noisy, distortion=q + share * (0.5 - q)), np.log(2) - binary_entropy(share / 2))


@pytest.mark.parametrize("known_to", ["both", "decoder"])
def test_side_information_at_rates_and_slopes(known_to):
    problem = lc.Problem.with_side_information(crossover(0.25), HAMMING, known_to=known_to)
    curve = lc.sweep(problem, points=5)
    assert curve.converged and curve.distortion[[0, -1]].tolist() == [0, 0.25] and curve.rate[-1] == 0
    for target in ({"rate": 0.05}, {"rate": 0.4}, {"rate": 0}, {"slope": 3}, {"slope": 0.3}, {"slope": np.inf}):
        solution = lc.solve(problem, **target)
        at = min(solution.distortion, 0.25)
        near(
            solution, wyner_ziv(0.25, at) if known_to == "decoder" else binary_entropy(0.25) - binary_entropy(at), 1e-9
        )
        assert solution.rate == pytest.approx(target.get("rate", solution.rate), abs=1e-6)
    with pytest.raises(lc.InputError, match="above the most.* 0.562335"):
        lc.solve(problem, rate=0.6)


@pytest.mark.parametrize("seed", range(12))
def test_a_second_variable_against_clarabel(seed):
    rng = np.random.default_rng(seed)
    letters, sides, outputs = rng.integers(2, 5, 3)
    joint = rng.dirichlet(np.full(letters * sides, 0.7)).reshape(letters, sides)
    matrix = rng.random((letters, outputs))
    by_side = joint.sum(axis=0)

    def solved(problem):
        return lc.solve(
            problem,
            distortion=np.interp(rng.uniform(0.1, 0.9), [0, 1], [problem.min_distortion, problem.max_distortion])
            + 1e-4,
        )

    noisy = solved(lc.Problem.from_observation(joint, matrix))
    w = cvxpy.Variable((sides, outputs), nonneg=True)
    kept = cvxpy.sum(cvxpy.multiply(joint @ w, matrix)) <= noisy.distortion
    near(noisy, least(information(by_side, w), [cvxpy.sum(w, axis=1) == 1, kept]), 2e-6)

    both = solved(lc.Problem.with_side_information(joint, matrix, known_to="both"))
    ws = [cvxpy.Variable((letters, outputs), nonneg=True) for _ in range(sides)]
    rate = sum(by_side[s] * information(joint[:, s] / by_side[s], w) for s, w in enumerate(ws))
    kept = sum(cvxpy.sum(cvxpy.multiply(joint[:, [s]] * matrix, w)) for s, w in enumerate(ws)) <= both.distortion
    near(both, least(rate, [kept, *(cvxpy.sum(w, axis=1) == 1 for w in ws)]), 2e-6)

    decoder = solved(lc.Problem.with_side_information(joint, matrix, known_to="decoder"))
    costs = np.transpose(
        [(joint * matrix[:, each]).sum(axis=1) for each in itertools.product(range(outputs), repeat=sides)]
    )
    w = cvxpy.Variable(costs.shape, nonneg=True)
    rate = sum(by_side[s] * information(joint[:, s] / by_side[s], w) for s in range(sides))
    near(
        decoder,
        least(rate, [cvxpy.sum(w, axis=1) == 1, cvxpy.sum(cvxpy.multiply(costs, w)) <= decoder.distortion]),
        2e-6,
    )
    w.value = decoder.channel().toarray()
    assert (
        rate.value == pytest.approx(decoder.upper, abs=1e-9) and (costs * w.value).sum() <= decoder.distortion + 1e-12
    )


@pytest.mark.parametrize("known_to", ["both", "decoder"])
def test_useless_side_information_empty_rows_and_forbidden_pairs(known_to):
    matrix = np.array([[0, np.inf, 1], [np.inf, 0, 1], [5, 5, np.inf]]) + 100
    joint = np.outer([0.6, 0.4, 0], [0.3, 0, 0.7])
    problem = lc.Problem.with_side_information(joint, matrix, known_to=known_to)
    plain = lc.solve(lc.Problem.from_matrix([0.6, 0.4, 0], matrix), distortion=100.4, tol=1e-11)
    near(lc.solve(problem, distortion=100.4), plain.lower, 1e-10)


def test_limits_on_size_and_bad_tables():
    with pytest.raises(lc.TooLargeError, match=r"all 256\^256 maps.*known_to='both'"):
        lc.Problem.with_side_information(np.ones((256, 256)), 1 - np.eye(256), known_to="decoder")
    for joint, known_to, message in (
        (np.ones((3, 2)), "both", "3 rows and distortion has 2"),
        (-np.ones((2, 2)), "both", "negative"),
        (np.ones(2), "both", "Give a table"),
        (np.ones((2, 2)), "encoder", "known_to is"),
    ):
        with pytest.raises(lc.InputError, match=message):
            lc.Problem.with_side_information(joint, HAMMING, known_to=known_to)


def test_labels_are_matched():
    joint = pd.DataFrame([[8, 1], [2, 9]], ["ill", "well"], ["positive", "negative"])
    costs = pd.DataFrame([[1, 0], [0, 5]], ["well", "ill"], ["treat", "wait"])
    frame = lc.solve(lc.Problem.from_observation(joint, costs), slope=np.inf).channel_frame()
    assert frame.loc["positive", "treat"] == frame.loc["negative", "wait"] == 1
    assert lc.Problem.from_observation(joint, costs).min_distortion == pytest.approx((2 + 5) / 20)


def test_solutions_come_back_from_files_and_pickles(tmp_path):
    line = lc.Problem.from_points([1, 2, 3, 1], [0, 1, 2, 4])
    solutions = [
        lc.solve(line, distortion=0.8, limits=[(other, 0.3)])
        for other in ("absolute", 1 - np.eye(4), lambda x, y: abs(x - y.T))
    ]
    for known_to in ("both", "decoder"):
        solutions.append(
            lc.solve(lc.Problem.with_side_information(crossover(0.25), HAMMING, known_to=known_to), distortion=0.1)
        )
    for number, solution in enumerate(solutions):
        solution.save(tmp_path / "kept.json")
        for kept in (lc.load(tmp_path / "kept.json"), *([] if number == 2 else [pickle.loads(pickle.dumps(solution))])):
            assert kept.to_csv() == solution.to_csv() and kept.problem.fingerprint == solution.problem.fingerprint
            assert abs(kept.channel() - solution.channel()).max() < 1e-15
            assert number == 2 or lc.solve(kept.problem, distortion=kept.distortion).upper == pytest.approx(kept.upper)


def test_from_the_command_line(cli):
    Path("joint.csv").write_text(",near,far\nb,30,10\na,10,30\n")
    Path("costs.csv").write_text(",a,b\na,0,1\nb,1,0\n")
    for flags, rate in (
        ("--side-information decoder --distortion 0.1", wyner_ziv(0.25, 0.1)),
        ("--side-information both --matrix costs.csv --distortion 0.1", binary_entropy(0.25) - binary_entropy(0.1)),
        ("--observation --distortion 0.3", np.log(2) - binary_entropy(0.1)),
    ):
        assert cli(f"solve joint.csv {flags} --unit nats").column("rate_nats") == pytest.approx([rate], abs=1e-6)
    problem, second = bits_in_turn()
    for name, array in {"p": np.ones(4), "first": problem.geometry.distortion, "second": second}.items():
        np.save(name, array)
    done = cli(
        "solve p.npy --matrix first.npy --distortion 0.1 --limit second.npy 0.2 --limit=first.npy 0.4 --unit nats"
    )
    assert done.column("rate_nats") == pytest.approx(
        [2 * np.log(2) - binary_entropy(0.1) - binary_entropy(0.2)], abs=1e-6
    )
    assert done.column("limit_1_distortion") == pytest.approx([0.2], abs=1e-5) and "more than once" not in done.err
    held = cli("curve laplace --cells 300 --distortions 0.5,1.5 --limit absolute 0.25 --unit nats")
    assert held.column("rate_nats") == pytest.approx([np.log(4)] * 2, abs=0.05)
    assert "then a number" in cli("solve gaussian --limit absolute --rate 1", status=2).err
    assert "No channel can meet limit 1" in cli("solve gaussian --rate 1 --limit absolute -1", status=2).err
