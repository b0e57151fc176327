"""Atoms are counted exactly, and transitions lie where the conditions of the optimum say."""

import numpy as np
import pytest
from scipy import optimize, stats

import largecommot as lc
from largecommot.core.curve import transition_sweep

UNIFORM = lc.Problem.from_distribution(stats.uniform(-0.5, 1))
# From 2 to 3 atoms, and so on. `critical_distortion` gives these too.
CRITICAL = np.array([0.02641554, 0.01394548, 0.00892747, 0.00632742, 0.00477852])


def critical_distortion(count, slopes):
    """Solve c = 1 and c' = 0 at each atom. By symmetry the next atom is born at the centre, or splits from it."""
    nodes, weights = np.polynomial.legendre.leggauss(60)
    x, p = nodes / 2, weights / 2

    def conditions(unknowns):
        places, masses, slope = unknowns[:count], unknowns[count:-1], unknowns[-1]
        errors = x[:, None] - places
        kernel = np.exp(-slope * errors**2)
        dual = p / (kernel @ masses)
        centre = dual * np.exp(-slope * x**2)
        change = centre @ (2 * slope * x**2 - 1) if count % 2 else centre.sum() - 1
        return np.r_[dual @ kernel - 1, dual @ (kernel * errors), change], dual @ (kernel * errors**2) @ masses

    start = np.r_[0.95 * ((np.arange(count) + 0.5) / count - 0.5), np.full(count, 1 / count), slopes]
    return conditions(optimize.fsolve(lambda unknowns: conditions(unknowns)[0], start, xtol=1e-12))[1]


def test_the_reference_values_meet_the_conditions():
    assert [critical_distortion(2, 18), critical_distortion(3, 34)] == pytest.approx(CRITICAL[:2], rel=1e-6)


def test_the_uniform_sources_first_five_and_no_others():
    found = lc.transitions(UNIFORM, distortion_range=(0.004, 1))
    np.testing.assert_allclose(found.distortion, CRITICAL[::-1], rtol=1e-4)
    np.testing.assert_allclose(found.slope, [100.19801, 75.21987, 52.92106, 33.61970, 17.76007], rtol=2e-4)
    assert (found.atoms_above.tolist(), found.atoms_below.tolist()) == ([6, 5, 4, 3, 2], [7, 6, 5, 4, 3])
    assert found.rate[-1] == pytest.approx(lc.solve(UNIFORM, distortion=found.distortion[-1]).rate, abs=2e-6)
    assert "not proved" in found.remarks()[0] and not found.failures()


@pytest.mark.parametrize(("scale", "offset"), [(1, 0), (1e-3, 1e3)])
def test_a_finer_accuracy_on_a_grid_in_any_units(scale, offset):
    problem = lc.Problem.from_points(np.ones(2000), offset + scale * (np.arange(2000) + 0.5) / 2000)
    found = lc.transitions(problem, distortion_range=(0.012 * scale**2, 0.015 * scale**2), accuracy=1e-6)
    assert found.distortion / scale**2 == pytest.approx([CRITICAL[1]], rel=3e-6)


def test_a_square_has_the_transitions_of_its_sides():
    axis = (np.arange(72) + 0.5) / 72
    found = lc.transitions(lc.Problem.from_grid(np.ones((72, 72)), [axis, axis]), distortion_range=(0.05, 0.056))
    assert found.distortion == pytest.approx([2 * CRITICAL[0]], rel=1e-3)
    assert (found.atoms_above[0], found.atoms_below[0]) == (4, 9)


def test_letters_leave_a_hamming_reproduction_one_by_one():
    p = np.array([0.4, 0.25, 0.15, 0.1, 0.06, 0.04])
    found = lc.transitions(lc.Problem.from_matrix(p[[3, 0, 5, 1, 4, 2]], 1 - np.eye(6)), distortion_range=(0.1, 0.6))
    np.testing.assert_allclose(found.distortion, [(k - 1) * p[k - 1] + p[k:].sum() for k in (6, 5, 4, 3)], rtol=1e-4)
    assert found.atoms_below.tolist() == [6, 5, 4, 3]


def test_a_straight_segment_has_a_transition_at_each_end():
    problem = lc.Problem.from_matrix([0.4, 0.6], [[1, 0, 0.3], [0, 1, 0.3]])
    found = lc.transitions(problem, distortion_range=(0.1, 0.29))
    assert (found.atoms_below.tolist(), found.atoms_above.tolist()) == ([2, 3], [3, 2])
    assert found.slope[0] == pytest.approx(found.slope[1], rel=1e-3)


@pytest.mark.parametrize("options", [{}, {"cells": 2000}])
def test_a_gaussian_has_none_and_says_why(options, tmp_path):
    problem = lc.Problem.from_distribution(stats.norm(), **options)
    found = lc.transitions(problem, distortion_range=(0.1, 0.4))
    assert len(found) == 0 and "density" in found.remarks()[0] and not found.failures()
    found.save(tmp_path / "none.png")
    found.save(tmp_path / "none.json")
    assert lc.load(tmp_path / "none.json").to_csv() == found.to_csv()
    assert lc.sweep(problem, distortions=[0.2, 2], atoms=True).table()["atoms"] == [None, 1]


def test_the_count_is_right_on_both_sides_of_each_transition():
    targets = np.outer(CRITICAL, [1.001, 0.999]).ravel()
    counts = lc.sweep(UNIFORM, distortions=targets, atoms=True).table()["atoms"]
    assert counts[::-1] == [2, 3, 3, 4, 4, 5, 5, 6, 6, 7]


def test_the_atoms_of_samples_meet_the_conditions_by_definition(rng):
    samples = rng.laplace(size=400)
    problem = lc.Problem.from_samples(samples)
    curve = lc.sweep(problem, distortions=[0.05, 0.2, 0.8], atoms=True)
    everywhere = np.linspace(samples.min(), samples.max(), 5000)
    for point in curve.points:
        places, masses = point.atoms.places[:, 0], point.atoms.masses

        def channel(slope, places=places, masses=masses):
            kernel = np.exp(-slope * (samples[:, None] - places) ** 2)
            return kernel * masses, kernel @ masses

        def miss(slope, places=places, target=point.distortion):
            joint, partition = channel(slope)
            return ((joint * (samples[:, None] - places) ** 2).sum(axis=1) / partition).mean() - target

        slope = optimize.brentq(miss, point.slope / 2, 2 * point.slope)
        prices = (np.exp(-slope * (everywhere[:, None] - samples) ** 2) / channel(slope)[1]).mean(axis=1)
        assert prices.max() < 1 + 3e-5 and np.diff(places).min() > 1e-3
    found = lc.transitions(problem, distortion_range=(0.2, 0.8))
    assert [found.atoms_below[0], found.atoms_above[-1]] == curve.table()["atoms"][1:]
    np.testing.assert_array_equal(found.atoms_above[:-1], found.atoms_below[1:])


def test_a_density_under_absolute_error_has_no_count_and_no_transitions():
    problem = lc.Problem.from_distribution(stats.laplace(), cells=600, metric="absolute")
    curve = lc.sweep(problem, distortions=[0.3], atoms=True)
    assert curve.table()["atoms"] == [None] and "density" in curve.remarks()[-1]
    with pytest.raises(lc.InputError, match="only under squared error"):
        lc.transitions(problem)


def test_the_command_writes_atoms_and_transitions_and_resumes_them(cli, tmp_path, monkeypatch):
    command = "curve uniform --range 0.01 0.03 --points 3 --checkpoint kept"
    assert "atoms" not in cli(command).rows[0]
    first = cli(f"{command} --atoms atoms.csv --transitions found.csv")
    assert [row["atoms"] for row in first.rows] == ["4", "3", "2"]
    atoms = np.genfromtxt(tmp_path / "atoms.csv", delimiter=",", names=True)
    assert atoms.dtype.names == ("distortion", "place", "mass") and atoms["mass"].sum() == pytest.approx(3)
    header, *rows = (tmp_path / "found.csv").read_text().splitlines()
    assert header.startswith("distortion,rate_bits,slope_bits,atoms_above,atoms_below") and len(rows) == 2

    monkeypatch.setattr(transition_sweep, "solve_point", None)
    monkeypatch.setattr("largecommot.core.solvers.starts.solve_point", None)
    assert cli(f"{command} --atoms atoms.json --transitions found.png").out == first.out
    np.testing.assert_array_equal(lc.load(tmp_path / "atoms.json").places[:, 0], atoms["place"])
    assert "atoms" not in cli(command).rows[0]
    assert "a file of its own" in cli("curve uniform --atoms a.csv --out a.csv", status=2).err
