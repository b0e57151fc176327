"""Under Dask's own setting, a worker pays for fresh pages with every temporary. It must not while it works for us."""

import os
import platform
import subprocess
import sys

import pytest

FAULTS = """
import resource
import numpy as np
from largecommot.cluster.allocator import keep_freed_memory, restore_allocator

for change in (keep_freed_memory, restore_allocator):
    change()
    before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
    for _ in range(100):
        np.ones(100_000) + np.ones(100_000)
    print(resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before)
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="the setting is glibc's")
def test_freed_memory_is_kept_and_then_given_back():
    environment = os.environ | {"MALLOC_TRIM_THRESHOLD_": "65536"}
    kept, restored = map(int, subprocess.check_output([sys.executable, "-c", FAULTS], env=environment).split())
    assert 10 * kept < restored
