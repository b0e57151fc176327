"""A large table's distortion is not copied for each value of the side information, and nothing else changes."""

import pickle

import numpy as np
import pytest

import largecommot as lc
from largecommot.applications.side_information import side_by_side


@pytest.fixture
def both(rng, monkeypatch):
    joint = rng.random((7, 4)) * (rng.random((7, 4)) < 0.8)
    matrix = rng.random((7, 5))
    matrix[2, 3] = np.inf
    listed = lc.Problem.with_side_information(joint, matrix, known_to="both")
    monkeypatch.setattr(side_by_side, "_LISTED_PAIRS", 0)
    return listed, lc.Problem.with_side_information(joint, matrix, known_to="both")


def test_checkpoints_cannot_tell_the_two_apart(both):
    listed, shared = both
    assert isinstance(pickle.loads(pickle.dumps(shared)).geometry, side_by_side.SideBySide)
    assert (shared.fingerprint, shared.description) == (listed.fingerprint, listed.description)


@pytest.mark.parametrize("method", ["auto", "accelerated"])
@pytest.mark.parametrize("target", [{"slope": 9.0}, {"slope": np.inf}, {"slope": 0.0}, {"rate": 0.3}])
def test_the_answer_is_that_of_the_listed_pairs(both, target, method):
    listed, shared = both
    found = lc.solve(shared, **target, method=method)
    right = lc.solve(listed, distortion=found.distortion)
    assert max(found.lower, right.lower) <= min(found.upper, right.upper) + 1e-12
    assert (found.channel() @ np.ones(shared.shape[1]))[shared.weights > 0] == pytest.approx(1)
