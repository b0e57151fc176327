import csv
import io
import os
import shutil
import sys
import time
import types

import emulator
import numpy as np
import pytest
from hypothesis import settings

from largecommot.base.device import Device
from largecommot.cli.main import run
from largecommot.core.strategies.devices import PASSED, gpu_fault

settings.register_profile("seeded", derandomize=True, database=None, deadline=None)
settings.load_profile("seeded")


def require(present, reason):
    """A user's machine may lack a tool. CI installs them all, so there a skip would hide a fault."""
    if not present:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)


def wait_until(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


@pytest.fixture
def rng():
    return np.random.default_rng(7)


@pytest.fixture
def log(caplog):
    caplog.set_level("INFO", "largecommot")
    return caplog


@pytest.fixture
def fake_cupy(monkeypatch):
    require(sys.platform == "linux" and shutil.which("g++"), "needs g++ on Linux, to run the CUDA sources on the CPU")
    cupy = emulator.make_cupy()
    monkeypatch.setitem(sys.modules, "cupy", cupy)
    for name, module in emulator.make_cupyx().items():
        monkeypatch.setitem(sys.modules, name, module)
    PASSED.clear()
    yield cupy
    PASSED.clear()
    ledger = emulator.Ledger
    ledger.memory_limit = ledger.card_bytes = None
    ledger.current, ledger.contexts, ledger.freed = 0, set(), []


@pytest.fixture(params=["cpu", "emulator", pytest.param("gpu", marks=pytest.mark.gpu)])
def device(request):
    """The suites that take this run on the CPU, on the emulator and, where there is one, on a real GPU."""
    if request.param == "emulator":
        request.getfixturevalue("fake_cupy")
    elif request.param == "gpu" and (fault := gpu_fault(Device(0))):
        pytest.skip(fault)
    return Device(None if request.param == "cpu" else 0)


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Run the command in this process, in an empty folder."""
    monkeypatch.chdir(tmp_path)

    def invoke(command, status=0):
        code = run(command.split())
        out, err = capsys.readouterr()
        assert code == status, err
        rows = list(csv.DictReader(io.StringIO(out)))
        return types.SimpleNamespace(out=out, err=err, rows=rows, column=lambda name: [float(r[name]) for r in rows])

    return invoke
