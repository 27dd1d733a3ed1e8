"""The cache of compiled kernels, in real processes on a copy of the decorators."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from rankd.core.base import jit

CALLEE = """
from rankd.core.base.jit import subroutine

@subroutine
def fetch(values):
    return values[{index}]
"""
CALLER = """
from rankd.core.callee import fetch
from rankd.core.base.jit import kernel

@kernel
def entry(values):
    return fetch(values)
"""
SCRIPT = """
import numpy as np
from rankd.core.caller import entry
print(entry(np.arange(10, 20)[:3]), "compiled" if entry.stats.cache_misses else "loaded")
"""


@pytest.fixture
def run(tmp_path):
    core = tmp_path / "rankd" / "core"
    (core / "base").mkdir(parents=True)
    (core / "__init__.py").touch()
    shutil.copy(Path(jit.__file__), core / "base")
    (core / "caller.py").write_text(CALLER)

    def run(index, bounds_checks=False):
        (core / "callee.py").write_text(CALLEE.format(index=index))
        variables = {"RANKD_CACHE_DIR": str(tmp_path / "cache"), "NUMBA_BOUNDSCHECK": str(int(bounds_checks))}
        command = [sys.executable, "-B", "-c", SCRIPT]
        done = subprocess.run(
            command, cwd=tmp_path, env=os.environ | variables, capture_output=True, text=True
        )
        return (done.stdout or done.stderr).splitlines()[-1]

    return run


def test_the_cache_notices_an_edit_to_a_callee_and_bounds_checks(run):
    assert run(1) == "11 compiled"
    assert run(1) == "11 loaded"
    assert run(5) == "15 compiled"
    assert run(5, bounds_checks=True).startswith("IndexError")
