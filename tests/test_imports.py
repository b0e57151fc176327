"""What the package imports."""

import subprocess
import sys
import threading

import pytest
from conftest import wait_until
from released import DATA

from largecommot.base import display


def test_importing_loads_nothing_heavy():
    heavy = {"dask", "distributed", "cupy", "bokeh", "matplotlib"}
    code = f"import sys; from largecommot import *; print({heavy} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"


@pytest.mark.parametrize("opener", ["load", "Result.load", "Solution.load"])
def test_a_file_opens_in_a_process_that_has_used_no_other_name(opener):
    name = "Solution" if opener == "Solution.load" else "ModelReport"
    path = DATA / f"release-0.7.0/results/{name}.json"
    code = f"import sys, largecommot as lc; print(type(lc.{opener}(sys.argv[1])).__name__)"
    assert subprocess.check_output([sys.executable, "-c", code, path], text=True).strip() == name


def test_a_small_command_imports_only_what_it_needs(tmp_path):
    (tmp_path / "a.csv").write_text("1.5\n2.25\n4\n")
    code = "import sys; from largecommot.cli.main import run; run(sys.argv[1:]); print(*sys.modules)"
    command = [sys.executable, "-c", code, "solve", tmp_path / "a.csv", "--distortion", "0.5"]
    imported = set(subprocess.check_output(command, text=True).split())
    assert "largecommot.core.solvers" in imported
    assert not imported & {
        "scipy.spatial",
        "scipy.stats",
        "largecommot.applications.models",
        "largecommot.cluster.sweep",
        "dask",
        "numba",
    }


def test_a_silent_set_up_still_shows_life(monkeypatch, capsys):
    monkeypatch.setattr(display, "_SECONDS_BETWEEN_LINES", 0.01)
    seen = []
    with display.Display(True):
        wait_until(lambda: seen.append(capsys.readouterr().err) or "setting up (" in "".join(seen))
    assert "heartbeat" not in {thread.name for thread in threading.enumerate()}
