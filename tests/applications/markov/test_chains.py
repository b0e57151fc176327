import itertools
import math
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats

import largecommot as lc
from largecommot.applications.markov import solve as chains
from largecommot.applications.markov.markov_outputs import MarkovOutputs


def h(p):
    return stats.entropy([p, 1 - p])


def flipping(p):
    return np.array([[1 - p, p], [p, 1 - p]])


@pytest.fixture
def short_blocks(monkeypatch):
    monkeypatch.setattr(chains, "_MOST_WORDS_ON_A_GRID", 256)
    monkeypatch.setattr(chains, "_MOST_WORDS_IN_A_MATRIX", 64)


@pytest.mark.parametrize("flip", [0.05, 0.25, 0.8])
@pytest.mark.parametrize("share", [0, 0.5, 0.95])
def test_both_bounds_meet_grays_closed_form(flip, share):
    rarer = min(flip, 1 - flip)
    distortion = share * (1 - math.sqrt(1 - (rarer / (1 - rarer)) ** 2)) / 2
    found = lc.solve(lc.Problem.from_markov(flipping(flip)), distortion=distortion)
    assert found.converged and found.lower - 1e-12 <= h(flip) - h(distortion) <= found.upper + 1e-12


@pytest.mark.parametrize("target", [{"rate": h(0.25) - h(0.01)}, {"slope": math.log(99)}])
def test_rates_and_slopes_find_the_same_point(target):
    found = lc.solve(lc.Problem.from_markov(flipping(0.25), 5 + 1 - np.eye(2)), **target)
    assert found.converged and found.distortion == pytest.approx(5.01, abs=1e-5)


def test_independent_letters_have_the_memoryless_curve(rng):
    weights, matrix = rng.dirichlet(np.ones(3)), rng.random((3, 4))
    plain = lc.solve(lc.Problem.from_matrix(weights, matrix), slope=8)
    found = lc.solve(lc.Problem.from_markov([weights] * 3, matrix), distortion=plain.distortion)
    assert found.converged and found.rate == pytest.approx(plain.rate, abs=2e-6)


def test_bounds_that_cannot_meet_are_no_error(short_blocks, tmp_path):
    problem = lc.Problem.from_markov(flipping(0.1))
    lc.sweep(problem, distortions=[0.05, 0.15], checkpoint=tmp_path).save(tmp_path / "curve.json")
    curve = lc.load(tmp_path / "curve.json")
    assert list(curve.status) == ["best_found"] * 2 and not curve.failures() and "best_found" in curve.remarks()[0]
    assert lc.sweep(problem, distortions=[0.05, 0.15], checkpoint=tmp_path).points == curve.points
    found = lc.solve(problem, distortion=0.15)
    # Gray's form is still a lower bound there, and here a negative one.
    assert h(0.1) - h(0.15) < 0 < found.lower < found.upper < 0.5 * (math.log(2) - h(0.15))
    with pytest.raises(lc.InputError, match="no channel"):
        found.channel()


@pytest.mark.parametrize("seed", range(4))
def test_every_lower_bound_is_under_every_upper_bound(seed, short_blocks):
    """A long block, solved as a plain problem, and the bounds at other distortions, must all agree."""
    rng = np.random.default_rng(seed)
    transitions, matrix = rng.dirichlet([1, 1], 2), rng.random((2, 3)) + 1 - np.eye(2, 3)
    problem = lc.Problem.from_markov(transitions, matrix)
    curve = lc.sweep(problem, points=6)
    assert (curve.band.supported_at(curve.distortion) <= curve.upper + 1e-10).all()
    words = np.array(list(itertools.product(range(2), repeat=6)))
    outputs = np.array(list(itertools.product(range(3), repeat=6)))
    weights = problem.weights[words[:, 0]] * transitions[words[:, :-1], words[:, 1:]].prod(axis=1)
    block = lc.Problem.from_matrix(weights, matrix[words[:, None], outputs].mean(axis=2))
    found = lc.solve(block, distortion=curve.distortion[2])
    memory = stats.entropy(problem.weights) - problem.entropy
    assert curve.lower[2] <= found.upper / 6 and (found.lower - memory) / 6 <= curve.upper[2]


def test_the_cost_of_markov_outputs_is_that_of_a_long_path(rng):
    transitions, moves, slope = flipping(0.2), flipping(0.1), 2.0
    outputs = MarkovOutputs(np.array([0.5, 0.5]), transitions, 1 - np.eye(2), moves / 2)
    belief, total, count = np.array([0.5, 0.5]), 0.0, 60_000
    for letter in np.cumsum(rng.random(count) < 0.2) % 2:
        belief = (belief @ moves) * np.exp(-slope * (np.arange(2) != letter))
        total -= math.log(belief.sum())
        belief /= belief.sum()
    low, high = outputs.cost(slope)
    assert 0 <= high - low < 1e-6 and total / count == pytest.approx(high, abs=0.005)


def test_periodic_chains(short_blocks):
    assert lc.solve(lc.Problem.from_markov(np.roll(np.eye(3), 1, 1)), distortion=0.1).upper == 0
    # Every other letter is a fair bit, and the rest are known.
    found = lc.solve(lc.Problem.from_markov([[0, 0.5, 0.5], [1, 0, 0], [1, 0, 0]]), distortion=0.05)
    assert found.lower <= (math.log(2) - h(0.1)) / 2 <= found.upper


def test_reducible_chains(short_blocks):
    passing = lc.Problem.from_markov([[0.5, 0.25, 0.25], [0, 0.75, 0.25], [0, 0.25, 0.75]])
    assert lc.solve(passing, distortion=0.01).rate == pytest.approx(h(0.25) - h(0.01), abs=1e-6)
    two = linalg.block_diag(flipping(0.25), flipping(0.4))
    with pytest.raises(lc.InputError, match="reducible.*stationary="):
        lc.Problem.from_markov(two)
    found = lc.solve(lc.Problem.from_markov(two, stationary=[1, 1, 3, 3]), distortion=0.01)
    assert found.lower <= 0.25 * h(0.25) + 0.75 * h(0.4) - h(0.01) <= found.upper


def test_rare_moves_keep_their_digits_and_labels_are_matched():
    assert lc.Problem.from_markov([[1, 1e-18], [3e-18, 1]]).weights == pytest.approx([0.75, 0.25])
    table = pd.DataFrame([[1, 9], [7, 3]], index=["dry", "wet"], columns=["wet", "dry"])
    assert lc.Problem.from_markov(table).weights == pytest.approx([0.75, 0.25])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"transitions": [[0.5, 0.5]]}, "square"),
        ({"transitions": [[0.9, 0.5], [0.1, 0.5]]}, "transpose"),
        ({"transitions": [[1, 0], [0, 0]]}, "all zero"),
        ({"transitions": [[1.5, -0.5], [0, 1]]}, "negative"),
        ({"transitions": flipping(0.1), "distortion": np.ones((3, 2))}, "3 rows"),
        ({"transitions": flipping(0.1), "stationary": [1, 2]}, "changes"),
    ],
)
def test_bad_chains_name_their_cause(arguments, message):
    with pytest.raises(lc.InputError, match=message):
        lc.Problem.from_markov(**arguments)


def test_the_command(cli):
    np.savetxt("chain.csv", flipping(0.25), delimiter=",")
    found = cli("solve chain.csv --markov --distortion 0.01 --unit nats --out point.json --plot point.png")
    assert found.column("rate_nats") == pytest.approx([h(0.25) - h(0.01)], abs=1e-6)
    assert lc.solve(lc.load("point.json").problem, distortion=0).rate == pytest.approx(h(0.25))


def test_a_chain_among_parts_keeps_its_bounds_true(short_blocks):
    """At flat slopes a chain's own lower bound is far off, and its line must still lie under the joint curve."""
    chain = lc.Problem.from_markov(flipping(0.1))
    curve = lc.sweep(lc.Problem.from_parts([chain, chain]), slopes=[0.1, 0.5, 2])
    alone = lc.sweep(chain, distortions=[0.05, 0.15, 0.3])
    assert (curve.band.supported_at(alone.distortion) <= alone.upper).all()
    assert ((curve.status == "converged") == (curve.upper - curve.lower <= 1e-6)).all()


def test_a_files_states_are_matched_wherever_their_names_stand(cli):
    Path("chain.csv").write_text("wet,dry,from\n0.1,0.9,dry\n0.7,0.3,wet\n")
    assert lc.read_problem("chain.csv", markov=True).weights == pytest.approx([0.75, 0.25])
