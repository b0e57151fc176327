"""Nothing is lost to a signal or a broken stream, and a stop is a stop."""

import os
import re
import signal
import subprocess
import sys

import psutil
import pytest
from conftest import wait_until

from largecommot.base import display

COMMAND = [sys.executable, "-m", "largecommot"]
WORKER = "--workers=1 --dashboard=0"


@pytest.mark.parametrize(
    ("number", "where"),
    [(signal.SIGKILL, WORKER), (signal.SIGTERM, WORKER), (signal.SIGINT, WORKER), (signal.SIGINT, "--quiet")],
)
def test_a_stopped_command_resumes(number, where, cli, tmp_path):
    command = "curve uniform --cells 2000 --points 120 --range 1e-4 0.01 --checkpoint kept --out curve.csv"
    log = tmp_path / "kept" / "points.jsonl"
    arguments = [*COMMAND, *command.split(), *where.split()]
    with subprocess.Popen(arguments, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, start_new_session=True) as run:
        wait_until(lambda: log.exists() and log.read_bytes().count(b"\n") >= 2)
        os.killpg(run.pid, number)
        errors = run.communicate(timeout=60)[1]
    stored = log.read_bytes().count(b"\n")
    assert 2 <= stored < 120 and b"Traceback" not in errors
    if number != signal.SIGKILL:
        assert run.returncode == 130 and len((tmp_path / "curve.csv").read_text().splitlines()) > stored
    assert f"120 of 120 points done ({stored} from the checkpoint)" in cli(command).err
    assert log.read_bytes().count(b"crc32") == 120


def planted(code, command):
    """Return the arguments that run the command after this code, which may use `time`, `signal` and `Task`."""
    imports = "import signal, sys, time\nfrom largecommot.cluster.task import Task\n"
    return [sys.executable, "-c", f"{imports}{code}\nfrom largecommot.cli.main import main\nmain()", *command.split()]


def test_a_signal_that_lands_in_a_finaliser_still_stops_the_sweep(tmp_path):
    code = """
class Finalised:
    def __del__(self):
        signal.raise_signal(signal.SIGTERM)
run, seen = Task.run, []
Task.run = lambda task, request: (seen.append(1), len(seen) == 3 and bool(Finalised()), run(task, request))[2]
"""
    done = subprocess.run(planted(code, "curve uniform --cells 99 --out c.csv"), cwd=tmp_path, capture_output=True)
    assert done.returncode == 130 and b"Traceback" not in done.stderr
    assert (tmp_path / "c.csv").read_text().count("converged") == 2


def test_a_second_signal_waits_for_the_results_and_for_nothing_else(tmp_path):
    code = """
import atexit, distributed
from largecommot.core.curve.curve import Curve
save = Curve.save
Curve.save = lambda *given, **named: (signal.raise_signal(signal.SIGINT), save(*given, **named))
distributed.Client.__exit__ = lambda *_: time.sleep(600)
"""
    arguments = planted(code, f"curve uniform --points 3000 --checkpoint kept --out c.csv {WORKER}")
    log = tmp_path / "kept" / "points.jsonl"
    with subprocess.Popen(arguments, cwd=tmp_path, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as run:
        wait_until(lambda: log.exists() and log.stat().st_size)
        children = psutil.Process(run.pid).children(recursive=True)
        run.send_signal(signal.SIGINT)
        assert run.wait(60) == 130
    assert "converged" in (tmp_path / "c.csv").read_text()
    wait_until(lambda: not any(child.is_running() and child.status() != "zombie" for child in children))


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs /dev/full")
@pytest.mark.parametrize("streams", [">&- 2>&-", ">/dev/full 2>/dev/full", "2>&1 | true"])
@pytest.mark.parametrize("job", ["curve s.txt --points 3 --out c.csv", "solve s.txt --rate 1 --out c.json"])
def test_no_broken_stream_costs_the_files(job, streams, tmp_path):
    (tmp_path / "s.txt").write_text("1\n2\n3\n7\n")
    line = f'"$0" -m largecommot {job} {streams}'
    assert subprocess.run(["bash", "-o", "pipefail", "-c", line, sys.executable], cwd=tmp_path).returncode == 0
    assert "converged" in (tmp_path / job.split()[-1]).read_text()


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs /dev/full")
def test_a_table_that_reached_no_one_is_an_error(tmp_path):
    (tmp_path / "s.txt").write_text("1\n2\n")
    with open("/dev/full", "w") as full:
        done = subprocess.run([*COMMAND, "curve", "s.txt"], cwd=tmp_path, stdout=full, stderr=subprocess.PIPE)
    assert done.returncode == 2 and b"No space" in done.stderr and b"Traceback" not in done.stderr


def test_a_file_that_cannot_be_written_leaves_the_table(cli, monkeypatch):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    assert len(cli("curve uniform --cells 99 --points 3 --out c.csv", status=2).rows) == 3


@pytest.mark.parametrize("job", ["solve uniform --distortion 0.01", "curve uniform --distortions 0.01"])
def test_a_lone_point_shows_its_progress_and_its_gap(job, cli, monkeypatch):
    monkeypatch.setattr(display, "_SECONDS_BETWEEN_LINES", -1)
    assert re.search(r"iteration 2, gap \d\.\de-\d+ bits", cli(job).err)


def test_progress_stays_in_lines_when_ipykernel_is_only_imported(cli, monkeypatch):
    monkeypatch.setitem(sys.modules, "ipykernel", sys.modules.get("ipykernel", object()))
    assert "3 of 3 points done" in cli("curve uniform --cells 50 --points 3").err
