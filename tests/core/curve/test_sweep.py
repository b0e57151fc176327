"""Curves, their band and their files, in one process."""

import json
import socket

import numpy as np
import pytest
from definitions import COIN, binary_entropy
from released import DATA
from scipy import stats

import largecommot as lc


def exact(distortion):
    return binary_entropy(0.3) - binary_entropy(np.minimum(distortion, 0.3))


def band_width(curve):
    at = np.linspace(curve.distortion[0], curve.distortion[-1], 20_001)
    at = np.union1d(at, curve.distortion[0] + np.geomspace(1e-12, 1e-3, 500))
    lower, upper = curve.bounds(at)
    assert (lower - 1e-14 <= exact(at)).all() and (exact(at) <= upper + 1e-14).all()
    return (upper - lower).max()


@pytest.mark.parametrize("options", [{"points": 2}, {}, {"max_iter": 1}, {"slopes": [0, 1.5, 3, np.inf]}])
def test_the_band_holds_the_closed_form(options):
    curve = lc.sweep(COIN, **options)
    assert (curve.distortion[0], curve.distortion[-1]) == (0, 0.3)
    assert band_width(curve) > 0


@pytest.mark.parametrize(("accuracy", "most_points"), [(1e-4, 200), (1e-6, 1500)])
def test_accuracy_is_met_with_few_points(accuracy, most_points):
    curve = lc.sweep(COIN, accuracy=accuracy)
    assert band_width(curve) < accuracy and len(curve) <= most_points


def test_an_accuracy_beyond_tol_is_refused():
    with pytest.raises(lc.InputError, match="Lower tol"):
        lc.sweep(COIN, accuracy=1e-5, tol=1e-4)


def test_an_accuracy_that_points_miss_ends_with_a_warning():
    problem = lc.Problem.from_distribution(stats.uniform(), cells=40)
    with pytest.warns(UserWarning, match="misses the accuracy"):
        curve = lc.sweep(problem, accuracy=1e-4, max_iter=1, method="sinkhorn")
    assert not curve.converged and len(curve) < 200


def test_bounds_take_scalars_and_refuse_what_is_outside():
    curve = lc.sweep(COIN, distortions=[0.2, 0.1])
    assert curve.bounds(0.1) == pytest.approx((exact(0.1), exact(0.1)), abs=1e-6)
    with pytest.raises(lc.InputError, match="outside"):
        curve.bounds([0.15, 0.25])


def test_a_bad_point_keeps_its_row():
    curve = lc.sweep(COIN, distortions=[0.1, -1, 0.2])
    assert curve.status.tolist() == ["failed", "converged", "converged"]
    assert "min_distortion" in curve.reason[0] and np.isnan(curve.rate[0])
    assert curve.rate[1:] == pytest.approx(exact(np.array([0.1, 0.2])), abs=1e-6)


def test_a_curve_under_a_maximum_error_runs_to_its_flat_part():
    curve = lc.sweep(lc.Problem.from_points(np.ones(30), np.arange(30), max_error=1), points=6)
    assert curve.rate[[0, -1]] == pytest.approx(np.log([30, 10]), abs=2e-5)


def test_vectors_are_kept_only_on_request():
    assert lc.sweep(COIN, points=3).solutions is None
    curve = lc.sweep(COIN, points=3, keep_solutions=True)
    assert curve.solutions[1].marginal == pytest.approx([0.55 / 0.7, 0.15 / 0.7], abs=1e-5)


def test_a_sweep_without_workers_opens_no_port(monkeypatch):
    monkeypatch.setattr(socket, "socket", None)
    assert lc.sweep(COIN, points=3, progress=True).converged


def test_an_interrupt_carries_the_points_so_far():
    def interrupt(progress):
        if progress.slope < 1.5:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt) as caught:
        lc.sweep(COIN, distortions=[0.01, 0.02, 0.29], callback=interrupt)
    assert caught.value.curve.distortion.tolist() == [0.01, 0.02]


def test_json_is_strict_and_loses_nothing(tmp_path):
    curve = lc.sweep(lc.Problem.from_points([1, 2, 3], [0, 1, 5], max_error=1), distortions=[-1, 0, 0.1])
    curve.save(path := tmp_path / "curve.JSON")
    document = json.loads(path.read_text(), parse_constant=pytest.fail)
    assert (document["format_version"], document["package_version"]) == (1, lc.__version__)
    loaded = lc.Curve.load(path)
    assert loaded.to_document() == document and loaded.slope[1] == loaded.problem["max_distortion"] == np.inf


def test_a_curve_of_format_1_opens():
    curve = lc.Curve.load(DATA / "curve-format-1.json")
    assert curve.status.tolist() == ["failed"] + 4 * ["converged"] and curve.problem["hash"] == COIN.fingerprint
    assert curve.rate[1:] == pytest.approx(exact(np.array([0, 0.1, 0.2, 0.3])), abs=1e-6)


@pytest.mark.parametrize("text", ["", "[]", '{"format_version": 99}', '{"format_version": 1}', "[" * 100_000])
def test_other_json_is_refused(text, tmp_path):
    (path := tmp_path / "curve.json").write_text(text)
    with pytest.raises(lc.InputError, match="curve.json"):
        lc.Curve.load(path)


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    (path := tmp_path / "curve.csv").write_text("old")
    monkeypatch.setattr("os.fsync", full)
    with pytest.raises(lc.InputError, match="No space"):
        lc.sweep(COIN, points=2).save(path)
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [("curve.csv", "old")]


def test_the_plot_shows_units_the_band_and_the_gaussian():
    from matplotlib.figure import Figure

    curve = lc.sweep(lc.Problem.from_distribution(stats.laplace(), cells=500), points=5)
    ax = curve.plot(Figure().subplots())
    assert ax.get_xscale() == "log" and "bits" in ax.get_ylabel() and "squared" in ax.get_xlabel()
    assert len(ax.collections) == 1
    distortion, rate = ax.lines[-1].get_data()
    assert rate == pytest.approx(0.5 * np.log2(curve.problem["variance"] / distortion).clip(min=0))
