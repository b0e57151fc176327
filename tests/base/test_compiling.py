"""Compiled loops say when they compile, and need no place to keep the result."""

import logging
import os
import subprocess
import sys

import numpy as np
from numba.core import caching

from largecommot.base import compiling


def doubled(values):
    return 2 * values[0]


def test_a_read_only_install_compiles_in_memory_and_says_so(monkeypatch, caplog):
    monkeypatch.setattr(caching.CacheImpl, "_locator_classes", [])
    compiling._announce.cache_clear()
    with caplog.at_level(logging.INFO, "largecommot.notes"):
        loop = compiling.compiled("f8(f8[::1])")(doubled)
    assert loop(np.array([21.0])) == 42 and loop.stats.cache_path is None
    assert "Compiling" in caplog.text


def test_many_workers_may_compile_at_once_and_the_next_one_need_not(tmp_path):
    code = """
import numpy as np
from largecommot.core.kernels.band_loops import add_gram
gram = np.zeros(1)
add_gram(np.zeros(1, int), np.ones(1, int), np.array([3.0]), np.zeros(1, int), gram)
print(gram[0], len(add_gram.stats.cache_hits))
"""

    def start():
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
        return subprocess.Popen([sys.executable, "-c", code], env=environment, stdout=subprocess.PIPE, text=True)

    assert [worker.communicate()[0][:3] for worker in [start() for _ in range(4)]] == 4 * ["9.0"]
    assert start().communicate()[0].split() == ["9.0", "1"]


def test_a_small_problem_never_loads_numba():
    code = """
import sys
import numpy as np
import largecommot as lc
samples = np.random.default_rng(0).laplace(size=5000)
assert lc.solve(lc.Problem.from_samples(samples), distortion=0.1).converged
assert lc.sweep(lc.Problem.from_samples(samples, cells=4096), points=8, distortion_range=(0.1, 1)).converged
assert "numba" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", code], check=True)
