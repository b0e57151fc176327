"""Data as users really have it gets the right rate, or a message that names the cause."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import largecommot as lc

COUNTS = [1, 2, 3, 4]
OFFSETS = np.repeat(np.arange(4), COUNTS)


def lossless(problem):
    return lc.solve(problem, distortion=0).rate


@pytest.mark.parametrize("metric", ["squared", "absolute", "hamming"])
@pytest.mark.parametrize(
    "ids",
    [
        2**60 + OFFSETS,
        -(2**62) + OFFSETS,
        np.uint64(2**63) + OFFSETS.astype(np.uint64),
        [2**70 + int(offset) for offset in OFFSETS],
        pd.Series(2**60 + OFFSETS, dtype="Int64"),
    ],
)
def test_large_integers_have_the_curve_of_their_offsets(ids, metric):
    problem, plain = lc.Problem.from_samples(ids, metric=metric), lc.Problem.from_samples(OFFSETS, metric=metric)
    assert problem.fingerprint == plain.fingerprint and f"less {int(min(ids))}" in problem.description


def test_large_integers_in_points_axes_tables_and_bounds():
    stamps, entropy = 1_700_000_000_000_000_001 + np.arange(4), stats.entropy(COUNTS)
    assert lossless(lc.Problem.from_points(COUNTS, stamps)) == pytest.approx(entropy)
    assert lc.Problem.from_points(COUNTS, stamps, stamps[:1] - 1).min_distortion == pytest.approx(10)
    assert lossless(lc.Problem.from_grid(np.c_[COUNTS], [stamps, [0.5]])) == pytest.approx(entropy)
    table = pd.DataFrame({"stamp": stamps[OFFSETS], "level": 0.5})
    assert lc.Problem.from_samples(table).variance == pytest.approx(1, rel=0.02)
    cut = lc.Problem.from_samples(stamps[OFFSETS], bounds=(stamps[1], stamps[2]))
    assert cut.weights == pytest.approx([0.4, 0.6])


def test_integers_that_no_shift_can_hold_are_ranked_or_refused():
    ids = np.array([0, 1, 2**62, 2**62 + 1])[OFFSETS]
    assert lossless(lc.Problem.from_samples(ids, metric="hamming")) == pytest.approx(stats.entropy(COUNTS))
    assert lc.Problem.from_samples(ids, cells=2).weights == pytest.approx([0.3, 0.7])
    for options in ({}, {"metric": "hamming", "max_error": 5}, {"metric": lambda a, b: abs(a - b.T)}):
        with pytest.raises(lc.InputError, match="cannot keep apart"):
            lc.Problem.from_samples(ids, **options)


@pytest.mark.parametrize("form", ["text", "table", "structured"])
def test_large_integers_from_files(form, cli, tmp_path):
    lines = [f"{2**60 + offset}" + ",0.5" * (form == "table") for offset in OFFSETS.tolist()]
    (tmp_path / "ids").write_text("\n".join(["id" + ",level" * (form == "table"), *lines]))
    if form == "structured":
        with open("ids", "wb") as stream:
            np.save(stream, np.rec.fromarrays([2**60 + OFFSETS, np.full(10, 0.5)], names="id,level"))
    rates = cli("solve ./ids --metric hamming --distortion 0 --unit nats").column("rate_nats")
    assert rates == pytest.approx([stats.entropy(COUNTS)])


@pytest.mark.parametrize("loc", [0.1, -0.7, 1 / 3, 1e6 + 0.3])
@pytest.mark.parametrize(
    "family",
    [
        lambda loc: stats.poisson(3, loc=loc),
        lambda loc: stats.binom(20, 0.4, loc=loc),
        lambda loc: stats.rv_discrete(values=([0, 0.7, 4.1], [0.25, 0.5, 0.25]))(loc=loc),
    ],
)
def test_a_shift_costs_a_discrete_distribution_no_letter(family, loc):
    problem = lc.Problem.from_distribution(family(loc))
    assert lossless(problem) == pytest.approx(float(family(0).entropy()), abs=1e-7) and problem.origin.lost_mass < 1e-8


@pytest.mark.parametrize(
    ("variable", "frozen"),
    [
        (stats.truncate(stats.Normal(), lb=-1, ub=2), stats.truncnorm(-1, 2)),
        (3 * stats.Normal() + 1, stats.norm(1, 3)),
        (stats.exp(0.3 * stats.Normal()), stats.lognorm(0.3)),
        (stats.abs(stats.Normal()), stats.halfnorm()),
        (stats.Mixture([stats.Normal(), stats.Normal()]), stats.norm()),
    ],
)
def test_scipys_random_variables(variable, frozen):
    found, wanted = (lc.Problem.from_distribution(source, cells=200) for source in (variable, frozen))
    np.testing.assert_allclose(found.weights, wanted.weights, atol=1e-8)


class Tensor:
    """Refuses what PyTorch refuses: an array from a tensor that has a gradient, or of bfloat16."""

    def __init__(self, values, tracked=True, size=2):
        self.values, self.tracked, self.size = values, tracked, size

    def __array__(self, *arguments, **keywords):
        if self.tracked or self.size == 2:
            raise RuntimeError("Can't call numpy() on Tensor that requires grad")
        return np.asarray(self.values, np.float32)

    def detach(self):
        return Tensor(self.values, False, self.size)

    def cpu(self):
        return self

    def float(self):
        return Tensor(self.values, self.tracked, 4)

    def is_floating_point(self):
        return True

    def element_size(self):
        return self.size


def test_tensors_and_pandas_objects():
    weights, matrix = [3, 1], [[0, 1], [2, 0]]
    wanted = lc.Problem.from_matrix(weights, matrix).fingerprint
    assert lc.Problem.from_matrix(Tensor(weights), Tensor(matrix)).fingerprint == wanted
    shares, table = pd.Series(weights, ["a", "b"], "Int64"), pd.DataFrame(matrix, ["a", "b"], dtype="Float64")
    assert lc.Problem.from_matrix(shares, table).fingerprint == wanted
    assert lc.Problem.from_matrix(shares[::-1], table).fingerprint == wanted
    with pytest.raises(lc.InputError, match=r"samples\[1\] is NaN or missing"):
        lc.Problem.from_samples(pd.Series([1, None, 3], dtype="Int64"))


def test_free_outputs_are_not_beaten_by_a_quantiser(cli):
    letters = np.repeat(np.arange(4), 1000)
    held, free = (
        lc.solve(lc.Problem.from_samples(letters, outputs=each), distortion=0.25) for each in ("letters", "free")
    )
    # Sending 0.5 or 2.5 takes one bit and has this distortion.
    assert free.rate_bits < 1 < held.rate_bits and free.cautions == []
    assert free.problem.source_points().ravel().tolist() == [0, 1, 2, 3] and lossless(free.problem) == pytest.approx(
        np.log(4)
    )
    assert cli("solve bernoulli:p=0.5 --outputs free --rate 0").column("distortion") == [0.25]
    assert lc.Problem.from_samples(np.c_[letters, letters], outputs="free").max_distortion == 2.5
    with pytest.raises(lc.InputError, match="'free' or 'grid'"):
        lc.Problem.from_samples(letters, outputs="real")


@pytest.mark.parametrize("fill", [1e5, 9.96921e36, -3.4e38])
@pytest.mark.parametrize("share", [0.001, 0.2])
def test_a_fill_value_costs_the_other_samples_no_resolution(fill, share, rng):
    clean = rng.normal(size=round(50_000 * (1 - share)))
    values = rng.permutation(np.append(clean, np.full(round(50_000 * share), fill)))
    solution = lc.solve(lc.Problem.from_samples(values), distortion=0.01)
    body = lc.solve(lc.Problem.from_samples(clean), distortion=0.01 / (1 - share)).rate
    assert solution.rate == pytest.approx((1 - share) * body + stats.entropy([share, 1 - share]), abs=3e-6)
    for problem in (solution.problem, lc.Problem.from_samples(values, cells=1000)):
        (warning,) = (caution for caution in lc.solve(problem, rate=0).cautions if caution.kind == "outlier")
        low, high = json.loads(warning.cause.split("lie in ")[1].split("]")[0] + "]")
        assert f"{np.mean((values >= low) & (values <= high)):.0%} of the samples" in warning.cause
    assert solution.problem.max_distortion == pytest.approx(values.var(), rel=1e-3)


def test_a_fill_value_in_the_plane(rng):
    clean = rng.normal(size=(20_000, 2))
    rates = [lc.solve(lc.Problem.from_samples(x), distortion=0.5).rate for x in (clean, np.r_[clean, [[1e36, 0]]])]
    assert rates[1] == pytest.approx(rates[0], abs=2e-3)


def test_no_negative_zero_and_no_negative_snr_at_the_end(cli):
    assert cli("curve gaussian --points 2").rows[-1]["snr_db"] == "0.0"
    np.save("zeros.npy", np.zeros((4, 4), np.float32))
    assert "-0" not in cli("curve zeros.npy --flatten").out
    told = cli("solve zeros.npy --flatten --rate 2", status=2).err
    assert "constant" in told and "-0" not in told


def test_a_repeated_flag_is_never_dropped_in_silence(cli):
    np.savez("two.npz", first=np.arange(8), second=np.arange(64))
    assert "'first' and 'second'" in cli("solve two.npz --key first --key=second --rate 1", status=2).err
    assert "commas" in cli("curve gaussian --rates 1 --rates 2", status=2).err
    assert "only the last counts" in cli("solve gaussian --cells 9 --cells 99 --rate 1").err
