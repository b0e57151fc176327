"""The commands, as a user types them."""

import json
import resource
import subprocess
import sys

import numpy as np
import pytest
from scipy import io, sparse

import largecommot as lc


def test_the_papers_laplacian_in_nats(cli):
    result = cli("solve laplace:scale=2 --bounds -14 14 --cells 140 --metric absolute --distortion 0.5 --unit nats")
    assert result.out.startswith("distortion,rate_nats,lower_nats,upper_nats,slope_nats,status\n")
    assert result.column("rate_nats") == pytest.approx([1.3666555], abs=1e-6)
    assert "grid is coarse" in result.err


def test_bits_cover_rates_slopes_and_tolerances(cli):
    result = cli("curve gaussian --cells 2000 --rates 1,2 --tol 1e-8")
    assert result.column("distortion") == pytest.approx([1 / 16, 1 / 4], rel=1e-4)
    assert result.column("snr_db") == pytest.approx([12.0412, 6.0206], abs=1e-3)
    assert result.column("rate_bits") == pytest.approx([2, 1], abs=1e-8)
    again = cli(f"solve gaussian --cells 2000 --slope {result.rows[1]['slope_bits']} --tol 1e-9")
    assert again.column("rate_bits") == pytest.approx([1], abs=1e-3)


def test_files_and_plots(cli, tmp_path, rng):
    np.save("$x_{.npy", rng.normal(size=(3000, 2)))
    whole = cli("curve $x_{.npy --cells 24 --points 3 --out c.csv --plot c.svg")
    assert "3000 rows, 2 columns" in whole.err and (tmp_path / "c.csv").read_text() == whole.out
    assert "$x_{.npy" in (tmp_path / "c.svg").read_text()
    halved = cli("curve $x_{.npy --cells 24 --points 3 --per-coordinate --quiet --plot c.PDF")
    assert halved.err == "" and (tmp_path / "c.PDF").read_bytes().startswith(b"%PDF")
    for name, factor in [("distortion", 2), ("rate_bits", 2), ("snr_db", 1), ("slope_bits", 1)]:
        assert np.multiply(halved.column(name), factor) == pytest.approx(whole.column(name))


def test_counts_in_a_column_equal_repeated_samples(cli, tmp_path):
    (tmp_path / "counts.csv").write_text("Level,Count\n0,3\n1,1\n4,2\n")
    (tmp_path / "each.txt").write_text("0\n0\n0\n1\n4\n4\n")
    assert cli("solve counts.csv --weights-column count --distortion 1").out == cli("solve each.txt --distortion 1").out


@pytest.mark.parametrize("suffix", ["npz", "mat", "json"])
def test_the_exported_channel_has_the_rate_and_the_reward(suffix, cli, tmp_path):
    prior, rewards = np.array([0.35, 0.4, 0.25]), np.array([[10, 2, 6], [1, 8, 5.5], [3, 4, 9]])
    io.savemat("task.mat", {"prior": prior, "Q": rewards})
    cli(f"solve task.mat --key prior --matrix task.mat --matrix-key Q --rewards --distortion -8.2 --out w.{suffix}")
    if suffix == "json":
        stored = json.loads((tmp_path / "w.json").read_text())["channel"]
        channel = sparse.csr_array((stored["data"], stored["indices"], stored["indptr"]), stored["shape"])
    else:
        channel = sparse.load_npz("w.npz") if suffix == "npz" else io.loadmat("w.mat")["channel"]
    policy = channel.toarray()
    assert prior @ (policy * rewards).sum(axis=1) == pytest.approx(8.2)
    assert prior @ (policy * np.log(policy / (prior @ policy))).sum(axis=1) == pytest.approx(0.532113, abs=2e-6)


def test_a_missed_tolerance_still_writes_every_row(cli, tmp_path):
    result = cli("curve uniform --cells 300 --points 4 --max-iter 1 --out c.json", status=3)
    assert len(result.rows) == len(lc.Curve.load(tmp_path / "c.json")) == 4 and "iteration_limit" in result.err


@pytest.mark.parametrize("saved", ["c.json", "c.csv"])
def test_compare_places_lloyd_max(saved, cli, tmp_path):
    cli(f"curve gaussian --cells 1000 --range 0.03 0.5 --accuracy 3e-4 --out {saved}")
    rows = "Name;Rate_Bits;Distortion;kind\n=Lloyd $Max^;2;0,1175;a\nfar;9;0,000001;b\nlucky;1;0,1;c\n"
    (tmp_path / "codecs.csv").write_text(rows)
    result = cli(f"compare {saved} codecs.csv --plot gaps.png --out gaps.csv")
    lloyd, far, lucky = result.rows
    assert (
        abs(float(lloyd["gap_bits"]) - (2 + 0.5 * np.log2(0.1175)))
        <= float(lloyd["gap_bits_uncertainty"]) + 1e-5
        < 2e-4
    )
    assert abs(float(lloyd["gap_db"]) - 10 * np.log10(0.1175 * 16)) <= float(lloyd["gap_db_uncertainty"]) + 1e-4 < 2e-3
    assert (lloyd["name"], lloyd["kind"]) == ("'=Lloyd $Max^", "a")
    assert far["gap_bits"] == far["gap_db"] == "nan" and "outside" in far["note"]
    assert "memoryless" in lucky["note"]


def test_compare_takes_a_psnr():
    curve = lc.sweep(lc.Problem.from_points(np.ones(256), np.arange(256)), rates=[1, 2, 3])
    by_psnr = lc.compare(curve, rate_bits=3, psnr=10 * np.log10(255**2 / 85.25), peak=255)
    assert by_psnr.gap_db == pytest.approx(lc.compare(curve, rate_bits=3, distortion=85.25).gap_db)
    with pytest.raises(lc.InputError, match="--peak"):
        lc.compare(curve, rate_bits=3, psnr=30)


@pytest.mark.parametrize(
    ("command", "words"),
    [
        ("curve cauchy --grid", "--bounds"),
        ("curve gausian", "Did you mean 'gaussian'"),
        ("curve t", "t:df=NUMBER"),
        ("curve missing.npy", "No such file"),
        ("curve gaussian --cells many", "--cells"),
        ("curve gaussian --colls 3", "--colls"),
        ("curve gaussian --rates 1,x", "--rates"),
        ("curve gaussian --rates 1 --points 3", "only one"),
        ("curve gaussian --workers 0", "--workers"),
        ("curve gaussian --unit bytes", "'nats'"),
        ("curve gaussian --out nowhere/c.csv", "Cannot write"),
        ("curve gaussian --out c.xlsx", ".json"),
        ("curve gaussian --plot c.bmp", ".png"),
        ("curve in.csv --out in.csv", "also an input"),
        ("curve in.csv --matrix in.csv --cells 3", "--cells has no meaning"),
        ("solve gaussian", "exactly one"),
        ("solve gaussian --distortion -1", "min_distortion"),
        ("compare in.csv in.csv", "not a saved curve"),
    ],
)
def test_bad_input_gets_one_message(command, words, cli, tmp_path):
    (tmp_path / "in.csv").write_text("1.5\n2.5\n")
    result = cli(command, status=2)
    assert words in result.err and result.err.count("\n") == 1 and result.out == ""


@pytest.mark.parametrize(
    "arguments", ["gaussian --cells 100000000000", "gaussian --cells 50000000", "pairs.npy --cells 1000000"]
)
def test_huge_jobs_are_refused_under_an_address_space_cap(arguments, tmp_path):
    np.save(tmp_path / "pairs.npy", [[0.5, 1], [2, 3]])
    result = subprocess.run(
        [sys.executable, "-m", "largecommot", "curve", *arguments.split()],
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_AS, (4 * 10**9, 4 * 10**9)),
        capture_output=True,
        text=True,
        cwd=tmp_path,
    )
    assert result.returncode == 2 and result.stderr.count("\n") == 1 and "needs about" in result.stderr
