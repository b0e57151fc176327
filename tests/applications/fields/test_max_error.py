import math
import pickle
from pathlib import Path

import imagecodecs
import numpy as np
import pytest
import xarray as xr
from distributed import Client
from matplotlib.figure import Figure
from PIL import Image
from scipy import ndimage, stats
from skimage import data

import largecommot as lc
from largecommot.applications.fields import layout
from largecommot.applications.fields.remainder import remainder_cost


def smooth(shape, width=2, seed=0):
    values = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=shape), width)
    return (values / values.std()).astype(np.float32)


def within(array, *max_errors, **options):
    return lc.sweep(lc.Problem.from_field(array, **options), max_errors=max_errors)


@pytest.mark.parametrize("seed", range(3))
def test_white_noise_is_just_above_shannons_bound(seed):
    values = np.random.default_rng(seed).normal(size=(48, 48, 48))
    curve = within(values, 1e-9, 1e-4, 0.01, 0.1)
    excess = curve.rate_bits - np.log2(math.sqrt(2 * math.pi * math.e) * values.std() / (2 * curve.max_error))
    assert excess.min() >= 0 and excess.max() < 0.05


def test_a_gaussian_field_is_just_above_shannons_bound(rng):
    walk = rng.normal(size=200_000).cumsum()
    excess = within(walk, 0.05).rate[0] - math.log(math.sqrt(2 * math.pi * math.e) / 0.1)
    assert -0.005 < excess < 0.03


@pytest.mark.parametrize(("cells", "width"), [(1, 40), (4, 40), (9, 90), (9, 9_000_000)])
def test_the_second_stage_of_uniform_values_has_its_closed_form(cells, width, rng):
    cost = remainder_cost(rng.integers(-width // 2, width // 2, 200_000).astype(float), cells)
    assert 0 <= cost.nats / 200_000 - math.log(width / cells) < 0.008


def test_closed_forms_of_independent_values(rng):
    assert within(rng.random(50_000), 0.125, 0.5).rate_bits == pytest.approx([2, 0], abs=0.02)
    letters = rng.choice([-3.7, 0.01, 1e4], 50_000, p=[0.5, 0.3, 0.2])
    assert within(letters, 1e-6).rate == pytest.approx(stats.entropy([0.5, 0.3, 0.2]), abs=0.015)
    whole = rng.integers(0, 12, 50_000)
    assert within(whole, 0, 0.49, 0.5, 1, 1.5).rate == pytest.approx(np.log([12, 12, 6, 4, 3]), abs=0.015)
    assert within(np.full(1000, 0.3), 0, math.inf).rate.max() < 0.3


def test_no_error_on_real_values_costs_at_most_their_type(rng):
    assert within(smooth((30, 30)), 0, 1e-30).rate_bits.tolist() == [32, 32]
    assert 15 < within(300 + smooth((60, 60), 0), 0).rate_bits[0] < 18


@pytest.mark.parametrize("name", ["smooth", "photograph"])
def test_it_is_below_sz3_and_zfp(name):
    values = smooth((40, 50, 45), 1) if name == "smooth" else data.coins().astype(np.float32)
    curve = within(values, *np.ptp(values) * np.array([1e-3, 1e-2, 5e-2]))
    for error, bits in zip(curve.max_error, curve.rate_bits, strict=True):
        codes = (
            imagecodecs.sz3_encode(values, mode="abs", abs=error),
            imagecodecs.zfp_encode(values, mode="a", level=error),
        )
        assert bits < 8 * min(map(len, codes)) / values.size
    # Errors within a maximum have at most its square as their mean.
    assert (curve.rate >= lc.sweep(lc.Problem.from_field(values), distortions=curve.max_error**2).rate).all()
    assert (curve.rate <= curve.memoryless_rate).all()


def test_with_no_error_a_photograph_is_below_its_png():
    picture = data.chelsea()[:200, :200]
    problem = lc.Problem.from_field(picture)
    lossless = lc.solve(problem, distortion=0).rate_bits
    assert lossless < 8 * len(imagecodecs.png_encode(picture, level=9)) / picture.size
    assert lc.sweep(problem, max_errors=[0]).rate_bits == pytest.approx(lossless, rel=0.01)


def test_missing_values_cost_no_second_stage(rng):
    values = np.ma.array(rng.normal(size=(200, 200)), mask=rng.random((200, 200)) < 0.5)
    assert within(values, 0.01).rate_bits[0] == pytest.approx(math.log2(4.1327 / 0.02), abs=0.06)


def test_pieces_and_chunks_change_nothing(monkeypatch, tmp_path):
    import dask.array

    values = smooth((64, 96), 1)
    whole = within(values, 0.01).rate
    monkeypatch.setattr(layout, "_MOST_WHOLE", 2048)
    monkeypatch.setattr(layout, "_PIECE_ENTRIES", 2048)
    pieces = within(values, 0.01).rate
    assert whole < pieces < 1.3 * whole
    assert within(dask.array.from_array(values, (20, 50)), 0.01).rate == pytest.approx(pieces, rel=1e-3)
    monkeypatch.undo()
    with Client(processes=False, n_workers=2, threads_per_worker=1, dashboard_address=None) as client:
        spread = lc.sweep(lc.Problem.from_field(values), max_errors=[0.01], client=client, checkpoint=tmp_path)
    assert spread.rate == pytest.approx(whole, rel=1e-3)


def test_bad_requests_name_their_cause():
    values = smooth((20, 20))
    field = lc.Problem.from_field(values)
    for problem, options, message in [
        (field, {"max_errors": [-1]}, "0 or more"),
        (field, {"max_errors": [math.nan]}, "0 or more"),
        (field, {"max_errors": [1], "points": 3}, "alone"),
        (pickle.loads(pickle.dumps(field)), {"max_errors": [1]}, "needs the field's values"),
        (lc.Problem.from_samples(values.ravel()), {"max_errors": [1]}, "is for a field"),
    ]:
        with pytest.raises(lc.InputError, match=message):
            lc.sweep(problem, **options)
    for factor in (0.5, 9):
        values *= factor
        with pytest.raises(lc.InputError, match="have changed"):
            lc.sweep(field, max_errors=[1])


def test_the_commands_answer_with_no_further_flag(cli):
    picture = np.clip(128 + 40 * smooth((64, 80)), 0, 255).astype(np.uint8)
    Image.fromarray(picture).save("photo.png")
    np.save("photo.npy", picture)
    expected = within(picture, 1, 4).rate_bits.tolist()
    for name in ("photo.png", "photo.npy"):
        assert cli(f"curve {name} --max-errors 4,1").column("rate_bits") == expected
    assert cli("solve photo.png --max-error 4").column("rate_bits") == expected[1:]
    assert cli("solve photo.png --max-error 4 --independent").column("rate_bits")[0] > 2 * expected[1]
    assert "--max-errors" in cli("curve photo.png --field --max-error 4", 2).err
    assert "solve --max-error" in cli("curve gaussian --max-errors 1", 2).err


def test_compare_holds_each_codec_to_its_own_criterion(cli):
    values = smooth((12, 30, 30))
    xr.Dataset({"wind": (("time", "y", "x"), values)}).to_netcdf("wind.nc")
    Path("sz3.csv").write_text("codec,error bound,compression ratio\nSZ3,0.01,4\nbest,0.1,9000\n")
    cli("compare wind.nc sz3.csv --out gaps.json --plot gaps.png")
    found = lc.load("gaps.json")
    curve = within(values, 0.01, 0.1)
    assert found.gap_bits == pytest.approx([8, 32 / 9000] - curve.rate_bits)
    assert "saved at its maximum error" in found.note[0] and "the codec beats" in found.note[1]
    assert "SZ3" in [text.get_text() for text in found.plot(Figure().subplots()).get_legend().get_texts()]
    Path("both.csv").write_text("name,ratio,mse,max_error\na,4,3e-5,0.01\nb,4,3e-5,\nc,4,,0.01\n")
    gaps = cli("compare wind.nc both.csv --plot both.png").column("gap_bits")
    assert gaps[0] == gaps[2] == pytest.approx(found.gap_bits[0]) and gaps[1] != gaps[0]
    cli("curve wind.nc --out means.json")
    assert "Give the file of the data" in cli("compare means.json sz3.csv", 2).err
    assert "no saving" in lc.compare(lc.load("means.json"), rate_bits=8, mse=3e-5, max_error=0.01).note[0]
    notes = lc.compare(curve, rate_bits=[8, 8, 1e-3], max_error=[0.02, 0.001, 0.02]).note
    assert ["can be saved" in note for note in notes] == [True, False, False] and "beats" not in notes[2]
    Path("relative.csv").write_text("ratio,mode,error_bound\n4,REL,0.01\n")
    assert "relative bounds" in cli("compare wind.nc relative.csv", 2).err
