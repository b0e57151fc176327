"""Tiny limits, ties, copies and tight memory, against closed forms."""

import subprocess
import sys

import numpy as np
import pytest
from scipy import optimize, special

import largecommot as lc


@pytest.mark.parametrize("limit", [1e-5, 1e-7, 1e-9, 1e-12])
@pytest.mark.parametrize(("p", "distortion"), [(0.3, 0.2), (0.1, 0.05)])
def test_a_tiny_kl_limit_on_a_coin(p, distortion, limit):
    """Both limits bind. The KL limit fixes the output's share of ones, and the distortion then fixes the rest."""
    source = np.array([1 - p, p])
    ones = optimize.brentq(lambda q: special.rel_entr(source, [1 - q, q]).sum() - limit, p / 2, p, xtol=1e-15)
    lost = (distortion + p - ones) / 2
    gained = distortion - lost
    joint = np.array([[1 - p - gained, gained], [lost, p - lost]])
    exact = special.rel_entr(joint, np.outer(source, [1 - ones, ones])).sum()
    problem = lc.Problem.from_matrix(source, 1 - np.eye(2))
    point = lc.perception(problem, distortion=distortion, limit=limit, divergence="kl")
    assert point.lower - 1e-9 <= exact <= point.upper + 1e-9


@pytest.mark.parametrize("unused", [0, 1, 3])
@pytest.mark.parametrize(("divergence", "moved"), [("kl", np.sqrt(-np.expm1(-0.2)) / 2), ("tv", 0.1)])
def test_a_tie_beside_letters_that_never_occur(unused, divergence, moved):
    """Letter 0 may be sent as 1 for free, and the rate falls as it is, until the limit binds."""
    matrix = 1 - np.eye(2 + unused)
    matrix[0, 1] = 0
    joint = np.array([[0.5 - moved, moved], [0, 0.5]])
    exact = special.rel_entr(joint, np.outer([0.5, 0.5], joint.sum(axis=0))).sum()
    problem = lc.Problem.from_matrix([1, 1] + [0] * unused, matrix)
    point = lc.perception(problem, distortion=0, limit=0.1, divergence=divergence)
    assert point.lower - 1e-9 <= exact <= point.upper + 1e-9


@pytest.mark.parametrize("noise", [0, 2e-7, 1e-4])
@pytest.mark.parametrize("dimensions", [2, 8])
def test_near_copies_do_not_pull_an_estimate_below_the_truth(noise, dimensions, rng):
    samples = np.repeat(rng.normal(size=(100, dimensions)), 5, axis=0)
    samples *= 1 + noise * rng.normal(size=samples.shape)
    found = lc.estimate(samples, distortions=[0.05 * dimensions])
    exact = dimensions / 2 * np.log(dimensions / found.distortion[0])
    assert exact <= found.rate[0] + 3 * found.standard_error[0]
    assert not noise or any("near copies" in note for note in found.notes)


def test_the_standard_error_holds_when_rows_repeat_unevenly():
    misses = 0
    for seed in range(60):
        rng = np.random.default_rng(seed)
        samples = np.repeat(rng.normal(size=500), np.minimum(rng.zipf(2, 500), 60))
        found = lc.estimate(samples, distortions=[0.2], components=1)
        misses += -np.log(found.distortion[0]) / 2 > found.rate[0] + 3 * found.standard_error[0]
    assert misses <= 2


RING = sum(weight * np.roll(np.eye(8), shift, axis=1) for shift, weight in ((0, 6), (1, 2), (-1, 2)))
BELLS = np.exp(-((np.linspace(-3, 3, 40)[:, None] - [-1, 1]) ** 2) / 2)


@pytest.mark.parametrize(("joint", "share"), [(RING, 0.999), (BELLS, 0.05)])
def test_copies_of_a_decoder_are_one_cluster(joint, share):
    joint = joint / joint.sum()
    information = special.rel_entr(joint, np.outer(joint.sum(axis=1), joint.sum(axis=0))).sum()
    point = lc.bottleneck(joint, relevance=share * information)
    apart = np.abs(point.decoder[:, None] - point.decoder).max(axis=2) > 1e-3
    assert (~apart).sum() == len(point.decoder)
    assert point.relevance >= share * information - 1e-9


WITH_LITTLE_ROOM = """
import os, resource
os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"
import numpy as np, psutil, largecommot as lc
from scipy import linalg, stats
linalg.cholesky(np.eye(300) @ np.eye(300))
given = {}
resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + 220_000_000,) * 2)
try:
    {}
    print("answered")
except lc.TooLargeError as error:
    print("refused" if "needs" in str(error) else error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's limit on address space")
@pytest.mark.parametrize(
    ("given", "call"),
    [
        ("np.random.default_rng(0).random((2_000_000, 4), 'f4')", "lc.estimate(given, rates=[2], components=1)"),
        (
            "lc.Problem.from_distribution(stats.norm(), cells=1_000_000)",
            "lc.perception(given, distortion=0.5, limit=0.05, max_iter=8, strict=False)",
        ),
    ],
)
def test_what_passes_the_memory_check_fits(given, call):
    code = WITH_LITTLE_ROOM.format(given, call)
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() in ("answered", "refused")


@pytest.mark.parametrize("seed", [219, 464, 598, 848])
def test_a_wide_matrix_near_an_end_of_its_curve_gives_one_point_by_either_target(seed):
    rng = np.random.default_rng(seed)
    letters, outputs, dimensions = rng.integers(2, 40), rng.integers(700, 4000), rng.integers(1, 4)
    errors = rng.normal(size=(letters, 1, dimensions)) - rng.normal(size=(outputs, dimensions))
    matrix = rng.random((letters, outputs)) if seed % 3 == 2 else (np.abs(errors) ** (2 - seed % 3)).sum(axis=2)
    problem = lc.Problem.from_matrix(rng.dirichlet(np.ones(letters) * rng.choice([0.3, 3])), matrix)
    share = rng.choice([1e-3, 0.05, 0.5, 0.95, 0.999])
    point = lc.solve(problem, distortion=(1 - share) * problem.min_distortion + share * problem.max_distortion)
    assert lc.solve(problem, rate=point.rate).distortion == pytest.approx(point.distortion, abs=3e-6 / point.slope)
