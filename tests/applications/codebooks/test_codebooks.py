import itertools
import json
import math
import pickle
from pathlib import Path

import numpy as np
import pytest
from released import DATA
from scipy import stats

import largecommot as lc

FAMILY = json.loads((DATA / "family.json").read_text())
POWERS = {"squared": 2, "absolute": 1}


def cell_cost(weights, places, power):
    if power == 2:
        return weights @ (places - weights @ places / weights.sum()) ** 2
    return np.min(np.abs(places[:, None] - places) @ weights)


def every_partition(weights, places, power):
    """Yield the levels, distortion and entropy of each partition into intervals."""
    count = len(places)
    costs = {
        (a, b): cell_cost(weights[a:b], places[a:b], power) for a, b in itertools.combinations(range(count + 1), 2)
    }
    for inner in itertools.product((0, 1), repeat=count - 1):
        cells = list(itertools.pairwise([0, *np.flatnonzero(inner) + 1, count]))
        yield len(cells), sum(costs[cell] for cell in cells), stats.entropy([weights[a:b].sum() for a, b in cells])


def by_definition(quantiser, weights, places, power):
    indices = quantiser.encode(places)
    distortion = weights @ np.abs(places - quantiser.decode(indices)) ** power
    assert quantiser.distortion == pytest.approx(distortion, rel=1e-9, abs=1e-25)
    np.testing.assert_allclose(quantiser.probabilities, np.bincount(indices, weights), atol=1e-14)
    assert quantiser.entropy == pytest.approx(stats.entropy(quantiser.probabilities), abs=1e-12)
    return distortion


@pytest.mark.parametrize("metric", POWERS)
@pytest.mark.parametrize("seed", range(12))
def test_small_codebooks_match_exhaustive_search(seed, metric):
    rng = np.random.default_rng(seed)
    places = np.arange(10.0) if seed % 3 == 0 else np.sort(rng.standard_cauchy(10))
    weights = np.full(10, 0.1) if seed % 6 == 0 else rng.dirichlet(np.full(10, 0.5))
    order = rng.permutation(10)
    problem = lc.Problem.from_points(weights[order], places[order], metric=metric)
    sizes, distortions, entropies = np.array(list(every_partition(weights, places, POWERS[metric]))).T
    for levels in range(1, 12):
        found = lc.codebook(problem, levels=levels)
        assert found.levels == min(levels, 10)
        best = distortions[sizes <= levels].min()
        assert by_definition(found, weights, places, POWERS[metric]) == pytest.approx(best, rel=1e-9, abs=1e-15)
    for rate in (0, 0.2, 0.55, 0.9, 1.3, 1.7, 3):
        found = lc.codebook(problem, rate=rate)
        assert found.entropy <= rate + 1e-12
        best = distortions[entropies <= rate + 1e-13].min()
        assert by_definition(found, weights, places, POWERS[metric]) == pytest.approx(best, rel=1e-9, abs=1e-15)


@pytest.mark.parametrize("shape", ["even", "clusters", "tails"])
def test_many_letters_match_the_plain_dynamic_programme(rng, shape):
    count = 700
    places = {
        "even": np.arange(count) * 1.0,
        "clusters": np.sort(rng.normal(size=count) + 8 * rng.integers(0, 5, count)),
        "tails": np.sort(rng.standard_t(2, count)),
    }[shape]
    weights = np.full(count, 1 / count) if shape == "even" else rng.dirichlet(np.full(count, 0.3))
    costs = np.full((count + 1, count + 1), np.inf)
    for start in range(count):
        offsets, own = places[start:] - places[start], weights[start:]
        costs[start, start + 1 :] = np.cumsum(own * offsets**2) - np.cumsum(own * offsets) ** 2 / np.cumsum(own)
    problem, totals = lc.Problem.from_points(weights, places), costs[0]
    for levels in range(2, 501):
        totals = (totals[:, None] + costs).min(axis=0)
        if levels in (2, 3, 7, 16, 61, 200, 333, 500):
            found = lc.codebook(problem, levels=levels)
            assert found.levels == levels
            assert by_definition(found, weights, places, 2) == pytest.approx(totals[-1], rel=1e-7)


@pytest.mark.parametrize(
    "case", [each for each in FAMILY if each["kind"] in ("lloyd_max", "ecsq")], ids=lambda c: c["name"]
)
def test_known_quantisers(case):
    density = stats.norm() if case["density"] == "gaussian" else stats.laplace(scale=0.5**0.5)
    problem = lc.Problem.from_distribution(density, bounds=(-16, 16), cells=40_000)
    if case["kind"] == "lloyd_max":
        found = lc.codebook(problem, levels=case["levels"])
        np.testing.assert_allclose(found.points, case["codebook"], atol=5e-3)
    else:
        found = lc.codebook(problem, rate=case["entropy_nats"])
        assert found.entropy <= case["entropy_nats"] + 1e-12
    assert found.distortion == pytest.approx(case["value"], rel=1e-5 if case["kind"] == "lloyd_max" else 3e-4)


def test_the_most_levels_reach_the_high_resolution_limit():
    found = lc.codebook(lc.Problem.from_distribution(stats.norm(), cells=200_000), levels=4096)
    assert found.levels == 4096
    assert found.distortion * 4096**2 == pytest.approx(math.pi * 3**0.5 / 2, rel=0.01)


@pytest.mark.parametrize("metric", POWERS)
@pytest.mark.parametrize("far", [-1e30, 1e12])
def test_a_far_outlier_takes_one_level_and_leaves_the_rest(rng, far, metric):
    body = rng.normal(size=400) + 1e6
    alone = lc.codebook(lc.Problem.from_points(np.ones(400), body, metric=metric), levels=9)
    spoilt = lc.Problem.from_points(np.ones(401), [*body, far], metric=metric)
    assert lc.codebook(spoilt, levels=10).distortion * 401 == pytest.approx(alone.distortion * 400, rel=1e-7)
    assert lc.codebook(spoilt, rate=2.0).distortion < alone.distortion * 1.5


def test_codebooks_lie_above_the_curve_and_entropy_coding_helps():
    problem = lc.Problem.from_distribution(stats.laplace(), cells=3000)
    fixed = lc.codebook(problem, levels=8)
    coded = lc.codebook(problem, rate=fixed.entropy)
    assert lc.solve(problem, rate=fixed.entropy).distortion < coded.distortion < fixed.distortion


def test_saved_and_pickled_codebooks_are_the_same_and_frozen(tmp_path):
    found = lc.codebook(lc.Problem.from_points([1, 0, 2, 2, 5], [3, 9, 0, 0, 1]), levels=2)
    found.save(tmp_path / "book.json")
    for copy in (lc.Codebook.load(tmp_path / "book.json"), pickle.loads(pickle.dumps(found))):
        np.testing.assert_array_equal(copy.decode(copy.encode([[-4, 0.9], [2.5, 7]])), [[5 / 9, 5 / 9], [3, 3]])
        assert (copy.distortion, copy.entropy, copy.rate) == (found.distortion, found.entropy, math.log(2))
        with pytest.raises(ValueError, match="read-only"):
            copy.points[0] = 1
    document = json.loads((tmp_path / "book.json").read_text())
    for change, message in (
        ({"format_version": 9}, "Upgrade"),
        ({"thresholds": []}, "length"),
        ({"format": "x"}, "format"),
    ):
        (tmp_path / "bad.json").write_text(json.dumps(document | change))
        with pytest.raises(lc.InputError, match=message):
            lc.Codebook.load(tmp_path / "bad.json")


LINE = lc.Problem.from_points([1, 1, 1], [0, 1, 3])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: lc.codebook(LINE), "either levels"),
        (lambda: lc.codebook(LINE, levels=2, rate=1), "either levels"),
        (lambda: lc.codebook(LINE, levels=4097), "4,096"),
        (lambda: lc.codebook(LINE, levels=2.5), "whole"),
        (lambda: lc.codebook(LINE, rate=-1), "at least 0"),
        (lambda: lc.codebook(lc.Problem.from_matrix([1], [[0]]), levels=1), "line"),
        (
            lambda: lc.codebook(lc.Problem.from_points([1, 1], [0, 1], metric="hamming"), levels=1),
            "squared or absolute",
        ),
        (lambda: lc.codebook(lc.Problem.from_points([1, 1], [0, 1], max_error=1), levels=1), "max_error"),
        (lambda: lc.codebook(LINE, levels=2).encode([0, math.nan]), r"values\[1\]"),
        (lambda: lc.codebook(LINE, levels=2).decode([0, -1]), r"indices\[1\]"),
    ],
)
def test_bad_input_names_its_cause(call, message):
    with pytest.raises(lc.InputError, match=message):
        call()


def test_the_command_gives_the_gap_and_saves_and_draws(cli, rng):
    result = cli("codebook gaussian --levels 16 --out book.json --plot book.svg")
    assert result.column("gap_db")[0] == pytest.approx(10 * math.log10(0.009501 * 256), abs=2e-3)
    assert result.column("gap_bits")[0] == pytest.approx(4 + 0.5 * math.log2(0.009501), abs=1e-3)
    assert lc.Codebook.load("book.json").levels == 16
    assert "thresholds" in Path("book.svg").read_text()
    np.save("few.npy", rng.integers(0, 3, (50, 4)))
    assert "only 3 distinct" in cli("codebook few.npy --flatten --levels 8 --plot few.png").err
    assert cli("codebook gaussian --rate 3").column("gap_db")[0] == pytest.approx(1.533, abs=3e-3)


def test_curve_draws_both_families(cli):
    cli("curve gaussian --cells 500 --rates 1,2 --codebooks --plot both.svg")
    assert all(label in Path("both.svg").read_text() for label in ("fixed-rate", "entropy-coded"))
    assert "--plot" in cli("curve gaussian --codebooks", status=2).err


def test_compare_solves_what_it_needs_or_gives_bounds_just_outside(cli, tmp_path):
    problem = lc.Problem.from_distribution(stats.norm(), cells=4000)
    curve = lc.sweep(problem, rates=np.log(2) * np.array([2, 3, 4]))
    curve.save(tmp_path / "curve.json")
    codecs = {"rate_bits": [4.25, 1.8], "distortion": [0.0036, 0.09]}
    truth = 10 * np.log10(np.multiply(codecs["distortion"], np.power(4, codecs["rate_bits"])))
    loaded = lc.Curve.load(tmp_path / "curve.json")
    for found in (
        lc.compare(curve, **codecs),
        lc.compare(problem, **codecs),
        lc.compare(loaded, problem=problem, **codecs),
    ):
        np.testing.assert_allclose([found.gap_db, found.gap_bits * 20 * math.log10(2)], [truth, truth], atol=2e-3)
    rough = lc.compare(pickle.loads(pickle.dumps(curve)), **codecs)
    assert (abs(rough.gap_db - truth) <= rough.gap_db_uncertainty + 1e-4).all() and "just outside" in rough.note[0]
    with pytest.raises(lc.InputError, match="another problem"):
        lc.compare(loaded, problem=LINE, **codecs)
    Path("codec.csv").write_text("bpp,mse\n4.25,0.0036\n")
    assert cli("compare gaussian codec.csv").column("gap_db") == pytest.approx(truth[:1], abs=2e-3)
