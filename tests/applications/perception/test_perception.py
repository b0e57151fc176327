import json
import math
import pickle
from pathlib import Path

import numpy as np
import pytest
from released import DATA
from scipy import optimize, special, stats

import largecommot as lc
from largecommot.applications.perception import certificate, couplings

CASES = [case for case in json.loads((DATA / "family.json").read_text()) if case["kind"] == "rdp"]
DIVERGENCES = ("tv", "kl", "wasserstein")


def transport(weights, marginal, costs):
    count, allowed = len(weights), np.isfinite(costs).ravel()
    sums = np.vstack([np.kron(np.eye(count), np.ones(count)), np.kron(np.ones(count), np.eye(count))])[:-1, allowed]
    return optimize.linprog(
        costs.ravel()[allowed], A_eq=sums, b_eq=np.r_[weights, marginal][:-1], options={"presolve": False}
    ).fun


def support(values, weights, costs, divergence, limit):
    """Return the largest mean of the values within the limit, by a linear programme or along the best tilts."""
    count = len(weights)
    if limit == 0:
        return weights @ values
    if divergence == "kl":

        def tilted(height):
            masses = weights / (values.max() - values + math.exp(height))
            return masses / masses.sum()

        def excess(height):
            return special.rel_entr(weights, tilted(height)).sum() - limit

        if excess(-30) < 0:
            return values.max() - math.exp(excess(-30)) * (values.max() - tilted(-30) @ values)
        return tilted(optimize.brentq(excess, -30, 30)) @ values
    costs = (costs if divergence == "wasserstein" else 1 - np.eye(count)).ravel()
    allowed, rows = np.isfinite(costs), np.kron(np.eye(count), np.ones(count))
    return -optimize.linprog(-np.tile(values, count)[allowed], [costs[allowed]], [limit], rows[:, allowed], weights).fun


def check_by_definition(found, weights, costs):
    used = weights > 0
    if found.upper < math.inf:
        channel = found.channel().toarray()
        np.testing.assert_allclose(channel[used].sum(axis=1), 1, atol=1e-11)
        joint, marginal = weights[:, None] * channel, weights @ channel
        np.testing.assert_allclose(found.marginal, marginal, atol=1e-10)
        assert special.rel_entr(joint, np.outer(weights, marginal)).sum() <= found.upper + 1e-10
        assert joint[joint > 0] @ costs[joint > 0] <= found.distortion + 1e-10
        if found.divergence == "wasserstein":
            assert transport(weights, marginal, costs) <= found.limit + 1e-7
        else:
            own = (
                special.rel_entr(weights, marginal).sum()
                if found.divergence == "kl"
                else abs(weights - marginal).sum() / 2
            )
            assert own <= found.limit + 1e-10
    if found.lower > 0 and found.slope < math.inf:
        logs = np.where(np.isfinite(costs), -found.slope * np.nan_to_num(costs, posinf=0), -1e15)[used]
        values = special.logsumexp(logs + (np.log(weights[used]) + found.log_phi[used])[:, None], axis=0)
        largest = support(values, weights, costs, found.divergence, found.limit)
        assert found.lower <= weights[used] @ found.log_phi[used] - found.slope * found.distortion - largest + 1e-7
    assert found.converged == (found.gap <= found.tol)


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["name"])
def test_known_values(case):
    costs = np.subtract.outer(case["points"], case["points"]) ** 2 if "points" in case else np.array(case["distortion"])
    divergence = {"w2": "wasserstein", "perfect": "tv"}.get(case["perception"], case["perception"])
    problems = [lc.Problem.from_matrix(case["p"], costs)]
    for problem in problems + [lc.Problem.from_points(case["p"], case["points"]) for _ in range("points" in case)]:
        found = lc.perception(problem, distortion=case["D"], limit=case["P"], divergence=divergence)
        assert found.lower - case["accuracy"] - 1e-11 <= case["value"] <= found.upper + case["accuracy"] + 1e-11
        check_by_definition(found, problem.weights, costs)


def bernoulli(p, distortion, limit):
    """Blau and Michaeli, 2019."""
    if limit >= p or distortion < limit / (1 - 2 * (p - limit)):
        return stats.entropy([p, 1 - p]) - stats.entropy([distortion, 1 - distortion]) if distortion < p else 0.0
    if distortion >= 2 * p * (1 - p) - (1 - 2 * p) * limit:
        return 0.0
    up, down = (distortion - limit) / 2, (distortion + limit) / 2
    return (
        stats.entropy([p, 1 - p])
        + stats.entropy([p - limit, 1 - p + limit])
        - stats.entropy([up, down, p - down, 1 - p - up])
    )


@pytest.mark.parametrize("limit", [0, 1e-9, 0.01, 0.1, 0.5])
@pytest.mark.parametrize("distortion", [0, 0.02, 0.15, 0.3, 0.37, 0.6])
def test_bernoulli(distortion, limit):
    found = lc.perception(lc.Problem.from_matrix([3, 1], 1 - np.eye(2)), distortion=distortion, limit=limit)
    assert found.lower - 1e-10 <= bernoulli(0.25, distortion, limit) <= found.upper + 1e-10


def gaussian(distortion, limit):
    """Zhang, Qian, Chen and Khisti, 2021, for variance 1 and a squared Wasserstein distance."""
    spread = 1 - math.sqrt(limit)
    if spread <= math.sqrt(abs(1 - distortion)):
        return max(-0.5 * math.log(distortion), 0)
    return -0.5 * math.log(1 - ((1 + spread**2 - distortion) / (2 * spread)) ** 2)


@pytest.mark.parametrize(("distortion", "limit"), [(0.1, 0), (1.5, 0), (2.1, 0), (0.6, 0.05), (1.1, 0.1), (0.3, 0.2)])
def test_gaussian(distortion, limit):
    problem = lc.Problem.from_distribution(stats.norm(), bounds=(-6, 6), cells=200 if limit else 50_000)
    found = lc.perception(problem, distortion=distortion, limit=limit, divergence="wasserstein")
    assert found.rate == pytest.approx(
        gaussian(distortion, limit) if distortion < 2 else 0, abs=1e-3 if limit else 2e-6
    )


def random_case(seed):
    rng = np.random.default_rng(seed)
    count, kind = int(rng.integers(2, 13)), seed % 5
    weights = rng.dirichlet(np.full(count, rng.choice([0.3, 3]))) * (rng.random(count) > 0.15)
    weights[0] += 0.05
    weights /= weights.sum()
    if kind < 2:
        costs = rng.random((count, count)) * (1 - np.eye(count) * rng.choice([1, 0.8]))
        costs[(rng.random(costs.shape) < 0.3 * kind) & ~np.eye(count, dtype=bool)] = np.inf
        problem = lc.Problem.from_matrix(weights, costs)
    else:
        metric, reach = rng.choice(["squared", "absolute", "hamming"]), 1.5 if seed % 7 == 0 else None
        problem = lc.Problem.from_points(
            weights, rng.normal(size=(count, 1 + (kind == 4))), metric=metric, max_error=reach
        )
        costs = problem.geometry.block(slice(None))
    copying, spread = weights @ costs.diagonal(), weights @ np.where(np.isfinite(costs), costs, 0) @ weights
    divergence, limit = DIVERGENCES[seed % 3], rng.choice([0, 1e-3, 0.03, 0.2])
    limit = copying + limit * spread if divergence == "wasserstein" else limit
    return problem, costs, {"distortion": copying + rng.random() * spread, "limit": limit, "divergence": divergence}


@pytest.mark.parametrize("seed", range(60))
def test_bounds_by_definition_also_when_cut_short(seed):
    problem, costs, target = random_case(seed)
    costs, best = costs.copy(), lc.perception(problem, **target)
    np.testing.assert_array_equal(problem.geometry.block(slice(None)), costs)
    check_by_definition(best, problem.weights, costs)
    for most in (1, 4):
        found = lc.perception(problem, **target, max_iter=most, strict=False)
        check_by_definition(found, problem.weights, costs)
        assert found.lower <= best.upper + 1e-10 and best.lower <= found.upper + 1e-10


@pytest.mark.parametrize(("divergence", "limit"), [("tv", 0), ("tv", 0.03), ("kl", 0.01)])
@pytest.mark.parametrize("shape", ["squared", "absolute", "plane"])
def test_structured_kernels_agree_with_sums_by_definition(rng, monkeypatch, shape, divergence, limit):
    if shape == "plane":
        problem = lc.Problem.from_grid(rng.random((7, 8)), [np.linspace(-2, 2, 7), np.linspace(-2, 2, 8)])
    else:
        places = rng.permutation(np.linspace(-4, 4, 60))
        problem = lc.Problem.from_points(stats.norm.pdf(places) * (places < 3.5), places, metric=shape)
    target = {"distortion": 0.6 * problem.max_distortion, "limit": limit, "divergence": divergence, "tol": 1e-5}
    plain = lc.perception(problem, **target)
    monkeypatch.setattr(certificate, "DENSE_LETTERS", 10)
    found = lc.perception(problem, **target)
    check_by_definition(found, problem.weights, problem.geometry.block(slice(None)))
    assert found.rate == pytest.approx(plain.rate, abs=1e-5)


def test_dense_steps_take_over_when_conjugate_gradients_do_not_converge(monkeypatch):
    problem = lc.Problem.from_distribution(stats.laplace(), bounds=(-5, 5), cells=60, metric="absolute")
    plain = lc.perception(problem, distortion=0.6, limit=0.03)
    monkeypatch.setattr(certificate, "DENSE_LETTERS", 10)
    monkeypatch.setattr(couplings, "_MOST_PRODUCTS", 1)
    found = lc.perception(problem, distortion=0.6, limit=0.03, max_iter=plain.iterations + 10)
    check_by_definition(found, problem.weights, problem.geometry.block(slice(None)))
    assert found.rate == pytest.approx(plain.rate, abs=1e-6)


@pytest.mark.parametrize("offset", [-50, 1e4])
def test_an_offset_in_the_distortion_changes_nothing(offset):
    found = lc.perception(lc.Problem.from_matrix([3, 1], offset + 1 - np.eye(2)), distortion=offset + 0.25, limit=0.05)
    assert found.lower - 1e-10 <= bernoulli(0.25, 0.25, 0.05) <= found.upper + 1e-10


def test_perfect_realism_on_each_device(device):
    axis = np.linspace(-5, 5, 48)
    problem = lc.Problem.from_grid(np.outer(stats.norm.pdf(axis), stats.norm.pdf(axis)), [axis, axis])
    found = lc.perception(problem, distortion=1, limit=0, device=device.name)
    assert found.rate == pytest.approx(2 * gaussian(0.5, 0), abs=2e-4)
    np.testing.assert_allclose(problem.weights @ found.channel(), problem.weights, atol=1e-13)


@pytest.mark.parametrize("divergence", DIVERGENCES)
def test_a_slack_limit_gives_the_answer_of_solve(divergence):
    problem = lc.Problem.from_distribution(stats.norm(), cells=5000)
    found = pickle.loads(pickle.dumps(lc.perception(problem, distortion=0.1, limit=0.09, divergence=divergence)))
    assert found.rate == pytest.approx(lc.solve(problem, distortion=0.1).rate, abs=1e-6)
    assert found.channel([2500]).sum() == pytest.approx(1)


SKEWED = lc.Problem.from_matrix([1, 1], [[0, 1], [0.1, 1]])


@pytest.mark.parametrize(
    ("problem", "target", "message"),
    [
        (lc.Problem.from_points([1, 1], [0, 1], [0, 2]), {}, "not the source's letters"),
        (lc.Problem.from_matrix([1], [[0, 1]]), {}, "not the source's letters"),
        (SKEWED, {"divergence": "js"}, "tv, kl, wasserstein"),
        (SKEWED, {"limit": -1}, "at least 0"),
        (SKEWED, {"distortion": 0.01}, "not achievable"),
        (SKEWED, {"limit": 0}, "No channel"),
        (SKEWED, {"limit": 0.1}, "No channel"),
        (SKEWED, {"limit": 0.01, "divergence": "kl"}, "No channel"),
        (SKEWED, {"limit": 0.01, "divergence": "wasserstein"}, "No channel"),
    ],
)
def test_bad_input_names_its_cause(problem, target, message):
    with pytest.raises(lc.InputError, match=message):
        lc.perception(problem, **{"distortion": 0.2, "limit": 0.4} | target)


def test_the_command_sweeps_draws_and_resumes(cli):
    command = "perception gaussian --cells 96 --limits 0,0.1 --divergence wasserstein --distortions 0.5,1.2"
    command += " --unit nats --checkpoint kept"
    result = cli(f"{command} --plot surface.svg --out surface.json --workers 1 --dashboard 0")
    expected = [gaussian(*pair) for pair in zip(result.column("distortion"), result.column("limit"), strict=True)]
    np.testing.assert_allclose(result.column("rate_nats"), expected, atol=4e-3)
    assert "perfect realism" in Path("surface.svg").read_text()
    assert len(json.loads(Path("surface.json").read_text())["points"]) == 4
    assert cli(command).out == result.out
    spread = cli("perception bernoulli:p=0.25 --limits 0,0.1 --points 4 --unit nats")
    expected = [
        bernoulli(0.25, *pair) for pair in zip(spread.column("distortion"), spread.column("limit"), strict=True)
    ]
    np.testing.assert_allclose(spread.column("rate_nats"), expected, atol=1e-6)
