"""Labelled inputs are matched by label or refused, in every function."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from definitions import binary_entropy

import largecommot as lc

NAMES = ["off", "dim", "bright"]
PRIOR = np.array([0.6, 0.3, 0.1])
ERRORS = np.array([[0, 1, 4], [2, 0, 1], [3, 2, 0.0]])
CHANNEL = np.array([[0.98, 0.02, 0], [0.2, 0.6, 0.2], [0, 0.05, 0.95]])
SHUFFLE = [2, 0, 1]

VECTORS = {
    "pandas": lambda values, names: pd.Series(values, names),
    "xarray": lambda values, names: xr.DataArray(values, {"x": names}, "x"),
    "polars": lambda values, names: pl.DataFrame({"name": names, "value": values}),
    "mapping": lambda values, names: dict(zip(names, values, strict=True)),
}
MATRICES = {
    "pandas": lambda values, columns: pd.DataFrame(values, NAMES, columns),
    "xarray": lambda values, columns: xr.DataArray(values, {"x": NAMES, "y": columns}, ("x", "y")),
    "polars": lambda values, columns: pl.DataFrame({"name": NAMES} | dict(zip(columns, values.T, strict=True))),
}
CALLS = {
    "solve": (ERRORS, lambda vector, matrix: lc.solve(lc.Problem.from_matrix(vector, matrix), distortion=0.2).upper),
    "solve_many": (ERRORS, lambda vector, matrix: lc.solve_many(vector, matrix, distortion=[0.1, 0.2]).upper),
    "stacks": (ERRORS, lambda vector, matrix: lc.solve_many([vector] * 2, [matrix] * 2, distortion=0.2).upper),
    "capacity": (CHANNEL, lambda vector, matrix: lc.capacity(matrix, cost=vector, budget=0.2).upper),
    "capacity_curve": (CHANNEL, lambda vector, matrix: lc.capacity_curve(matrix, cost=vector, budgets=[0.2]).upper),
}


@pytest.mark.parametrize("call", CALLS)
@pytest.mark.parametrize("matrix_kind", MATRICES)
@pytest.mark.parametrize("vector_kind", VECTORS)
def test_labels_are_matched_or_refused(vector_kind, matrix_kind, call):
    values, function = CALLS[call]
    matrix = MATRICES[matrix_kind](values, NAMES)
    shuffled = VECTORS[vector_kind](PRIOR[SHUFFLE], [NAMES[at] for at in SHUFFLE])
    assert function(shuffled, matrix) == pytest.approx(function(PRIOR, values), abs=1e-9)
    with pytest.raises(lc.InputError, match="label"):
        function(VECTORS[vector_kind](PRIOR, ["off", "dim", "dark"]), matrix)


@pytest.mark.parametrize("kind", MATRICES)
def test_perception_refuses_outputs_in_another_order(kind):
    shuffled = MATRICES[kind](ERRORS[:, SHUFFLE], [NAMES[at] for at in SHUFFLE])
    with pytest.raises(lc.InputError, match="order of its rows"):
        lc.perception(lc.Problem.from_matrix(PRIOR, shuffled), distortion=0.3, limit=0)
    point = lc.perception(lc.Problem.from_matrix(PRIOR, MATRICES[kind](ERRORS, NAMES)), distortion=0.3, limit=0)
    assert (PRIOR @ point.channel_frame()).to_dict() == pytest.approx(dict(zip(NAMES, PRIOR, strict=True)))


def test_points_and_allocations_are_matched_too():
    shuffled = pd.Series(PRIOR, NAMES).iloc[SHUFFLE]
    places = pd.Series([0.0, 1, 5], NAMES)
    labelled, plain = lc.Problem.from_points(shuffled, places), lc.Problem.from_points(PRIOR, [0, 1, 5])
    assert lc.solve(labelled, distortion=0.3).upper == pytest.approx(lc.solve(plain, distortion=0.3).upper, abs=1e-6)
    parts = {"first": plain, "second": lc.Problem.from_matrix(PRIOR, ERRORS)}
    by_label = lc.allocate(parts, rate=0.3, importance=pd.Series({"second": 9, "first": 1}))
    assert by_label.rates == pytest.approx(lc.allocate(parts, rate=0.3, importance=[1, 9]).rates)


def test_a_transposed_xarray_is_refused():
    with pytest.raises(lc.InputError, match="Transpose"):
        lc.Problem.from_matrix(VECTORS["xarray"](PRIOR, NAMES), MATRICES["xarray"](ERRORS, NAMES).T)


@pytest.mark.parametrize("kind", MATRICES)
def test_a_channel_comes_back_with_its_labels(kind):
    outputs = ["a", "b", "c"]
    matrix = MATRICES[kind](ERRORS, outputs)
    solution = lc.solve(lc.Problem.from_matrix(PRIOR, matrix), distortion=0.2)
    expected = pd.DataFrame(solution.channel().toarray(), NAMES, outputs)
    pd.testing.assert_frame_equal(solution.channel_frame(), expected)
    pd.testing.assert_frame_equal(
        lc.solve_many(PRIOR, matrix, distortion=[0.2]).channel_frame().loc[0], expected, atol=1e-3
    )
    assert list(lc.bottleneck(MATRICES[kind](CHANNEL, outputs), relevance=0.2).channel_frame().index) == NAMES


@pytest.mark.parametrize("kind", MATRICES)
def test_a_forbidden_pair_in_a_frame(kind):
    """With erasures as the only errors, R(D) is (1 - D) times the entropy of equally likely letters."""
    matrix = np.hstack([np.where(np.eye(3), 0, np.inf), np.ones((3, 1))])
    problem = lc.Problem.from_matrix(np.ones(3), MATRICES[kind](matrix, [*NAMES, "erased"]))
    assert lc.solve(problem, distortion=0.25).upper == pytest.approx(0.75 * np.log(3), abs=1e-6)


@pytest.mark.parametrize("container", [list, np.array, pd.Series, pd.Categorical, pl.Series, xr.DataArray])
def test_samples_may_be_categories(container):
    problem = lc.Problem.from_samples(container(["heads"] * 70 + ["tails"] * 30), metric="hamming")
    solution = lc.solve(problem, distortion=0.1)
    assert solution.upper == pytest.approx(binary_entropy(0.3) - binary_entropy(0.1), abs=1e-6)
    assert list(solution.channel_frame()) == ["heads", "tails"]


def test_categories_need_hamming_and_no_gaps():
    with pytest.raises(lc.InputError, match="hamming"):
        lc.Problem.from_samples(["heads", "tails"])
    with pytest.raises(lc.InputError, match="missing"):
        lc.Problem.from_samples(pd.Series(["heads", None, "tails"]), metric="hamming")
