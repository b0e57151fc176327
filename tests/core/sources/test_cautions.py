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


def told(solution):
    return " ".join(map(str, solution.cautions))


def test_outputs_held_to_wide_samples_read_high(rng):
    solution = lc.solve(lc.Problem.from_samples(rng.normal(size=(300, 64))), distortion=66)
    assert effect(solution, "outputs") == pytest.approx(-solution.rate) and solution.rate > 1
    assert "mean needs no rate" in told(solution) and "low" not in told(solution)


@pytest.mark.parametrize(("shape", "distortion"), [((500, 16), 1.0), ((200,), 1e-9)])
def test_a_rate_that_the_samples_cannot_show_gets_no_figure(shape, distortion, rng):
    solution = lc.solve(lc.Problem.from_samples(rng.normal(size=shape)), distortion=distortion)
    assert [(caution.kind, caution.effect) for caution in solution.cautions] == [("samples", 0)]
    assert "reads low" in told(solution)
    with pytest.raises(lc.InputError, match="Use more samples"):
        lc.solve(solution.problem, rate=7)


@pytest.mark.parametrize(("dimensions", "cells", "share"), [(4, 8, 0.9), (4, 12, 0.4), (2, 10, 0.5)])
def test_a_coarse_grid_in_several_dimensions_reads_high(dimensions, cells, share):
    problem = lc.Problem.from_distribution(stats.multivariate_normal(np.zeros(dimensions)), cells=cells)
    solution = lc.solve(problem, distortion=share * dimensions)
    assert effect(solution, "grid") == pytest.approx(-dimensions / 2 * np.log(share) - solution.rate, rel=0.3)
    assert "reads high" in told(solution)


def test_floats_with_few_values_get_their_entropy_and_no_warning(rng):
    codes = rng.normal(0, 2, 60_000).round()
    problem = lc.Problem.from_samples((0.013 * codes).astype(np.float32))
    solution = lc.solve(problem, distortion=0)
    assert solution.rate == pytest.approx(stats.entropy(np.unique(codes, return_counts=True)[1]))
    assert solution.cautions == lc.solve(problem, distortion=1e-14).cautions == []
    assert effect(solve(stats.norm(), 0, cells=100), "grid") == 0


@pytest.mark.parametrize(
    "source", [stats.randint(0, 2), stats.randint(0, 8), stats.randint(0, 256), stats.binom(60, 0.5)]
)
@pytest.mark.parametrize("distortion", [1e-3, 0.15, 0.5, 4])
def test_an_alphabet_is_its_own_outputs_and_says_so(source, distortion):
    held, free = (solve(source, distortion, outputs=outputs) for outputs in ("letters", "free"))
    assert free.lower <= held.upper and held.cautions == free.cautions == []
    assert "own alphabet" in held.problem.title and "any real outputs" in free.problem.title
