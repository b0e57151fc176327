"""A noisy observation and side information: against closed forms, and against Clarabel."""

import itertools

import cvxpy
import numpy as np
import pytest
from convex_programs import information, least, near
from definitions import binary_entropy
from noisy_bit import crossover, wyner_ziv

import largecommot as lc

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
HAMMING = 1 - np.eye(2)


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
