import math
import pickle
from pathlib import Path

import imagecodecs
import numpy as np
import pytest
import soundfile
import xarray as xr
from matplotlib.figure import Figure
from PIL import Image
from scipy import fft, ndimage, stats

import largecommot as lc
from largecommot.applications.fields import spectra, stages, tiles, whole
from largecommot.applications.fields.codes import gaussian_cost, gaussian_error, regret


def rate(array, distortion, **options):
    return lc.solve(lc.Problem.from_field(array, **options), distortion=distortion).rate


def smooth(shape, width=2, seed=0):
    values = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=shape), width)
    return (values / values.std()).astype(np.float32)


@pytest.mark.parametrize("lapped", [True, False])
@pytest.mark.parametrize(("shape", "sides"), [((48,), [16]), ((12, 16), [6, 4]), ((5, 8, 4), [5, 2, 4])])
def test_tiled_transforms_are_orthonormal(shape, sides, lapped):
    size = math.prod(shape)
    matrix = tiles.transformed(np.eye(size).reshape(1, size, *shape), sides, lapped).reshape(size, size)
    np.testing.assert_allclose(matrix @ matrix.T, np.eye(size), atol=1e-12)


@pytest.mark.parametrize("shape", [(64,), (9, 12), (8, 7), (4, 6, 5, 4)])
def test_every_histogram_holds_all_coefficients_and_all_energy(shape, rng):
    piece = rng.normal(size=(2, 3, *shape))
    tally = spectra.spectrum_tallies(piece, [whole.COSINE, whole.FOURIER, whole.LEGENDRE])
    assert len(tally) == (3 if len(shape) == 1 else 6)
    for rows in tally.values():
        assert rows[:, 1:3].sum(axis=0) == pytest.approx([piece.size, (piece**2).sum()])
    even = rng.normal(size=(2, 3, *[{1: 4096, 2: 64}.get(len(shape), 16)] * len(shape)))
    for tiling in tiles.TILINGS[len(shape)]:
        for kind in ("single", "banded"):
            rows = np.concatenate([own for name, own in tiles.tile_tallies(even, tiling).items() if kind in name])
            assert rows[:, 2:].sum(axis=0) == pytest.approx([even.size, (even**2).sum()])


def test_the_gaussian_test_channel_by_simulation(rng):
    x, variance, noise = rng.laplace(size=400_000), 3.0, 0.5
    gain = 1 - noise / variance
    y = rng.normal(gain * x, math.sqrt(gain * noise))
    information = stats.norm.logpdf(y, gain * x, math.sqrt(gain * noise)) - stats.norm.logpdf(
        y, 0, math.sqrt(variance - noise)
    )
    error = gaussian_error(1, np.mean(x**2), variance, noise)
    assert error == pytest.approx(np.mean((x - y) ** 2), rel=0.01)
    assert gaussian_cost(1, np.mean(x**2), variance, noise) - error / (2 * noise) == pytest.approx(
        information.mean(), rel=0.01
    )


def test_the_regret_covers_every_sequence():
    counts = np.array([(a, b, 9 - a - b) for a in range(10) for b in range(10 - a)])
    best = np.array([9 * stats.entropy(own) for own in counts])
    mixed = -stats.dirichlet_multinomial.logpmf(counts, [0.5] * 3, 9) + np.log(
        [math.factorial(9) / math.prod(map(math.factorial, own)) for own in counts]
    )
    assert (mixed - best).max() == pytest.approx(regret(9, 3))


@pytest.mark.parametrize("shape", [(2,), (7,), (100,), (3, 3), (16, 17), (6, 6, 3), (5, 4, 6, 7)])
def test_small_white_noise_never_reads_low(shape):
    """By the converse, the mean of rate + slope * distortion over the draws is at least the source's."""
    problems = [lc.Problem.from_field(np.random.default_rng(seed).normal(size=shape)) for seed in range(4)]
    for noise in (0.1, 1e-3):
        points = [lc.solve(problem, slope=0.5 / noise) for problem in problems]
        cost = np.mean([point.rate + point.slope * point.distortion for point in points])
        assert cost >= 0.5 * math.log(math.e / noise) - 1 / math.sqrt(math.prod(shape))


@pytest.mark.parametrize("source", ["normal", "uniform", "laplace", "bits"])
def test_large_white_noise_has_its_memoryless_rate(source, rng):
    values = rng.random((300, 300)) < 0.2 if source == "bits" else getattr(rng, source)(size=(300, 300))
    problem = lc.Problem.from_field(values)
    plain = lc.Problem.from_samples(values.ravel(), outputs="free" if source == "bits" else "letters")
    for share in (0.3, 0.01):
        truth = lc.solve(plain, distortion=share * values.var()).rate
        assert truth - 0.005 <= lc.solve(problem, distortion=share * values.var()).rate <= truth + 0.04


def line(frequency, pole):
    return 1 / np.abs(1 - pole * np.exp(1j * frequency)) ** 2


@pytest.mark.parametrize(
    ("shape", "spectrum"),
    [
        ((200_003,), lambda k: line(k - 0.7, 0.9) * line(k + 0.7, 0.9)),
        ((500, 401), lambda a, b: line(a, 0.9) * line(b, 0.5)),
        ((512, 512), lambda a, b: (0.05 + 4 * a**2 + b**2) ** -1.5),
        ((512, 512), lambda a, b: (0.02 + 4 * (a + b) ** 2 + (a - b) ** 2) ** -1.5),
        ((96, 96, 96), lambda a, b, c: np.exp(-2 * (a**2 + b**2 + c**2))),
        ((24, 24, 24, 24), lambda *k: (0.3 + sum(own**2 for own in k)) ** -2),
    ],
)
def test_gaussian_fields_are_within_3_percent_of_reverse_water_filling(shape, spectrum, rng):
    power = spectrum(*np.ix_(*(2 * np.pi * fft.fftfreq(length) for length in shape)))
    power /= power.mean()
    problem = lc.Problem.from_field(fft.ifftn(fft.fftn(rng.normal(size=shape)) * np.sqrt(power)).real.astype("f4"))
    for level in (0.1, 0.003):
        found = lc.solve(problem, distortion=np.minimum(power, level).mean())
        assert 0.99 <= found.rate / (0.5 * np.log(np.maximum(power / level, 1)).mean()) <= 1.03


def test_it_is_below_the_codecs_and_compare_says_so(tmp_path):
    field = smooth((40, 50, 45))
    codes = [imagecodecs.sz3_encode(field, mode="abs", abs=0.01), imagecodecs.zfp_encode(field, mode="a", level=0.05)]
    decoded = [imagecodecs.sz3_decode(codes[0], field.shape, field.dtype), imagecodecs.zfp_decode(codes[1])]
    codecs = {
        "rate_bits": [8 * len(code) / field.size for code in codes],
        "mse": [np.mean((own - field) ** 2) for own in decoded],
    }
    curve = lc.sweep(lc.Problem.from_field(field))
    curve.save(tmp_path / "curve.json")
    curve.save(tmp_path / "curve.csv")
    exact = lc.compare(curve, **codecs)
    assert (exact.gap_bits > 1).all() and (exact.gap_db > 6).all() and all("at least" in note for note in exact.note)
    np.testing.assert_allclose(exact.table()["ratio"], [field.nbytes / len(code) for code in codes])
    for kept in (lc.load(tmp_path / "curve.json"), pickle.loads(pickle.dumps(curve))):
        assert lc.compare(kept, **codecs).to_csv() == exact.to_csv()
    rough = lc.compare(lc.load(tmp_path / "curve.csv"), **codecs)
    assert (rough.gap_bits <= exact.gap_bits).all() and rough.table().keys() == exact.table().keys()
    assert "beats the achievable" in lc.compare(curve, rate_bits=0.001, mse=0.01).note[0]
    point = lc.solve(curve.source, rate=0.1)
    for result in (curve, exact, rough, point):
        legend = " ".join(result.plot(Figure().subplots()).get_legend_handles_labels()[1])
        assert "achievable" in legend and "bound" not in legend
        assert "not the source's R(D)" in " ".join(result.remarks())
        assert not {"scope", "lower_bits"} & result.table().keys()
        assert ("one by one" in legend) == (result is curve or result is exact)
    assert set(curve.status) == {point.status} == {"achievable"} and not curve.failures()
    assert not curve.lower.any() and point.lower == 0 and curve.bounds(0.0123)[0] == 0


def test_offsets_scales_and_the_order_of_axes_hardly_matter():
    field = smooth((60, 70), 1).astype(float)
    plain = rate(field, 0.01)
    assert rate(1e-9 * field, 1e-20) == pytest.approx(plain, rel=0.01)
    assert rate(field + 1e8, 0.01) == pytest.approx(plain, rel=0.02)
    assert rate(field.T[None, :, None], 0.01) == pytest.approx(plain, rel=0.01)


def test_a_polynomial_needs_next_to_no_rate():
    x, y = np.ix_(np.linspace(0, 1, 200), np.linspace(0, 1, 150))
    found = lc.solve(lc.Problem.from_field(x**2 + 3 * x * y), distortion=1e-12)
    assert found.method.startswith("Legendre") and found.rate < 0.02


def test_channels_share_what_they_have_in_common():
    field = smooth((80, 80), 1)
    colours = np.stack([field] * 3, axis=-1)
    assert rate(colours, 0.01) == pytest.approx(rate(field, 0.01) / 3, rel=0.03)
    named = xr.DataArray(np.moveaxis(colours, -1, 0), dims=("band", "y", "x"))
    assert rate(named, 0.01, axes=("y", "x")) == pytest.approx(rate(colours, 0.01))
    stack = np.stack([smooth((40, 40), 1, seed) for seed in range(20)])
    assert rate(stack, 0.01, axes=(1, 2)) == pytest.approx(rate(field, 0.01), rel=0.06)


def test_the_ends_of_the_curve(rng):
    assert lc.sweep(lc.Problem.from_field(np.zeros((5, 6)))).rate.tolist() == [0]
    assert lc.sweep(lc.Problem.from_field(np.full((5, 6), 2.5))).rate_bits > 64 / 30
    whole = rng.integers(0, 4, (100, 100))
    assert rate(whole, 0) == pytest.approx(math.log(4), abs=0.02) and rate(whole, np.mean(whole**2) + 1e-9) == 0
    # The mean is charged.
    assert 0 < rate(whole + 1000, whole.var() + 1e-9) < 0.01
    with pytest.raises(lc.InputError, match="min_distortion"):
        rate(smooth((20, 20)), 0)
    with pytest.raises(lc.InputError, match="Ask for less"):
        lc.solve(lc.Problem.from_field(whole), rate=3)


def test_masked_regions_are_left_out_and_bare_nan_is_refused(log):
    field = smooth((128, 128), 1)
    land = np.hypot(*np.ogrid[:128, :128]) < 70
    with pytest.raises(lc.InputError, match=r"\[0, 0\] is missing.*skip"):
        lc.Problem.from_field(np.where(land, np.nan, field))
    for masked, skip in ((np.ma.array(field, mask=land), False), (np.where(land, np.nan, field), True)):
        # At worst the land costs as much as the sea, and its errors count too.
        most = (rate(field, 0.01 * (1 - land.mean()))) / (1 - land.mean())
        assert rate(field, 0.01) <= rate(masked, 0.01, skip_missing=skip) <= most
    assert f"Left out {land.sum():,} of 16,384" in log.text


@pytest.mark.parametrize(
    ("array", "options", "message"),
    [
        (3.0, {}, "single number"),
        (np.zeros((5,) * 5), {}, "at most 4 axes"),
        (np.zeros((5, 5)), {"axes": (0, 2)}, "from 0 to 1"),
        ([1, np.inf], {"skip_missing": True}, "infinite"),
        ([np.nan], {"skip_missing": True}, "Every value"),
        ([1j], {}, "real numbers"),
    ],
)
def test_bad_fields_name_their_cause(array, options, message):
    with pytest.raises(lc.InputError, match=message):
        lc.Problem.from_field(array, **options)


def test_commands_take_pictures_and_sound(cli):
    picture = np.clip(128 + 40 * smooth((64, 80, 3)), 0, 255).astype(np.uint8)
    Image.fromarray(picture).save("photo.png")
    sound = (3000 * smooth((9000, 2))).astype(np.int16)
    soundfile.write("sound.wav", sound, 8000)
    for name, array in {"photo.png": picture, "sound.wav": sound}.items():
        assert cli(f"solve {name} --distortion 9 --unit nats").column("rate_nats") == [rate(array, 9)]
        assert "correlated" in cli(f"solve {name} --independent --columns 0 --distortion 900").err
    Path("codecs.csv").write_text("name,bpp,psnr\nmine,3,40\n")
    Path("ratios.csv").write_text("name,Compression ratio,psnr\nmine,8,40\n")
    for table in ("codecs", "ratios"):
        assert cli(f"compare photo.png {table}.csv").column("rate_bits") == [1]
    assert "--metric has no meaning" in cli("curve photo.png --field --metric absolute", 2).err
    assert "--independent has no meaning" in cli("curve photo.png --axes 0 --independent", 2).err


def test_blocks_take_any_number_of_axes(cli):
    volume = np.arange(5 * 6 * 7 * 3).reshape(5, 6, 7, 3)
    np.testing.assert_array_equal(lc.cut_blocks(volume, (2, 3, 2)).samples[4], volume[:2, 3:, 2:4].ravel())
    samples, groups = lc.cut_blocks(volume, (2, 2, 2, 3))
    assert samples.shape == (18, 24) and len(set(groups)) == 18
    np.save("volume.npy", volume[..., 0])
    np.testing.assert_array_equal(lc.read("volume.npy", block="2x3x2")[4], volume[:2, 3:, 2:4, 0].ravel())
    assert "does not fit" in cli("solve volume.npy --block 9x2x2 --rate 1", 2).err


def test_fields_may_share_a_budget_and_still_say_what_they_are():
    parts = [lc.Problem.from_field(scale * smooth((40, 40), 1)) for scale in (1, 4)]
    shared = lc.allocate(parts, distortion=0.01)
    assert shared.rate <= np.mean([lc.solve(part, distortion=0.01).rate for part in parts]) + 1e-6
    for result in (shared, lc.solve(lc.Problem.from_parts(parts), distortion=0.01)):
        assert result.lower == 0 and "achievable" in result.to_csv() and "not the source's R(D)" in result.remarks()[-1]


@pytest.mark.parametrize("shape", [(64,), (9, 12), (8, 7), (4, 6, 5, 4)])
def test_every_transform_has_its_inverse(shape, rng):
    piece = rng.normal(size=(2, 3, *shape))
    for name in (whole.COSINE, whole.FOURIER, whole.LEGENDRE):
        np.testing.assert_allclose(whole.values_of(whole.coefficients_of(piece[0], name), name), piece[0], atol=1e-12)
    for lapped in (True, False):
        coefficients = tiles.transformed(piece, [4] * len(shape), lapped)
        np.testing.assert_allclose(tiles.restored(coefficients, piece.shape, lapped), piece, atol=1e-12)


@pytest.mark.parametrize(
    "code", ["cosine transform, axis by axis", "Fourier transform, by radius", *(own.name for own in tiles.TILINGS[2])]
)
def test_a_drawn_error_has_the_energy_and_the_correlation_of_its_test_channel(code):
    piece = np.exp(smooth((2, 1, 256, 256), (0, 0, 1.5, 1.5))).astype(float)
    stage = stages.first_stage(piece, code)
    for noise in (1e-3, 0.1):
        outcome, errors = stage.drawn(noise)
        assert (errors**2).sum() == pytest.approx(outcome.error, rel=0.04)
    # The best reproduction is about orthogonal to its error.
    assert abs(np.vdot(piece - errors, errors)) < 0.25 * outcome.error


@pytest.mark.parametrize("source", ["normal", "laplace", "masked"])
def test_a_field_never_reads_above_its_values_one_by_one(source, rng):
    values = getattr(rng, source, rng.normal)(size=(128, 128))
    if source == "masked":
        values[rng.random(values.shape) < 0.5] = np.nan
    curve = lc.sweep(lc.Problem.from_field(values, skip_missing=True), distortion_range=(1e-7, 0.5), points=6)
    assert (curve.rate <= 0.5 * np.log(np.nanvar(values) / curve.distortion) + 0.02).all()
    own, memoryless = (
        line.get_xydata() for line in curve.plot(Figure().subplots()).lines if line.get_label()[0] != "_"
    )
    assert (np.interp(memoryless[:, 0], *own.T) <= memoryless[:, 1] + 0.01).all()


def test_a_coast_costs_a_very_smooth_field_little():
    field = smooth((60, 90), 4)
    land = smooth((60, 90), 6, seed=1) > 0.5
    share = 1 - land.mean()
    assert rate(np.ma.array(field, mask=land), 1e-5) <= 1.15 * rate(field, 1e-5 * share) / share


@pytest.mark.parametrize(("fill", "is_noticed"), [(1e35, True), (-999, True), (280, False)])
def test_an_undeclared_fill_value_is_noticed(fill, is_noticed):
    field = 290 + 6 * smooth((40, 40))
    field[:9, :20] = fill
    remarks = lc.solve(lc.Problem.from_field(field), rate=0.1).remarks()
    assert any("fill value" in remark for remark in remarks) == is_noticed
    assert not lc.solve(lc.Problem.from_field(field > 290), rate=0.1).cautions


def test_an_accuracy_is_that_of_the_achievable_curve():
    problem = lc.Problem.from_field(smooth((40, 40)))
    curve = lc.sweep(problem, accuracy=0.02, distortion_range=(0.001, 0.5))
    at = np.geomspace(0.001, 0.5, 30)
    assert len(curve) < 40 and (curve.bounds(at)[1] - lc.sweep(problem, distortions=at).rate).max() < 0.02
