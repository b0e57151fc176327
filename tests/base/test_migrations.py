"""What a release stored still opens whole, and resumes with no work done twice."""

import io
import json
import pickle
import shutil
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import released
from matplotlib.figure import Figure
from scipy import stats
from scipy.io import loadmat

import largecommot as lc
from largecommot.base.migrations import _FORMER_MODULES
from largecommot.cluster.task import Task

RELEASES = pytest.mark.parametrize("release", sorted(released.DATA.glob("release-*")), ids=lambda path: path.name)
PROBLEMS = released.problems()


@RELEASES
@pytest.mark.parametrize("name", PROBLEMS)
def test_curves_open_and_checkpoints_resume(release, name, tmp_path):
    stored, steps = lc.Curve.load(release / f"{name}.json"), []
    assert stored.problem["hash"] == PROBLEMS[name].fingerprint
    assert stored.to_document()["points"] == json.loads((release / f"{name}.json").read_text())["points"]
    folder = shutil.copytree(release / name, tmp_path / "kept")
    resumed = lc.sweep(PROBLEMS[name], points=3, checkpoint=folder, callback=steps.append)
    assert steps == [] and [point.seconds for point in resumed.points] == [point.seconds for point in stored.points]
    fresh = lc.sweep(PROBLEMS[name], points=5, checkpoint=folder)
    assert fresh.converged and len((folder / "points.jsonl").read_text().splitlines()) == 5
    assert lc.sweep(PROBLEMS[name], points=3).rate == pytest.approx(stored.rate, abs=1e-6)


@RELEASES
def test_pickles_open_whole(release):
    kept = pickle.loads((release / "objects.pickle").read_bytes())
    others = kept.pop("others")
    assert isinstance(others["error"], lc.ConvergenceError) and others["error"].solution.iterations == 2
    assert isinstance(others["progress"], lc.Progress) and others["progress"].residuals["psi"] > 0
    assert isinstance(others["refusal"], lc.InputError) and len(kept) == 10
    for name, objects in kept.items():
        problem, solution, curve, comparison = objects.values()
        assert [type(each) for each in objects.values()] == [lc.Problem, lc.Solution, lc.Curve, lc.Comparison]
        assert (problem.fingerprint, problem.description) == (PROBLEMS[name].fingerprint, PROBLEMS[name].description)
        again = lc.solve(problem, distortion=solution.distortion, start=solution)
        assert again.rate == pytest.approx(solution.rate, abs=1e-6)
        np.testing.assert_allclose(solution.channel().sum(axis=1), 1)
        assert curve.bounds(solution.distortion) == pytest.approx((solution.lower, solution.upper), abs=1e-12)
        assert comparison.gap_bits == pytest.approx(3 - solution.rate_bits, abs=2e-6)
        assert "converged" in repr(curve) + repr(solution) and all(map(str, solution.cautions + curve.cautions))
        assert pickle.loads(pickle.dumps(problem)).fingerprint == problem.fingerprint


ADDITIONS = pytest.mark.parametrize(
    "folder", sorted(released.DATA.glob("release-*/additions")), ids=lambda path: path.parent.name
)


@ADDITIONS
def test_later_results_open_whole(folder):
    kept, fresh = pickle.loads((folder / "objects.pickle").read_bytes()), released.additions()
    for name, stored in kept.items():
        assert type(stored) is type(fresh[name])
        # A field that came later has a default on the class.
        assert [field for field in vars(fresh[name]) if not hasattr(stored, field)] == []
        assert stored.table().keys() == fresh[name].table().keys()
    for name in ("allocation", "perception", "bottleneck", "capacity"):
        assert kept[name].upper == pytest.approx(fresh[name].upper, abs=2e-6)
    np.testing.assert_allclose(
        kept["perception"].problem.weights @ kept["perception"].channel(), kept["perception"].marginal, atol=1e-12
    )
    np.testing.assert_allclose(lc.Codebook.load(folder / "codebook.json").thresholds, fresh["codebook"].thresholds)
    np.testing.assert_allclose(lc.Estimate.load(folder / "estimate.json").rate_bits, [3, 1])


@ADDITIONS
def test_later_checkpoints_resume(folder, cli, monkeypatch):
    shutil.copytree(folder, ".", dirs_exist_ok=True)
    monkeypatch.setattr(Task, "run", None)
    assert released.resume_allocation(Path()).rate == pytest.approx(1)
    for command in released.commands(Path()).values():
        assert cli(command).rows


@pytest.mark.parametrize(
    "folder", sorted(released.DATA.glob("release-*/distortions")), ids=lambda path: path.parent.name
)
def test_what_was_stored_under_a_difference_distortion_is_the_same_problem(folder, tmp_path):
    pickled = pickle.loads((folder / "solutions.pickle").read_bytes())
    for name, problem in released.distortion_problems().items():
        for solution in (pickled[name], lc.load(folder / f"{name}.json")):
            assert solution.problem.fingerprint == problem.fingerprint
            assert lc.solve(solution.problem, slope=2).rate == pytest.approx(solution.rate, abs=1e-5)
        shutil.copytree(folder / name, tmp_path / name)
        assert lc.sweep(problem, slopes=[2], checkpoint=tmp_path / name).points[0].seconds == pickled[name].seconds


@pytest.mark.parametrize("folder", sorted(released.DATA.glob("release-*/questions")), ids=lambda path: path.parent.name)
def test_what_was_stored_with_a_question_is_the_same_problem(folder, tmp_path):
    pickled = pickle.loads((folder / "solutions.pickle").read_bytes())
    for name, stored in pickled.items():
        for solution in (stored, *map(lc.load, folder.glob(f"{name}.json"))):
            again = lc.solve(solution.problem, distortion=solution.distortion, tol=0.01)
            assert max(again.lower, solution.lower) <= min(again.upper, solution.upper) + 1e-11
            np.testing.assert_allclose(solution.channel().sum(axis=1), 1)
    for name, case in released.questions()[0].items():
        shutil.copytree(folder / name, tmp_path / name)
        assert released.sweep_question(*case, checkpoint=tmp_path / name).points[0].seconds == pickled[name].seconds


@pytest.mark.parametrize("folder", sorted(released.DATA.glob("release-*/memory")), ids=lambda path: path.parent.name)
def test_parts_chains_fields_and_counts_open_whole(folder, tmp_path):
    pickled = pickle.loads((folder / "solutions.pickle").read_bytes())
    shutil.copytree(folder, tmp_path, dirs_exist_ok=True)
    for name, problem in released.memory_problems().items():
        for solution in (pickled[name], lc.load(folder / f"{name}.json")):
            assert lc.solve(solution.problem, distortion=0.2, tol=0.01).rate == pytest.approx(solution.rate, abs=0.01)
        # Another processor may round a field's coefficients into other bins. Its own counts then stand for it.
        own = pickled[name].problem if name == "field" else problem
        assert released.sweep_question(own, None, checkpoint=tmp_path / name).points[0].seconds == pickled[name].seconds
    before = {path: path.read_bytes() for path in tmp_path.glob("read/*/counts/points.jsonl")}
    assert len(released.read_stores(tmp_path, tmp_path / "read")) == len(before) == 8
    for path, content in before.items():
        # No pass is repeated. A field of whole numbers gains the one for its lossless code.
        assert path.read_bytes().startswith(content)
        assert all(b'["coding"' in line for line in path.read_bytes().removeprefix(content).splitlines())


@pytest.mark.parametrize("folder", sorted(released.DATA.glob("*/defaults")), ids=lambda path: path.parent.name)
def test_default_problems_and_pickles_by_fixed_names_open_whole(folder, tmp_path):
    kept = pickle.loads((folder / "objects.pickle").read_bytes())
    for name, problem in released.default_problems().items():
        pickled = kept.pop(name)
        shutil.copytree(folder / name, tmp_path / name)
        resumed = lc.sweep(problem, distortions=[20], checkpoint=tmp_path / name)
        assert resumed.points[0].seconds == pickled.points[0].seconds
        assert resumed.to_csv() == pickled.to_csv() == lc.load(folder / f"{name}.json").to_csv()
    fresh = released.one_of_each()
    for name, stored in kept.items():
        assert type(stored) is type(fresh[name])
        assert [field for field in vars(fresh[name]) if not hasattr(stored, field)] == []
        assert stored.table().keys() == fresh[name].table().keys()


def test_a_pickle_names_one_function_and_no_class(tmp_path):
    default = [lc.Problem.from_samples([0.5, 1.5, 4.25], metric=metric) for metric in ("squared", "huber:delta=1")]
    default.append(lc.Problem.from_distribution(stats.norm(), metric="huber:delta=1"))
    questions = [
        lc.solve(problem, distortion=0.2, limits=limits, tol=0.01)
        for problem, limits in released.questions()[0].values()
    ]
    with_memory = [lc.solve(problem, distortion=0.2, tol=0.01) for problem in released.memory_problems().values()]
    objects = [default, questions, with_memory, PROBLEMS, released.one_of_each(), released.other_objects()]
    named = set()

    class Recording(pickle.Unpickler):
        def find_class(self, module, name):
            named.add((module, name))
            return super().find_class(module, name)

    again = Recording(io.BytesIO(pickle.dumps(objects))).load()
    # Once Dask is imported, tblib pickles every exception in its own way, with its traceback and its class.
    ours = {pair for pair in named if pair[0].startswith("largecommot") and pair[0] != "largecommot.base.errors"}
    assert ours == {("largecommot", "_restore")}
    assert [problem.fingerprint for problem in again[0]] == [problem.fingerprint for problem in default]
    assert [each.to_csv() for each in again[1] + again[2]] == [each.to_csv() for each in questions + with_memory]


def test_a_pickle_opens_after_its_class_has_moved(tmp_path):
    moved = pickle.dumps(lc.capacity(np.eye(2))).replace(b"applications.capacity", b"applications.elsewher")
    code = "import pickle, sys; print(pickle.load(sys.stdin.buffer).status)"
    assert subprocess.check_output([sys.executable, "-c", code], input=moved).strip() == b"converged"


def test_no_former_module_hides_a_present_one():
    folder = Path(lc.__file__).parent
    assert not {name.partition(".")[0] for name in _FORMER_MODULES} & {path.stem for path in folder.iterdir()}
    for module, names in _FORMER_MODULES.items():
        assert all(callable(getattr(import_module(f"largecommot.{module}"), name)) for name in names)


EXPORTS = pytest.mark.parametrize(
    "folder", sorted(released.DATA.glob("release-*/exports")), ids=lambda path: path.parent.name
)
SAVED_RESULTS = [path for path in released.DATA.glob("release-*/**/*.json") if path.stem not in ("manifest", "printed")]


RECOMPUTED = (".problem.variance", ".problem.min_distortion", ".problem.max_distortion", ".snr_db", ".channel.data")


def assert_holds(now, then, where=""):
    """Every entry that a file had is still there. Later releases may add entries."""
    if isinstance(then, dict):
        for key in then.keys() - {"package_version"}:
            assert key in now, f"{where}.{key}"
            assert_holds(now[key], then[key], f"{where}.{key}")
    elif isinstance(then, list):
        for new, old in zip(now, then, strict=True):
            assert_holds(new, old, where)
    elif where.endswith(RECOMPUTED) and isinstance(then, float):
        # These are computed again from what was stored, and processors round sums and exponentials differently.
        assert now == pytest.approx(then, rel=1e-13, abs=0), where
    else:
        assert now == then, where


def without_stand_ins(document):
    """A field's lower bound only repeated its rate, which its "scope" said."""
    if "scope" not in document.get("problem", {}):
        return {name: value for name, value in document.items() if (name, value) != ("scope", "")}

    def kept(entries):
        gone = ("scope", "status", "lower_nats", "lower_bits")
        return {name: value for name, value in entries.items() if name not in gone}

    return kept(document) | {"problem": kept(document["problem"]), "points": list(map(kept, document["points"]))}


def assert_same_columns(now, then, rtol):
    now, then = (pd.read_csv(io.StringIO(text)) for text in (now, then))
    pd.testing.assert_frame_equal(now.iloc[:, : then.shape[1]], then, rtol=rtol, atol=rtol / 100, check_dtype=False)


@pytest.mark.parametrize("path", sorted(SAVED_RESULTS), ids=lambda path: str(path.relative_to(released.DATA)))
def test_load_opens_every_json_whole(path):
    result = lc.load(path)
    assert_holds(result.to_document(), without_stand_ins(json.loads(path.read_text())))
    assert result.plot(Figure().subplots()).has_data()
    if path.parent.name == "results":
        assert_same_columns(result.to_csv(), path.with_suffix(".csv").read_text(), rtol=1e-12)


@pytest.mark.parametrize(
    "path", sorted(released.DATA.glob("release-*/*/objects.pickle")), ids=lambda path: "-".join(path.parts[-3:-1])
)
def test_pickled_results_have_the_whole_shape(path, tmp_path):
    results = [each for each in pickle.loads(path.read_bytes()).values() if isinstance(each, lc.Result)]
    assert len(results) >= 6
    for result in results:
        result.save(tmp_path / "again.json")
        assert lc.load(tmp_path / "again.json").to_csv() == result.to_csv()
        assert result.plot(Figure().subplots()).has_data()


@EXPORTS
def test_commands_print_and_write_what_they_did(folder, cli):
    printed = json.loads((folder / "printed.json").read_text())
    for name, command in released.exporting_commands(Path()).items():
        now = cli(f"{command} --quiet --out {name}").out
        then = printed[name]
        if "estimate" in name:
            # The standard error is now the jackknife's.
            now, then = (
                pd.read_csv(io.StringIO(text)).drop(columns="standard_error_bits").to_csv() for text in (now, then)
            )
        assert_same_columns(now, then, rtol=1e-3)
        if name.endswith(".npz"):
            assert set(np.load(folder / name)) <= set(np.load(name))
        elif name.endswith(".mat"):
            assert loadmat(folder / name).keys() <= loadmat(name).keys()
        elif name.endswith(".json"):
            assert json.loads((folder / name).read_text()).keys() <= json.loads(Path(name).read_text()).keys()
    assert list(pd.read_csv("encoders.csv")) == list(pd.read_csv(folder / "encoders.csv"))


@pytest.mark.parametrize("noise", [0, 2**-20])
def test_a_checkpoint_that_took_copies_for_draws_opens_and_is_corrected(noise, tmp_path):
    shutil.copytree(released.DATA / "release-0.3.0/additions", tmp_path / "old")
    resumed = released.estimate_copies(tmp_path / "old", noise)
    assert resumed.to_csv() == released.estimate_copies(tmp_path, noise).to_csv()
    assert (
        len(
            (tmp_path / "old" / f"{'near-copies' if noise else 'common-row'}-kept/points.jsonl")
            .read_text()
            .splitlines()
        )
        == 2
    )


def test_many_sources_atoms_and_transitions_open_and_resume(tmp_path, monkeypatch):
    folder = shutil.copytree(released.DATA / "since-0.9.0" / "many", tmp_path / "many")
    fresh = released.results_of_many()
    for name, stored in pickle.loads((folder / "objects.pickle").read_bytes()).items():
        for result in (stored, lc.load(folder / f"{name}.json")):
            assert list(result.table()) == list(fresh[name].table())
            np.testing.assert_allclose(result.table()["distortion"], fresh[name].table()["distortion"], rtol=1e-4)
    monkeypatch.setattr("largecommot.core.solvers.starts.solve_point", None)
    monkeypatch.setattr("largecommot.core.curve.transition_sweep.solve_point", None)
    assert released.sweep_coins(checkpoint=folder / "curves-kept").table()["atoms"] == [2, 2]
    assert released.find_transitions(checkpoint=folder / "transitions-kept").distortion == pytest.approx(
        [0.25], rel=1e-4
    )


def test_rates_under_a_maximum_open_and_resume(tmp_path):
    folder = shutil.copytree(released.DATA / "since-0.9.0" / "within", tmp_path / "within")
    fresh = released.results_within(checkpoint=folder / "kept")
    for name, stored in pickle.loads((folder / "objects.pickle").read_bytes()).items():
        for result in (stored, lc.load(folder / f"{name}.json")):
            assert_same_columns(fresh[name].to_csv(), result.to_csv(), rtol=1e-2)
    assert len((folder / "kept/counts/points.jsonl").read_text().splitlines()) == 1


def test_stored_fields_keep_their_rates_and_claim_no_bound():
    folder = released.DATA / "release-0.7.0" / "memory"
    pickled = pickle.loads((folder / "solutions.pickle").read_bytes())
    rates = [point["upper_nats"] for point in json.loads((folder / "field-curve.json").read_text())["points"]]
    curve = lc.load(folder / "field-curve.json")
    assert curve.rate.tolist() == rates and curve.bounds(curve.distortion[0]) == (0, rates[0])
    for result in (curve, lc.load(folder / "field.json"), pickled["field"]):
        assert np.all(result.lower == 0) and np.all(result.status == "achievable")
        assert not {"scope", "lower_bits"} & result.table().keys()
