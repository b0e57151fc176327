import csv
import itertools
import json
import math
import pickle
from pathlib import Path

import numpy as np
import pytest
from released import DATA
from scipy import special, stats

import largecommot as lc
from largecommot.applications.bottleneck.peaks import proved_ceiling
from largecommot.applications.bottleneck.table import JointTable

FAMILY = json.loads((DATA / "family.json").read_text())


def information(joint):
    return stats.entropy(joint.sum(axis=0)) + stats.entropy(joint.sum(axis=1)) - stats.entropy(joint.ravel())


def check_by_definition(found, joint):
    joint = joint / joint.sum()
    np.testing.assert_allclose(found.encoder.sum(axis=1), 1)
    clusters = found.encoder.T @ joint
    np.testing.assert_allclose(found.decoder, clusters / clusters.sum(axis=1, keepdims=True), atol=1e-9)
    assert found.rate == pytest.approx(information(joint.sum(axis=1)[:, None] * found.encoder), abs=1e-10)
    assert found.relevance == pytest.approx(information(clusters), abs=1e-10)
    assert found.converged == (0 <= found.gap <= found.tol)


def on_a_grid_of_decoders(joint, relevance):
    """Return a rate that is achieved, and near the least."""
    joint = joint[joint.any(axis=1)] / joint.sum()
    rows, steps = joint / joint.sum(axis=1, keepdims=True), {2: 1500, 3: 55}[joint.shape[1]]
    counts = [each for each in itertools.product(range(steps + 1), repeat=joint.shape[1] - 1) if sum(each) <= steps]
    decoders = np.vstack([np.c_[counts, steps - np.sum(counts, axis=1)] / steps, rows])
    problem = lc.Problem.from_matrix(joint.sum(axis=1), special.rel_entr(rows[:, None], decoders).sum(axis=2))
    return lc.solve(problem, distortion=max(information(joint) - relevance, problem.min_distortion)).upper


@pytest.mark.parametrize("case", [case for case in FAMILY if case["kind"] == "ib"], ids=lambda case: case["name"])
def test_known_values_by_each_kind_of_target(case):
    found = pickle.loads(pickle.dumps(lc.bottleneck(case["joint"], relevance=case["relevance"])))
    assert found.converged and (found.rate, found.relevance) == pytest.approx(
        (case["value"], case["relevance"]), abs=1e-6
    )
    by_rate = lc.bottleneck(case["joint"], rate=case["value"])
    assert by_rate.converged and by_rate.relevance == pytest.approx(case["relevance"], abs=1e-6)
    by_slope = lc.bottleneck(case["joint"], slope=found.slope)
    assert by_slope.rate - found.slope * by_slope.relevance == pytest.approx(
        case["value"] - found.slope * case["relevance"], abs=2e-6
    )


def random_joint(seed, labels):
    rng = np.random.default_rng(seed)
    joint = rng.dirichlet(np.full(labels, rng.choice([0.2, 1, 8])), rng.integers(2, 14))
    joint = joint * rng.random((len(joint), 1)) * (joint > rng.choice([0, 0.1]))
    joint = np.vstack([joint, 3 * joint[:1], np.zeros(labels)])
    return joint / joint.sum(), rng.choice([1e-3, 0.2, 0.6, 0.9, 0.999])


@pytest.mark.parametrize("seed", range(24))
def test_few_labels_are_proved_and_bounds_hold_when_cut_short(seed):
    joint, share = random_joint(seed, 2 + seed % 2)
    for most in (None, 1):
        found = lc.bottleneck(joint, relevance=share * information(joint), max_iter=most, strict=False)
        assert (found.converged or most) and found.relevance >= share * information(joint) - 1e-9
        check_by_definition(found, joint)
        assert found.lower <= on_a_grid_of_decoders(joint, found.relevance) + 1e-9


@pytest.mark.parametrize("seed", range(6))
def test_the_ceiling_is_above_every_decoder(seed):
    rng, table = np.random.default_rng(seed), JointTable.checked(random_joint(seed, 3)[0])
    log_dual, slope = np.log(table.weights) + rng.normal(size=len(table.weights)), rng.uniform(1, 30)
    decoders = np.vstack([rng.dirichlet(np.full(len(table.labels), 0.4), 50_000), table.rows])
    highest = special.logsumexp(log_dual[:, None] - slope * table.distortions(decoders), axis=0).max()
    assert proved_ceiling(table, log_dual - highest, slope, 1e-6)[0] >= 0
    assert 0.001 <= proved_ceiling(table, log_dual - highest + 0.001, slope, 0.02)[0] <= 0.02


@pytest.mark.parametrize("seed", range(4))
def test_many_labels_are_the_best_found_and_no_worse_than_the_usual_iteration(seed):
    rng = np.random.default_rng(seed)
    joint = rng.dirichlet(np.full(6, 0.5), 15) / 15
    rows, found = joint * 15, lc.bottleneck(joint, slope=4)
    assert found.status == "best_found" and found.lower == pytest.approx(found.relevance)
    check_by_definition(found, joint)
    for _ in range(5):
        encoder = rng.dirichlet(np.ones(15), 15)
        for _ in range(300):
            clusters = encoder.T @ joint
            masses = clusters.sum(axis=1)
            encoder = special.softmax(np.log(masses) + 4 * rows @ np.log(clusters / masses[:, None]).T, axis=1) + 1e-100
        assert found.rate - 4 * found.relevance <= information(encoder) - 4 * information(encoder.T @ joint) + 1e-6


@pytest.mark.parametrize("share", [0, 0.1, 0.5, 0.93, 1])
def test_a_function_of_x_gives_a_straight_curve(rng, share):
    joint = np.eye(5)[np.arange(12) % 5] * rng.integers(1, 9, (12, 1))
    wanted = share * stats.entropy(joint.sum(axis=0))
    found = lc.bottleneck(joint, relevance=wanted)
    assert found.converged and (found.rate, found.relevance) == pytest.approx((wanted, wanted), abs=1e-6)
    check_by_definition(found, joint)


def test_the_ends_and_independent_variables():
    joint = np.array([[1, 3, 0], [2, 6, 0], [4, 0, 0]])
    end = lc.bottleneck(joint, slope=math.inf)
    assert end.encoder.shape == (3, 2) and end.lower == pytest.approx(stats.entropy([3, 1]))
    assert lc.bottleneck(joint, slope=0.5).rate == lc.bottleneck(np.outer([1, 2, 7], [3, 5]), rate=1).relevance == 0


@pytest.mark.parametrize(
    ("joint", "target", "message"),
    [
        (np.eye(2), {}, "exactly one"),
        (np.eye(2), {"relevance": 0.7}, r"above I\(X;Y\), which is 0.693"),
        ([[1, -1]], {"rate": 0.1}, "negative"),
        ([[0, 0]], {"rate": 0.1}, "all zero"),
        ([1, 2], {"rate": 0.1}, "matrix"),
    ],
)
def test_bad_input_names_its_cause(joint, target, message):
    with pytest.raises(lc.InputError, match=message):
        lc.bottleneck(joint, **target)


COUNTS = {("=cat", "no"): 2, ("=cat", "yes"): 9, ("dog", "no"): 8, ("dog", "yes"): 3, ("emu", "no"): 18}
PAIRS = [pair for pair, count in COUNTS.items() for _ in range(count)]


@pytest.mark.parametrize(
    ("text", "flags"),
    [
        (",no,yes\n=cat,2,9\ndog,8,3\nemu,18,0\n", ""),
        ("animal;no;yes\n=cat;0,05;0,225\ndog;0,2;0,075\nemu;0,45;0\n", ""),
        ("animal,answer\n" + "".join(f"{x},{y}\n" for x, y in PAIRS), ""),
        ("".join(f"{x}\t{y}\n" for x, y in PAIRS), ""),
        (",animal,answer\n" + "".join(f"{row},{x},{y}\n" for row, (x, y) in enumerate(PAIRS)), ""),
        ("y,x,n\n" + "".join(f"{y},{x},{n}\n" for (x, y), n in COUNTS.items()), "--columns x,y --weights-column n"),
    ],
    ids=range(6),
)
def test_the_command_reads_tables_and_pairs_and_keeps_their_labels(cli, text, flags):
    Path("joint.csv").write_text(text)
    result = cli(
        f"bottleneck joint.csv {flags} --points 2 --unit nats --out all.json --encoders each.csv --plot plane.svg"
    )
    joint = np.array([[2, 9], [8, 3], [18, 0]])
    np.testing.assert_allclose(result.column("relevance_nats"), information(joint) * np.array([0.5, 1]), atol=1e-6)
    saved = json.loads(Path("all.json").read_text())
    assert (saved["x_labels"], saved["y_labels"]) == (["=cat", "dog", "emu"], ["no", "yes"])
    assert np.shape(saved["points"][1]["encoder"]) == (3, 3)
    assert {row["x"] for row in csv.DictReader(Path("each.csv").read_text().splitlines())} == {"'=cat", "dog", "emu"}
    assert "outer bound" in Path("plane.svg").read_text()


def test_doubtful_headers_and_labels_are_named(cli):
    body = "".join(f"{x},{y}\n" for x, y in PAIRS)
    Path("titled.csv").write_text("Survey,spring\nanimal,answer\n" + body + "Dog,no\n")
    assert "--skip-rows" in cli("bottleneck titled.csv", status=2).err
    assert "'Dog' and 'dog'" in cli("bottleneck titled.csv --skip-rows 1 --points 1").err
    Path("table.csv").write_text("x,no,yes,remark\n,-,-,\na,1,2,fine\nb,3,1,odd\n")
    cli("bottleneck table.csv --points 1 --out all.json")
    assert json.loads(Path("all.json").read_text())["y_labels"] == ["no", "yes"]


def test_whole_numbers_are_pairs_or_counts(cli, rng):
    np.savetxt("pairs.txt", rng.integers(0, 3, (200, 2)))
    np.save("pairs.npy", np.loadtxt("pairs.txt"))
    assert "200 pairs" in cli("bottleneck pairs.txt --points 1").err
    assert cli("bottleneck pairs.npy --points 1").out == cli("bottleneck pairs.txt --points 1").out
    np.savetxt("either.txt", rng.integers(0, 6, (30, 2)), fmt="%d")
    assert "--table or --pairs" in cli("bottleneck either.txt", status=2).err
    assert "joint table" in cli("bottleneck either.txt --table --points 1").err


def test_a_title_above_pairs_is_not_taken_for_their_header(cli):
    pairs = "a,0\nb,1\na,1\nb,1\n"
    Path("clean.csv").write_text(pairs)
    Path("titled.csv").write_text("My survey\n" + pairs)
    assert "--skip-rows 1" in cli("bottleneck titled.csv --pairs", status=2).err
    skipped = cli("bottleneck titled.csv --pairs --skip-rows 1 --points 1")
    assert skipped.out == cli("bottleneck clean.csv --pairs --points 1").out
