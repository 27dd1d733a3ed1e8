import os
import signal
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

# Seeded, and without deadlines: the first example of a test may compile a kernel.
settings.register_profile(
    "rankd", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("rankd")


@pytest.fixture(scope="session")
def shared():
    """The folder of real graphs and published answers, which the repository does not hold."""
    folder = Path(os.environ.get("RANKD_SHARED", Path(__file__).parents[2] / "shared"))
    if not folder.is_dir():
        pytest.skip("RANKD_SHARED names no folder")
    return folder


def pytest_make_parametrize_id(val, argname):
    """Compressed bytes hold the time of day, and the workers of a parallel run must agree on every id."""
    return argname if isinstance(val, bytes) else None


def pytest_configure():
    """A shell ignores SIGINT in a background job, and the commands that tests start would inherit that."""
    signal.signal(signal.SIGINT, signal.default_int_handler)
