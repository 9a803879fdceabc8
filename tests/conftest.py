import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from tests import host_transfers
from tests.backends import BACKENDS, JAX

settings.register_profile(
    "seeded",
    derandomize=True,
    max_examples=25,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")
host_transfers.watch()


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call():
    """Fail a test in which an undeclared function brought an array to the host."""
    try:
        return (yield)
    finally:
        host_transfers.fail_on_strays()


@pytest.fixture(params=BACKENDS, ids=lambda backend: backend.name, scope="session")
def backend(request):
    return request.param


@pytest.fixture(params=[x for x in BACKENDS if x is not JAX], ids=lambda x: x.name, scope="session")
def quick_backend(request):
    """All but JAX on the CPU, which compiles every operation. For what other tests cover there."""
    return request.param


@pytest.fixture(scope="session")
def paper_data():
    """The folder of the paper's data and published results."""
    folder = Path(os.environ.get("UBCOV_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not (folder / "published_estimates.csv").exists():
        stop = pytest.fail if os.environ.get("UBCOV_DATA") else pytest.skip
        stop(f"The paper's data are not in {folder}. Set UBCOV_DATA.")
    return folder
