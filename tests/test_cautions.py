"""The estimated effects, against those measured on sources whose curves are known."""

import numpy as np
import pytest
from scipy import stats

import largecommot as lc

SOURCES = pytest.mark.parametrize(
    "source", [stats.norm(), stats.laplace(), stats.uniform(-2, 4)], ids=lambda s: s.dist.name
)


def solve(source, distortion, **options):
    return lc.solve(lc.Problem.from_distribution(source, **options), distortion=distortion, tol=1e-4)


def effect(solution, kind):
    (caution,) = (caution for caution in solution.cautions if caution.kind == kind)
    return caution.effect


@SOURCES
@pytest.mark.parametrize(("metric", "distortion"), [("squared", 0.001), ("absolute", 0.1)])
def test_a_coarse_grid(source, metric, distortion):
    coarse = solve(source, distortion, bounds=(-12, 12), cells=240, metric=metric)
    measured = solve(source, distortion, metric=metric).rate - coarse.rate
    assert effect(coarse, "grid") == pytest.approx(measured, rel=0.3)


@SOURCES
def test_bounds_that_cut(source):
    cut = solve(source, 0.01, bounds=(-1.7, 1.7), cells=500)
    assert effect(cut, "bounds") == pytest.approx(solve(source, 0.01).rate - cut.rate, rel=0.3)


@SOURCES
@pytest.mark.parametrize(("metric", "distortion"), [("squared", 0.001), ("absolute", 0.03)])
def test_too_few_samples(source, metric, distortion):
    true, measured, estimated = solve(source, distortion, metric=metric).rate, [], []
    for seed in range(4):
        samples = source.rvs(1000, random_state=seed)
        solution = lc.solve(lc.Problem.from_samples(samples, metric=metric), distortion=distortion, tol=1e-3)
        # Taking out the samples' own luck leaves the bias.
        measured.append(true - source.logpdf(samples).mean() - source.entropy() - solution.rate)
        estimated.append(effect(solution, "samples"))
    assert np.mean(estimated) == pytest.approx(np.mean(measured), rel=0.4)


@SOURCES
@pytest.mark.parametrize("metric", ["squared", "absolute"])
def test_ordinary_jobs_raise_none(source, metric):
    samples = source.rvs(5000, random_state=0)
    for problem in (
        lc.Problem.from_distribution(source, metric=metric),
        lc.Problem.from_samples(samples, metric=metric),
    ):
        assert lc.sweep(problem, points=2, tol=1e-3).cautions == []


def test_one_far_outlier_is_named_and_leaves_the_body_its_cells(rng):
    samples = rng.normal(size=20_000)
    clean = lc.solve(lc.Problem.from_samples(samples), distortion=0.1)
    spoilt = lc.solve(lc.Problem.from_samples(np.append(samples, 3000)), distortion=0.1, device="cpu")
    assert [caution.kind for caution in spoilt.cautions] == ["outlier"]
    assert spoilt.rate == pytest.approx(clean.rate, abs=2e-3)
