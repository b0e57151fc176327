"""Sweeps on real worker processes, all on loopback."""

import os
import shutil
import signal
import subprocess
import sys
import threading
import time

import numpy as np
import psutil
import pytest
from conftest import require
from definitions import COIN, binary_entropy
from distributed import Client, LocalCluster, Security
from scipy import stats

import largecommot as lc
from largecommot.base.resources import available_cores
from largecommot.sweeps import dashboard, dispatch
from largecommot.sweeps.clusters import local_client

LOOPBACK = {"host": "127.0.0.1", "threads_per_worker": 1, "dashboard_address": "127.0.0.1:0"}


@pytest.fixture
def client():
    with local_client([{}, {}], "0") as client:
        yield client


def assert_exact(curve):
    assert curve.converged
    assert curve.rate == pytest.approx(binary_entropy(0.3) - binary_entropy(curve.distortion), abs=1e-6)


def wait_until(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def test_refinement_uses_every_worker_and_leaves_nothing_behind(client):
    curve = lc.sweep(COIN, accuracy=1e-4, client=client, keep_solutions=True)
    assert_exact(curve)
    lower, upper = curve.bounds(np.linspace(0, 0.3, 5000))
    assert (upper - lower).max() < 1e-4 and len(curve) <= 200
    assert curve.solutions[3].channel().shape == (2, 2)
    assert min(count for *_, count in client.get_metadata("largecommot")["workers"]) > 10
    plugins = client.run(lambda dask_worker: list(dask_worker.plugins))
    assert not any("largecommot" in name for names in plugins.values() for name in names)


def test_the_problem_travels_once_and_only_scalars_return(client):
    problem = lc.Problem.from_distribution(stats.norm(), cells=1_000_000)
    before = psutil.Process().memory_info().rss
    curve = lc.sweep(problem, distortions=np.linspace(1.1, 2, 200), client=client, device="cpu")
    assert len(curve) == 200 and curve.converged
    assert psutil.Process().memory_info().rss - before < 20 * problem.weights.nbytes


def test_workers_limit_their_threads(client):
    def report(progress):
        from largecommot.base.threads import thread_count

        raise RuntimeError(thread_count())

    share = max(1, available_cores() // 2)
    curve = lc.sweep(COIN, distortions=[0.1], method="sinkhorn", client=client, callback=report)
    assert curve.reason.tolist() == [f"RuntimeError: {share}"]


def test_killing_the_only_worker_loses_no_point(tmp_path):
    marker = tmp_path / "killed"

    def die_once(progress):
        if progress.slope < 2 and not marker.exists():
            marker.touch()
            os.kill(os.getpid(), signal.SIGKILL)

    with local_client([{}], "0") as client:
        curve = lc.sweep(COIN, points=12, client=client, callback=die_once)
    assert marker.exists() and len(curve) == 12
    assert_exact(curve)


def test_a_point_that_kills_every_worker_fails_alone(client):
    def poison(progress):
        if progress.slope == 3:
            os._exit(1)

    curve = lc.sweep(COIN, slopes=np.arange(2, 5, 0.25), client=client, callback=poison)
    assert curve.status.tolist() == 11 * ["converged"] + ["failed"]
    assert "killed every worker" in curve.reason[-1] and curve.points[-1].request.value == 3


def test_waiting_is_shown_and_a_late_worker_gets_work(capfd):
    with LocalCluster(n_workers=0, protocol="tcp://", **LOOPBACK) as cluster, Client(cluster) as client:
        threading.Timer(1, cluster.scale, [1]).start()
        assert_exact(lc.sweep(COIN, points=5, client=client))
    assert "Waiting for workers" in capfd.readouterr().err


def test_another_version_gives_one_message(client, monkeypatch):
    monkeypatch.setattr(dispatch, "__version__", "99")
    with pytest.raises(lc.InputError, match=f"has largecommot {lc.__version__}.*version 99"):
        lc.sweep(COIN, client=client)


def test_a_worker_without_the_package_gives_one_message(client):
    client.run(lambda: sys.modules.update(largecommot=None))
    with pytest.raises(lc.InputError, match="does not have largecommot"):
        lc.sweep(COIN, client=client)


def test_workers_are_pinned_and_listen_on_loopback_only():
    with local_client([{"CUDA_VISIBLE_DEVICES": "GPU-a"}, {"CUDA_VISIBLE_DEVICES": "GPU-b"}], "0") as client:
        assert sorted(client.run(os.getenv, "CUDA_VISIBLE_DEVICES").values()) == ["GPU-a", "GPU-b"]
        processes = [psutil.Process(), *map(psutil.Process, client.run(os.getpid).values())]
        sockets = [item for process in processes for item in process.net_connections() if item.status == "LISTEN"]
    assert {item.laddr.ip for item in sockets} == {"127.0.0.1"}


def test_a_tls_cluster():
    with (
        LocalCluster(n_workers=1, protocol="tls://", security=Security.temporary(), **LOOPBACK) as cluster,
        Client(cluster) as client,
    ):
        assert_exact(lc.sweep(COIN, points=4, client=client))


def test_the_sweep_runs_if_the_page_cannot_be_added(client, monkeypatch, capfd):
    monkeypatch.setattr(dashboard, "_installer", lambda *_: lambda dask_scheduler: dask_scheduler.no_such_thing)
    assert_exact(lc.sweep(COIN, points=4, client=client))
    assert "could not be added" in capfd.readouterr().err


def test_the_page_fills_in_during_a_sweep(client, tmp_path):
    from playwright.sync_api import expect, sync_playwright

    browser_path = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
    require(browser_path, "needs Chromium")
    name, gate = "<img src=x onerror=alert(1)>.csv", tmp_path / "open"
    problem = lc.Problem(COIN.weights, COIN.geometry, type(COIN.origin)(name))

    def hold(progress):
        while progress.slope > 4.5 and not gate.exists():
            time.sleep(0.05)

    arguments = {"slopes": [1, 2, 3, 4, 5, 6], "client": client, "callback": hold}
    sweeping = threading.Thread(target=lc.sweep, args=[problem], kwargs=arguments)
    sweeping.start()
    try:
        wait_until(lambda: client.get_metadata("largecommot", None))
        with sync_playwright() as playwright, playwright.chromium.launch(executable_path=browser_path) as browser:
            page, errors = browser.new_page(), []
            page.on("pageerror", lambda error: errors.append(error))
            page.goto(dashboard.page_address(client))
            expect(page.locator("#counts")).to_have_text("4 points done, 2 left", timeout=60_000)
            expect(page.locator("circle")).to_have_count(4)
            expect(page.locator("h1")).to_contain_text(name)
            assert page.locator("img").count() == 0 and page.locator("#band").bounding_box()["width"] > 500
            tasks = client.run_on_scheduler(lambda dask_scheduler: list(dask_scheduler.task_prefixes))
            assert "solve-slope" in tasks
            gate.touch()
            expect(page.locator("#counts")).to_have_text("6 points done, 0 left", timeout=60_000)
            expect(page.locator("#workers")).to_contain_text("cpu")
            assert errors == []
    finally:
        gate.touch()
        sweeping.join()


def test_the_command_joins_a_scheduler_by_address_or_file(client, cli):
    client.write_scheduler_file("scheduler.json")
    for scheduler in (client.scheduler.address, "scheduler.json"):
        result = cli(f"curve bernoulli:p=0.5 --metric hamming --distortions 0.11 --scheduler {scheduler}")
        assert result.column("rate_bits") == pytest.approx([0.5], abs=1e-3) and "Dashboard: http" in result.err


@pytest.mark.parametrize(
    ("number", "workers"),
    [(signal.SIGKILL, "--workers=1"), (signal.SIGTERM, "--workers=1"), (signal.SIGINT, "--quiet")],
)
def test_a_stopped_command_resumes(number, workers, cli, tmp_path):
    command = "curve uniform --cells 2000 --points 40 --range 1e-4 0.01 --checkpoint kept --out curve.csv"
    log = tmp_path / "kept" / "points.jsonl"
    arguments = [sys.executable, "-m", "largecommot", *command.split(), workers]
    with subprocess.Popen(arguments, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, start_new_session=True) as run:
        wait_until(lambda: log.exists() and log.read_bytes().count(b"\n") >= 2)
        os.killpg(run.pid, number)
        errors = run.communicate(timeout=60)[1]
    stored = log.read_bytes().count(b"\n")
    assert 2 <= stored < 40 and b"Traceback" not in errors
    if number != signal.SIGKILL:
        assert run.returncode == 130 and len((tmp_path / "curve.csv").read_text().splitlines()) > stored
    assert f"40 of 40 points done ({stored} from the checkpoint)" in cli(command).err
    assert log.read_bytes().count(b"crc32") == 40
