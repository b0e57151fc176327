"""What cannot be what it seems is matched by its labels, or is named."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.io import FortranFile

import largecommot as lc

MOVES = np.array([[0.908, 0.083, 0.009], [0.447, 0.506, 0.047], [0.6, 0.1, 0.3]])


@pytest.mark.parametrize("scaled", [MOVES, 100 * MOVES, np.rint(100 * MOVES)])
def test_transitions_may_be_per_cent_and_by_columns_are_named(scaled):
    assert lc.Problem.from_markov(scaled).weights == pytest.approx(lc.Problem.from_markov(MOVES).weights, abs=0.005)
    with pytest.raises(lc.InputError, match="transpose"):
        lc.Problem.from_markov(scaled.T)


def test_states_are_matched_by_label(cli):
    table = pd.DataFrame(MOVES, ["home", "item", "search"], ["Home", "Item", "Search"])
    table.iloc[:, ::-1].to_csv("turned.csv")
    assert lc.read_problem("turned.csv", markov=True).weights == pytest.approx(lc.Problem.from_markov(MOVES).weights)
    table.rename(columns={"Item": "exit"}).to_csv("other.csv")
    with pytest.raises(lc.InputError, match="exit|item"):
        lc.read_problem("other.csv", markov=True)


@pytest.mark.parametrize("turned", [False, True])
def test_error_rates_beside_counts_are_named(turned, tmp_path):
    counts = pd.DataFrame([[50, 3], [4, 40]], ["oak", "pine"], ["oak", "pine"])
    report = counts.assign(wrong=[0.057, 0.091])
    (report.T if turned else report).to_csv(tmp_path / "report.csv")
    with pytest.raises(lc.InputError, match="'wrong'"):
        lc.read_joint(tmp_path / "report.csv")
    (report / 97).to_csv(tmp_path / "shares.csv")
    assert lc.read_joint(tmp_path / "shares.csv").values.shape == (2, 3)


@pytest.mark.parametrize("dtype", ["f4", "f8", "i2", "u2", "i4"])
@pytest.mark.parametrize("is_whole", [False, True])
def test_the_other_byte_order_is_named(dtype, is_whole, rng, tmp_path):
    heights = 2000 + 20 * rng.normal(size=3000).cumsum().clip(-90, 90)
    heights = (heights.round() if is_whole else heights).astype(dtype)
    heights.astype(f">{dtype}").tofile(path := tmp_path / "a.dat")
    with pytest.raises(lc.InputError, match=f"byte order.*'>{dtype}'"):
        lc.read(path, dtype=dtype)
    np.testing.assert_array_equal(lc.read(path, dtype=f">{dtype}"), heights)


@pytest.mark.parametrize("seed", range(10))
def test_raw_numbers_of_any_size_in_our_order_are_read(seed, tmp_path):
    rng = np.random.default_rng(seed)
    for values in (
        np.float32(10.0 ** rng.uniform(-37, 37) * rng.normal(size=999)),
        np.float32(10.0 ** rng.uniform(-37, 0, 999)),
        np.where(rng.random(999) < 0.6, np.float32(1e35), np.float32(rng.integers(200, 300, 999))),
        np.int16(rng.integers(-(2**15), 2**15, 999)),
        np.uint16(rng.integers(0, 256, 999) << 8),
        np.full(999, 4, np.int32),
    ):
        values.tofile(tmp_path / "a.dat")
        np.testing.assert_array_equal(lc.read(tmp_path / "a.dat", dtype=values.dtype.name), values)


@pytest.mark.parametrize("order", "<>")
def test_fortran_records_are_named(order, rng, tmp_path):
    with FortranFile(tmp_path / "a.dat", "w", f"{order}u4") as file:
        for length in (3, 50, 50):
            file.write_record(rng.normal(size=length).astype(f"{order}f4"))
    with pytest.raises(lc.InputError, match="Fortran"):
        lc.read(tmp_path / "a.dat", dtype=f"{order}f4", shape=(2, 50))


def test_a_true_minus_sign_in_utf_8(tmp_path):
    Path(tmp_path, "a.csv").write_text("x,y\n\u22121.5,2\n2.5,3\n" + "\u22123,10\n" * 60, "utf-8")
    assert lc.read(tmp_path / "a.csv")[:3, 0].tolist() == [-1.5, 2.5, -3]
