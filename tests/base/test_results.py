"""Every kind of result has one shape, and every command is a public call."""

import ast
import dataclasses
import inspect
import io
import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import released
from definitions import check_by_definition, distortion_matrix, mesh
from matplotlib.figure import Figure

import largecommot as lc

CLASSES = {getattr(lc, name) for name in lc.__all__ if isinstance(getattr(lc, name), type)}
KINDS = {kind for kind in CLASSES if issubclass(kind, lc.Result)} - {lc.Result, lc.FamilyCurve}
EACH_KIND = pytest.mark.parametrize("name", sorted(kind.__name__ for kind in KINDS))


@pytest.fixture(scope="module")
def results():
    return released.one_of_each()


@EACH_KIND
def test_the_table_the_frame_and_the_csv_agree(name, results, tmp_path):
    result = results[name]
    frame = result.to_pandas()
    assert list(frame) == list(result.table())
    result.save(tmp_path / "table.csv")
    saved = pd.read_csv(tmp_path / "table.csv")
    numbers = frame.select_dtypes("number")
    assert numbers.size
    np.testing.assert_allclose(saved[numbers.columns], numbers, rtol=1e-12)
    nats = result.to_pandas(unit="nats")
    for column in nats:
        if column.endswith("_nats"):
            np.testing.assert_allclose(nats[column], frame[column.replace("_nats", "_bits")] * np.log(2))


@EACH_KIND
def test_a_file_and_a_pickle_keep_everything(name, results, tmp_path):
    result = results[name]
    result.save(tmp_path / "result.json")
    for copy in (lc.load(tmp_path / "result.json"), pickle.loads(pickle.dumps(result))):
        assert type(copy) is type(result)
        assert copy.to_document() == result.to_document()
        assert copy.to_csv() == result.to_csv()
        assert copy.remarks() == result.remarks()


@EACH_KIND
def test_a_plot_and_a_notebook_view_also_after_loading(name, results, tmp_path):
    results[name].save(tmp_path / "result.json")
    for result in (results[name], lc.load(tmp_path / "result.json")):
        ax = Figure().subplots()
        assert result.plot(ax) is ax
        assert ax.has_data()
        assert ax.get_xlabel()
        assert all(column in result._repr_html_() for column in result.table())
    result.save(tmp_path / "plot.svg")
    assert "<svg" in (tmp_path / "plot.svg").read_text()


@EACH_KIND
def test_a_damaged_file_is_refused_or_whole(name, results, tmp_path):
    """Without any one of its entries, a file either gives a clear error or still gives a table."""
    document = results[name].to_document()
    refused = 0
    for key in document:
        path = tmp_path / "damaged.json"
        path.write_text(json.dumps({other: value for other, value in document.items() if other != key}))
        try:
            assert lc.load(path).table()
        except lc.InputError as error:
            assert "damaged.json" in str(error)
            refused += 1
    assert refused > 1


def test_a_saved_solution_can_be_checked_again(tmp_path, rng):
    axes = [np.arange(4.0), np.arange(3.0)]
    weights = rng.random((4, 3))
    lc.solve(lc.Problem.from_grid(weights, axes), distortion=0.5).save(tmp_path / "plane.json")
    check_by_definition(lc.load(tmp_path / "plane.json"), weights, distortion_matrix(mesh(axes), mesh(axes)))


def test_results_are_frozen(results):
    for name in ("Solution", "Capacity", "Perception", "Bottleneck", "Allocation"):
        with pytest.raises(dataclasses.FrozenInstanceError):
            results[name].upper = 0


def test_users_text_stays_text(tmp_path):
    names = ["=1+1", "<script>$\\nonsense$"]
    allocation = lc.allocate(dict.fromkeys(names, released.problems()["line"]), rate=1)
    assert "<script>" not in allocation._repr_html_()
    assert "'=1+1" in allocation.to_csv()
    allocation.save(tmp_path / "plot.png")
    allocation.save(tmp_path / "kept.json")
    assert lc.load(tmp_path / "kept.json").names == tuple(names)


CALLS = {
    "solve tensor.npy --flatten --cells 16 --distortion 50": lambda line: lc.solve(line, distortion=50),
    "curve tensor.npy --flatten --cells 16 --points 3": lambda line: lc.sweep(line, points=3),
    "codebook tensor.npy --flatten --cells 16 --levels 4": lambda line: lc.codebook_gaps(
        lc.sweep(line, rates=[np.log(4)]), [lc.codebook(line, levels=4)]
    ),
    "estimate tensor.npy --rates 3 --unit nats": lambda line: lc.estimate(lc.read("tensor.npy"), rates=[3]),
    "model tensor.npy --bits 2 --formats int4": lambda line: lc.model_report("tensor.npy", bits=2, formats=["int4"]),
    "capacity table.npy --cost cost.npy --points 3": lambda line: lc.capacity_curve(
        released.TABLE, cost=[0, 1, 2], points=3
    ),
    "perception tensor.npy --flatten --cells 16 --limits 0,0.1 --points 2": lambda line: lc.perception_curve(
        line, limits=[0, 0.1], points=2
    ),
    "bottleneck table.npy --table --points 3": lambda line: lc.bottleneck_curve(released.TABLE, points=3),
}


@pytest.mark.parametrize("command", CALLS)
def test_a_command_prints_the_table_of_its_call(command, cli):
    released.exporting_commands(Path())
    outputs = "free" if "codebook" in command else None
    result = CALLS[command](lc.read_problem("tensor.npy", flatten=True, cells=16, outputs=outputs))
    expected = result.to_csv("nats" if "nats" in command else "bits")
    printed = cli(command).out
    pd.testing.assert_frame_equal(*(pd.read_csv(io.StringIO(text)) for text in (printed, expected)), rtol=1e-9)


def test_the_commands_use_only_public_names():
    """import-linter sees imports. This sees what is reached through `lc`."""
    trees = [ast.parse(path.read_text()) for path in (Path(lc.__file__).parent / "cli").rglob("*.py")]
    attributes = [node for tree in trees for node in ast.walk(tree) if isinstance(node, ast.Attribute)]
    used = {node.attr for node in attributes if getattr(node.value, "id", "") == "lc"}
    assert "sweep" in used
    assert used <= set(lc.__all__)
    foreign = {node.attr for node in attributes if getattr(node.value, "id", "") not in ("self", "os")}
    assert [name for name in foreign if name.startswith("_") and not name.endswith("__")] == []


def test_every_public_function_has_an_example():
    functions = {name: getattr(lc, name) for name in lc.__all__}
    for kind in CLASSES:
        functions |= {f"{kind.__name__}.{name}": getattr(kind, name) for name in vars(kind) if name[0] != "_"}
    documented = {
        name: inspect.getdoc(item) or ""
        for name, item in functions.items()
        if callable(item) and not isinstance(item, type)
    }
    assert len(documented) > 40
    assert [name for name, text in documented.items() if ">>>" not in text] == []
    assert [kind for kind in CLASSES if not kind.__doc__] == []


def test_a_model_report_of_a_mapping_is_that_of_its_file(tmp_path, rng):
    tensors = {"first.weight": rng.normal(size=(30, 64)), "second.weight": 3 * rng.laplace(size=(20, 64))}
    tensors["first.bias"] = np.ones(30)
    np.savez(tmp_path / "model.npz", **tensors)
    reports = [lc.model_report(source, bits=2, formats=["nf4/64"]) for source in (tensors, tmp_path / "model.npz")]
    assert reports[0].to_csv() == reports[1].to_csv()
    assert "bias" not in reports[0].to_csv()


def test_family_curves_resume_and_hold_their_closed_forms(tmp_path):
    """A noiseless bit whose 1 costs 1 carries the entropy of its budget."""
    options = {"cost": [0, 1], "budgets": [0.1, 0.3], "checkpoint": tmp_path}
    curve = lc.capacity_curve(np.eye(2), **options)
    exact = [-p * np.log(p) - (1 - p) * np.log1p(-p) for p in options["budgets"]]
    assert (curve.lower - 1e-12 <= exact).all()
    assert (exact <= curve.upper + 1e-12).all()
    assert lc.capacity_curve(np.eye(2), **options).to_document() == curve.to_document()
    assert len((tmp_path / "points.jsonl").read_text().splitlines()) == 2
