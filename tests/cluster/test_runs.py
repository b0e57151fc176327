"""Requests go out in runs of neighbours, each once, however workers come and go."""

import numpy as np
import pytest

from largecommot.cluster.runs import Runs


def jumps(taken):
    return int((np.abs(np.diff(taken)) != 1).sum())


@pytest.mark.parametrize("speeds", [[1], [1, 1], [1, 9], [1, 1, 1], [1, 2, 3, 4, 5, 6, 7, 8]])
def test_each_request_goes_out_once_in_a_few_runs(speeds, rng):
    runs = Runs([range(1000)])
    taken = [[] for _ in speeds]
    while runs:
        walker = rng.choice(len(speeds), p=np.divide(speeds, sum(speeds)))
        taken[walker].append(runs.take(walker))
    assert sorted(np.concatenate(taken)) == list(range(1000))
    assert sum(map(jumps, taken)) <= (0 if len(speeds) <= 2 else 5 * len(speeds))


def test_a_lost_walker_leaves_its_stretch_to_the_others():
    runs = Runs([range(5), range(10, 15)])
    assert [runs.take(walker) for walker in "abb"] == [0, 10, 11]
    runs.keep_walkers("a")
    assert [runs.take("a") for _ in range(len(runs))] == [1, 2, 3, 4, 12, 13, 14]


def test_requests_that_are_put_back_come_first():
    runs = Runs([range(4)])
    runs.take()
    runs.put_back([runs.take(), runs.take()])
    assert [runs.take("worker") for _ in range(len(runs))] == [1, 2, 3]
