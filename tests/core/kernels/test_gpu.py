"""The CUDA sources, the device's choice, and the traffic between host and device."""

import ast
import functools
import importlib
import importlib.util
import inspect
import re
import subprocess
import sys
from pathlib import Path

import emulator
import numpy as np
import pytest
from conftest import require
from definitions import METHODS, check_by_definition
from emulator import Ledger
from scipy import stats

import largecommot as lc
from largecommot.base.device import Device
from largecommot.cluster.connections import worker_environments
from largecommot.core.kernels.budget import Budget
from largecommot.core.kernels.cuda import fused, launch
from largecommot.core.strategies import strategy
from largecommot.core.strategies.devices import PASSED
from largecommot.core.strategies.grid import coarsening
from largecommot.core.strategies.registry import strategy_of
from largecommot.diagnostics import trial

PACKAGE = Path(lc.__file__).parent


def line(cells=300, **options):
    return lc.Problem.from_distribution(stats.logistic(), bounds=(-8, 8), cells=cells, **options)


@pytest.fixture
def real_cupy():
    require(importlib.util.find_spec("cupy"), "needs CuPy: install the test-cuda extra")
    return importlib.import_module("cupy")


@pytest.mark.parametrize("architecture", ["sm_80", "sm_90"])
@pytest.mark.parametrize("name", launch.KERNEL_FILES)
def test_nvrtc_compiles_every_kernel(name, architecture, real_cupy):
    nvrtc = real_cupy.cuda.nvrtc
    try:
        program = nvrtc.createProgram(launch.source(name), f"{name}.cu", [], [])
    except (RuntimeError, ImportError) as error:
        require(False, f"needs NVRTC: {error}")
    nvrtc.compileProgram(program, [f"-arch={architecture}", *launch.OPTIONS])
    assert name.encode() in nvrtc.getCUBIN(program)


def test_every_cuda_file_is_listed_and_shares_the_block_size():
    assert sorted(path.name for path in PACKAGE.rglob("*.cu")) == sorted(launch.KERNEL_FILES.values())
    assert f"#define CHUNK {fused._LINE_CHUNK}\n" in launch.source("scan_line")
    assert f"#define BLOCK {launch.BLOCK}\n" in launch.source("csr_moments")


def cupy_uses():
    """Yield each dotted name that the package looks up on its array module, with the keywords that it passes."""
    for path in PACKAGE.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Call | ast.Attribute):
                text = ast.unparse(node.func if isinstance(node, ast.Call) else node)
                text = re.sub(r"^cuda\.", "cupy.cuda.", re.sub(r"^runtime\.", "cuda.runtime.", text))
                if found := re.fullmatch(r"(?:[\w.]*\bxp|cupy|import_cupy\(\)|array_module\(\w+\))\.([\w.]+)", text):
                    yield found[1], [keyword.arg for keyword in getattr(node, "keywords", [])]


def test_every_function_and_keyword_exists_in_cupy(real_cupy):
    uses = list(cupy_uses())
    assert {"exp", "add.at", "RawKernel", "cuda.runtime.getDeviceProperties"} <= {name for name, _ in uses}
    for name, keywords in uses:
        found = functools.reduce(getattr, name.split("."), real_cupy)
        if isinstance(found, real_cupy.ufunc):
            assert set(keywords) <= {"out", "dtype"}, name
        elif keywords:
            documented = str(inspect.signature(found)) if inspect.isfunction(found) else found.__doc__
            assert all(keyword in documented for keyword in keywords), name
    assert {"free_bytes", "free_all_blocks", "get_limit", "used_bytes"} <= set(dir(real_cupy.cuda.MemoryPool))


def test_every_array_method_exists_in_cupy(real_cupy, fake_cupy, rng):
    cloud = lc.Problem.from_points(np.ones(340), rng.random((340, 2)))
    for method in METHODS:
        for problem, slope in [
            (line(), 2),
            (line(metric="absolute"), 2),
            (line(metric="hamming"), 9),
            (lc.Problem.from_grid(np.ones((200, 2)), [range(200), range(2)], metric="absolute"), 2),
            (line(max_error=0.5), 2),
            (line(2100, metric="absolute"), 2),
            (cloud, 5),
            (cloud, 5e3),
        ]:
            lc.solve(problem, slope=slope, method=method, max_iter=2, strict=False, device="cuda")
    assert Ledger.launched == set(launch.KERNEL_FILES)
    assert {"sum", "astype"} <= Ledger.methods <= set(dir(real_cupy.ndarray))


def test_the_emulator_refuses_mixing_and_implicit_transfers(fake_cupy):
    array = fake_cupy.ones(3)
    for misuse in (
        np.asarray,
        np.exp,
        list,
        lambda a: a + np.ones(3),
        lambda a: np.ones(3) * a,
        lambda a: a[np.arange(2)],
    ):
        with pytest.raises(TypeError):
            misuse(array)


@pytest.mark.parametrize(
    ("method", "target", "waits_per_iteration"),
    [
        ("accelerated", {"slope": 2.0}, 0.5),
        ("accelerated", {"distortion": 0.3}, 0.7),
        ("blahut-arimoto", {"slope": 2.0}, 0.6),
        # One wait for each Newton step of its two roots.
        ("sinkhorn", {"distortion": 0.3}, 5),
    ],
)
def test_iterations_rarely_wait_and_move_no_vectors(method, target, waits_per_iteration, fake_cupy):
    def traffic(iterations):
        problem = line(600, metric="absolute")
        Ledger.waits = Ledger.uploaded_bytes = Ledger.downloaded_bytes = 0
        lc.solve(problem, method=method, max_iter=iterations, tol=1e-12, strict=False, device="cuda", **target)
        return np.array([Ledger.waits, Ledger.uploaded_bytes, Ledger.downloaded_bytes])

    traffic(1)
    waits, uploaded, downloaded = (traffic(100) - traffic(40)) / 60
    assert waits <= waits_per_iteration
    assert uploaded == 0 and downloaded < 100


def test_data_is_uploaded_once_per_sweep(fake_cupy):
    def uploaded(slopes):
        Ledger.uploaded_bytes = 0
        lc.sweep(line(metric="absolute"), slopes=slopes, method="accelerated", device="cuda")
        return Ledger.uploaded_bytes

    uploaded([2])
    # The audit of each point sends the numbers of its few rows and columns.
    assert 4000 < uploaded([2]) <= uploaded([2, 3, 4]) <= uploaded([2]) + 2 * 80


def test_the_device_named_is_where_the_work_was_done(fake_cupy):
    def device(problem, **options):
        return lc.solve(problem, device="cuda", **options).device

    assert device(line(), slope=2, method="accelerated") == device(line(metric="absolute"), slope=2) == "cuda:0"
    assert device(line(), slope=2, method="newton") == "cuda:0+cpu"
    assert device(line(), rate=0) == "cpu"


def test_auto_uses_a_gpu_only_for_large_problems(fake_cupy, monkeypatch):
    monkeypatch.setattr(strategy, "GPU_CELLS", 2000)
    monkeypatch.setattr(strategy, "GPU_SEARCH_CELLS", 4000)
    assert [lc.solve(line(cells), slope=2).device for cells in (100, 3000, 5000)] == ["cpu", "cpu", "cuda:0+cpu"]
    assert lc.solve(line(3000), slope=2, method="accelerated").device == "cuda:0"


def counts_on_plane(rng):
    axis = np.arange(300.0)
    return lc.Problem.from_grid(rng.poisson(3 * np.exp(-np.hypot(axis[:, None] - 150, axis - 150) / 6)), [axis, axis])


def counts_on_cube(rng):
    return lc.Problem.from_samples(rng.normal(30, 8, (2000, 3)).astype(int), outputs="grid")


@pytest.mark.parametrize(
    ("build", "distortion"), [(counts_on_plane, 20), (counts_on_cube, 100), (lambda rng: line(300_000), 0.1)]
)
def test_only_vectors_of_the_atoms_cross_in_a_round(build, distortion, fake_cupy, rng):
    problem = build(rng)
    traffic = []

    def count(progress):
        traffic.append(Ledger.uploaded_bytes + Ledger.downloaded_bytes)

    found = lc.solve(problem, distortion=distortion, tol=1e-8, device="cuda", callback=count)
    assert found.rate == pytest.approx(lc.solve(problem, distortion=distortion, device="cpu").rate, abs=1e-6)
    assert len(traffic) > 1 and np.median(np.diff(traffic)) < found.marginal.nbytes / 4


def wrong_numbers(cupy):
    cupy.RawKernel = lambda *arguments, **keywords: lambda *launched: None


def missing_library(cupy):
    def fail(*arguments, **keywords):
        raise RuntimeError("CuPy failed to load libnvrtc.so.13")

    cupy.RawKernel = fail


def missing_fft(cupy):
    def fail(*arguments, **keywords):
        raise ImportError("libcufft.so.12: cannot open shared object file")

    cupy.fft.rfft = fail


@pytest.mark.parametrize(
    ("damage", "words"),
    [(wrong_numbers, "self-check"), (missing_library, "libnvrtc.*cuda13"), (missing_fft, "libcufft.*cuda13")],
)
def test_a_broken_gpu_warns_under_auto_and_raises_under_cuda(damage, words, fake_cupy, monkeypatch):
    monkeypatch.setattr(strategy, "GPU_CELLS", 10)
    damage(fake_cupy)
    with pytest.warns(UserWarning, match=words):
        assert lc.solve(line(100), slope=2).device == "cpu"
    with pytest.raises(lc.DeviceError, match=words):
        lc.solve(line(100), slope=2, device="cuda")


def test_cuda_names_what_is_missing(fake_cupy, monkeypatch):
    def refusal(name):
        PASSED.clear()
        with pytest.raises(lc.DeviceError) as caught:
            lc.sweep(line(10), device=name)
        return str(caught.value)

    def no_driver():
        raise emulator.CUDARuntimeError("cudaErrorInsufficientDriver")

    assert "no device cuda:3" in refusal("cuda:3")
    fake_cupy.cuda.runtime.getDeviceCount = no_driver
    assert "driver" in refusal("cuda")
    monkeypatch.setitem(sys.modules, "cupy", None)
    assert "CuPy is not installed" in refusal("cuda")


def test_running_out_of_device_memory_costs_one_point(fake_cupy):
    problem = lc.Problem.from_points(np.ones(700), np.random.default_rng(0).random((700, 2)))
    Ledger.memory_limit = 200_000
    curve = lc.sweep(problem, slopes=[1500, 1e5], method="accelerated", device="cuda")
    assert curve.status.tolist() == ["converged", "failed"]
    assert re.search(r"cuda:0 ran out of memory.*[\d,]+ bytes", curve.reason[1])


@pytest.mark.parametrize(
    ("visible", "pinned"),
    [
        (None, ["0", "1"]),
        ("5,2", ["5", "2"]),
        ("GPU-8f2c, MIG-77e1,-1,3", ["GPU-8f2c", "MIG-77e1"]),
        ("MIG-a,MIG-b,MIG-c", ["MIG-a", "MIG-b", "MIG-c"]),
    ],
)
def test_each_worker_gets_its_own_gpu(visible, pinned, monkeypatch):
    monkeypatch.setitem(sys.modules, "cupy", emulator.make_cupy(count=2))
    monkeypatch.setenv("PATH", "")
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    if visible:
        monkeypatch.setenv("CUDA_VISIBLE_DEVICES", visible)
    assert worker_environments(None, "auto") == [{"CUDA_VISIBLE_DEVICES": name} for name in pinned]
    assert worker_environments(None, "cuda:1") == [{}]
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "1")
    assert worker_environments(None, "cpu") == [{}]


def test_doctor_reports_the_self_check(fake_cupy, cli):
    assert re.search(
        r"BLAS.*Memory.*Emulator, 8 GB. Self-check: passed.*will use: cuda:0", cli("doctor").out, re.DOTALL
    )


def test_every_mig_slice_gets_a_worker(fake_cupy, monkeypatch, tmp_path):
    listing = "GPU 0: A100 (UUID: GPU-a)\n  MIG 3g Device 0: (UUID: MIG-b)\n  MIG 3g Device 1: (UUID: MIG-c)\n"
    (program := tmp_path / "nvidia-smi").write_text(f"#!/bin/sh\necho '{listing}GPU 1: A100 (UUID: GPU-d)'\n")
    program.chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    assert [each["CUDA_VISIBLE_DEVICES"] for each in worker_environments(None, "auto")] == ["MIG-b", "MIG-c", "GPU-d"]


def test_the_free_memory_heeds_the_limit_of_the_pool(fake_cupy, monkeypatch):
    Ledger.card_bytes = 10**9
    held = Device(0).upload(np.zeros(1000))
    assert Device(0).free_memory() == 10**9 - 8 * len(held)
    monkeypatch.setattr(Ledger, "pool_limit", 10**6)
    assert Device(0).free_memory() == 10**6 - 8 * len(held)


def test_a_matrix_larger_than_the_card_is_streamed(fake_cupy, rng):
    problem = lc.Problem.from_matrix(weights := rng.random(600), matrix := rng.random((600, 500)))
    Ledger.card_bytes = matrix.nbytes / 2
    solution = lc.solve(problem, slope=30, method="accelerated", tol=1e-2, device="cuda")
    assert solution.device == "cuda:0"
    check_by_definition(solution, weights, matrix)


@pytest.mark.parametrize(
    "error",
    [
        emulator.OutOfMemoryError("Out of memory allocating 8 bytes"),
        RuntimeError("CUBLAS_STATUS_ALLOC_FAILED"),
        RuntimeError("CUFFT_ALLOC_FAILED"),
        RuntimeError("CUDA_ERROR_OUT_OF_MEMORY: out of memory"),
        emulator.CUDARuntimeError("cudaErrorMemoryAllocation: out of memory"),
    ],
)
def test_a_full_card_is_freed_and_auto_goes_on_without_it(error, fake_cupy, monkeypatch):
    monkeypatch.setattr(strategy, "GPU_CELLS", 10)
    fake_cupy.cuda.runtime.getDeviceCount = lambda: 2
    Ledger.card_bytes, problem, options = 1e9, line(), {"slope": 2, "method": "accelerated"}

    def fail(values, *arguments, **keywords):
        raise type(error)(*error.args)

    fake_cupy.clip = fail
    with pytest.raises(lc.TooLargeError, match="cuda:1 ran out of memory"):
        lc.solve(problem, device="cuda:1", **options)
    assert Ledger.contexts == {1} and Ledger.freed == [(1, 0)]
    with pytest.warns(UserWarning, match="ran out of memory.*CPU is used"):
        assert lc.solve(problem, **options).device == "cpu"
    assert Ledger.freed[1:] == [(0, 0)] and Ledger.current == 1
    assert Ledger.freed_plans[-2:] == [1, 0]


@pytest.mark.parametrize("version", [0, 11040])
def test_only_a_driver_that_is_there_but_old_earns_a_warning(version, fake_cupy, monkeypatch, recwarn):
    def old():
        raise emulator.CUDARuntimeError("cudaErrorInsufficientDriver")

    monkeypatch.setattr(strategy, "GPU_CELLS", 10)
    vars(fake_cupy.cuda.runtime).update(getDeviceCount=old, driverGetVersion=lambda: version)
    assert lc.solve(line(100), slope=2).device == "cpu"
    assert ["CUDA 11.4, which is older" in str(warning.message) for warning in recwarn] == [True] * bool(version)


def test_a_busy_gpu_is_called_busy_and_tried_again(fake_cupy):
    def busy(array):
        raise emulator.CUDARuntimeError(
            "cudaErrorDevicesUnavailable: CUDA-capable device(s) is/are busy or unavailable"
        )

    upload, fake_cupy.asarray = fake_cupy.asarray, busy
    with pytest.raises(lc.DeviceError, match="is busy") as caught:
        lc.solve(line(100), slope=2, device="cuda")
    fake_cupy.asarray = upload
    assert "nstall" not in str(caught.value) and lc.solve(line(100), slope=2, device="cuda").converged


def test_a_wide_kernel_is_summed_onto_its_few_nodes_by_many_threads(fake_cupy, monkeypatch):
    threads, launched = [], fused.launch
    monkeypatch.setattr(fused, "launch", lambda *given: (threads.append(given[1]), launched(*given)))
    x = np.linspace(0, 1, 60_000)
    problem = lc.Problem.from_points(np.ones(len(x)), x + 1e-3, x)
    kernel = strategy_of(problem.geometry, Budget(Device(0))).kernels()(3.0)
    found = kernel.apply(fake_cupy.ones(len(x))).get()
    assert kernel.rows.shape[1] < 40 and min(threads) > 50_000
    assert found[0] == pytest.approx(np.exp(-3 * ((1e-3 - x) ** 2 - problem.geometry.row_minima[0])).sum(), rel=1e-12)


@pytest.mark.parametrize("shape", [(384, 384), (56, 56, 56), (6000,)], ids=["plane", "cube", "scattered"])
def test_stand_ins_stay_on_the_device_from_upload_to_certificate(shape, fake_cupy, rng, log, monkeypatch):
    monkeypatch.setattr(coarsening, "_LEAST_CELLS", 0)
    if len(shape) == 1:
        problem = lc.Problem.from_points(np.ones(shape), rng.random((*shape, 2)))
    else:
        problem = lc.Problem.from_grid(np.ones(shape), [np.linspace(0, 1, size) for size in shape])
    options = {"distortion": 0.15 * problem.max_distortion, "tol": 5e-4, "method": "accelerated", "device": "cuda"}
    lc.solve(line(), slope=2, device="cuda")
    Ledger.waits = Ledger.uploaded_bytes = Ledger.downloaded_bytes = 0
    seen = []
    solution = lc.solve(problem, callback=lambda _: seen.append((Ledger.waits, Ledger.downloaded_bytes)), **options)
    waits, downloaded = np.diff(seen[len(seen) // 4 :], axis=0).T
    assert (
        solution.device == "cuda:0"
        and "coarse problem: " in log.text
        and "on cpu" not in log.text.split("method: accel")[1]
    )
    # Only a finer coarse problem fetches a vector: its weights.
    assert (waits > 0).mean() < 1 / 3 and (downloaded > 1000).sum() < log.text.count("coarse problem: ")
    # The weights go up, and each coarse problem's weights and matrices, which at this size add up to about as much.
    # The marginal, z and phi come down for the audit and the answer.
    vector = problem.weights.nbytes
    assert len(shape) == 1 or (Ledger.uploaded_bytes < 3 * vector and Ledger.downloaded_bytes < 4.5 * vector)
    assert solution.rate == pytest.approx(lc.solve(problem, **options | {"device": "cpu"}).rate, abs=1e-3)


def test_the_benchmark_compares_each_gpu_with_the_cpu(fake_cupy, cli, monkeypatch):
    monkeypatch.setattr(trial, "CELLS", 4096)
    monkeypatch.setattr(trial, "SECONDS", 0)
    report = cli("doctor --benchmark").out
    assert report.count(" x  agrees") == 20 and "cuda:0 copies" in report and "Every GPU gave" in report
    monkeypatch.setattr(fused.Scan, "__call__", lambda scan, values, backward: values * 1.0)
    assert "DIFFERS" in cli("doctor --benchmark", status=1).out


def test_the_benchmark_needs_no_dask_and_no_gpu():
    code = """
import sys
sys.modules.update(dask=None, distributed=None, bokeh=None, cupy=None)
from largecommot.cli import main
from largecommot.diagnostics import trial
trial.CELLS, trial.SECONDS = 4096, 0
sys.exit(main.run(["doctor", "--benchmark"]))
"""
    report = subprocess.check_output([sys.executable, "-c", code], text=True)
    assert "cpu copies" in report and report.count(" ms") == 20 and "cuda:0 copies" not in report
