import os
import shutil

import numpy as np
import pytest
from definitions import COIN
from released import DATA

import largecommot as lc
from largecommot.cluster.task import Task


@pytest.fixture
def solved(monkeypatch):
    """The targets that were really solved."""
    seen, solve = [], Task.run
    monkeypatch.setattr(Task, "run", lambda task, request: seen.append(request.value) or solve(task, request))
    return seen


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.mark.parametrize("options", [{"points": 6}, {"accuracy": 1e-3}, {"rates": [0.1, 0.4]}])
def test_a_cut_at_any_byte_costs_only_what_is_missing(options, tmp_path, solved):
    whole = lc.sweep(COIN, checkpoint=tmp_path, **options)
    log = (tmp_path / "points.jsonl").read_bytes()
    for length in np.linspace(0, len(log), 8).astype(int):
        (tmp_path / "points.jsonl").write_bytes(log[:length])
        solved.clear()
        resumed = lc.sweep(COIN, checkpoint=tmp_path, **options)
        assert len(solved) == len(resumed) - log[: length + 1].count(b"\n")
        assert resumed.rate == pytest.approx(whole.rate, abs=1e-4)
        solved.clear()
        lc.sweep(COIN, checkpoint=tmp_path, **options)
        assert solved == []


def test_a_changed_digit_is_not_trusted(tmp_path, solved):
    rate = lc.sweep(COIN, distortions=[0.1], checkpoint=tmp_path).rate[0]
    log = tmp_path / "points.jsonl"
    log.write_text(log.read_text().replace("0.285", "0.185"))
    assert lc.sweep(COIN, distortions=[0.1], checkpoint=tmp_path).rate[0] == rate and len(solved) == 2


@pytest.mark.parametrize(
    ("problem", "options", "words"),
    [
        (lc.Problem.from_matrix([0.6, 0.4], 1 - np.eye(2)), {}, "another problem"),
        (COIN, {"tol": 1e-3}, "other options"),
    ],
)
def test_another_jobs_checkpoint_is_refused_and_untouched(problem, options, words, tmp_path):
    lc.sweep(COIN, points=3, checkpoint=tmp_path)
    before = contents(tmp_path)
    with pytest.raises(lc.InputError, match=words):
        lc.sweep(problem, points=3, checkpoint=tmp_path, **options)
    assert contents(tmp_path) == before


def test_a_checkpoint_in_use_is_refused(tmp_path):
    curve = lc.sweep(
        COIN, distortions=[0.1], checkpoint=tmp_path, callback=lambda _: lc.sweep(COIN, checkpoint=tmp_path)
    )
    assert "Another run is using" in curve.reason[0]


def test_a_full_disk_keeps_what_was_stored(tmp_path, monkeypatch, solved):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    lc.sweep(COIN, distortions=[0.1], checkpoint=tmp_path)
    with monkeypatch.context() as patch, pytest.raises(lc.InputError, match="No space left.*are kept"):
        patch.setattr(os, "fsync", full)
        lc.sweep(COIN, distortions=[0.1, 0.2, 0.25], checkpoint=tmp_path)
    assert lc.sweep(COIN, distortions=[0.1, 0.25], checkpoint=tmp_path).converged
    assert solved == [0.1, 0.2, 0.25]


def test_a_checkpoint_of_format_1_resumes(tmp_path, solved):
    folder = shutil.copytree(DATA / "checkpoint-format-1", tmp_path / "old")
    curve = lc.sweep(COIN, distortions=[0, 0.1, 0.15, 0.2, 0.3], checkpoint=folder)
    assert solved == [0.15] and curve.rate[1] == pytest.approx(0.2857813, abs=1e-6)
