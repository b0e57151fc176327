"""Several limits at once: against closed forms, and against Clarabel."""

import pickle
from pathlib import Path

import cvxpy
import numpy as np
import pandas as pd
import pytest
from convex_programs import information, least, near
from definitions import COIN, KINDS, binary_entropy, distortion_matrix, random_problem
from noisy_bit import crossover, wyner_ziv
from scipy import sparse, stats
from scipy.special import logsumexp, xlogy

import largecommot as lc
from largecommot.applications.constraints import constraint_values as means
from largecommot.applications.constraints import pilot
from largecommot.applications.constraints import solve as search

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
HAMMING = 1 - np.eye(2)
FIRST = lc.metrics.Quadratic([[1, 0], [0, 0]])
SECOND = lc.metrics.Quadratic([[0, 0], [0, 1]])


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
