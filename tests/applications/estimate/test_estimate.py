import json
import math
import pickle
from pathlib import Path

import numpy as np
import pytest
from scipy import special, stats

import largecommot as lc
from largecommot.applications.estimate import principal_axes, runs
from largecommot.applications.estimate.mixture import Mixture
from largecommot.applications.estimate.particles import ParticleBlend
from largecommot.applications.estimate.split import row_hashes, split_samples
from largecommot.base.device import CPU
from largecommot.cluster.connections import local_client


def gaussian(rng, count, variances):
    turn = stats.ortho_group.rvs(len(variances), random_state=1)
    return rng.normal(size=(count, len(variances))) * np.sqrt(variances) @ turn + 100


def water_filling(variances, level):
    return np.minimum(variances, level).sum(), np.log(np.maximum(variances / level, 1)).sum() / 2


def assert_near(found, truth, share=0.01):
    assert (found.rate >= truth - 3.5 * found.standard_error).all()
    assert (found.rate <= np.multiply(truth, 1 + share) + 3.5 * found.standard_error).all()


def test_a_gaussian_by_distortion_and_by_rate_on_each_device(rng, device):
    variances = 2.0 ** -np.arange(8)
    samples, (distortions, rates) = (
        gaussian(rng, 6000, variances),
        np.array([water_filling(variances, level) for level in (1e-7, 0.03, 0.6)]).T,
    )
    found = lc.estimate(samples, distortions=distortions[::-1], device=device.name)
    np.testing.assert_allclose(found.distortion, distortions, rtol=1e-12)
    np.testing.assert_allclose(found.gaussian_rate, rates, atol=0.06)
    assert_near(found, rates)
    assert not hasattr(found, "lower") and found.standard_error[0] == pytest.approx(2 / math.sqrt(1200), rel=0.15)
    np.testing.assert_allclose(lc.estimate(samples, rates=found.rate[1]).distortion, distortions[1], rtol=5e-3)


def test_the_channel_has_the_rate_and_distortion_that_are_reported(rng):
    """On a plane, by sums over a fine grid of outputs."""
    samples, noise = rng.normal(size=(40, 2)), 0.3
    axes = principal_axes.PrincipalAxes(np.zeros(2), np.eye(2), 1.0, np.ones(2), np.array([2]))
    bases, spectra = np.stack([np.eye(2), stats.ortho_group.rvs(2, random_state=0)]), np.array([[1, 0.5], [0.4, 2]])
    mixture = Mixture(axes, np.array([0.3, 0.7]), np.array([[1, 0], [-0.5, 0.2]]), bases, spectra, np.zeros((2, 0)))
    blend = ParticleBlend(mixture, np.array([[0.5, -1.0]]), np.array([0.2, 0.8]))
    grid = np.stack(np.meshgrid(*[np.arange(-7, 7, 0.1)] * 2), axis=-1).reshape(-1, 2)
    parts = zip(mixture.weights, mixture.means, bases, spectra, strict=True)
    masses = sum(w * stats.multivariate_normal(m, b * (s - noise) @ b.T).pdf(grid) / 100 for w, m, b, s in parts)
    outputs, masses = np.vstack([grid, blend.points]), np.append(0.8 * masses, 0.2)
    errors = ((samples[:, None] - outputs) ** 2).sum(axis=2)
    channel = special.softmax(np.log(masses) - errors / (2 * noise), axis=1)
    judged = blend.evaluate(axes.features(samples, np.arange(40), np.float64), noise, CPU)
    assert judged.distortion == pytest.approx((channel * errors).sum(axis=1).mean(), rel=1e-6)
    assert judged.rate == pytest.approx(special.rel_entr(channel, masses).sum(axis=1).mean(), rel=1e-6)


@pytest.mark.parametrize("kind", ["clusters", "scales"])
def test_mixtures_reach_shannons_lower_bound(rng, kind, device):
    centres = 6 * rng.normal(size=(5, 10)) * (kind == "clusters")
    spreads = np.ones(5) if kind == "clusters" else 3.0 ** np.arange(5)
    which = rng.integers(5, size=7000)
    samples = centres[which] + spreads[which, None] * rng.normal(size=(7000, 10))
    logs = [
        stats.norm.logpdf(samples[5000:], centre, spread).sum(axis=1)
        for centre, spread in zip(centres, spreads, strict=True)
    ]
    truth = math.log(5) - special.logsumexp(logs, axis=0).mean() - 5 * math.log(math.pi * math.e)
    found = lc.estimate(samples[:5000], test=samples[5000:], distortions=5, device=device.name)
    assert found.rate[0] == pytest.approx(truth, rel=0.02) and found.rate[0] < found.gaussian_rate[0] - 1


def test_a_uniform_source_at_a_low_rate_is_near_the_true_curve(rng, device):
    truth = lc.solve(lc.Problem.from_distribution(stats.uniform(), cells=500), distortion=0.02).rate
    assert_near(lc.estimate(rng.random((8000, 2)), distortions=0.04, device=device.name), 2 * truth, 0.02)


@pytest.mark.parametrize("share", [0.15, 0.5])
@pytest.mark.parametrize("fractions", [[0.75], [0.05, 0.2, 0.5, 0.75]])
@pytest.mark.parametrize("kind", ["distortions", "rates"])
def test_two_clusters_keep_apart_on_the_nearly_straight_part_of_their_curve(rng, share, fractions, kind):
    samples, test = 3 * (rng.random((2, 2000, 1)) < share) + 0.3 * rng.normal(size=(2, 2000, 1))
    truth = lc.sweep(lc.Problem.from_samples(test, cells=300), distortions=test.var() * np.array(fractions))
    found = lc.estimate(samples, test=test, **{kind: truth.distortion if kind == "distortions" else truth.rate})
    np.testing.assert_allclose([found.distortion, found.rate], [truth.distortion, truth.rate], rtol=0.04)


def test_a_low_rank_head_serves_many_dimensions(rng, monkeypatch):
    monkeypatch.setattr(principal_axes, "HEAD", 6)
    variances = 1 / np.arange(1, 61)
    distortion, rate = water_filling(variances, 0.03)
    assert_near(lc.estimate(gaussian(rng, 8000, variances), distortions=distortion), rate, 0.03)
    scaled = gaussian(rng, 4000, variances) - 100
    found = lc.estimate(scaled * rng.choice([1, 10], (4000, 1)), distortions=0.5)
    assert found.rate[0] < found.gaussian_rate[0] - 35


def test_few_samples_read_high_and_the_error_covers(rng):
    variances = np.geomspace(1, 0.1, 30)
    distortion, rate = water_filling(variances, 0.05)
    found = [lc.estimate(gaussian(rng, 25, variances), distortions=distortion, seed=seed) for seed in range(60)]
    assert np.mean([each.rate for each in found]) > rate
    assert sum(each.rate[0] + 2 * each.standard_error[0] < rate for each in found) <= 3
    assert "standard error is itself unsure" in found[0].notes[0] and "reads high" in found[0].notes[1]


def test_copies_and_groups_never_straddle_the_split(rng):
    samples = np.vstack(
        [np.repeat(rng.normal(size=(300, 3)), rng.integers(1, 5, 300), axis=0), np.zeros((400, 3)), -np.zeros((9, 3))]
    )
    for groups in (None, np.arange(len(samples)) // 20):
        split = split_samples(row_hashes("samples", samples), groups, None, None, 0)
        sides = [split.test, split.train[split.folds == 0], split.train[split.folds > 0]]
        rows = [set(map(tuple, samples[side])) for side in sides]
        assert len(set.union(*rows)) == sum(map(len, rows))
        assert groups is None or not set(groups[split.test]) & set(groups[split.train])
    repeated = np.tile(rng.normal(size=(200, 6)), (30, 1))
    found = lc.estimate(repeated, distortions=0.06)
    assert found.rate[0] + 2 * found.standard_error[0] > 3 * math.log(100) and found.standard_error[0] > 0.15


def test_degenerate_data_get_an_answer(rng):
    plane = rng.normal(size=(3000, 2)) @ stats.ortho_group.rvs(7, random_state=0)[:2]
    for samples in (plane, np.c_[plane, np.full(3000, 1e6)], 1e-30 * plane.astype(np.float32)):
        scale = samples[:, :7].astype(float).var(axis=0).sum()
        assert_near(lc.estimate(samples, distortions=[scale / 100, 2 * scale]), [math.log(100), 0])
    assert lc.estimate(np.ones((50, 4)), points=3).rate.max() == 0
    wide = lc.estimate(rng.normal(size=(20, 700)), rates=[0, 100])
    np.testing.assert_allclose(wide.distortion, [700 * math.exp(-200 / 700), 700], rtol=0.25)


def test_the_seed_alone_decides_wherever_points_run(rng, tmp_path, monkeypatch):
    samples = rng.standard_t(4, (700, 3))
    here = lc.estimate(samples, points=5, seed=3)
    with local_client([{}], "0") as client:
        np.testing.assert_allclose(
            lc.estimate(samples, points=5, seed=3, client=client, checkpoint=tmp_path).rate, here.rate, rtol=1e-6
        )
    assert (lc.estimate(samples, points=5, seed=4).rate != here.rate).any()
    monkeypatch.setattr(runs.RunFitter, "compute", None)
    np.testing.assert_allclose(lc.estimate(samples, points=5, seed=3, checkpoint=tmp_path).rate, here.rate, rtol=1e-6)
    with pytest.raises(lc.InputError, match="another"):
        lc.estimate(samples + 1, points=5, seed=3, checkpoint=tmp_path)


def test_files_pickles_and_comparisons(rng, tmp_path):
    found = lc.estimate(rng.normal(size=(2000, 5)), distortions=[0.05, 0.5, 2], components=1)
    found.save(tmp_path / "kept.json")
    for copy in (lc.Estimate.load(tmp_path / "kept.json"), pickle.loads(pickle.dumps(found))):
        assert repr(copy) == repr(found) and "no proof" in repr(copy)
    rate = np.mean(found.rate_bits[:2]) / 5
    gaps = lc.compare(found, rate_bits=[rate + 0.25, rate - 0.25], mse=[0.1**1.5] * 2, per_coordinate=True)
    np.testing.assert_allclose([gaps.gap_bits, gaps.gap_db], [[0.25, -0.25], [1.505, -1.505]], atol=0.01)
    assert all("a codec may beat" in note for note in gaps.note)


@pytest.mark.parametrize(
    ("count", "arguments", "message"),
    [
        (5, {}, "too few"),
        (50, {"groups": [0, 1] * 25}, "in 2 groups"),
        (50, {"groups": [0]}, "one label for each"),
        (50, {"test": np.zeros((9, 2))}, "2 columns"),
        (50, {"test": [[0, 0, 0], [0, math.nan, 0]]}, r"test\[1, 1\]"),
        (50, {"distortions": [0]}, "above 0"),
        (50, {"rates": [1], "points": 2}, "only one"),
        (50, {"components": 45}, "allow 20"),
    ],
)
def test_bad_input_names_its_cause(rng, count, arguments, message):
    with pytest.raises(lc.InputError, match=message):
        lc.estimate(rng.normal(size=(count, 3)), **arguments)


def test_the_command_with_targets_per_coordinate_and_compare(cli, rng):
    np.save("signal.npy", rng.normal(size=12_003))
    Path("codec.csv").write_text("name,bpp,mse\nsteps,2,0.1\n")
    for name in ("found.csv", "found.json"):
        result = cli(
            f"estimate signal.npy --block 6 --rates 1,3 --per-coordinate --components 1 --out {name} --plot found.svg"
        )
        compared = cli(f"compare {name} codec.csv --per-coordinate --plot both.png")
        assert (
            compared.column("gap_bits") == pytest.approx([2 + 0.5 * math.log2(0.1)], abs=0.05)
            and "may beat" in compared.err
        )
    assert result.out.startswith("distortion,rate_bits,standard_error_bits,gaussian_rate_bits")
    np.testing.assert_allclose(
        [result.column("distortion"), result.column("rate_bits")], [[1 / 64, 1 / 4], [3, 1]], rtol=0.08
    )
    assert "left out 3 entries" in result.err and "upper bound" in Path("found.svg").read_text()
    assert json.loads(Path("found.json").read_text())["format_version"] == 1
    np.save("short.npy", rng.normal(size=200))
    assert "Use `estimate`" in cli("solve short.npy --block 5 --rate 1").err
