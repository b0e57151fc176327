"""With no flags, each kind of input asks the question that its user meant."""

import json
import pickle
import re
from pathlib import Path

import numpy as np
import pytest
import soundfile
import tifffile
import xarray as xr
from definitions import binary_entropy
from matplotlib.figure import Figure
from PIL import Image
from scipy import ndimage, stats

import largecommot as lc
from largecommot.cluster.chunked_arrays import Lazy
from largecommot.cluster.task import Task
from largecommot.io.large import Stored

BIT = np.log(2)


def smooth(shape, width=1.5):
    field = ndimage.gaussian_filter(np.random.default_rng(3).normal(size=shape), width)
    return field / field.std()


def photograph(name="photo.png"):
    pixels = np.clip(128 + 35 * smooth((48, 64, 3)), 0, 255).astype(np.uint8)
    Image.fromarray(pixels).save(name)
    return pixels


def drawn(result):
    return result.plot(Figure().subplots())


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def line_of(ax, label):
    return next(line for line in ax.lines if line.get_label().startswith(label)).get_data()


def files_in(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def test_a_distribution_is_bounded_itself_far_below_its_grids_reach(cli):
    (row,) = cli("solve laplace --metric absolute --distortion 0.001 --tol 0.01").rows
    assert float(row["lower_bits"]) <= np.log2(1000) <= float(row["upper_bits"]) and row["status"] == "converged"
    assert cli("solve laplace --metric absolute --distortion 0.001 --grid").column("rate_bits")[0] < 9.6


@pytest.mark.parametrize("metric", ["squared", "absolute"])
def test_real_samples_are_not_binned(metric, rng):
    samples = rng.standard_t(3, 30_000)
    distortion = 1e-4 if metric == "squared" else 0.05
    found = lc.solve(lc.Problem.from_samples(samples, metric=metric), distortion=distortion)
    own_values = lc.solve(lc.Problem.from_points(np.ones(len(samples)), samples, metric=metric), distortion=distortion)
    assert found.lower <= own_values.upper and "the source itself" in found.problem.title
    # Under absolute error the samples are the best outputs.
    assert metric == "squared" or own_values.lower <= found.upper


def test_two_values_meet_their_closed_form_under_absolute_error(rng):
    # The many values in between have next to no weight, and are thinned.
    values = np.append([0.25, 1.25], rng.uniform(0.25, 1.25, 9000))
    weights = np.append([0.7, 0.3], np.full(9000, 1e-13))
    found = lc.solve(lc.Problem.from_samples(values, weights=weights, metric="absolute"), distortion=0.1)
    assert found.lower - 1e-7 <= binary_entropy(0.3) - binary_entropy(0.1) <= found.upper + 1e-7


@pytest.mark.parametrize("metric", ["squared", "huber:delta=1"])
def test_what_needs_one_grid_keeps_working(metric, tmp_path):
    problem, grid = (lc.Problem.from_distribution(stats.laplace(), metric=metric, grid=each) for each in (False, True))
    assert problem.shape == grid.shape and problem.on_grid().fingerprint == grid.fingerprint != problem.fingerprint
    found, on_grid = (lc.solve(each, distortion=0.3) for each in (problem, grid))
    found.save(tmp_path / "found.npz")
    for each in (found, pickle.loads(pickle.dumps(found))):
        assert each.problem.shape == problem.shape and each.rate == pytest.approx(on_grid.rate, abs=1e-4)
        assert abs(each.channel([8000]) - on_grid.channel([8000])).max() < 1e-12
    assert lc.solve(problem, distortion=0.31, start=found).rate < found.rate
    if metric == "squared":
        assert lc.codebook(problem, levels=4).distortion == lc.codebook(grid, levels=4).distortion
        limited = [lc.solve(each, distortion=0.5, limits=[("absolute", 0.5)], tol=1e-3) for each in (problem, grid)]
        assert limited[0].rate == limited[1].rate
        assert lc.perception(problem, distortion=1, limit=0).rate == lc.perception(grid, distortion=1, limit=0).rate


@pytest.mark.parametrize("columns", [1, 2])
def test_a_default_solution_is_saved_whole(columns, rng, tmp_path):
    found = lc.solve(lc.Problem.from_samples(rng.normal(size=(300, columns))), distortion=0.7 * columns)
    found.save(tmp_path / "found.json")
    loaded = lc.load(tmp_path / "found.json")
    assert loaded.to_csv() == found.to_csv() and loaded.problem.title == found.problem.title
    assert abs(loaded.channel([500]) - found.channel([500])).max() < 1e-12


def test_a_grid_is_refined_until_that_hardly_moves_the_rate():
    # Huber's loss is half the squared error where errors are this small.
    problem = lc.Problem.from_distribution(stats.norm(), metric="huber:delta=1")
    exact = -0.5 * np.log(2 * 2e-8)
    found = lc.solve(problem, distortion=2e-8, tol=1e-4)
    assert found.rate == pytest.approx(exact, abs=2e-3 * BIT) and found.cautions == []
    assert abs(lc.solve(problem.on_grid(), distortion=2e-8, tol=1e-4).rate - exact) > 0.05
    assert int(re.search(r"on a grid of ([\d,]+) cells", found.problem.title)[1].replace(",", "")) > problem.shape[0]


def test_a_rate_beyond_the_first_grid_is_reached_under_a_maximum_error():
    found = lc.solve(lc.Problem.from_distribution(stats.uniform(), max_error=0.25), rate=7, tol=1e-4)
    assert found.distortion == pytest.approx(np.exp(-14) / (2 * np.pi * np.e), rel=0.02)


def test_a_refined_sweep_resumes_and_never_mixes_grids(rng, tmp_path, monkeypatch):
    problem = lc.Problem.from_samples(rng.laplace(size=40_000), metric="huber:delta=1")
    options = {"checkpoint": tmp_path, "tol": 1e-4}
    coarse = lc.sweep(problem, distortions=[0.1], **options)
    fine = lc.sweep(problem, distortions=[1e-7, 0.1], **options)
    assert coarse.problem["shape"][0] < fine.problem["shape"][0] == fine.points[1].cells
    loaded = pickle.loads(pickle.dumps(fine))
    assert lc.compare(loaded, problem=problem, rate_bits=3, distortion=0.05).curve.source.shape == fine.source.shape
    monkeypatch.setattr(Task, "run", None)
    assert lc.sweep(problem, distortions=[1e-7, 0.1], **options).points == fine.points
    assert lc.sweep(problem, distortions=[0.1], **options).points == coarse.points


def test_later_changes_to_the_samples_do_not_reach_the_problem(rng):
    samples = rng.normal(size=(2000, 2))
    problem = lc.Problem.from_samples(samples)
    before = lc.solve(problem, distortion=0.5).rate
    samples *= 0.1
    assert lc.solve(problem, distortion=0.5).rate == before


@pytest.mark.parametrize("law", [stats.gamma(2), stats.chi2(4), stats.beta(2, 20), stats.rayleigh()])
def test_a_density_that_rises_in_a_line_converges(law):
    assert lc.solve(lc.Problem.from_distribution(law), distortion=law.var() / 20).gap <= 1e-6


def test_heavy_tails_widen_the_default_gap_and_say_so():
    problem = lc.Problem.from_distribution(stats.t(2))
    found = lc.solve(problem, distortion=0.05)
    assert 1e-6 < found.tol <= 1e-3 and found.lower - 1e-9 <= problem.shannon_lower_bound(0.05) <= found.upper
    assert "default gap is up to" in found.remarks()[0]


def test_a_slow_cdf_gets_a_grid_with_its_moments():
    law = stats.levy_stable(2, 0)
    found = lc.solve(lc.Problem.from_distribution(law), distortion=0.5)
    assert found.rate_bits == pytest.approx(1, abs=1e-3) and "on a grid" in found.problem.title


def test_a_narrow_density_gets_its_cells_where_it_lives():
    law = stats.beta(30_000, 30_000)
    book = lc.codebook(lc.Problem.from_distribution(law), levels=256)
    assert 10 * np.log10(law.var() / book.distortion) == pytest.approx(43.85, abs=0.05)


def test_no_lower_bound_is_below_zero_and_the_band_stays_true():
    problem = lc.Problem.from_distribution(stats.expon(), metric="absolute")
    ends = problem.max_distortion * (1 - np.array([1e-12, 1e-6]))
    curve = lc.sweep(problem, distortions=[0.3, *ends])
    assert curve.lower.min() == 0 == lc.solve(problem, distortion=ends[0]).lower
    assert curve.bounds(0.5)[0] <= lc.solve(problem, distortion=0.5).upper


@pytest.mark.parametrize("slope", [1e-9, 1e-6, 1e-3])
def test_a_tiny_slope_ends_at_the_end_of_the_curve(slope):
    problems = [
        lc.Problem.from_matrix([0.85, 0.15], 1 - np.eye(2)),
        lc.Problem.from_distribution(stats.expon()),
        lc.Problem.with_side_information([[8, 7], [1, 2]], 1 - np.eye(2), known_to="both"),
    ]
    for problem in problems:
        found = lc.solve(problem, slope=slope)
        assert found.distortion <= problem.max_distortion and found.rate < 1e-6 and found.slope == slope
    assert lc.solve_many([[0.85, 0.15]], 1 - np.eye(2), slope=slope).distortion == pytest.approx([0.15])


def test_shannons_bound_for_samples_is_true_and_near(rng):
    problem = lc.Problem.from_samples(rng.normal(size=100_000))
    rate = lc.solve(problem, distortion=0.05).upper
    assert rate - 0.03 < problem.shannon_lower_bound(0.05) <= rate


def test_default_parts_share_a_budget_as_sources_themselves():
    parts = [lc.Problem.from_distribution(stats.laplace(scale=scale), metric="absolute") for scale in (1, 4)]
    found = lc.allocate(parts, distortion=0.25)
    assert found.lower <= np.log(8) <= found.upper
    joined = lc.Problem.from_parts(parts)
    solution = lc.solve(joined, distortion=0.5)
    assert solution.lower <= np.log(4) <= solution.upper and solution.channel([9000]).shape == (1, joined.shape[1])


def test_the_warnings_of_parts_are_passed_on(rng, tmp_path):
    parts = {
        "few": lc.Problem.from_samples(rng.normal(size=60)),
        "coarse": lc.Problem.from_distribution(stats.norm(), cells=8),
    }
    found = lc.allocate(parts, distortion=0.01)
    found.save(tmp_path / "found.json")
    joined = lc.Problem.from_parts(parts)
    for result in (
        lc.load(tmp_path / "found.json"),
        lc.solve(joined, distortion=0.01),
        lc.sweep(joined, distortions=[0.01]),
    ):
        told = " ".join(result.remarks())
        assert "Part few: " in told and "Part coarse: The grid is coarse" in told
    assert "60 samples" in lc.compare(parts["few"], rate_bits=4, distortion=0.01).remarks()[0]
    assert "coarse" in lc.perception(parts["coarse"], distortion=0.01, limit=0).remarks()[0]


def test_a_bernoulli_source_has_its_textbook_curve_and_no_advice(cli):
    found = cli("curve bernoulli:p=0.3 --distortions 0.1 --unit nats")
    assert found.column("rate_nats") == pytest.approx([binary_entropy(0.3) - binary_entropy(0.1)], abs=1e-6)
    assert "--" not in found.err and "Warning" not in found.err


def test_codebooks_never_lie_below_their_bound(cli):
    problem = lc.Problem.from_samples(np.repeat(np.arange(4), 1000))
    assert np.nanmin(lc.codebook_gaps(lc.sweep(problem, points=5)).table()["gap_bits"]) > -1e-4
    assert cli("curve randint:low=0,high=4 --distortions 0.25 --codebooks --plot a.png").column("rate_bits")[0] < 1


def test_pictures_sounds_volumes_and_named_variables_are_fields(cli):
    photograph()
    soundfile.write("sound.wav", (3000 * smooth(9000, 4)).astype(np.int16), 8000)
    np.save("volume.npy", smooth((16, 20, 24)))
    np.save("table.npy", smooth((400, 2)))
    named = xr.Dataset({"heat": (("lat", "lon"), smooth((40, 50))), "edges": (("lat", "side"), np.ones((40, 2)))})
    named.coords["lat"] = ("lat", np.arange(40.0), {"bounds": "edges"})
    named.to_netcdf("four.nc")
    named.to_netcdf("classic.nc", engine="scipy")
    named.to_zarr("store.zarr", consolidated=False)
    for name in ("photo.png", "sound.wav", "volume.npy", "four.nc", "classic.nc", "store.zarr"):
        found = cli(f"curve {name} --rates 0.3")
        assert found.out == cli(f"curve {name} --rates 0.3 --field").out and "as a field" in found.err
        assert "--" not in found.err
        alone = cli(f"curve {name} --rates 0.3 --independent --tol 1e-3")
        assert alone.column("snr_db")[0] < found.column("snr_db")[0] - 2
    assert "scope" not in cli("solve table.npy --rate 0.3").out
    assert "scope" not in cli("solve photo.png --columns 0 --metric absolute --rate 1").out
    assert lc.codebook(lc.read_problem("sound.wav"), levels=2).levels == 2
    assert cli("solve gaussian --rate 1 --independent").out == cli("solve gaussian --rate 1").out


def test_many_real_columns_are_estimated(cli, rng):
    np.save("vectors.npy", rng.normal(size=(600, 5)))
    found = cli("curve vectors.npy --rates 2")
    assert found.out == cli("estimate vectors.npy --rates 2").out and "estimated_upper_bound" in found.out
    assert len(cli("curve vectors.npy --range 1 3 --points 2").rows) == 2
    assert cli("curve vectors.npy --rates 2 --independent").rows[0]["status"] == "converged"
    np.save("answers.npy", rng.integers(0, 2, size=(600, 5)))
    assert cli("curve answers.npy --rates 2").rows[0]["status"] == "converged"


def test_a_table_that_may_be_a_chain_is_refused(cli):
    Path("moves.csv").write_text("0.9,0.1\n0.3,0.7\n")
    told = cli("curve moves.csv", 2).err
    assert "--markov" in told and "--independent" in told
    assert cli("curve moves.csv --independent --rates 0.5").rows and cli("curve moves.csv --markov --rates 0.5").rows


@pytest.mark.parametrize("flags", ["", "--checkpoint kept", "--independent", "--independent --checkpoint kept"])
def test_a_declared_fill_value_is_left_out_and_counted(flags, cli):
    values = smooth((40, 50))
    values[:10] = np.nan
    xr.Dataset({"sea": (("y", "x"), values)}).to_netcdf("sea.nc", encoding={"sea": {"_FillValue": -999.0}})
    found = cli(f"curve sea.nc --rates 1 {flags}")
    assert "500 of 2,000" in found.err and found.column("distortion")[0] < 0.3
    np.save("bare.npy", values)
    assert "--skip-missing" in cli("curve bare.npy --field", 2).err


def test_a_pictures_declared_no_data_value_is_left_out(cli):
    values = (1000 + 100 * smooth((40, 50))).astype(np.int16)
    values[:10] = -9999
    tifffile.imwrite("height.tif", values, extratags=[(42113, "s", 0, "-9999", True)])
    assert "500 of 2,000" in cli("curve height.tif --rates 1").err


def test_counts_that_a_declared_fill_value_did_not_touch_are_not_made_again(cli, monkeypatch):
    xr.Dataset({"air": (("y", "x"), smooth((40, 50)))}).to_netcdf("air.nc")
    with monkeypatch.context() as patch:
        patch.setattr(Lazy, "declares_missing", False)
        first = cli("curve air.nc --field --rates 1 --checkpoint kept")
    monkeypatch.setattr(Stored, "__getitem__", None)
    assert cli("curve air.nc --rates 1 --checkpoint kept").out == first.out


@pytest.mark.parametrize(
    ("source", "former"),
    [
        ("gaussian", "--grid"),
        ("line.npy", "--grid"),
        ("line.npy --metric huber:delta=1", "--grid"),
        ("grey.png", "--independent --grid"),
        ("vectors.npy", "--independent --grid"),
        ("wide.nc", "--independent --grid --block 6"),
    ],
)
def test_a_checkpoint_of_a_former_default_is_untouched_and_names_its_flag(source, former, cli, rng):
    np.save("line.npy", rng.normal(size=500))
    np.save("vectors.npy", rng.normal(size=(100, 5)))
    Image.fromarray(photograph()[..., 0]).save("grey.png")
    xr.Dataset({"heat": (("y", "x"), smooth((40, 6)))}).to_netcdf("wide.nc")
    command = f"curve {source} --rates 1 --checkpoint kept"
    first = cli(f"{command} {former}")
    before = files_in("kept")
    assert f"resumes under {former}" in cli(command, 2).err and files_in("kept") == before
    assert cli(f"{command} {former}").out == first.out


def test_degrees_are_not_taken_for_radians(rng):
    degrees = rng.uniform(0, 360, 100)
    for build in (lc.Problem.from_samples, lambda x, metric: lc.Problem.from_points(np.ones(100), x, metric=metric)):
        with pytest.raises(lc.InputError, match="period=360"):
            build(degrees, metric="cosine")
        assert build(np.deg2rad(degrees), metric="cosine").max_distortion == pytest.approx(
            build(degrees, metric="cosine:period=360").max_distortion
        )


def test_a_bottleneck_of_measurements_says_that_its_information_is_chance(rng):
    once_each = np.eye(2)[rng.integers(2, size=200)]
    for result in (lc.bottleneck_curve(once_each, points=1), lc.bottleneck(once_each, relevance=0.1)):
        assert "200 samples are too few" in result.remarks()[0]
    assert lc.bottleneck_curve([[900, 100], [100, 900]], points=1).remarks() == []


def test_a_picture_is_drawn_as_psnr_against_bits_a_pixel(cli):
    photograph()
    found = cli("curve photo.png --distortions 4,40 --out photo.json")
    assert found.column("bpp") == pytest.approx(3 * np.array(found.column("rate_bits")))
    ax = drawn(lc.load("photo.json"))
    across, up = line_of(ax, "achievable")
    assert (across[0], up[0]) == pytest.approx((found.column("bpp")[0], 10 * np.log10(255**2 / 4)))
    assert "pixel" in ax.get_xlabel() and "PSNR" in ax.get_ylabel() and "achievable" in ax.get_title()
    assert not any("lower bound" in label for label in legend(ax))


def test_a_sound_is_drawn_as_snr_against_kilobits_a_second(cli):
    soundfile.write("sound.wav", (3000 * smooth((9000, 2))).astype(np.int16), 8000)
    found = cli("curve sound.wav --rates 1,2 --out sound.json")
    ax = drawn(lc.load("sound.json"))
    assert found.column("kbit_per_second") == pytest.approx([32, 16]) and "kbit/s" in ax.get_xlabel()
    assert np.array(line_of(ax, "achievable"))[:, 0] == pytest.approx([32, found.column("snr_db")[0]])
    Path("codecs.csv").write_text(f"name,kbps,mse\nmine,48,{found.column('distortion')[0]}\n")
    assert cli("compare sound.json codecs.csv").column("gap_bits") == pytest.approx([1])


def test_the_gaussian_line_uses_the_covariance_and_the_legend_names_what_shows():
    law = stats.multivariate_normal([0, 0], [[1, 0.99], [0.99, 1]])
    curve = lc.sweep(lc.Problem.from_distribution(law, cells=100), distortions=[0.2, 1])
    at, rates = line_of(drawn(curve), "Gaussian")
    assert rates == pytest.approx(0.5 * np.log2(1.99 / (at - 0.01)), abs=0.01)
    assert "on a grid of 10,000 cells" in drawn(curve).get_title() and "certified band" in legend(drawn(curve))
    assert "certified band" not in legend(
        drawn(lc.sweep(lc.Problem.from_distribution(stats.norm(), cells=200), points=60))
    )


def test_compare_refuses_figures_that_do_not_match(cli, rng):
    np.save("vectors.npy", rng.normal(size=(400, 16)))
    cli("curve vectors.npy --rates 8,16 --out vectors.json")
    Path("summed.csv").write_text("name,rate_bits,mse\nmine,16,6\n")
    assert "summed over a sample's 16 coordinates" in cli("compare vectors.json summed.csv", 2).err
    Path("other.csv").write_text("name,rate_bits,distortion\nmine,2,500\n")
    assert "other units" in cli("compare gaussian other.csv", 2).err
    photograph()
    Path("luma.csv").write_text("name,bpp,psnr-y\nmine,1,35\n")
    Path("colour.csv").write_text("name,bpp,psnr\nmine,3,35\n")
    for saved in ("photo.json", "photo.csv"):
        cli(f"curve photo.png --out {saved}")
        assert "luma" in cli(f"compare {saved} luma.csv", 2).err
        found = cli(f"compare {saved} colour.csv")
        assert found.column("rate_bits") == pytest.approx([1])
        assert found.column("distortion") == pytest.approx([255**2 / 10**3.5])
    assert json.loads(Path("photo.json").read_text())["problem"]["peak"] == 255
