"""What the package imports, and that the examples in its documents run."""

import os
import re
import runpy
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent


def test_importing_loads_nothing_heavy():
    code = "import sys, largecommot; print({'dask', 'distributed', 'cupy', 'bokeh', 'matplotlib'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"


def examples(page):
    return re.findall(r"```(sh|python)\n(.*?)```(?:\n\n```text\n(.*?)```)?", (ROOT / page).read_text(), re.DOTALL)


def assert_printed(expected, output):
    """Each number shown must be one that was printed, rounded to the digits shown."""
    number = r"-?\d+\.\d+(?:e[-+]\d+)?"
    printed = [float(text) for text in re.findall(number, output)]
    for shown in re.findall(number, expected):
        digits = len(shown.partition(".")[2])
        assert any(abs(value - float(shown)) <= 0.6 * 10**-digits for value in printed), (shown, output)


@pytest.mark.parametrize(("page", "languages"), [("docs/examples.md", {"sh", "python"}), ("README.md", {"python"})])
def test_the_examples_run_and_print_what_they_show(page, languages, tmp_path):
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    blocks = [block for block in examples(page) if block[0] in languages]
    assert blocks
    for language, code, expected in blocks:
        command = ["sh", "-ec", code] if language == "sh" else [sys.executable, "-c", code]
        assert_printed(expected, subprocess.check_output(command, cwd=tmp_path, env=environment, text=True))


def test_the_reference_is_that_of_the_docstrings():
    reference = runpy.run_path(str(ROOT / "scripts/reference.py"))
    assert reference["page"]() == (ROOT / "docs/api.md").read_text(), "run python scripts/reference.py"
