"""The last release, installed beside this checkout as the baseline that later speed-ups do not move."""

import os
import subprocess
import sys
import tempfile
from functools import cache
from pathlib import Path

from benchmarks.harness import ROOT

RELEASE = "5bbdc09"


@cache
def released_python() -> str:
    """The interpreter that RANKD_RELEASED_PYTHON names, or that of an install made from git history."""
    if given := os.environ.get("RANKD_RELEASED_PYTHON"):
        return given
    environment = ROOT / "build" / f"release-{RELEASE}"
    python, installed = environment / "bin" / "python", environment / "installed"
    if not installed.exists():
        with tempfile.TemporaryDirectory() as source:
            archive = subprocess.run(["git", "archive", RELEASE], cwd=ROOT, check=True, capture_output=True)
            subprocess.run(["tar", "-x", "-C", source], input=archive.stdout, check=True)
            subprocess.run([sys.executable, "-m", "venv", environment], check=True)
            subprocess.run([python, "-m", "pip", "install", "--quiet", Path(source)], check=True)
        installed.touch()
    return str(python)
