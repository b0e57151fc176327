"""The seams: a new geometry or kind of problem needs no change to the core, and a sweep runs any task."""

import json
import os
import pickle
import re
from pathlib import Path
from typing import NamedTuple

import erasing
import numpy as np
import pytest
from definitions import COIN, METHODS, binary_entropy, check_by_definition
from matplotlib.figure import Figure

import largecommot as lc
from largecommot.cluster.connections import local_client
from largecommot.cluster.plan import Plan
from largecommot.cluster.sweep import Sweep
from largecommot.cluster.task import Task
from largecommot.core.distortions.geometry import Geometry
from largecommot.core.kernels.kernel import Error, Kernel
from largecommot.core.solvers.options import Options
from largecommot.core.strategies.registry import STRATEGIES
from largecommot.core.strategies.strategy import Strategy


class Circle(Geometry):
    """Angles, and one less the cosine of their difference."""

    def __init__(self, x, y):
        self.x, self.y = x, y

    @property
    def shape(self):
        return len(self.x), len(self.y)

    def block(self, rows):
        return 1 - np.cos(self.x[rows, None] - self.y)

    def select(self, rows, columns):
        return Circle(self.x[rows], self.y[columns])

    def identity(self):
        return ["circle", self.x, self.y]

    def describe(self):
        return f"{len(self.x)} angles"


class CircularKernel(Kernel):
    # An FFT's error is absolute.
    error = Error(absolute=1e-15)

    def __init__(self, circle, slope):
        self.shape, self.slope, self.row = circle.shape, slope, circle.block(slice(1))[0]

    def moments(self, values, order, adjoint=False):
        rows = (np.exp(-self.slope * self.row) * self.row**power for power in range(order + 1))
        return [np.fft.irfft(np.fft.rfft(row) * np.fft.rfft(values), len(values)) for row in rows]


class CircleStrategy(Strategy):
    def _large_kernels(self, newton, batch):
        return super()._large_kernels(newton, batch) if newton else lambda slope: CircularKernel(self.geometry, slope)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("own_strategy", [False, True])
def test_a_new_geometry_runs_on_every_method(method, own_strategy, monkeypatch, log):
    if own_strategy:
        monkeypatch.setitem(STRATEGIES, Circle, CircleStrategy)
    angles = np.linspace(0, 2 * np.pi, 256, endpoint=False)
    weights = (2 + np.cos(angles)) / 512
    problem = lc.Problem(weights, circle := Circle(angles, angles))
    solution = lc.solve(problem, distortion=0.1, method=method)
    check_by_definition(solution, weights, circle.block(slice(None)))
    assert ("kernel: CircularKernel" in log.text) == own_strategy
    assert lc.sweep(problem, rates=[solution.rate], method=method).distortion == pytest.approx([0.1], abs=1e-4)
    np.testing.assert_allclose(solution.channel().sum(axis=1), 1)


def test_no_solver_names_a_geometry_or_a_metric():
    names = r"\b(Line|Grid|Cloud|DenseMatrix|SparseMatrix|Squared|Absolute|Hamming)\b|\.metric\b"
    names += '|"(squared|absolute|hamming)"'
    core = Path(lc.__file__).parent / "core"
    paths = [*core.glob("solvers/*.py"), *core.glob("certificate/*.py")]
    # Two modules only present results, and examples may name what they like.
    sources = {
        path.name: re.sub(">>> .*", "", path.read_text()) for path in paths if path.stem not in ("plots", "point")
    }
    assert len(sources) > 10
    assert [name for name, source in sources.items() if re.search(names, source)] == []


def test_the_core_names_no_application():
    package = Path(lc.__file__).parent
    sources = {
        path: path.read_text()
        for folder in ("base", "cluster", "core", "io")
        for path in (package / folder).rglob("*.py")
    }
    kinds = r"\b(Continuous|Field|Limits|Parts|Chain|KnownTo\w+)\b[,)(.]|largecommot\.applications"
    naming = [
        path.name for path, source in sources.items() if re.search(kinds, source) and path.name != "migrations.py"
    ]
    assert len(sources) > 100 and naming == ["constructors.py"]


def test_a_new_kind_of_problem_solves_sweeps_on_dask_resumes_saves_and_plots(tmp_path, monkeypatch):
    problem = erasing.with_erasures(COIN, 0.25)

    def exact(distortion):
        return 0.75 * (binary_entropy(0.3) - binary_entropy((distortion - 0.075) / 0.75))

    solution = lc.solve(problem, distortion=0.15)
    assert solution.lower - 1e-12 <= exact(0.15) <= solution.upper + 1e-12 and solution.converged
    with local_client([{"PYTHONPATH": str(Path(erasing.__file__).parent)}], "0") as client:
        curve = lc.sweep(problem, points=5, client=client, checkpoint=tmp_path / "kept")
    assert curve.converged and curve.rate == pytest.approx(exact(np.linspace(0.075, 0.3, 5)), abs=1e-6)
    with pytest.raises(lc.InputError, match="another problem"):
        lc.sweep(erasing.with_erasures(COIN, 0.5), points=5, checkpoint=tmp_path / "kept")
    for result in (solution, curve):
        result.save(tmp_path / "saved.json")
        for again in (lc.load(tmp_path / "saved.json"), pickle.loads(pickle.dumps(result))):
            assert again.to_csv() == result.to_csv()
            assert "25% erased" in again.plot(Figure().subplots()).get_title()
    solution.save(tmp_path / "saved.json")
    assert lc.solve(lc.load(tmp_path / "saved.json").problem, rate=solution.rate).distortion == pytest.approx(
        0.15, abs=1e-5
    )
    monkeypatch.setattr(Task, "run", None)
    assert lc.sweep(problem, points=5, checkpoint=tmp_path / "kept").points == curve.points


class Word(NamedTuple):
    key: str


class Length(NamedTuple):
    request: Word
    length: int
    status: str = "converged"

    def to_record(self):
        return {"word": self.request.key, "length": self.length, "status": self.status}

    @classmethod
    def failed(cls, request, reason):
        return cls(request, 0, "failed")

    @classmethod
    def from_record(cls, record):
        return cls(Word(record["word"]), record["length"], record["status"])


def measure(request):
    return Length(request, 1 // (request.key != "bad") * len(request.key)), request.key.upper()


def lengths(words, folder, client=None, **settings):
    subject = {"description": "words", "hash": "none"}
    task = Task(
        kind="lengths",
        compute=measure,
        row=Length,
        subject=subject.copy,
        options=settings,
    )
    with Sweep(task, Plan(map(Word, words.split())), folder) as sweep:
        sweep.run(client)
    return [row.length for row in sweep.plan.rows()], sorted(sweep.extras.values())


def test_a_sweep_runs_any_task_here_and_on_workers(tmp_path):
    assert lengths("one three bad", tmp_path) == ([3, 5, 0], ["ONE", "THREE"])
    with local_client([{"PYTHONPATH": os.pathsep.join(map(str, Path(__file__).parents[:2]))}], "0") as client:
        assert lengths("three four bad one", tmp_path, client) == ([5, 4, 0, 3], ["FOUR"])
    assert json.loads((tmp_path / "manifest.json").read_text())["task"] == "lengths"
    with pytest.raises(lc.InputError, match="another kind of work .lengths, not curve"):
        lc.sweep(COIN, checkpoint=tmp_path)


def test_a_new_option_never_spoils_an_old_checkpoint(tmp_path, monkeypatch):
    lengths("one", tmp_path / "words")
    assert lengths("one", tmp_path / "words", language=None) == ([3], [])
    with pytest.raises(lc.InputError, match="other options .strip None, not True"):
        lengths("one", tmp_path / "words", strip=True)
    seconds, options = lc.sweep(COIN, points=1, checkpoint=tmp_path).points[0].seconds, Options.stored
    monkeypatch.setattr(Options, "stored", lambda given: options(given) | {"newer": None})
    assert lc.sweep(COIN, points=1, checkpoint=tmp_path).points[0].seconds == seconds


@pytest.mark.parametrize("where", ["", "--workers 1 --dashboard 0"])
def test_verbose_says_what_ran(where, cli):
    told = cli(f"solve uniform --cells 5000 --distortion 0.01 --verbose {where}").err
    assert re.search(r"method: newton.*kernel: ExpansionKernel.*coarse problem: quadrature rows", told, re.DOTALL)
    assert "kernel" not in cli("solve uniform --cells 5000 --distortion 0.01").err
