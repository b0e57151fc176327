"""Sweeps on real worker processes, all on loopback."""

import asyncio
import contextlib
import os
import re
import shutil
import signal
import socket
import ssl
import subprocess
import sys
import threading
import time
import urllib.request
from pathlib import Path

import numpy as np
import psutil
import pytest
from conftest import require, wait_until
from definitions import COIN, binary_entropy
from distributed import Client, LocalCluster, Security
from released import DATA
from scipy import stats

import largecommot as lc
from largecommot.base import display
from largecommot.base.resources import available_cores
from largecommot.cluster import connections, dashboard, dispatch
from largecommot.cluster.connections import local_client

LOOPBACK = {"host": "127.0.0.1", "threads_per_worker": 1, "dashboard_address": "127.0.0.1:0"}


@pytest.fixture
def client():
    with local_client([{}, {}], "0") as client:
        yield client


def printed_links(text):
    return re.findall(r"(?:Dashboard|Live curve): (\S+)", text)


def assert_exact(curve):
    assert curve.converged
    assert curve.rate == pytest.approx(binary_entropy(0.3) - binary_entropy(curve.distortion), abs=1e-6)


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
            page.goto(printed_links(dashboard.dashboard_note(client))[1])
            expect(page.locator("#counts")).to_have_text("4 points done, 2 left", timeout=60_000)
            expect(page.locator("circle")).to_have_count(4)
            expect(page.locator("h1")).to_contain_text(name)
            assert page.locator("img").count() == 0
            # One step finds the band and measures it, so that a redraw cannot come between the two.
            assert page.evaluate("document.querySelector('#band').getBoundingClientRect().width") > 500
            tasks = client.run_on_scheduler(lambda dask_scheduler: list(dask_scheduler.task_prefixes))
            assert "solve-slope" in tasks
            gate.touch()
            expect(page.locator("#counts")).to_have_text("6 points done, 0 left", timeout=60_000)
            expect(page.locator("#workers")).to_contain_text("cpu")
            assert errors == []
    finally:
        gate.touch()
        sweeping.join()


def test_the_command_joins_a_scheduler_by_address_or_file_and_prints_links_that_work(cli):
    # As in the files for Slurm, the dashboard does not listen where the scheduler does.
    apart = LOOPBACK | {"host": "127.0.0.2" if sys.platform == "linux" else "127.0.0.1"}
    with LocalCluster(n_workers=1, **apart) as cluster, Client(cluster) as client:
        client.write_scheduler_file("scheduler.json")
        for scheduler in (client.scheduler.address, "scheduler.json"):
            result = cli(f"curve bernoulli:p=0.5 --metric hamming --distortions 0.11 --scheduler {scheduler}")
            assert result.column("rate_bits") == pytest.approx([0.5], abs=1e-3)
            assert [urllib.request.urlopen(link).status for link in printed_links(result.err)] == [200, 200]


def test_a_local_cluster_refuses_a_client_without_its_key(client):
    for address in (client.scheduler.address, *client.nthreads()):
        assert address.startswith("tls://127.0.0.1:")
    place = client.scheduler.address.removeprefix("tls://")
    for protocol, security in (("tcp", None), ("tls", Security.temporary())):
        with pytest.raises(OSError):
            Client(f"{protocol}://{place}", security=security, timeout=1)
    # A stranger who does not care whom it talks to is refused too, for want of a certificate of its own.
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname = False
    context.verify_mode = ssl.CERT_NONE
    for address in (client.scheduler.address, *client.nthreads()):
        connection = socket.create_connection(("127.0.0.1", int(address.rpartition(":")[2])), timeout=20)
        with connection, contextlib.suppress(ssl.SSLError, ConnectionError), context.wrap_socket(connection) as stream:
            assert stream.recv(1) == b""
    assert_exact(lc.sweep(COIN, points=3, client=client))


def test_a_local_cluster_listens_on_loopback_alone(client):
    processes = [psutil.Process(), *map(psutil.Process, client.run(os.getpid).values())]
    sockets = [each for process in processes for each in process.net_connections()]
    assert {each.laddr.ip for each in sockets if each.status == psutil.CONN_LISTEN} == {"127.0.0.1"}


def test_a_workers_warning_reaches_the_client(client):
    def complain(progress):
        from largecommot.base.log import warn

        warn("The CPU is used instead.")

    with pytest.warns(UserWarning, match="CPU is used"):
        assert_exact(lc.sweep(COIN, distortions=[0.1], client=client, callback=complain))


def test_a_default_problem_gives_the_same_curve_on_workers(client):
    samples = np.random.default_rng(0).laplace(size=3000)
    for problem in (lc.Problem.from_samples(samples), lc.Problem.from_samples(samples, metric="huber:delta=1")):
        shared = lc.sweep(problem, points=3, client=client, keep_solutions=True)
        assert shared.rate == pytest.approx(lc.sweep(problem, points=3).rate, abs=1e-6)
        assert shared.solutions[0].marginal.shape == problem.shape[1:]


def test_a_reply_that_is_slow_to_fetch_is_fetched_once(client, monkeypatch):
    gather, fetches = client._gather_remote, []

    async def slowly(*arguments):
        fetches.append(1)
        await asyncio.sleep(1.2)
        return await gather(*arguments)

    monkeypatch.setattr(client, "_gather_remote", slowly)
    curve = lc.sweep(COIN, distortions=[0.1], client=client, keep_solutions=True)
    assert_exact(curve)
    assert len(fetches) == 1 and curve.solutions[0].marginal.shape == (2,)


def test_an_adaptive_cluster_grows_with_the_work(tmp_path):
    with (
        LocalCluster(n_workers=0, processes=False, protocol="tcp://", **LOOPBACK) as cluster,
        Client(cluster) as client,
    ):
        cluster.adapt(minimum=0, maximum=4, interval="200ms")
        gate = tmp_path / "four workers"
        threading.Thread(target=lambda: (client.wait_for_workers(4, 30), gate.touch()), daemon=True).start()
        assert_exact(lc.sweep(COIN, points=100, client=client, callback=lambda _: wait_until(gate.exists, 30)))


def test_quick_points_go_in_groups(client, monkeypatch):
    take = dispatch.Dispatcher._take

    # The groups follow the time that workers report, and the machine's load must not decide a test.
    def take_at_20_ms_a_point(self, key, reply):
        take(self, key, reply | {"seconds": 0.02 * len(reply["outcomes"])})

    monkeypatch.setattr(dispatch.Dispatcher, "_take", take_at_20_ms_a_point)
    assert_exact(lc.sweep(COIN, points=600, client=client))
    tasks = client.run_on_scheduler(
        lambda dask_scheduler: dask_scheduler.task_prefixes["solve-distortion"].state_counts
    )
    assert 2 < tasks["memory"] < 200


@pytest.mark.parametrize(
    ("first", "second", "shared"),
    [
        ({}, {}, True),
        ({"SLURM_JOB_ID": "1"}, {"SLURM_JOB_ID": "2"}, False),
        ({"SLURM_PROCID": "0"}, {"SLURM_PROCID": "1"}, True),
        ({"SLURM_CPUS_PER_TASK": "2", "SLURM_PROCID": "0"}, {"SLURM_CPUS_PER_TASK": "2", "SLURM_PROCID": "1"}, False),
    ],
)
def test_only_workers_that_were_given_the_same_cores_divide_them(first, second, shared, client):
    def report(progress):
        from largecommot.base.threads import thread_count

        raise RuntimeError(thread_count())

    for address, environment in zip(client.nthreads(), (first, second), strict=True):
        client.run(lambda values: __import__("os").environ.update(values), environment, workers=[address])
    cores = min(available_cores(), int(first.get("SLURM_CPUS_PER_TASK", 9999)))
    curve = lc.sweep(COIN, distortions=[0.1], method="sinkhorn", client=client, callback=report)
    assert curve.reason.tolist() == [f"RuntimeError: {max(1, cores // 2) if shared else cores}"]


@pytest.fixture
def documented_tls(tmp_path):
    """The settings of docs/cluster.md."""
    made = Security.temporary()
    (tmp_path / "cert.pem").write_text(made.tls_ca_file)
    (tmp_path / "key.pem").write_text(made.tls_client_key)
    files = {"CERT": str(tmp_path / "cert.pem"), "KEY": str(tmp_path / "key.pem")}
    settings = {"REQUIRE_ENCRYPTION": "True", "TLS__CA_FILE": files["CERT"]}
    settings |= {f"TLS__{role}__{part}": files[part] for role in ("SCHEDULER", "WORKER", "CLIENT") for part in files}
    return os.environ | {f"DASK_DISTRIBUTED__COMM__{name}": value for name, value in settings.items()}


def test_local_workers_follow_the_documented_tls_settings(documented_tls, tmp_path):
    command = [
        sys.executable,
        "-m",
        "largecommot",
        *["curve", "uniform", "--points", "2", "--workers", "1", "--dashboard", "0", "--verbose"],
    ]
    done = subprocess.run(command, env=documented_tls, capture_output=True, text=True)
    assert done.stdout.count("converged") == 2 and "tls://127.0.0.1" in done.stderr
    (tmp_path / "key.pem").unlink()
    done = subprocess.run(command, env=documented_tls, capture_output=True, text=True)
    assert done.returncode == 2 and "TLS" in done.stderr and "--dashboard" not in done.stderr


@pytest.mark.parametrize("configured", [False, True])
def test_the_jobqueue_script_needs_a_key_and_leaves_none_behind(configured, documented_tls, tmp_path):
    script = DATA.parent.parent / "cluster" / "jobqueue.py"
    code = f"import runpy\nwith runpy.run_path({str(script)!r})['slurm_cluster']() as made: print(made.job_script())"
    loopback = next(name for name in psutil.net_if_addrs() if name.startswith("lo"))
    environment = (documented_tls if configured else os.environ) | {"INTERFACE": loopback}
    job = subprocess.check_output([sys.executable, "-c", code], env=environment, text=True, cwd=tmp_path)
    assert "tls://127.0.0.1" in job and "--dashboard-address 127.0.0.1:0" in job
    assert Path(re.search(r"--tls-key (\S+)", job)[1]).exists() == configured


def test_a_short_sweep_starts_no_workers_and_a_longer_one_hands_over(cli, monkeypatch):
    here = cli("curve uniform --cells 300 --points 30 --workers 2 --device cpu")
    assert "none were started" in here.err and "Dashboard" not in here.err
    monkeypatch.setattr("largecommot.cluster.sweep._START_SECONDS", 0.01)
    monkeypatch.setattr(connections, "dashboard_address", lambda given: "127.0.0.1:0")
    shared = cli("curve uniform --cells 300 --points 30 --workers 2 --device cpu")
    assert "Starting 2 workers" in shared.err
    assert shared.column("rate_bits") == pytest.approx(here.column("rate_bits"), abs=2e-6)


def test_a_long_solve_on_a_worker_shows_its_gap(client, capfd, monkeypatch):
    monkeypatch.setattr(display, "_SECONDS_BETWEEN_LINES", 0)
    lc.sweep(COIN, distortions=[0.1], client=client, progress=True, tol=1e-12, callback=lambda _: time.sleep(0.8))
    assert re.search(r"0 of 1 points done; iteration \d+, gap \d", capfd.readouterr().err)


def test_many_sources_keep_all_workers_busy_and_leave_nothing_there(client, tmp_path):
    marker = tmp_path / "killed"

    def slow_and_fatal_once(progress):
        time.sleep(0.002)
        if 2.5 < progress.slope < 2.6 and not marker.exists():
            marker.touch()
            os.kill(os.getpid(), signal.SIGKILL)

    odds = np.linspace(0.3, 0.5, 8)
    coins = {own: lc.Problem.from_matrix([own, 1 - own], 1 - np.eye(2)) for own in odds}
    curves = lc.sweep_many(coins, slopes=[2, 2.55, 3], client=client, callback=slow_and_fatal_once, atoms=True)
    for own, curve in curves.items():
        assert curve.rate == pytest.approx(binary_entropy(own) - binary_entropy(curve.distortion), abs=1e-6)
    assert marker.exists() and curves.table()["atoms"] == 24 * [2]
    state = client.get_metadata("largecommot")
    assert [list(row[1:]) for row in state["sources"]] == 8 * [[3, 3, False]]
    wait_until(lambda: not any(client.run(lambda dask_worker: len(dask_worker.data)).values()))


def test_each_worker_gets_a_run_of_neighbours(client, monkeypatch):
    sent, start = {}, dispatch.Dispatcher._start

    def record(dispatcher, requests, worker):
        sent.setdefault(worker, []).extend(request.value for request in requests)
        start(dispatcher, requests, worker)

    monkeypatch.setattr(dispatch.Dispatcher, "_start", record)
    assert_exact(lc.sweep(COIN, slopes=np.arange(2, 102) / 2, client=client))
    assert sorted(set(np.diff(run)) for run in sent.values()) in ([{0.5}, {-0.5}], [{-0.5}, {0.5}])


def test_transitions_on_workers(client):
    problem = lc.Problem.from_matrix([0.5, 0.3, 0.2], 1 - np.eye(3))
    assert lc.transitions(problem, distortion_range=(0.2, 0.5), client=client).distortion == pytest.approx(
        [0.4], rel=1e-4
    )
