import json
import math
import pickle
from pathlib import Path

import numpy as np
import pytest
from released import DATA
from scipy import sparse, special, stats

import largecommot as lc
from largecommot.applications.capacity import newton

FAMILY = json.loads((DATA / "family.json").read_text())


def check_by_definition(found, channel, cost=None, budget=None):
    usable = channel.any(axis=1)
    assert found.input.min() >= 0 and found.input[usable].sum() == pytest.approx(1, abs=1e-12)
    used = found.input > 0
    achieved = found.input[used] @ special.rel_entr(channel[used], found.input @ channel).sum(axis=1)
    assert found.capacity == found.lower <= achieved + 1e-12
    gains = special.rel_entr(channel, found.output / found.output.sum()).sum(axis=1)
    if cost is not None:
        assert found.input @ cost <= budget + 1e-12 and found.slope >= 0
        gains = (
            np.where(cost > budget, -np.inf, gains)
            if found.slope == math.inf
            else gains - found.slope * (cost - budget)
        )
    assert gains[usable].max() <= found.upper + 1e-12
    assert found.converged == (found.gap <= found.tol)


def noisy(inputs, amplitude):
    levels = np.linspace(-amplitude, amplitude, inputs)
    channel = stats.norm.pdf(levels[:, None] - np.linspace(-amplitude - 7, amplitude + 7, 200))
    return levels, channel / channel.sum(axis=1, keepdims=True)


@pytest.mark.parametrize("case", [case for case in FAMILY if case["kind"] == "capacity"], ids=lambda case: case["name"])
@pytest.mark.parametrize("form", [np.array, sparse.coo_matrix])
def test_known_values(case, form):
    found = pickle.loads(pickle.dumps(lc.capacity(form(case["channel"]), tol=1e-10)))
    assert found.lower - 1e-12 <= case["value"] <= found.upper + 1e-12


def random_case(seed):
    rng = np.random.default_rng(seed)
    inputs, outputs = rng.integers(1, 700 if seed % 4 == 0 else 20), rng.integers(1, 40)
    channel = rng.dirichlet(np.full(outputs, rng.choice([0.02, 0.3, 5])), inputs)
    channel *= channel >= rng.choice([0, 0.3]) * channel.max(axis=1, keepdims=True)
    channel /= channel.sum(axis=1, keepdims=True)
    channel = np.vstack([channel, channel[:2], np.zeros(outputs)])
    cost = np.append(rng.integers(-1, 4, len(channel) - 1) * 10.0 ** rng.integers(-2, 2), -99)
    budget = cost[:-1].min() + rng.choice([0, 1e-6, 0.1, 0.4, 2]) * np.ptp(cost[:-1])
    return channel, {"cost": cost, "budget": budget} if seed % 3 else {}


@pytest.mark.parametrize("seed", range(60))
def test_bounds_by_definition_also_when_cut_short(seed):
    channel, costs = random_case(seed)
    for most in (None, 1, 4):
        found = lc.capacity(
            sparse.csr_array(channel) if seed % 5 == 0 else channel, **costs, max_iter=most, strict=not most
        )
        check_by_definition(found, channel, **costs)


def test_a_power_budget_gives_shannons_formula_on_each_device(device):
    levels, channel = noisy(900, 9)
    found = lc.capacity(channel, cost=levels**2, budget=2, device=device.name)
    assert (found.capacity, found.slope) == pytest.approx((0.5 * math.log(3), 1 / 6), abs=2e-4)
    check_by_definition(found, channel, levels**2, 2)


def test_a_small_amplitude_is_best_used_at_its_two_ends():
    found = lc.capacity(noisy(2001, 1.5)[1], tol=1e-9)
    np.testing.assert_allclose(found.input[[0, -1]], 0.5, atol=1e-4)


@pytest.mark.parametrize("fill", [0, 1e9])
def test_a_large_sparse_channel(monkeypatch, fill):
    monkeypatch.setattr(newton, "_MOST_FILL", fill)
    # A typewriter that slips to the next key or not, on a line: every other key is enough.
    channel = sparse.diags_array([0.5, 0.5], offsets=[0, 1], shape=(601, 602))
    assert lc.capacity(channel).capacity == pytest.approx(math.log(301), abs=1e-6)


@pytest.mark.parametrize(
    ("channel", "costs", "message"),
    [
        ([[0.9, 0.3], [0.1, 0.7]], {}, "columns do"),
        ([[1, 0], [3, 1]], {}, "row 1 sums to 4"),
        ([[1.1, -0.1]], {}, r"\[0, 1\] is negative"),
        (sparse.csr_array([[1, 0], [math.nan, 1]]), {}, r"\[1, 0\] is NaN"),
        ([0.5, 0.5], {}, "matrix"),
        ([[0, 0]], {}, "sums to 0"),
        (np.eye(2), {"cost": [1, 2]}, "both cost and budget"),
        (np.eye(2), {"cost": [1], "budget": 1}, "2 inputs"),
        (np.eye(2), {"cost": [1, 2], "budget": 0.5}, "below the least cost, 1"),
    ],
)
def test_bad_input_names_its_cause(channel, costs, message):
    with pytest.raises(lc.InputError, match=message):
        lc.capacity(channel, **costs)


def test_the_command_sweeps_budgets_and_saves_inputs(cli):
    Path("channel.csv").write_text("input;low;high\noff;1;0\non;0;1\n")
    Path("cost.csv").write_text("cost\n0\n1\n")
    result = cli("capacity channel.csv --cost cost.csv --budgets 0.11,2 --out best.json --plot best.png")
    np.testing.assert_allclose(result.column("capacity_bits"), [stats.entropy([0.11, 0.89], base=2), 1], atol=2e-6)
    np.testing.assert_allclose(json.loads(Path("best.json").read_text())["points"][0]["input"], [0.89, 0.11], atol=1e-5)
    assert cli("capacity channel.csv --plot one.png").column("capacity_bits") == pytest.approx([1])
    assert "least cost" in cli("capacity channel.csv --cost cost.csv --budgets=-1", status=2).err
    np.save("noisy.npy", noisy(50, 4)[1])
    assert "iteration_limit" in cli("capacity noisy.npy --max-iter 1", status=3).out
