"""Many sources in one job get the curves that each would get alone, whatever happens to the others."""

import gc
import weakref
from collections.abc import Mapping

import numpy as np
import pandas as pd
import pytest
from definitions import binary_entropy
from scipy.io import wavfile

import largecommot as lc
from largecommot.core.solvers import starts


def coin(odds):
    return lc.Problem.from_matrix([odds, 1 - odds], 1 - np.eye(2))


COINS = {f"coin {odds}": coin(odds) for odds in (0.2, 0.3, 0.45)}


@pytest.fixture
def solved(monkeypatch):
    """The targets of all solves."""
    targets, solve = [], starts.solve_point
    monkeypatch.setattr(starts, "solve_point", lambda *given: (targets.append(given[2]), solve(*given))[1])
    return targets


def test_each_source_has_its_own_curve_in_one_table(tmp_path):
    curves = lc.sweep_many(COINS, points=4, keep_solutions=True)
    assert list(curves) == list(COINS) and curves.converged
    for name, curve in curves.items():
        assert curve.rate == pytest.approx(COINS[name].entropy - binary_entropy(curve.distortion), abs=1e-6)
        assert [solution.distortion for solution in curve.solutions] == curve.distortion.tolist()
    table = curves.table()
    assert list(table) == ["source", *curves["coin 0.2"].table()]
    assert table["source"] == np.repeat(list(COINS), 4).tolist()
    curves.save(tmp_path / "all.csv")
    np.testing.assert_allclose(lc.load(tmp_path / "all.csv")["coin 0.3"].upper, curves["coin 0.3"].upper)


def test_sources_of_different_kinds_and_an_accuracy(rng):
    samples = rng.laplace(size=200)
    problems = {
        "coin": coin(0.3),
        "refined": lc.Problem.from_samples(samples, metric="huber:delta=1"),
        7: lc.Problem.from_samples(samples),
    }
    curves = lc.sweep_many(problems, accuracy=0.01, points=2, distortion_range=(0.05, 0.25))
    for name, problem in problems.items():
        alone = lc.sweep(problem, accuracy=0.01, points=2, distortion_range=(0.05, 0.25))
        assert curves[name].problem["hash"] == alone.problem["hash"]
        np.testing.assert_allclose(curves[name].rate, alone.rate, atol=1e-4)
    assert np.isnan(curves.to_pandas().set_index("source").loc["coin", "snr_db"]).all()


def test_a_checkpoint_serves_sources_that_are_added_moved_and_renamed(tmp_path, solved):
    first = lc.sweep_many(COINS, points=4, checkpoint=tmp_path)
    solved.clear()
    again = lc.sweep_many(
        {"new": coin(0.1), "renamed": coin(0.45), "coin 0.2": coin(0.25)}, points=4, checkpoint=tmp_path
    )
    assert len(solved) == 8
    np.testing.assert_array_equal(again["renamed"].upper, first["coin 0.45"].upper)
    assert again["coin 0.2"].distortion[-1] == pytest.approx(0.25)


def test_an_interrupted_job_gives_its_curves_so_far_and_then_solves_the_rest(tmp_path, solved):
    def stop(progress):
        if len(solved) == 5:
            raise KeyboardInterrupt

    targets = {"distortions": [0.05, 0.1, 0.15], "checkpoint": tmp_path}
    with pytest.raises(KeyboardInterrupt) as caught:
        lc.sweep_many(COINS, **targets, callback=stop)
    assert [len(curve) for curve in caught.value.result.values()] == [3, 1]
    solved.clear()
    assert lc.sweep_many(COINS, **targets).converged and len(solved) == 5


def test_a_problem_is_let_go_when_its_curve_is_done():
    alive, counts = weakref.WeakSet(), []

    class Coins(Mapping):
        def __getitem__(self, name):
            gc.collect()
            counts.append(len(alive))
            alive.add(problem := coin(name / 20))
            return problem

        def __iter__(self):
            return iter(range(1, 6))

        def __len__(self):
            return 5

    assert lc.sweep_many(Coins(), points=2).converged and max(counts) <= 1


def test_a_column_that_fails_costs_the_others_nothing(cli, tmp_path, rng):
    values = rng.normal(size=300).round(3)
    frame = pd.DataFrame({"site": "north", "=a": values, "flat": 2.5, "none": np.nan, "b": 2 * values})
    frame.to_csv(tmp_path / "t.csv", index=False)
    run = cli("curve t.csv --each column --rates 2 --plot all.svg", status=3)
    assert [(row["source"], row["status"]) for row in run.rows] == [
        ("'=a", "converged"),
        ("flat", "failed"),
        ("none", "failed"),
        ("b", "converged"),
    ]
    assert "constant" in run.rows[1]["reason"] and "empty" in run.rows[2]["reason"]
    assert float(run.rows[3]["distortion"]) == pytest.approx(4 * float(run.rows[0]["distortion"]), rel=1e-4)
    assert run.err.count("Warning") == 1 and "2 of 4 sources" in run.err and "'site'" in run.err

    shared = cli("allocate t.csv --each column --rate 1", status=3)
    assert [row["name"] for row in shared.rows] == ["'=a", "flat", "none", "b", "total"]
    rates = shared.column("rate_bits")
    assert rates[-1] == pytest.approx(1) == pytest.approx(np.nanmean(rates[:-1])) and rates[1] == 0


def test_files_arrays_columns_and_channels_name_the_same_sources(cli, tmp_path, rng):
    first, second = rng.integers(0, 9, (2, 500)) * [[1], [3]]
    np.save("first.npy", first)
    np.save("second.npy", second)
    np.save("both.npy", np.c_[first, second])
    np.savez("both.npz", low=first, high=second)
    wavfile.write("both.wav", 8000, np.c_[first, second].astype(np.int16))
    with pd.ExcelWriter("both.xlsx") as book:
        for name, values in (("low", first), ("high", second)):
            pd.DataFrame({"x": values}).to_excel(book, sheet_name=name, index=False)
    cases = {
        "first.npy second.npy": ["first.npy", "second.npy"],
        "both.npy --each column": ["0", "1"],
        "both.npz --each key": ["low", "high"],
        "both.xlsx --each key": ["low", "high"],
        "both.wav --each column --independent": ["0", "1"],
    }
    alone = [lc.solve(lc.Problem.from_samples(values), distortion=2).rate_bits for values in (first, second)]
    for arguments, names in cases.items():
        run = cli(f"curve {arguments} --distortions 2")
        assert [row["source"] for row in run.rows] == names
        assert run.column("rate_bits") == pytest.approx(alone, abs=2e-6)
    assert "Cannot read third.npy" in cli("curve first.npy third.npy", status=2).err
    assert "--each column" in cli("curve both.npy --each key", status=2).err


def test_a_budget_is_shared_by_the_value(cli, rng):
    np.save("long.npy", 4 * rng.normal(size=900))
    np.save("short.npy", rng.normal(size=300))
    long, short, total = cli("allocate long.npy short.npy --rate 1").column("rate_bits")
    assert total == pytest.approx(1) == pytest.approx(0.75 * long + 0.25 * short)
