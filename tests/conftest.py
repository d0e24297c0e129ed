import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings
from threadpoolctl import threadpool_limits

_UNTIMED = {"deadline": None, "database": None, "suppress_health_check": list(HealthCheck)}
settings.register_profile("long", max_examples=5000, **_UNTIMED)
settings.register_profile("seeded", max_examples=150, derandomize=True, **_UNTIMED)
settings.load_profile("seeded")


@pytest.fixture(autouse=True, scope="session")
def _one_blas_thread():
    with threadpool_limits(1):
        yield


@pytest.fixture(scope="session")
def outside_data():
    folder = os.environ.get("MARKOWITZ_TEST_DATA")
    if not folder:
        pytest.skip("MARKOWITZ_TEST_DATA does not name the folder of published data sets")
    return Path(folder)


def pytest_configure(config):
    config.addinivalue_line("markers", "published: needs the published data sets")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if "outside_data" in item.fixturenames:
            item.add_marker("published")
