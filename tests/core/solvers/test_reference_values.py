"""Textbook values, and the kinds of input that broke neighbouring libraries."""

import json

import numpy as np
import pytest
from definitions import METHODS, check_by_definition, distortion_matrix
from released import DATA
from scipy import stats

import largecommot as lc

CASES, REFERENCES = (json.loads((DATA / f"{name}.json").read_text()) for name in ("cases", "references"))
PROBLEMS = {
    "binary-hamming": lambda: lc.Problem.from_matrix([0.5, 0.5], 1 - np.eye(2)),
    "straight-segment": lambda: lc.Problem.from_matrix([0.4, 0.6], [[1, 0, 0.3], [0, 1, 0.3]]),
    "reviving-letter": lambda: lc.Problem.from_points([0.45, 0.1, 0.45], [0, 1, 2], metric="absolute"),
    "five-letter-hamming": lambda: lc.Problem.from_points([0.4, 0.25, 0.2, 0.1, 0.05], range(5), metric="hamming"),
    "gaussian-32-cells": lambda: lc.Problem.from_distribution(stats.norm(0, 2), bounds=(-8, 8), cells=32),
    "laplacian-140-cells": lambda: lc.Problem.from_distribution(
        stats.laplace(0, 2), bounds=(-14, 14), cells=140, metric="absolute"
    ),
}


def by_name(entries):
    return pytest.mark.parametrize("entry", entries, ids=[entry["name"] for entry in entries])


def build(case):
    def array(name, cast="dtype"):
        return np.array(case[name], dtype=float).astype(case.get(cast, float))

    weights = array("p", "p_dtype")
    if "d" in case:
        return lc.Problem.from_matrix(weights, array("d")), array("d").astype(float)
    problem = lc.Problem.from_points(weights, array("x"), array("y"), metric=case["metric"])
    return problem, distortion_matrix(array("x"), array("y"), case["metric"])


@by_name(REFERENCES)
def test_reference_values(entry, device):
    problem = PROBLEMS[entry["name"].rpartition("-")[0]]()
    solution = lc.solve(problem, distortion=entry["D"], tol=1e-8, device=device.name)
    assert solution.lower - 2e-9 <= entry["rate_nats"] <= solution.upper + 2e-9
    assert solution.gap <= 1e-8
    assert solution.slope == pytest.approx(entry.get("slope_nats", solution.slope), abs=1e-3)


@by_name([case for case in CASES if "rate_nats" in case])
def test_awkward_inputs(entry):
    problem, matrix = build(entry)
    solution = lc.solve(problem, distortion=entry["D"], tol=1e-8)
    assert solution.rate == pytest.approx(entry["rate_nats"], abs=1.1e-8)
    check_by_definition(solution, problem.weights, matrix)


@pytest.mark.parametrize("method", METHODS[1:])
@by_name([case for case in CASES if "rate_nats" in case])
def test_awkward_inputs_keep_true_bounds_under_every_method(entry, method):
    solution = lc.solve(build(entry)[0], distortion=entry["D"], method=method, max_iter=400, strict=False)
    assert solution.lower - 2e-9 <= entry["rate_nats"] <= solution.upper + 2e-9
    # Blahut-Arimoto may still be at its first slopes, or on a straight segment that it cannot enter.
    assert method == "blahut-arimoto" or solution.rate == pytest.approx(entry["rate_nats"], abs=0.02)


@by_name([case for case in CASES if "error" in case])
def test_bad_inputs_are_named(entry):
    with pytest.raises(lc.InputError, match="(?i)" + "|".join(entry["error"])):
        lc.solve(build(entry)[0], distortion=entry["D"])
