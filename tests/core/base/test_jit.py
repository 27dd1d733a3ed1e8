"""The cache of compiled kernels, in real processes on a copy of the decorators."""

import errno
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


@pytest.fixture
def fresh_kernel(tmp_path, monkeypatch):
    """Makes the same kernel again and again, as each new process would."""
    monkeypatch.setattr(jit, "cache_root", lambda: tmp_path)
    return lambda: jit.kernel(double)


def double(number):
    return 2 * number


def outcome(kernel, number=21):
    return kernel(number), "compiled" if kernel.stats.cache_misses else "loaded"


DAMAGE = {
    "emptied": lambda content: b"",
    "cut short": lambda content: content[: len(content) // 2],
    "zeroed": lambda content: bytes(len(content)),
    "one bit": lambda content: content[:99] + bytes([content[99] ^ 1]) + content[100:],
}


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
def test_a_damaged_cache_file_is_compiled_anew_and_replaced(fresh_kernel, tmp_path, suffix):
    assert outcome(fresh_kernel()) == (42, "compiled")
    for damage in DAMAGE.values():
        [file] = tmp_path.rglob(f"*.{suffix}")
        file.write_bytes(damage(file.read_bytes()))
        assert outcome(fresh_kernel()) == (42, "compiled")
        assert outcome(fresh_kernel()) == (42, "loaded")


def test_a_full_disk_under_the_cache_costs_only_time(fresh_kernel, tmp_path, monkeypatch):
    assert outcome(fresh_kernel()) == (42, "compiled")
    next(tmp_path.rglob("*.nbi")).unlink()  # So the next signature is given the first one's file.
    replace = os.replace

    def replace_only_the_index(source, target):
        if target.endswith(".nbc"):
            raise OSError(errno.ENOSPC, "No space left on device")
        replace(source, target)

    monkeypatch.setattr(os, "replace", replace_only_the_index)
    assert outcome(fresh_kernel(), 0.25) == (0.5, "compiled")
    assert outcome(fresh_kernel(), 0.25) == (0.5, "compiled")
