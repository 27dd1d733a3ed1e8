import pytest

from rankd.core.solve import solver
from tests.core.solve.cases import PATHS


@pytest.fixture
def tune(monkeypatch):
    return lambda tuning: monkeypatch.setattr(solver, "TUNING", tuning)


@pytest.fixture(params=PATHS)
def threads(request, tune):
    """Runs a test on each of the solver's paths. Its value is the number of threads to ask for."""
    tuning, count = PATHS[request.param]
    tune(tuning)
    return count
