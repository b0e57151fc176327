"""Compiled loops say when they compile, and need no place to keep the result."""

import logging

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
